"""Work on the data that does not depend on the region, done once and shared."""

import warnings
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from ...errors import PerformanceWarning
from ...numerics.priors.metric import metric_transform, pooling_tasks
from ...numerics.runtime.memo import Memo, remembered
from ...numerics.runtime.memory import memory_budget
from ...numerics.solvers.solver import CholeskySolver, iterative_solver
from .costs import DENSE_QUERY_SECONDS, CostModel, Forced
from .problem import Observations, Problem
from .solves import LazySolver, Solves

if TYPE_CHECKING:
    from ...numerics.geometry.kdtree_loops import Tree

# The solves that are kept for other regions. Each holds a preconditioner.
_KEPT_SOLVES = 2


class Workspace:
    """A problem, and what is computed from it on first use. Later observations join it lazily.

    Every result depends on its arguments alone, and never on what was computed before. A route
    keeps its own results here by `remembered`.

    Attributes:
        companions: (sites, p) columns of a trend. The problem then has no repeated points.
        costs: Its budget is fixed here, since a GPU's free memory falls as the work goes on.
    """

    def __init__(
        self,
        problem: Problem,
        memory: float | None = None,
        later: Observations | None = None,
        companions: Tensor | None = None,
        forced: Forced | None = None,
    ) -> None:
        self._earlier, self._later, self.memory = problem, later, memory
        self.companions, self.memo, self._solves = companions, Memo(), Memo(_KEPT_SOLVES)
        self.costs = CostModel(memory_budget(memory, problem.x.device), forced or Forced())
        self._warned: set[str] = set()

    def joined(self, more: Observations) -> "Workspace":
        later = more if self._later is None else self._later.joined(more)
        return Workspace(self._earlier, self.memory, later, forced=self.costs.forced)

    @property
    @remembered
    def problem(self) -> Problem:
        return self._earlier if self._later is None else self._earlier.joined(self._later)

    @property
    @remembered
    def sites(self) -> Problem:
        """The problem without repeated points, which is what solvers see."""
        return self.problem.without_repeats() if self.companions is None else self.problem

    @property
    @remembered
    def metric(self) -> Tensor:
        """(d, k): near in x @ metric means strongly correlated."""
        return metric_transform(self.problem.covariance, self.problem.x)

    @property
    def metric_inverse(self) -> Tensor:
        """(k, d): a move in x for each unit move in the metric's coordinates."""
        lengths = self.metric.norm(dim=1, keepdim=True).clamp_min(1e-300)
        return torch.linalg.pinv(self.metric / lengths) * (lengths > 1e-300).T / lengths.T

    @property
    def dim(self) -> int:
        """The number of the metric's coordinates."""
        return self.metric.shape[1]

    @property
    def is_spatial(self) -> bool:
        return self.dim <= 3

    def places(self, x: Tensor) -> np.ndarray:
        """(m, d) points in the coordinates of `tree`."""
        return ((x - self.sites.x[0]) @ self.metric).cpu().numpy()

    @property
    @remembered
    def tree(self) -> "Tree":
        """A k-d tree of the sites, in the metric."""
        from ...numerics.kriging.search_loops import site_tree

        sites = self.sites
        tasks = pooling_tasks(sites.covariance, sites.x) if self.is_spatial else None
        return site_tree(self.places(sites.x), None if tasks is None else tasks.cpu().numpy())

    @property
    def dense_fits(self) -> bool:
        return self.costs.dense_fits(len(self.sites))

    def solve_seconds(self, columns: int, tol: float = 1e-3) -> float:
        return self.costs.solve_seconds(len(self.sites), self.dim, columns, tol)

    @property
    def dense_query_seconds(self) -> float:
        return DENSE_QUERY_SECONDS * len(self.sites) ** 2 * self.dense_fits

    @property
    @remembered
    def _dense(self) -> LazySolver:
        sites = self.sites
        return LazySolver(partial(CholeskySolver, sites.covariance, sites.x, sites.noise))

    @remembered
    def dense_solves(self, tol: float) -> Solves:
        return Solves(self.sites, self.companions, tol, self.memory, self._dense)

    def solves(self, tol: float, columns: int = 1) -> Solves:
        """By the solver that is quickest for about so many columns."""
        with self.memo.lock:  # Always before that of `_solves`, or two threads could deadlock.
            return self._solves.get((tol, columns), partial(self._plan_solves, tol, columns), 1)

    def _plan_solves(self, tol: float, columns: int) -> Solves:
        sites, dense = self.sites, self.dense_solves(tol) if self.dense_fits else None
        options = sites.solver_tol(tol), columns, self.memory, dense is not None
        lazy = LazySolver(
            partial(iterative_solver, sites.covariance, sites.x, sites.noise, *options)
        )
        if dense and lazy() is None:
            return dense
        return Solves(sites, self.companions, tol, self.memory, lazy, False, dense)

    def warn_once(self, topic: str, message: str) -> None:
        if topic not in self._warned:
            warnings.warn(message, PerformanceWarning, stacklevel=3)
            self._warned.add(topic)
