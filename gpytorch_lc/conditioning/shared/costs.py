"""The cost model by which routes, rungs and sizes are chosen. It never affects accuracy.

`python -m benchmarks.speeds` measures the speeds; docs/benchmarks.md describes the computer.
"""

import math
from dataclasses import dataclass

import numpy as np

from ...numerics.runtime.speeds import (
    COMPILED_ENTRY_SECONDS,
    COMPILED_FLOP_SECONDS,
    SECONDS_PER_FLOP,
    dense_seconds,
)

# Sites up to which a dense factor costs less than trying any route that needs a search.
ALWAYS_DENSE = 3000
# The same, for the variances at all of the sites.
DENSE_FOR_VARIANCES = 1300
# Sites past which no dense factor is made: it would take 7 GB and minutes.
LARGEST_DENSE = 30_000
# Sites up to which tiles are not considered: measuring them would cost a good part of the factor.
FEWEST_FOR_TILES = 3000
# The same, where correlations may not fade with distance and a tile may need every site.
FEWEST_FOR_TILES_WITHOUT_FADING = 12_000
# Sites up to which the dense factor for queries that pass on no tile is made without a warning.
QUIETLY_DENSE = 12_000
# Sites up to which a dense factor is taken for data with wide gaps, and the queries of a small map.
# For more, the factor would cost too much if the queries turned out to lie among the data.
DENSE_FOR_GAPS, MAP_QUERIES = 15_000, 2000
# Sites past which tiles free the solver, which takes half of their memory and which few need again.
SOLVER_KEPT = 500_000
# Features of the smooth route: three square matrices of the first size take 5 GB, and the second
# bounds a set-up of O(n M²).
MOST_FEATURES, MOST_NYSTROM_FEATURES = 14_000, 4000
# Features that always pay, and their number for each site at which they cost what a dense factor
# does, since they are factored, inverted and tabulated.
FEW_FEATURES, FEATURES_PER_SITE = 600, 0.4
# Points of a skeleton, whose factor and candidates take 5 GB at this size.
LARGEST_SKELETON = 8000
# Points that take a tenth of a second at any n: for the mean, and for the variance.
FEW_SKELETON, FEW_SKELETON_ROOTS = 1000, 400
# Numbers in the state of stations, at which their filter costs what the set-up of tiles would.
LARGEST_STATION_STATE = 1600
# Sites of a tile, at which selecting them takes seconds.
LARGEST_TILE = 4096
# Bytes for each squared size: of a selection, with its factors and three candidates for each site;
# of features, with their Gram matrix, its factor and its inverse; and of a skeleton.
_SELECTION_BYTES, _FEATURE_BYTES, _SKELETON_BYTES = 80, 32, 80
# The near sites that one selected site stands for, in many dimensions: 2.2 on UCI protein.
SELECTION_GAIN = 2.5
# Neighbours in a trial of screening, at which twelve trials take a tenth of a second.
TRIAL_SITES = 768
# Near sites, and those times the share of the data's box in gaps, past which queries cost more
# than the further witnesses that would make them cheaper. The second is 6 on the canopy data, where
# they do not pay, and 38 on the layout with a hole, where they do.
MANY_NEAR, MANY_IN_GAPS = 400, 16
# Likewise, the share in gaps among precise sites. The satellite data have 0.125.
WIDE_GAPS = 0.08
# How many times the sites must lower the variance for a gap beside them to need selection.
TELLING = 30
# The noise over the variance, below which sites need no averaging.
PRECISE = 0.3
# Sites that the cells of one tile may hold in all.
MOST_POOLED = 2**17
# Moments of a typical pooled tile, on uniform points in 2-D.
POOLED_UNITS = 1200
# The solves that the set-up of tiles is worth: one for the mean, and the witnesses' product.
TILE_COLUMNS = 2
# How many times that the solves for functionals must take, for tiles to be built for them.
SOLVES_BEFORE_TILES = 4
# The share of a dense factor's time that a route with quicker queries may take in its worst case.
SPARE_SHARE = 1.2
# How many times longer a tile takes in torch than in compiled loops.
UNCOMPILED_SLOWNESS = 5
# Kernel entries that take as long as one call of a product from Python, and the columns that
# double the cost of an entry.
CALL_ENTRIES, COLUMNS_PER_ENTRY = 500_000, 30

# Seconds for each n² of a query by a dense factor.
DENSE_QUERY_SECONDS = 1.7e-11
# Seconds to plan an iterative solver, and for each site and column that it solves, in 2-D.
PLANNING_SECONDS, SOLVE_SECONDS = 0.1, 6e-6
# How many times slower those solves are by the kernel's dimension, and above 4 their products.
SOLVE_SLOWNESS, DIRECT_PRODUCTS = {1: 1, 2: 1, 3: 6, 4: 20}, 20
MOST_GRID_AXES = max(SOLVE_SLOWNESS)
# The time of solves falls as this power of tol.
SOLVE_POWER = 0.14
# Of the solves for `rank=`, past which inducing points take their place.
SLOW_RANK_SECONDS = 100.0
# How many times slower again for a product of space and time: 8 on stations, 24 if scattered.
TENSOR_PRODUCT_SLOWNESS = 15
# Seconds of the smooth route's set-up for RBF kernels, fixed and for each point.
SEPARABLE_SECONDS, SEPARABLE_POINT_SECONDS = 0.03, 3e-7
# Seconds of a Kalman filter for each site, fixed and for each entry of its covariance.
FILTER_SECONDS, FILTER_ENTRY_SECONDS = 8e-8, 4e-9
# The runs of the filter that leave-one-out is worth.
FILTERS_TO_LEAVE_OUT = 2.5
# The same in blocks, for stations: seconds for each site, and operations for each entry.
STATION_SECONDS, STATION_FLOPS = 1.5e-5, 20
# The sites that size a typical selected tile, and its seconds between tracks in 2-D.
SELECTING_SITES, SELECTED_TILE_SECONDS = 200, 1e-2
# Seconds to find a tile and its sites, and for each k³ of selecting k sites between tracks.
TILE_SEARCH_SECONDS, SELECTION_SECONDS = 2e-5, 6e-11


