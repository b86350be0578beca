"""Functionals on the smooth route: those of its features, judged as a probe would be."""

from typing import Any

import torch
from torch import Tensor

from ....numerics.dense.cholesky import solve_lower
from ....numerics.products.functionals import Functionals
from ...shared.accuracy import VARIANCE_ROUNDING, floored_sd, worst
from ...shared.inquiries import Answer, Inquiry, means_of, prior_joint
from ...shared.predictor import pointwise
from ...shared.problem import TIGHTEST_PRODUCT


def on_features(smooth: Any, inquiry: Inquiry) -> Answer | None:
    """None if the features of this `SmoothPredictor` cannot meet `tol`."""
    asked, kernel, factor = inquiry.asked, smooth.covariance, smooth.regression.factor
    scales, width, reached = asked.scales(kernel), asked.width, [0.0]
    typical = float(kernel.diagonal(smooth.probes).max())
    prior = asked.prior(kernel, TIGHTEST_PRODUCT) if smooth.keeps_left_out else None

    def features_of(part: Functionals) -> Tensor:
        return part.of(lambda x: smooth.basis(x).T, smooth.rank)

    def moments(rows: Tensor) -> Tensor:
        features, own = features_of(asked[rows := rows[:, 0]]), scales[rows].flatten()
        root = solve_lower(factor, features.flatten(0, 1).T)
        each = root.T.reshape(features.shape)
        blocks, left, shift = each @ each.mT, torch.zeros_like(own), 0.0
        if prior is not None:
            blocks += (kept := prior[rows] - features @ features.mT)
            left = kept.diagonal(dim1=1, dim2=2).flatten()
            # The missing features would get weights no larger than the weakest that are kept.
            missing = (left.abs() - VARIANCE_ROUNDING * own).clamp_min(0).sqrt()
            sd = floored_sd(blocks.diagonal(dim1=1, dim2=2).flatten(), own)
            shift = worst(missing * smooth.weights[-smooth.band :].norm() / sd)
        truncation, rounding = smooth.errors_of(root, own, left, (own / typical).sqrt())
        reached.append(max(truncation.plus(rounding).worst, shift))
        return torch.cat([(features @ smooth.weights)[..., None], blocks], dim=-1)

    def joint() -> Tensor:
        features = features_of(asked)[:, 0]
        root = solve_lower(factor, features.T)
        left = 0 if prior is None else prior_joint(asked, kernel) - features @ features.T
        return root.T @ root + left

    rows = torch.arange(len(asked), device=scales.device)[:, None]
    means, blocks = pointwise(moments, rows, width * smooth.rank).tensor_split([1], dim=-1)
    if max(reached) > inquiry.tol:
        return None
    if inquiry.has_companions:
        sd = floored_sd(blocks.diagonal(dim1=1, dim2=2), scales)
        means = means_of(inquiry, smooth.solves_for(inquiry.data(), inquiry.tol), sd)
    return Answer(means, blocks, joint)
