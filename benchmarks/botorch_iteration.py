"""A whole iteration, beside stock BoTorch: refit from the last values, then optimise."""

import math
import warnings

import torch
from botorch.acquisition import LogExpectedImprovement
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf
from botorch.test_functions import Hartmann, Levy
from gpytorch.mlls import ExactMarginalLogLikelihood

import gpytorch_lc as lc
from gpytorch_lc.botorch import CompressedModel

from .common import in_fresh_process, options, table, timed

PROBLEMS = {"Hartmann-6": Hartmann(), "Levy-20": Levy(20)}
# The noise's sd over the function's, and the points that the last iteration added.
NOISE_SHARE, ADDED = 0.1, 4
TARGETS = {2000: 4, 10_000: 15}


def data(name, count):
    problem, generator = PROBLEMS[name], torch.Generator().manual_seed(0)
    x = torch.rand(count, problem.dim, generator=generator, dtype=torch.float64)
    f = -problem.evaluate_true(torch.lerp(*problem.bounds, x))
    return x, (f + NOISE_SHARE * f.std() * torch.randn(count, generator=generator))[:, None]


def last_values(name, count):
    x, y = data(name, count)
    model = lc.fit(SingleTaskGP(x[:-ADDED], y[:-ADDED]))
    return {key: value.detach() for key, value in model.named_parameters()}


@torch.no_grad()
def log_posterior(model):
    """The exact log likelihood plus the log priors, by dense Cholesky."""
    z, y = model.train_inputs[0] / model.covar_module.lengthscale, model.train_targets
    matrix = torch.cdist(z, z).square_().mul_(-0.5).exp_()
    matrix.diagonal().fill_(1 + model.likelihood.noise.item())
    factor = torch.linalg.cholesky(matrix)
    residual = (y - model.mean_module.constant)[:, None]
    whitened = torch.linalg.solve_triangular(factor, residual, upper=False)
    priors = sum(
        prior.log_prob(read(owner)).sum() for _, owner, prior, read, _ in model.named_priors()
    )
    constant = len(y) * math.log(2 * math.pi) / 2
    return float(priors - whitened.square().sum() / 2 - factor.diagonal().log().sum() - constant)


def iteration(ours, name, count, values):
    """The seconds of the refit and of the step, and the log posterior that the refit reached."""
    x, y = data(name, count)
    bounds, model = torch.stack([0 * x[0], 0 * x[0] + 1]), SingleTaskGP(x, y)
    for key, parameter in model.named_parameters():
        parameter.data.copy_(values[key])

    def refit():
        lc.fit(model) if ours else fit_gpytorch_mll(
            ExactMarginalLogLikelihood(model.likelihood, model)
        )

    def step():
        torch.manual_seed(0)
        function = LogExpectedImprovement(
            CompressedModel(model, bounds) if ours else model, y.max()
        )
        optimize_acqf(function, bounds, q=1, num_restarts=10, raw_samples=512)

    return timed(refit)[1], timed(step)[1], log_posterior(model)


def measure(ours, name, count, values):
    warnings.simplefilter("ignore")
    iteration(ours, name, 500, values)  # Loads libraries, for both alike.
    return iteration(ours, name, count, values)


def rows(sizes):
    for count in sizes:
        for name in PROBLEMS:
            values = last_values(name, count)
            ours, stock = (
                in_fresh_process(measure, own, name, count, values) for own in (True, False)
            )
            ratio = sum(stock[:2]) / sum(ours[:2])
            yield (
                name,
                f"{count:,}",
                *ours[:2],
                *stock[:2],
                ratio,
                TARGETS.get(count, ""),
                ours[2] - stock[2],
            )


def main():
    args = options(__doc__, sizes={"nargs": "+", "type": int, "default": list(TARGETS)})
    header = ["problem", "n", "our refit (s)", "our step (s)", "stock refit (s)", "stock step (s)"]
    header += ["times quicker", "target", "log posterior less stock's (target: −1)"]
    table("A warm iteration with LogEI", header, rows([600] if args.quick else args.sizes))


if __name__ == "__main__":
    main()
