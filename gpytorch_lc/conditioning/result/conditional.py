"""The posterior that users hold."""

import os
import time
import warnings
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...errors import NumericalWarning, PerformanceWarning
from ...inputs import (
    answer_dtype,
    as_count,
    as_numbers,
    converted,
    has_float64,
    like,
    require_finite,
    require_variance,
)
from ...models.links import WITH_EXPOSURE, expected_y
from ...models.noise import ExtraNoise
from ...numerics.priors.factors import TaskValues
from ...numerics.priors.mean import MeanFunction
from ...numerics.runtime.memory import row_blocks
from ...numerics.runtime.progress import progress
from ...operators.conditional import (
    ConditionalCovarianceOperator,
    CovarianceSource,
    DenseCovarianceOperator,
    SharedRows,
    is_too_large,
)
from ...operators.distribution import MarginalsFirst, PosteriorNormal
from ...regions import Region
from ..routes.trend import Coefficients
from ..shared.problem import Observations
from ..shared.user_code import guarded_mean
from ..storage.files import write_file
from .components import Component
from .frame import Frame
from .functionals import average, gradient, terms_at
from .leaving_out import leave_one_out
from .nugget import WithNugget, numbered
from .posterior import Posterior
from .report import Report
from .sample_paths import SamplePaths
from .saving import conditional_state
from .update_policy import moved_to, updated

_MANY_POINTS = "A larger tol may be quicker, and `mean` is if no variance is needed."
# For fewer points than this, a fantasy's joint covariance costs about what its variances do.
_FEW_POINTS = 64


def _dense_joint(
    source: CovarianceSource, points: Tensor, shape: torch.Size, dtype: torch.dtype, tol: float
) -> DenseCovarianceOperator:
    return DenseCovarianceOperator(
        source.joint(points, points).expand(*shape, -1).to(dtype), tol=tol
    )


def _variances(source: CovarianceSource, points: Tensor, dtype: torch.dtype) -> Tensor:
    return source.variance(points).to(dtype)


