"""The clustered-data approximation of Terenin et al. as a GPyTorch variational strategy.

With A = K_zz + Λ and α = A⁻¹(values − prior mean),
KL = ½ [log det A − log det Λ − tr(A⁻¹K_zz) + αᵀK_zz α].

The condition bound: balls of radius δ/2 round δ-separated points are disjoint, so a point's j-th
neighbour is at least max(δ, ((j + 1)^(1/d) − 1) δ/2) away. That bounds the row sums of K_zz for RBF
and Matérn kernels. Other kernels have their rows summed. No eigenvalue of A is below min Λ.
"""

from typing import Any, cast

import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.models import ExactGP
from gpytorch.variational import MeanFieldVariationalDistribution, _VariationalStrategy
from linear_operator.operators import DiagLinearOperator
from torch import Tensor

from ..inputs import answer_dtype, as_count, as_observations, as_points, as_tensor
from ..models.prior import ForwardCall, Prior, forward_prior, read_noise, read_prior
from ..numerics.geometry.cover_tree import cover_tree
from ..numerics.geometry.spacing import eigenvalue_bounds
from ..numerics.runtime.randomness import Random
from ..operators.conditional import ConditionalCovarianceOperator, DenseCovarianceOperator
from ..operators.distribution import PosteriorNormal
from ..operators.kernel_plan import Slot
from .clustered_draws import Paths
from .clusters import Clusters
from .fantasy import fantasy_model
from .systems import DenseSystem, IterativeSystem, System

# The share by which a joint sample's variances may be raised, at repeated points.
_SAMPLING_TOL = 1e-4


class _BatchedCall(ForwardCall):
    """Keeps the batch dimensions, which pick the member of a batch of models."""

    def forward(self, x1: Tensor, *others: Tensor | None) -> Tensor:
        if others and others[0] is not None:
            return super().forward(x1, *others)
        prior = self._prior(x1)
        return prior.lazy_covariance_matrix.diagonal() if others else prior.mean


