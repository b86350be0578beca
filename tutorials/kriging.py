# %% [markdown]
# # From a variogram to a summary, a blocked check and a map
#
# Stations on real terrain measure a simulated temperature, which falls with height and also varies
# from place to place. Universal kriging estimates the lapse rate and that variation together.

# %%
import os
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import torch
from gpytorch.kernels import ScaleKernel
from matplotlib import cbook

import gpytorch_lc as lc

count, stride = (400, 8) if "SMOKE_TEST" in os.environ else (10_000, 1)
output = Path("output")
output.mkdir(exist_ok=True)

heights = cbook.get_sample_data("jacksboro_fault_dem.npz")["elevation"][::stride, ::stride]
row, column = stride * np.indices(heights.shape).reshape(2, -1)
cells = pd.DataFrame(
    {
        "easting": 730_000 + 75.0 * column,
        "northing": 4_070_000 - 93.0 * row,
        "height": heights.ravel(),
    }
)
stations = cells.sample(count, random_state=0)
weather = np.sin(stations.easting / 2500) * np.cos(stations.northing / 4000)
noise = 0.2 * np.random.default_rng(0).normal(size=count)
stations["celsius"] = 22 - 0.0065 * stations.height + weather + noise

# %% [markdown]
# ## The variogram
#
# The kernel sees the two coordinates, and the trend sees the height. The residuals' variogram
# starts level and then rises, which calls for a smooth kernel with some noise.


# %%
def lapse(x):
    return torch.stack([torch.ones_like(x[..., 2]), x[..., 2]], dim=-1)


kernel = ScaleKernel(lc.kernels.GeneralMaternKernel(2.5, active_dims=["easting", "northing"]))
model = lc.GPRegression(stations[cells.columns], stations.celsius, kernel=kernel, trend=lapse)
variogram = lc.variogram(model, bins=8)
print(pd.DataFrame({"metres": variogram.distance, "semivariance": variogram.empirical}))

# %% [markdown]
# ## The summary
#
# `fit` maximises the restricted likelihood. The trend's second coefficient is the lapse rate, which
# is -0.0065 °C/m in the simulation.

# %%
print(lc.summary(lc.fit(model)))

# %% [markdown]
# ## The check and the map
#
# Each block of 3 km is predicted without its own stations. If the model is calibrated, the
# standardised residuals follow the diagonal.

# %%
left_out = lc.cross_validate(model, block=3000)
print(lc.scores(*left_out, stations.celsius))
mean, variance = lc.condition(model).predict(cells)

figure, (checks, maps) = plt.subplots(2, 2, figsize=(10, 8), layout="constrained")
lc.plot.variogram(model, ax=checks[0])
lc.plot.residuals(*left_out, stations.celsius, ax=checks[1])
for axis, values, title in zip(maps, (mean, variance.sqrt()), ("mean", "sd"), strict=True):
    figure.colorbar(axis.imshow(values.reshape(heights.shape)), ax=axis, label="°C")
    axis.set(title=title, xticks=[], yticks=[])
figure.savefig(output / "kriging.png")
