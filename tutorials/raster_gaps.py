# %% [markdown]
# # Filling gaps in a raster
#
# A raster arrives as a masked array in map coordinates, with a void and some lost scan lines. This
# tutorial fills them, checks the error bars, and draws terrains that agree with the data.

# %%
import os
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.cbook import get_sample_data

import gpytorch_lc as lc

side = 24 if "SMOKE_TEST" in os.environ else 120
output = Path("output")
output.mkdir(exist_ok=True)

with get_sample_data("jacksboro_fault_dem.npz") as sample:
    truth = sample["elevation"][100 : 100 + side, 100 : 100 + side]
row, column = np.indices(truth.shape)
void = np.hypot(row - side // 2, (column - side // 2) / 1.5) < side / 10
gaps = void | ((row + column // 6) % 40 < 3)
raster = np.ma.masked_array(truth, gaps)

# Eastings and northings in metres. Their large offsets need no care.
cells = np.stack([738_000 + 75.0 * column, 4_058_000 - 93.0 * row], axis=-1)

# %% [markdown]
# ## Fill
#
# `drop_missing=True` leaves the masked cells out. Points on a grid are recognised, and get their
# kernel products by FFT. Tiles are built only where there are queries.

# %%
model = lc.fit(lc.GPRegression(cells.reshape(-1, 2), raster.ravel(), drop_missing=True))
post = lc.condition(model, tol=1e-2)
mean, variance = (values.numpy() for values in post.predict(cells[gaps]))
print(post.report)

filled, sd = raster.astype(float), np.ma.masked_all(truth.shape)
filled[gaps], sd[gaps] = mean, np.sqrt(variance)

figure, axes = plt.subplots(1, 3, figsize=(13, 4), sharey=True, layout="constrained")
maps = {"observed (m)": raster, "filled (m)": filled, "posterior sd (m)": sd}
for axis, (title, values) in zip(axes, maps.items(), strict=True):
    colours = "magma_r" if values is sd else "viridis"
    figure.colorbar(axis.pcolormesh(*cells.transpose(2, 0, 1) / 1000, values, cmap=colours))
    axis.set(title=title, xlabel="easting (km)")
axes[0].set(ylabel="northing (km)")
figure.savefig(output / "raster_filled.png")

# %% [markdown]
# ## Error bars and draws
#
# `predict` gives the variance of the latent surface, so add the noise to compare with measurements.
# The mean is smoother than any real terrain. Sample paths are not, so use them for slopes, volumes
# and anything else that depends on several cells.

# %%
scores = (truth[gaps] - mean) / np.sqrt(variance + model.likelihood.noise.item())
print(f"RMSE {np.sqrt(np.mean((truth[gaps] - mean) ** 2)):.1f} m")
print(f"the 95% intervals hold {np.mean(np.abs(scores) < 1.96):.1%} of the hidden cells")

transect = side // 2, slice(side // 4, -side // 4)
line, east = cells[transect], cells[transect][:, 0] / 1000
centre, spread = post.predict(line)
draws = post.sample_paths(4, seed=0)(line)

figure, axes = plt.subplots(1, 2, figsize=(12, 3.8), width_ratios=[2, 1], layout="constrained")
axes[0].fill_between(
    east, centre - 2 * spread.sqrt(), centre + 2 * spread.sqrt(), alpha=0.2, label="mean ± 2 sd"
)
axes[0].plot(east, draws.T, "C0", linewidth=0.7)[0].set_label("draws")
axes[0].plot(east, truth[transect], "k", label="truth")
axes[0].set(title="across the void", xlabel="easting (km)", ylabel="height (m)")
axes[0].legend()
z = np.linspace(-4, 4, 41)
axes[1].hist(scores, z, density=True, alpha=0.6)
axes[1].plot(z, np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi), "k")
axes[1].set(title="errors against the standard normal", xlabel="error / sd")
figure.savefig(output / "raster_uncertainty.png")
