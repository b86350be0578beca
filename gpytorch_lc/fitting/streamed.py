"""The exact likelihood of an RBF model on data that come in batches."""

import math
from typing import Any

import torch
from torch import Tensor

from ..errors import ToleranceError
from ..models.noise import learned_noise
from ..models.prior import Prior, read_noise
from ..numerics.smooth import log_likelihood
from ..numerics.smooth.grid_likelihood import likelihood_basis
from ..regions import Box
from ..streams.summaries import Reader, StreamedData, Summary, require_separable
from .likelihoods import GRID_HEADROOM, MOST_FEATURES, SmoothLikelihood, affordable_grid
from .live_model import Problem

# The first pass cannot know the lengthscales to come, so it takes a grid at least this fine.
_FIRST_SIDE = (1024, 384, 80)
_SAMPLE_SIZE = 10_000


def _held_additional_noise(likelihood: Any) -> float:
    """The statistics are weighted by 1 / (noise + this), so a change would need another pass."""
    module = getattr(likelihood, "second_noise_covar", None)
    if module is not None and any(parameter.requires_grad for parameter in module.parameters()):
        raise ValueError(
            "model.likelihood has learn_additional_noise=True, which cannot be learned from "
            "batches that bring their own noise. Hold it with "
            "model.likelihood.second_noise_covar.requires_grad_(False), or put the data in the "
            "model and leave out data=."
        )
    return learned_noise(likelihood)


class StreamProblem(Problem):
    """A model with a sample of the stream in place of its own data, and the stream's statistics."""

    @torch.enable_grad()  # Gradients tell whether the kernel can rotate.
    def __init__(self, model: Any, data: Any, extent: Box | None) -> None:
        if hasattr(model, "input_transform") or hasattr(model, "outcome_transform"):
            raise TypeError(
                "model has a BoTorch transform, which the likelihood of data= does not apply. "
                "Pass a model without transforms, such as lc.GPRegression."
            )
        self._source = StreamedData(model, data, extent)
        super().__init__(self._source.model)
        self.model, self._given_noise = model, None
        prior, one = self.prior(), self.x.new_ones(())
        require_separable(prior.covariance)
        parameters = [parameter for parameter in model.parameters() if parameter.requires_grad]
        frame = SmoothLikelihood.frame_for(prior, one, parameters)
        if frame is None:
            raise ValueError(
                "The likelihood of data= needs RBF kernels along the axes, and a zero, constant "
                "or linear mean in the kernel's columns. Change the model, or fit it on a sample."
            )
        shared = read_noise(model.likelihood, len(self.x)).ndim == 0
        self._frame = frame
        # Statistics of the residual do not cancel, as those of a y far from zero would.
        box, mean, batch = self._source.box, prior.mean.frozen(), self._source.stream.peek()
        baseline = mean.rescaled(1.0, float((batch.y - mean(batch.x)).mean()))
        learned = 0.0 if batch.noise is None else _held_additional_noise(model.likelihood)
        self._reader = Reader(box, baseline, one if shared else None, learned)
        self._box = frame, *self._reader.bounds(frame)
        first = (_FIRST_SIDE[frame.shape[1] - 1],) * frame.shape[1]
        self._summary = self._read(affordable_grid(prior.covariance, *self._box) or first, first)
        self.count, sample = self._summary.statistics.count, self._summary.sample
        if self._summary.with_noise not in (0, self.count):
            raise ValueError(
                "data has a noise in some batches only; for a likelihood, give one in all or none."
            )
        self.sample = self.x, self.y = sample[:, :-2].contiguous(), sample[:, -2].contiguous()
        self.targets = None
        if self._summary.with_noise:
            self._given_noise = sample[:, -1].contiguous()
            self.raw_noises = []

    def noise(self) -> Tensor:
        if self._given_noise is None:
            return super().noise()
        if _held_additional_noise(self.model.likelihood) != self._reader.learned:
            raise ValueError(
                "likelihood.second_noise has changed since data was read with it; "
                "make a new StreamedLikelihood."
            )
        return self._given_noise

    def _read(self, needed: tuple[int, ...], least: tuple[int, ...]) -> Summary:
        sizes = tuple(
            old if new <= old else math.ceil(GRID_HEADROOM * new)
            for new, old in zip(needed, least, strict=True)
        )
        return self._source.summarize(self._reader, self._frame, sizes, _SAMPLE_SIZE)

    def log_likelihood(self, prior: Prior, noise: Tensor) -> Tensor:
        """Of the whole stream, which is read again only if a lengthscale outgrows the grid."""
        (mean, covariance), baseline = prior, self._reader.mean
        needed, sizes = affordable_grid(covariance, *self._box), self._summary.statistics.sizes
        scale = noise if self._given_noise is None else noise.new_ones(())
        if needed is not None and any(a > b for a, b in zip(needed, sizes, strict=True)):
            if self._source.stream.once:
                raise ToleranceError(
                    "The lengthscales are too short for the grid on which data was read. Start "
                    "the model at shorter ones, or pass data that can be read again."
                )
            self._summary = self._read(needed, sizes)
        statistics = self._summary.statistics
        with torch.no_grad():
            basis = None if needed is None else likelihood_basis(statistics, covariance, scale)
        if basis is None or len(basis.energies) > 2 * MOST_FEATURES:
            raise ToleranceError(
                f"The lengthscales are too short for the likelihood of data=, which takes up to "
                f"{2 * MOST_FEATURES} features. Fit the model on a part of the data instead."
            )
        origin, slopes = self._reader.origin, None
        if mean.weights is not None and baseline.weights is not None:
            slopes = (mean.weights - baseline.weights) @ self._frame
        shift = (mean(origin[None]) - baseline(origin[None]))[0]
        return log_likelihood(statistics, covariance, scale, shift, slopes)


class StreamedLikelihood:
    """The exact log marginal likelihood of batches of data, as a function of a model's parameters.

    Making it reads the data. Calling it costs nothing that depends on n, and gives the total log
    likelihood at the model's present parameters, without their priors, differentiable in them.

    Args:
        model: An `ExactGP` with an RBF kernel, or a sum of them, in 1 to 3 dimensions. It supplies
            the prior, and the noise unless the batches do. Its own data are ignored.
        data: As for `lc.condition`.
        extent: A box round all of the data. Needed if they can be read only once.
    """

    def __init__(self, model: Any, data: Any, *, extent: Box | None = None) -> None:
        self._problem = StreamProblem(model, data, extent)

    @property
    def count(self) -> int:
        """The number of observations."""
        return self._problem.count

    def __call__(self) -> Tensor:
        problem = self._problem
        return problem.log_likelihood(problem.prior(), problem.noise())
