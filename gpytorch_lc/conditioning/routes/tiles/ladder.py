"""The list of rungs that a query tries in turn, until it passes its check on one.

Which rung comes next depends on the query's position and on its own results so far. So an answer
does not depend on the other points in the call.
"""

import math
import time
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ....numerics.kriging.tile_loops import Queries
from ....numerics.priors.compiled_kernel import is_compilable
from ....numerics.priors.metric import is_tensor_product
from ....numerics.products.field import Field
from ....numerics.runtime.lanes import WIDE
from ....numerics.runtime.memo import Memo
from ....numerics.runtime.memory import memory_budget, row_blocks
from ....regions import Region
from ...shared import costs
from ...shared.accuracy import SD_FLOOR, VARIANCE_ROUNDING
from ...shared.solves import Solves
from ...shared.witnesses import Witnesses
from ...shared.workspace import Workspace
from . import rungs
from .bandwidth import Bandwidth
from .compiled import CompiledTiles
from .leaving_out import near_precisions
from .local import RUN, Group
from .rungs import Call, Ground, Rung, Shape
from .screening import NOISY, Screening, root_box, tile_share

# The share of the tolerance that a query's check must meet.
_SHARE = 0.95
_LARGEST_CACHE = 2**29
# How often a query that fails on pooled cells tries finer ones.
_POOLED_RETRIES = 2
# The nearest sites that a tile takes before selection is cheaper. In more than three dimensions
# it never is: on UCI protein it halves the sites, at nine times the cost for each cube of them.
_FEWEST_NEAR, _MOST_NEAR = 192, 640
# For each rung of selection, the sites that set its tiles' size and the most that it chooses.
_SELECTED = ((200, 512), (1000, 1536))
# The sites that set the size of a tile with combinations, and the near ones that it takes.
_COMBINING, _COMBINING_NEAR = 2500, 2000


@dataclass
class Tally:
    """The work of the rungs of one name so far: queries, those that passed, and the time."""

    asked: int = 0
    answered: int = 0
    seconds: float = 0.0


class Ladder:
    """The rungs for one region and tolerance.

    Attributes:
        first: The shape of the first rung's tiles, by which a map is cut into runs.
        built: How many tiles have been built.
        rank: The most numbers that any query has been conditioned on.
        constant_time: Whether every query so far has passed on a set of bounded size.
    """

    def __init__(
        self,
        workspace: Workspace,
        region: Region,
        solves: Solves,
        field: Field,
        witnesses: Witnesses,
        screening: Screening,
    ) -> None:
        self.tol, self.tally = _SHARE * solves.tol, defaultdict[str, Tally](Tally)
        self.built, self.rank, self.constant_time = 0, 0, True
        cache = Memo(min(memory_budget(workspace.memory) / 4, _LARGEST_CACHE))
        compilable = is_compilable(workspace.sites.covariance)
        compiled = CompiledTiles(workspace, witnesses, cache) if compilable else None
        root = root_box(workspace, region)
        self.ground = Ground(
            workspace, region, solves, field, witnesses, self.tol, root, cache, compiled
        )
        self.first, listed = _choose_rungs(self.ground, screening)
        named = workspace.costs.forced.rungs
        self.rungs = [*(r for r in listed if not named or r.name in named), rungs.AllData()]

    def locate(self, x: Tensor) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The first rung's tiles of (m, d) points, as `search_loops.locate` gives them."""
        return self.ground.locate(self.ground.workspace.places(x), self.first)

    @torch.no_grad()
    def climb(self, x: Tensor, exact: Tensor, keep: bool) -> tuple[Tensor, list[Group]]:
        """The variances at (m, d) points, and if `keep`, the predictors that gave them.

        Args:
            exact: (m, s), the witnesses' exact means there.
        """
        call = self._call(x, exact, keep)
        with torch.inference_mode(False), torch.no_grad():
            self._try(self.rungs, call)
        return torch.from_numpy(call.queries.variance).to(x.device), call.groups

    @torch.no_grad()
    def precisions(self, alpha: Tensor, tol: float) -> Tensor:
        """The diagonal of Σ⁻¹ as leave-one-out needs it: NaN where no tile will do."""
        workspace, witnesses = self.ground.workspace, self.ground.witnesses
        if self.ground.compiled is None:
            return near_precisions(workspace, witnesses, alpha, tol)
        x, found = workspace.sites.x, np.empty(len(alpha))
        for run in row_blocks(len(x), 1, RUN):
            rows = workspace.tree.rows[run]
            call = self._call(x[rows], witnesses.weights[rows], keep=False)
            own = alpha[rows].cpu().numpy()
            call.queries = call.queries._replace(
                tol=tol, sites=rows, weights=own, precision=np.empty(len(rows))
            )
            self._try((rung for rung in self.rungs if rung.leaves_out), call)
            found[rows] = np.where(call.queries.error <= tol, call.queries.precision, np.nan)
        return torch.from_numpy(found).to(x.device)

    def _try(self, listed: Iterable[Rung], call: Call) -> None:
        for rung in listed:
            if not (waiting := len(call.pending)):
                break
            start, call.asked, call.built = time.perf_counter(), 0, 0
            rung.answer(self.ground, call)
            with self.ground.cache.lock:
                tally = self.tally[rung.name]
                tally.asked += call.asked
                tally.answered += waiting - len(call.pending)
                tally.seconds += time.perf_counter() - start
                self.built, self.rank = self.built + call.built, max(self.rank, call.rank)
                self.constant_time &= call.constant_time

    def _call(self, x: Tensor, exact: Tensor, keep: bool) -> Call:
        workspace, compiled, count = self.ground.workspace, self.ground.compiled, len(x)
        prior = workspace.sites.covariance.diagonal(x).cpu().numpy().copy()
        queries = Queries(
            features=compiled.kernel.features(x) if compiled else np.empty((0, 0)),
            exact=np.ascontiguousarray(exact.cpu().numpy()),
            prior=prior,
            allowance=self.ground.witnesses.allowance,
            tol=self.tol,
            floor=SD_FLOOR**2,
            rounding=VARIANCE_ROUNDING / 2,
            variance=prior.copy(),
            error=np.full(count, np.inf),
            units=np.zeros(count, np.int64),
            settled=np.zeros(count, bool),
            sites=np.empty(0, np.int64),
            weights=np.empty(0),
            precision=np.empty(0),
        )
        return Call(x, exact, workspace.places(x), queries, keep, np.arange(count))


