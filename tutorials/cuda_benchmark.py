# %% [markdown]
# # Timing on a GPU, or on the CPU
#
#     python tutorials/cuda_benchmark.py --device cuda
#
# The package works on the device of the data. This script times set-up and queries there, beside a
# dense Cholesky factor. It then runs a Matérn map, KeOps products and a BoTorch step, and checks
# each against the CPU's answer. The arithmetic is in float64, which is slow on most consumer GPUs.

# %%
import argparse
import os
import time
from pathlib import Path

import gpytorch
import matplotlib.pyplot as plt
import torch
from botorch.acquisition import LogExpectedImprovement
from botorch.optim import optimize_acqf

import gpytorch_lc as lc
from gpytorch_lc.botorch import CompressedModel

parser = argparse.ArgumentParser(description="Time the package on a device, and check its answers.")
parser.add_argument("--device", default="cuda" if torch.cuda.is_available() else "cpu")
device = torch.device(parser.parse_known_args()[0].device)  # A notebook adds its own arguments.
if device.type == "cuda" and not torch.cuda.is_available():
    parser.error("torch finds no CUDA device; pass --device cpu.")

smoke_test = "SMOKE_TEST" in os.environ
counts = [300, 600] if smoke_test else [1000, 2000, 4000, 10_000, 100_000, 1_000_000]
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
# ## An RBF kernel beside dense Cholesky
#
# The first call loads libraries and compiles, so it is not timed.

# %%
kernel = gpytorch.kernels.RBFKernel().to(device, torch.float64).initialize(lengthscale=0.25)
points = torch.rand(queries, 2, dtype=torch.float64, device=device)
timings = {compressed: [], dense: []}
for method in timings:
    measure(method, points[:1000], points[:1000, 0])

print(torch.cuda.get_device_name(device) if device.type == "cuda" else device, f"{queries} queries")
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

# %% [markdown]
# ## The same answers as the CPU
#
# Each job below runs on the device and then on the CPU, with the same data. A first run on each
# side compiles what it needs, and is not timed. The script stops if the answers differ too much.


# %%
def on_both(job):
    """The job's answers on the device and on the CPU, both brought to the CPU."""
    answers = []
    for side in (device, torch.device("cpu")):
        if not smoke_test:
            job(side)
        start = clock()
        method, answer = job(side)
        print(f"{job.__name__} on {side}: {clock() - start:.3f} s, by {method}")
        answers.append(answer.detach().cpu())
    return answers


def check(what, difference, limit):
    print(f"{what} differ by {difference:.1e}; the limit is {limit:.0e}")
    if not difference <= limit:
        raise RuntimeError(f"{what} on {device} do not agree with the CPU's.")


def matern(nu, lengthscale, side):
    kernel = gpytorch.kernels.MaternKernel(nu).double().initialize(lengthscale=lengthscale)
    return kernel.requires_grad_(False).to(side)


sites = torch.rand(500 if smoke_test else 100_000, 2, dtype=torch.float64)
heights = torch.sin(9 * sites).prod(1) + noise**0.5 * torch.randn_like(sites[:, 0])

# %% [markdown]
# ### A Matérn map
#
# With many points, the fast products and the tiles run on the host, so expect about the CPU's time.
# Each side is within `tol` sds of the exact posterior, and so within twice that of the other.

# %%
ticks, tol = torch.linspace(0, 1, 12 if smoke_test else 300, dtype=torch.float64), 1e-3


def matern_map(side):
    model = lc.GPRegression(sites.to(side), heights, kernel=matern(1.5, 0.1, side), noise=noise)
    post = lc.condition(model, lc.Box([0, 0], [1, 1]), tol=tol)
    mean, variance = post.predict(torch.cartesian_prod(ticks, ticks).to(side))
    return f"the {post.report.route} route", torch.stack([mean, variance.sqrt()])


found, expected = on_both(matern_map)
check("Means and sds, in sds,", ((found - expected).abs() / expected[1]).max(), 2 * tol)

figure, axes = plt.subplots(1, 2, figsize=(9, 3.8), layout="constrained")
for axis, values, name in zip(axes, found, ("mean", "sd"), strict=True):
    image = axis.imshow(values.reshape(len(ticks), -1).T, origin="lower", extent=(0, 1, 0, 1))
    axis.set(title=f"posterior {name} on {device}")
    figure.colorbar(image)
figure.savefig(output / "cuda_matern_map.png")

# %% [markdown]
# ### KeOps products
#
# In eight dimensions no grid helps, and direct sums are where a GPU should gain most. The CPU uses
# its own best method. Without `pip install pykeops` and a compiler, torch does the sums instead.

# %%
cloud = torch.rand(400 if smoke_test else 30_000, 8, dtype=torch.float64)
weights = torch.randn_like(cloud[:, 0])


def products(side):
    backend = "keops" if side is device else "auto"
    operator = lc.kernel_operator(matern(2.5, 1.0, side), cloud.to(side), backend=backend)
    return operator.backend, operator @ weights.to(side)


found, expected = on_both(products)
check("Products, relative to their norm,", (found - expected).norm() / expected.norm(), 1e-8)

# %% [markdown]
# ### A BoTorch step
#
# Both sides climb from the same starts. Two peaks may be nearly as high as each other, so compare
# the values reached and not the places.

# %%
starts = torch.rand(2 if smoke_test else 16, 1, 2, dtype=torch.float64)


def botorch_step(side):
    x, y = sites[:2000].to(side), heights[:2000]
    source = lc.GPRegression(x, y, kernel=matern(2.5, 0.2, side), noise=noise)
    bounds = x.new_tensor([[0, 0], [1, 1]])
    model = CompressedModel(source, bounds, tol=1e-5)
    candidate, value = optimize_acqf(
        LogExpectedImprovement(model, best_f=1.0),
        bounds,
        q=1,
        num_restarts=len(starts),
        batch_initial_conditions=starts.to(side),
    )
    return f"the {model.report.route} route, to {candidate[0].cpu().numpy().round(3)}", value


found, expected = on_both(botorch_step)
check("Log expected improvements", (found - expected).abs(), 1e-2)
