# %% [markdown]
# # A trust-region loop with large batches
#
# With hundreds of noisy evaluations in each batch, a stock model soon spends minutes on every
# iteration. Two things keep this loop quick: `lc.fit` only refines the last iteration's
# hyperparameters, and `rank=` gives a posterior whose set-up is linear in the number of points.

# %%
import os
import time
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from botorch.generation import MaxPosteriorSampling
from botorch.models import SingleTaskGP
from botorch.test_functions import Hartmann

import gpytorch_lc as lc
from gpytorch_lc.botorch import CompressedModel

batch, steps, rank = (100, 3, 50) if "SMOKE_TEST" in os.environ else (500, 12, 400)
output = Path("output")
output.mkdir(exist_ok=True)
torch.manual_seed(0)

problem = Hartmann(negate=True, noise_std=0.3)
x = torch.rand(2 * batch, 6, dtype=torch.float64)
y = problem(x)[:, None]

# %% [markdown]
# ## The loop
#
# Each iteration refits, draws a batch by Thompson sampling within a box, moves the box to the best
# posterior mean, and shrinks it. `neighbors=` fixes the cost of the likelihood.

# %%
centre, side, values, history = x[y.argmax()], 0.8, {}, []
start = time.perf_counter()
for _ in range(steps):
    source = SingleTaskGP(x, y)
    for name, value in values.items():
        source.get_parameter(name).data.copy_(value)
    values = dict(lc.fit(source, neighbors=48).named_parameters())

    lower = (centre - side / 2).clamp(0, 1 - side)
    model = CompressedModel(source, torch.stack([lower, lower + side]), rank=rank)
    candidates = torch.cat([centre[None], lower + side * torch.rand(2 * batch, 6)])
    new = MaxPosteriorSampling(model)(candidates, num_samples=batch)
    centre, side = candidates[model.posterior(candidates).mean.argmax()], max(0.8 * side, 0.1)

    regret = problem.optimal_value - problem(centre, noise=False)
    history.append((time.perf_counter() - start, float(regret)))
    x, y = torch.cat([x, new]), torch.cat([y, problem(new)[:, None]])

# %% [markdown]
# ## What the rank cost
#
# With a rank the posterior is not held to a tolerance. The report gives its errors in the box.

# %%
print(model.report)
figure, axis = plt.subplots(figsize=(6, 4), layout="constrained")
axis.semilogy(*zip(*history, strict=True), ".-")
axis.set(xlabel="wall time (s)", ylabel="regret of the recommended point")
figure.savefig(output / "trust_region.png")
