"""A ready-made sparse GP that trains without jitter."""

from typing import Any

from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import Kernel
from gpytorch.means import Mean
from gpytorch.models import ApproximateGP
from torch import Tensor

from ..columns import column_names, model_columns
from ..inputs import as_observations, as_tensor
from ..models.regression import make_kernel, make_likelihood, make_mean
from .clustered_draws import Paths
from .strategy import ClusteredDataStrategy


class ClusteredGP(ApproximateGP):
    """The exact GP on data that are each moved by at most `resolution`, to a cluster's centre.

    An `ApproximateGP` in float64 with `mean_module`, `covar_module` and `likelihood`. Train it with
    `lc.fit`, or with `VariationalELBO` on minibatches. It may be cast to float32.

    Args:
        x: Points, (n, d) or (n,): a tensor, array, data frame or list.
        y: Targets, (n,) or (n, 1).
        resolution: The Euclidean distance between centres, in the units of x. Keep it well below
            the lengthscale.
        num_points: In place of `resolution`, the largest number of clusters.
        kernel: Any GPyTorch kernel. The default is a scaled Matérn 3/2 with one lengthscale
            for each dimension, started from the data's scales.
        noise: A known noise variance above zero, one number or one for each point, which `fit`
            leaves alone. By default it is a hyperparameter.
        mean: Any GPyTorch mean, or "constant" (the default), "linear" or "zero".
        drop_missing: As for `GPRegression`.
    """

    def __init__(
        self,
        x: Any,
        y: Any,
        resolution: float | None = None,
        *,
        num_points: int | None = None,
        kernel: Kernel | None = None,
        noise: Any = None,
        mean: Mean | str | None = None,
        drop_missing: bool = False,
    ) -> None:
        names = column_names(x)
        x, y, noise = as_observations(x, y, noise, drop_missing=drop_missing)
        x, y = x.detach(), y.detach()
        if noise is not None and not bool((noise > 0).all()):
            raise ValueError(
                "noise is zero, but moved points that share a centre must be able to differ; "
                "pass a variance above zero, or use lc.GPRegression."
            )
        strategy = ClusteredDataStrategy.from_data(self, x, y, resolution, num_points=num_points)
        super().__init__(strategy)
        self._column_names = names
        with x.device:  # GPyTorch makes its parameters on the default device.
            self.likelihood = make_likelihood(noise, y)
            self.mean_module = make_mean(mean, x, y)
            self.covar_module = make_kernel(kernel, x, y, names)

    def __call__(self, x: Any, prior: bool = False, **kwargs: Any) -> MultivariateNormal:
        """The distribution of f at x (..., m, d): a tensor, array, data frame or list."""
        if x is not None:
            device = self.variational_strategy.inducing_points.device
            x = as_tensor(x, "x", device, columns=model_columns(self))
        return super().__call__(x, prior=prior, **kwargs)

    def forward(self, x: Tensor) -> MultivariateNormal:
        return MultivariateNormal(self.mean_module(x), self.covar_module(x))

    @property
    def train_inputs(self) -> tuple[Tensor]:
        """The points, where they were observed."""
        return (self.variational_strategy.clusters.x,)

    @property
    def train_targets(self) -> Tensor:
        return self.variational_strategy.clusters.y

    def condition_bound(self) -> float:
        """A number that cond(K_zz + Λ) cannot exceed at the current hyperparameters."""
        return self.variational_strategy.condition_bound()

    def sample_paths(self, count: int = 1, *, seed: int | None = None) -> Paths:
        """Posterior draws as functions; see `ClusteredDataStrategy.sample_paths`."""
        paths = self.variational_strategy.sample_paths(count, seed=seed)
        paths.columns = model_columns(self)
        return paths
