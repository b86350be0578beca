"""Products, more kinds of kernel, and kernels on mapped points."""

import math

import gpytorch
import pytest
import torch
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize, Warp

import gpytorch_lc as lc
from gpytorch_lc.kernels.structure import read_kernel
from gpytorch_lc.numerics.likelihoods import compiled_blocks
from gpytorch_lc.numerics.priors.composed import Composed
from gpytorch_lc.numerics.priors.covariance import General, Stationary
from gpytorch_lc.numerics.priors.kernel_blocks import kernel_block
from gpytorch_lc.numerics.products import field, plan_product, planning
from tests.helpers import oracle
from tests.helpers.composed import (
    constant,
    cosine,
    linear,
    matern,
    periodic,
    rational,
    tasks,
    with_tasks,
)
from tests.helpers.problems import (
    assert_joint_meets,
    assert_meets,
    in_box,
    make_kernel,
    normal,
    targets,
    uniform,
)

# All read two columns of places or a place and a time, and perhaps a third of tasks.
KERNELS = {
    "space x time": lambda: matern(1.5, 0.1) * matern(0.5, 0.2, (1,)) * 2.0,
    "periodic": lambda: matern(1.5, 0.08, (0, 1)) * periodic(0.3, 2.0),
    "cosine": lambda: matern(0.5, 0.2, (0, 1)) * cosine(0.4, 1),
    "rational": lambda: rational(0.05, 1.7, (0, 1)) * matern(0.5, 0.3, (0, 1)),
    "tasks": lambda: matern(1.5, 0.06, (0, 1)) * tasks(2),
    "two tasks terms": lambda: (
        matern(1.5, 0.1, (0, 1)) * tasks(2) + matern(0.5, 0.1, (0, 1)) * tasks(2, (0.3, 0.5))
    ),
    "linear term": lambda: matern(1.5, 0.05, (0, 1)) + linear(1e4, (0, 1)) + constant(100.0),
    "varying slope": lambda: matern(1.5, 0.05, (0, 1)) * (linear(0.5, (2,)) + constant(0.7)),
}


@pytest.mark.parametrize("name", KERNELS)
def test_entries_by_torch_and_by_compiled_loops(name):
    pair, x = KERNELS[name](), with_tasks(uniform(300, 2))
    covariance, exact = read_kernel(pair.kernel, x).frozen(), pair.formula(x, x).detach()
    assert not any(isinstance(term, General) for term in covariance.terms)
    for found in (covariance(x, x), kernel_block(covariance, x, x)):
        assert torch.allclose(found, exact, rtol=1e-12, atol=1e-13)
    assert torch.allclose(covariance.diagonal(x), exact.diagonal())
    assert torch.allclose(pair.kernel(x[:9], x[9:20]).to_dense(), exact[:9, 9:20])


def test_simple_products_become_plain_kernels_and_unknown_ones_stay_general():
    x = uniform(9, 2)
    for pair in (
        matern(math.inf, 0.2) * matern(math.inf, 0.5, (1,)),
        matern(1.5, 0.2) * constant(3.0),
    ):
        assert isinstance(read_kernel(pair.kernel, x), Stationary)
    for kernel in (
        gpytorch.kernels.CosineKernel(),
        matern(1.5, 0.2).kernel * gpytorch.kernels.PolynomialKernel(2),
    ):
        assert isinstance(read_kernel(kernel, x), General)


@pytest.mark.parametrize("name", KERNELS)
@pytest.mark.force("tiles", dense=False)
@pytest.mark.slow
def test_tiles_serve_them_and_files_need_no_code(name, tmp_path):
    model, exact = KERNELS[name]().case(with_tasks(uniform(3100, 2)), 0.01)
    post, points = lc.condition(model), with_tasks(in_box(0.3, 0.7, 100, 2))
    assert_meets(post, exact, points, 1e-3)
    assert post.report.route == "tiles" and post.report.constant_time
    assert_joint_meets(post, exact, points[::7], 1e-3, 0.1)
    post.save(tmp_path / "post.pt")
    assert_meets(lc.load(tmp_path / "post.pt"), exact, points[:10], 1e-3)


@pytest.mark.force("tiles", dense=False)
@pytest.mark.parametrize("count", [2, 3])
@pytest.mark.slow
def test_dense_noisy_outputs_are_pooled_task_by_task(count):
    x, points = uniform(4500, 3), in_box(0.1, 0.9, 200, 3)
    for part in (x, points):
        part[:, 2] = (count * part[:, 2] ** 2).floor()  # The tasks differ in size.
    outputs = tasks(2, (1.0, -0.7, 0.5)[:count], (0.3, 0.5, 0.4)[:count])
    model, exact = (matern(1.5, 1.0, (0, 1)) * outputs).case(x, 0.1)
    post = lc.condition(model)
    assert_meets(post, exact, points, 1e-3)
    assert post.report.route == "tiles" and post.report.constant_time
    assert post._posterior.base.ladder.first.reach and post.report.rank < 3000


