"""For each route, the data and the kernel of a small problem that takes it."""

import math
from typing import NamedTuple

import gpytorch_lc as lc
from tests.helpers import oracle
from tests.helpers.problems import in_box, make_kernel, uniform, with_hole

_LAYOUTS = {
    "state-space": (uniform(500, 1), 1.5, 0.1, -0.1, 1.1),
    "smooth": (uniform(600, 2), math.inf, 0.25, 0.1, 0.9),
    "region": (with_hole(700, 2), 1.5, 0.3, 0.4, 0.6),
    "skeleton": (uniform(700, 4), math.inf, 0.8, 0.3, 0.6),
    "tiles": (uniform(3300, 2), 1.5, 0.05, 0.3, 0.6),
    "direct": (uniform(300, 8), 2.5, 0.9, 0.1, 0.9),
}
EVERY_ROUTE = list(_LAYOUTS)


class Layout(NamedTuple):
    route: str
    x: object
    kernel: object
    formula: object
    region: object
    points: object

    def condition(self, model, **options):
        post = lc.condition(model, self.region, **options)
        assert post.report.route == self.route, post.report.reasons
        return post


def layout(route):
    x, nu, lengthscale, lower, upper = _LAYOUTS[route]
    dim, kernels = x.shape[1], (make_kernel(nu, lengthscale), oracle.matern(nu, lengthscale))
    where = lc.Box([lower] * dim, [upper] * dim), in_box(lower, upper, 60, dim)
    return Layout({"skeleton": "region"}.get(route, route), x, *kernels, *where)
