"""Time a prediction in a process of its own, by this checkout or by the last release."""

from pathlib import Path

import torch

import gpytorch_lc as lc

from .common import in_checkout

OURS = Path(lc.__file__).resolve().parents[1]


def _predict(x, y, settings, points, box):
    """Uses released names only."""
    import time

    import gpytorch

    nu, lengthscale, variance, noise, mean = settings
    base = gpytorch.kernels.MaternKernel(nu=nu, ard_num_dims=lengthscale.numel())
    kernel = gpytorch.kernels.ScaleKernel(base).double()
    base.lengthscale, kernel.outputscale = lengthscale, x.new_tensor(variance)
    model = lc.GPRegression(x, y, kernel=kernel, noise=noise)
    model.mean_module.constant = x.new_tensor(mean)

    # Compiled loops load, and on a new installation compile, before the clock starts.
    grid = torch.rand(16_000, 2, dtype=x.dtype, generator=torch.Generator().manual_seed(0))
    grid = grid[(grid - 0.5).abs().amax(1) > 0.05]
    small = gpytorch.kernels.MaternKernel(nu=0.5)
    lc.condition(lc.GPRegression(grid, grid[:, 0], kernel=small, noise=1e-4)).predict([[0.5, 0.5]])

    start = time.perf_counter()
    post = lc.condition(model, box and lc.Box(*box))
    middle = time.perf_counter()
    mean, variance = post.predict(points)
    seconds = time.perf_counter() - start
    with open("/proc/self/status") as status:
        peak = int(status.read().split("VmHWM:")[1].split()[0]) * 1024 / 1e9
    report = post.report
    return {
        "moments": (mean, variance),
        "set-up": middle - start,
        "seconds": seconds,
        "GB": peak,
        "route": report.route,
        "rank": report.rank,
    }


def settings_of(model):
    """ν, the lengthscales, the variance, the noise and the mean of a scaled Matérn model."""
    kernel, mean = model.covar_module, getattr(model.mean_module, "constant", torch.zeros(()))
    scales = kernel.base_kernel.lengthscale.detach()[0]
    numbers = kernel.outputscale, model.likelihood.noise, mean
    return kernel.base_kernel.nu, scales, *(number.item() for number in numbers)


def timed_prediction(model, points, box=None, checkout=OURS):
    """The moments, the seconds with set-up included, the peak memory and the report's facts."""
    data = model.train_inputs[0], model.train_targets
    return in_checkout(checkout, _predict, *data, settings_of(model), points, box)
