"""The list of rungs that a query tries in turn, until it passes its check on one.

Which rung comes next depends on the query's position and on its own results so far. So an answer
does not depend on the other points in the call.
"""

import math
import time
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ....numerics.kriging.tile_loops import Queries
from ....numerics.priors.compiled_kernel import is_compilable
from ....numerics.runtime.memo import Memo
from ....numerics.runtime.memory import memory_budget, row_blocks
from ....numerics.runtime.progress import progress
from ....regions import Region
from ...shared.accuracy import SD_FLOOR, VARIANCE_ROUNDING
from ...shared.dead_ends import tile_advice
from ...shared.solves import Solves
from ...shared.witnesses import Witnesses
from ...shared.workspace import Workspace
from . import rungs
from .compiled import CompiledTiles
from .design import choose_rungs
from .leaving_out import near_precisions
from .local import RUN, Group
from .rungs import Call, Ground, Rung
from .screening import Screening, root_box

# The share of the tolerance that a query's check must meet.
_SHARE = 0.95
_LARGEST_CACHE = 2**29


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
        witnesses: Witnesses,
        screening: Screening,
        exact_means: Callable[[Tensor], Tensor],
    ) -> None:
        self.tol, self.tally = _SHARE * solves.tol, defaultdict[str, Tally](Tally)
        self.built, self.rank, self.constant_time = 0, 0, True
        cache = Memo(min(memory_budget(workspace.memory) / 4, _LARGEST_CACHE))
        compilable = is_compilable(workspace.sites.covariance)
        error = self.tol * math.sqrt(screening.least)
        compiled = CompiledTiles(workspace, witnesses, cache, error) if compilable else None
        root = root_box(workspace, region)
        self.ground = Ground(workspace, region, solves, witnesses, self.tol, root, cache, compiled)
        self.first, listed = choose_rungs(self.ground, screening, partial(self._trial, exact_means))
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
        call = self.new_call(x, exact, keep)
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
        with progress("Leaving out", len(x), tile_advice(tol, len(x))) as bar:
            for run in row_blocks(len(x), 1, RUN):
                rows = workspace.tree.rows[run]
                call = self.new_call(x[rows], witnesses.weights[rows], keep=False)
                own = alpha[rows].cpu().numpy()
                call.queries = call.queries._replace(
                    tol=tol, sites=rows, weights=own, precision=np.empty(len(rows))
                )
                self._try((rung for rung in self.rungs if rung.leaves_out), call)
                found[rows] = np.where(call.queries.error <= tol, call.queries.precision, np.nan)
                bar.update(len(rows))
        return torch.from_numpy(found).to(x.device)

    @torch.no_grad()
    def _trial(
        self, exact_means: Callable[[Tensor], Tensor], rung: Rung, x: Tensor
    ) -> tuple[np.ndarray, np.ndarray]:
        """A `design.Trial`, which stays out of the tally."""
        call = self.new_call(x, exact_means(x), keep=False)
        rung.answer(self.ground, call)
        return call.queries.error <= self.tol, call.queries.units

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

    def new_call(self, x: Tensor, exact: Tensor, keep: bool) -> Call:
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
