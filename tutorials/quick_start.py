# %% [markdown]
# # Quick start
#
# Three calls do the job: `fit` finds the hyperparameters, `condition` builds the posterior to a
# tolerance, and `predict` reads it.

# %%
import os
from pathlib import Path

import gpytorch
import matplotlib.pyplot as plt
import torch

import gpytorch_lc as lc

smoke_test = "SMOKE_TEST" in os.environ
count, size, ranks = (400, 20, [2, 8]) if smoke_test else (4000, 150, [2, 5, 10, 20, 40, 60])
output = Path("output")
output.mkdir(exist_ok=True)
torch.manual_seed(0)

# %% [markdown]
# ## A curve with a gap
#
# The data may be in any units. The report says how the posterior was built, and what error its own
# check found, in posterior standard deviations.

# %%
hours = 48 * torch.rand(count // 10, dtype=torch.float64)
hours = hours[(hours - 30).abs() > 4]
degrees = 15 + 6 * torch.sin(hours / 3.8) + torch.sin(hours) + 0.5 * torch.randn(len(hours))

model = lc.fit(lc.GPRegression(hours, degrees))
post = lc.condition(model, tol=1e-3)
mean, variance = post.predict([12.0, 30.0])
print(post.report, f"\nmean {mean}\nsd {variance.sqrt()}\n")

figure, axes = plt.subplots(2, 1, figsize=(9, 5), sharex=True, layout="constrained")
axes[0].plot(hours, degrees, "k.", markersize=2)
lc.plot.mean(post, ax=axes[0]).set(ylabel="°C")
lc.plot.sd(post, ax=axes[1]).set(xlabel="hours", ylabel="°C")
figure.savefig(output / "quick_start_curve.png")

# %% [markdown]
# ## A surface with a hole
#
# Any GPyTorch kernel will do. `post(x)` is a GPyTorch distribution with the joint covariance, and
# is differentiable in x.

# %%
x = torch.rand(count, 2, dtype=torch.float64)
x = x[(x - 0.5).norm(dim=1) > 0.2]
y = torch.sin(9 * x[:, 0]) * torch.cos(7 * x[:, 1]) + 0.1 * torch.randn(len(x))

kernel = gpytorch.kernels.ScaleKernel(gpytorch.kernels.RBFKernel())
model = lc.fit(lc.GPRegression(x, y, kernel=kernel))
post = lc.condition(model, lc.Box([0, 0], [1, 1]), tol=1e-6)
centre = torch.tensor([[0.5, 0.5]], requires_grad=True)
post(centre).mean.sum().backward()
print(post.report, f"\nslope at the centre {centre.grad[0]}")

figure, axes = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
lc.plot.mean(post, size=size, ax=axes[0])
lc.plot.sd(post, size=size, ax=axes[1], norm="log")
axes[1].plot(*x.T, "w.", markersize=0.7)
figure.savefig(output / "quick_start_surface.png")

# %% [markdown]
# ## What the tolerance buys
#
# Inside the hole, a few linear combinations of the data say nearly all that the data do, even under
# a rough kernel. `rank=` fixes their number, and `tol=` lets `condition` choose it.

# %%
model, hole = lc.fit(lc.GPRegression(x, y)), lc.Box([0.42, 0.42], [0.58, 0.58])
by_rank = [lc.condition(model, hole, rank=rank) for rank in ranks]
by_tol = [lc.condition(model, hole, tol=tol) for tol in (1e-1, 1e-2, 1e-3, 1e-4)[: len(ranks)]]

figure, axes = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
lc.plot.convergence(by_rank, ax=axes[0])
lc.plot.convergence(by_tol, against="tol", ax=axes[1])
figure.savefig(output / "quick_start_convergence.png")
