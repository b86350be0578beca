"""Figures 4 to 6 of Terenin et al. redone on terrain heights: accuracy against stability."""

import copy
import math
import re
import warnings

import gpytorch
import matplotlib.pyplot as plt
import torch
from gpytorch import kernels, variational
from linear_operator.utils.errors import NanError, NotPSDError
from matplotlib.cbook import get_sample_data
from scipy.sparse.linalg import LinearOperator, cg, eigsh

import gpytorch_lc as lc
from gpytorch_lc.kernels.structure import read_kernel
from gpytorch_lc.numerics.dense.cholesky import solve_factored, solve_lower
from gpytorch_lc.numerics.dense.pivoted import pivoted_cholesky
from gpytorch_lc.numerics.runtime.randomness import Random

from .common import options, table, timed

BATCH = 500


def terrain(side, train, test):
    """Random cells of a square of the map, scaled to the unit square and to unit variance."""
    with get_sample_data("jacksboro_fault_dem.npz") as sample:
        y = torch.from_numpy(sample["elevation"][:side, :side].astype(float)).flatten()
    x = torch.cartesian_prod(*2 * [torch.linspace(0, 1, side, dtype=torch.float64)])
    y = (y - y.mean()) / y.std()
    seen, unseen = Random().permutation(len(y))[: train + test].split([train, test])
    return x[seen], y[seen], x[unseen], y[unseen]


def rbf(lengthscale=0.2):
    kernel = kernels.ScaleKernel(kernels.RBFKernel()).double()
    kernel.base_kernel.lengthscale, kernel.outputscale = lengthscale, 1.0
    return kernel


def gram(kernel, a, b):
    return read_kernel(kernel, a).matrix(a.double(), b.double())


def condition(matrix):
    """By Lanczos on the matrix and its inverse; infinite where float64 cannot factorise it."""
    factor, failed = torch.linalg.cholesky_ex(matrix)
    if failed or len(matrix) < 3:
        return math.inf if failed else float(torch.linalg.cond(matrix))

    def solve(vector):
        return solve_factored(factor, torch.from_numpy(vector).reshape(-1, 1)).numpy()

    both = matrix.numpy(), LinearOperator(matrix.shape, solve, dtype=float)
    start = Random().normal(len(matrix)).numpy()
    return math.prod(float(eigsh(m, 1, tol=1e-2, v0=start)[0][0]) for m in both)


def scores(mean, variance, y):
    """RMSE and the average log predictive density."""
    density = -((y - mean).square() / variance + (2 * math.pi * variance).log()) / 2
    return float((y - mean).square().mean().sqrt()), float(density.mean())


def show(title, header, rows, path):
    """A table of (series, abscissa, values...), and one panel for each numeric column."""
    kept = []
    table(title, header, (kept.append(row) or row for row in rows))
    figure, axes = plt.subplots(1, len(header) - 2, figsize=(16, 3.6), layout="constrained")
    for column, axis in enumerate(axes, 2):
        for name, marker in zip(dict.fromkeys(row[0] for row in kept), "osx^v+", strict=False):
            series = [(row[1], row[column]) for row in kept if row[0] == name]
            axis.plot(*zip(*series, strict=True), marker=marker, label=name)
        values = [row[column] for row in kept if math.isfinite(row[column])]
        wide = values and 0 < 30 * min(values) < max(values)
        axis.set(xlabel=header[1], title=header[column], yscale="log" if wide else "linear")
        axis.set_xscale("log")
        ticks = [row[1] for row in kept if row[0] == kept[0][0]]
        axis.set_xticks(ticks, map(str, ticks))
        axis.set_xticks([], minor=True)
    axes[0].legend(fontsize=8)
    figure.savefig(path, dpi=100)


