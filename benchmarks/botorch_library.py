"""`top_k` beside scoring everything, integrated variance, and fits in 100 dimensions."""

import math
import warnings

import torch
from botorch.acquisition import (
    LogExpectedImprovement,
    UpperConfidenceBound,
    qNegIntegratedPosteriorVariance,
)
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf
from botorch.test_functions import Ackley, Levy
from gpytorch.mlls import ExactMarginalLogLikelihood

import gpytorch_lc as lc
from gpytorch_lc.botorch import CompressedModel, top_k

from .botorch_iteration import log_posterior
from .common import any_of, options, table, timed
from .references import normal, scaled_kernel, uniform

BEST, TARGETS = 20, 2000


def observed(problem, count, used=None):
    """With noise of a tenth of the function's sd. Columns past the problem's own have no effect."""
    x = uniform(count, 0, used or problem.dim)
    f = -problem.evaluate_true(torch.lerp(*problem.bounds, x[:, : problem.dim]))
    return x, (f + 0.1 * f.std() * normal(count, seed=1))[:, None]


@torch.no_grad()
def library_rows(count, candidates):
    for problem in Levy(12), Ackley(12):
        x, y = observed(problem, count)
        model, choices = CompressedModel(lc.fit(SingleTaskGP(x, y))), uniform(candidates, 2, 12)
        for own in UpperConfidenceBound(model, 4.0), LogExpectedImprovement(model, y.max()):
            (indices, _), seconds = timed(lambda own=own, c=choices: top_k(own, c, BEST))
            every, peer = timed(
                lambda own=own, c=choices: torch.cat([own(part[:, None]) for part in c.split(2048)])
            )
            same = torch.equal(indices, every.topk(BEST).indices)
            yield type(problem).__name__, type(own).__name__, seconds, peer, peer / seconds, same


def variance_rows(count):
    x, bounds = uniform(count, 0), torch.tensor([[0.0, 0.0], [1.0, 1.0]]).double()
    for nu, lengthscale in (math.inf, 0.1), (1.5, 0.07):
        kernel = scaled_kernel(nu, lengthscale)
        model = CompressedModel(
            lc.GPRegression(x, x.sum(1).sin(), kernel=kernel, noise=0.02), bounds
        )
        acquisition = qNegIntegratedPosteriorVariance(model, uniform(min(TARGETS, count), 1))
        torch.manual_seed(0)
        picks = (timed(lambda own=acquisition: optimize_acqf(own, bounds, 1, 8, 256)) for _ in "12")
        yield nu, model.report.route, *(seconds for _, seconds in picks)


def wide_rows(count, dim):
    for problem in Levy(dim), Levy(10), Ackley(20):
        ours, stock = (SingleTaskGP(*observed(problem, count, dim)) for _ in range(2))
        seconds = timed(lambda model=ours: lc.fit(model))[1]
        mll = ExactMarginalLogLikelihood(stock.likelihood, stock)
        peer = timed(lambda mll=mll: fit_gpytorch_mll(mll))[1]
        gain = log_posterior(ours) - log_posterior(stock)
        yield f"{type(problem).__name__} in {problem.dim}", seconds, peer, peer / seconds, gain


def main():
    args = options(__doc__, parts=any_of(["library", "variance", "wide"]))
    warnings.simplefilter("ignore")
    torch.set_default_dtype(torch.float64)
    list(library_rows(200, 1500))
    if "library" in args.parts:
        sizes = (300, 2000) if args.quick else (3000, 40_000)
        header = ["function", "acquisition", "top_k (s)", "scoring all (s)", "ratio (target: 3)"]
        title = f"The best {BEST} of {sizes[1]:,} choices, given {sizes[0]:,} observations in 12-D"
        table(title, [*header, "the same"], library_rows(*sizes))
    if "variance" in args.parts:
        count = 300 if args.quick else 20_000
        title = f"qNegIntegratedPosteriorVariance at {TARGETS:,} points, n = {count:,}"
        table(title, ["ν", "route", "first pick (s)", "next pick (s)"], variance_rows(count))
    if "wide" in args.parts:
        sizes = (40, 20) if args.quick else (200, 100)
        header = ["function", "lc.fit (s)", "stock (s)", "ratio", "log posterior, less stock's"]
        table(f"A fit to {sizes[0]} points in {sizes[1]} dimensions", header, wide_rows(*sizes))


if __name__ == "__main__":
    main()
