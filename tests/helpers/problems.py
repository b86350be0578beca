"""Seeded data and kernels that many tests share."""

import functools
import math
from contextlib import nullcontext
from typing import NamedTuple

import gpytorch
import torch

import gpytorch_lc as lc
from tests.helpers import oracle
from tests.helpers.forcing import forcing


def uniform(*shape, seed=0):
    return torch.rand(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def normal(*shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def targets(x, noise, seed=1):
    """A smooth function of points in the unit cube, plus noise of the given variance."""
    return (
        torch.sin(5 * x[:, 0]) + torch.cos(3 * x.sum(-1)) + noise**0.5 * normal(len(x), seed=seed)
    )


def make_kernel(nu, lengthscale, variance=1.0):
    """A scaled kernel whose hyperparameters are exact in float64."""
    lengthscale = torch.as_tensor(lengthscale, dtype=torch.float64)
    options = {"ard_num_dims": lengthscale.numel()} if lengthscale.numel() > 1 else {}
    if nu == math.inf:
        base = gpytorch.kernels.RBFKernel(**options)
    elif nu in (0.5, 1.5, 2.5):
        base = gpytorch.kernels.MaternKernel(nu=nu, **options)
    else:
        base = lc.kernels.GeneralMaternKernel(nu, **options)
    kernel = gpytorch.kernels.ScaleKernel(base).double()
    base.lengthscale = lengthscale
    kernel.outputscale = torch.tensor(variance, dtype=torch.float64)
    return kernel


def make_case(x, nu, lengthscale, noise, variance=1.0, y=None):
    """A model with a zero mean, and its dense posterior."""
    y = targets(x, noise) if y is None else y
    kernel = make_kernel(nu, lengthscale, variance)
    model = lc.GPRegression(x, y, kernel=kernel, noise=noise, mean="zero")
    return model, oracle.DensePosterior(oracle.matern(nu, lengthscale, variance), x, y, noise)


def with_hole(count, dim, half_width=0.2, seed=0):
    """Uniform points on the unit cube, less a cube around its centre."""
    x = uniform(count, dim, seed=seed)
    return x[(x - 0.5).abs().amax(1) > half_width]


def in_box(lower, upper, count, dim, seed=5):
    """Points of a cube, many of them on its faces, edges and corners."""
    return lower + (upper - lower) * (1.2 * uniform(count, dim, seed=seed) - 0.1).clamp(0, 1)


def assert_meets(post, exact, points, tol):
    """The contract on means and sds."""
    errors = exact.errors(points, *post.predict(points))
    assert max(errors) <= tol, f"errors {errors}\n{post.report}"


def assert_joint_meets(post, exact, points, tol, gradient_tol=None):
    """The contract on covariances, and the gradient of a function of the joint distribution."""
    points = points.clone().requires_grad_()
    distribution, (mean, covariance) = post(points), exact.joint(points)
    found, sd = distribution.covariance_matrix, covariance.diagonal().sqrt().detach()
    scale = torch.outer(sd, sd)
    assert ((found - covariance).abs() / scale).max() <= 2 * tol
    assert ((distribution.mean - mean).abs() / sd).max() <= tol
    assert torch.allclose(distribution.variance, found.diagonal(), rtol=1e-7, atol=0)
    assert torch.linalg.eigvalsh(found / scale).min() > -1e-8
    weights = normal(len(points), len(points), seed=9) / scale / len(points) ** 0.5
    for ours, theirs in (
        ((distribution.mean / sd).sum(), (mean / sd).sum()),
        ((found * weights).sum(), (covariance * weights).sum()),
    ):
        ours, theirs = (
            torch.autograd.grad(v, points, retain_graph=True)[0] for v in (ours, theirs)
        )
        assert (ours - theirs).norm() <= (gradient_tol or 30 * tol) * theirs.norm()


def _stations():
    return torch.column_stack([uniform(12, 2).repeat(40, 1), uniform(480, seed=6)])


# For each route: its data, ν, the lengthscale, the ends of its region, and what must be forced for
# so small a problem to take it.
_ROUTE_CASES = {
    "state-space": (uniform(500, 1), 1.5, 0.1, -0.1, 1.1, {}),
    "stations": (_stations(), 1.5, 0.3, 0.1, 0.9, {"routes": ["stations"]}),
    "smooth": (uniform(600, 2), math.inf, 0.25, 0.1, 0.9, {}),
    "nystrom": (uniform(600, 2), math.inf, 0.4, 0.1, 0.9, {"routes": ["Nyström"]}),
    "region": (with_hole(700, 2), 1.5, 0.3, 0.4, 0.6, {}),
    "skeleton": (uniform(700, 4), math.inf, 0.8, 0.3, 0.6, {}),
    "iterative skeleton": (
        uniform(400, 4),
        math.inf,
        0.8,
        0.4,
        0.6,
        {"routes": ["iterative"], "dense": False},
    ),
    "tiles": (uniform(3300, 2), 1.5, 0.05, 0.3, 0.6, {}),
    "direct": (uniform(300, 8), 2.5, 0.9, 0.1, 0.9, {}),
}
ROUTES = list(_ROUTE_CASES)
# These serve any point as quickly as one in the region.
EVERYWHERE = ("state-space", "stations")


class Layout(NamedTuple):
    """A small problem that takes a route. `route` is the report's name for it."""

    route: str
    x: object
    kernel: object
    formula: object
    region: object
    points: object
    forced: dict

    def forcing(self):
        """A context in which this problem takes its route, also when it is loaded."""
        choices = dict(self.forced)
        return forcing(*choices.pop("routes", ()), **choices) if choices else nullcontext()

    def condition(self, model, **options):
        with self.forcing():
            post = lc.condition(model, self.region, **options)
        assert post.report.route == self.route, post.report.reasons
        return post


def layout(route):
    x, nu, lengthscale, lower, upper, forced = _ROUTE_CASES[route]
    dim, kernel, formula = x.shape[1], make_kernel(nu, lengthscale), oracle.matern(nu, lengthscale)
    if route == "stations":
        in_time, each = make_kernel(nu, lengthscale), formula
        kernel.active_dims, in_time.active_dims = torch.tensor([0, 1]), torch.tensor([2])
        kernel = kernel * in_time

        def formula(a, b):
            return each(a[..., :2], b[..., :2]) * each(a[..., 2:], b[..., 2:])

    name = "region" if "skeleton" in route else "smooth" if route == "nystrom" else route
    where = lc.Box([lower] * dim, [upper] * dim), in_box(lower, upper, 60, dim)
    return Layout(name, x, kernel, formula, *where, forced)


_shared_layout = functools.cache(layout)


@functools.lru_cache(maxsize=len(ROUTES) + 1)
def route_case(route, noise=0.01):
    """The route's model, dense posterior, region and points in it.

    Tests share the results, so they must not change them.
    """
    case = _shared_layout(route)
    noise = noise(len(case.x)) if callable(noise) else noise
    y = targets(case.x, noise)
    model = lc.GPRegression(case.x, y, kernel=case.kernel, noise=noise, mean="zero")
    return model, oracle.DensePosterior(case.formula, case.x, y, noise), case.region, case.points


def condition_on_route(route, noise=0.01, **options):
    """The conditional, its dense posterior and points in its region."""
    model, exact, _, points = route_case(route, noise)
    return _shared_layout(route).condition(model, **options), exact, points


def assert_within(found, exact, tol):
    """The contract on means (..., c) and covariances (..., c, c)."""
    sd = exact[1].diagonal(dim1=-2, dim2=-1).sqrt().clamp_min(1e-150)
    assert found[0].shape == exact[0].shape and found[1].shape == exact[1].shape
    assert ((found[0] - exact[0]).abs() / sd).max() <= tol
    assert ((found[1] - exact[1]).abs() / (sd[..., None] * sd[..., None, :])).max() <= 2 * tol
