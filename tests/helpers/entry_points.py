"""One small use of each public entry point, for tests that vary the inputs or the surroundings.

Each takes a `Case` and returns tensors that do not depend on the units of x and y.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch

import gpytorch_lc as lc
from tests.helpers.problems import in_box, make_kernel, targets, uniform, with_hole

# The unit cube is this long in the units of x, so that whole numbers make good coordinates.
SIDE = 2**14
AMPLITUDE = 1000.0


@dataclass(frozen=True)
class Case:
    """Whole numbers, which every dtype holds exactly, and the form and units to pass them in."""

    route: str = "tiles"
    form: Callable = lambda values: values
    offset: float = 0.0
    unit: float = 1.0
    device: str = "cpu"

    def points(self, values):
        return self.form((values + self.offset).to(self.device))

    def values(self, values, power=1):
        return self.form((values * self.unit**power).to(self.device))

    @property
    def data(self):
        return _data(self.route)

    def kernel(self):
        with torch.device("cpu"):
            kernel = make_kernel(*self.data["kernel"], (AMPLITUDE * self.unit) ** 2)
        return kernel.to(self.device)

    def arguments(self, count=None):
        x, y, noise = (self.data[name][:count] for name in ("x", "y", "noise"))
        return self.points(x), self.values(y), self.values(noise, 2)

    def moments(self, mean, variance):
        return mean / (AMPLITUDE * self.unit), variance.sqrt() / (AMPLITUDE * self.unit)


@functools.cache
def _data(route):
    with torch.device("cpu"):
        x, nu, lengthscale, lower, upper = {
            "smooth": (uniform(600, 2), math.inf, 0.25, 0.1, 0.9),
            "region": (with_hole(700, 2), 1.5, 0.3, 0.45, 0.55),
            "tiles": (uniform(3300, 2), 1.5, 0.015, 0.38, 0.46),
            "direct": (uniform(200, 8), 2.5, 0.9, 0.1, 0.9),
        }[route]
        dim = x.shape[1]
        data = {
            "x": SIDE * x,
            "y": AMPLITUDE * targets(x, 0.01),
            "noise": 0.01 * AMPLITUDE**2 * (0.5 + uniform(len(x), seed=3)),
            "lower": SIDE * x.new_full((dim,), lower),
            "upper": SIDE * x.new_full((dim,), upper),
            "queries": SIDE * in_box(lower, upper, 12, dim),
        }
    return {name: value.round() for name, value in data.items()} | {
        "kernel": (nu, SIDE * lengthscale)
    }


def conditioning(case):
    x, y, noise = case.arguments()
    data = case.data
    model = lc.GPRegression(x, y, kernel=case.kernel(), noise=noise)
    region = lc.Box(case.points(data["lower"]), case.points(data["upper"]))
    post, queries = lc.condition(model, region), case.points(data["queries"])
    assert post.report.route == case.route
    joint = post(queries)
    more = post.update(
        case.points(data["queries"][:3]),
        case.values(data["y"][:3]),
        noise=case.values(data["noise"][:3], 2),
    )
    return (
        *case.moments(*post.predict(queries)),
        *case.moments(joint.mean, joint.covariance_matrix.diagonal()),
        *case.moments(*more.predict(queries)),
    )


def fitting(case, count=60, **options):
    x, y, _ = case.arguments(count)
    model = lc.fit(lc.GPRegression(x, y, mean="linear"), **options)
    kernel, variance = model.covar_module, (AMPLITUDE * case.unit) ** 2
    return (
        kernel.base_kernel.lengthscale.detach() / SIDE,
        kernel.outputscale.detach() / variance,
        model.likelihood.noise.detach() / variance,
    )


def regions(case):
    centre, queries = case.points(case.data["lower"]), case.points(case.data["queries"])
    shapes = lc.Ball(centre, 50), lc.PointSet(queries)
    return tuple(bound - case.offset for shape in shapes for bound in (shape.lower, shape.upper))


def products(case, count=300, **options):
    x, _, noise = case.arguments(count)
    square = lc.kernel_operator(case.kernel(), x, noise=noise, **options)
    wide = lc.kernel_operator(case.kernel(), case.points(case.data["queries"]), x, **options)
    weights = (case.data["y"][:count, None] / AMPLITUDE).to(case.device, square.dtype)
    variance = (AMPLITUDE * case.unit) ** 2
    with torch.no_grad():
        solved = square.solve(weights) * variance
        return square @ weights / variance, wide @ weights / variance, solved


def selection(case):
    x, _, noise = case.arguments(300)
    return (lc.select(case.kernel(), x, case.points(case.data["queries"][:2]), 8, noise=noise),)


def factoring(case, **options):
    x, _, noise = case.arguments(200)
    factor = lc.sparse_cholesky(case.kernel(), x, noise=noise, neighbors=10, **options)
    weights = (case.data["y"][:200, None] / AMPLITUDE).to(case.device, factor.dtype)
    variance = (AMPLITUDE * case.unit) ** 2
    return factor.solve(weights) * variance, factor.logdet() - 200 * math.log(variance)


def covering(case):
    tree = lc.cover_tree(case.arguments(300)[0], SIDE / 8)
    return (tree.points - case.offset) / SIDE, tree.assignment


def clustering(case):
    x, y, noise = case.arguments(300)
    model = lc.ClusteredGP(x, y, SIDE / 8, kernel=case.kernel(), noise=noise).eval()
    with torch.no_grad():
        posterior = model(case.points(case.data["queries"]))
        return case.moments(posterior.mean, posterior.variance)


ENTRY_POINTS = {
    **{route: (conditioning, route) for route in ("smooth", "region", "tiles", "direct")},
    **{
        use.__name__: (use, "region")
        for use in (fitting, regions, products, selection, factoring, covering, clustering)
    },
}


def fit_smooth(case):
    x, y, _ = case.arguments()
    kernel = Case("smooth", device=case.device).kernel()
    return (lc.fit(lc.GPRegression(x, y, kernel=kernel)).likelihood.noise.detach(),)


def fit_clustered(case):
    x, y, _ = case.arguments(200)
    model = lc.fit(lc.ClusteredGP(x, y, num_points=20)).eval()
    return (model.sample_paths(2, seed=0)(case.points(case.data["queries"])).detach(),)


def nonstationary(case):
    x, y, _ = case.arguments(300)
    with torch.device(case.device):
        kernel = lc.kernels.NonstationaryMaternKernel(1.5, lambda x: 2000 + x[..., 0] / 4)
    post = lc.condition(lc.GPRegression(x, y, kernel=kernel, noise=0.01))
    return post.predict(case.points(case.data["queries"]))


def functionals(case, route):
    case = replace(case, route="region" if route == "series" else route)
    (x, y, _), queries = case.arguments(), case.points(case.data["queries"])
    x, queries = (part[:, :1] if route == "series" else part for part in (x, queries))
    with torch.device(case.device):
        kernel = case.kernel() + case.kernel()
    model = lc.GPRegression(x, y, kernel=kernel, noise=1e4, trend="constant")
    post, many = lc.condition(model), queries.repeat(12, 1) + 50 * x[:144].div(SIDE)
    blocks = post.average(many, groups=np.arange(144) % (4 if route == "series" else 130))
    chosen = lc.design(post, queries, 3).double()
    part = post.component(0)(queries).covariance_matrix
    return blocks.mean, blocks.covariance_matrix, *post.gradient(queries), part, chosen


VARIANTS = {
    **{
        f"functionals, {route}": functools.partial(functionals, route=route)
        for route in ("series", "smooth", "tiles", "direct")
    },
    "sparse fit": functools.partial(fitting, count=500, neighbors=20),
    "smooth fit": fit_smooth,
    "clustered fit": fit_clustered,
    "non-stationary": nonstationary,
    "conditional pattern": functools.partial(factoring, pattern="conditional"),
    "iterative solve": functools.partial(products, count=3300, backend="split"),
}


def run(name, **options):
    use, route = ENTRY_POINTS[name]
    return use(Case(route, **options))


clean_result = functools.cache(run)


def assert_same(found, expected, tol):
    for ours, theirs in zip(found, expected, strict=True):
        assert ours.shape == theirs.shape
        assert (ours.cpu().double() - theirs).abs().max() <= tol * theirs.abs().max()