@dataclass(frozen=True)
class Forced:
    """The choices that a test makes in place of the cost model.

    Attributes:
        routes: If any, only the routes whose names hold one of these are tried, whatever they
            cost. The direct route stays as the last resort.
        rungs: If any, the only rungs that tiles climb before they take all of the data.
        dense: Whether a dense factor may be made.
        largest: The most features, skeleton points, states or sites of a tile to try.
    """

    routes: tuple[str, ...] = ()
    rungs: tuple[str, ...] = ()
    dense: bool = True
    largest: float = math.inf


@dataclass(frozen=True)
class CostModel:
    """What fits in `budget` bytes, and what is worth its time, for `count` sites."""

    budget: float
    forced: Forced = Forced()

    def at_most(self, *sizes: float) -> int:
        return int(min(*sizes, self.forced.largest))

    def is_small(self, count: int) -> bool:
        """Whether a dense factor is so quick that nothing else is worth a search."""
        return count <= ALWAYS_DENSE and not self.forced.routes

    def dense_fits(self, count: float) -> bool:
        return self.forced.dense and count <= LARGEST_DENSE and 9 * count**2 <= self.budget

    def solve_seconds(self, count: int, dim: int, columns: int, tol: float) -> float:
        """A forecast for building a solver and solving so many columns."""
        dense = dense_seconds(count) if self.dense_fits(count) else math.inf
        return min(dense, iterative_seconds(count, dim, columns) * (1e-3 / tol) ** SOLVE_POWER)

    def most_features(self, count: float = math.inf) -> int:
        """The separable features that are worth trying."""
        pays = count * (FEATURES_PER_SITE if self.dense_fits(count) else 1)
        pays = math.inf if self.forced.routes else max(FEW_FEATURES, pays)
        return self.at_most(MOST_FEATURES, math.sqrt(self.budget / _FEATURE_BYTES), pays)

    def most_nystrom_features(self, count: int) -> int:
        return min(MOST_NYSTROM_FEATURES, self.most_features(), max(500, count // 4))

    def most_skeleton_points(self, count: int) -> int:
        fits = math.sqrt(self.budget / _SKELETON_BYTES)
        return self.at_most(LARGEST_SKELETON, fits, max(FEW_SKELETON, count // 2))

    def skeleton_pays(self, count: int, roots: int) -> bool:
        """A query by the skeleton costs roots², and one by the dense factor half of n²."""
        return bool(self.forced.routes) or roots <= max(FEW_SKELETON_ROOTS, count / 3)

    def most_tile_units(self, count: int, dim: int, pooled: bool = False) -> int:
        """The most numbers that a tile may condition on, before all of the data are cheaper."""
        most = min(LARGEST_TILE, math.sqrt(self.budget / _SELECTION_BYTES))
        if self.dense_fits(count):
            # Unless many queries share a tile, its k³ must compare with a query's n².
            unshared = count / 2 if pooled else 2 * count ** (2 / 3)
            most = min(most, count / 3 if dim <= 2 else unshared)
        return max(self.at_most(most), 64)


def dense_job_seconds(count: int, queries: float) -> float:
    """What another route may take for its set-up and so many queries, to be worth taking."""
    return SPARE_SHARE * dense_seconds(count) + queries * DENSE_QUERY_SECONDS * count**2


def iterative_seconds(count: int, dim: int, columns: int) -> float:
    each = SOLVE_SECONDS * SOLVE_SLOWNESS.get(max(dim, 1), math.inf) * count
    if dim > 3:
        entry = COMPILED_ENTRY_SECONDS / columns + 2 * COMPILED_FLOP_SECONDS
        each = min(each, SOLVE_SECONDS * count + DIRECT_PRODUCTS * entry * count**2 / 2)
    return PLANNING_SECONDS + each * columns


def tile_seconds(sites: np.ndarray, units: np.ndarray) -> np.ndarray:
    """Of a tile that reduces its sites to so many numbers."""
    entries, flops = sites**2 / 2, units**3 / 3
    return TILE_SEARCH_SECONDS + COMPILED_ENTRY_SECONDS * entries + COMPILED_FLOP_SECONDS * flops


def selection_seconds(sites: float) -> float:
    return SELECTION_SECONDS * sites**3


def joint_seconds(fewer: int, more: int, rank: int, count: int) -> float:
    """Of the covariance between so many points on tiles. Neighbours may share most of their sites,
    so this takes a quarter of each one's as its own."""
    sites = min(count, more * rank / 4)
    return fewer * sites * (SOLVE_SECONDS / 30 + 4 * SECONDS_PER_FLOP * more)


def filter_seconds(count: int, size: int) -> float:
    return count * (FILTER_SECONDS + FILTER_ENTRY_SECONDS * size**2)


def stations_seconds(count: int, size: int) -> float:
    return count * (STATION_SECONDS + STATION_FLOPS * SECONDS_PER_FLOP * size**2)


def separable_seconds(count: int) -> float:
    return SEPARABLE_SECONDS + SEPARABLE_POINT_SECONDS * count


def features_seconds(count: int, features: int) -> float:
    """Of evaluating Nyström features at the data, and regressing on them."""
    return 2 * SECONDS_PER_FLOP * count * features**2
