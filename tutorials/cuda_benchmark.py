# %% [markdown]
# # Timing on a GPU, or on the CPU
#
#     python tutorials/cuda_benchmark.py --device cuda
#
# The package works on the device of the data. This script times set-up and queries there, beside a
# dense Cholesky factor. The arithmetic is in float64, which is slow on most consumer GPUs.

# %%
import argparse
import os
import time
from pathlib import Path

import gpytorch
import matplotlib.pyplot as plt
import torch

import gpytorch_lc as lc

parser = argparse.ArgumentParser(description="Time lc.condition beside dense Cholesky.")
parser.add_argument("--device", default="cuda" if torch.cuda.is_available() else "cpu")
device = torch.device(parser.parse_known_args()[0].device)  # A notebook adds its own arguments.
if device.type == "cuda" and not torch.cuda.is_available():
    parser.error("torch finds no CUDA device; pass --device cpu.")

smoke_test = "SMOKE_TEST" in os.environ
counts = [600, 1200] if smoke_test else [1000, 2000, 4000, 10_000, 100_000, 1_000_000]
queries, largest_dense, noise = 200 if smoke_test else 10_000, 4000, 0.1
output = Path("output")
output.mkdir(exist_ok=True)
torch.manual_seed(0)

# %% [markdown]
# ## Timing that can be trusted
#
# CUDA calls return before their work is done, so wait for the device before reading the clock.


# %%
def clock():
    if device.type == "cuda":
        torch.cuda.synchronize(device)
    return time.perf_counter()


def compressed(x, y, kernel):
    model = lc.GPRegression(x, y, kernel=kernel, noise=noise, mean="zero")
    return lc.condition(model, lc.Box([0, 0], [1, 1]), tol=1e-6).predict


def dense(x, y, kernel):
    matrix = kernel(x).to_dense()
    matrix.diagonal().add_(noise)
    factor = torch.linalg.cholesky(matrix)
    whitened = torch.linalg.solve_triangular(factor, y[:, None], upper=False)[:, 0]

    def predict(points):
        cross = torch.linalg.solve_triangular(factor, kernel(x, points).to_dense(), upper=False)
        return whitened @ cross, kernel(points, diag=True) - cross.square().sum(0)

    return predict


@torch.no_grad()
def measure(method, x, y):
    """Seconds to set up, seconds to predict, and the predictions."""
    start = clock()
    predict = method(x, y, kernel)
    ready = clock()
    moments = predict(points)
    return ready - start, clock() - ready, moments


# %% [markdown]
# ## The run
#
# The first call loads libraries and compiles, so it is not timed.

# %%
kernel = gpytorch.kernels.RBFKernel().to(device, torch.float64).initialize(lengthscale=0.25)
points = torch.rand(queries, 2, dtype=torch.float64, device=device)
timings = {compressed: [], dense: []}
for method in timings:
    measure(method, points[:1000], points[:1000, 0])

print(torch.cuda.get_device_name(device) if device.type == "cuda" else "CPU", f"{queries} queries")
print(f"{'n':>9} {'method':>11} {'set-up (s)':>11} {'queries (s)':>12} {'error (sd)':>11}")
for count in counts:
    x = torch.rand(count, 2, dtype=torch.float64, device=device)
    y = torch.sin(6 * x).prod(1) + noise**0.5 * torch.randn_like(x[:, 0])
    exact = None
    for method in (dense, compressed) if count <= largest_dense else (compressed,):
        set_up, predicting, (mean, variance) = measure(method, x, y)
        timings[method].append((count, set_up, predicting))
        error = ""
        if method is dense:
            exact = torch.stack([mean, variance.sqrt()])
        elif exact is not None:
            error = f"{((torch.stack([mean, variance.sqrt()]) - exact).abs() / exact[1]).max():.0e}"
        print(f"{count:>9} {method.__name__:>11} {set_up:>11.4f} {predicting:>12.4f} {error:>11}")

figure, axes = plt.subplots(1, 2, figsize=(10, 3.8), sharey=True, layout="constrained")
for method, label in ((compressed, "lc.condition"), (dense, "dense Cholesky")):
    sizes, *columns = zip(*timings[method], strict=True)
    for axis, seconds in zip(axes, columns, strict=True):
        axis.loglog(sizes, seconds, "o-", label=label)
axes[0].set(title=f"set-up on {device}", xlabel="observations", ylabel="seconds")
axes[1].set(title=f"mean and variance at {queries:,} points", xlabel="observations")
axes[1].legend()
figure.savefig(output / "cuda_benchmark.png")
