# %% [markdown]
# # Terrain under clouds
#
# Hide part of a terrain model under an irregular mask, fit a Matérn kernel to the rest, and compute
# the exact posterior mean and standard deviation at the hidden cells.

# %%
import os
import time
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.cbook import get_sample_data
from matplotlib.colors import LightSource, ListedColormap
from scipy.ndimage import gaussian_filter

import gpytorch_lc as lc

side = 40 if "SMOKE_TEST" in os.environ else None
output = Path("output")
output.mkdir(exist_ok=True)

with get_sample_data("jacksboro_fault_dem.npz") as sample:
    heights = sample["elevation"][:side, :side]
cells = np.stack(np.indices(heights.shape), axis=-1)

# Clouds are the peaks of a random field with features of several sizes.
random = np.random.default_rng(3)
field = sum(w**1.5 * gaussian_filter(random.normal(size=heights.shape), w) for w in (1.5, 3, 7))
hidden = field > np.quantile(field, 0.85)
print(f"{(~hidden).sum():,} cells observed, {hidden.sum():,} hidden")

# %% [markdown]
# ## Fit, condition, predict
#
# The default kernel is a Matérn 3/2 with a lengthscale for each axis.

# %%
print("Fitting. The first run also compiles some loops, which are then cached.", flush=True)
start = time.perf_counter()
model = lc.fit(lc.GPRegression(cells[~hidden], heights[~hidden]))
lengthscales = model.covar_module.base_kernel.lengthscale[0].tolist()
print(
    f"Fitted in {time.perf_counter() - start:.1f} s: lengthscales {lengthscales[0]:.1f} and "
    f"{lengthscales[1]:.1f} cells, noise sd {model.likelihood.noise.item() ** 0.5:.2g} m",
    flush=True,
)

start = time.perf_counter()
post = lc.condition(model, tol=1e-2)
mean, variance = (values.numpy() for values in post.predict(cells[hidden]))
print(f"Conditioned and predicted in {time.perf_counter() - start:.1f} s\n\n{post.report}\n")

errors = mean - heights[hidden]
covered = np.abs(errors) <= 1.96 * np.sqrt(variance + model.likelihood.noise.item())
rmse = np.sqrt(np.mean(errors**2))
print(f"At the hidden cells: RMSE {rmse:.1f} m, where the terrain's sd is {heights.std():.0f} m")
print(f"The 95% intervals hold {covered.mean():.1%} of the true heights")

# %% [markdown]
# ## The picture

# %%
filled, sd = heights.astype(float), np.full(heights.shape, np.nan)
filled[hidden], sd[hidden] = mean, np.sqrt(variance)
scale = plt.Normalize(heights.min(), heights.max())
land = ListedColormap(plt.cm.gist_earth(np.linspace(0.35, 0.97, 256)))


def relief(values):
    return LightSource().shade(values, land, scale, blend_mode="soft", vert_exag=0.02)


figure, axes = plt.subplots(2, 2, figsize=(11, 9), layout="constrained")
panels = {
    "Truth": relief(heights.astype(float)),
    f"Observed: {(~hidden).sum():,} cells": np.where(hidden[..., None], 1.0, relief(filled)),
    f"Posterior mean in the gaps: RMSE {rmse:.1f} m": relief(filled),
    "Posterior sd in the gaps": sd,
}
for axis, (title, picture) in zip(axes.flat, panels.items(), strict=True):
    image = axis.imshow(picture, cmap="magma_r", vmin=0)
    axis.set(title=title, xticks=[], yticks=[])
figure.colorbar(plt.cm.ScalarMappable(scale, land), ax=axes[0, 1], shrink=0.8, label="height (m)")
figure.colorbar(image, ax=axes[1, 1], shrink=0.8, label="sd (m)")
figure.savefig(output / "demo.png", dpi=110)
print(f"Wrote {output / 'demo.png'}")
