"""`variogram`: how the residuals' differences grow with distance, beside the model's."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from .inputs import as_count, as_positive, as_tensor, require_finite
from .models.snapshot import Snapshot, read_model
from .models.trend import orthonormal_trend
from .numerics.priors.metric import distance_columns, task_factor
from .numerics.runtime.memory import row_blocks
from .numerics.runtime.progress import progress
from .numerics.runtime.randomness import Random

# All pairs within reach are used up to this many, and beyond that at least so many for each point.
_ALL_PAIRS, _PAIRS_PER_POINT = 4_000_000, 10
# The points from which the pairs are counted, and the pairs that are listed at once.
_PROBES, _LISTED = 128, 1_000_000
# The pairs of each bin over which the model's variogram is averaged.
_MODEL_PAIRS = 256
# A pair counts for a direction within this angle of it, so that four directions cover the plane.
_DEGREES = 22.5


class Variogram(NamedTuple):
    """An entry for each bin. An empty one has its centre as its distance, and NaN for the rest.

    Attributes:
        distance: The mean distance of its pairs.
        empirical: Half of their residuals' mean squared difference (Matheron's estimator).
        fitted: The model's value at that distance, noise included, over the pairs' directions.
        pairs: How many were used.
    """

    distance: Tensor
    empirical: Tensor
    fitted: Tensor
    pairs: Tensor


def variogram(
    model: Any, *, bins: Any = 15, max_distance: Any = None, direction: Any = None
) -> Variogram:
    """The semivariogram of the residuals from the model's mean, or from its least-squares trend.

    Distances are Euclidean, in the units of the columns that the kernel measures distance in. Past
    four million pairs, a seeded sample that includes every point keeps the time near-linear.

    Args:
        model: As for `condition`, with one output. It need not be fitted yet.
        bins: The number of equal bins from zero, or their edges. Each includes its lower edge.
        max_distance: Where they end. The default is a third of the diagonal of the data's box.
        direction: Use only pairs within 22.5° of this vector. In two columns it may be an angle in
            degrees, from the first column's axis towards the second's.
    """
    with torch.inference_mode(False), torch.no_grad():
        reading = read_model(model)
        data = reading.snapshot
        if reading.is_latent or task_factor(data.covariance):
            raise ValueError(
                "A variogram needs Gaussian observations of one output; pass lc.GPRegression(x, y) "
                "for one."
            )
        residual = data.y - data.mean(data.x)
        if reading.trend is not None:
            residual = orthonormal_trend(reading.trend, data.x, residual)[1]
        columns = distance_columns(data.covariance, data.x)
        places, values = data.x[:, columns].cpu().numpy(), residual.cpu().numpy()
        edges, axis = _edges(bins, max_distance, places), _axis(direction, places.shape[1])
        sums, examples = _binned(places, values, edges, axis)
        pairs, lengths, squares = data.y.new_tensor(sums)
        distance = (lengths / pairs).where(pairs > 0, pairs.new_tensor(edges[1:] + edges[:-1]) / 2)
        fitted = [_model_at(data, columns, *each) for each in zip(distance, examples, strict=True)]
        return Variogram(distance, squares / pairs / 2, torch.stack(fitted), pairs.long())


def _edges(bins: Any, max_distance: Any, places: np.ndarray) -> np.ndarray:
    if np.ndim(bins) == 0:
        reach = float(np.linalg.norm(np.ptp(places, axis=0))) / 3 or 1.0
        reach = reach if max_distance is None else as_positive(max_distance, "max_distance")
        return np.linspace(0, reach, as_count(bins, "bins") + 1)
    edges = as_tensor(bins, "bins").double().cpu()
    require_finite(edges, "bins")
    rising = edges.ndim == 1 and len(edges) > 1 and edges[0] >= 0 and bool((edges.diff() > 0).all())
    if not rising or max_distance is not None:
        raise ValueError("Pass bins as a count, or as rising edges from 0 without max_distance.")
    return edges.numpy()


def _axis(direction: Any, dim: int) -> np.ndarray | None:
    if direction is None:
        return None
    axis = as_tensor(direction, "direction").double().cpu().numpy()
    if axis.ndim == 0 and dim == 2:
        axis = np.array([np.cos(np.radians(axis)), np.sin(np.radians(axis))])
    if axis.shape != (dim,) or not 0 < np.linalg.norm(axis) < math.inf:
        raise ValueError(
            f"direction is {direction}; pass a vector with an entry for each of the {dim} columns "
            "that the kernel measures distance in."
        )
    return axis / np.linalg.norm(axis)


def _near_pairs(places: np.ndarray, reach: float) -> Iterator[np.ndarray]:
    """(pairs, 2) rows. If there are too many, only those within random groups of the points."""
    count, order = len(places), Random(28).permutation(len(places)).numpy()
    some = KDTree(places[order[: 2**16]])
    near = some.query_ball_point(places[order[-_PROBES:]], reach, return_length=True).mean()
    total = near / some.n * count**2 / 2
    groups = max(1, math.ceil(total / max(_ALL_PAIRS, _PAIRS_PER_POINT * count)))
    with progress("Variogram", groups) as bar:
        for rows in np.array_split(order, min(groups, count // 2 or 1)):
            pairs = rows[KDTree(places[rows]).query_pairs(reach, output_type="ndarray")]
            yield from (pairs[part] for part in row_blocks(len(pairs), 1, _LISTED))
            bar.update()


def _binned(
    places: np.ndarray, values: np.ndarray, edges: np.ndarray, axis: np.ndarray | None
) -> tuple[np.ndarray, list[np.ndarray]]:
    """(3, bins) counts, and sums of distances and of squared differences; and some of the pairs."""
    count, draws = len(edges) - 1, np.random.default_rng(0)
    sums, kept = np.zeros((3, count)), [np.empty((0, 2), np.int64)] * count
    for pairs in _near_pairs(places, edges[-1]):
        lags = places[pairs[:, 0]] - places[pairs[:, 1]]
        lengths = np.sqrt(np.einsum("ij,ij->i", lags, lags))
        own = edges.searchsorted(lengths, "right") - 1
        used = (own >= 0) & (own < count)
        if axis is not None:
            used &= np.abs(lags @ axis) >= math.cos(math.radians(_DEGREES)) * lengths
        pairs, lengths, own = pairs[used], lengths[used], own[used]
        squares = np.square(values[pairs[:, 0]] - values[pairs[:, 1]])
        sums += [np.bincount(own, weights, count) for weights in (None, lengths, squares)]
        for index in (index for index in range(count) if len(kept[index]) < _MODEL_PAIRS):
            more = pairs[own == index]
            more = more[draws.permutation(len(more))[: _MODEL_PAIRS - len(kept[index])]]
            kept[index] = np.vstack([kept[index], more])
    return sums, kept


def _model_at(data: Snapshot, columns: Tensor, distance: Tensor, pairs: np.ndarray) -> Tensor:
    """Each pair is stretched to the distance, unless a user's kernel may be undefined there."""
    if not len(pairs):
        return torch.full_like(distance, math.nan)
    rows = torch.from_numpy(pairs).to(data.x.device)
    (first, second), kernel = data.x[rows].unbind(1), data.covariance
    if all(term.factors for term in kernel.terms):
        lags = (second - first) * columns
        lengths = lags.norm(dim=1, keepdim=True)
        second = second + lags * (distance / lengths - 1).where(lengths > 0, 0.0)
        if bool((apart := lengths[:, 0] > 0).any()):
            first, second, rows = first[apart], second[apart], rows[apart]
    own = (kernel.diagonal(first) + kernel.diagonal(second)) / 2
    noise = data.noise.expand(len(data.x))[rows].mean()
    return (own - kernel(first[:, None], second[:, None])[:, 0, 0]).mean() + noise
