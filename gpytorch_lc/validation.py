"""`cross_validate`: each fold of the data, predicted from the others."""

import math
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .columns import Names, column_number, model_columns
from .conditioning.entry import check_tolerance, condition
from .conditioning.shared import costs
from .conditioning.shared.accuracy import UNIT_ROUNDING
from .conditioning.shared.user_code import guarded_kernel
from .inputs import as_count, as_positive, as_tensor
from .masks import as_masked
from .models.latent import LatentModel
from .models.links import expected_y
from .models.snapshot import Reading, private_copy, read_latent_prior, read_model
from .models.trend import orthonormal_trend
from .numerics.dense.cholesky import cholesky, kernel_cholesky, solve_factored, solve_lower
from .numerics.priors.metric import distance_columns
from .numerics.runtime.memory import memory_budget
from .numerics.runtime.progress import progress
from .numerics.runtime.randomness import Random
from .numerics.runtime.speeds import dense_seconds
from .regions import around, bounding_box

# The factors' worth of work in a factor and its inverse.
_INVERSE_COST = 3.0


def cross_validate(
    model: Any, groups: Any = None, *, block: Any = None, folds: int = 5, tol: float = 1e-2
) -> tuple[Tensor, Tensor]:
    """The mean and variance of each observation given the other folds, noise included.

    The hyperparameters stay as they are, and a trend's coefficients are estimated again for each
    fold. Pass the results to `lc.scores`. Each fold costs about a `condition` and a prediction.

    Args:
        model: As for `condition`. For a `LatentGP` or a `LaplaceGP` the moments are those of y,
            at each row's exposure.
        groups: A label for each of the model's rows. Each group is left out in turn.
        block: Or the side of a block: a number or a duration for all columns in which the kernel
            measures distance, one for each column of x with `math.inf` for those that are not cut,
            or a dict by column. Blocks start at the data's lower corner.
        folds: The number among which blocks, or else single rows, are dealt at random. The deal is
            always the same.
        tol: The error allowed, in each prediction's sd.
    """
    tol, folds = check_tolerance(tol), as_count(folds, "folds", 2)
    if groups is not None and block is not None:
        raise ValueError("groups and block both say how to split the data; pass one of them.")
    with torch.inference_mode(False), torch.no_grad():
        is_latent = isinstance(model, LatentModel)
        reading = read_latent_prior(private_copy(model)) if is_latent else read_model(model)
        x = reading.snapshot.x
        if groups is not None:
            labels = _group_numbers(groups, model, reading)
        else:
            sides = None if block is None else _sides(block, reading, model_columns(model))
            labels = _dealt(x, sides, folds, reading.outputs)
        parts = labels.argsort(stable=True).split(labels.bincount().tolist())
        if len(parts) < 2:
            raise ValueError("All rows are in one fold; pass more groups, or a smaller block.")
        reading = reading._replace(outputs=0)
        predict: Any = partial(_by_new_sites, model)
        if not is_latent:
            predict = _by_inverse if _inverse_pays(reading, len(parts), tol) else _by_conditioning
        mean, variance = x.new_empty(2, len(x))
        with progress("Cross-validation", len(parts), lambda _: "Fewer folds are quicker.") as bar:
            for rows, moments in zip(parts, predict(reading, parts, tol), strict=True):
                mean[rows], variance[rows] = moments
                bar.update()
    return mean, variance


def _group_numbers(groups: Any, model: Any, reading: Reading) -> Tensor:
    labels, x = (
        np.asarray(groups.cpu() if isinstance(groups, Tensor) else groups),
        reading.snapshot.x,
    )
    count = len(model.train_targets) if reading.outputs else len(x)
    if labels.shape not in ((count,), (count, 1)):
        raise ValueError(
            f"groups has shape {labels.shape}; pass a label for each of the model's {count} rows, "
            "which do not include any that drop_missing left out."
        )
    numbers: dict[Any, int] = {}
    found = [numbers.setdefault(label, len(numbers)) for label in labels.ravel().tolist()]
    is_masked = (masked := as_masked(groups)) is not None and np.ma.is_masked(masked)
    if is_masked or any(label is None or (label == label) is not True for label in numbers):
        raise ValueError("groups has missing labels; give those rows a group.")
    rows = torch.tensor(found, device=x.device)
    if reading.outputs:
        rows = rows[:, None].expand(-1, reading.outputs)[~model.train_targets.isnan()]
    return rows.unique(return_inverse=True)[1]


