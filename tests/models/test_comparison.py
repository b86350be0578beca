"""What is read from a model is what it computes, or else the model is refused."""

import math

import gpytorch
import pytest
import torch
from gpytorch import kernels
from gpytorch.distributions import MultivariateNormal
from linear_operator.operators import DiagLinearOperator
from torch import nn

import gpytorch_lc as lc
from gpytorch_lc.errors import NumericalWarning
from gpytorch_lc.models.noise import ExtraNoise
from gpytorch_lc.models.snapshot import read_model, require_fittable
from gpytorch_lc.numerics.priors.covariance import Stationary
from tests.helpers import oracle
from tests.helpers.problems import make_kernel, targets, uniform
from tests.models.written import QUERY, Nugget, Written, X, Y, assert_matches, stock, through


@pytest.fixture(autouse=True)
def seeded():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        yield


def rbf():
    return make_kernel(math.inf, 0.3, 2.0)


def assert_served(model, tmp_path):
    """In batches as well, and after saving."""
    post, expected = lc.condition(model, lc.Box([0, 0], [1, 1]), tol=1e-4), stock(model)
    assert_matches(post, expected)
    for shape in ((3, 5), (5, 3), (15, 1), (1, 3, 5)):
        mean, variance = post.predict(QUERY.reshape(*shape, 2))
        torch.testing.assert_close(mean.flatten(), expected[0], atol=1e-4, rtol=0)
        torch.testing.assert_close(variance.flatten(), expected[1].diagonal(), atol=0, rtol=1e-3)
    blocks = post(QUERY.reshape(3, 5, 2)).covariance_matrix
    torch.testing.assert_close(blocks[2], expected[1][10:, 10:], atol=1e-5, rtol=1e-3)
    post.save(tmp_path / "post.pt")
    return post, expected


def jittered(model, x):
    return model.mean(x), model.kernel(x).add_jitter(0.09)


def with_identity(model, x):
    return model.mean(x), model.kernel(x).to_dense() + 0.09 * torch.eye(len(x), dtype=x.dtype)


def warped(model, x):
    return model.mean(x), model.kernel(x.sin())


NUGGETS = {
    "equal": lambda **data: Written(kernel=rbf() + Nugget(torch.equal), **data),
    "shape": lambda **data: Written(kernel=rbf() + Nugget(lambda a, b: len(a) == len(b)), **data),
    "product": lambda **data: Written(kernel=rbf() * (rbf() + Nugget(torch.equal)), **data),
    "warped": lambda **data: Written(warped, rbf() + Nugget(torch.equal), **data),
    "jitter": lambda **data: Written(jittered, **data),
    "dense": lambda **data: Written(with_identity, **data),
}


@pytest.mark.parametrize("name", NUGGETS)
@pytest.mark.slow
def test_a_nugget_is_noise(name, tmp_path):
    x = torch.cat([uniform(510, 2), uniform(3, 2), uniform(7, 2, seed=5)])
    y = targets(x, 0.1)
    model = NUGGETS[name](x=x[:513], y=y[:513])
    post, expected = assert_served(model, tmp_path)
    given = model if name in ("warped", "jitter", "dense") else model.kernel
    loaded = lc.load(tmp_path / "post.pt", kernel=given)
    assert_matches(loaded, expected)
    more = stock(NUGGETS[name](x=x, y=y))
    assert_matches(post.update(x[513:], y[513:]), more)
    assert_matches(loaded.update(x[513:], y[513:], noise=0.02), more)


def test_a_nugget_leaves_the_other_terms_their_structure_and_is_not_in_paths():
    model = NUGGETS["equal"]()
    (_, covariance, _, _, noise), extra, *_ = read_model(model)
    assert isinstance(covariance, Stationary) and float(noise) == pytest.approx(0.11)
    assert extra == pytest.approx((0, 0.09))
    post, repeats = lc.condition(model), QUERY[[0, 0, 1]]
    assert_matches(post, stock(model, repeats), repeats)
    with pytest.warns(NumericalWarning, match="leave out the kernel's nugget of 0.09"):
        post.sample_paths(seed=0)


class ForMatrices(kernels.Kernel):
    """Written for (n, d), and with no thought of `diag`."""

    def forward(self, x1, x2, **params):
        gaps = [x1[:, i, None] - x2[:, i] for i in range(2)]
        return torch.exp(-5 * gaps[0] ** 2 - 9 * gaps[1] ** 2)


class FirstColumn(gpytorch.means.Mean):
    def forward(self, x):
        return x[:, 0]


def by_network(model, x):
    return model.mean(x), model.kernel(model.network(x))


def by_data(model, x):
    return model.mean(x), model.kernel(x / model.train_inputs[0].std(0) / model.train_targets.std())


def normalising(width):
    network = nn.Sequential(nn.Linear(2, width), nn.BatchNorm1d(width), nn.Linear(width, 2))
    network(X.float())
    return network


def varying():
    return lc.kernels.NonstationaryMaternKernel(2.5, lambda x: 0.3 + x[:, 0])


