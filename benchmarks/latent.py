"""Labels, counts and outliers: `LatentGP` beside `LaplaceGP`, GPBoost and GPyTorch."""

import warnings
from importlib.util import find_spec

import gpytorch
import numpy as np
import torch

import gpytorch_lc as lc
from tests.helpers.hard_outcomes import CASES, hard_case, is_right, with_outliers

from .checkouts import ROOT, Timings, in_checkout, steadily, warm_up
from .common import any_of, options, table, timed
from .predicting import load_loops
from .references import scaled_kernel, uniform
from .spatial import prior_draw

# The counts' lengthscale, variance and mean.
TRUTH = 0.05, 0.5, 1.0
THINNED_SHARE = 0.02
# Of the sparse variational peer.
INDUCING, BATCH, EPOCHS, RATE = 500, 1024, 30, 0.03


def hard_row(case, count, seeds):
    found = []
    for seed in seeds:
        x, y, likelihood, truth = hard_case(case, count, seed)
        for kind in lc.LatentGP, lc.LaplaceGP:
            with warnings.catch_warnings(record=True) as seen:
                warnings.simplefilter("always")
                model, seconds = timed(
                    lambda kind=kind, data=(x, y, likelihood): lc.fit(kind(*data))
                )
            warned = any("use lc.LatentGP" in str(each.message) for each in seen)
            # A posterior that has been warned of is not judged.
            expected = y * np.nan if warned else lc.condition(model, tol=0.1).response(x)
            error = (expected - truth).square().mean().sqrt().item()
            found.append((is_right(case, expected, y, truth), warned, error, seconds))
    ours, laplace = np.array(found[::2]), np.array(found[1::2])
    counts = ours[:, 0].sum(), laplace[:, 1].sum(), (laplace[:, :2].sum(1) == 0).sum()
    return case, count, *map(int, counts), ours[:, 2].max(), np.median(ours[:, 3])


def outlier_row(count, seeds):
    ratios = []
    for seed in seeds:
        x, f, clean, y = with_outliers(count, seed)
        models = lc.GPRegression(x, clean), lc.LatentGP(x, y, "student_t"), lc.GPRegression(x, y)
        best, *rest = ((lc.condition(lc.fit(m), tol=0.1).response(x) - f).norm() for m in models)
        ratios.append([float(error / best) for error in rest])
    return count, *np.median(ratios, axis=0), np.max(ratios, axis=0)[0]


def presence_job(kind, x, y, points):
    """The chances of a presence at the points, after a fit."""

    def chances():
        model = getattr(lc, kind)(x, y, "bernoulli", scaled_kernel(1.5, 1.0))
        mean, variance = lc.condition(lc.fit(model)).predict(points)
        return torch.special.ndtr(mean / (1 + variance).sqrt()).numpy()

    warm_up(load_loops)
    return steadily("fit and predict", chances)


def gpboost_chances(x, y, points):
    import gpboost

    settings = {"cov_function": "matern", "cov_fct_shape": 1.5, "gp_approx": "vecchia"}
    model = gpboost.GPModel(gp_coords=x, likelihood="bernoulli_probit", **settings)
    model.fit(y=y, X=np.ones((len(y), 1)))
    return model.predict(gp_coords_pred=points, X_pred=np.ones((len(points), 1)))["mu"]


class Sparse(gpytorch.models.ApproximateGP):
    def __init__(self, points):
        kinds = gpytorch.variational
        distribution = kinds.CholeskyVariationalDistribution(len(points))
        super().__init__(kinds.VariationalStrategy(self, points, distribution))
        self.mean, self.kernel = gpytorch.means.ConstantMean(), scaled_kernel(1.5, 0.3)

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(self.mean(x), self.kernel(x))


def sparse_chances(x, y, points):
    torch.manual_seed(0)
    x, points = (torch.from_numpy((part - x.mean(0)) / x.std(0).mean()) for part in (x, points))
    model, y = Sparse(x[torch.randperm(len(x))[:INDUCING]]).double(), torch.from_numpy(y)
    model.mean.constant = torch.special.ndtri(y.mean())
    likelihood = gpytorch.likelihoods.BernoulliLikelihood()
    bound = gpytorch.mlls.VariationalELBO(likelihood, model, len(y))
    optimiser = torch.optim.Adam(model.parameters(), RATE)
    for rows in (rows for _ in range(EPOCHS) for rows in torch.randperm(len(y)).split(BATCH)):
        optimiser.zero_grad()
        (-bound(model(x[rows]), y[rows])).backward()
        optimiser.step()
    return likelihood(model.eval()(points)).probs.detach().numpy()


