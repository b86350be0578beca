# %% [markdown]
# # A trust-region loop with large batches
#
# With hundreds of noisy evaluations in each batch, a stock model soon spends minutes on every
# iteration. Two things keep this loop quick: `lc.fit` only refines the last iteration's
# hyperparameters, and each point of a batch is the best under one exact sample path. Paths need no
# joint covariance of the candidates.

# %%
import os
import time
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from botorch.models import SingleTaskGP
from botorch.sampling.pathwise import draw_matheron_paths
from botorch.test_functions import Hartmann

import gpytorch_lc as lc
from gpytorch_lc.botorch import CompressedModel

batch, steps = (100, 3) if "SMOKE_TEST" in os.environ else (500, 12)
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
    model = CompressedModel(source, torch.stack([lower, lower + side]))
    candidates = torch.cat([centre[None], lower + side * torch.rand(2 * batch, 6)])
    new = candidates[draw_matheron_paths(model, torch.Size([batch]))(candidates).argmax(1)]
    centre, side = candidates[model.posterior(candidates).mean.argmax()], max(0.8 * side, 0.1)

    regret = problem.optimal_value - problem(centre, noise=False)
    history.append((time.perf_counter() - start, float(regret)))
    x, y = torch.cat([x, new]), torch.cat([y, problem(new)[:, None]])

# %% [markdown]
# ## The result
#
# The posterior is the exact one, to the tolerance in its report.

# %%
print(model.report)
figure, axis = plt.subplots(figsize=(6, 4), layout="constrained")
axis.semilogy(*zip(*history, strict=True), ".-")
axis.set(xlabel="wall time (s)", ylabel="regret of the recommended point")
figure.savefig(output / "trust_region.png")