THROUGH_FORWARD = {
    "train_inputs": lambda: Written(by_data, make_kernel(math.inf, 2.0)),
    "BatchNorm1d": lambda: Written(by_network, network=normalising(10)),
    "columns": lambda: through(lambda x: torch.stack([x[:, 0], x[:, 1] ** 2], 1)),
    "centred": lambda: through(lambda x: x - x.mean(-2, keepdim=True)),
    "no diag": lambda: Written(warped, ForMatrices()),
}


@pytest.mark.parametrize("name", THROUGH_FORWARD)
def test_a_forward_of_single_points_is_served(name, tmp_path):
    model = THROUGH_FORWARD[name]()
    expected = assert_served(model, tmp_path)[1]
    assert_matches(lc.load(tmp_path / "post.pt", kernel=model), expected)


@pytest.mark.parametrize("kernel", [ForMatrices, varying])
def test_code_for_matrices_is_served_in_batches(kernel, tmp_path):
    model = Written(kernel=kernel(), mean=FirstColumn())
    expected = assert_served(model, tmp_path)[1]
    assert_matches(lc.load(tmp_path / "post.pt", kernel=kernel(), mean=FirstColumn), expected)


def test_a_grid_without_bounds_stays_where_the_data_put_it(tmp_path):
    def kernel():
        return kernels.GridInterpolationKernel(rbf(), grid_size=12, num_dims=2).double()

    model = Written(kernel=kernel())
    post = lc.condition(model, lc.Box([0.1, 0.1], [0.9, 0.9]))
    with torch.no_grad():  # The queries lie among the data, so they do not move the grid.
        joint = model.kernel(torch.cat([X, QUERY])).to_dense()
    n, noise = len(X), model.likelihood.noise.item()
    weights = torch.linalg.solve(joint[:n, :n] + noise * torch.eye(n), joint[:n, n:])
    expected = 0.3 + (Y - 0.3) @ weights, joint[n:, n:] - joint[n:, :n] @ weights
    assert_matches(post, expected)
    post.save(tmp_path / "post.pt")
    assert_matches(lc.load(tmp_path / "post.pt", kernel=kernel()), expected)


def calling(change):
    class Calling(Written):
        def __call__(self, x):
            return change(super().__call__, x)

    return Calling()


def rescaled(call, x):
    normal = call(x)
    return MultivariateNormal(3 * normal.mean, 9 * normal.lazy_covariance_matrix)


def clipped(call, x):
    normal = call(x)
    return MultivariateNormal(normal.mean.clamp(min=-50), normal.lazy_covariance_matrix)


def median_heuristic(model, x):
    model.kernel.base_kernel.lengthscale = torch.pdist(x).median()
    return model.mean(x), model.kernel(x)


def min_max(x):
    return (x - x.amin(-2, keepdim=True)) / (x.amax(-2, keepdim=True) - x.amin(-2, keepdim=True))


def with_noise_on_the_data(model, x):
    return model.mean(x), model.kernel(x).add_jitter(0.09 * torch.equal(x, model.train_inputs[0]))


def sparse():
    likelihood = gpytorch.likelihoods.GaussianLikelihood()
    kernel = kernels.InducingPointKernel(rbf(), X[:25].clone(), likelihood)
    return Written(kernel=kernels.ScaleKernel(kernel), likelihood=likelihood)


class Standardising(kernels.RBFKernel):
    def forward(self, x1, x2, **params):
        return super().forward(x1 / x1.std(), x2 / x1.std(), **params)


class WrongDiagonal(kernels.RBFKernel):
    def forward(self, x1, x2, diag=False, **params):
        return super().forward(x1, x2, diag=diag, **params) * (1 if diag else 2)


class Heavier(gpytorch.likelihoods.GaussianLikelihood):
    def _shaped_noise_covar(self, shape, *params, **options):
        return 2 * super()._shaped_noise_covar(shape, *params, **options)


def with_varying_nugget(model, x):
    return model.mean(x), model.kernel(x) + DiagLinearOperator(0.1 * x[..., 0])


BATCH = "depends on the other points in the batch"
REFUSED = {
    "min-max": (lambda: through(min_max), BATCH),
    "short min-max": (lambda: through(min_max, kernel=make_kernel(0.5, 0.02)), BATCH),
    "UTM min-max": (lambda: through(min_max, x=5e6 + 1e3 * X), BATCH),
    "norm": (lambda: through(lambda x: x / x.norm()), BATCH),
    "dropout": (lambda: through(lambda x: nn.functional.dropout(x, 0.3)), BATCH),
    "batch statistics": (
        lambda: Written(by_network, network=nn.BatchNorm1d(2, track_running_stats=False)),
        BATCH,
    ),
    "mean": (lambda: Written(lambda m, x: (x[:, 0] - x[:, 0].mean(), m.kernel(x))), "mean at"),
    "kernel": (lambda: Written(kernel=Standardising()), BATCH),
    "field": (
        lambda: Written(
            kernel=lc.kernels.NonstationaryMaternKernel(1.5, lambda x: x.sum(1) / x.sum())
        ),
        "lengthscale_fn",
    ),
    "heuristic": (lambda: Written(median_heuristic), "sets parameters"),
    "size": (
        lambda: Written(kernel=rbf() + Nugget(lambda a, b: len(a) == len(b) == len(X))),
        "on all of its data",
    ),
    "identity": (lambda: Written(kernel=rbf() + Nugget(lambda a, b: a is b)), "x1 is x2"),
    "training set": (lambda: Written(with_noise_on_the_data), "on all of its data"),
    "varying nugget": (lambda: Written(with_varying_nugget), "not one positive number"),
    "diag": (lambda: Written(kernel=WrongDiagonal()), "diag=True"),
    "inducing": (sparse, "InducingPointKernel"),
    "output": (lambda: calling(rescaled), "__call__ alters the distribution"),
    "clipped": (lambda: calling(clipped), "__call__ alters the distribution"),
    "likelihood": (lambda: Written(likelihood=Heavier()), "_shaped_noise_covar"),
}


