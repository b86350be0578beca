"""Labels or counts under the Laplace approximation."""

from typing import Any

from gpytorch.likelihoods import BernoulliLikelihood, PoissonLikelihood
from torch import Tensor

from ..numerics.likelihoods.laplace import Observed
from .latent import LatentModel
from .likelihoods import LogPoissonLikelihood

_SERVED = ("bernoulli", "poisson", BernoulliLikelihood, PoissonLikelihood, LogPoissonLikelihood)


class LaplaceGP(LatentModel):
    """A model for `fit` and `condition`, which gives the Laplace approximation of the latent f.

    It is quicker than `LatentGP`, but fails on rare labels, low counts and labels that a curve
    separates. `fit` warns of that. `tol` is the distance from the approximation.

    Args:
        x: Points, as for `GPRegression`.
        y: Labels 0 and 1, or counts.
        likelihood: "bernoulli" or GPyTorch's `BernoulliLikelihood`, for which P(y = 1) = Φ(f);
            "poisson", for counts with the mean exposure · exp(f); or GPyTorch's
            `PoissonLikelihood`, with the mean exposure · softplus(f).
        kernel, mean: As for `GPRegression`.
        exposure: For counts, what each was counted over, such as an area. The default is 1.
        drop_missing: Leave out the rows in which x, y or the exposure is missing.
    """

    is_variational = False

    def _require_served(self, likelihood: Any) -> None:
        is_name = isinstance(likelihood, str)
        if (likelihood if is_name else type(likelihood)) not in _SERVED:
            given = repr(likelihood) if is_name else f"a {type(likelihood).__name__}"
            raise TypeError(
                f"likelihood is {given}; pass 'bernoulli', 'poisson', or GPyTorch's "
                "BernoulliLikelihood or PoissonLikelihood. For any other, use lc.LatentGP."
            )

    def observations(self) -> Observed:
        """The data's log density."""
        return self.outcomes().observed()  # type: ignore[attr-defined]

    def rough_targets(self) -> Tensor:
        outcomes = self.outcomes()
        return outcomes.rough_targets() if outcomes.link == "probit" else outcomes.start()
