"""Choose a product back end by estimated cost."""

import math
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, TypeGuard

from torch import Tensor

from ..priors.compiled_kernel import is_compilable
from ..priors.covariance import Covariance, Nonstationary, Stationary, sum_of
from ..priors.factor import Shifting
from ..runtime.memory import memory_budget
from ..runtime.speeds import SECONDS_PER_FLOP, SECONDS_PER_KERNEL_ENTRY
from .base import Product, SumProduct
from .direct_sums import DirectProduct
from .host import HostProduct, belongs_on_host, host_term
from .keops import keops_may_serve, keops_product
from .pieces import Piece, PiecewiseProduct, cut_into_pieces
from .raster import Raster, RasterProduct, find_raster
from .stations import StationProduct, Stations, find_stations

if TYPE_CHECKING:
    from .split import SplitPlan
    from .tree_sums import TreePlan

BACKENDS = ("auto", "torch", "keops", "tree", "fft", "nufft", "split")
# float64 allows no fast product to do better.
SMALLEST_TOL = 1e-13
# Past this the mixture of Gaussians is too finely spaced to tabulate.
_LARGEST_NU = 1e4
# Direct sums over so few pairs cost about as much as one call of a fast product.
_FEW_PAIRS = 2**19
# Seconds that planning a grid takes, fixed and for each point.
_LEAST_PLANNING, _PLANNING_PER_POINT = 0.02, 3e-7
# Bytes of the stations' spectra, past which reading them costs as much as other methods.
_LARGEST_SPECTRA = 2**30
# Sources up to which a piece is summed directly, and the seconds for each point and column of one
# that has a grid: uniform points in space and time.
_LEAF_SOURCES, _PIECE_SECONDS = 2048, 8e-8
# Pairs, over all calls, past which a GPU's direct sums go to KeOps, which takes seconds to compile.
_KEOPS_PAIRS = 1e9


@dataclass(frozen=True)
class Request:
    """The points and options that all the terms of a kernel share."""

    x1: Tensor
    x2: Tensor | None
    tol: float
    backend: str
    columns: int
    calls: int
    memory: float | None

    def __post_init__(self) -> None:
        if self.backend not in BACKENDS:
            raise ValueError(f"backend is {self.backend!r}; choose one of {', '.join(BACKENDS)}.")

    @property
    def sources(self) -> Tensor:
        return self.x1 if self.x2 is None else self.x2


def plan_product(
    covariance: Covariance,
    x1: Tensor,
    x2: Tensor | None = None,
    *,
    tol: float = 1e-9,
    backend: str = "auto",
    columns: int = 1,
    calls: int = 1,
    memory: float | None = None,
) -> Product:
    """Prepare K(x1, x2) for about `calls` products with `columns` columns each.

    Args:
        covariance: The kernel. Each term of a sum gets its own method.
        x1: (n, d) targets, in float64.
        x2: (m, d) sources. None means x1, and gives a product that is symmetric to rounding.
        tol: The relative 2-norm error for a random vector. Below 1e-13 it counts as 1e-13.
        backend: One of BACKENDS. "auto" takes the least estimated cost, set-up included.
        columns: The columns in a typical call.
        calls: The calls expected. With 1, no near field is stored.
        memory: Bytes for grids and stored near fields.

    Raises:
        ValueError: If the back end that was named cannot serve this kernel on these points.
    """
    x2 = None if x2 is x1 else x2
    request = Request(x1, x2, tol, backend, max(1, columns), max(1, calls), memory)
    methods = [choose_method(term, request, len(covariance.terms)) for term in covariance.terms]
    parts, direct = [], []
    for term, method in zip(covariance.terms, methods, strict=True):
        if method is None:
            direct.append(term)
        else:
            fast = _fast_product(term, method, request)
            parts.append(fast if x1.is_cpu else HostProduct(fast))
    if direct:
        parts.append(_direct_product(sum_of(direct), request))
    return parts[0] if len(parts) == 1 else SumProduct(parts)


def _fast_product(term: Covariance, method: Any, request: Request) -> Product:
    """The product on the host for a result of `choose_method`."""
    if isinstance(method, Raster):
        return RasterProduct(term, method)
    if isinstance(method, list):
        points = request.x1.cpu(), None if request.x2 is None else request.x2.cpu()
        return PiecewiseProduct(method, *points, partial(_plan_piece, request))
    if isinstance(method, Stations):
        return StationProduct(host_term(term), method)
    return method.build()


def _direct_product(covariance: Covariance, request: Request) -> Product:
    """Direct sums on the points' device: by KeOps if it is named, or for many pairs on a GPU."""
    x1, sources, keops = request.x1, request.sources, request.backend == "keops"
    if request.backend == "auto" and not x1.is_cpu:
        many = len(x1) * len(sources) * request.calls > _KEOPS_PAIRS
        keops = many and keops_may_serve(covariance, x1)
    product = keops_product(covariance, x1, sources) if keops else None
    return product or DirectProduct(covariance, x1, sources)


def _plan_piece(
    request: Request, term: Covariance, x1: Tensor, x2: Tensor | None, features: int, share: float
) -> Product:
    options: Any = {"columns": request.columns * features, "calls": request.calls}
    return plan_product(
        term, x1, x2, tol=request.tol, memory=memory_budget(request.memory) * share, **options
    )