@pytest.mark.parametrize("name", REFUSED)
@pytest.mark.parametrize("use", [lc.condition, lc.fit])
def test_what_is_no_exact_gp_is_refused_by_name(name, use):
    build, cause = REFUSED[name]
    with pytest.raises((TypeError, ValueError), match=cause):
        use(build())


@pytest.mark.parametrize("change", [lambda x: (x - 0.5) / 0.3, lambda x: x.clamp(0, 1)])
def test_a_call_that_alters_queries_is_refused_but_can_be_fitted(change):
    model = calling(lambda call, x: call(change(x)))
    with pytest.raises(TypeError, match="__call__ alters the inputs"):
        lc.condition(model)
    require_fittable(model)


def test_a_call_that_only_converts_is_served():
    model = calling(lambda call, x: call(torch.as_tensor(x).double()))
    assert_matches(lc.condition(model), stock(model))


class InTraining(Nugget):
    def forward(self, x1, x2, **params):
        return self.training * super().forward(x1, x2, **params)


def test_fit_refuses_a_nugget_but_not_a_jitter():
    model = NUGGETS["equal"]()
    with pytest.raises(ValueError, match=r"nugget of 0\.09"):
        lc.FastMarginalLogLikelihood(model.likelihood, model)
    model = Written(kernel=rbf() + InTraining(torch.equal))
    with pytest.raises(ValueError, match=r"nugget of 0\.09"):
        lc.fit(model)
    model = Written(lambda m, x: (m.mean(x), m.kernel(x).add_jitter(1e-9)))
    value = lc.FastMarginalLogLikelihood(model.likelihood, model)(model(X), Y).item()
    exact = oracle.DensePosterior(oracle.matern(math.inf, 0.3, 2.0), X, Y, 0.02, mean=0.3)
    assert value == pytest.approx(float(exact.log_likelihood()) / len(X), abs=1e-5)


class Expanding(kernels.Kernel):
    """Squared distances without centring, which an offset rounds."""

    def __init__(self, length):
        super().__init__()
        self.length = length

    def forward(self, x1, x2, **params):
        a, b = x1 / self.length, x2 / self.length
        squared = a.square().sum(-1, keepdim=True) - 2 * a @ b.mT + b.square().sum(-1)[..., None, :]
        return torch.exp(-squared.clamp_min(0) / 2)


def with_length(kernel, length):
    return kernel.double().initialize(lengthscale=torch.tensor(length, dtype=torch.float64))


ORDINARY = {
    "periodic": lambda length: (
        with_length(kernels.MaternKernel(0.5), length) * kernels.PeriodicKernel()
    ),
    "linear": lambda length: (
        with_length(kernels.MaternKernel(0.5), length) + kernels.LinearKernel()
    ),
    "RQ": lambda length: with_length(kernels.RQKernel(), length),
    "keops": lambda length: with_length(kernels.keops.MaternKernel(1.5), length) * rbf(),
    "features": lambda length: with_length(kernels.RFFKernel(8), length),
    "expanding": Expanding,
}


@pytest.mark.parametrize("name", ORDINARY)
@pytest.mark.parametrize(("offset", "extent"), [(0, 1), (5e6, 1e4), (1.7e9, 3e8)])
def test_rounding_is_not_taken_for_a_fault(name, offset, extent):
    for dtype, share in ((torch.float64, 0.2), (torch.float64, 1e-5), (torch.float32, 0.01)):
        x = (offset + extent * X[:, :1]).to(dtype)
        x[1], x[2] = x[0], x[0] + 1e-6 * extent
        model = Written(kernel=ORDINARY[name](share * extent), x=x, y=Y.to(dtype))
        assert read_model(model).extra == ExtraNoise()


def test_a_float32_deep_kernel_is_not_refused():
    network = nn.Sequential(nn.Linear(2, 30), nn.ReLU(), nn.Dropout(), nn.Linear(30, 2))
    network.append(gpytorch.utils.grid.ScaleToBounds(-1, 1))
    model = Written(by_network, make_kernel(0.5, 0.5), X.float(), Y.float(), network=network)
    assert_matches(lc.condition(model), stock(model.double()))
