"""The stratified random numbers from which a sample path's frequencies are made."""

import math

import torch
from torch import Tensor

from ..runtime.randomness import Random

FEATURES = 2048
_BULK_FEATURES = FEATURES // 4
# In inverse lengthscales. Past this, rounding would decide the phases.
HIGHEST_FREQUENCY = 1e8


def strata(count: int, random: Random) -> Tensor:
    """One uniform number in each of `count` equal parts of (0, 1), shuffled."""
    return ((random.permutation(count) + random.uniform(count)) / count).clamp(1e-15, 1 - 1e-15)


def tail_probabilities(floor: float, random: Random) -> tuple[Tensor, Tensor]:
    """Points of (0, 1), most of them even in log t down to `floor`, and weights that sum to ≈ 1."""
    span, deep = math.log1p(1 / floor), FEATURES - _BULK_FEATURES
    tails = torch.cat(
        [strata(_BULK_FEATURES, random), floor * (span * strata(deep, random)).expm1()]
    ).clamp_max(1 - 1e-15)
    return tails, 1 / (_BULK_FEATURES + deep / (span * (tails + floor)))