class ClusteredDataStrategy(_VariationalStrategy):
    """q(f) is the posterior of `model.forward` given values at z, with diagonal noise Λ (eq. 20).

    Only K_zz + Λ is ever solved, and no jitter is added. Whatever the model's dtype, kernel
    entries and solves are in float64; parameters, gradients and results are in the model's.
    In eval mode the solves are cached, and results are differentiable in the points only.

    For a Gaussian likelihood use `from_data`, which leaves only hyperparameters to train. This
    constructor gives the general form, for any likelihood, in which values and Λ are trained.

    Args:
        model: The `ApproximateGP` that holds this strategy.
        inducing_points: z, (..., M, d), such as `lc.cover_tree(x, resolution).points`.
        variational_distribution: A `MeanFieldVariationalDistribution(M)`. Its mean holds the
            values, and its variance Λ.
        learn_inducing_locations: Train z too, which gives up its separation.
        dense_limit: Up to this M a step is exact and costs O(M³). Above it, a model with no batch
            shape uses fast products and solves, and the KL divergence's gradient is an unbiased
            estimate.
        probes: The number of random vectors in that estimate.
    """

    has_fantasy_strategy = True

    def __init__(
        self,
        model: Any,
        inducing_points: Any,
        variational_distribution: Any,
        learn_inducing_locations: bool = False,
        *,
        dense_limit: int = 2000,
        probes: int = 10,
    ) -> None:
        given = as_tensor(inducing_points, "inducing_points")
        z = as_points(given, "inducing_points", batched=True).detach().to(answer_dtype(given))
        if isinstance(variational_distribution, MeanFieldVariationalDistribution):
            if (size := variational_distribution.num_inducing_points) != z.shape[-2]:
                raise ValueError(
                    f"variational_distribution has {size} values for {z.shape[-2]} inducing "
                    "points; make them agree."
                )
        elif not isinstance(variational_distribution, Clusters):
            raise TypeError(
                f"variational_distribution is a {type(variational_distribution).__name__}; pass "
                f"MeanFieldVariationalDistribution({z.shape[-2]}), or use from_data."
            )
        super().__init__(model, z, variational_distribution, learn_inducing_locations, 0.0)
        self.dense_limit = as_count(dense_limit, "dense_limit", 0)
        self.probes = as_count(probes, "probes")
        self._given_likelihood: tuple[Any, ...] = ()  # A tuple, so that it is not a submodule.
        self.resolution: float | None = None
        self._steps = 0
        self._clear_cache()

    @classmethod
    def from_data(
        cls,
        model: Any,
        x: Any,
        y: Any,
        resolution: float | None = None,
        *,
        num_points: int | None = None,
        likelihood: Any = None,
        **options: int,
    ) -> "ClusteredDataStrategy":
        """Cluster the data with a cover tree. The values are cluster means and Λ is noise / count.

        q(f) is then the exact posterior of the data moved to their clusters' centres
        (Proposition 14). With a noise for each point, the means are weighted by precision.

        Args:
            model: The `ApproximateGP` that holds this strategy.
            x: Points, (n, d) or (n,).
            y: Targets, (n,) or (n, 1).
            resolution: The cover tree's, in the units of x.
            num_points: In place of `resolution`, the largest number of clusters.
            likelihood: The Gaussian likelihood whose noise Λ follows; by default, whichever is
                `model.likelihood` at the time.
            **options: `dense_limit` and `probes`.
        """
        dtype = answer_dtype(as_tensor(x, "x"))
        x, y, _ = as_observations(x, y)
        x, y = x.detach().to(dtype), y.detach().to(dtype)
        tree = cover_tree(x, resolution, num_points=num_points)
        clusters = Clusters(x, y, tree.assignment, tree.counts)
        strategy = cls(model, tree.points, clusters, False, **options)
        strategy.resolution = tree.resolution
        strategy._given_likelihood = () if likelihood is None else (likelihood,)
        strategy.variational_params_initialized.fill_(1)
        return strategy

    @property
    def likelihood(self) -> Any:
        """The likelihood given to `from_data`, or else the model's, or None."""
        return next(iter(self._given_likelihood), getattr(self.model, "likelihood", None))

    @property
    def clusters(self) -> Clusters | None:
        """The `x`, `y`, `assignment`, `means` and `counts` of a strategy made by `from_data`."""
        held = self._variational_distribution
        return held if isinstance(held, Clusters) else None

    def _observations(self) -> tuple[Tensor, Tensor, Tensor]:
        z, held = self.inducing_points.double(), self._variational_distribution
        if isinstance(held, Clusters):
            if self.likelihood is None:
                raise ValueError(
                    "Λ has no likelihood to follow; set model.likelihood, or pass likelihood= to "
                    "ClusteredDataStrategy.from_data."
                )
            return z, *held.forward(read_noise(self.likelihood, len(held.y)))
        if not self.variational_params_initialized:
            with torch.no_grad():
                prior = self.prior_distribution
                held.variational_mean.copy_(prior.mean)
                held._variational_stddev.copy_(prior.lazy_covariance_matrix.diagonal().sqrt())
                self.variational_params_initialized.fill_(1)
        return z, held.variational_mean.double(), held._variational_stddev.double().square()

    @torch.no_grad()
    def pseudo_observations(self) -> tuple[Tensor, Tensor, Tensor]:
        """Copies of z (..., M, d), the values (..., M) and Λ (..., M), in float64."""
        z, values, noise = self._observations()
        return z.clone(), values.clone(), noise.clone()

    def _build(self, z: Tensor, values: Tensor, noise: Tensor, seed: int | None) -> System:
        """The system at the current parameters. With no seed it is a snapshot of them."""
        members = self.model.forward(self.inducing_points[..., :2, :]).batch_shape
        batch = torch.broadcast_shapes(members, z.shape[:-2], values.shape[:-1])
        if batch:
            prior = forward_prior(_BatchedCall(self.model), z)
            z = z.expand(*batch, -1, -1)
            values, noise = values.expand(*batch, -1), noise.expand(*batch, -1)
        else:
            prior = read_prior(self.model, z)
        if seed is None:
            prior = Prior(prior.mean.frozen(), prior.covariance.frozen())
        return self._system_for(prior, z, values, noise, seed or 0)

    def _system_for(
        self, prior: Prior, z: Tensor, values: Tensor, noise: Tensor, seed: int = 0
    ) -> System:
        if z.ndim > 2 or len(z) <= self.dense_limit:
            return DenseSystem(prior, z, values, noise)
        return IterativeSystem(prior, z, values, noise, self.probes, seed)

    def _snapshot(self) -> System:
        def build(z: Tensor, values: Tensor, noise: Tensor, *_: Tensor) -> System:
            return self._build(z, values, noise, None)

        with torch.no_grad():
            return self._cached.get((*self._observations(), *self.model.parameters()), build)

    def _system(self) -> System:
        if not self.training:
            return self._snapshot()
        self._steps += 1
        return self._build(*self._observations(), self._steps)

    def _clear_cache(self) -> None:
        self._cached = Slot()
        self._pending = Slot()

    def _state(self) -> tuple[Tensor, ...]:
        recording = self.inducing_points.new_tensor(torch.is_grad_enabled())
        return recording, *self._observations(), *self.model.parameters()

    def __call__(self, x: Tensor, prior: bool = False, diag: bool = True) -> MultivariateNormal:
        return self.model.forward(x) if prior else self.forward(x, diag=diag)

    def forward(self, x: Tensor, diag: bool = True) -> MultivariateNormal:
        """q(f) at x (..., n, d). In train mode `diag` leaves out the covariances."""
        z = self.inducing_points
        dtype = x.dtype if x.is_floating_point() else z.dtype
        points = as_points(x, dim=z.shape[-1], batched=True, allow_empty=True)
        system = self._system()
        if self.training:  # The KL divergence of the same step shares the solver.
            self._pending = Slot()
            self._pending.get(self._state(), lambda *_: system)
        batch = torch.broadcast_shapes(points.shape[:-2], system.z.shape[:-2])
        points = points.expand(*batch, -1, -1)
        if self.training and diag:
            covariance = DiagLinearOperator(system.variance(points).to(dtype))
        elif self.training or system.z.ndim > 2:
            joint = system.joint(points, points).to(dtype)
            covariance = DenseCovarianceOperator(joint, _SAMPLING_TOL)
        else:
            points = points.clone()
            covariance = ConditionalCovarianceOperator(points, points, system, _SAMPLING_TOL, dtype)
        return PosteriorNormal(system.mean(points).to(dtype), covariance)

    def kl_divergence(self) -> Tensor:
        """KL(q ‖ prior) in closed form (eq. 23), with the model's batch shape."""
        pending, self._pending = self._pending, Slot()
        system = pending.get(self._state(), lambda *_: None) or self._system()
        return system.kl_divergence().to(self.inducing_points.dtype)

    @property
    def prior_distribution(self) -> MultivariateNormal:
        return self.model.forward(self.inducing_points)

    @property
    def variational_distribution(self) -> MultivariateNormal:
        """q(u), which is q(f) at the inducing points."""
        return self.forward(self.inducing_points, diag=False)

    @torch.no_grad()
    def condition_bound(self) -> float:
        """A number that cond(K_zz + Λ) cannot exceed at the current hyperparameters.

        For RBF and Matérn kernels it comes from the separation of z by a packing count, in
        O(M log M). Other kernels take O(M²), and a batch of models gives its worst member's.
        """
        z, values, noise = self._observations()
        if values.ndim > 1 or self.prior_distribution.batch_shape:
            system = cast(DenseSystem, self._snapshot())
            return float((system.matrix.abs().sum(-1).amax(-1) / system.noise.amin(-1)).max())
        lowest, highest = eigenvalue_bounds(read_prior(self.model, z).covariance, z)
        return (highest + float(noise.max())) / (lowest + float(noise.min()))

    @torch.no_grad()
    def sample_paths(self, count: int = 1, *, seed: int | None = None) -> Paths:
        """Draw functions from q(f), for sums of RBF and Matérn kernels, stationary or not.

        Args:
            count: How many.
            seed: By default, one is taken from torch's global generator.

        Returns:
            A function from points (..., n, d) to values (count, ..., n).
        """
        seed = int(torch.randint(2**62, (), device="cpu")) if seed is None else seed
        random = Random(as_count(seed, "seed", 0), self.inducing_points.device)
        return Paths(self._snapshot(), as_count(count, "count"), random)

    def get_fantasy_model(
        self,
        inputs: Tensor,
        targets: Tensor,
        mean_module: Any = None,
        covar_module: Any = None,
        *,
        noise: Tensor | None = None,
    ) -> ExactGP:
        """An `ExactGP` on the pseudo-observations and the new data, with a fixed noise for each."""
        modules = {"mean_module": mean_module, "covar_module": covar_module}
        return fantasy_model(self, inputs, targets, noise, modules)
