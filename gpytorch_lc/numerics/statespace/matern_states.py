"""The Matérn process of order p − 1/2 as a Markov chain, with a state of p numbers.

Time is in units of ℓ/√(2ν). The state is f and its derivatives, made orthonormal, so its prior is
N(0, I). Over a step s it is multiplied by A(s) = exp(sF), and gains the covariance Q(s). That is
I − AAᵀ, but is summed from incomplete gamma functions, which keeps its digits in tiny steps.
"""

import math

import numpy as np
import torch
from torch import Tensor

MOST_ORDER = 3
_A, _B = math.sqrt(1 / 3), math.sqrt(8 / 3)
_DRIFTS = [[-1.0]], [[0, 1], [-1, -2]], [[0, _A, 0], [-_A, 0, _B], [0, -_B, -3]]
# Below this argument the gamma functions come from a series, of which these many terms reach 1e-17.
SERIES_BELOW, SERIES_TERMS = 2.0, 23
# Past this a step forgets all, and exp would give subnormal numbers.
LONGEST_STEP = 100.0


def _coefficients() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    drifts, moves, gains = (np.zeros((MOST_ORDER + 1, *shape, 3, 3)) for shape in ((), (3,), (5,)))
    for order, drift in enumerate(_DRIFTS, 1):
        drifts[order, :order, :order] = drift
        nilpotent = np.array(drift) + np.eye(order)
        for k in range(order):
            power = np.linalg.matrix_power(nilpotent, k)
            moves[order, k, :order, :order] = power / math.factorial(k)
        for j, k in np.ndindex(order, order):
            product = np.outer(moves[order, j, :, order - 1], moves[order, k, :, order - 1])
            gains[order, j + k] += order * product * math.factorial(j + k) / 2 ** (j + k)
    return drifts, moves, gains


# By order: F; A(s) = e⁻ˢ Σ sᵏ MOVES[k]; and Q(s) = Σ P(k + 1, 2s) GAINS[k].
DRIFTS, MOVES, GAINS = _coefficients()


def decays(order: int, steps: Tensor) -> Tensor:
    """(..., order): sᵏ e⁻ˢ."""
    steps = steps.clamp_max(LONGEST_STEP)
    powers = [(-steps).exp()]
    for _ in range(order - 1):
        powers.append(powers[-1] * steps)
    return torch.stack(powers, dim=-1)


def moves(order: int, steps: Tensor) -> Tensor:
    """A for steps (...), as (..., order, order)."""
    return _combined(decays(order, steps), MOVES[order, :order, :order, :order])


def gains(order: int, steps: Tensor) -> Tensor:
    """Q likewise."""
    x, top = 2 * steps.clamp_max(LONGEST_STEP), 2 * order - 1
    terms = [(-x).exp()]  # Poisson probabilities, of which P(k, x) sums those from k on.
    for k in range(1, top + 1):
        terms.append(terms[-1] * x / k)
    small, series = x.clamp_max(SERIES_BELOW), torch.ones_like(x)
    for k in range(top + SERIES_TERMS, top, -1):
        series = 1 + series * small / k
    tails = [torch.where(x < SERIES_BELOW, terms[top] * series, 1 - sum(terms[:top]))]
    for k in range(top - 1, 0, -1):
        tails.insert(0, tails[0] + terms[k])
    return _combined(torch.stack(tails, dim=-1), GAINS[order, :top, :order, :order])


def _combined(weights: Tensor, matrices: np.ndarray) -> Tensor:
    return (weights @ weights.new_tensor(matrices).flatten(1)).unflatten(-1, matrices.shape[1:])
