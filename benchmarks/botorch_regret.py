"""A trust-region loop with large batches on noisy Hartmann-6: regret against wall time.

All methods share the loop. Each batch is the best of a set of candidates under Thompson samples,
or for ENN under its own rule. The slower methods stop at the first batch that ends past a limit.
"""

import time
import warnings
from importlib.util import find_spec

import matplotlib.pyplot as plt
import numpy as np
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.test_functions import Hartmann
from gpytorch.mlls import ExactMarginalLogLikelihood

import gpytorch_lc as lc
from gpytorch_lc.botorch import CompressedModel

from .botorch_large import train_variational, variational_model
from .common import any_of, options, table

NOISE_SD, FIRST, LAST, BATCH, CANDIDATES = 0.3, 1000, 20_000, 1000, 1000
RANK, NEIGHBORS, VARIATIONAL_SECONDS = 500, 48, 1.5
# The region's first side, the factor by which each batch shrinks it, and its least side.
SIDE, SHRINKING, LEAST_SIDE = 0.8, 0.8, 0.1


def thompson(model, points, count):
    """The best point under each of `count` joint draws, and the best under the mean."""
    with torch.no_grad():
        posterior = model.posterior(points)
        draws = posterior.rsample(torch.Size([count]))[..., 0]
        return points[draws.argmax(1)], points[posterior.mean.argmax()]


def warm(model, last):
    for new, old in zip(model.parameters(), last.parameters() if last else (), strict=False):
        new.data.copy_(old)
    return model


def ours(x, y, last, points, count):
    source = lc.fit(warm(SingleTaskGP(x, y), last), neighbors=NEIGHBORS)
    return source, *thompson(CompressedModel(source, rank=RANK), points, count)


def stock(x, y, last, points, count):
    model = warm(SingleTaskGP(x, y), last)
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return model, *thompson(model, points, count)


def variational(x, y, last, points, count):
    model = variational_model(x, y, x[torch.randperm(len(x))[:RANK]])
    if last is not None:
        for part in ("covar_module", "mean_module"):
            warm(getattr(model.model, part), getattr(last.model, part))
        warm(model.likelihood, last.likelihood)
    train_variational(model, VARIATIONAL_SECONDS)
    return model, *thompson(model, points, count)


def enn(x, y, last, points, count):
    from enn import EpistemicNearestNeighbors, enn_fit

    model = EpistemicNearestNeighbors(x.numpy(), y.numpy())
    rng = np.random.default_rng(len(x))
    fitted = enn_fit(
        model, k=32, num_fit_candidates=30, num_fit_samples=100, rng=rng, params_warm_start=last
    )
    posterior = model.posterior(points.numpy(), params=fitted)
    mean, sd = (torch.from_numpy(np.asarray(part))[:, 0] for part in (posterior.mu, posterior.se))
    return (
        fitted,
        points[(mean + sd * torch.randn(count, len(points))).argmax(1)],
        points[mean.argmax()],
    )


def run(method, seed, last_count, limit):
    """After each batch: the seconds and evaluations so far, and the recommendation's regret."""
    torch.manual_seed(seed)
    problem, side, state, history = Hartmann(negate=True, noise_std=NOISE_SD), SIDE, None, []
    x = torch.rand(FIRST, 6, dtype=torch.float64)
    y, start = problem(x)[:, None], time.perf_counter()
    centre = x[y.argmax()]
    while len(x) <= last_count and time.perf_counter() - start < limit:
        lower = (centre - side / 2).clamp(0, 1 - side)
        points = torch.cat([centre[None], lower + side * torch.rand(CANDIDATES, 6)])
        state, new, centre = method(x, y, state, points, BATCH)
        regret = float(problem.optimal_value - problem(centre, noise=False))
        history.append((time.perf_counter() - start, len(x), regret))
        # A small scatter keeps a batch from repeating a few candidates.
        new = (new + side / 10 * torch.randn_like(new)).clamp(0, 1)
        x, y = torch.cat([x, new]), torch.cat([y, problem(new)[:, None]])
        side = max(SHRINKING * side, LEAST_SIDE)
    return np.array(history)


def main():
    known = {"gpytorch_lc": ours, "stock BoTorch": stock, "variational": variational}
    known |= {"ENN": enn} if find_spec("enn") else {}
    limit = {"type": float, "default": 40.0, "help": "seconds for a peer"}
    args = options(__doc__, limit=limit, methods=any_of(known))
    warnings.simplefilter("ignore")
    methods = {name: known[name] for name in args.methods}
    seeds, last = (1, 2 * FIRST) if args.quick else (5, LAST)
    run(ours, 0, 2 * FIRST, np.inf)  # Loads the compiled loops.
    figure, axis = plt.subplots(figsize=(7, 4.5), layout="constrained")

    def rows():
        for colour, (name, method) in enumerate(methods.items()):
            runs = [
                run(method, seed, last, np.inf if method is ours else args.limit)
                for seed in range(seeds)
            ]
            for seed, history in enumerate(runs):
                axis.loglog(
                    *history[:, ::2].T, f"C{colour}.-", alpha=0.6, label=None if seed else name
                )
            ends = np.array([history[-1] for history in runs])
            yield (
                name,
                *(float(np.median(column)) for column in ends.T),
                ", ".join(f"{regret:.2g}" for regret in ends[:, 2]),
            )

    header = ["method", "seconds", "evaluations", "regret", "regret of each seed"]
    table(f"The medians at the end of {seeds} runs", header, rows())
    axis.set(xlabel="wall time (s)", ylabel="regret of the recommended point")
    axis.legend()
    figure.savefig(args.output / "botorch_trust_region.png")


if __name__ == "__main__":
    main()
