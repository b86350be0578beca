"""Condition functionals on one tile, and check them there by the witnesses."""

import math
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ....numerics.dense.block_loops import from_block
from ....numerics.kriging.functional_loops import Moments, Readings, look
from ....numerics.kriging.tile_loops import Queries
from ....numerics.priors.compiled_kernel import CompiledKernel, is_compilable
from ...shared.findings import Findings
from ...shared.witnesses import Witnesses
from .kept import KeptTile
from .local import Factored

# The share of `tol` that sums by proxies may lose where they are checked. That vouches for the rest
# of a run, as far as variances so many times smaller beside their scales.
_PROXY_SHARE, _VOUCHED = 0.02, 4.0


def _on_host(values: Tensor) -> np.ndarray:
    return values.cpu().numpy().copy()


class Looks:
    """Each look sets its groups' errors in `queries`. A group that has passed gets no more.

    Args:
        exact: (groups, width, s), the witnesses' exact means.
    """

    def __init__(
        self, found: Findings, witnesses: Witnesses, exact: Tensor, queries: Queries
    ) -> None:
        self.found, self.witnesses, self.exact = found, witnesses, exact
        self.queries = queries._replace(tol=found.tol, allowance=witnesses.allowance)
        self.moments = Moments(*map(_on_host, (exact, found.prior, found.scales, found.prior)))

    @cached_property
    def readings(self) -> Readings | None:
        """For the compiled `look`, if the kernel has one."""
        found = self.found
        asked, sites = found.asked, found.workspace.sites.x
        if not is_compilable(found.kernel) or (summed := asked.in_loops(found.kernel)) is None:
            return None
        kernel, starts = CompiledKernel(summed[0], sites[0]), _on_host(asked.starts)
        features = kernel.features(sites), kernel.features(asked.x), _on_host(summed[1])
        return Readings(kernel.terms, *features, np.append(starts, len(asked.x)), asked.order > 0)

    def at_sites(self, tile: Factored, rows: np.ndarray) -> None:
        """By sums over all of the tile's sites."""
        self._keep(tile, rows, self._in_torch(tile, rows, by_proxies=False))

    def at_proxies(self, tile: KeptTile, rows: np.ndarray, vouched: float) -> float:
        """Or at the sites, if the proxies do not serve.

        Args:
            vouched: The least variance, over its scale, for which proxies are known to serve.

        Returns:
            The same, after this look.
        """
        if self.readings is None:
            root = self._in_torch(tile, rows, by_proxies=True)
        else:
            block = look(tile.tile, self.readings, self.moments, self.queries, rows)
            root = from_block(block, block.shape[1], len(rows) * self.found.asked.width)
        if len(passed := rows[self._have_passed(rows)]) and tile.has_proxies:
            # Proxies are made for f at points, so they are checked where the most variance cancels.
            variances = self.moments.blocks[passed].diagonal(0, 1, 2)
            scales = self.moments.scales[passed]
            # Zero weights show nothing, so they must not be the ones checked.
            shares = np.where(scales > 0, variances / np.maximum(scales, 1e-300), np.inf).min(1)
            if shares[row := shares.argmin()] < vouched:
                if not self._proxies_serve(tile, passed[row, None], variances[row]):
                    self.at_sites(tile, rows)
                    return math.inf
                vouched = shares[row] / _VOUCHED
        self._keep(tile, rows, root)
        return vouched

    def record(self) -> None:
        """Those that have passed."""
        rows = np.flatnonzero(self._have_passed(slice(None)))
        self.found.record(self._tensor(rows), self._tensor(self.moments.blocks[rows]))

    def _have_passed(self, rows: np.ndarray | slice) -> np.ndarray:
        return self.queries.error[rows] <= self.queries.tol

    def _tensor(self, values: np.ndarray) -> Tensor:
        return torch.from_numpy(values.copy()).to(self.exact.device)

    def _given(self, tile: Factored, index: Tensor, by_proxies: bool) -> tuple[Tensor, Tensor]:
        """ψ (groups, width, r), and each group's covariance given the tile."""
        found, asked = self.found, self.found.asked[index]
        root = tile.roots(lambda x: asked.cross(found.kernel, x).flatten(0, 1).T, by_proxies)
        root = root.T.reshape(len(index), asked.width, -1)
        return root, found.prior[index] - root @ root.mT

    def _in_torch(self, tile: Factored, rows: np.ndarray, by_proxies: bool) -> np.ndarray:
        """As the compiled `look`, for any kernel. Gives ψ (r, groups · width)."""
        root, blocks = self._given(tile, index := self._tensor(rows), by_proxies)
        misses = self.exact[index] - root @ tile.whitened_data(self.witnesses)
        errors = self.found.errors(index, blocks, self.witnesses.excess(misses))
        self.queries.error[rows], self.moments.blocks[rows] = _on_host(errors), _on_host(blocks)
        return _on_host(root.flatten(0, 1).T)

    def _proxies_serve(self, tile: KeptTile, row: np.ndarray, variances: np.ndarray) -> bool:
        exact = self._given(tile, index := self._tensor(row), by_proxies=False)[1]
        gaps = exact.diagonal(dim1=1, dim2=2) - self._tensor(variances)
        return float(self.found.errors(index, exact, gaps.abs())) <= _PROXY_SHARE * self.found.tol

    def _keep(self, tile: Factored, rows: np.ndarray, root: np.ndarray) -> None:
        """The kriging weights of those that passed, if their joint covariance may be read."""
        if self.found.keeps and (passed := self._have_passed(rows)).any():
            weights = tile.unwhiten(self._tensor(root[:, passed])).T
            self.found.keep(self._tensor(rows[passed]), tile.support, weights)
