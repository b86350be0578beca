"""Seeded problems whose data lie as real data do: in towns, along tracks, round gaps, at stations.

Every point is in the unit square or cube. `problem(name, count, seed)` makes one.
"""

import math
import operator
from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import numpy as np
import torch
from gpytorch.kernels import MaternKernel, ScaleKernel
from scipy.ndimage import gaussian_filter

FEATURES = 1024


class Matern(NamedTuple):
    """A Matérn correlation on the columns from `first`, with a lengthscale for each."""

    nu: float
    lengthscales: tuple[float, ...]
    first: int = 0

    @property
    def columns(self):
        return list(range(self.first, self.first + len(self.lengthscales)))

    def kernel(self):
        kernel = MaternKernel(self.nu, ard_num_dims=len(self.columns), active_dims=self.columns)
        kernel.double().lengthscale = torch.tensor(self.lengthscales, dtype=torch.float64)
        return kernel


class Term(NamedTuple):
    """A variance times a product of correlations."""

    variance: float
    factors: tuple[Matern, ...]

    def kernel(self):
        kernel = ScaleKernel(reduce(operator.mul, (factor.kernel() for factor in self.factors)))
        kernel.double().outputscale = torch.tensor(self.variance, dtype=torch.float64)
        return kernel

    def draw(self, x, random):
        """Values at x from random features.

        A Matérn function is a mixture of Gaussians, whose squared widths are Gamma(ν, ν). They are
        drawn evenly in their logs and then weighted, so that the rare fine scales are present.
        """
        frequencies, weights = np.zeros((x.shape[1], FEATURES)), np.ones(FEATURES)
        for factor in self.factors:
            squares = np.exp(random.uniform(math.log(1e-5), math.log(20), FEATURES))
            weights *= (squares * np.exp(-squares)) ** factor.nu
            widths = np.outer(factor.lengthscales, np.sqrt(squares))
            frequencies[factor.columns] += random.normal(size=widths.shape) / widths
        amplitudes = np.sqrt(2 * self.variance * weights / weights.sum())
        phases = random.uniform(0, 2 * math.pi, FEATURES)
        x, frequencies, phases, amplitudes = map(torch.tensor, (x, frequencies, phases, amplitudes))
        parts = (torch.addmm(phases, part, frequencies).cos_() for part in x.split(256))
        return torch.cat([part @ amplitudes for part in parts]).numpy()


def matern(nu, *lengthscales, variance=1.0):
    return Term(variance, (Matern(nu, lengthscales),))


# Each generator returns the data's points, and the places of the queries or None for anywhere.


def square(count, random):
    return random.random((count, 2)), None


def cube(count, random):
    return random.random((count, 3)), None


def towns(count, random):
    """120 normal clusters, with sizes in proportion to 1/rank, reflected at the square's sides."""
    centres, sds = random.random((120, 2)), 0.012 * 2 ** random.uniform(-0.5, 0.5, (120, 1))
    sizes = 1 / np.arange(1, 121)
    town = random.choice(120, count, p=sizes / sizes.sum())
    x = centres[town] + sds[town] * random.normal(size=(count, 2))
    return 1 - abs(1 - abs(x)), None


def tracks(count, random):
    """50 straight segments between random points."""
    starts, ends = random.random((2, 50, 2))[:, np.arange(count) % 50]
    return starts + random.random((count, 1)) * (ends - starts), None


def _without_discs(count, random, centres, radius):
    x = np.empty((0, 2))
    while len(x) < count:
        more = random.random((count, 2))
        x = np.vstack([x, more[np.linalg.norm(more[:, None] - centres, axis=2).min(1) > radius]])
    return x[:count]


def hole(count, random):
    return _without_discs(count, random, np.array([[0.5, 0.5]]), 0.17), None


def holes(count, random):
    return _without_discs(count, random, random.uniform(0.1, 0.9, (6, 2)), 0.1), None


def clouds(count, random):
    """A raster less the 30% of its cells where a smooth field is highest, which are the queries."""
    side = math.ceil(math.sqrt(count / 0.7))
    # A line then crosses the mean blob in 0.1, by Rice's formula.
    field = gaussian_filter(random.normal(size=(side, side)), 0.033 * side, mode="wrap")
    cells, order = (np.indices((side, side)).reshape(2, -1).T + 0.5) / side, field.argsort(None)
    return cells[np.sort(order[:count])], cells[random.permutation(order[count:])]


def stations(count, random):
    """250 places, all observed at equally spaced times."""
    time, place = np.divmod(np.arange(count), 250)
    return np.column_stack([random.random((250, 2))[place], time / max(1, time[-1])]), None


class Layout(NamedTuple):
    """A generator of points, the terms of the kernel's sum, the noise variance and the sizes."""

    points: Callable
    terms: tuple[Term, ...] = (matern(1.5, 0.07, 0.07),)
    noise: float = 0.02
    count: int = 100_000
    queries: int = 10_000

    def kernel(self):
        return reduce(operator.add, (term.kernel() for term in self.terms))


LAYOUTS = {
    "uniform": Layout(square),
    "towns": Layout(towns),
    "tracks": Layout(tracks),
    "hole": Layout(hole),
    "clouds": Layout(clouds),
    "long": Layout(square, (matern(1.5, 0.7, 0.7),), 0.05),
    "quiet": Layout(square, (matern(2.5, 0.07, 0.07),), 1e-6),
    "scales": Layout(square, (matern(2.5, 0.5, 0.5), matern(0.5, 0.01, 0.01, variance=0.05))),
    "cube": Layout(cube, (matern(1.5, 0.2, 0.2, 0.2),)),
    "stations": Layout(stations, (matern(1.5, 0.15, 0.15, 0.08),)),
    "product": Layout(cube, (Term(1.0, (Matern(1.5, (0.15, 0.15)), Matern(0.5, (0.3,), 2))),)),
    "holes": Layout(holes, (matern(2.5, 0.22, 0.33, variance=10.0),), 0.013, 20_000, 512),
}


def problem(name, count=None, seed=0, *, queries=None, scattered=False):
    """The x, y and queries of a layout. Fewer queries are the first of more.

    In three columns the queries are a map of the middle instant, unless they are `scattered`.
    """
    layout = LAYOUTS[name]
    for_x, for_y, for_queries = np.random.default_rng(seed).spawn(3)
    x, places = layout.points(count or layout.count, for_x)
    f = sum(term.draw(x, for_y) for term in layout.terms)
    # Rounded, so that y and its stored references do not depend on the order of a sum.
    y = f.astype(np.float32) + math.sqrt(layout.noise) * for_y.normal(size=len(x))
    shape = queries or layout.queries, x.shape[1]
    points = for_queries.random(shape) if places is None else np.resize(places, shape)
    if not scattered:
        points[:, 2:] = 0.5
    return tuple(torch.from_numpy(np.ascontiguousarray(part)) for part in (x, y, points))
