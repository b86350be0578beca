"""The fast likelihoods as a GPyTorch `MarginalLogLikelihood`."""

from dataclasses import replace
from typing import Any

import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.mlls import MarginalLogLikelihood
from torch import Tensor

from ..inputs import as_count, as_tensor, as_values, require_finite
from ..models.multitask import joint_outputs
from ..models.prior import Prior
from ..models.snapshot import require_fittable
from ..models.trend import orthonormal_trend, trend_basis
from ..numerics.likelihoods.repeats import Sites
from ..numerics.likelihoods.vecchia import EXACT_SIZE
from .batch_layers import BatchLayers
from .likelihoods import BlockLikelihood, Likelihood, SmoothLikelihood
from .live_model import Problem, require_exact
from .model_state import evaluating
from .series import SeriesLikelihood

_NEIGHBORS, _LARGEST_DISTORTION = 96, 3.0


class FastMarginalLogLikelihood(MarginalLogLikelihood):
    """A stand-in for `ExactMarginalLogLikelihood` whose cost is near-linear in n.

    `mll(model(x), y)` gives the log marginal likelihood plus the log priors, divided by n, for
    the model's training inputs x. It is deterministic, ignores GPyTorch's settings, and has first
    derivatives in the model's parameters. It is exact for up to 2,048 distinct points and for RBF
    kernels in 1 to 3 dimensions, and is otherwise that of a sparse Cholesky factor.

    Args:
        likelihood: The model's Gaussian likelihood.
        model: A single-output `ExactGP`.
        neighbors: Use the sparse likelihood with this many neighbours for each block of points,
            where the default is 96. They are chosen at the first call, and again when the data
            change or the ratio between lengthscales has changed threefold.
    """

    def __init__(self, likelihood: Any, model: Any, *, neighbors: int | None = None) -> None:
        require_exact(model)
        if likelihood is not model.likelihood:
            raise ValueError("likelihood is not the model's own; pass model.likelihood.")
        require_fittable(model)
        super().__init__(likelihood, model)
        self.neighbors = None if neighbors is None else as_count(neighbors, "neighbors")
        self._data: tuple[Tensor, ...] = ()
        self._blocks: BlockLikelihood | None = None
        self._smooth: SmoothLikelihood | None = None
        self._series: SeriesLikelihood | None = None

    def forward(self, function_dist: MultivariateNormal, target: Any, *params: Any) -> Tensor:
        """The value for each datum, as a scalar in the dtype of `function_dist`."""
        if not self.model.training:
            raise ValueError(
                "model is in eval mode, so model(x) is a posterior; call model.train()."
            )
        parameters = [p for p in self.model.parameters() if p.requires_grad]
        layers, recording = BatchLayers(self.model), torch.is_grad_enabled()
        with (
            torch.inference_mode(False),
            torch.set_grad_enabled(recording),
            evaluating(self.model),
            layers.held(),
        ):
            problem = Problem(self.model, layers)
            x = problem.x
            if getattr(function_dist, "event_shape", None) != self.model.train_targets.shape:
                raise ValueError(
                    f"function_dist is not the prior at the model's {len(x)} training inputs; "
                    "pass model(*model.train_inputs)."
                )
            if joint_outputs(self.model):
                target = as_tensor(target, "target")[~self.model.train_targets.isnan()]
            y = as_values(target, len(x), "target", x.device).detach()
            require_finite(y, "target")
            prior, noise = problem.prior(), problem.noise()
            trend, scaling = None, 0.0
            if (basis := trend_basis(self.model)) is not None:
                trend, y, scaling = orthonormal_trend(basis, x, y)
            likelihood = self._likelihood(x, y, trend, prior, noise, parameters)
            value = (likelihood(prior, noise) - scaling + problem.log_prior()) / len(x)
            if value.requires_grad and parameters:
                # The backward pass may call the model again, so it must run in this mode.
                gradients = torch.autograd.grad(value, parameters, allow_unused=True)
                value = value.detach()
                for parameter, gradient in zip(parameters, gradients, strict=True):
                    if gradient is not None:
                        value = value + (gradient * (parameter - parameter.detach())).sum()
        return value.to(function_dist.loc.dtype)

    def _likelihood(
        self,
        x: Tensor,
        y: Tensor,
        trend: Tensor | None,
        prior: Prior,
        noise: Tensor,
        parameters: list[Tensor],
    ) -> Likelihood:
        kept = self._data
        if not (kept and kept[0].device == x.device and all(map(torch.equal, kept, (x, y)))):
            self._data, self._blocks, self._smooth = (x.clone(), y.clone()), None, None
            self._series = None
        (x, y), covariance = self._data, prior.covariance
        if self.neighbors is None and len(x) > EXACT_SIZE:
            self._series = self._series or SeriesLikelihood.build(x, y, prior, trend)
            if self._series is not None:
                return self._series
            frame = SmoothLikelihood.frame_for(prior, noise, parameters)
            if frame is not None and trend is None:
                self._smooth = self._smooth or SmoothLikelihood(x, y, prior, noise, frame)
                if self._smooth.prepare(covariance, noise) is not None:
                    return self._smooth
        if self._blocks is None or self._blocks.distortion(covariance) > _LARGEST_DISTORTION:
            sites = Sites(x, covariance)
            neighbors = self.neighbors or (_NEIGHBORS if len(sites) > EXACT_SIZE else None)
            self._blocks = replace(
                BlockLikelihood.build(sites, y, covariance, neighbors), trend=trend
            )
        return self._blocks
