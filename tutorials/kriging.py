# %% [markdown]
# # From a data frame to a trend, a leave-one-out check and a map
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
from gpytorch.kernels import MaternKernel, ScaleKernel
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
# ## The trend
#
# The kernel sees the two coordinates, and the trend sees the height. `fit` maximises the restricted
# likelihood, and the posterior includes the coefficients' uncertainty.


# %%
def lapse(x):
    return torch.stack([torch.ones_like(x[..., 2]), x[..., 2]], dim=-1)


kernel = ScaleKernel(MaternKernel(nu=1.5, active_dims=[0, 1]))
model = lc.GPRegression(stations[cells.columns], stations.celsius, kernel=kernel, trend=lapse)
post = lc.condition(lc.fit(model))
rate, sd = 1000 * post.trend.mean[1], 1000 * post.trend.covariance[1, 1].sqrt()
print(f"Lapse rate: {rate:.2f} ± {sd:.2f} °C/km; the simulation has -6.5")

# %% [markdown]
# ## The check and the map
#
# `loo` predicts each station from all the others. If the model is calibrated, the standardised
# residuals follow the diagonal.

# %%
left_out = post.loo()
print(lc.scores(*left_out, stations.celsius))
mean, variance = post.predict(cells)

figure, axes = plt.subplots(1, 3, figsize=(14, 4), layout="constrained")
lc.plot.residuals(*left_out, stations.celsius, ax=axes[0])
for axis, values, title in zip(axes[1:], (mean, variance.sqrt()), ("mean", "sd"), strict=True):
    figure.colorbar(axis.imshow(values.reshape(heights.shape)), ax=axis, label="°C")
    axis.set(title=title, xticks=[], yticks=[])
figure.savefig(output / "kriging.png")
