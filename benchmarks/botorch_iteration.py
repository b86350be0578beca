"""A whole iteration, beside stock BoTorch: refit from the last values, then optimise."""

import contextlib
import math
import time
import warnings

import torch
from botorch.acquisition import LogExpectedImprovement
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf
from botorch.optim.closures import get_loss_closure_with_grads
from botorch.test_functions import Hartmann, Levy
from gpytorch.mlls import ExactMarginalLogLikelihood

import gpytorch_lc as lc
from gpytorch_lc.botorch import CompressedModel

from .checkouts import Timings, clocked, repeated, warm_up
from .common import any_of, in_fresh_process, options, table, timed

PROBLEMS = {"Hartmann-6": Hartmann(), "Levy-20": Levy(20)}
# The noise's sd over the function's, and the points that the last iteration added.
NOISE_SHARE, ADDED = 0.1, 4
TARGETS = {2000: 4, 10_000: 15}
# Stock's refit may take half an hour. It is stopped once it is past this and the target.
PATIENCE = 120
# An iteration on so many points loads the libraries, for both alike.
WARM_COUNT = 500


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


@torch.no_grad()
def left_to_gain(model):
    """By one Newton step in the mean and the logs of the others, with the average information."""
    scales, noise = model.covar_module.lengthscale[0], model.likelihood.noise
    z, residual = model.train_inputs[0] / scales, model.train_targets - model.mean_module.constant
    kernel = torch.cdist(z, z).square_().mul_(-0.5).exp_()
    inverse = torch.cholesky_inverse(torch.linalg.cholesky(kernel + noise.expand(len(z)).diag()))
    alpha, traces, images = inverse @ residual, [], []
    for column in z.T:
        slope = (column[:, None] - column).square_().mul_(kernel)
        images.append(slope @ alpha)
        traces.append(slope.mul_(inverse).sum())
    images = torch.stack([*images, noise * alpha])
    gradient = (images @ alpha - torch.stack([*traces, noise[0] * inverse.trace()])) / 2
    priors = [model.covar_module.lengthscale_prior] * len(scales)
    priors.append(model.likelihood.noise_covar.noise_prior)  # All are log-normal.
    centres, widths = torch.tensor([(float(prior.loc), float(prior.scale)) for prior in priors]).T
    gradient -= 1 + (torch.cat([scales, noise]).log() - centres) / widths**2
    information = images @ inverse @ images.T / 2 + (widths**-2).diag()
    own = gradient @ torch.linalg.solve(information, gradient)
    return float(own + alpha.sum() ** 2 / inverse.sum()) / 2


class OutOfTime(BaseException):
    """BoTorch would take an `Exception` for a failed attempt, and start another."""


def stock_fit(model, limit):
    """Whether it ended within so many seconds."""
    mll, start = ExactMarginalLogLikelihood(model.likelihood, model), time.perf_counter()
    evaluate = get_loss_closure_with_grads(mll, dict(mll.named_parameters()))

    def closure():
        if time.perf_counter() - start > limit:
            raise OutOfTime
        return evaluate()

    with contextlib.suppress(OutOfTime):
        return fit_gpytorch_mll(mll, closure=closure) is mll
    return False


def iteration(name, count, values):
    """The model with the last values, and a function that takes a step with it or its wrapper."""
    x, y = data(name, count)
    bounds, model = torch.stack([0 * x[0], 0 * x[0] + 1]), SingleTaskGP(x, y)
    for key, parameter in model.named_parameters():
        parameter.data.copy_(values[key])

    def step(compressed):
        torch.manual_seed(0)
        wrapped = CompressedModel(model, bounds) if compressed else model
        function = LogExpectedImprovement(wrapped, y.max())
        optimize_acqf(function, bounds, q=1, num_restarts=10, raw_samples=512)

    return model, step


def our_job(name, count, values):
    """The log posterior that the refit reaches, and what is left to gain."""

    def run(count):
        model, step = iteration(name, count, values)
        clocked("refit", lambda: lc.fit(model))
        clocked("step", lambda: step(compressed=True))
        return model

    warnings.simplefilter("ignore")
    warm_up(lambda: run(WARM_COUNT))
    model = repeated(lambda: run(count))
    return log_posterior(model), left_to_gain(model)


def stock_job(name, count, values, limit):
    """The seconds of the refit and the step, and the log posterior, or None if it was stopped."""

    def run(count, limit):
        model, step = iteration(name, count, values)
        ended, refit = timed(lambda: stock_fit(model, limit))
        if not ended:
            return [refit], None
        return [refit, timed(lambda: step(compressed=False))[1]], log_posterior(model)

    warnings.simplefilter("ignore")
    run(WARM_COUNT, math.inf)
    return run(count, limit)


def rows(timings, names, sizes):
    for count in sizes:
        for name in names:
            case = name, count, last_values(name, count)
            (reached, left), seconds = timings.run(f"{name}, n = {count:,}", our_job, *case)
            ours = seconds["refit"], seconds["step"]
            limit = max(PATIENCE, TARGETS.get(count, 0) * sum(ours))
            stock, peer = in_fresh_process(stock_job, *case, limit)
            ratio, gain = sum(stock) / sum(ours), peer and reached - peer
            if peer is None:
                stock, ratio, gain = [f"over {stock[0]:.0f}", "not run"], f"over {ratio:.0f}", ""
            yield name, f"{count:,}", *ours, *stock, ratio, TARGETS.get(count, ""), gain, left


def main():
    sizes = {"nargs": "+", "type": int, "default": list(TARGETS)}
    args = options(__doc__, sizes=sizes, problems=any_of(PROBLEMS))
    header = ["problem", "n", "our refit (s)", "our step (s)", "stock refit (s)", "stock step (s)"]
    header += ["times quicker", "target", "log posterior less stock's (target: −1)", "left to gain"]
    timings = Timings(args)
    found = rows(timings, args.problems, [600] if args.quick else args.sizes)
    table("A warm iteration with LogEI", header, found)
    timings.print()


if __name__ == "__main__":
    main()
