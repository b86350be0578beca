"""Averages, gradients and components, from what users pass to what they get."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ...inputs import (
    answer_dtype,
    as_count,
    as_numbers,
    converted,
    has_float64,
    like,
    require_finite,
)
from ...numerics.priors.covariance import Mapped
from ...numerics.priors.slopes import require_differentiable
from ...numerics.products.functionals import Averages, Functionals, Slopes
from ...operators.conditional import ConditionalCovarianceOperator, require_room
from ...operators.distribution import PosteriorNormal
from ..shared.accuracy import sd_errors, unreachable, worst
from ..shared.inquiries import Answer
from .components import answer
from .frame import Frame
from .posterior import Posterior
from .update_policy import with_updates_joined

# Of `tol`, for the error in the prior variance of a slope.
_DOUBT_SHARE = 0.2


def _centred(frame: Frame, asked: Functionals) -> Functionals:
    if isinstance(frame.covariance, Mapped):
        return asked.through(frame.centred)
    return replace(asked, x=frame.centred(asked.x))


def _answer(
    posterior: Posterior, frame: Frame, asked: Functionals, centred: Functionals, wanted: str
) -> Answer:
    """With the prior mean, for functionals of the model's points."""
    prior = asked.of(lambda x: frame.prior_mean(x)[:, None])
    tol = posterior.tol - (frame.site_error or 0.0)
    found = answer(with_updates_joined(posterior), centred, wanted, tol)
    return found._replace(means=(found.means + prior)[..., 0])


def _slopes(posterior: Posterior, frame: Frame, x: Tensor, count: int) -> tuple[Tensor, Tensor]:
    widths = posterior.region.upper - posterior.region.lower
    centred = _centred(frame, asked := Slopes.at(x, count, widths))
    doubts = require_differentiable(posterior.kernel, centred.x, widths)
    means, blocks, _ = _answer(posterior, frame, asked, centred, "moments")
    assert blocks is not None
    variances = blocks.diagonal(dim1=1, dim2=2).clamp_min_(0)
    if doubts is not None:
        directions = centred.coefficients.abs()
        doubts = (directions @ doubts * directions).sum(-1)
        reached = worst(sd_errors(doubts, variances, centred.scales(posterior.kernel)))
        if reached > _DOUBT_SHARE * posterior.tol:
            cause = "an unrecognised kernel's slopes come from differences"
            raise unreachable(posterior.tol, reached / _DOUBT_SHARE, cause)
    return means, (blocks + blocks.mT) / 2


