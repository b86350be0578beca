"""Models whose own code is defined only around the data."""

import copy
import math
import warnings

import gpytorch
import pytest
import torch
from botorch.models import SingleTaskGP, SingleTaskMultiFidelityGP
from botorch.models.kernels.orthogonal_additive_kernel import OrthogonalAdditiveKernel
from botorch.models.transforms.input import Log10
from gpytorch import kernels

import gpytorch_lc as lc
from gpytorch_lc.botorch import CompressedModel
from gpytorch_lc.numerics.dense.pivoted import pivoted_cholesky
from gpytorch_lc.numerics.priors.covariance import General
from gpytorch_lc.numerics.priors.functions import UserFunction
from tests.helpers import oracle
from tests.helpers.problems import assert_meets, in_box, make_kernel, normal, uniform, with_hole

RBF, NOISE = math.inf, 0.01


class Written(gpytorch.models.ExactGP):
    def __init__(self, x, y, prior, **parts):
        likelihood = gpytorch.likelihoods.FixedNoiseGaussianLikelihood(torch.full_like(y, NOISE))
        super().__init__(x, y, likelihood)
        self.prior, self.parts = prior, torch.nn.ModuleDict(parts)

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(*self.prior(x, **self.parts))


class Brownian(kernels.Kernel):
    def forward(self, x1, x2, **params):
        return torch.minimum(x1, x2.mT)


class RootMean(gpytorch.means.Mean):
    def forward(self, x):
        return x.new_tensor([math.sqrt(v - 1) for v in x.flatten().tolist()]).view(x.shape[:-1])


def wave(x):
    return torch.sin(3 * x.sum(-1)) + NOISE**0.5 * normal(len(x))


def regression(x, kernel, mean="zero"):
    return lc.GPRegression(x, wave(x), kernel=kernel, mean=mean, noise=NOISE)


def single_task(cls, x, y, **options):
    return cls(x, y[:, None], torch.full_like(y, NOISE)[:, None], outcome_transform=None, **options)


def as_stock(kernel):
    kernel = copy.deepcopy(kernel).double()
    return lambda a, b: kernel(a, b).to_dense().detach()


# Each gives the model, its data, the reference kernel and mean, and queries.


def log10(count):
    x, unit = 10 ** (-5 * uniform(count, 1)), oracle.matern(RBF, 0.7)
    model = single_task(
        SingleTaskGP, x, wave(x), input_transform=Log10([0]), covar_module=make_kernel(RBF, 0.7)
    )
    return model, x, lambda a, b: unit(a.log10(), b.log10()), 0.0, 10 ** -in_box(0, 5, 80, 1)


def log_in_forward(count):
    x, unit = 0.002 + uniform(count, 2), oracle.matern(RBF, 2.0)
    model = Written(x, wave(x), lambda x, k: (0 * x[..., 0], k(x.log())), k=make_kernel(RBF, 2.0))
    return model, x, lambda a, b: unit(a.log(), b.log()), 0.0, in_box(0.001, 1, 80, 2)


def brownian(count):
    x = uniform(count, 1)
    x[0] = 0
    return regression(x, Brownian()), x, lambda a, b: a.minimum(b.T), 0.0, in_box(1e-3, 1, 80, 1)


def multi_fidelity(count):
    x = uniform(count, 2)
    options = {"data_fidelities": [1], "linear_truncated": False}
    model = single_task(SingleTaskMultiFidelityGP, x, wave(x), **options)
    return model, x, as_stock(model.covar_module), 0.0, in_box(0, 1, 80, 2)


def orthogonal_additive(count):
    x = uniform(count, 2)
    kernel = OrthogonalAdditiveKernel(dim=2, dtype=torch.float64)
    return regression(x, kernel), x, as_stock(kernel), 0.0, in_box(0, 1, 80, 2)


def grid_interpolation(count, bounds=((0.0, 1.0),)):
    x = uniform(count, 1)
    kernel = kernels.GridInterpolationKernel(make_kernel(RBF, 0.2), 40, 1, bounds).double()
    settled = copy.deepcopy(kernel)
    settled.forward(x, x)  # A grid without bounds is set by the data.
    settled.grid_is_dynamic = False
    return regression(x, kernel), x, as_stock(settled), 0.0, in_box(0, 1, 80, 1)


def moving_grid(count):
    return grid_interpolation(count, None)


def root_mean(count):
    x = 1 + 9 * uniform(count, 1)
    model = regression(x, make_kernel(RBF, 1.0), RootMean())
    return model, x, oracle.matern(RBF, 1.0), lambda x: (x[:, 0] - 1).sqrt(), in_box(1, 10, 80, 1)


def task_column(count):
    def tasks(count, seed):
        return torch.stack([uniform(count, seed=seed), torch.arange(count) % 12], dim=1)

    def prior(x, k, index):
        return 0 * x[..., 0], k(x[..., :1]).mul(index(x[..., 1:].long()))

    x, index, unit = tasks(count, 0), kernels.IndexKernel(12).double(), oracle.matern(RBF, 0.5)
    index.covar_factor.data, index.raw_var.data = normal(12, 1), normal(12, seed=1)
    among = index.covar_matrix.to_dense().detach()

    def reference(a, b):
        return unit(a[:, :1], b[:, :1]) * among[a[:, 1].long()][:, b[:, 1].long()]

    model = Written(x, wave(x), prior, k=make_kernel(RBF, 0.5), index=index)
    return model, x, reference, 0.0, tasks(80, 1)


def root_lengthscale(count):
    def lengthscale(x):
        return 0.3 + x[..., 0].sqrt()

    x, kernel = uniform(count, 1), lc.kernels.NonstationaryMaternKernel(RBF, lengthscale)
    reference = oracle.nonstationary(RBF, lengthscale)
    return regression(x, kernel), x, reference, 0.0, in_box(0, 1, 80, 1)


