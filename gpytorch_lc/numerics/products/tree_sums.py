"""Direct sums in compiled loops, in any dimension, which skip the pairs too far apart to matter.

Both sets of points are sorted into the leaves of k-d trees. Two leaves are skipped if their boxes
are farther apart than a radius, beyond which all entries together are within the tolerance.
"""

import math
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ..dense.block_loops import new_block
from ..geometry.kdtree_loops import build_tree, leaves_within
from ..priors.compiled_kernel import DIM, FIRST, CompiledKernel
from ..priors.covariance import Covariance, Nonstationary
from ..priors.distances import squared_distances
from ..priors.families import Radial
from ..priors.kernel_loops import in_panels
from ..runtime.lanes import WIDE
from ..runtime.progress import progress
from ..runtime.speeds import COMPILED_ENTRY_SECONDS, COMPILED_FLOP_SECONDS
from ..runtime.threads import in_slices, in_steps
from .base import Product
from .tree_loops import LEAF, Side, subtract_sums

_SAMPLE_ROWS, _SAMPLE_COLUMNS = 32, 4096
# The share of the tolerance that the skipped pairs may take.
_SHARE = 0.3
# How many times more a row may skip than the average one, and the pairs that a sample may lack.
_SKEW, _UNSEEN = 4, 64
# What unequal lengthscales and amplitudes, or further factors, may take off a row's norm.
_UNEQUAL_SCALES = 0.1
# Pairs that take about as long as starting a thread.
_THREAD_PAIRS = 2**19


def _fading(kernel: CompiledKernel) -> dict[int, Radial]:
    """The factors that let far pairs be skipped, by their rows in the kernel's terms."""
    factors = enumerate(kernel.factors(kernel.covariance))
    return {row: f for row, f in factors if isinstance(f, Radial) and f.fades}


def _places(kernel: CompiledKernel, features: np.ndarray) -> np.ndarray:
    """The coordinates in which the term fades."""
    spans = kernel.terms.layout[list(_fading(kernel)) or [0]][:, [FIRST, DIM]]
    parts = [features[:, first : first + dim] for first, dim in spans]
    return parts[0] if len(parts) == 1 else np.hstack(parts)


def _envelope(fading: list[Radial], squared: Tensor) -> Tensor:
    """A bound on the correlation at these squared distances between `_places`.

    Finite supports account for so much of the distance. Over the rest, a product of mixtures of
    Gaussians fades at least as its slowest factor.
    """
    rest = squared - sum(f.support**2 for f in fading if f.support < math.inf)
    profiles = [f.profile(rest.clamp_min(0)) for f in fading if f.support == math.inf]
    return torch.stack(profiles).amax(0) if profiles else ((rest < 0) | (not fading)).double()


def _scales(term: Covariance, *features: np.ndarray) -> tuple[float, float]:
    """The least and greatest lengthscale, in the units of `_places`."""
    if not isinstance(term, Nonstationary):
        return 1.0, 1.0
    halves = np.concatenate([part[:, -2] for part in features])
    return math.sqrt(2 * halves.min()), math.sqrt(2 * halves.max())


