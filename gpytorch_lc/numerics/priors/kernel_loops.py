"""Compiled loops that evaluate the Matérn kernels with closed forms. Importing loads numba."""

import math

import numpy as np

from ..runtime.compiling import compiled


@compiled(fastmath={"contract"})
def fill_block(
    nu: float, variance: float, rows: np.ndarray, columns: np.ndarray, out: np.ndarray
) -> None:
    for i in range(len(rows)):
        line = out[i]
        line[:] = 0.0
        for axis in range(len(columns)):
            coordinate, others = rows[i, axis], columns[axis]
            for j in range(len(line)):
                line[j] += (coordinate - others[j]) ** 2
        closed_form(nu, variance, line)


CLOSED_FORMS = (0.5, 1.5, 2.5, math.inf)
_TAYLOR = tuple(1 / math.factorial(power) for power in range(13, -1, -1))
_LOG2_HIGH, _LOG2_LOW = 0.6931471803691238, 1.9082149292705877e-10


@compiled(error_model="numpy", fastmath={"contract"})
def closed_form(nu: float, variance: float, values: np.ndarray) -> None:
    """`radial` times a variance, in place. The compiler cannot vectorise the library's exp."""
    gaussian = nu == math.inf
    linear, square = 1.0 * (1 < nu < 3), (2 < nu < 3) / 3
    for i in range(len(values)):
        s = min(0.5 * values[i] if gaussian else math.sqrt(2 * nu * values[i]), 230.0)
        halvings = np.int32(s * (1 / _LOG2_HIGH) + 0.5)
        rest = (halvings * _LOG2_HIGH - s) + halvings * _LOG2_LOW
        decay = 0.0
        for coefficient in _TAYLOR:
            decay = decay * rest + coefficient
        decay *= np.int64((1023 - halvings) << 52).view(np.float64)
        values[i] = variance * decay * (1 + s * (linear + s * square))