UNSCREENED = matern(1.5, 0.4, (0, 1)) * matern(0.5, 0.4, (2,))


@pytest.mark.filterwarnings("error::gpytorch_lc.PerformanceWarning")
def test_a_product_that_near_points_do_not_screen_warns_before_any_solve():
    x = uniform(100_000, 3)
    model = lc.GPRegression(x, targets(x, 0.01), kernel=UNSCREENED.kernel, noise=0.01)
    with pytest.raises(lc.PerformanceWarning, match="for each query. Pass rank="):
        lc.condition(model)


@pytest.mark.force("tiles", dense=False, largest=128)
@pytest.mark.slow
def test_a_product_that_near_points_do_not_screen_is_answered_by_solves():
    model, exact = UNSCREENED.case(uniform(2000, 3), 0.01)
    post = lc.condition(model)
    assert_meets(post, exact, in_box(0.1, 0.9, 20, 3), 1e-3)
    assert post.report.route == "tiles" and not post.report.constant_time


@pytest.mark.parametrize("name", KERNELS)
@pytest.mark.slow
def test_paths_have_the_posteriors_moments(name):
    model, exact = KERNELS[name]().case(with_tasks(uniform(150, 2)), 0.01)
    points = with_tasks(uniform(12, 2, seed=3))
    mean, variance = exact.predict(points)
    scores = (lc.condition(model).sample_paths(1024, seed=0)(points) - mean) / variance.sqrt()
    assert scores.mean(0).abs().max() < 0.15 and (scores.std(0) - 1).abs().max() < 0.2


@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5])
@pytest.mark.slow
def test_products_and_fields_in_pieces(nu, monkeypatch):
    for module in (planning, field):
        monkeypatch.setattr(module, "_LEAF_SOURCES", 300)
    monkeypatch.setattr(planning, "_LEAST_PLANNING", 0)
    monkeypatch.setattr(planning, "_PIECE_SECONDS", 0)
    monkeypatch.setattr(planning, "_PLANNING_PER_POINT", 0)
    pair = matern(1.5, 0.2, (0, 1)) * matern(nu, 0.3, (2,)) * tasks(3)
    x, points = with_tasks(uniform(2000, 3)), with_tasks(1.4 * uniform(1500, 3, seed=3) - 0.2)
    x[:900, 2] = (8 * x[:900, 2]).round() / 8  # Ties at the cuts.
    covariance, weights = (
        read_kernel(pair.kernel.requires_grad_(False), x).frozen(),
        normal(2000, 3),
    )
    for targets_, other in ((x, None), (points, x)):
        product = plan_product(covariance, targets_, other, tol=1e-10, columns=3, calls=10)
        assert "pieces" in product.backend
        assert torch.allclose(product(weights), pair.formula(targets_, x) @ weights, atol=1e-7)
    box, some = torch.stack([points.amin(0), points.amax(0)]), points[:50].clone().requires_grad_()
    found, exact = (
        field.Field(covariance, x, weights, box, 1e-10).columns(some),
        pair.formula(some, x) @ weights,
    )
    assert torch.allclose(found, exact, atol=1e-7)
    slopes = [
        torch.autograd.grad((values * normal(50, 3)).sum(), some)[0] for values in (found, exact)
    ]
    assert torch.allclose(*slopes, atol=1e-4)


def test_stations_take_a_product_kernel():
    x = torch.column_stack(
        [uniform(30, 2).repeat(200, 1), torch.arange(200.0).repeat_interleave(30)]
    )[::2][7:]
    pair = matern(1.5, 0.5, (0, 1)) * matern(0.5, 90.0, (2,)) * periodic(7.0, 2.0, (2,))
    product = plan_product(read_kernel(pair.kernel, x).frozen(), x, tol=1e-10, calls=50)
    assert product.backend == "stations"
    assert torch.allclose(product(x[:, :1]), pair.formula(x, x) @ x[:, :1])


