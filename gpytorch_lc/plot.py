"""Pictures of a posterior, its residuals and its convergence. Needs the `plot` extra."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from . import variograms
from .columns import column_number
from .conditioning.result.conditional import Conditional
from .inputs import as_count, as_tensor
from .regions import Region, check_region, in_column_order
from .scoring import scores, standardised

__all__ = ["convergence", "mean", "residuals", "sd", "variogram"]


def mean(
    post: Conditional,
    region: Region | None = None,
    *,
    at: Mapping[Any, Any] | None = None,
    size: int = 200,
    ax: Any = None,
    **style: Any,
) -> Any:
    """Draw the posterior mean: a line with a band of ± 2 sd in one dimension, a map in two.

    Args:
        post: A posterior from `condition`.
        region: What to show. The default is the posterior's region.
        at: Values at which to hold columns, by name or position, so that one or two are left.
        size: The number of grid points along each axis.
        ax: The matplotlib axes to draw on. The default is a new figure's.
        style: Passed on to matplotlib's `plot` or `pcolormesh`.

    Returns:
        The axes.
    """
    ticks, labels, means, sds = _on_grid(post, region, at or {}, size)
    ax = _draw(ax, labels, ticks, means, "posterior mean", "viridis", style)
    if len(ticks) == 1:
        colour = ax.lines[-1].get_color()
        ax.fill_between(ticks[0], means - 2 * sds, means + 2 * sds, color=colour, alpha=0.25, lw=0)
    return ax


def sd(
    post: Conditional,
    region: Region | None = None,
    *,
    at: Mapping[Any, Any] | None = None,
    size: int = 200,
    ax: Any = None,
    **style: Any,
) -> Any:
    """Draw the posterior standard deviation, and return the axes. Arguments are as for `mean`."""
    ticks, labels, _, sds = _on_grid(post, region, at or {}, size)
    return _draw(ax, labels, ticks, sds, "posterior sd", "magma", style)


def residuals(mean: Any, variance: Any, y: Any, *, ax: Any = None) -> Any:
    """Draw the quantiles of standardised residuals against a normal's, and return the axes.

    The arguments are as for `lc.scores`, such as `*post.loo(), y`. A calibrated model follows the
    diagonal. Points beyond it at both ends mean heavy tails, or sds that are too small.
    """
    found, z = scores(mean, variance, y), standardised(mean, variance, y)[0].sort().values.cpu()
    expected, ax = torch.special.ndtri((torch.arange(len(z)).to(z) + 0.5) / len(z)), _axes(ax)
    ax.plot(expected.numpy(), z.numpy(), ".", rasterized=True)
    ax.axline((0, 0), slope=1, color="k", linestyle=":")
    title = f"RMSE {found.rmse:.3g}, CRPS {found.crps:.3g}, 95% coverage {found.coverage:.1%}"
    ax.set(xlabel="normal quantile", ylabel="standardised residual", title=title)
    return ax


def variogram(model: Any, *, ax: Any = None, **options: Any) -> Any:
    """Draw `lc.variogram(model, **options)`: the data's as points, and the model's as a line.

    Draw several directions on the same axes to see anisotropy. Returns the axes.
    """
    found, ax = variograms.variogram(model, **options), _axes(ax)
    distance, empirical, fitted = (part[found.pairs > 0].cpu().numpy() for part in found[:3])
    along = "" if options.get("direction") is None else f" along {options['direction']}"
    (line,) = ax.plot(distance, fitted, label=f"model{along}")
    ax.plot(distance, empirical, "o", color=line.get_color(), label=f"data{along}")
    ax.update_datalim([(0, 0)])
    ax.set(xlabel="distance", ylabel="semivariance")
    ax.legend()
    return ax


def convergence(posts: Sequence[Conditional], *, against: str = "rank", ax: Any = None) -> Any:
    """Draw the errors in the posteriors' reports, and return the axes.

    Args:
        posts: Posteriors of one model, made with several values of `rank` or of `tol`.
        against: "rank" or "tol", for the horizontal axis.
        ax: The matplotlib axes to draw on. The default is a new figure's.
    """
    if against not in ("rank", "tol"):
        raise ValueError(f"against is {against!r}; pass 'rank' or 'tol'.")
    reports = [_checked(post).report for post in posts]
    if not reports:
        raise ValueError("posts is empty; pass at least one result of lc.condition.")
    reports.sort(key=lambda report: getattr(report, against))
    steps, ax = [getattr(report, against) for report in reports], _axes(ax)
    ax.semilogy(steps, [report.mean_error for report in reports], "o-", label="mean")
    ax.semilogy(steps, [report.sd_error for report in reports], "s-", label="sd")
    if against == "tol":
        ax.loglog(steps, steps, "k:", label="allowed")
    ax.set(xlabel=against, ylabel="worst error, in posterior sd")
    ax.legend()
    return ax


def _checked(post: Any) -> Conditional:
    if not isinstance(post, Conditional):
        raise TypeError(f"post is a {type(post).__name__}; pass the result of lc.condition.")
    return post


def _on_grid(post: Conditional, region: Region | None, at: Mapping[Any, Any], size: int) -> Any:
    """The free axes' coordinates and names, and the mean and sd there, NaN outside the region."""
    own, size = _checked(post).region, as_count(size, "size", 2)
    region = own if region is None else check_region(in_column_order(region, post.columns), own.dim)
    held = {column_number(key, post.columns, own.dim, "at"): as_tensor(at[key], "at") for key in at}
    free = [column for column in range(own.dim) if column not in held]
    if len(free) not in (1, 2) or post.batch_shape or any(v.numel() != 1 for v in held.values()):
        raise ValueError(
            f"post has {len(free)} dimensions and batch shape {tuple(post.batch_shape)}, but only "
            "one posterior in 1 or 2 dimensions can be drawn. Hold the other columns at one value "
            "each, as in at={2: 0.5}."
        )
    unit = torch.linspace(0, 1, size, dtype=torch.float64, device=region.lower.device)
    ticks = torch.lerp(region.lower[free, None], region.upper[free, None], unit)
    points: Tensor = ((region.lower + region.upper) / 2).repeat(*[size] * len(free), 1)
    points[..., free] = torch.stack(torch.meshgrid(*ticks, indexing="ij"), dim=-1)
    for column, value in held.items():
        points[..., column] = value.item()
    inside = region.contains(points.clamp(region.lower, region.upper))
    means, variances = (unit.new_full(inside.shape, torch.nan) for _ in range(2))
    with torch.no_grad():
        means[inside], variances[inside] = post.predict(points[inside])
    labels = [post.columns[column] for column in free] if post.columns else []
    return ticks.cpu().numpy(), labels, means.cpu().numpy(), variances.sqrt().cpu().numpy()


def _draw(
    ax: Any,
    labels: list[str],
    ticks: Any,
    values: Any,
    title: str,
    colours: str,
    style: dict[str, Any],
) -> Any:
    ax = _axes(ax)
    if len(ticks) == 1:
        ax.plot(ticks[0], values, **style)
    else:
        mesh = ax.pcolormesh(*ticks, values.T, **{"cmap": colours, "rasterized": True, **style})
        ax.figure.colorbar(mesh, ax=ax)
    ax.set(title=title, **dict(zip(("xlabel", "ylabel"), labels, strict=False)))
    return ax


def _axes(ax: Any) -> Any:
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("Plots need the plot extra: pip install matplotlib.") from error
    return pyplot.subplots(layout="constrained")[1]
