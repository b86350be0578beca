"""Which columns a kernel reads, and the coordinates in which near means strongly correlated."""

import math

import torch
from torch import Tensor

from ...inputs import require_few_columns
from .covariance import Covariance, Nonstationary
from .factor import Shifting
from .factors import Tasks


def metric_coordinates(covariance: Covariance, x: Tensor) -> Tensor:
    """Centred coordinates of (n, d) points, in which near means strongly correlated."""
    return (x - x[0]).detach() @ metric_transform(covariance, x)


def metric_transform(covariance: Covariance, x: Tensor) -> Tensor:
    """The (d, k) map behind `metric_coordinates`. For a sum, the shortest lengthscales rule.

    It leaves out the columns of tasks and of linear factors, unless the kernel reads no other.
    """
    require_few_columns(x)
    identity = torch.eye(x.shape[-1], dtype=x.dtype, device=x.device)

    def by_extent() -> Tensor:
        extent = (x.amax(0) - x.amin(0)).detach()
        return identity / torch.where(extent > 0, extent, 1.0)

    transforms = []
    for term in covariance.terms:
        if term.factors:
            transforms += [factor.metric for factor in term.factors if isinstance(factor, Shifting)]
        elif isinstance(term, Nonstationary):
            typical = term.fields(x[:: 1 + len(x) // 1000])[1].detach().median()
            transforms.append(identity[:, list(term.columns)] / typical)
        else:
            transforms.append(by_extent())
    if len(transforms) <= 1:
        return transforms[0] if transforms else by_extent()
    stacked = torch.cat(transforms, dim=1)
    used = stacked.any(dim=1)
    return identity[:, used] @ torch.linalg.qr(stacked[used].T, mode="r").R.T


def distance_columns(covariance: Covariance, x: Tensor) -> Tensor:
    """(d,): the columns in which the kernel measures distance."""
    return metric_transform(covariance, x).any(dim=1)


def unshifting_columns(covariance: Covariance, x: Tensor) -> Tensor:
    """(d,): the columns that tasks and linear factors read, whose values count in themselves."""
    found = x.new_zeros(x.shape[-1], dtype=torch.bool)
    for term in covariance.terms:
        for factor in term.factors:
            if not isinstance(factor, Shifting):
                found |= factor.reads(len(found))
    return found


def pooling_tasks(covariance: Covariance, x: Tensor) -> Tensor | None:
    """(n,) numbers of tasks, if a column of those is all that the kernel reads beside places."""
    factors = [f for term in covariance.terms for f in term.factors]
    others = [factor for factor in factors if not isinstance(factor, Shifting)]
    columns = {factor.column if isinstance(factor, Tasks) else None for factor in others}
    if len(columns) != 1 or None in columns or len(others) == len(factors):
        return None
    return x[:, columns.pop()].trunc()


def task_factor(covariance: Covariance) -> Tasks | None:
    factors = (factor for term in covariance.terms for factor in term.factors)
    return next((factor for factor in factors if isinstance(factor, Tasks)), None)


def most_tasks(covariance: Covariance) -> int:
    factors = (f for term in covariance.terms for f in term.factors)
    return max((len(factor.root) for factor in factors if isinstance(factor, Tasks)), default=1)


def smoothness(covariance: Covariance) -> float:
    """The Matérn order of the roughest term or factor. Any other kernel counts as smooth."""
    orders = [term.nu for term in covariance.terms if isinstance(term, Nonstationary)]
    orders += [factor.smoothness for term in covariance.terms for factor in term.factors]
    return min(orders, default=math.inf)


def is_tensor_product(covariance: Covariance) -> bool:
    """Whether a term multiplies rough factors, as of space and time. Near points screen those
    poorly: far ones still matter if they are near in one factor's columns."""
    return any(sum(f.smoothness < math.inf for f in term.factors) > 1 for term in covariance.terms)
