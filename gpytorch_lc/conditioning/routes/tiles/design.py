"""Which rungs a ladder has, and the shapes of their tiles. It depends on the data alone.

The first rung is tried at a few points. If it fails where the data are uneven, such queries go
straight to selection, and if it fails everywhere, all do. A query that fails a selection tries
twice more, on smaller tiles with a finer search.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ....numerics.kriging.growth_loops import NEAR, SELECTED, Shape
from ....numerics.priors.factor import Shifting
from ....numerics.priors.metric import is_tensor_product
from ....numerics.runtime.lanes import WIDE
from ....numerics.runtime.randomness import Random
from ....regions import bounding_box
from ...shared import costs
from ...shared.workspace import Workspace
from . import rungs
from .bandwidth import Bandwidth
from .rungs import Ground, Rung
from .screening import NOISY, Screening, tile_share

# How many widths of pooled cells are tried for the first such rung.
_POOLED_STARTS = 2
# The nearest sites that a tile takes before selection is cheaper, by dimension. In more than three
# it takes as many as it may hold. In the plane, at 640 a few near misses doubled a map's time.
_FEWEST_NEAR, _MOST_NEAR = 192, {1: 640, 2: 960, 3: 2000}
_NEAR_GROWTH = {1: 2.5, 2: 2.5, 3: 4.0}
# Selected tiles are sized for this share of the near sites that a query needs, within these limits,
# and are so many times wider than near ones. Tuned on `benchmarks.layouts`, as are the next.
_SELECTING_SHARE, _SELECTING_SITES, _SELECTING_WIDTH = (
    0.8,
    (100, 4000),
    {1: 1.25, 2: 1.25, 3: 3.2, 4: 1.25},
)
# For each rung of selection: how many times smaller its tiles are, the most that it chooses, how
# many times larger its cells may be, and its `care`.
_SELECTED = ((1, 768, 1, 1), (4, 1024, 2, 1), (32, 1280, 4, 8))
# The sites of a cell that selection may pool, for each one that a posterior averages, and limits.
# With little noise, proxies are seldom accurate enough, so that large cells are dear.
_WIDEST_PER_WORTH, _WIDEST_IF_PRECISE = 8, 32
_WIDEST = {1: (192, 2048), 2: (192, 2048), 3: (48, 2048)}
# The leaves beside its box that a selection among precise sites starts with.
_SEEDS = 8
# Of tol times the least variance over the prior's, below which rounding may stop a selection.
_DELICATE = 1e-7
# Near sites up to which a tile costs too little to be worth a trial.
_CHEAP_NEAR = 150
# In the plane, the noise over the variance past which pooling is quicker even at a loose `tol`.
_MOST_WORTH_NEAR = 20.0
# The points that a trial is drawn from, how many it takes, and the share that must pass.
_CANDIDATES, _TRIED, _PASSING = 64, 8, 0.7
# Of the data's box; and the sites from whose coordinates those points are made.
_LITTLE_WAY, _COORDINATES = 0.02, 2048

# Of graded cells, in turn. The first suits blocks, and the second a rough component.
_OPENINGS = 1.4, 0.7

# Of a tile that takes about half as long as a selection.
_MOST_UNITS = 170
# Near sites past which a selection takes far longer than that.
_DEAR_SELECTION = 2000

# Gives whether each point passed on a rung, and the units that it took.
Trial = Callable[[Rung, Tensor], tuple[np.ndarray, np.ndarray]]


def choose_rungs(ground: Ground, screening: Screening, trial: Trial) -> tuple[Shape, list[Rung]]:
    """The shape of the first tiles, and the rungs below the one that takes all of the data."""
    workspace, need = ground.workspace, screening.need
    most = workspace.costs.most_tile_units(len(workspace.sites), workspace.dim)
    first = _near_shape(need, workspace.dim, most, _prefers_near(workspace))
    first = first._replace(time=_time_axis(workspace))
    if ground.compiled is None:
        return first, list(_doubling(int(min(max(2 * need, 64), most)), most))
    has_near = _prefers_near(workspace) or need <= _MOST_NEAR[workspace.dim] / 1.5
    if workspace.dim == 2 and need > _CHEAP_NEAR:
        has_near &= bool(np.median(screening.worths) <= _MOST_WORTH_NEAR)
    early: list[Rung] = [rungs.NearSites(first)] if has_near else []
    typical = float(np.median(screening.variances)) + 1e-300
    if workspace.is_spatial and (bandwidth := Bandwidth.of(workspace, typical)) is not None:
        trials = _Trials(ground, screening, bandwidth, trial)
        early = trials.near(first) if has_near and need > _CHEAP_NEAR else early
        first, pooled = trials.pooled(first, after_near=bool(early))
        early += pooled
    if workspace.is_spatial and need > _DEAR_SELECTION:
        most = max(most, _most_pooled(workspace))
    return first, [*early, *_selecting_rungs(ground, screening, most)]


def graded_rungs(ground: Ground) -> list[Rung]:
    """For functionals alone, wherever sites can be pooled."""
    workspace = ground.workspace
    if ground.compiled is None or not workspace.is_spatial or workspace.costs.forced.rungs:
        return []
    return [rungs.GradedCells(opening) for opening in _OPENINGS if Bandwidth.of(workspace, 1.0)]


def _prefers_near(workspace: Workspace) -> bool:
    """The weights of a tensor product follow its axes, where a selection's samples miss them."""
    is_product = workspace.dim == 3 and is_tensor_product(workspace.sites.covariance)
    return is_product or not workspace.is_spatial


