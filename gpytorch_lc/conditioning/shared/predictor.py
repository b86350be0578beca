"""What every route hands back: the posterior of the zero-mean problem."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...numerics.priors.covariance import Covariance
from ...numerics.priors.random_features import require_spectrum
from ...numerics.runtime.memo import Memo
from ...numerics.runtime.memory import row_blocks
from ...numerics.runtime.progress import progress
from ...regions import Region, hull
from . import costs
from .accuracy import Errors
from .column_means import ColumnMeans, means_by_solves
from .inquiries import Answer, Inquiry, answer_by
from .paths import CorrectedPaths, Draws, Paths
from .precisions import precisions_by_solves
from .problem import Observations
from .solves import Solves
from .workspace import Workspace


class Against(NamedTuple):
    """The moments at fixed points, and their `cross` with other points and those's embedding."""

    mean: Tensor
    variance: Tensor
    cross: Callable[[Tensor, Tensor], Tensor]


class Predictor(ABC):
    """A route must give `mean` and `embed`. The other methods have defaults that suit any route,
    and it overrides those that it can do better.

    Points are float64 (..., m, d) in the region, and moments are differentiable in them.

    Attributes:
        route: Its name in the report.
        rank: The most linear combinations of the data that any point is conditioned on.
        errors: What the route's own check found.
        constant_time: Whether a query's cost is bounded whatever n is.
        everywhere: Whether it serves points outside the region as well.
        enforces_tol: Whether its errors must stay within the tolerance.
        chunk: How many points one call to `moments` should get.
        cheap_variance: Whether the variances at all of the data cost about what the means do.
        is_low_rank: Whether it rests on features of the kernel, which a wider box may have too.
        is_local: Whether it rests on the sites near each query, which any box has.
        checks_queries: Whether `judged` gives an error for each query.
        absorbs_after: Updates wait beside it, and go to `absorbing` once they exceed this many.
        most_pending: Past this many that were not absorbed, it is built again.
        tightest: To make room for updates, it is worth building to this share of `tol` at least.
        solves: Those with all of the data that it was built from, if it has any.
    """

    route: str
    rank: int
    errors: Errors
    covariance: Covariance
    constant_time: bool = True
    checked: str = "measured"
    everywhere: bool = False
    enforces_tol: bool = True
    chunk: int = 2**16
    cheap_variance: bool = False
    is_low_rank: bool = False
    is_local: bool = False
    checks_queries: bool = False
    absorbs_after: int = 0
    most_pending: int = 1024
    tightest: float = 0.0
    solves: Solves | None = None

    @abstractmethod
    def mean(self, x: Tensor) -> Tensor: ...

    @abstractmethod
    def embed(self, x: Tensor) -> Tensor:
        """(..., m, e): the part of a covariance's work that depends on one point alone."""

    def cross(self, x1: Tensor, embedded1: Tensor, x2: Tensor, embedded2: Tensor) -> Tensor:
        """The posterior covariance (..., m1, m2). By default the embedding is ψ in k − ψ·ψ."""
        return self.covariance(x1, x2) - embedded1 @ embedded2.mT

    def variance(self, x: Tensor) -> Tensor:
        explained = pointwise(lambda part: self.embed(part).square().sum(-1), x, self.rank)
        return self.covariance.diagonal(x) - explained

    def moments(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return self.mean(x), self.variance(x)

    def joint(self, x1: Tensor, x2: Tensor) -> Tensor:
        embedded = self.embed(x1)
        return self.cross(x1, embedded, x2, embedded if x2 is x1 else self.embed(x2))

    def query_errors(self, x: Tensor) -> Tensor:
        """(...): each query's own error in posterior sds, or zero if probes vouch for all."""
        return x.new_zeros(x.shape[:-1])

    def judged(self, x: Tensor) -> tuple[Tensor, ...]:
        """The mean, the variance and `query_errors`."""
        return *self.moments(x), self.query_errors(x)

    def absorbing(
        self, more: Observations, joined: Workspace | None, tol: float
    ) -> "Predictor | None":
        """The predictor of the `joined` data, if it can be had at a cost independent of n."""
        return None

    def relaxed(self, tol: float) -> "Predictor | None":
        """The same, if it can spend its accuracy beyond `tol` on absorbing updates."""
        return None

    def moved_to(self, region: Region) -> "Predictor | None":
        """The predictor for another region, if it can be had without the data."""
        return self if self.everywhere else None

    def solves_for(self, workspace: Workspace, tol: float, columns: int = 1) -> Solves:
        """Solves with its own data, for about so many columns."""
        if self.solves is not None and self.solves.serves(tol):
            return self.solves.for_columns(columns)
        return workspace.solves(tol, columns)

    def precisions(self, workspace: Workspace, tol: float) -> tuple[Tensor, Tensor]:
        """The diagonal of Σ⁻¹, and Σ⁻¹y, as leave-one-out needs them. Its region holds the data."""
        solved = self.solves_for(workspace, tol).solved(tol)
        allowed = tol - solved.error
        found = self.local_precisions(solved.alpha, allowed)
        if len(rows := found.isnan().nonzero()[:, 0]):
            solves = self.solves_for(workspace, allowed, len(rows))
            found[rows] = precisions_by_solves(solves, rows, allowed)
        return found, solved.alpha

    def local_precisions(self, alpha: Tensor, tol: float) -> Tensor:
        """Those entries of the diagonal that need only part of the data, and NaN for the rest."""
        return torch.full_like(alpha, torch.nan)

    def column_means(self, workspace: Workspace, region: Region, tol: float) -> ColumnMeans:
        """The means that the workspace's companions would have as targets."""
        box = hull(workspace.sites.extent, region)
        return means_by_solves(self.solves_for(workspace, tol), corners(box), tol)

    def functionals(self, inquiry: Inquiry) -> Answer:
        """The posterior of linear functionals anywhere, each to `tol` in its own sd."""
        asked, workspace, tol = inquiry.asked, inquiry.data(), inquiry.tol
        columns = 1 if inquiry.wanted == "mean" else len(asked) * asked.width
        seconds = workspace.solve_seconds(columns) + columns * workspace.dense_query_seconds
        is_long = seconds > costs.SOLVES_BEFORE_TILES * workspace.solve_seconds(costs.TILE_COLUMNS)
        if is_long and asked.terms is None and (tiles := inquiry.route(workspace, "tiles", tol)):
            return tiles.functionals(inquiry)
        return answer_by(inquiry, self.solves_for(workspace, tol))

    def variance_bounds(self) -> list[Callable[[Tensor], Tensor]]:
        """Cheap upper bounds on the variances at (m, d) points, from the loosest on."""
        return []

    def against(self, x: Tensor) -> "Against":
        """For (m, d) points whose covariances with others will be wanted again and again."""
        embedded = self.embed(x)
        return Against(*self.moments(x), partial(self.cross, x, embedded))

    def coefficients(self) -> tuple[Tensor, Tensor]:
        """The mean and the covariance of a trend's coefficients."""
        raise NotImplementedError("Only a predictor with a trend has coefficients.")

    def covariance_with_coefficients(self, x: Tensor) -> Tensor:
        """(..., m, p): the posterior covariance of f with a trend's coefficients."""
        raise NotImplementedError("Only a predictor with a trend has coefficients.")

    def paths(self, draws: Draws) -> Paths | None:
        """Posterior draws as functions. None if the pending updates must join the data first."""
        require_spectrum(self.covariance)
        solves_for = Workspace.solves if draws.pending else self.solves_for
        return CorrectedPaths(solves_for(draws.data(), draws.tol, draws.size), draws)

    def state(self) -> dict[str, Any] | None:
        """What a file must hold. None if it holds the data, and `load` builds the predictor."""
        return None

    def observed_points(self) -> Tensor | None:
        """Points that start with some of the data, if it keeps any such."""
        return None

    def tasks(self, x: Tensor, count: int) -> list[Tensor]:
        """The rows of (m, d) points in about `count` groups, which share as little work as may."""
        return list(torch.arange(len(x), device=x.device).tensor_split(count))

    @cached_property
    def last_targets(self) -> Memo:
        """Keeps one result of `against`."""
        return Memo(1)

    @property
    def tiles_built(self) -> int:
        return 0


def fields_of(source: Any, names: str) -> dict[str, Any]:
    return {name: getattr(source, name) for name in names.split()}


def corners(box: Region) -> Tensor:
    return torch.stack([box.lower, box.upper])


def pointwise(
    function: Callable[[Tensor], Tensor],
    x: Tensor,
    width: int = 1,
    advice: Callable[[float], str] | None = None,
) -> Tensor:
    """Apply a function of (m, d) points to (..., d), if each point needs `width` numbers of room.

    Blocks keep over a hundred points even when wide, since fewer would starve a matrix product.
    `advice` is as for `progress`.
    """
    points = x.reshape(-1, x.shape[-1])
    blocks = list(row_blocks(len(points), width, max(2**20, min(512 * width, 2**22))))
    if len(blocks) <= 1:
        values = function(points)
    else:
        parts = []
        with progress("Predicting", len(points), advice) as bar:
            for rows in blocks:
                parts.append(function(points[rows]))
                bar.update(rows.stop - rows.start)
        values = torch.cat(parts)
    return values.reshape(x.shape[:-1] + values.shape[1:])
