"""`CompressedModel` beside stock BoTorch: set-up, one acquisition call, and one whole step."""

import math
import warnings
from concurrent.futures.process import BrokenProcessPool

import torch
from botorch.acquisition import LogExpectedImprovement
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf
from botorch.test_functions import Hartmann
from gpytorch.kernels import MaternKernel, RBFKernel

from gpytorch_lc.botorch import CompressedModel

from .common import in_fresh_process, options, peak_gb, table, timed

KERNELS = {"RBF": RBFKernel, "Matérn 5/2": MaternKernel}
NOISE = 0.01


def uniform(*shape, seed=0):
    return torch.rand(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def make_model(count, dim, lengthscale, kernel="RBF"):
    """Hartmann's function in six dimensions, and a sum of waves in any other number."""
    x = uniform(count, dim)
    f = -Hartmann().evaluate_true(x) if dim == 6 else (5 * x[:, 0]).sin() + (3 * x.sum(-1)).cos()
    y = f + NOISE**0.5 * f.std() * torch.special.ndtri(uniform(count, seed=1))
    model = SingleTaskGP(x, y[:, None], covar_module=KERNELS[kernel](ard_num_dims=dim))
    model.covar_module.lengthscale, model.likelihood.noise = lengthscale, NOISE
    # Stock BoTorch is faster and smaller when it keeps no graph to the hyperparameters.
    return model.requires_grad_(False), f.max()


def box(dim, side):
    """The unit cube, or a trust region: at Hartmann's optimum in six dimensions, else central."""
    centre = Hartmann().optimizers[0] if dim == 6 else torch.full((dim,), 0.5)
    lower = (centre.double() - side / 2).clamp(0, 1 - side)
    return torch.stack([lower, lower + side])


def value_and_gradient(function, x):
    x = x.clone().requires_grad_()
    return torch.autograd.grad(function(x).sum(), x)[0]


def measure(wrap, case, side, optimize):
    """Seconds for set-up with a first query, a whole step and one call; and what was predicted."""
    warnings.simplefilter("ignore")
    dim = case[1]
    bounds = box(dim, side)
    x = torch.lerp(*bounds, uniform(16, 1, dim, seed=2))

    def prepare(source, best):
        function = LogExpectedImprovement(CompressedModel(source, bounds) if wrap else source, best)
        value_and_gradient(function, x)
        return function

    def step(function):
        torch.manual_seed(0)
        return optimize_acqf(function, bounds, q=1, num_restarts=16, raw_samples=512)

    step(prepare(*make_model(100, *case[1:])))  # Loads libraries, for both alike.
    source = make_model(*case)
    function, setup = timed(lambda: prepare(*source))
    found = {"setup": setup}
    if optimize:
        (_, value), seconds = timed(lambda: step(function))
        found |= {"step": setup + seconds, "value": float(value)}
    once = timed(lambda: value_and_gradient(function, x))[1]
    repeats = min(500, math.ceil(2 / once))
    found["call"] = timed(lambda: value_and_gradient(function, x), repeats)[1]
    with torch.no_grad():
        posterior = function.model.posterior(x)
        found |= {"mean": posterior.mean.numpy(), "sd": posterior.variance.sqrt().numpy()}
    return found | {"peak": peak_gb(), "route": function.model.report.route if wrap else None}


def compare(title, case, side, targets):
    """Each side runs in a process of its own, so that their memory does not add up."""
    arguments = case, side, "step" in targets
    ours = in_fresh_process(measure, True, *arguments)
    try:
        stock = in_fresh_process(measure, False, *arguments)
    except (BrokenProcessPool, MemoryError):
        print(f"\n{title}: stock BoTorch ran out of memory. Ours: set-up {ours['setup']:.3g} s.")
        return ours
    labels = {
        "setup": "set-up and first query (s)",
        "step": "set-up and optimize_acqf, 16 restarts (s)",
        "call": "LogEI value and gradient, 16 points (s)",
        "peak": "peak memory (GB)",
    }
    rows = [
        (label, stock[key], ours[key], stock[key] / ours[key], targets.get(key, ""))
        for key, label in labels.items()
        if key in ours
    ]
    table(f"{title}, n = {case[0]:,}", ["", "stock", "ours", "ratio", "target"], rows)
    errors = [(abs(ours[key] - stock[key]) / stock["sd"]).max() for key in ("mean", "sd")]
    print(f"\nRoute {ours['route']}; errors in sd: mean {errors[0]:.1e}, sd {errors[1]:.1e}.")
    if "value" in ours:
        print(f"Best LogEI: stock {stock['value']:.5f}, ours {ours['value']:.5f}.")
    return ours


def route_rows(count, dims):
    for dim in dims:
        lengthscale, cells = round(0.17 * dim**0.5, 2), []
        for kernel in KERNELS:
            model = CompressedModel(make_model(count, dim, lengthscale, kernel)[0], box(dim, 1.0))
            for side in (1.0, 0.3, 0.1):
                report = (model if side == 1 else model.with_bounds(box(dim, side))).report
                cells.append(f"{'yes' if report.constant_time else 'no'} ({report.route})")
        yield dim, lengthscale, *cells


def main():
    quick = options(__doc__).quick
    small, large = (1000, 20_000) if quick else (10_000, 1_000_000)
    ours = compare("RBF, d = 2", (small, 2, 0.25), 1.0, {"step": "≥ 50", "call": "≥ 40"})
    many = in_fresh_process(measure, True, (large, 2, 0.25), 1.0, False)
    rows = [
        (f"{count:,}", found["setup"], 1e3 * found["call"], found["call"] / ours["call"], target)
        for count, found, target in ((small, ours, ""), (large, many, "≤ 1.3"))
    ]
    table("Growth with n", ["n", "set-up (s)", "value and gradient (ms)", "ratio", "target"], rows)
    case = (1500 if quick else 20_000, 6, 0.4)
    compare("Hartmann-6, trust region of side 0.3", case, 0.3, {"setup": "≥ 1", "call": "≥ 10"})
    compare("The same with few points", (500 if quick else 1500, 6, 0.4), 0.3, {"step": "≥ 1"})
    case = (500 if quick else 3000, 12, 0.8, "Matérn 5/2")
    compare("Matérn 5/2, d = 12", case, 1.0, {"setup": "≥ 1", "step": "≥ 1", "call": "≥ 1"})
    count, dims = (300, (2, 12)) if quick else (4000, (2, 3, 4, 6, 12, 20))
    header = [f"{kernel}, side {side}" for kernel in KERNELS for side in (1, 0.3, 0.1)]
    title = f"Constant time, and the route, at n = {count:,} in the unit cube"
    table(title, ["d", "lengthscale", *header], route_rows(count, dims))


if __name__ == "__main__":
    main()
