"""Random problems against dense Cholesky.

For many: `python -m tests.helpers.random_problems 0 2000`.
"""

import math
import random
import sys
import warnings
from collections import Counter

import pytest
import torch

import gpytorch_lc as lc
from gpytorch_lc.conditioning.routes.tiles import pooled, tiling
from gpytorch_lc.conditioning.shared import costs
from tests.helpers import oracle
from tests.helpers.problems import in_box, make_kernel, normal, uniform

SIZES_OF_LARGE_PROBLEMS = [
    (costs, "FEWEST_FOR_TILES", 0),
    (costs, "FEWEST_FOR_TILES_WITHOUT_FADING", 0),
    (costs, "ALWAYS_DENSE", 0),
    (tiling, "_FIRST_CAPACITY", (100, 300, 600)),
    (pooled, "_SMALLEST_CROWD", 100),
    (pooled, "_LEAST_SITES_PER_AVERAGE", 3),
]


def draw_points(choose, count, dim, seed):
    x = uniform(count, dim, seed=seed)
    layout = choose.choice(["uniform", "clusters", "grid", "line", "repeats", "tails"])
    if layout == "clusters":
        spread = 10 ** (-1 - 3 * uniform(count, 1, seed=seed + 1))
        x = x[torch.arange(count) % 7] + spread * normal(count, dim, seed=seed)
    elif layout == "grid":
        side = max(2, round(count ** (1 / dim)))
        x = (x * side).round().unique(dim=0) / side
    elif layout == "line":
        x = x[:, :1] * (0.3 + 0.7 * uniform(dim, seed=seed + 1))
    elif layout == "repeats":
        x = x[(count * uniform(count, seed=seed + 1) ** 4).long()]
    elif layout == "tails":
        x = 0.5 + 0.1 * normal(count, dim, seed=seed) * uniform(count, 1, seed=seed + 1) ** -0.3
    return layout, x


def draw_region(choose, x, seed):
    """Its kind, the data that remain, a function that builds it in other units, and queries."""
    dim, kind = x.shape[1], choose.choice(["none", "none", "box", "hole", "ball", "samples"])
    cube = in_box(-1, 1, 150, dim, seed=seed)
    if kind == "none":
        lower, upper = x.amin(0), x.amax(0)
        queries = (lower + upper) / 2 + 0.54 * (upper - lower) * cube
        return kind, x, lambda units, scale: None, torch.cat([queries, x[:40]])
    center, half = 0.3 + 0.4 * uniform(dim, seed=seed + 2), choose.uniform(0.03, 0.25)
    if kind in ("hole", "ball"):
        gaps = (x - center).norm(p=2 if kind == "ball" else math.inf, dim=1)
        kept = x[gaps > half * choose.uniform(1.05, 1.8)]
        x = kept if len(kept) else x
    if kind == "ball":
        queries = center + 0.999 * half * cube / cube.norm(dim=1, keepdim=True).clamp_min(1)
        return kind, x, lambda units, scale: lc.Ball(units(center), half * scale), queries
    queries = torch.cat([center + half * cube, x[(x - center).abs().amax(1) < half][:40]])
    if kind == "samples":
        return kind, x, lambda units, scale: lc.PointSet(units(queries)), queries
    return kind, x, lambda units, scale: lc.Box(units(center - half), units(center + half)), queries