def wasserstein(first, second):
    (mean1, joint1), (mean2, joint2) = first, second
    values, vectors = torch.linalg.eigh(joint1)
    root = vectors * values.clamp_min(0).sqrt()
    shared = torch.linalg.eigvalsh(root.T @ joint2 @ root).clamp_min(0).sqrt().sum()
    squared = (mean1 - mean2).square().sum() + joint1.trace() + joint2.trace() - 2 * shared
    return float(squared.clamp_min(0).sqrt())


@torch.no_grad()
def resolutions(count):
    """Figure 4, on terrain and on prior draws in the cube [-5, 5]^d."""
    random, noise = Random(), 0.1
    x, y = terrain(60, count, 0)[:2]
    problems = {"terrain": (10 * x - 5, y)}
    for dim in (1, 2, 4, 8):
        x = 10 * random.uniform(count, dim) - 5
        joint = gram(rbf(0.5 * dim**0.5), x, x) + noise * torch.eye(count)
        problems[f"d = {dim}"] = x, torch.linalg.cholesky(joint) @ random.normal(count)
    for name, (x, y) in problems.items():
        kernel = rbf(0.5 * x.shape[1] ** 0.5)
        points = 10 * random.uniform(200, x.shape[1]) - 5
        cross = gram(kernel, x, points)
        weights = torch.linalg.solve(gram(kernel, x, x) + noise * torch.eye(count), cross)
        exact = y @ weights, gram(kernel, points, points) - cross.T @ weights
        for resolution in (0.05, 0.15, 0.5, 1.5, 4.0):
            model = lc.ClusteredGP(x, y, resolution, kernel=kernel, noise=noise, mean="zero").eval()
            z, values, variances = model.variational_strategy.pseudo_observations()
            matrix, steps, posterior = gram(kernel, z, z) + variances.diag(), [], model(points)
            cg(matrix.numpy(), values.numpy(), rtol=1e-6, callback=steps.append)
            distance = wasserstein(exact, (posterior.mean, posterior.covariance_matrix))
            stability = condition(matrix), model.condition_bound(), len(steps)
            yield name, resolution, len(z), distance, *stability


def online(x, resolution):
    """Keep each point that is farther than `resolution` from all those kept before."""
    kept = []
    while len(x):
        kept.append(x[0])
        x = x[(x - x[0]).norm(dim=1) > resolution]
    return torch.stack(kept)


def selections(x, kernel, wanted):
    tree = lc.cover_tree(x, num_points=wanted)
    yield "cover tree", tree.points
    yield "online", online(x, tree.resolution)
    pivoted = pivoted_cholesky(read_kernel(kernel, x).frozen(), x, tol=1e-14, max_rank=wanted)
    yield "pivoted Cholesky", x[pivoted.pivots]
    yield "uniform", x[:wanted]
    try:
        from sklearn.cluster import KMeans
    except ImportError:
        print("scikit-learn is not installed, so k-means is skipped.")
        return
    for name, start in [("k-means", "random"), ("k-means++", "k-means++")]:
        found = KMeans(wanted, init=start, n_init=1, max_iter=20, random_state=0).fit(x.numpy())
        yield name, torch.from_numpy(found.cluster_centers_)


def optimal_q(kernel, z, x, y, noise, jitter):
    """Titsias's q(u), whitened: K_zz's factor, the precision's factor, the mean, and the bound."""
    identity = torch.eye(len(z), dtype=torch.float64)
    factor = torch.linalg.cholesky(gram(kernel, z, z) + jitter * identity)
    whitened = solve_lower(factor, gram(kernel, z, x))
    precision = torch.linalg.cholesky(identity.addmm_(whitened, whitened.T, alpha=1 / noise))
    projected = whitened @ y[:, None] / noise
    mean = solve_factored(precision, projected)[:, 0]
    missed = len(x) * kernel.outputscale - whitened.norm().square()
    loss = (y @ y + missed) / noise - mean @ projected[:, 0] + 2 * precision.diagonal().log().sum()
    return factor, precision, mean, -float(loss / len(x) + math.log(2 * math.pi * noise)) / 2