@pytest.mark.parametrize("name", [*KERNELS, "learned nu"])
def test_the_compiled_likelihood_and_its_gradient(name, monkeypatch):
    x = with_tasks(uniform(90, 2))
    y, calls, jobs = targets(x, 0.05), [], compiled_blocks._jobs
    monkeypatch.setattr(compiled_blocks, "_jobs", lambda *a: calls.append(1) or jobs(*a))
    kernel = (
        lc.kernels.GeneralMaternKernel(0.8, learn_nu=True)
        if name == "learned nu"
        else KERNELS[name]().kernel
    )
    model = lc.GPRegression(x, y, kernel=kernel)
    value = 90 * lc.FastMarginalLogLikelihood(model.likelihood, model)(model(x), y)
    found = torch.autograd.grad(value, list(model.parameters()))

    @torch.no_grad()
    def exact():
        formula = (
            oracle.matern(float(kernel.nu), kernel.lengthscale)
            if name == "learned nu"
            else pair.formula
        )
        return oracle.DensePosterior(
            formula, x, y, model.likelihood.noise, model.mean_module.constant
        ).log_likelihood()

    if name != "learned nu":
        pair = KERNELS[name]()
        model.covar_module = pair.kernel
    assert calls and torch.allclose(value, exact())
    for parameter, slopes in zip(model.parameters(), found, strict=True):
        for entry, slope in zip(parameter.data.view(-1), slopes.flatten(), strict=True):
            ends = [(entry.add_(step), exact())[1] for step in (1e-4, -2e-4, 1e-4)]
            assert abs((ends[0] - ends[1]) / 2e-4 - slope) < 1e-4 * (1 + abs(slope))


@pytest.mark.slow
def test_fit_learns_nu_and_the_posterior_is_a_plain_materns(tmp_path):
    x = uniform(1500, 2)
    truth = oracle.matern(0.8, 0.2)(x, x) + 1e-4 * torch.eye(1500)
    y = torch.linalg.cholesky(truth) @ normal(1500, seed=1)
    kernel = gpytorch.kernels.ScaleKernel(lc.kernels.GeneralMaternKernel(1.5, learn_nu=True))
    model = lc.fit(lc.GPRegression(x, y, kernel=kernel))
    assert abs(kernel.base_kernel.nu - 0.8) < 0.08
    lc.condition(model).save(tmp_path / "post.pt")
    assert isinstance(lc.load(tmp_path / "post.pt")._posterior.base.covariance, Stationary)
    with pytest.raises(ValueError, match="start between"):
        lc.kernels.GeneralMaternKernel(math.inf, learn_nu=True)


@pytest.mark.slow
def test_fit_finds_a_products_lengthscales():
    x, truth = uniform(2500, 2), matern(1.5, 0.1) * matern(0.5, 0.4, (1,))
    with torch.no_grad():
        y = torch.linalg.cholesky(truth.formula(x, x) + 0.01 * torch.eye(2500)) @ normal(
            2500, seed=1
        )
    pair = matern(1.5, 1.0) * matern(0.5, 1.0, (1,)) * 1.0
    model = lc.fit(lc.GPRegression(x, y, kernel=pair.kernel, mean="zero"))
    with torch.no_grad():
        found = oracle.DensePosterior(pair.formula, x, y, model.likelihood.noise).log_likelihood()
        assert found > oracle.DensePosterior(truth.formula, x, y, 0.01).log_likelihood() - 1


def test_an_unknown_task_is_refused():
    model, _ = KERNELS["tasks"]().case(with_tasks(uniform(50, 2)), 0.01)
    with pytest.raises(ValueError, match="task 2.*from 0 to 1"):
        lc.condition(model).predict([[0.5, 0.5, 2.0]])


class Deep(gpytorch.models.ExactGP):
    def __init__(self, x, y):
        super().__init__(x, y, gpytorch.likelihoods.GaussianLikelihood())
        self.mean, self.kernel = gpytorch.means.ConstantMean(), make_kernel(1.5, 0.05)
        self.layer = torch.nn.Linear(x.shape[1], 2)
        self.double().likelihood.noise = 0.01
        self.layer.weight.data, self.layer.bias.data = normal(2, x.shape[1]) / 3, -normal(2) / 3

    def features(self, x):
        return self.layer(x).tanh()

    def forward(self, x):
        features = self.features(x)
        return gpytorch.distributions.MultivariateNormal(self.mean(features), self.kernel(features))


@pytest.mark.force("tiles")
@pytest.mark.slow
def test_a_deep_kernel_takes_tiles_in_its_features(tmp_path):
    x, points = uniform(3100, 7), uniform(60, 7, seed=3)
    model, unit = Deep(x, targets(x, 0.01) / 9).requires_grad_(False), oracle.matern(1.5, 0.05)
    exact = oracle.DensePosterior(
        lambda a, b: unit(model.features(a), model.features(b)),
        x,
        model.train_targets,
        model.likelihood.noise,
    )
    post = lc.condition(model)
    assert_meets(post, exact, points, 1e-3)
    assert_joint_meets(post, exact, points[:9], 1e-3, 0.1)
    assert post.report.route == "tiles" and post.region.dim == 7
    grown = post.update(points[:3], points[:3, 0]).with_region(lc.Box([0.2] * 7, [0.6] * 7))
    grown.save(tmp_path / "post.pt")
    with pytest.raises(ValueError, match="Deep.*kernel="):
        lc.load(tmp_path / "post.pt")
    loaded = lc.load(tmp_path / "post.pt", kernel=Deep(x[:5], x[:5, 0]))
    exact = exact.with_more(points[:3], points[:3, 0], model.likelihood.noise)
    assert_meets(loaded, exact, 0.2 + 0.4 * points, 1e-3)
    assert loaded.sample_paths(2)(points).shape == (2, 60)


