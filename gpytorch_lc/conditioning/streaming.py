"""The smooth route on data that are never held at once: their statistics add across batches."""

import math
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..errors import ToleranceError
from ..models.noise import ExtraNoise
from ..models.snapshot import read_model
from ..numerics.runtime.memory import memory_budget, require_memory, row_blocks
from ..numerics.runtime.progress import progress
from ..numerics.smooth import SeparableBasis, grid_sizes
from ..numerics.smooth.weight_space import Regression
from ..regions import Region, around, check_region, hull
from ..streams.summaries import Reader, StreamedData, require_separable
from .result.frame import Frame
from .result.posterior import Posterior
from .routes.smooth.building import from_statistics
from .routes.smooth.features import Basis, choose_probes
from .shared.accuracy import unreachable
from .shared.costs import CostModel

_PROBE_SAMPLE = 256


def condition_on_stream(
    model: Any, data: Any, region: Region | None, extent: Any, tol: float, memory: float | None
) -> tuple[tuple[Posterior, Frame, Tensor | None], ExtraNoise]:
    """The posterior, its frame, and the model's noise if that is one number."""
    source = StreamedData(model, data, extent, region)
    (mean, covariance, x, _, noise), extra, *_ = read_model(source.model)
    if extra.nugget:
        raise ValueError("With data=, the kernel cannot add a nugget; make it part of the noise.")
    frame = require_separable(covariance)
    if region is None:
        region = source.box if source.surveyed else around(source.box.lower, source.box.upper)
    region = check_region(source.stream.matched(region, "region"), x.shape[1])._moved(
        torch.zeros_like(x[0])
    )
    shared_noise = noise.min() if bool(noise.min() == noise.max()) else None
    reader = Reader(hull(source.box, region), mean, shared_noise, extra.learned)
    box = frame, *reader.bounds(frame)
    limit = CostModel(memory_budget(memory, x.device)).most_features()
    sizes = grid_sizes(covariance, *box)
    remedy = "Pass a smaller extent, or raise memory=."
    require_memory(
        600 * math.prod(sizes or ()), f"A grid of {sizes} statistics", remedy, memory, x.device
    )
    # Refuse before the pass where even the noisiest data would need too many features.
    if not sizes or len(SeparableBasis.build(covariance, *box, cutoff=tol / 1e3).energies) > limit:
        raise ToleranceError(
            f"tol={tol:g} cannot be met from a stream: {reader.box} spans so many lengthscales "
            f"that it needs more than {limit} features. Pass a larger tol, more memory= or a "
            "smaller extent, or put the data in the model and leave out data=."
        )
    summary = source.summarize(reader, frame, sizes, _PROBE_SAMPLE)
    region, points = region._moved(-reader.origin), summary.sample[:, :-2] - reader.origin
    precision = float(summary.statistics.precision.sum())
    predictor = from_statistics(
        covariance,
        lambda: summary.statistics,
        box,
        region,
        choose_probes(region, points),
        tol,
        signal_to_noise=max(1.0, float(covariance.diagonal(points).max()) * precision),
        limit=limit,
        reread=None if source.stream.once else partial(_reread, source, reader),
    )
    if predictor is None or predictor.errors.worst > tol:
        reached = math.inf if predictor is None else predictor.errors.worst
        rounded = predictor is not None and predictor.error_parts[1].worst > tol / 2
        cause = "of rounding in float64" + ("" if rounded else f" or the limit of {limit} features")
        hint = " (data that can be read twice keep more digits)" if source.stream.once else ""
        raise unreachable(tol, reached, cause + hint)
    posterior = Posterior(predictor, region, tol, tol, None)
    own = Frame(mean, covariance, reader.origin, x.shape[1], columns=source.stream.columns)
    return (posterior, own, shared_noise), extra


def _reread(source: StreamedData, reader: Reader, basis: Basis) -> Regression:
    """A slower pass, in this process, which keeps twice the digits that the statistics do."""
    regression, count = Regression.prior(len(basis.energies), reader.origin), 0
    with progress("Reading the stream again") as bar:
        for x, y, noise in map(reader.read, source.stream.batches()):
            for rows in row_blocks(len(x), 1, 4096):
                regression = regression.absorb(basis(x[rows]), y[rows], noise[rows])
            count += len(x)
            bar.update(len(x))
    source.require_same(count)
    return regression