class Conditional:
    """The posterior of the latent f, as made by `condition`. It never changes once made.

    Queries may be tensors, arrays, data frames or lists. Answers are tensors in the query's
    floating dtype and on its device. Several threads may query at once. A frame with the
    names in `columns` is matched by name, and anything else is read by position.
    """

    _warns_outside = True

    def __init__(
        self,
        posterior: Posterior,
        frame: Frame,
        noise: Tensor | TaskValues | None,
        seconds: float,
        fixed_rank: bool = False,
        extra: ExtraNoise | None = None,
    ) -> None:
        self._posterior, self._frame = posterior, replace(frame, mean=guarded_mean(frame.mean))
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
        return self._frame.outward(self._posterior.region)

    @property
    def columns(self) -> tuple[str, ...] | None:
        """The names of the columns of x, if the model or the stream had any."""
        return self._frame.columns

    @property
    def batch_shape(self) -> torch.Size:
        """Empty, except after a batched `update`."""
        return self._posterior.batch_shape

    @property
    def report(self) -> Report:
        predictor, base = self._posterior.predictor(), self._posterior.base
        return Report(
            predictor.route,
            predictor.rank,
            *predictor.errors,
            predictor.constant_time and self._posterior.terms is None,
            self._seconds,
            self._posterior.tol,
            predictor.checked,
            base.tiles_built,
            self._posterior.reasons,
            base.enforces_tol and not self._fixed_rank,
            self._frame.site_error,
        )

    @property
    def trend(self) -> Coefficients:
        """The `mean` (p,) and `covariance` (p, p) of the coefficients of the model's trend.

        For "linear" they are those of 1 and of each column of x.
        """
        basis, predictor = self._frame.trend, self._posterior.predictor()
        if basis is None:
            raise AttributeError(
                "The model has no trend; build it with lc.GPRegression(x, y, trend=...)."
            )
        mean, covariance = predictor.coefficients()
        count = basis(self._posterior.data("A trend").problem.x[:1]).shape[1]
        raw = basis.to_raw(mean.new_zeros(count))
        return Coefficients(
            mean[..., :count] @ raw.T, raw @ covariance[..., :count, :count] @ raw.T
        )

    def loo(self) -> tuple[Tensor, Tensor]:
        """The mean and variance of each observation given all the others, noise included.

        They are in the order of the model's rows, followed by those of any updates, and meet `tol`
        in each prediction's own sd. A row is left out alone, even if its point is repeated. The
        time is near-linear in n wherever that of `condition` is.
        """
        self._require_observations("loo")
        self._require_exact("loo")
        with torch.inference_mode(False), torch.no_grad():
            mean, variance = leave_one_out(self._posterior)
            x = self._posterior.with_pending_joined("loo").problem.x
            return mean + self._frame.means_at_data(x), variance

    def _require_observations(self, name: str) -> None:
        self._require_whole(name)
        if self._frame.is_latent:
            raise ValueError(
                f"{name} needs Gaussian observations, and this is the posterior of the latent f "
                "of a LatentGP or a LaplaceGP. Build one on the data that you want instead, or use "
                "post.response or lc.cross_validate."
            )

    def __call__(self, x: Any) -> PosteriorNormal:
        """The joint distribution of f at x (..., m, d), differentiable in x.

        The covariance is lazy: `.variance` costs O(m), and never builds the m × m matrix. For x on
        a device without float64, such as MPS, the result is on the model's.
        """
        query = self._query(x)
        self._warn_if_outside(self._posterior.levels(self._centred(query)), query)
        normal = self._distribution(query, answer_dtype(query))
        return normal.of_outputs(self._frame.outputs) if self._frame.is_for_all(x) else normal

    def _distribution(
        self, query: Tensor, dtype: torch.dtype, shared: SharedRows | None = None
    ) -> PosteriorNormal:
        device = query.device if has_float64(query.device) else self._origin.device
        query = query.to(device)
        points, tol = self._centred(query), self._posterior.tol
        source: CovarianceSource = self._posterior
        if self._extra.nugget:
            source, points = WithNugget(source, self._extra.nugget), numbered(points)
        if self.batch_shape:  # Its rows belong to batch members, and cannot be indexed lazily.
            mean, points = self._joint_mean(query, dtype, shared), points.to(device)
            joint = partial(_dense_joint, source, points.clone(), mean.shape, dtype, tol)
            if mean.shape[-1] < _FEW_POINTS:
                return PosteriorNormal(mean, joint())
            return MarginalsFirst.of(
                mean, partial(_variances, source, points.clone(), dtype), joint
            )
        points = points.to(device)
        covariance = ConditionalCovarianceOperator(
            points, points, source=source, tol=tol, answer_dtype=dtype, shared=shared
        )
        if is_too_large(covariance.shape, device):  # So that reading it is refused at once.
            find_mean = partial(self._joint_mean, query.clone(), dtype, shared)
            return PosteriorNormal.deferred(find_mean, covariance)
        return PosteriorNormal(self._joint_mean(query, dtype, shared), covariance)

    def _mean_at(self, query: Tensor) -> Tensor:
        return self._posterior.evaluate("mean", self._centred(query))[0] + self._prior_mean(query)

    def _joint_mean(self, query: Tensor, dtype: torch.dtype, shared: SharedRows | None) -> Tensor:
        if shared is None:
            return converted(self._mean_at(query), query.device, dtype)
        common = self._mean_at(query[(0,) * (query.ndim - 2)][: shared.count].detach())
        own = self._mean_at(query[..., shared.count :, :])
        mean = torch.cat([common.expand(*own.shape[:-1], -1), own], dim=-1)
        return shared.noted(converted(mean, query.device, dtype), None)

    def predict(self, x: Any, *, observation_noise: Any = False) -> tuple[Tensor, Tensor]:
        """The mean and variance of f at x (..., m, d), each (..., m), for any number of points.

        Works in chunks, so that memory beyond the results is bounded.

        Args:
            observation_noise: Give the variance of a new observation instead. True adds the
                model's noise, if that is one number or one for each task. Otherwise pass
                variances, one for all points or one for each, to which any noise that the
                likelihood learns on top is added.
        """
        query = self._query(x)
        noise = self._observation_noise(observation_noise, query)
        mean, variance = self._in_chunks("moments", query)
        variance = variance if noise is None else variance + like(noise, variance)
        return self._frame.by_output(mean, x), self._frame.by_output(variance, x)

    def mean(self, x: Any) -> Tensor:
        """The mean of f at x (..., m, d), as (..., m), with none of the variance's work."""
        return self._frame.by_output(self._in_chunks("mean", self._query(x))[0], x)

    def response(self, x: Any, *, exposure: Any = None) -> Tensor:
        """The expected y at x (..., m, d), as (..., m): a probability, a count or a mean.

        It allows for the uncertainty in f. For Gaussian or Student-t noise it is the mean of f.

        Args:
            exposure: For counts and amounts, one number or one for each point. The default is 1.
        """
        self._require_whole("response")
        link = self._frame.link if self._frame.is_latent else "identity"
        if link is None:
            raise ValueError(
                "The file does not hold the likelihood; pass it as lc.load(path, likelihood=...)."
            )
        if exposure is not None and link not in WITH_EXPOSURE:
            raise ValueError(
                "exposure is for counts and amounts; leave it out for this likelihood."
            )
        if link == "identity":
            return self.mean(x)
        query, scale = self._query(x), 1.0
        if exposure is not None:
            scale = self._one_or_each(exposure, query, "exposure")  # type: ignore[assignment]
            if bool((scale < 0).any()):  # type: ignore[attr-defined]
                raise ValueError("exposure has negative values; pass areas, times or the like.")
        moments = self._in_chunks("moments", like(query, self._origin))
        return converted(scale * expected_y(link, *moments), query.device, answer_dtype(query))

    def average(self, x: Any, weights: Any = None, *, groups: Any = None) -> PosteriorNormal:
        """Block kriging: the joint distribution of weighted sums of f over points x (..., m, d).

        Each meets `tol` in its own sd. The covariance between the groups is found when it is first
        read. The result is not differentiable in x.

        Args:
            weights: One for each point, or one for all, used as given: cell areas give a total.
                The default is equal shares within each group.
            groups: Each point's group, numbered 0, 1, ... The default is one group.
        """
        self._require_exact("average")
        return average(self._posterior, self._frame, self._extra.nugget, x, weights, groups)

    def gradient(self, x: Any) -> tuple[Tensor, Tensor]:
        """The mean (..., m, d) and the covariance (..., m, d, d) of the gradient of f at x.

        Each slope meets `tol` in its own sd. The result is not differentiable in x.

        Raises:
            ValueError: If f has no derivative under the kernel, as for Matérn 1/2.
        """
        self._require_exact("gradient")
        if self._extra.nugget:
            raise ValueError(
                "The kernel adds a nugget, which has no derivative. Use post.component(0)."
            )
        return gradient(self._posterior, self._frame, x)

    def component(self, *terms: int) -> "Conditional":
        """The posterior of the sum of these terms of the kernel's sum, by their positions.

        Its prior mean is zero, and it has no part of a trend. It gives distributions, `predict`,
        `mean`, `average` and `gradient`, to `tol` in its own sd.
        """
        self._require_exact("component")
        frame, whole = self._frame, self._posterior
        part = Component.of(
            whole, terms_at(whole, frame, terms), whole.tol - (frame.site_error or 0)
        )
        frame = replace(frame, mean=MeanFunction(self._origin.new_zeros(())))
        return Conditional(part, frame, None, self._seconds)

    def _require_exact(self, name: str) -> None:
        if self.batch_shape or not self.report.enforced:
            raise ValueError(
                f"{name} needs an exact posterior; leave out rank, and batches of updates."
            )

    def _require_whole(self, name: str) -> None:
        if self._posterior.terms is not None:
            raise ValueError(
                f"{name} is not for a component; use the whole posterior, and take the component "
                "of the result."
            )

    def _observation_noise(self, given: Any, query: Tensor) -> Tensor | None:
        """What a new observation has beyond the variance of f, which includes any nugget."""
        if not isinstance(given, bool | np.bool_) and given is not None:
            return self._variances(given, query, "observation_noise") + self._extra.learned
        if given:
            self._require_observations("observation_noise")
        if given and self._noise is None:
            raise ValueError(
                "observation_noise is True, but the model has a noise for each of its points; "
                "pass the new points' variances as observation_noise=."
            )
        return self._own_noise(query) - self._extra.nugget if given else None

    def _own_noise(self, query: Tensor) -> Any:
        noise = self._noise
        return noise(like(query, self._origin)) if isinstance(noise, TaskValues) else noise

    def _variances(self, given: Any, query: Tensor, name: str) -> Tensor:
        require_variance(noise := self._one_or_each(given, query, name))
        return noise

    def _one_or_each(self, given: Any, query: Tensor, name: str) -> Tensor:
        values = as_numbers(given, name)
        values = values.reshape(()).expand(query.shape[-2]) if values.numel() == 1 else values
        return self._for_each_point(values, query, name)

    def _in_chunks(self, quantity: str, query: Tensor) -> tuple[Tensor, ...]:
        dtype, chunk = answer_dtype(query), self._posterior.predictor().chunk
        if self.batch_shape or query.numel() <= chunk * query.shape[-1]:
            values, _ = self._evaluate(quantity, query, warn=True)
            return tuple(converted(part, query.device, dtype) for part in values)
        flat, warn = query.reshape(-1, query.shape[-1]), True
        results = [flat.new_empty(len(flat), dtype=dtype) for _ in range(1 + (quantity != "mean"))]
        with progress("Predicting", len(flat), lambda _: _MANY_POINTS) as bar:
            for rows in row_blocks(len(flat), 1, chunk):
                values, warned = self._evaluate(quantity, flat[rows], warn)
                for result, part in zip(results, values, strict=True):
                    result[rows] = like(part, result)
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
        self._require_whole("sample_paths")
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
        return SamplePaths(self._posterior, self._frame, count, seed)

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
        self._require_observations("update")
        if self._fixed_rank:
            raise ValueError(
                "A conditional made with rank= has no tolerance to keep, and cannot be updated; "
                "call lc.condition without rank."
            )
        if noise is None and self._noise is None:
            raise ValueError(
                "noise is needed, since the model has one for each point; pass noise=."
            )
        added = 0.0 if noise is None else self._extra.observed
        noise = self._variances(self._own_noise(query) if noise is None else noise, query, "noise")
        if self._frame.outputs and (y := as_numbers(y, "y")).shape == (
            len(query) // self._frame.outputs,
            self._frame.outputs,
        ):
            seen = ~y.isnan().flatten()  # An output may be missing at a point.
            query, y, noise = query[seen], y.flatten()[seen], noise[seen]
        y = self._for_each_point(y, query, "y")
        if query.shape[-2] == 0:
            return self
        grad = torch.is_grad_enabled()
        # What is kept must serve later calls with gradients, whatever mode this one is in.
        with torch.inference_mode(False), torch.set_grad_enabled(grad):
            more = Observations(self._centred(query), y - self._prior_mean(query), noise + added)
            grown = self._successor(updated(self._posterior, more), start)
            if (known := self._frame.data_means) is not None and not grown.batch_shape:
                means = torch.cat([known, self._prior_mean(query).detach()])
                grown._frame = replace(self._frame, data_means=means)
            return grown

    def with_region(self, region: Region) -> "Conditional":
        """The same posterior, fast on another region. Work that no region affects is reused."""
        start, old = time.perf_counter(), self._posterior
        self._require_whole("with_region")
        if self._fixed_rank:
            raise ValueError(
                "A conditional made with rank= is tied to its region; call lc.condition."
            )
        frame, region = self._frame, self._frame.checked(region)
        data = old.workspace.problem.some_points if old.workspace else self._origin[None]
        moved = self._successor(moved_to(old, frame.inward(region, data)), start)
        moved._frame = replace(frame, region=frame.region and region)
        return moved

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a file for `lc.load`, atomically.

        The smooth and region routes store no data, unless a query may need them: with a kernel
        that is not a sum of stationary ones, or after an update outside the region.
        """
        self._require_whole("save")
        if self.batch_shape:
            raise ValueError("A batched conditional cannot be saved; update with one batch member.")
        write_file(conditional_state(self), path)

    def _successor(self, posterior: Posterior, start: float) -> "Conditional":
        seconds = time.perf_counter() - start
        return Conditional(posterior, self._frame, self._noise, seconds, extra=self._extra)

    @property
    def _origin(self) -> Tensor:
        return self._frame.origin

    def _query(self, x: Any) -> Tensor:
        return self._frame.query(x)

    def _centred(self, query: Tensor) -> Tensor:
        return self._frame.centred(query)

    def _prior_mean(self, query: Tensor) -> Tensor:
        return self._frame.prior_mean(query)

    def _evaluate(self, quantity: str, query: Tensor, warn: bool) -> tuple[list[Tensor], bool]:
        """The "mean", or the "moments", and whether a warning was given."""
        points = self._centred(query)
        levels = self._posterior.levels(points)
        warned = warn and self._warn_if_outside(levels, query, stacklevel=5)
        mean, *rest = self._posterior.evaluate_at_levels(quantity, points, levels)
        variances = [variance.clamp_min(0) + self._extra.nugget for variance in rest]
        return [mean + self._prior_mean(query), *variances], warned

    def _warn_if_outside(self, levels: Tensor | None, query: Tensor, stacklevel: int = 3) -> bool:
        outside, own = self._warns_outside and levels is not None, self._frame.region
        if outside and own is not None:
            outside = not bool(own.contains(like(query.detach(), own.lower)).all())
        if outside:
            warnings.warn(
                "Some points lie outside the region, so they are answered by a slower path. "
                "Pass a region (or, to CompressedModel, bounds) that covers them.",
                PerformanceWarning,
                stacklevel=stacklevel,
            )
        return outside

    def _for_each_point(self, value: Any, query: Tensor, name: str) -> Tensor:
        values, count = (
            torch.atleast_1d(like(as_numbers(value, name), self._origin)),
            query.shape[-2],
        )
        if (outputs := self._frame.outputs) and values.shape[-2:] == (count // outputs, outputs):
            values = values.flatten(-2)
        elif values.shape[-2:] == (count, 1) and (count > 1 or values.ndim == query.ndim):
            values = values.squeeze(-1)
        try:
            torch.broadcast_shapes(values.shape[:-1], query.shape[:-2], self.batch_shape)
            matches = values.shape[-1] == count
        except RuntimeError:
            matches = False
        if not matches and outputs:  # `query` may have more rows and columns than the user's x.
            raise ValueError(
                f"{name} has shape {tuple(values.shape)}, but x stands for {count} pairs of a "
                f"point and an output. Pass shape (..., points, {outputs}), or (..., points) if "
                "the last column of x holds the output."
            )
        if not matches:
            raise ValueError(
                f"{name} has shape {tuple(values.shape)} but x has shape {tuple(query.shape)}; "
                f"pass one value for each point, with shape (..., {count})."
            )
        require_finite(values, name)
        return values
