"""The sizes and speeds by which routes are chosen. They affect time and memory, never accuracy.

`python -m benchmarks.speeds` measures the speeds; docs/benchmarks.md describes the computer.
"""

from ...numerics.runtime.speeds import SECONDS_PER_FLOP

# Sites up to which a dense factor (0.4 s) costs less than planning any other solver.
ALWAYS_DENSE = 4000
# Sites past which no dense factor is made: it would take 7 GB and minutes.
LARGEST_DENSE = 30_000
# Sites up to which a single tile would hold nearly all of them, so that tiles save nothing.
FEWEST_FOR_TILES = 3000
# The same, where correlations may not fade with distance and a tile may need every site.
FEWEST_FOR_TILES_WITHOUT_FADING = 12_000
# Features of the smooth route: three square matrices of the first size take 5 GB, and the second
# bounds a set-up of O(n M²).
MOST_FEATURES, MOST_NYSTROM_FEATURES = 14_000, 4000
# Points of a skeleton, whose factor and candidates take 5 GB at this size.
LARGEST_SKELETON = 8000

# Seconds for each n³ of a dense factor, kernel entries included: one factor of 8,000 points.
DENSE_SECONDS = 6e-12
# Seconds to plan an iterative solver, and for each site and column that it solves, in 2-D:
# 24 columns on 100,000 uniform points.
PLANNING_SECONDS, SOLVE_SECONDS = 0.3, 6e-6
# How many times slower those solves are by the kernel's dimension. Above 3, products are direct.
SOLVE_SLOWNESS, DIRECT_SLOWNESS = {1: 1, 2: 1, 3: 10}, 1000
# Seconds of the smooth route's set-up for RBF kernels, fixed and for each point: 1e4 and 1e6.
SEPARABLE_SECONDS, SEPARABLE_POINT_SECONDS = 0.03, 3e-7


def dense_seconds(count: int) -> float:
    return DENSE_SECONDS * count**3


def iterative_seconds(count: int, dim: int, columns: int) -> float:
    slowness = SOLVE_SLOWNESS.get(dim, DIRECT_SLOWNESS)
    return PLANNING_SECONDS + SOLVE_SECONDS * slowness * count * columns


def separable_seconds(count: int) -> float:
    return SEPARABLE_SECONDS + SEPARABLE_POINT_SECONDS * count


def features_seconds(count: int, features: int) -> float:
    """Of evaluating Nyström features at the data, and regressing on them."""
    return 3 * SECONDS_PER_FLOP * count * features**2