def test_gradients_reach_a_deep_kernels_network():
    x = uniform(120, 5)
    model = Deep(x, y := targets(x, 0.01))
    value = 120 * lc.FastMarginalLogLikelihood(model.likelihood, model)(model(x), y)
    unit = oracle.matern(1.5, model.kernel.base_kernel.lengthscale, model.kernel.outputscale)
    exact = oracle.DensePosterior(
        unit, model.features(x), y, model.likelihood.noise, model.mean.constant
    ).log_likelihood()
    for found, wanted in zip(
        *(torch.autograd.grad(v, list(model.parameters())) for v in (value, exact)), strict=True
    ):
        assert torch.allclose(found, wanted, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("dim", [1, 2])
def test_a_warp_takes_a_fast_route_and_loads_without_code(dim, tmp_path):
    x, bounds = 3 * uniform(500, dim), torch.tensor([[-0.5], [3.5]]).double().expand(2, dim)
    warp = Warp(dim, list(range(dim)), bounds=bounds)
    warp.concentration1.data.fill_(1.6)
    nu = 2.5 if dim == 1 else math.inf
    model = SingleTaskGP(
        x,
        targets(x / 3, 0.01)[:, None],
        covar_module=make_kernel(nu, 0.3),
        input_transform=warp,
        outcome_transform=None,
    )
    model.eval().requires_grad_(False)
    unit = oracle.matern(nu, 0.3)
    exact = oracle.DensePosterior(
        lambda a, b: unit(warp(a), warp(b)), x, model.train_targets, model.likelihood.noise
    )
    lc.condition(model).save(tmp_path / "post.pt")
    loaded = lc.load(tmp_path / "post.pt")
    assert loaded.report.route == ("state-space" if dim == 1 else "smooth")
    assert_joint_meets(loaded, exact, 3 * uniform(12, dim, seed=3), 1e-3)


def test_normalize_keeps_a_product_in_plain_form():
    x, pair = 100 + 7 * uniform(80, 2), matern(1.5, 0.3) * periodic(0.4, 1.0, (1,)) + linear(2.0)
    model = SingleTaskGP(x, normal(80, 1), covar_module=pair.kernel, input_transform=Normalize(2))
    post, points = lc.condition(model), x[:9] + 0.1
    assert all(isinstance(term, Composed) for term in post._frame.covariance.terms)
    assert torch.allclose(post.mean(points), model.posterior(points).mean[:, 0], atol=1e-6)


class Seasonal(gpytorch.models.ExactGP):
    """One column becomes three features, of which the kernel reads the last two."""

    def __init__(self, x, y):
        super().__init__(x, y, gpytorch.likelihoods.GaussianLikelihood())
        self.kernel = gpytorch.kernels.ScaleKernel(gpytorch.kernels.RBFKernel(active_dims=[1, 2]))
        self.double()

    def features(self, x):
        return torch.cat([x, (9 * x).cos(), (9 * x).sin()], dim=-1)

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(
            0 * x[..., 0], self.kernel(self.features(x))
        )


def test_active_dims_may_name_features_that_x_does_not_have():
    x, points = uniform(200, 1), uniform(20, 1, seed=3)
    model = lc.fit(Seasonal(x, y := (9 * x[:, 0]).sin() + 0.1 * normal(200))).requires_grad_(False)
    unit = oracle.matern(math.inf, model.kernel.base_kernel.lengthscale, model.kernel.outputscale)

    def formula(a, b):
        return unit(model.features(a)[..., 1:], model.features(b)[..., 1:])

    post = lc.condition(model)
    assert post.report.route == "smooth" and 0.005 < model.likelihood.noise < 0.02
    assert_meets(post, oracle.DensePosterior(formula, x, y, model.likelihood.noise), points, 1e-3)


def test_a_small_budget_takes_fewer_neighbours_for_each_task():
    x, pair = (
        with_tasks(uniform(6000, 2), 3),
        matern(1.5, 0.1, (0, 1)) * tasks(2, (1.0,) * 3, (0.2,) * 3),
    )
    with torch.no_grad():
        operator = lc.kernel_operator(pair.kernel, x, noise=0.01, memory=15e6, tol=1e-4)
        solution = operator.solve(x[:, :1])
        image = pair.formula(x[:200], x) @ solution + 0.01 * solution[:200]
    assert torch.allclose(image, x[:200, :1], atol=1e-3)