def check(seed):
    """The route, or "refused", and the worst error as a share of what the contract allows."""
    choose = random.Random(seed)
    dim = choose.choice([1, 1, 2, 2, 2, 3, 3, 4, 7])
    count = round(10 ** choose.uniform(1.2, 3.25))
    layout, x = draw_points(choose, count, dim, seed)
    kind, x, make_region, queries = draw_region(choose, x, seed)
    nu = choose.choice([0.5, 1.5, 2.5, math.inf, math.inf] + [0.75, 4.0] * (count < 300))
    lengthscale = 10 ** choose.uniform(-1.5, 0.5) * (0.5 + uniform(dim, seed=seed + 3))
    lowest = choose.uniform(-8, 0)
    noise = 10 ** (lowest + choose.choice([0, 0, -lowest]) * uniform(len(x), seed=seed + 4))
    tol = 10.0 ** choose.choice([-2, -3, -3, -4, -6, -8])
    scale, offset = choose.choice([(1.0, 0.0), (1.0, 0.0), (2.0**12, 5e6), (2.0**20, 1.7e9)])
    height = choose.choice([1.0, 1.0, 1e-6, 1e6])
    scaled = offset + scale * x

    def units(points):
        return offset + scale * points

    kernel = make_kernel(nu, lengthscale * scale, height**2)
    reference = oracle.matern(
        nu, kernel.base_kernel.lengthscale.detach(), kernel.outputscale.item()
    )
    if choose.random() < 0.15:
        kernel, first = kernel + make_kernel(math.inf, 0.5 * scale, height**2), reference
        second = oracle.matern(math.inf, 0.5 * scale, height**2)
        reference = lambda a, b: first(a, b) + second(a, b)  # noqa: E731
    # Mostly data that the model could have made, and sometimes data that surprise it.
    y = torch.cos((x / lengthscale).sum(1)) + noise.sqrt() * normal(len(x), seed=seed + 5)
    y = height * (y + (choose.random() < 0.2) * 10 * noise.sqrt() * torch.sin(40 * x[:, 0]))
    model = lc.GPRegression(scaled, y, kernel=kernel, noise=noise * height**2, mean="zero")
    label = f"{seed=} n={len(x)} {dim=} {layout} {kind} {nu=} noise=1e{lowest:.1f} {tol=}"

    # Half of the time, take the paths of large problems at a size that has a dense reference.
    as_if_large = choose.random() < 0.5 and dim <= 3
    try:
        with pytest.MonkeyPatch.context() as patch, warnings.catch_warnings():
            for setting in SIZES_OF_LARGE_PROBLEMS * as_if_large:
                patch.setattr(*setting)
            warnings.simplefilter("ignore", lc.PerformanceWarning)
            post = lc.condition(model, make_region(units, scale), tol=tol)
            mean, variance = post.predict(units(queries).repeat(8, 1))
            joint = post(units(queries[::10])).covariance_matrix
    except lc.ToleranceError:
        return label, "refused", 0.0

    # The reference rounds too. Solving it in another order shows by how much.
    orders = torch.arange(len(x)), torch.arange(len(x)).flip(0)
    (exact_mean, exact), (other_mean, other) = (
        oracle.DensePosterior(reference, scaled[o], y[o], height**2 * noise[o]).joint(
            units(queries)
        )
        for o in orders
    )
    prior = float(reference(scaled[:1], scaled[:1]))
    sd = exact.diagonal().clamp_min(1e-10 * prior).sqrt()
    mean_slack = 4 * ((exact_mean - other_mean).abs() / sd).max() * sd
    slack = 2 * tol * sd.outer(sd) + 2e-14 * prior + 4 * (exact - other).abs().max()
    shares = (
        (mean[: len(sd)] - exact_mean).abs() / (tol * sd + mean_slack),
        (variance[: len(sd)] - exact.diagonal()).abs() / slack.diagonal(),
        (joint - exact[::10, ::10]).abs() / slack[::10, ::10],
    )
    return (
        label,
        post.report.route,
        max(float(share.nan_to_num(math.inf).max()) for share in shares),
    )


if __name__ == "__main__":
    routes, worst = Counter(), 0.0
    for case in range(*map(int, sys.argv[1:])):
        try:
            description, route, share = check(case)
        except Exception as error:
            description, route, share = f"seed={case} {error!r}", "crashed", math.inf
        routes[route] += 1
        worst = max(worst, share)
        if share > 1 or route == "refused":
            print(description, route, f"{share:.3g}", flush=True)
    print(dict(routes), f"worst error: {worst:.3g} of the tolerance")
    sys.exit(worst > 1)
