# %% [markdown]
# # Sparse training with no jitter
#
# Inducing points that crowd together make K_zz singular, and training then needs jitter or stops.
# `ClusteredGP` spaces its points with a cover tree and solves only K_zz + Λ. This tutorial trains
# one on terrain heights, first with `lc.fit` and then on minibatches in float32.

# %%
import os
from pathlib import Path

import gpytorch
import matplotlib.pyplot as plt
import torch
from matplotlib.cbook import get_sample_data

import gpytorch_lc as lc

smoke_test = "SMOKE_TEST" in os.environ
side, count, resolution, steps = (40, 600, 3.0, 5) if smoke_test else (120, 8000, 3.0, 60)
output = Path("output")
output.mkdir(exist_ok=True)
torch.manual_seed(0)

with get_sample_data("jacksboro_fault_dem.npz") as sample:
    heights = torch.from_numpy(sample["elevation"][:side, :side].astype(float)).flatten()
cells = torch.cartesian_prod(torch.arange(side), torch.arange(side)).double()
seen, unseen = torch.randperm(side**2).split([count, side**2 - count])
x, y = cells[seen], heights[seen]

# %% [markdown]
# ## The cover tree
#
# At each level the centres are at least one radius apart, and every point is within one radius of
# a centre. Colours show the clusters.

# %%
tree = lc.cover_tree(x, resolution)
figure, axes = plt.subplots(1, 3, figsize=(12, 4.2), layout="constrained")
for axis, level in zip(axes, tree.levels[-3:], strict=True):
    axis.scatter(*x.T, c=level.assignment % 20, s=4, cmap="tab20")
    axis.plot(*level.points.T, "k.", markersize=3)
    axis.set_title(f"radius {level.radius:g}: {len(level.points)} centres")
figure.savefig(output / "sparse_cover_tree.png")
print(f"separation {lc.geometric.separation(tree.points):.2f}")
print(f"resolution {lc.geometric.resolution(x, tree.points):.2f}")

# %% [markdown]
# ## Fit, with nothing to tune
#
# Cluster means and Λ = noise / count come from the data, so only hyperparameters are trained.

# %%
kernel = gpytorch.kernels.ScaleKernel(gpytorch.kernels.RBFKernel())
model = lc.fit(lc.ClusteredGP(x, y, resolution, kernel=kernel)).eval()
posterior = model(cells)
error = (posterior.mean - heights)[unseen].square().mean().sqrt()
print(f"RMSE {error:.1f} m; cond(K_zz + Λ) is at most {model.condition_bound():.1e}")

maps = {
    "terrain (m)": heights,
    "posterior mean": posterior.mean,
    "posterior sd": posterior.stddev,
    "one draw": model.sample_paths(1)(cells),
}
figure, axes = plt.subplots(1, 4, figsize=(15, 3.4), layout="constrained")
for axis, (title, values) in zip(axes, maps.items(), strict=True):
    figure.colorbar(axis.imshow(values.reshape(side, side)))
    axis.set_title(title)
figure.savefig(output / "sparse_posterior.png")

# %% [markdown]
# ## Minibatches in float32
#
# The model is an ordinary `ApproximateGP`. Adam needs data of unit scale, so standardise first.
# The starting lengthscale is far too long: K_zz alone cannot be factorised, even in float64.

# %%
x, y = (x / side).float(), ((y - y.mean()) / y.std()).float()
kernel = gpytorch.kernels.ScaleKernel(gpytorch.kernels.RBFKernel())
model = lc.ClusteredGP(x, y, resolution / side, kernel=kernel).float()
z = model.variational_strategy.inducing_points
print("Cholesky of K_zz fails:", bool(torch.linalg.cholesky_ex(kernel(z.double()).to_dense()).info))

elbo = gpytorch.mlls.VariationalELBO(model.likelihood, model, num_data=count)
optimizer = torch.optim.Adam(model.parameters(), lr=0.1)
history = []
for _ in range(steps):
    batch = torch.randint(count, (256,))
    optimizer.zero_grad()
    loss = -elbo(model(x[batch]), y[batch])
    loss.backward()
    optimizer.step()
    history.append((-loss.item(), model.condition_bound()))

figure, axes = plt.subplots(1, 2, figsize=(9, 3.2), layout="constrained")
titles = "ELBO per point", "bound on cond(K_zz + Λ)"
for axis, values, title in zip(axes, zip(*history, strict=True), titles, strict=True):
    axis.plot(values)
    axis.set(xlabel="step", title=title)
figure.savefig(output / "sparse_training.png")
