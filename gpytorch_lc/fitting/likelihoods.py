"""The log likelihood of fixed data as a function of the prior and the noise, by each method."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Protocol, runtime_checkable

import numpy as np
import torch
from torch import Tensor

from ..errors import ToleranceError
from ..models.prior import Prior
from ..numerics.likelihoods.block_pattern import Pattern, block_pattern, dense_pattern
from ..numerics.likelihoods.compiled_blocks import (
    Directions,
    compiled_log_likelihood,
    runs_compiled,
)
from ..numerics.likelihoods.large_dense import large_dense_log_likelihood
from ..numerics.likelihoods.repeats import Sites
from ..numerics.likelihoods.restricted import restricted_columns
from ..numerics.likelihoods.vecchia import (
    EXACT_SIZE,
    block_gram,
    block_log_likelihood,
    conditional_variances,
    has_closed_gradient,
)
from ..numerics.priors.covariance import Covariance, Mapped, unmapped
from ..numerics.priors.metric import metric_coordinates, metric_transform
from ..numerics.smooth import GridStatistics, grid_sizes, log_likelihood, separable_frame
from ..numerics.smooth.grid_likelihood import likelihood_basis

Likelihood = Callable[[Prior, Tensor], Tensor]

# An evaluation is cubic in the features. A search may go on to twice as many.
MOST_FEATURES, _MOST_GRID_CELLS, _LONGEST_GRID_SIDE = 2000, 2**22, 1500
# The grid leaves room for the lengthscales to shrink by this factor.
GRID_HEADROOM = 1.4
_STEPS = 256


@runtime_checkable
class Informed(Protocol):
    """A likelihood that may come with its Fisher information."""

    def has_information(self, prior: Prior) -> bool: ...

    def with_information(
        self, prior: Prior, noise: Tensor, parameters: Sequence[Tensor], /
    ) -> tuple[Tensor, Tensor, np.ndarray]: ...


@dataclass(frozen=True, eq=False)
class BlockLikelihood:
    """The sparse Cholesky likelihood of the distinct sites. With one block it is exact.

    `rows` says which of the model's observations these are, if they are not all.
    """

    sites: Sites
    y: Tensor
    pattern: Pattern
    metric: Tensor
    rows: Tensor | None = None
    steps: Tensor | None = None  # For mapped points, as `_steps` gave them with these neighbours.
    trend: Tensor | None = None  # The columns of one at all of the model's observations.

    @staticmethod
    @torch.no_grad()
    def build(
        sites: Sites, y: Tensor, covariance: Covariance, neighbors: int | None
    ) -> "BlockLikelihood":
        """`neighbors=None` conditions on everything."""
        inner, x = unmapped(covariance, sites.distinct)
        metric = metric_transform(inner, x)
        if neighbors is None:
            pattern = dense_pattern(len(x), x.device)
        else:
            pattern = block_pattern((x - x[0]) @ metric, neighbors)
        numbers = np.append(sites.first.cpu().numpy(), -1)
        pattern, steps = tuple(p.renumbered(numbers) for p in pattern), _steps(covariance, sites)
        return BlockLikelihood(sites, y, pattern, metric, steps=steps)

    def __call__(self, prior: Prior, noise: Tensor) -> Tensor:
        x = self.sites.x
        residual, noise, scatter = self._merged(prior, noise)
        return scatter + block_log_likelihood(self.pattern, prior.covariance, x, residual, noise)

    def _merged(self, prior: Prior, noise: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """As `Sites.merge` gives them, with a trend's further columns and its constant."""
        x, own, gram = self.sites.x, self._own(noise), partial(self.gram, prior, noise)
        trend = None if self.trend is None else self._own(self.trend)
        columns, constant = restricted_columns(self.y - prior.mean(x), trend, gram)
        residual, merged, scatter = self.sites.merge(columns, own)
        return residual, merged, scatter + constant

    def gram(self, prior: Prior, noise: Tensor, columns: Tensor) -> Tensor:
        """columnsᵀ Σ⁻¹ columns."""
        x, own = self.sites.x, self._own(noise)
        scatter = self.sites.scatter(columns, own.expand(len(x)))[2]
        merged = self.sites.merge(columns, own)[:2]
        return scatter.T @ scatter + block_gram(self.pattern, prior.covariance, x, *merged)

    def has_information(self, prior: Prior) -> bool:
        compiled = runs_compiled(self.pattern, prior.covariance, self.sites.x)
        large = self.is_exact and len(self.sites) > EXACT_SIZE and self.trend is None
        return (
            (compiled or large)
            and has_closed_gradient(prior.covariance)
            and prior.mean.function is None
        )

    def with_information(
        self, prior: Prior, noise: Tensor, parameters: Sequence[Tensor]
    ) -> tuple[Tensor, Tensor, np.ndarray]:
        """The value, some quantities that depend on the parameters, and the information in them."""
        (mean, covariance), x = prior, self.sites.x
        metrics = [
            transform @ transform.T for transform, _ in (t.tensors() for t in covariance.terms)
        ]
        coupled = sum(metric.detach().cpu().numpy() != 0 for metric in metrics)
        rotates = _can_rotate(covariance, parameters)
        pairs = np.ascontiguousarray(np.argwhere(np.triu(coupled + rotates)))
        a, b = torch.from_numpy(pairs).T
        quantities = []
        for term, metric in zip(covariance.terms, metrics, strict=True):
            quantities += [term.tensors()[1].log(), metric[a, b] * (1 + (a != b))]
        shift = sum(quantity.numel() for quantity in quantities)
        compiled, first = runs_compiled(self.pattern, covariance, x), self.sites.first
        quantities += [noise.flatten()[0], mean((x if compiled else self.sites.distinct)[:1])]
        quantities += [] if mean.weights is None else [mean.weights]
        residual, merged, scatter = self._merged(prior, noise)
        slopes, in_scatter = self.sites.noise_slopes(self._own(noise))
        directions = Directions(pairs, slopes, mean.weights is not None)
        if compiled:
            value, information, _ = compiled_log_likelihood(
                self.pattern, covariance, x, residual, merged, directions
            )
        else:
            data = self.sites.distinct, residual[first], merged.expand(len(x))[first]
            directions = directions._replace(noise_slopes=slopes[first.cpu().numpy()])
            value, information = large_dense_log_likelihood(covariance, *data, directions)
        information[shift, shift] += in_scatter
        return scatter + value, torch.cat([part.flatten() for part in quantities]), information

    def _own(self, noise: Tensor) -> Tensor:
        return noise if self.rows is None or noise.ndim == 0 else noise[self.rows]

    @property
    def is_exact(self) -> bool:
        return len(self.pattern) == 1

    @property
    def weight(self) -> float:
        """The most blocks that one stands for."""
        return max(level.weight for level in self.pattern)

    def sample(self, points: int) -> "BlockLikelihood":
        """An estimate of this likelihood from about this many points of each level."""
        pattern = [level.sample(points) for level in self.pattern]
        if all(level.weight == 1 for level in pattern):
            return self
        used = np.concatenate([level.index.cpu().numpy().ravel() for level in pattern])
        sites, kept, numbers = self.sites.among(used)
        rows = kept if self.rows is None else self.rows.cpu().numpy()[kept]
        y, own = (torch.from_numpy(a).to(self.y.device) for a in (self.y.cpu().numpy()[kept], rows))
        pattern = [level.renumbered(numbers) for level in pattern]
        return BlockLikelihood(sites, y, tuple(pattern), self.metric, own, trend=self.trend)

    @torch.no_grad()
    def distortion(self, covariance: Covariance) -> float:
        """How far the kernel's ellipses have been stretched since the neighbours were chosen."""
        if self.steps is not None:
            ratios = (_steps(covariance, self.sites) + 1e-9) / (self.steps + 1e-9)  # type: ignore[operator]
            return 1.0 if self.is_exact else float(ratios.quantile(0.9) / ratios.quantile(0.1))
        scales = self.metric.norm(dim=1, keepdim=True).clamp_min(1e-300)
        metric = metric_transform(covariance, self.sites.distinct)
        change = torch.linalg.pinv(self.metric / scales) @ (metric / scales)
        return 1.0 if self.is_exact else float(torch.linalg.cond(change))

    @torch.no_grad()
    def unexplained(self, covariance: Covariance, noise: Tensor) -> tuple[float, float]:
        """A typical site's variance given its neighbours, and the share of it that is noise."""
        noise = self.sites.merge(self.y, self._own(noise))[1]
        total, noise = conditional_variances(self.pattern, covariance, self.sites.x, noise)
        return float(total.median()), float((noise / total).median())


