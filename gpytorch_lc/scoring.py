"""The scores by which normal forecasts are judged."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .inputs import as_positive, as_tensor, as_values, in_float64, require_finite


class Scores(NamedTuple):
    """Averages over the forecasts. For the first two, lower is better."""

    rmse: float
    crps: float
    log_density: float
    coverage: float


def standardised(mean: Any, variance: Any, y: Any) -> tuple[Tensor, Tensor]:
    """The residuals over their sds, and those sds."""
    mean = in_float64(as_tensor(mean, "mean").detach()).flatten()
    variance, y = (
        as_values(as_tensor(value, name).detach().flatten(), len(mean), name, mean.device)
        for value, name in ((variance, "variance"), (y, "y"))
    )
    for values, name in ((mean, "mean"), (variance, "variance"), (y, "y")):
        require_finite(values, name)
    if not len(mean) or not bool((variance > 0).all()):
        raise ValueError(
            "variance is empty or not positive; pass that of an observation, as loo() and "
            "predict(x, observation_noise=True) give it."
        )
    return (y - mean) / variance.sqrt(), variance.sqrt()


def scores(mean: Any, variance: Any, y: Any, *, level: float = 0.95) -> Scores:
    """The RMSE, CRPS, log density and interval coverage of forecasts N(mean, variance) of y.

    Args:
        level: The share of a forecast that its central interval holds.
    """
    if (level := as_positive(level, "level")) >= 1:
        raise ValueError(f"level is {level}; pass a share below 1, such as 0.95.")
    z, sd = standardised(mean, variance, y)
    log_densities = -(z.square() + math.log(2 * math.pi)) / 2
    inside = torch.special.erf(z.abs() / math.sqrt(2))
    crps = sd * (z.abs() * inside + 2 * log_densities.exp() - math.pi**-0.5)
    return Scores(
        rmse=float((z * sd).square().mean().sqrt()),
        crps=float(crps.mean()),
        log_density=float((log_densities - sd.log()).mean()),
        coverage=float((inside <= level).double().mean()),
    )
