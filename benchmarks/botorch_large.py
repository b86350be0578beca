"""Hartmann-6 past the reach of a dense factor: a given rank, and an exact trust region."""

import time
import warnings

import torch
from botorch.acquisition import LogExpectedImprovement
from botorch.models import SingleTaskGP, SingleTaskVariationalGP
from botorch.models.transforms import Standardize
from botorch.test_functions import Hartmann
from gpytorch.mlls import VariationalELBO
from gpytorch.optim import NGD
from gpytorch.variational import NaturalVariationalDistribution

import gpytorch_lc as lc
from gpytorch_lc.botorch import CompressedModel

from .botorch_speed import box, make_model, uniform, value_and_gradient
from .common import in_fresh_process, options, peak_gb, table, timed

NOISE_SD, TEST_POINTS = 0.04, 4000
# The variational model's inducing points and minibatch.
INDUCING, BATCH = 1000, 1024
# Its first rates, which fall to zero: for q(u), the points, the prior and the noise.
RATES = 0.5, 0.002, 0.02, 0.002
CUBE = box(6, 1.0)


def data(count):
    x = uniform(count, 6)
    return x, (
        NOISE_SD * torch.special.ndtri(uniform(count, seed=1)) - Hartmann().evaluate_true(x)
    )[:, None]


def fitted_values(count):
    warnings.simplefilter("ignore")
    model, seconds = timed(lambda: lc.fit(SingleTaskGP(*data(count))))
    return {key: value.detach() for key, value in model.named_parameters()}, seconds


@torch.no_grad()
def scores(model):
    """The RMSE against the function itself, and the share of it within the 95% intervals."""
    x = uniform(TEST_POINTS, 6, seed=5)
    parts = [model.posterior(part) for part in x.split(500)]
    mean, variance = (
        torch.cat([getattr(p, name) for p in parts])[:, 0] for name in ("mean", "variance")
    )
    errors = mean + Hartmann().evaluate_true(x)
    return float(errors.square().mean().sqrt()), float(
        (errors.abs() < 1.96 * variance.sqrt()).double().mean()
    )


def call_seconds(model, bounds=CUBE):
    function, x = LogExpectedImprovement(model, 3.0), torch.lerp(*bounds, uniform(16, 1, 6, seed=2))
    return timed(lambda: value_and_gradient(function, x), repeats=51)[1]


def wrapped(count, rank, values):
    """With `values` of None, the model is fitted to its own points."""
    warnings.simplefilter("ignore")
    CompressedModel(SingleTaskGP(*data(1000)), CUBE, rank=100)  # Loads the compiled loops.
    source = SingleTaskGP(*data(count))
    for key, parameter in source.named_parameters():
        parameter.data.copy_(parameter if values is None else values[key])
    source = lc.fit(source) if values is None else source
    model, seconds = timed(lambda: CompressedModel(source, CUBE, rank=rank))
    found = seconds, peak_gb(), 1000 * call_seconds(model), *scores(model)
    return *found, model.report.mean_error, model.report.sd_error


def variational_model(x, y, inducing):
    return SingleTaskVariationalGP(
        x,
        y,
        inducing_points=inducing,
        variational_distribution=NaturalVariationalDistribution(len(inducing)),
        outcome_transform=Standardize(1),
    )


def train_variational(model, seconds):
    """For so long on minibatches: natural gradients for q(u), and Adam for the rest."""
    (x,), y = model.model.train_inputs, model.model.train_targets
    elbo, start = VariationalELBO(model.likelihood, model.model, len(x)), time.perf_counter()
    natural = NGD(model.train().model.variational_parameters(), len(x))
    places = model.model.variational_strategy.inducing_points
    others = [each for each in model.model.hyperparameters() if each is not places]
    adam = torch.optim.Adam([{"params": [places]}, {"params": others}])
    adam.add_param_group({"params": model.likelihood.parameters()})
    groups = natural.param_groups + adam.param_groups
    while (share := (time.perf_counter() - start) / seconds) < 1:
        for group, rate in zip(groups, RATES, strict=True):
            group["lr"] = rate * (1 - share) ** 2
        rows = torch.randint(len(x), (BATCH,))
        model.zero_grad()
        (-elbo(model.model(x[rows]), y[rows])).backward()
        natural.step()
        adam.step()
    return model.eval()


def variational(count, seconds):
    warnings.simplefilter("ignore")
    torch.manual_seed(0)
    x, y = data(count)
    inducing = x[: min(INDUCING, count // 10)].clone()
    model = train_variational(variational_model(x, y, inducing), seconds)
    return (
        seconds,
        peak_gb(),
        1000 * call_seconds(model.requires_grad_(False)),
        *scores(model),
        "",
        "",
    )


def rank_rows(sizes, rank, exact):
    values, fitting = in_fresh_process(fitted_values, sizes[1])
    print(f"\nThe fit to {sizes[1]:,} points takes {fitting:.3g} s.")
    yield (
        "exact, fitted to its own points",
        f"{exact:,}",
        *in_fresh_process(wrapped, exact, None, None),
    )
    for count in sizes:
        yield (
            f"rank {rank}",
            f"{count:,}",
            *(found := in_fresh_process(wrapped, count, rank, values)),
        )
        if count == sizes[1]:
            yield (
                "variational, in the time of our fit and set-up",
                f"{count:,}",
                *in_fresh_process(variational, count, fitting + found[0]),
            )


def trust_region(count, side):
    warnings.simplefilter("ignore")
    source, bounds = make_model(count, 6, 0.4)[0], box(6, side)
    model, seconds = timed(lambda: CompressedModel(source, bounds))
    report = model.report
    found = seconds, peak_gb(), 1000 * call_seconds(model, bounds)
    return (
        f"{count:,}",
        side,
        report.route,
        report.rank,
        report.constant_time,
        *found,
        max(report.mean_error, report.sd_error),
    )


def main():
    parts = ["rank", "million", "region"]
    args = options(__doc__, parts={"nargs": "+", "choices": parts, "default": parts})
    if "rank" in args.parts:
        sizes = (
            [2000, 5000]
            if args.quick
            else [20_000, 100_000, 1_000_000][: 2 + ("million" in args.parts)]
        )
        header = ["model", "n", "set-up (s)", "peak GB", "call (ms)", "RMSE", "coverage"]
        rows = list(rank_rows(sizes, *((200, 500) if args.quick else (4000, 8000))))
        table("Noise sd 0.04", [*header, "reported mean error (sd)", "reported sd error"], rows)
    if "region" in args.parts:
        header = [
            "n",
            "side",
            "route",
            "rank",
            "constant time",
            "set-up (s)",
            "peak GB",
            "call (ms)",
        ]
        row = in_fresh_process(trust_region, 2000 if args.quick else 32_000, 0.15)
        table("An exact trust region", [*header, "reported error (sd)"], [row])


if __name__ == "__main__":
    main()