def selection_methods(count, sizes):
    """Figure 5: SGPR in float64 with a jitter of 1e-6, at shared hyperparameters."""
    x, y, test_x, test_y = terrain(100, count, 2000)
    model = lc.fit(lc.ClusteredGP(x, y, num_points=sizes[1], kernel=rbf(), mean="zero"))
    kernel, noise = model.covar_module.requires_grad_(False), model.likelihood.noise.item()
    for wanted in sizes:
        for name, z in selections(x, kernel, wanted):
            factor, precision, mean, bound = optimal_q(kernel, z, x, y, noise, 1e-6)
            cross = solve_lower(factor, gram(kernel, z, test_x))
            change = solve_lower(precision, cross).square().sum(0) - cross.square().sum(0)
            found = scores(mean @ cross, kernel.outputscale + change + noise, test_y)
            yield name, len(z), condition(gram(kernel, z, z)), *found, bound


class Svgp(gpytorch.models.ApproximateGP):
    def __init__(self, source):
        z = source.variational_strategy.inducing_points
        q = variational.CholeskyVariationalDistribution(len(z))
        super().__init__(variational.VariationalStrategy(self, z, q, False))
        parts = copy.deepcopy((source.likelihood, source.covar_module))
        self.likelihood, self.covar_module = parts

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(0 * x[:, 0], self.covar_module(x))

    def solve_for_q(self, x, y):
        """Stands in for the thousands of steps that gradient descent on q(u) would take."""
        strategy, noise = self.variational_strategy, self.likelihood.noise.item()
        arguments = self.covar_module, strategy.inducing_points, x, y.double(), noise
        _, precision, mean, _ = optimal_q(*arguments, strategy.jitter_val)
        q = strategy._variational_distribution
        q.variational_mean.copy_(mean)
        q.chol_variational_covar.copy_(torch.linalg.cholesky(torch.cholesky_inverse(precision)))
        strategy.variational_params_initialized.fill_(1)


class Sgpr(gpytorch.models.ExactGP):
    def __init__(self, source):
        likelihood, kernel = copy.deepcopy((source.likelihood, source.covar_module))
        super().__init__(source.train_inputs[0], source.train_targets, likelihood)
        z = source.variational_strategy.inducing_points.clone()
        self.covar_module = kernels.InducingPointKernel(kernel, z, likelihood)
        self.covar_module.inducing_points.requires_grad_(False)

    forward = Svgp.forward


def watched(function):
    """The result, and what GPyTorch did to get it. After a failure it is allowed more jitter."""
    for tries, outcome in [(3, "ran"), (8, "failed, then ran")]:
        with (
            warnings.catch_warnings(record=True) as caught,
            gpytorch.settings.cholesky_max_tries(tries),
        ):
            warnings.simplefilter("always")
            try:
                result = function()
            except (NotPSDError, NanError):
                continue
        jitters = re.findall(r"jitter of (\S+)", " ".join(str(w.message) for w in caught))
        added = f"jitter {max(map(float, jitters)):.0e}" if jitters else "no added jitter"
        return result, f"{outcome} with {added}"
    return None, "failed"


def train(model, x, y, steps):
    exact = isinstance(model, Sgpr)
    mlls, likelihood = gpytorch.mlls, model.likelihood
    if exact:
        objective = mlls.ExactMarginalLogLikelihood(likelihood, model)
    else:
        objective = mlls.VariationalELBO(likelihood, model, len(y))
    optimizer, random = torch.optim.Adam(model.parameters(), lr=0.1), Random()
    for _ in range(steps):
        rows = slice(None) if exact else random.integers(len(y), BATCH)
        optimizer.zero_grad()
        loss = -objective(model(x[rows]), y[rows])
        if not loss.isfinite():
            raise NanError("The loss is not finite.")
        loss.backward()
        optimizer.step()


