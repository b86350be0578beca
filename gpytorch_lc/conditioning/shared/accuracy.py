"""The tolerance: errors in units of the posterior standard deviation."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...errors import ToleranceError

SMALLEST_TOL = 1e-12
UNIT_ROUNDING = 1.1e-16
# Where the posterior sd is below this share of the prior's, errors are measured against the share.
SD_FLOOR = 1e-5
# A variance is a difference of terms as large as the prior variance, and rounds accordingly.
VARIANCE_ROUNDING = 1e-14


class Errors(NamedTuple):
    """The worst errors of the mean and of the sd, in posterior sds."""

    mean: float
    sd: float

    @property
    def worst(self) -> float:
        return max(self)

    def plus(self, other: "Errors") -> "Errors":
        return Errors(self.mean + other.mean, self.sd + other.sd)

    def maximum(self, other: "Errors") -> "Errors":
        return Errors(max(self.mean, other.mean), max(self.sd, other.sd))


def floored_sd(variance: Tensor, prior: Tensor) -> Tensor:
    return torch.maximum(variance, SD_FLOOR**2 * prior).clamp_min(1e-300).sqrt()


def sd_errors(variance_error: Tensor, variance: Tensor, prior: Tensor) -> Tensor:
    beyond_rounding = (variance_error.abs() - VARIANCE_ROUNDING * prior).clamp_min(0)
    # Two sds differ by their variances' gap over their sum, which may be far below the floor.
    sd, mean_square = floored_sd(variance, prior), torch.maximum(variance, beyond_rounding / 4)
    return beyond_rounding / (2 * sd * mean_square.clamp_min(1e-300).sqrt().minimum(sd))


def worst(errors: Tensor) -> float:
    """The largest entry, counting NaN as infinite so that it can never pass a check."""
    return float(errors.nan_to_num(nan=torch.inf, posinf=torch.inf).max())


def relative_errors(
    mean_error: Tensor, variance_error: Tensor, variance: Tensor, prior: Tensor
) -> Errors:
    """From absolute errors at probe points, with the posterior and prior variances there."""
    return Errors(
        worst(mean_error.abs() / floored_sd(variance, prior)),
        worst(sd_errors(variance_error, variance, prior)),
    )


def unreachable(tol: float, reached: float, cause: str) -> ToleranceError:
    return ToleranceError(
        f"tol={tol:g} cannot be met: the error reached is {reached:.2g} posterior sd, because "
        f"{cause}. Pass a larger tol, or raise the noise variance."
    )
