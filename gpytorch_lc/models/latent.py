"""A Gaussian process behind labels, counts, amounts or data with outliers."""

import copy
from typing import Any, ClassVar

import gpytorch
import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import Likelihood
from gpytorch.means import Mean
from torch import Tensor

from ..columns import column_names, model_columns
from ..inputs import as_tensor, complete_rows, require_finite
from ..numerics.likelihoods.variational import Marginals
from .links import WITH_EXPOSURE
from .outcomes import BY_NAME, Outcomes, outcomes_of, require
from .regression import GPRegression, make_kernel, make_mean


class LatentModel(gpytorch.models.GP):
    """What `LatentGP` and `LaplaceGP` share."""

    is_variational: ClassVar[bool]
    # Those of f at the data, where a variational fit ended. `condition` goes on from them.
    _marginals: Marginals | None = None

    def __init__(
        self,
        x: Any,
        y: Any,
        likelihood: Likelihood | str,
        kernel: Kernel | None = None,
        mean: Mean | str | None = None,
        *,
        exposure: Any = None,
        drop_missing: bool = False,
    ) -> None:
        super().__init__()
        self._require_served(likelihood)
        self._column_names, has_exposure = column_names(x), exposure is not None
        x, y, exposure = complete_rows(x, y, exposure, "exposure", drop_missing)
        self.train_inputs, self.train_targets = (x.detach(),), y.detach()
        exposure = torch.ones_like(y) if exposure is None else exposure.detach().flatten()
        self.exposure = exposure.expand(len(x)).clone()
        is_name = isinstance(likelihood, str)
        self.likelihood = (BY_NAME[likelihood](y.detach()) if is_name else likelihood).to(x)  # type: ignore[index, union-attr]
        link = self.outcomes().link
        if has_exposure and link not in WITH_EXPOSURE:
            raise ValueError(
                "exposure is for counts and amounts; leave it out for this likelihood."
            )
        guess = self.rough_targets()
        spread = x.new_tensor([-1.0, 1.0]) if link in ("probit", *WITH_EXPOSURE) else guess
        with x.device:
            self.mean_module = make_mean(mean, x, guess)
            self.covar_module = make_kernel(kernel, x, spread, self._column_names)

    def _require_served(self, likelihood: Any) -> None:
        raise NotImplementedError

    def forward(self, x: Tensor) -> MultivariateNormal:
        """The prior. `lc.condition` gives the posterior."""
        return MultivariateNormal(self.mean_module(x), self.covar_module(x))

    def __call__(self, x: Any, **kwargs: Any) -> MultivariateNormal:
        if not self.training:
            raise ValueError(
                f"A {type(self).__name__} has no posterior of its own; use lc.condition(model)."
            )
        return super().__call__(as_tensor(x, "x", columns=model_columns(self)), **kwargs)

    def outcomes(self) -> Outcomes:
        """A copy of the data, checked against the likelihood."""
        y, exposure = self.train_targets.double().clone(), self.exposure.clone()
        require_finite(exposure, "exposure")
        require(exposure, exposure > 0, "exposure", "it must be above zero, so leave such rows out")
        outcomes = outcomes_of(self.likelihood, y, exposure)
        outcomes.check()
        return outcomes

    def with_rows(self, rows: Tensor) -> "LatentModel":
        """A model of some of the data, which shares this one's modules."""
        part = copy.copy(self)
        part.train_inputs, part.train_targets = (
            (self.train_inputs[0][rows],),
            self.train_targets[rows],
        )
        part.exposure, part._marginals = self.exposure[rows], None
        return part

    def rough_targets(self) -> Tensor:
        """Numbers on the scale of f, whose Gaussian regression is near enough to start from."""
        return self.outcomes().rough_targets()

    def as_regression(self, noise: float | None = 1.0) -> GPRegression:
        """A model of the `rough_targets` that shares this one's kernel and mean.

        With a fixed noise it holds the likelihood too, so that it has all of the same parameters.
        """
        modules: Any = {"kernel": self.covar_module, "mean": self.mean_module}
        model = GPRegression(self.train_inputs[0], self.rough_targets(), noise=noise, **modules)
        if noise is not None:
            model.latent_likelihood = self.likelihood
        return model


class LatentGP(LatentModel):
    """A model for `fit` and `condition`, which gives the variational posterior of the latent f.

    That is the nearest Gaussian to the true posterior, with a full covariance and no inducing
    points. `tol` is the distance from it, and `post.response` gives the expected y.

    Args:
        x: Points, as for `GPRegression`.
        y: Labels 0 and 1, counts, positive amounts, or numbers with outliers.
        likelihood: "bernoulli", for which P(y = 1) = Φ(f); "poisson", "negative_binomial" or
            "gamma", with the mean μ = exposure · exp(f); "student_t", for f plus noise with heavy
            tails; or any one-dimensional GPyTorch likelihood. `fit` fits its parameters. The
            variances are μ + μ² / c and μ² / c for `model.likelihood.concentration` c.
        kernel, mean: As for `GPRegression`.
        exposure: What each count or amount was taken over, such as an area. The default is 1.
        drop_missing: Leave out the rows in which x, y or the exposure is missing.
    """

    is_variational = True

    def _require_served(self, likelihood: Any) -> None:
        is_name = isinstance(likelihood, str)
        if not (likelihood in BY_NAME if is_name else isinstance(likelihood, Likelihood)):
            given = repr(likelihood) if is_name else f"a {type(likelihood).__name__}"
            raise (ValueError if is_name else TypeError)(
                f"likelihood is {given}; pass {', '.join(map(repr, BY_NAME))}, or a GPyTorch "
                "likelihood. For Gaussian noise, use lc.GPRegression."
            )