def _most_pooled(workspace: Workspace) -> int:
    return workspace.costs.most_tile_units(len(workspace.sites), workspace.dim, pooled=True)


class _Trials:
    """A dear rung is first tried at a few points, so that queries pay for no tiles that fail."""

    def __init__(
        self, ground: Ground, screening: Screening, bandwidth: Bandwidth, trial: Trial
    ) -> None:
        self.ground, self.screening, self.bandwidth = ground, screening, bandwidth
        self.trial, points = trial, _candidates(ground)
        self.frequencies = ground.frequencies(bandwidth, ground.workspace.places(points))
        even = torch.from_numpy(np.isfinite(self.frequencies)).to(points.device)
        self.even, self.uneven = points[even], points[~even]
        self.selection_is_dear = screening.need > _DEAR_SELECTION

    def _shares(self, rung: Rung, x: Tensor) -> tuple[float, float]:
        """The share that pass on tiles of a fair size, and the work as a share of selection's."""
        workspace = self.ground.workspace
        if not len(x) or workspace.costs.forced.rungs:
            return 1.0, 0.0
        passed, units = self.trial(rung, x)
        if not (_prefers_near(workspace) or self.selection_is_dear):
            passed &= units <= _MOST_UNITS
        return float(passed.mean()), float(np.mean((units / _MOST_UNITS) ** 3))

    def _near_pays(self, rung: Rung, x: Tensor) -> bool:
        """In three dimensions a selection is so dear that small tiles pay even if many fail."""
        passed, work = self._shares(rung, x[:_TRIED])
        return passed > _PASSING or (self.ground.workspace.dim == 3 and passed > work)

    def _pooling_pays(self, rung: Rung) -> bool:
        passed = self._shares(rung, self.even[:_TRIED])[0]
        if _PASSING < passed < 1:  # So few may have passed by luck.
            passed = self._shares(rung, self.even[_TRIED : 3 * _TRIED])[0]
        return passed > _PASSING

    def near(self, shape: Shape) -> list[Rung]:
        """Near sites for every query, for those among even data, or for none."""
        if self._near_pays(near := rungs.NearSites(shape), self.uneven):
            return [near]
        return [rungs.NearSites(shape, self.bandwidth)] if self._near_pays(near, self.even) else []

    def pooled(self, first: Shape, after_near: bool) -> tuple[Shape, list[Rung]]:
        """The shape of the first tiles, and a pooled rung with its retry if they serve."""
        if not len(self.even):
            return first, []
        workspace, start = self.ground.workspace, 0
        # From the density, as a query's own will be, so that even data have one shape of tile.
        frequency, worth = float(np.nanmedian(self.frequencies)), np.median(self.screening.worths)
        # After near tiles, they are for places that are much denser than most.
        least_worth = max(2 * NOISY, 3 * float(worth)) if after_near else NOISY / 2
        noise, most = float(workspace.sites.noise.median()), _most_pooled(workspace)
        rung = partial(rungs.PooledCells, self.bandwidth, noise, most, frequency, least_worth)
        if self.screening.need > _CHEAP_NEAR and not after_near:
            # Edges and smooth kernels may need finer cells throughout.
            passing = (k for k in range(_POOLED_STARTS) if self._pooling_pays(rung(k)))
            if (start := next(passing, _POOLED_STARTS - 1 if self.selection_is_dear else -1)) < 0:
                return first, []
            first = rung(start).shape(self.ground, frequency)
        return first, [rung(start), rung(start + 1, is_retry=True)]


