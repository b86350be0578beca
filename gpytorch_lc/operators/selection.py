"""Choose the observations that say most about some targets, and predict from them alone."""

from typing import Any

from torch import Tensor

from ..columns import Names, column_names, entry_names, matching_order
from ..inputs import answer_dtype, as_count, as_points, as_tensor, as_values, require_finite
from ..numerics.sparse.selection import UPDATES, conditional_moments, greedy_selection
from .factored import read_problem, require_choice


def select(
    kernel: Any, x: Any, targets: Any, k: int, *, noise: Any = 0.0, update: str = "cholesky"
) -> Tensor:
    """The indices of the k rows of x that are most informative about the function at `targets`.

    Each step takes the row that most lowers the log determinant of the targets' posterior
    covariance, given the rows already taken. So, unlike the nearest neighbours, it passes over
    points that repeat what is known. For m targets it costs O(n (k + m)²).

    Args:
        kernel: A GPyTorch kernel.
        x: The candidates, (n, d) or (n,).
        targets: (m, d) points, or one point of shape (d,).
        k: How many rows to take, at most n.
        noise: The observations' noise variance: one number, or one for each row.
        update: "cholesky" keeps an n × k factor. "precision" keeps a k × k inverse and computes
            the kernel again at each step: less memory, more time, fewer digits.

    Returns:
        (k,) distinct indices, the most informative first. Once no row adds anything in float64,
        the rest follow by their correlation with the targets, with repeated points last.
    """
    require_choice(update, "update", *UPDATES)
    names = column_names(x)
    covariance, x, noise, _ = read_problem(kernel, x, noise)
    k = as_count(k, "k", 0)
    if k > len(x):
        raise ValueError(f"k is {k} but x has {len(x)} rows; pass at most {len(x)}.")
    return greedy_selection(covariance, x, noise, _read_targets(targets, x, names), k, update)


def predict_selected(
    kernel: Any, x: Any, y: Any, targets: Any, k: int, *, noise: Any = 0.0
) -> tuple[Tensor, Tensor]:
    """The posterior at `targets` given only the k observations that `select` takes.

    The prior mean is zero. The covariance is never below the one given all the observations.

    Args:
        kernel: A GPyTorch kernel.
        x: The points, (n, d) or (n,).
        y: Their values, (n,).
        targets: (m, d) points, or one point of shape (d,).
        k: How many observations to use.
        noise: Their noise variance: one number, or one for each.

    Returns:
        The mean (m,) and the covariance (m, m) of the latent function, without gradients.
    """
    names = column_names(x)
    covariance, x, noise, _ = read_problem(kernel, x, noise)
    y = as_values(y, len(x), "y", x.device)
    require_finite(y, "y")
    points, dtype = _read_targets(targets, x, names), answer_dtype(as_tensor(targets, "targets"))
    rows = select(kernel, x, points, as_count(k, "k"), noise=noise)
    noise = noise.expand(len(x))[rows]
    mean, joint = conditional_moments(covariance, x[rows], y[rows], noise, points)
    return mean.to(dtype), joint.to(dtype)


def _read_targets(targets: Any, x: Tensor, names: Names | None) -> Tensor:
    """Points like x. They may also be one point alone, such as a frame's row."""
    order = matching_order(entry_names(targets), names, "targets")
    targets, dim = as_tensor(targets, "targets", x.device), x.shape[1]
    targets = targets if order is None else targets[..., order]
    if targets.ndim < 2 and targets.numel() == dim:
        targets = targets.reshape(1, dim)
    return as_points(targets, "targets", dim=dim).detach()
