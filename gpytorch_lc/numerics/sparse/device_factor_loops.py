"""The compiled loop behind `device_factor`. Importing this module loads numba."""

import numpy as np

from ..runtime.compiling import compiled


@compiled()
def depths(index: np.ndarray) -> np.ndarray:
    """For each row of a sparse triangle, the longest chain of earlier rows that it depends on."""
    depth = np.zeros(len(index), np.int64)
    for row in range(len(index)):
        for earlier in index[row]:
            if earlier != row:
                depth[row] = max(depth[row], depth[earlier] + 1)
    return depth
