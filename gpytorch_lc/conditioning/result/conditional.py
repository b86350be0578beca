"""The posterior that users hold."""

import os
import time
import warnings
from typing import Any

import numpy as np
import torch
from linear_operator import LinearOperator
from torch import Tensor

from ...errors import NumericalWarning, PerformanceWarning
from ...inputs import (
    answer_dtype,
    as_count,
    as_tensor,
    require_coordinates,
    require_finite,
    require_variance,
    shape_points,
)
from ...models.noise import ExtraNoise
from ...models.stored_prior import prior_state
from ...numerics.priors.mean import MeanFunction
from ...numerics.runtime.memory import row_blocks
from ...numerics.runtime.progress import progress
from ...operators.conditional import (
    ConditionalCovarianceOperator,
    CovarianceSource,
    DenseCovarianceOperator,
    SharedRows,
)
from ...operators.distribution import PosteriorNormal
from ...regions import Region, check_region
from ..routes.tiles import TiledPredictor
from ..shared.problem import Observations
from ..shared.user_code import as_written, guarded_mean
from ..storage.files import State, write_file
from ..storage.states import predictor_state, prior_checks, region_state
from .nugget import WithNugget, numbered
from .posterior import Posterior
from .report import Report
from .sample_paths import SamplePaths
from .updating import UpdatedPredictor