def _candidates(ground: Ground) -> Tensor:
    """In turn, a point anywhere in the data's box, and one that is a little way from a site.

    Each coordinate is one that the data have, as a query's is on a raster or among daily readings.
    """
    sites = ground.workspace.sites
    random, at_sites = Random(19, sites.x.device), sites.some_points[:_CANDIDATES]
    anywhere = torch.lerp(*bounding_box(sites.x), random.uniform(*at_sites.shape))
    # The columns that are no coordinates, such as tasks, keep the site's values.
    moves = (anywhere - at_sites) * ground.workspace.metric.any(1)
    points = torch.stack([at_sites + moves, at_sites + _LITTLE_WAY * moves], dim=1).flatten(0, 1)
    known = sites.x[random.integers(len(sites), _COORDINATES)]
    return known.gather(0, (points[:, None] - known).abs().argmin(1))


def _time_axis(workspace: Workspace) -> int:
    """The tree's axis that one of two rough factors reads alone, in three dimensions, or −1."""
    for term in workspace.sites.covariance.terms if workspace.dim == 3 else ():
        for factor in term.factors if is_tensor_product(term) else ():
            if isinstance(factor, Shifting) and factor.smoothness < math.inf:
                moves = (workspace.metric_inverse @ factor.metric).norm(dim=1)
                if len(axes := (moves > 1e-9 * moves.max()).nonzero()) == 1:
                    return int(axes)
    return -1


def _near_shape(need: float, dim: int, most: int, unlimited: bool) -> Shape:
    share = tile_share(dim)
    sites = max(need, 2 * WIDE) / (1 - share) ** dim
    if not unlimited:
        most = min(most, int(np.clip(_NEAR_GROWTH[dim] * sites, _FEWEST_NEAR, _MOST_NEAR[dim])))
    most = most // WIDE * WIDE
    return Shape(NEAR, int(min(sites, most / 1.5)), share, most // WIDE, most)


def _doubling(sites: int, most: int) -> Iterator[Rung]:
    while sites < most:
        yield rungs.UncompiledSites(sites)
        sites *= 2
    yield rungs.UncompiledSites(most)


def _selecting_rungs(ground: Ground, screening: Screening, most: int) -> Iterator[Rung]:
    """On ever smaller tiles, whose targets stand ever better for a query."""
    workspace, dim, worth = ground.workspace, ground.workspace.dim, np.median(screening.worths)
    sites = float(np.clip(_SELECTING_SHARE * screening.need, *_SELECTING_SITES))
    share = _SELECTING_WIDTH[min(dim, 4)] * tile_share(dim)

    def shape(narrower: int, chosen: int, widest: float, care: int) -> Shape:
        size = round(sites / narrower), share / math.sqrt(narrower)
        limits = min(chosen, most) // WIDE, costs.MOST_POOLED
        return Shape(
            SELECTED, *size, *limits, coarsest=float(widest), care=care, seeds=_SEEDS * precise
        )

    precise = bool(worth <= costs.PRECISE)
    if not workspace.is_spatial:
        yield rungs.SelectedAverages(shape(1, most, WIDE, 2), is_wide=False)
        return
    widest = _WIDEST_IF_PRECISE if precise else np.clip(_WIDEST_PER_WORTH * worth, *_WIDEST[dim])
    # Units that overlap lose digits, which whole leaves keep. Noisy sites must be averaged anyway.
    delicate = ground.tol * screening.left_out.min() < _DELICATE * workspace.sites.prior_variance
    delicate = delicate and worth <= NOISY
    for narrower, chosen, coarser, care in _SELECTED:
        own = shape(narrower, chosen, coarser * widest, care)
        if delicate and narrower != _SELECTED[1][0]:
            own = shape(narrower, most, WIDE, 2 * care)._replace(listed=1)
        # Among precise sites, near misses line every rim.
        yield rungs.SelectedAverages(own, is_wide=narrower == 1 and not (precise or delicate))
