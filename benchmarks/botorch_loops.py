"""Whole loops: regret on a noisy Rosenbrock problem, and the cost and error of 200 updates."""

import math
import pickle
import time
import warnings

import matplotlib.pyplot as plt
import torch
from botorch.acquisition import LogExpectedImprovement
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf
from gpytorch.kernels import ScaleKernel

import gpytorch_lc as lc
from gpytorch_lc.botorch import CompressedModel

from .common import options, peak_gb, table, timed

NOISE, HOLE = 2.0, 0.75
BOUNDS = torch.tensor([[-HOLE, -HOLE], [HOLE, HOLE]], dtype=torch.float64)


def rosenbrock(x):
    """The root of Rosenbrock's function, shifted so that it is least, and zero, at the origin."""
    first, second = (x + 1).unbind(-1)
    return ((1 - first).square() + 100 * (second - first.square()).square()).sqrt()


def observe(x, generator):
    noise = torch.randn(len(x), generator=generator, dtype=x.dtype)
    return (rosenbrock(x) + NOISE**0.5 * noise)[:, None]


def initial_data(count, generator):
    """Points of [−2, 2]², less a disc around the minimum."""
    x = 4 * torch.rand(2 * count, 2, generator=generator, dtype=torch.float64) - 2
    x = x[x.norm(dim=1) > HOLE][:count]
    return x, observe(x, generator)


def make_model(x, y):
    """The anisotropic Gaussian kernel that the paper fits to this problem."""
    cos, sin = math.cos(1.374), math.sin(1.374)
    rotation = x.new_tensor([[cos, -sin], [sin, cos]])
    metric = rotation @ x.new_tensor([0.021, 0.26]).diag() @ rotation.T
    kernel = ScaleKernel(lc.kernels.AnisotropicKernel(2 * metric))
    model = SingleTaskGP(x, y, covar_module=kernel, outcome_transform=None)
    kernel.outputscale, model.likelihood.noise = 2325.0, NOISE
    return model.requires_grad_(False)


def regrets(wrap, seed, count, steps):
    """The least true value found after each step. Both sides see the same noise and restarts."""
    generator = torch.Generator().manual_seed(seed)
    x, y = initial_data(count, generator)
    model = CompressedModel(make_model(x, y), BOUNDS) if wrap else make_model(x, y)
    grid = torch.cartesian_prod(*[torch.linspace(-HOLE, HOLE, 8, dtype=x.dtype)] * 2)
    for step in range(steps):
        torch.manual_seed(1000 * seed + step)
        with torch.no_grad():
            best = model.posterior(torch.cat([grid, x[count:]])).mean.min()
        function = LogExpectedImprovement(model, best, maximize=False)
        new, _ = optimize_acqf(function, BOUNDS, q=1, num_restarts=4, raw_samples=128)
        x, y = torch.cat([x, new]), torch.cat([y, observe(new, generator)])
        model = model.condition_on_observations(new, y[-1:]) if wrap else make_model(x, y)
    return rosenbrock(x[count:]).cummin(0).values


def compare_regret(count, steps, seeds, picture):
    rows, curves = [], {"stock": [], "ours": []}
    for seed in range(seeds):
        (stock, stock_seconds), (ours, seconds) = (
            timed(lambda: regrets(wrap, seed, count, steps))  # noqa: B023
            for wrap in (False, True)
        )
        curves["stock"].append(stock)
        curves["ours"].append(ours)
        rows.append((seed, float(stock[-1]), float(ours[-1]), stock_seconds, seconds))
    rows.append(("mean", *(sum(column) / seeds for column in list(zip(*rows, strict=True))[1:])))
    header = ["seed", "regret, stock", "regret, ours", "stock (s)", "ours (s)"]
    table(f"{steps} steps on noisy Rosenbrock, from n = {count:,} (target: equal)", header, rows)
    figure, axis = plt.subplots(figsize=(6, 4), layout="constrained")
    for (name, runs), style in zip(curves.items(), ("-", "--"), strict=True):
        axis.plot(range(1, steps + 1), torch.stack(runs).mean(0), style, label=name)
    axis.set(xlabel="step", ylabel=f"simple regret, mean of {seeds} seeds")
    axis.legend()
    figure.savefig(picture)


def update_rows(count, updates):
    """Each update is followed by one acquisition call. Points crowd as they do in a real loop."""
    generator = torch.Generator().manual_seed(0)
    x, y = initial_data(count, generator)
    model, seconds, quarter = CompressedModel(make_model(x, y), BOUNDS), [], updates // 4
    more = (0.1 * torch.randn(updates, 2, generator=generator, dtype=x.dtype)).clamp(-HOLE, HOLE)
    values = observe(more, generator)
    probes = torch.lerp(*BOUNDS, torch.rand(200, 1, 2, generator=generator, dtype=x.dtype))
    for done, (point, value) in enumerate(zip(more, values, strict=True), 1):
        start = time.perf_counter()
        model = model.condition_on_observations(point[None], value[None])
        LogExpectedImprovement(model, 0.0)(probes[:16].clone().requires_grad_()).sum().backward()
        seconds.append(time.perf_counter() - start)
        if done % quarter == 0:
            recent = torch.tensor(seconds[-quarter:]) * 1e3
            size = len(pickle.dumps(model)) / 1e6
            yield done, float(recent.median()), float(recent.max()), size, peak_gb()
    probes = torch.cat([probes[:, 0], more])
    with torch.no_grad():
        found = model.posterior(probes)
        exact = make_model(torch.cat([x, more]), torch.cat([y, values])).posterior(probes)
        sd = exact.variance.sqrt()
        mean_error = ((found.mean - exact.mean) / sd).abs().max()
        sd_error = (found.variance.sqrt() / sd - 1).abs().max()
    print(
        f"\nErrors in sd against a fresh dense posterior: mean {mean_error:.1e}, sd {sd_error:.1e}"
    )
    print("(target: at most 1e-3).")


def main():
    parsed = options(__doc__)
    warnings.simplefilter("ignore")
    count, updates = (500, 20) if parsed.quick else (5000, 200)
    header = ["updates", "median (ms)", "slowest (ms)", "model (MB)", "peak memory (GB)"]
    table(f"Updates from n = {count:,} (target: flat)", header, update_rows(count, updates))
    sizes = (200, 4, 2) if parsed.quick else (1000, 50, 5)
    compare_regret(*sizes, parsed.output / "botorch_regret.png")


if __name__ == "__main__":
    main()