def _steps(covariance: Covariance, sites: Sites) -> Tensor | None:
    """The lengths between some sites, in the metric of their images, if they are mapped."""
    if not isinstance(covariance, Mapped):
        return None
    some = sites.distinct[:: 1 + len(sites) // _STEPS]
    places = metric_coordinates(*unmapped(covariance, some))
    return (places - places.roll(1, 0)).norm(dim=1)


class SmoothLikelihood:
    """The exact likelihood of an RBF model, from statistics of the data on a Chebyshev grid.

    The data are read again only when a lengthscale has shrunk past what the grid resolves.
    """

    def __init__(self, x: Tensor, y: Tensor, prior: Prior, noise: Tensor, frame: Tensor) -> None:
        self.x, self.y, self.frame = x, y, frame
        # Statistics of the residual do not cancel, as those of a y far from zero would.
        self.baseline = prior.mean.frozen()
        self.shape = noise.detach().clone() if noise.ndim else noise.new_ones(())
        self.box = torch.stack(torch.aminmax(x @ frame, dim=0)).unbind()
        self.statistics: GridStatistics | None = None

    @staticmethod
    def frame_for(prior: Prior, noise: Tensor, parameters: Sequence[Tensor]) -> Tensor | None:
        """The columns of x that the method would use, or None if the model's form rules it out."""
        mean, covariance = prior
        frame = separable_frame(covariance)
        fixed_shape = noise.ndim == 0 or not noise.requires_grad
        if frame is None or mean.function is not None or not fixed_shape or not (noise > 0).all():
            return None
        selects = bool(((frame == 0) | (frame == 1)).all())
        covers_mean = mean.weights is None or frame.shape[0] == frame.shape[1]
        return (
            frame if selects and covers_mean and not _can_rotate(covariance, parameters) else None
        )

    @staticmethod
    def build(
        x: Tensor, y: Tensor, prior: Prior, noise: Tensor, parameters: Sequence[Tensor]
    ) -> "SmoothLikelihood | None":
        """None if the model's form, or its present lengthscales, rule the method out."""
        frame = SmoothLikelihood.frame_for(prior, noise, parameters)
        if frame is None:
            return None
        likelihood = SmoothLikelihood(x, y, prior, noise, frame)
        return likelihood if likelihood.prepare(prior.covariance, noise, MOST_FEATURES) else None

    @torch.no_grad()
    def prepare(
        self, covariance: Covariance, noise: Tensor, features: int = 2 * MOST_FEATURES
    ) -> GridStatistics | None:
        """Statistics that serve these hyperparameters, or None if they need too many features."""
        if (needed := affordable_grid(covariance, self.frame, *self.box)) is None:
            return None
        if noise.ndim and not torch.equal(noise, self.shape):
            self.shape, self.statistics = noise.clone(), None
        statistics = self.statistics
        if statistics is None or any(a > b for a, b in zip(needed, statistics.sizes, strict=True)):
            self.statistics = statistics = GridStatistics.collect(
                self.x,
                self.y - self.baseline(self.x),
                self.shape,
                frame=self.frame,
                lower=self.box[0],
                upper=self.box[1],
                sizes=[math.ceil(GRID_HEADROOM * size) for size in needed],
            )
        basis = likelihood_basis(statistics, covariance, _noise_scale(noise))
        return statistics if len(basis.energies) <= features else None

    def __call__(self, prior: Prior, noise: Tensor) -> Tensor:
        mean, covariance = prior
        statistics = self.prepare(covariance, noise)
        if statistics is None:
            raise ToleranceError("The lengthscales are too short for the smooth likelihood.")
        slopes = None
        if mean.weights is not None and self.baseline.weights is not None:
            slopes = (mean.weights - self.baseline.weights) @ self.frame
        constant = mean.constant - self.baseline.constant
        return log_likelihood(statistics, covariance, _noise_scale(noise), constant, slopes)


@torch.no_grad()
def affordable_grid(covariance: Covariance, *box: Tensor) -> tuple[int, ...] | None:
    """`grid_sizes`, or None if that grid is too large for a likelihood."""
    sizes = grid_sizes(covariance, *box)
    if sizes is None or math.prod(sizes) > _MOST_GRID_CELLS or max(sizes) > _LONGEST_GRID_SIDE:
        return None
    return sizes


def _noise_scale(noise: Tensor) -> Tensor:
    return noise.new_ones(()) if noise.ndim else noise


def _can_rotate(covariance: Covariance, parameters: Sequence[Tensor]) -> bool:
    """Whether an entry of a transform that is zero now depends on the parameters."""
    transforms = [term.tensors()[0] for term in covariance.terms]
    zeros = torch.cat([transform[transform == 0] for transform in transforms]).sum()
    if not zeros.requires_grad or not parameters:
        return False
    gradients = torch.autograd.grad(zeros, parameters, retain_graph=True, allow_unused=True)
    return any(gradient is not None and bool(gradient.any()) for gradient in gradients)