def _choose_rungs(ground: Ground, screening: Screening) -> tuple[Shape, list[Rung]]:
    """The shape of the first tiles, and the rungs below the one that takes all of the data."""
    workspace, need = ground.workspace, screening.need
    most = workspace.costs.most_tile_units(len(workspace.sites), workspace.dim)
    first = _near_shape(need, workspace.dim, most)
    if ground.compiled is None:
        return first, list(_doubling(int(min(max(2 * need, 64), most)), most))
    pooled, listed = _pooled_rungs(workspace, screening), list[Rung]()
    if pooled and pooled[0].variance is not None:
        first = pooled[0].typical_shape(ground)
    elif need <= _MOST_NEAR / 1.5 or not workspace.is_spatial:
        listed.append(rungs.NearSites(first))
    listed += [*pooled, *_selecting_rungs(workspace.dim, most)]
    ends_dense = workspace.dense_fits and len(workspace.sites) <= costs.DENSE_BEFORE_COMBINATIONS
    near = workspace.costs.at_most(_COMBINING_NEAR)
    # Where far sites matter one by one, a tile's combinations cost more than a query's solve.
    unscreened = is_tensor_product(workspace.sites.covariance) and need > near
    if workspace.is_spatial and (workspace.costs.forced.rungs or not (ends_dense or unscreened)):
        listed.append(rungs.DenseCombinations(_COMBINING, near))
    return first, listed


def _near_shape(need: float, dim: int, most: int) -> Shape:
    share = tile_share(dim)
    sites = max(need, 2 * WIDE) / (1 - share) ** dim
    near = np.clip(2.5 * sites, _FEWEST_NEAR, _MOST_NEAR) if dim <= 3 else math.inf
    most = int(min(near, most)) // WIDE * WIDE
    return Shape(int(min(sites, most / 1.5)), share, most // WIDE, most)


def _doubling(sites: int, most: int) -> Iterator[Rung]:
    while sites < most:
        yield rungs.UncompiledSites(sites)
        sites *= 2
    yield rungs.UncompiledSites(most)


def _pooled_rungs(workspace: Workspace, screening: Screening) -> list[rungs.PooledCells]:
    """Where the typical site is noisy, the first of them starts the ladder."""
    sites, typical = workspace.sites, float(np.median(screening.variances)) + 1e-300
    if not workspace.is_spatial or (bandwidth := Bandwidth.of(workspace, typical)) is None:
        return []
    most = workspace.costs.most_tile_units(len(sites), workspace.dim, pooled=True)
    shared = bandwidth, float(sites.noise.median()), most
    first = rungs.PooledCells(*shared, 0, typical if np.median(screening.worths) > NOISY else None)
    return [first, *(rungs.PooledCells(*shared, 1 + retry) for retry in range(_POOLED_RETRIES))]


def _selecting_rungs(dim: int, most: int) -> Iterator[Rung]:
    for sites, chosen in _SELECTED if dim <= 3 else [(most, most)]:
        units = min(chosen, most) // WIDE
        yield rungs.SelectedSites(
            Shape(min(sites, 4 * units), tile_share(dim), units, WIDE * units)
        )
        if chosen >= most:
            break
