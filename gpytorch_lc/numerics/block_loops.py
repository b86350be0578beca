"""The compiled loop behind `blocks`."""

import numba
import numpy as np

from .sparse_loops import CLOSED_FORMS, closed_form

__all__ = ["CLOSED_FORMS", "fill_block"]


@numba.njit(cache=True, nogil=True, fastmath={"contract"})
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