@torch.inference_mode(False)
@torch.no_grad()
def gradient(posterior: Posterior, frame: Frame, x: Any) -> tuple[Tensor, Tensor]:
    query, for_all = frame.query(x), frame.is_for_all(x)
    points, dim = like(query, frame.origin).flatten(0, -2).clone(), frame.dim - for_all
    parts = points.new_empty(0, dim), points.new_empty(0, dim, dim)
    if len(points):
        parts = _slopes(posterior, frame, points, dim)
    shape = tuple(query.shape[:-1])
    shape = (*shape[:-1], shape[-1] // frame.outputs, frame.outputs) if for_all else shape
    mean, covariance = (
        converted(part.reshape(*shape, *part.shape[1:]), query.device, answer_dtype(query))
        for part in parts
    )
    return mean, covariance


@torch.inference_mode(False)
@torch.no_grad()
def average(
    posterior: Posterior, frame: Frame, nugget: float, x: Any, weights: Any, groups: Any
) -> PosteriorNormal:
    query, outputs = frame.query(x), frame.outputs if frame.is_for_all(x) else 1
    batch, shape = query.shape[:-2], (*query.shape[:-2], query.shape[-2] // outputs)
    if not query.numel():
        raise ValueError("x has no points; an average needs at least one.")
    numbers = _group_numbers(groups, shape, frame.origin)
    count = (int(numbers.max()) + 1) * outputs
    entries = torch.arange(batch.numel() * count, device=numbers.device).reshape(
        *batch, -1, outputs
    )
    numbers = entries.gather(-2, numbers[..., None].expand(*shape, outputs)).flatten()
    sizes = numbers.bincount(minlength=entries.numel())
    if len(empty := (sizes == 0).nonzero()):
        raise ValueError(
            f"No point is in group {int(empty[0]) % count // outputs}; number the groups 0, 1, ... "
            "with none left out, as np.unique(groups, return_inverse=True)[1] does."
        )
    if weights is None:
        weights = 1 / sizes.double()[numbers]
    else:
        weights = _for_each_point(weights, "weights", shape, frame.origin).repeat_interleave(
            outputs
        )
    order = numbers.argsort(stable=True)
    points = like(query, frame.origin).flatten(0, -2)[order]
    asked = Averages(points, weights[order, None, None], sizes)
    means, blocks, joint = _answer(posterior, frame, asked, _centred(frame, asked), "joint")
    assert blocks is not None and joint is not None
    white = nugget * asked.summed(asked.coefficients.flatten().square())
    source = _Numbered(blocks.flatten().clamp_min(0), white, joint)
    device = query.device if has_float64(query.device) else frame.origin.device
    rows, dtype = entries.reshape(*batch, count, 1).double().to(device), answer_dtype(query)
    covariance = ConditionalCovarianceOperator(rows, rows, source, posterior.tol, dtype)
    normal = PosteriorNormal(converted(means.reshape(*batch, count), device, dtype), covariance)
    return normal.of_outputs(outputs) if frame.is_for_all(x) else normal


def _for_each_point(given: Any, name: str, shape: tuple[int, ...], other: Tensor) -> Tensor:
    values = like(as_numbers(given, name).detach(), other)
    require_finite(values, name)
    values = values[..., 0] if values.shape == (*shape, 1) else values
    try:
        return values.expand(shape).clone()
    except RuntimeError:
        raise ValueError(
            f"{name} has shape {tuple(values.shape)}; pass one for each point, with shape {shape}."
        ) from None


def _group_numbers(groups: Any, shape: tuple[int, ...], other: Tensor) -> Tensor:
    remedy = "number the groups 0, 1, ..., and leave out the points that are in none."
    try:
        numbers = _for_each_point(0 if groups is None else groups, "groups", shape, other)
    except TypeError:
        raise TypeError(f"groups are not numbers; {remedy} pandas.factorize does that.") from None
    if len(odd := numbers[(numbers < 0) | (numbers >= shape[-1]) | (numbers != numbers.round())]):
        raise ValueError(f"groups has the value {float(odd[0]):g}; {remedy}")
    return numbers.long()


@dataclass(frozen=True, eq=False)
class _Numbered:
    """A `CovarianceSource` whose points are the groups' numbers. The joint is found when read."""

    variances: Tensor
    white: Tensor
    find: Callable[[], Tensor]

    @cached_property
    @torch.inference_mode(False)
    @torch.no_grad()
    def _matrix(self) -> Tensor:
        require_room(torch.Size([len(self.white)] * 2), self.white.device)
        matrix = (found := self.find()).add(found.T).div_(2)
        matrix.diagonal().copy_(self.variances + self.white)
        return matrix

    def __reduce__(self) -> tuple[Any, ...]:
        return _Numbered, (self.variances, self.white, self._matrix.clone)

    def joint(self, x1: Tensor, x2: Tensor) -> Tensor:
        rows, columns = (x.long().to(self.white.device) for x in (x1, x2))
        return self._matrix[rows, columns.mT].to(x1)

    def variance(self, x: Tensor) -> Tensor:
        return (self.variances + self.white)[x[..., 0].long().to(self.white.device)].to(x)


def terms_at(posterior: Posterior, frame: Frame, positions: tuple[Any, ...]) -> tuple[int, ...]:
    """Those of the covariance, in which products of sums are multiplied out."""
    every, sizes = range(len(posterior.base.covariance.terms)), frame.summands
    sizes = sizes if sum(sizes) == len(every) else (1,) * len(every)
    owners = [position for position, size in enumerate(sizes) for _ in range(size)]
    if posterior.terms is not None:
        raise ValueError("This is a component already; take the terms from the whole posterior.")
    if not positions:
        raise ValueError("component needs the positions of some terms, as in post.component(0).")
    chosen = {as_count(position, "A term's position", -len(sizes)) for position in positions}
    if max(chosen) >= len(sizes):
        raise ValueError(
            f"The kernel is a sum of {len(sizes)} term{'s' * (len(sizes) > 1)}, so it has none at "
            f"position {max(chosen)}. Count them from 0. A sum that the model's forward builds "
            "in its own way is one term."
        )
    chosen = {position % len(sizes) for position in chosen}
    return tuple(term for term in every if owners[term] in chosen)