class TreePlan:
    """The radius of a `TreeProduct`, and its cost in `seconds` for the whole workload."""

    def __init__(
        self,
        term: Covariance,
        x1: Tensor,
        x2: Tensor | None,
        tol: float,
        columns: int = 1,
        calls: int = 1,
    ) -> None:
        self.term, self.kernel = term, CompiledKernel(term, (x1 if x2 is None else x2)[0])
        self.targets = self.kernel.features(x1)
        self.sources = self.targets if x2 is None else self.kernel.features(x2)
        if not (np.isfinite(self.targets).all() and np.isfinite(self.sources).all()):
            raise ValueError("x / lengthscale has NaN or infinite values; make both finite.")
        shortest, self.longest = _scales(term, self.targets, self.sources)
        self.radius, share = self._radius(tol, shortest, mirrored=x2 is None)
        dim = _places(self.kernel, self.targets[:1]).shape[1]
        entry = COMPILED_ENTRY_SECONDS * (0.9 + 0.05 * dim) * self.kernel.cost
        entry *= (2.5 if isinstance(term, Nonstationary) else 1) * (0.6 if x2 is None else 1)
        flops = 2 * (0 if columns == 1 else WIDE * math.ceil(columns / WIDE))
        # The boxes of the leaves reach beyond the radius.
        reached = 1.4 if dim < 4 else 2.2
        self.neighbours = min(
            len(self.sources), reached * share * len(self.sources) + 2**dim * LEAF
        )
        call = len(self.targets) * self.neighbours * (entry + flops * COMPILED_FLOP_SECONDS)
        self.column_seconds = call / columns
        self.seconds = calls * call + 3e-7 * (len(self.targets) + len(self.sources)) + 2e-3

    def _radius(self, tol: float, shortest: float, mirrored: bool) -> tuple[float, float]:
        """The radius, and the share of the pairs within it."""
        rows, columns = (
            torch.from_numpy(_places(self.kernel, side[:: 1 + len(side) // count]))
            for side, count in ((self.targets, _SAMPLE_ROWS), (self.sources, _SAMPLE_COLUMNS))
        )
        squared = squared_distances(rows, columns).flatten()
        # A row's norm: a point's pair with itself would stand for many if it were in the sample.
        fading, apart = list(_fading(self.kernel).values()), squared[squared > 0] / shortest**2
        values = _envelope(fading, apart)
        for factor in (f for f in fading if f.support < math.inf):
            values *= factor.profile(apart.clone())
        norm = math.sqrt(mirrored + float(values.square().sum()) * len(self.sources) / len(squared))
        norm *= 1 if self.term.radial else _UNEQUAL_SCALES
        # The pairs to skip are as in the sample, with a few more at the radius that it may lack.
        radii = torch.from_numpy(np.geomspace(1, 250, 256))
        entries = _envelope(fading, radii.square()).square()
        shells = torch.bucketize(squared / self.longest**2, radii.square(), right=True)
        counts = shells.bincount(minlength=len(radii) + 1)[1:]
        beyond = _SKEW * (counts * entries).flip(0).cumsum(0).flip(0) + _UNSEEN * entries
        skipped = torch.minimum(beyond / len(squared), entries) * len(self.sources)
        enough = skipped.sqrt() <= _SHARE * tol * norm
        radius = self.longest * float(radii[enough][0]) if bool(enough.any()) else math.inf
        return radius, float((squared <= radius**2).double().mean())

    def build(self) -> "TreeProduct":
        return TreeProduct(self)


def _side(kernel: CompiledKernel, features: np.ndarray) -> Side:
    places = np.ascontiguousarray(_places(kernel, features))
    tree = build_tree(places, LEAF, WIDE)
    panels = in_panels(features, tree.rows)
    same = places.shape == features.shape
    return Side(panels, panels if same else in_panels(places, tree.rows), tree.boxes, tree.rows)


def _columns(rows: int, count: int) -> np.ndarray:
    block = np.empty((1, rows, 1)) if count == 1 else new_block(rows, count)
    block[:] = 0
    return block


class TreeProduct(Product):
    backend = "tree"

    def __init__(self, plan: TreePlan) -> None:
        self.term, self.kernel, self.seconds = plan.term, plan.kernel, plan.column_seconds
        self.radius, self.longest, self.neighbours = plan.radius, plan.longest, plan.neighbours
        self.sources = _side(plan.kernel, plan.sources)
        mirrored = plan.targets is plan.sources
        self.targets = self.sources if mirrored else _side(plan.kernel, plan.targets)

    def __call__(self, rhs: Tensor) -> Tensor:
        sums = self._sums(self.targets, self.radius, self.arranged(rhs), rhs.shape[1])
        return sums.to(rhs.device)

    def arranged(self, rhs: Tensor) -> np.ndarray:
        """Columns as the loops read them. The sign is turned, as the loops subtract."""
        columns, rows = rhs.detach().cpu().numpy(), self.sources.rows
        block = _columns(WIDE * len(self.sources.features), rhs.shape[1])
        for group, panel in enumerate(block):
            part = columns[rows, WIDE * group : WIDE * group + WIDE]
            np.negative(part, out=panel[: len(rows), : part.shape[1]])
        return block

    def at(self, x: Tensor, arranged: np.ndarray, count: int) -> Tensor:
        """The sums at other targets. One with a longer lengthscale than planned skips no pair."""
        features = self.kernel.features(x)
        result = torch.empty(len(x), count, dtype=torch.float64, device="cpu")
        longer = np.zeros(len(x), bool)
        if isinstance(self.term, Nonstationary):
            longer = 2 * features[:, -2] > self.longest**2 * (1 + 1e-12)
        for rows, radius in ((~longer, self.radius), (longer, math.inf)):
            if rows.any():
                result[rows] = self._sums(
                    _side(self.kernel, features[rows]), radius, arranged, count
                )
        return result.to(x.device)

    def sources_near(self, x: Tensor) -> np.ndarray:
        """The rows of the sources that `at` would sum over for any of the points, and some more."""
        features, (_, _, boxes, rows) = self.kernel.features(x), self.sources
        places, leaves = _places(self.kernel, features), len(boxes) // 2
        radius = self.radius * max(1.0, _scales(self.term, features)[1] / self.longest)
        found, wanted = np.empty(leaves, np.int64), np.zeros(leaves, bool)
        for box in np.stack([places, places], axis=-1):
            wanted[found[: leaves_within(boxes, box, radius, found)]] = True
        ends = np.arange(leaves + 1) * len(self.sources.features) // leaves * WIDE
        return rows[wanted.repeat(np.diff(ends.clip(max=len(rows))))]

    def _sums(self, targets: Side, radius: float, rhs: np.ndarray, count: int) -> Tensor:
        mirrored, leaves = targets is self.sources, np.arange(len(targets.boxes) // 2)
        pairs, size = len(targets.rows) * self.neighbours, WIDE * len(targets.features)
        pieces = int(min(torch.get_num_threads(), 1 + pairs // _THREAD_PAIRS))
        # Mirrored blocks land in any row, so each thread has its own sums.
        outs = [_columns(size, count) for _ in range(pieces if mirrored else 1)]
        add = partial(
            subtract_sums, self.kernel.terms, targets, self.sources, radius, mirrored, rhs
        )

        def run(start: int, stop: int) -> None:
            for piece in range(start, stop):
                room = np.empty(len(self.sources.boxes) // 2, np.int64)
                own = leaves[piece::pieces].copy()
                for first, last in in_steps(
                    0, len(own), 1 + _THREAD_PAIRS // int(LEAF * self.neighbours)
                ):
                    add(outs[piece % len(outs)], own[first:last], room)
                    bar.update(last - first)

        with progress("Kernel sums", len(leaves)) as bar:
            in_slices(run, pieces, 1)
        for more in outs[1:]:
            outs[0] += more
        result = np.empty((len(targets.rows), count))
        for group, panel in enumerate(outs[0]):
            part = result[:, WIDE * group : WIDE * group + WIDE]
            part[targets.rows] = panel[: len(result), : part.shape[1]]
        return torch.from_numpy(result)