def _for_product_kernel(term: Covariance, request: Request, tree: "TreePlan", memory: float) -> Any:
    """The cheapest of the tree, stations and pieces."""
    x1, sources, tol = request.x1, request.sources, max(request.tol, SMALLEST_TOL)
    if request.x2 is None and all(isinstance(factor, Shifting) for factor in term.factors):
        stations = find_stations(term, x1, tol, min(memory / 2, _LARGEST_SPECTRA))
        if stations and stations.seconds(request.columns, request.calls) < tree.seconds:
            return stations
    pieces = cut_into_pieces(host_term(term), sources.cpu(), _LEAF_SOURCES)
    if pieces is None:
        return tree
    passes = sum(piece.right.numel() for piece in pieces) / len(sources)
    each = _PIECE_SECONDS * request.calls * (2 + request.columns) + _PLANNING_PER_POINT
    seconds = _LEAST_PLANNING * len(pieces) + passes * (len(x1) + len(sources)) * each
    return pieces if seconds < tree.seconds else tree


def choose_method(
    term: Covariance,
    request: Request,
    terms: int = 1,
    entry_cost: float = 1.0,
    split_margin: float = 1.0,
) -> "Raster | Stations | SplitPlan | TreePlan | list[Piece] | None":
    """How to apply one of a kernel's `terms`; None means direct sums.

    `entry_cost` multiplies the cost of a kernel entry, and `split_margin` a split's tolerance.
    """
    x1, x2, backend = request.x1, request.x2, request.backend
    pairs, points = len(x1) * len(request.sources), len(x1) + len(request.sources)
    if backend in ("torch", "keops") or not pairs:
        return None
    direct = math.inf
    if backend == "auto":
        entry = (
            SECONDS_PER_KERNEL_ENTRY * _relative_cost(term) + 2 * SECONDS_PER_FLOP * request.columns
        )
        direct = entry_cost * request.calls * pairs * entry
        if pairs < _FEW_PAIRS or direct < 5e-3 + 5e-7 * points:
            return None
        if not x1.is_cpu and not belongs_on_host(term, x1):
            return None
    tol, memory = max(request.tol, SMALLEST_TOL), memory_budget(request.memory) / terms
    work = request.calls * request.columns

    known, automatic = is_compilable(term), backend == "auto"
    # The cheapest so far. Gradients, which have an `entry_cost`, know only rasters and splits.
    best: Any = None
    if backend == "tree" and not known:
        raise ValueError('backend="tree" needs kernels that are recognised; use backend="auto".')
    if known and backend in ("auto", "tree"):
        from .tree_sums import TreePlan

        tree = TreePlan(term, x1, x2, tol, request.columns, request.calls)
        if entry_cost == 1 and tree.seconds < direct:
            best, direct = tree, tree.seconds
        if not automatic or direct < _LEAST_PLANNING + _PLANNING_PER_POINT * points:
            return best
        if term.factors and not term.radial:
            return _for_product_kernel(term, request, tree, memory) if entry_cost == 1 else None

    if term.radial and backend in ("auto", "fft"):
        most_cells = memory / 96 if backend == "fft" else min(memory / 96, 50.0 * points)
        raster = find_raster(term, x1, x2, most_cells)
        if raster is not None and raster.error <= tol and raster.bytes <= memory:
            if (seconds := raster.seconds * (work + 4)) < direct:
                best, direct = raster, seconds
        elif backend == "fft":
            raise ValueError(f'backend="fft" {_why_no_fft(term, raster, tol)}; use backend="auto".')
        elif x2 is None and entry_cost == 1:
            stations = find_stations(term, x1, tol, min(memory / 2, _LARGEST_SPECTRA))
            if stations and (seconds := stations.seconds(request.columns, request.calls)) < direct:
                best, direct = stations, seconds
    elif backend == "fft":
        raise ValueError(f'backend="fft" {_why_no_fft(term, None, tol)}; use backend="auto".')
    # No split is cheaper than this, so do not pay to plan one.
    if backend == "fft" or direct < 0.01 + points * (2e-7 + 1e-7 * work):
        return best

    if can_split(term):
        from .split import SplitPlan
        from .tuning import Workload

        tol = max(tol * split_margin, SMALLEST_TOL)
        plan = SplitPlan(
            term, x1, x2, tol, Workload(request.columns, request.calls, memory, entry_cost)
        )
        return plan if plan.seconds < direct else best
    if not automatic:
        raise ValueError(
            f'backend="{backend}" needs Matérn or RBF kernels, stationary or not, on 1 to 3 '
            'dimensions, or 4 if stationary; use backend="auto" or "torch".'
        )
    return best


def _relative_cost(term: Covariance) -> float:
    """Relative to a stationary kernel with a closed form."""
    if not isinstance(term, Stationary | Nonstationary):
        return 2.0 * len(term.factors) or 1.0
    tabulated = term.nu not in (0.5, 1.5, 2.5, math.inf)
    return (2.5 if isinstance(term, Nonstationary) else 1.0) + 6.0 * tabulated


def can_split(term: Covariance) -> TypeGuard[Stationary | Nonstationary]:
    if not isinstance(term, Stationary | Nonstationary):
        return False
    dim = term.transform.shape[1] if isinstance(term, Stationary) else len(term.columns)
    return 1 <= dim <= 3 + isinstance(term, Stationary) and not _LARGEST_NU < term.nu < math.inf


def _why_no_fft(term: Covariance, raster: Raster | None, tol: float) -> str:
    if not term.radial:
        return "needs stationary kernels of a distance, such as Matérn or RBF"
    if raster is not None and raster.error > tol:
        return (
            f"needs points on a grid, and these are off it by enough for an error of "
            f"{raster.error:.1e}, above tol={tol:.1e}"
        )
    return "needs points on an equispaced, axis-aligned grid that fits in the memory budget"