MODELS = [
    log10,
    log_in_forward,
    brownian,
    multi_fidelity,
    orthogonal_additive,
    grid_interpolation,
    moving_grid,
    root_mean,
    task_column,
    root_lengthscale,
]


def code_for_load(model):
    if isinstance(model, Written) or hasattr(model, "input_transform"):
        return {"kernel": model}
    return {"kernel": model.covar_module, "mean": model.mean_module}


@pytest.mark.parametrize("bounded", [False, True])
@pytest.mark.parametrize("make", MODELS)
@pytest.mark.slow
def test_the_model_is_needed_only_at_the_data_and_the_queries(make, bounded, tmp_path):
    model, x, kernel, mean, points = make(200)
    exact = oracle.DensePosterior(kernel, x, wave(x), NOISE, mean)
    bounds = torch.stack(points.aminmax(dim=0)) if bounded else None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lc.PerformanceWarning)
        post = lc.condition(model, lc.Box(*bounds) if bounded else None)
        assert_meets(post, exact, points, 1e-3)
        post.save(tmp_path / "post.pt")
        assert_meets(lc.load(tmp_path / "post.pt", **code_for_load(model)), exact, points, 1e-3)
        new, y = points[:3], exact.predict(points[:3])[0] + 0.1
        assert_meets(post.update(new, y, noise=1e-3), exact.with_more(new, y, 1e-3), points, 1e-3)
        found = CompressedModel(model, bounds).posterior(points[:, None])
    assert max(exact.errors(points, found.mean.flatten(), found.variance.flatten())) <= 1e-3


@pytest.mark.parametrize("make", [log10, task_column, root_lengthscale])
def test_a_smooth_kernel_keeps_its_features_when_it_fails_in_the_margin(make):
    model, x, kernel, mean, points = make(900)
    post = lc.condition(model)
    assert post.report.route == "smooth" and post.report.constant_time
    assert_meets(post, oracle.DensePosterior(kernel, x, wave(x), NOISE, mean), points, 1e-3)


@pytest.mark.parametrize("make", [log10, brownian])
def test_a_fixed_rank_needs_no_other_points(make):
    model, x, kernel, mean, points = make(60)
    post = lc.condition(model, rank=60)
    assert_meets(post, oracle.DensePosterior(kernel, x, wave(x), NOISE, mean), points, 1e-3)


@pytest.mark.parametrize(("dim", "route"), [(1, "region (tables)"), (4, "region (skeleton)")])
def test_a_route_steps_aside_where_its_own_points_fail(dim, route):
    def lengthscale(x):
        return 1 + (x - 0.5).abs().amax(-1).sub(0.05).sqrt()

    x = with_hole(200, dim)
    model = regression(x, lc.kernels.NonstationaryMaternKernel(2.5, lengthscale))
    post = lc.condition(model, lc.Box([0.4] * dim, [0.6] * dim))
    assert any(
        line.startswith(f"{route}: passed over, as the kernel") for line in post.report.reasons
    )
    exact = oracle.DensePosterior(oracle.nonstationary(2.5, lengthscale), x, wave(x), NOISE)
    assert_meets(post, exact, in_box(0.56, 0.6, 30, dim), 1e-3)


def test_bounds_may_reach_where_a_transform_ends():
    model, x, kernel, _, points = log10(100)
    compressed = CompressedModel(model, [[0.0], [1.0]])
    with pytest.raises(ValueError, match="input transform is not defined"):
        compressed.posterior(-points[:1])
    found = compressed.posterior(points[:, None])
    exact = oracle.DensePosterior(kernel, x, wave(x), NOISE)
    assert max(exact.errors(points, found.mean.flatten(), found.variance.flatten())) <= 1e-3


@pytest.mark.filterwarnings("ignore::gpytorch_lc.PerformanceWarning")
@pytest.mark.parametrize(
    ("make", "query", "cause"),
    [
        (log10, [-0.01], "kernel is not defined.*NaN"),
        (log_in_forward, [-3.0, 0.5], "kernel is not defined.*NaN"),
        (brownian, [-0.05], "kernel is not defined.*not positive semi-definite"),
        (orthogonal_additive, [1.05, 0.5], "kernel is not defined.*hypercube"),
        (moving_grid, [1.2], "kernel is not defined.*bounds"),
        (root_mean, [0.5], "mean is not defined.*math domain error"),
        (task_column, [0.5, 12.0], "kernel is not defined"),
        (root_lengthscale, [-0.05], "kernel is not defined.*lengthscale_fn"),
    ],
)
def test_a_query_where_the_model_is_undefined_says_so(make, query, cause):
    model, *_, points = make(100)
    post, query = lc.condition(model), torch.cat([points[:2], points.new_tensor([query])])
    before = post.predict(points)
    with pytest.raises(ValueError, match=cause):
        post.predict(query)
    with pytest.raises(ValueError, match=cause):
        post(query).covariance_matrix  # noqa: B018
    assert all(map(torch.equal, before, post.predict(points)))


@pytest.mark.parametrize("where", ["diagonal", "block", "column"])
def test_pivoting_ends_on_nan(where):
    def function(a, b):
        if b is None:
            return torch.full_like(a[:, 0], math.nan if where == "diagonal" else 1.0)
        broken = where == "block" or len(b) == 500
        return oracle.matern(RBF, 0.1)(a, b) * (math.nan if broken else 1.0)

    covariance = General(UserFunction(function), torch.ones((), dtype=torch.float64))
    with pytest.raises(ValueError, match="NaN"):
        pivoted_cholesky(covariance, uniform(500, 2), tol=1e-9, max_rank=400)