class Conditional:
    """The posterior of the latent f, as made by `condition`. It never changes once made.

    Queries may be tensors, arrays, data frames or lists. Answers are tensors in the query's
    floating dtype and on its device. Several threads may query at once.
    """

    def __init__(
        self,
        posterior: Posterior,
        mean: MeanFunction,
        origin: Tensor,
        noise: Tensor | None,
        seconds: float,
        fixed_rank: bool = False,
        extra: ExtraNoise | None = None,
    ) -> None:
        self._posterior, self._mean, self._origin = posterior, guarded_mean(mean), origin
        self._noise, self._seconds, self._fixed_rank = noise, seconds, fixed_rank
        # `noise` is an observation's whole variance, and so includes `extra.observed`.
        self._extra = extra or ExtraNoise()

    def __repr__(self) -> str:
        return f"Conditional on {self.region}\n{self.report}"

    def __deepcopy__(self, memo: dict[int, Any]) -> "Conditional":
        return self  # It never changes, and an update may tie it to an autograd graph.

    @property
    def region(self) -> Region:
        """Where queries are fast."""
        return self._posterior.region._moved(self._origin)

    @property
    def batch_shape(self) -> torch.Size:
        """Empty, except after a batched `update`."""
        return self._posterior.batch_shape

    @property
    def report(self) -> Report:
        predictor = self._posterior.predictor()
        base = predictor.base if isinstance(predictor, UpdatedPredictor) else predictor
        tiles = base.ladder.built if isinstance(base, TiledPredictor) else 0
        return Report(
            predictor.route,
            predictor.rank,
            *predictor.errors,
            predictor.constant_time,
            self._seconds,
            self._posterior.tol,
            predictor.checked,
            tiles,
            self._posterior.reasons,
            base.enforces_tol and not self._fixed_rank,
        )

    def __call__(self, x: Any) -> PosteriorNormal:
        """The joint distribution of f at x (..., m, d), differentiable in x.

        The covariance is lazy: `.variance` costs O(m), and never builds the m × m matrix.
        """
        query = self._query(x)
        self._warn_if_outside(self._posterior.levels(self._centred(query)))
        return self._distribution(query, answer_dtype(query))

    def _distribution(
        self, query: Tensor, dtype: torch.dtype, shared: SharedRows | None = None
    ) -> PosteriorNormal:
        def mean_at(x: Tensor) -> Tensor:
            return self._posterior.evaluate("mean", self._centred(x))[0] + self._prior_mean(x)

        if shared is None:
            mean = mean_at(query).to(query.device, dtype)
        else:
            common = mean_at(query[(0,) * (query.ndim - 2)][: shared.count].detach())
            own = mean_at(query[..., shared.count :, :])
            mean = torch.cat([common.expand(*own.shape[:-1], -1), own], dim=-1)
            mean = shared.noted(mean.to(query.device, dtype), None)
        points = self._centred(query)
        tol = self._posterior.tol
        covariance: LinearOperator
        source: CovarianceSource = self._posterior
        if self._extra.nugget:
            source, points = WithNugget(source, self._extra.nugget), numbered(points)
        if self.batch_shape:  # Its rows belong to batch members, and cannot be indexed lazily.
            joint = source.joint(points, points).expand(*mean.shape, -1)
            covariance = DenseCovarianceOperator(joint.to(query.device, dtype), tol=tol)
        else:
            points = points.to(query.device)
            covariance = ConditionalCovarianceOperator(
                points, points, source=source, tol=tol, answer_dtype=dtype, shared=shared
            )
        return PosteriorNormal(mean, covariance)

    def predict(self, x: Any, *, observation_noise: Any = False) -> tuple[Tensor, Tensor]:
        """The mean and variance of f at x (..., m, d), each (..., m), for any number of points.

        Works in chunks, so that memory beyond the results is bounded.

        Args:
            observation_noise: Give the variance of a new observation instead. True adds the
                model's noise, if that is one number. Otherwise pass variances, one for all points
                or one for each, to which any noise that the likelihood learns on top is added.
        """
        query = self._query(x)
        noise = self._observation_noise(observation_noise, query)
        mean, variance = self._in_chunks("moments", query)
        return mean, variance if noise is None else variance + noise.to(variance)

    def mean(self, x: Any) -> Tensor:
        """The mean of f at x (..., m, d), as (..., m), with none of the variance's work."""
        return self._in_chunks("mean", self._query(x))[0]

    def _observation_noise(self, given: Any, query: Tensor) -> Tensor | None:
        """What a new observation has beyond the variance of f, which includes any nugget."""
        if not isinstance(given, bool | np.bool_) and given is not None:
            return self._variances(given, query, "observation_noise") + self._extra.learned
        if given and self._noise is None:
            raise ValueError(
                "observation_noise is True, but the model has a noise for each of its points; "
                "pass the new points' variances as observation_noise=."
            )
        return self._noise - self._extra.nugget if given and self._noise is not None else None

    def _variances(self, given: Any, query: Tensor, name: str) -> Tensor:
        noise = as_tensor(given, name)
        noise = noise.reshape(()).expand(query.shape[-2]) if noise.numel() == 1 else noise
        noise = self._for_each_point(noise, query, name)
        require_variance(noise)
        return noise

    def _in_chunks(self, quantity: str, query: Tensor) -> tuple[Tensor, ...]:
        dtype, chunk = answer_dtype(query), self._posterior.predictor().chunk
        if self.batch_shape or query.numel() <= chunk * query.shape[-1]:
            values, _ = self._evaluate(quantity, query, warn=True)
            return tuple(part.to(query.device, dtype) for part in values)
        flat, warn = query.reshape(-1, query.shape[-1]), True
        results = [flat.new_empty(len(flat), dtype=dtype) for _ in range(1 + (quantity != "mean"))]
        with progress("Predicting", len(flat)) as bar:
            for rows in row_blocks(len(flat), 1, chunk):
                values, warned = self._evaluate(quantity, flat[rows], warn)
                for result, part in zip(results, values, strict=True):
                    result[rows] = part
                warn = warn and not warned
                bar.update(rows.stop - rows.start)
        return tuple(result.reshape(query.shape[:-1]) for result in results)

    def sample_paths(self, count: int = 1, *, seed: int | None = None) -> SamplePaths:
        """Posterior draws as functions: `paths(x)` maps (..., m, d) to (count, ..., m).

        The paths are the same at every call, differentiable in x, and cost O(m) for m points.
        On the smooth route they are exact draws of the features' weights, and hold on the
        region and among the data. Elsewhere they are prior draws from random features,
        corrected through the data, and hold everywhere. Their mean and covariance meet `tol`.

        Args:
            seed: Fixes the draws. The default takes one from torch's random state.
        """
        count = as_count(count, "count")
        if self._fixed_rank:
            raise ValueError(
                "A conditional made with rank= has no sample paths; call lc.condition without rank."
            )
        if self._extra.nugget:
            warnings.warn(
                f"The paths leave out the kernel's nugget of {self._extra.nugget:.3g}, since "
                "white noise is not a function. Add independent noise of that variance to them.",
                NumericalWarning,
                stacklevel=2,
            )
        if seed is None:
            seed = int(torch.randint(2**62, (), device="cpu"))
        seed = as_count(seed, "seed", minimum=0)
        return SamplePaths(self._posterior, self._mean, self._origin, count, seed)

    def update(self, x: Any, y: Any, *, noise: Any = None) -> "Conditional":
        """A new `Conditional` with observations y (..., q) at x (..., q, d) as well.

        Batched, and differentiable in x and y. The cost does not depend on n, except when the
        posterior has to be rebuilt to keep meeting `tol`.

        Args:
            noise: The new points' noise variance: one number, or one for each. The default
                is the model's, if that is one number. As for the model's own data, noise that its
                likelihood learns on top (`learn_additional_noise`) is added, as is a nugget.
        """
        start, query = time.perf_counter(), self._query(x)
        if self._fixed_rank:
            raise ValueError(
                "A conditional made with rank= has no tolerance to keep, and cannot be updated; "
                "call lc.condition without rank."
            )
        if noise is None and self._noise is None:
            raise ValueError(
                "noise is needed, since the model has one for each point; pass noise=."
            )
        y = self._for_each_point(y, query, "y")
        added = 0.0 if noise is None else self._extra.observed
        noise = self._variances(self._noise if noise is None else noise, query, "noise")
        if query.shape[-2] == 0:
            return self
        grad = torch.is_grad_enabled()
        # What is kept must serve later calls with gradients, whatever mode this one is in.
        with torch.inference_mode(False), torch.set_grad_enabled(grad):
            more = Observations(self._centred(query), y - self._prior_mean(query), noise + added)
            return self._successor(self._posterior.updated(more), start)

    def with_region(self, region: Region) -> "Conditional":
        """The same posterior, fast on another region. Work that no region affects is reused."""
        start, old = time.perf_counter(), self._posterior
        if self._fixed_rank:
            raise ValueError(
                "A conditional made with rank= is tied to its region; call lc.condition."
            )
        region = check_region(region, len(self._origin))._moved(-self._origin)
        return self._successor(old.moved_to(region), start)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a file for `lc.load`, atomically.

        The smooth and region routes store no data, unless a query may need them: with a kernel
        that is not a sum of stationary ones, or after an update outside the region.
        """
        if self.batch_shape:
            raise ValueError("A batched conditional cannot be saved; update with one batch member.")
        write_file(self._state(), path)

    def _state(self) -> State:
        posterior, origin = self._posterior, self._origin
        predictor = None if posterior.needs_data else predictor_state(posterior.base)
        if predictor is None:
            problem = posterior.data("Saving").problem
            predictor = {"type": "data", "x": problem.x, "y": problem.y, "noise": problem.noise}
        data = posterior.workspace.problem.some_points if posterior.workspace else None
        checks = prior_checks(self._mean, posterior.base, posterior.region, origin, data)
        return {
            "prior": prior_state(self._mean, as_written(posterior.base.covariance), checks),
            "origin": origin,
            "noise": self._noise,
            "extra_noise": self._extra,
            "seconds": self._seconds,
            "fixed_rank": self._fixed_rank,
            "region": region_state(posterior.region),
            "tol": posterior.tol,
            "base_tol": posterior.base_tol,
            "predictor": predictor,
            "pending": posterior.pending,
        }

    def _successor(self, posterior: Posterior, start: float) -> "Conditional":
        seconds = time.perf_counter() - start
        return Conditional(
            posterior, self._mean, self._origin, self._noise, seconds, extra=self._extra
        )

    def _query(self, x: Any) -> Tensor:
        query = shape_points(as_tensor(x, "x"), "x", len(self._origin), batched=True)
        require_coordinates(query, "x")
        return query

    def _centred(self, query: Tensor) -> Tensor:
        return query.to(self._origin) - self._origin

    def _prior_mean(self, query: Tensor) -> Tensor:
        return self._mean(query.to(self._origin))

    def _evaluate(self, quantity: str, query: Tensor, warn: bool) -> tuple[list[Tensor], bool]:
        """The "mean", or the "moments", and whether a warning was given."""
        points = self._centred(query)
        levels = self._posterior.levels(points)
        warned = warn and self._warn_if_outside(levels, stacklevel=5)
        mean, *rest = self._posterior.evaluate_at_levels(quantity, points, levels)
        variances = [variance.clamp_min(0) + self._extra.nugget for variance in rest]
        return [mean + self._prior_mean(query), *variances], warned

    def _warn_if_outside(self, levels: Tensor | None, stacklevel: int = 3) -> bool:
        outside = levels is not None
        if outside:
            warnings.warn(
                "Some points lie outside the region, so they are answered by a slower path. "
                "Pass a region (or, to CompressedModel, bounds) that covers them.",
                PerformanceWarning,
                stacklevel=stacklevel,
            )
        return outside

    def _for_each_point(self, value: Any, query: Tensor, name: str) -> Tensor:
        values, count = torch.atleast_1d(as_tensor(value, name).to(self._origin)), query.shape[-2]
        if values.shape[-2:] == (count, 1) and (count > 1 or values.ndim == query.ndim):
            values = values.squeeze(-1)
        try:
            torch.broadcast_shapes(values.shape[:-1], query.shape[:-2], self.batch_shape)
            matches = values.shape[-1] == count
        except RuntimeError:
            matches = False
        if not matches:
            raise ValueError(
                f"{name} has shape {tuple(values.shape)} but x has shape {tuple(query.shape)}; "
                f"pass one value for each point, with shape (..., {count})."
            )
        require_finite(values, name)
        return values
