"""Teach BoTorch's `draw_matheron_paths` the update of a `ClusteredDataStrategy` (eq. 20)."""

from typing import Any

import torch
from botorch.sampling.pathwise import GeneralizedLinearPath, KernelEvaluationMap
from botorch.sampling.pathwise.prior_samplers import DrawKernelFeaturePaths
from botorch.sampling.pathwise.update_strategies import GaussianUpdate
from gpytorch.models import ApproximateGP
from gpytorch.variational import _VariationalStrategy
from torch import Tensor

from ..variational import ClusteredDataStrategy


@DrawKernelFeaturePaths.register(ApproximateGP, ClusteredDataStrategy)
def clustered_prior(model: Any, strategy: ClusteredDataStrategy, **options: Any) -> Any:
    """BoTorch's own prior draws, which cannot find a bare ApproximateGP's dimension."""
    options.setdefault("num_inputs", strategy.inducing_points.shape[-1])
    draw = DrawKernelFeaturePaths.dispatch(ApproximateGP, _VariationalStrategy)
    return draw(model, strategy, **options)


@GaussianUpdate.register(ApproximateGP, ClusteredDataStrategy)
@torch.no_grad()
def clustered_update(
    model: Any,
    strategy: ClusteredDataStrategy,
    *,
    sample_values: Tensor,
    input_transform: Any = None,
) -> GeneralizedLinearPath:
    system, values = strategy._snapshot(), strategy.pseudo_observations()[1]
    noise = system.noise.sqrt() * torch.randn_like(sample_values)
    errors = values - sample_values - noise
    columns = errors.reshape(-1, *system.noise.shape).movedim(0, -1)
    system.expect(columns.shape[-1])
    weight = system.solve(columns).movedim(-1, 0).reshape(errors.shape).to(sample_values)
    features = KernelEvaluationMap(model.covar_module, strategy.inducing_points, input_transform)
    return GeneralizedLinearPath(feature_map=features, weight=weight)