@torch.no_grad()
def predict(model, x, y, test_x, test_y):
    if isinstance(model, Svgp):
        model.solve_for_q(x, y)
    posterior = model.eval().likelihood(model(test_x))
    return scores(posterior.mean, posterior.variance, test_y)


@torch.no_grad()
def conditions(model):
    """The condition numbers of K_zz + Λ and of K_zz, and whether float32 can factorise each."""
    z, _, variances = model.variational_strategy.pseudo_observations()
    plain = gram(model.covar_module, z, z)
    matrices = plain + variances.diag(), plain
    return [(condition(m), not torch.linalg.cholesky_ex(m.float()).info) for m in matrices]


def large_models(data, sizes, steps, notes):
    """Figure 6, in float32. Adds a row to `notes` for each training run."""
    data = x, y, _, _ = [part.float() for part in data]
    torch.optim.Adam([torch.zeros(1)])  # The first optimiser imports much of torch.
    for wanted in sizes:
        start = lc.ClusteredGP(x, y, num_points=wanted, kernel=rbf(), mean="zero").float()
        size = len(start.variational_strategy.inducing_points)
        fitted, seconds = timed(lambda start=start: lc.fit(copy.deepcopy(start)))
        cold, warm = conditions(start), conditions(fitted)
        summary = f"lc.fit: {seconds:.0f} s; bound {fitted.condition_bound():.1e}"
        makers = {"ClusteredGP": copy.deepcopy, "VariationalStrategy": Svgp, "SGPR": Sgpr}
        for name, make in makers.items():
            peer = name != "ClusteredGP"
            count = 1 if peer and size > 2000 else steps
            (_, outcome), seconds = timed(
                lambda m=make, s=start, c=count: watched(lambda: train(m(s), x, y, c))
            )
            found, predicting = watched(lambda m=make, f=fitted: predict(m(f), *data))
            training = (
                count,
                seconds / count,
                outcome,
                cold[peer][0],
                "yes" if cold[peer][1] else "no",
            )
            notes.append((name, size, *training, predicting, "" if peer else summary))
            yield name, size, warm[peer][0], *(found or (math.nan, math.nan))


def main():
    settings = options(__doc__)
    torch.set_flush_denormal(True)  # Far RBF entries would slow the peers' float32 products.
    quick, folder = settings.quick, settings.output
    header = ["data", "resolution", "M", "Wasserstein-2", "cond(K_zz + Λ)", "bound", "CG steps"]
    rows = resolutions(300 if quick else 1000)
    show("Figure 4: the effect of the resolution", header, rows, folder / "stability_4.png")

    header = ["selection", "M", "cond(K_zz)", "RMSE", "log density", "ELBO per point"]
    rows = selection_methods(*((2000, (50, 100, 200)) if quick else (5000, (150, 400, 1000))))
    show("Figure 5: ways to choose inducing points", header, rows, folder / "stability_5.png")

    data = terrain(80, 2000, 500) if quick else terrain(170, 12_000, 2000)
    sizes, steps, notes = (150, 600) if quick else (400, 1200, 6200), 3 if quick else 5, []
    title = f"Figure 6: {len(data[0]):,} heights in float32, at the hyperparameters from lc.fit"
    header = ["model", "M", "condition number", "RMSE", "log density"]
    show(title, header, large_models(data, sizes, steps, notes), folder / "stability_6.png")
    print("\nThe peers solve K_zz and have their optimal q(u). Hyperparameters of their own would")
    print("serve them better still. VariationalStrategy always adds 1e-4, besides what is listed.")
    header = ["model", "M", "steps", "s per step", "training", "condition number at the start"]
    header += ["float32 Cholesky works", "predicting", "notes"]
    table("Adam in float32 from a lengthscale of 0.2 (target: ours needs no jitter)", header, notes)


if __name__ == "__main__":
    main()