def hemlock_rows(timings, path, stride, thinned):
    rows, random = (
        np.genfromtxt(path, delimiter=",", names=True)[::stride],
        np.random.default_rng(0),
    )
    x, y = np.column_stack([rows["long"], rows["lat"]]), rows["TSCA"].copy()
    held = random.permutation(len(y)) < len(y) // 5
    if thinned:
        y *= random.random(len(y)) < THINNED_SHARE / y.mean()
    data = x[~held], y[~held], x[held]

    def row(method, chances, seconds):
        loss = -np.log(np.where(y[held], chances, 1 - chances)).mean()
        return method, seconds, f"{loss:.4f}", f"{chances.mean():.4f} ({y[held].mean():.4f})"

    ours = in_checkout(ROOT, presence_job, "LatentGP", *data, quick=timings.quick)
    yield row("LatentGP", ours.result, ours.seconds["fit and predict"])
    chances, seconds = timings.run(
        "thinned" if thinned else "hemlock", presence_job, "LaplaceGP", *data
    )
    yield row("LaplaceGP", chances, seconds["fit and predict"])
    if find_spec("gpboost"):
        yield row("GPBoost", *timed(lambda: gpboost_chances(*data)))
    if thinned:
        yield row(f"GPyTorch, {INDUCING} inducing points", *timed(lambda: sparse_chances(*data)))


def counts_rows(count):
    x, exposure = uniform(count + 5000, 0), 0.5 + uniform(count, 1)[:, 0]
    f = TRUTH[2] + prior_draw(scaled_kernel(1.5, *TRUTH[:2]), x)
    y = torch.poisson(exposure * f[:count].exp(), torch.Generator().manual_seed(0))
    load_loops()
    lc.fit(lc.LatentGP(x[:1500], y[:1500], "poisson"))
    for kind in lc.LatentGP, lc.LaplaceGP:
        model = kind(x[:count], y, "poisson", kernel := scaled_kernel(1.5, 1.0), exposure=exposure)
        fitting = timed(lambda model=model: lc.fit(model))[1]
        (mean, variance), seconds = timed(lambda m=model: lc.condition(m).predict(x[count:]))
        values = kernel.base_kernel.lengthscale, kernel.outputscale, model.mean_module.constant
        coverage = lc.scores(mean, variance, f[count:]).coverage
        yield kind.__name__, fitting, seconds, *(value.item() for value in values), coverage


def main():
    more = {
        "parts": any_of(["hard", "outliers", "hemlock", "thinned", "counts"]),
        "cases": any_of(CASES),
        "sizes": {"type": int, "nargs": "+", "default": [500, 5000]},
        "seeds": {"type": int, "nargs": "+", "default": list(range(20))},
    }
    args = options(__doc__, **more)
    timings, (sizes, seeds) = (
        Timings(args),
        ([200], [0]) if args.quick else (args.sizes, args.seeds),
    )
    warnings.simplefilter("ignore", lc.errors.NumericalWarning)
    if "hard" in args.parts:
        header = ["case", "n", "LatentGP is right", "LaplaceGP warns", "is wrong unwarned"]
        rows = (hard_row(case, count, seeds) for count in sizes for case in args.cases)
        table(f"Of {len(seeds)} seeds", [*header, "our worst RMSE", "our fit (s)"], rows)
    if "outliers" in args.parts:
        header = ["n", "Student-t", "Gaussian", "the worst Student-t (target: 1.3)"]
        rows = (outlier_row(count, seeds) for count in sizes)
        table("With 5% outliers: the median RMSE over that on clean data", header, rows)
    for part in ("hemlock", "thinned"):
        if part in args.parts and (path := args.data / "mi_tsca_binary.csv").exists():
            rows = hemlock_rows(timings, path, 10 if args.quick else 1, part == "thinned")
            header = ["method", "fit and predict (s)", "log loss", "mean chance (share present)"]
            table(f"Hemlock{', thinned' * (part == 'thinned')}, a fifth held out", header, rows)
    if "counts" in args.parts:
        header = ["model", "fit (s)", "predict (s)", "lengthscale", "variance", "mean", "coverage"]
        count = 3000 if args.quick else 100_000
        table(f"{count:,} counts simulated from {TRUTH}", header, counts_rows(count))
    timings.print()


if __name__ == "__main__":
    main()
