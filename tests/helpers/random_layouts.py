"""Random data layouts and regions, around the unit cube."""

import math

import torch

import gpytorch_lc as lc
from tests.helpers.problems import in_box, normal, uniform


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


def with_gaps(choose, layout, count, dim, seed):
    """Points in "towns", along "tracks" or round "holes"."""
    x, many = uniform(count, dim, seed=seed), choose.randint(4, 12)
    first, second = uniform(2, many, dim, seed=seed + 9)
    own = (many * uniform(count, seed=seed + 10) ** 2).long()
    if layout == "towns":
        return first[own] + 0.01 * (1 + second[own, :1]) * normal(count, dim, seed=seed)
    if layout == "tracks":
        return first[own].lerp(second[own], x[:, :1])
    kept = x[(x[:, None] - first).norm(dim=2).amin(1) > 0.5 * (0.3 / many) ** (1 / dim)]
    return kept if len(kept) else x


def at_stations(choose, x, seed):
    """A few of the points' places, each at many times, which are the last column."""
    stations = (min(len(x), choose.choice([2, 7, 30])) * uniform(len(x), seed=seed + 8)).long()
    return torch.column_stack([x[stations, :-1], x[:, -1]])


def draw_region(choose, x, seed, kind=None):
    """Its kind, the data that remain, a function that builds it in other units, and queries."""
    dim, kind = (
        x.shape[1],
        kind or choose.choice(["none", "none", "box", "hole", "ball", "samples"]),
    )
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