def _sides(block: Any, reading: Reading, names: Names | None) -> Tensor:
    x = reading.snapshot.x
    sides = torch.full_like(x[0], math.inf)
    if isinstance(block, Mapping):
        for column, side in block.items():
            sides[column_number(column, names, x.shape[1], "block")] = as_positive(side, "block")
        return sides
    given = as_tensor(block, "block", x.device).double().flatten()
    if len(given) not in (1, x.shape[1] - bool(reading.outputs)) or not bool((given > 0).all()):
        raise ValueError(f"block is {block}; pass one positive size, or one for each column of x.")
    if len(given) == 1:
        return given.where(distance_columns(reading.snapshot.covariance, x), sides)
    sides[: len(given)] = given
    return sides


def _dealt(x: Tensor, sides: Tensor | None, folds: int, outputs: int) -> Tensor:
    """Without `sides`, each row is a block, or each point with all of its outputs."""
    if sides is not None:
        blocks = ((x - x.amin(0)) / sides).floor().unique(dim=0, return_inverse=True)[1]
    elif outputs:
        blocks = x[:, :-1].unique(dim=0, return_inverse=True)[1]
    else:
        blocks = torch.arange(len(x), device=x.device)
    return (Random(27, x.device).permutation(int(blocks.max()) + 1) % folds)[blocks]


def _others(reading: Reading, rows: Tensor) -> Reading:
    data = reading.snapshot
    keep = torch.ones_like(data.y, dtype=torch.bool).index_fill_(0, rows, False)
    if reading.trend is not None:
        try:
            reading.trend.require_independent(data.x[keep])
        except ValueError as error:
            raise ValueError(f"Without the fold of row {int(rows[0])}: {error}") from error
    noise = data.noise.expand(len(keep))[keep]
    return reading._replace(snapshot=data._replace(x=data.x[keep], y=data.y[keep], noise=noise))


def _by_conditioning(reading: Reading, parts: Any, tol: float) -> Iterator[tuple[Tensor, Tensor]]:
    data, region = reading.snapshot, around(*bounding_box(reading.snapshot.x))
    for rows in parts:
        post = condition(_others(reading, rows), region, tol=tol)
        mean, variance = post.predict(data.x[rows])
        yield mean, variance - reading.extra.nugget + data.noise.expand(len(data.x))[rows]


def _by_new_sites(
    model: LatentModel, reading: Reading, parts: Any, tol: float
) -> Iterator[tuple[Tensor, Tensor]]:
    """The sites depend on all of the data, so each fold finds its own."""
    x = reading.snapshot.x
    for rows in parts:
        keep = torch.ones_like(x[:, 0], dtype=torch.bool).index_fill_(0, rows, False)
        post = condition(model.with_rows(keep), around(*bounding_box(x)), tol=tol)
        (mean, variance), own = post.predict(x[rows]), model.with_rows(rows).outcomes()
        yield own.exposure * expected_y(own.link, mean, variance), own.variance_of_y(mean, variance)


def _inverse_pays(reading: Reading, folds: int, tol: float) -> bool:
    """For many folds of few points, where rounding is far from `tol`."""
    data, model = reading.snapshot, costs.CostModel(memory_budget(device=reading.snapshot.x.device))
    count, dim = len(data.x), int(distance_columns(data.covariance, data.x).sum())
    each = model.solve_seconds(count, dim, costs.TILE_COLUMNS, tol)
    if (
        not model.dense_fits(math.sqrt(2) * count)
        or _INVERSE_COST * dense_seconds(count) > folds * each
    ):
        return False
    size = (data.covariance.diagonal(data.x) + (data.y - data.mean(data.x)).square()).sum()
    return bool(UNIT_ROUNDING * size < tol * data.noise.min())


def _by_inverse(reading: Reading, parts: Any, tol: float) -> Iterator[tuple[Tensor, Tensor]]:
    """A fold's covariance given the others is the inverse of its block of Σ⁻¹ (Dubrule, 1983)."""
    mean, covariance, x, y, noise = reading.snapshot
    residual, factor = y - mean(x), kernel_cholesky(guarded_kernel(covariance, x), x, noise)
    precision = torch.cholesky_inverse(factor)
    if reading.trend is not None:
        columns, residual, _ = orthonormal_trend(reading.trend, x, residual)
        solved = solve_factored(factor, columns)
        root = solve_lower(cholesky(columns.T @ solved), solved.T)
        precision.addmm_(root.T, root, alpha=-1)
    weights = precision @ residual
    for rows in parts:
        if reading.trend is not None:
            _others(reading, rows)  # Refuses a fold without which the trend is unknown.
        own = torch.cholesky_inverse(cholesky(precision[rows[:, None], rows]))
        yield y[rows] - own @ weights[rows], own.diagonal()
