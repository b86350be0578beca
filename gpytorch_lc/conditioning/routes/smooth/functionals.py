"""Functionals on the smooth route: those of its features, judged as a probe would be."""

from typing import Any

import torch
from torch import Tensor

from ....numerics.dense.cholesky import solve_lower
from ....numerics.products.functionals import Functionals, Slopes
from ....numerics.runtime.memory import row_blocks
from ....numerics.smooth.separable import SeparableBasis
from ...shared.accuracy import VARIANCE_ROUNDING, floored_sd, worst
from ...shared.inquiries import Answer, Inquiry, means_of, prior_joint
from ...shared.predictor import pointwise
from ...shared.problem import TIGHTEST_PRODUCT

# Of many slopes from tables, so many of each kind have their features' errors judged.
_JUDGED = 16
# The points that are summed by one matrix product at most, and by one call.
_SET, _POINTS = 512, 2**13


def on_features(smooth: Any, inquiry: Inquiry) -> Answer | None:
    """None if the features of this `SmoothPredictor` cannot meet `tol`."""
    asked, kernel, factor = inquiry.asked, smooth.covariance, smooth.regression.factor
    scales, width, reached = asked.scales(kernel), asked.width, [0.0]
    typical = float(kernel.diagonal(smooth.probes).max())
    prior = asked.prior(kernel, TIGHTEST_PRODUCT) if smooth.keeps_left_out else None

    def moments(rows: Tensor) -> Tensor:
        features, own = _features(smooth, asked[rows := rows[:, 0]]), scales[rows].flatten()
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
        features = _features(smooth, asked)[:, 0]
        root = solve_lower(factor, features.T)
        left = 0 if prior is None else prior_joint(asked, kernel) - features @ features.T
        return root.T @ root + left

    rows = torch.arange(len(asked), device=scales.device)[:, None]
    if not isinstance(asked, Slopes) or (found := smooth.tabulated_slopes(asked.x)) is None:
        found = pointwise(moments, rows, width * smooth.rank)
    else:
        found = asked.coefficients @ found
        found = torch.cat([found[..., :1], found[..., 1:] @ asked.coefficients.mT], dim=-1)
        judged = _worth_judging(asked.x, found[..., 1:].diagonal(dim1=1, dim2=2))
        found[judged] = pointwise(moments, judged[:, None], width * smooth.rank)
    means, blocks = found.tensor_split([1], dim=-1)
    if max(reached) > inquiry.tol:
        return None
    if inquiry.has_companions:
        sd = floored_sd(blocks.diagonal(dim1=1, dim2=2), scales)
        means = means_of(inquiry, smooth.solves_for(inquiry.data(), inquiry.tol), sd)
    return Answer(means, blocks, joint)


def _features(smooth: Any, asked: Functionals) -> Tensor:
    """(groups, width, M)."""
    basis = smooth.basis
    if asked.is_pointwise or not isinstance(basis, SeparableBasis):
        return asked.of(lambda x: basis(x).T, smooth.rank)
    # Each group is cut into sets of one size, and its last is filled with points of no weight.
    size = min(int(asked.sizes.median()), _SET)
    counts = (asked.sizes + size - 1) // size
    owners = torch.repeat_interleave(counts)
    turns = torch.arange(len(owners), device=owners.device) - (counts.cumsum(0) - counts)[owners]
    places = size * turns[:, None] + torch.arange(size, device=owners.device)
    last = asked.sizes[owners, None] - 1
    points, total = (
        asked.starts[owners, None] + places.minimum(last),
        asked.x.new_zeros(len(asked), smooth.rank),
    )
    weights = asked.coefficients.flatten()[points] * (places <= last)
    for sets in row_blocks(len(owners), size, _POINTS // max(1, len(basis.functions) - 1) ** 3):
        total.index_add_(0, owners[sets], basis.sums(asked.x[points[sets]], weights[sets]))
    return total[:, None]


def _worth_judging(x: Tensor, variances: Tensor) -> Tensor:
    """Rows that the tables left out, the outermost, those of extreme variances, and a spread."""
    lost = variances.isnan().any(1).nonzero()[:, 0]
    keys = torch.cat([x, variances.nan_to_num()], dim=1)
    extremes = torch.cat([keys, -keys], dim=1).topk(_JUDGED, dim=0).indices.flatten()
    spread = torch.arange(0, len(x), len(x) // _JUDGED, device=x.device)
    return torch.cat([lost, extremes, spread]).unique()
