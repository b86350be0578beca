# %% [markdown]
# # Non-stationary kernels
#
# One lengthscale cannot suit a field that is calm in one place and busy in another. A
# `NonstationaryMaternKernel` takes the lengthscale as a function of position, from (..., n, d) to
# positive (..., n). This tutorial draws a field from such a kernel, and learns the function back.

# %%
import os
from pathlib import Path

import gpytorch
import matplotlib.pyplot as plt
import torch

import gpytorch_lc as lc

count, size = (100, 14) if "SMOKE_TEST" in os.environ else (900, 56)
output = Path("output")
output.mkdir(exist_ok=True)
torch.manual_seed(0)


def true_lengthscale(x):
    return 0.04 * torch.exp(2 * x[..., 0] + x[..., 1])


ticks = torch.linspace(0, 1, size, dtype=torch.float64)
grid = torch.stack(torch.meshgrid(ticks, ticks, indexing="xy"), dim=-1).reshape(-1, 2)
prior = lc.kernels.NonstationaryMaternKernel(1.5, true_lengthscale)
field = torch.linalg.cholesky(prior(grid).to_dense()) @ torch.randn_like(grid[:, 0])
seen, unseen = torch.randperm(size**2).split([count, size**2 - count])
x, y = grid[seen], field[seen] + 0.05 * torch.randn(count)

# %% [markdown]
# ## A lengthscale to learn
#
# If the function is a module, `lc.fit` trains it with the rest. Here its logarithm is linear in x.
# Keep its parameters of order one, and start it at a sensible constant. With many parameters it can
# overfit, so check it on held-out points.


# %%
class LogLinear(torch.nn.Module):
    def __init__(self, start):
        super().__init__()
        self.level = torch.nn.Parameter(torch.tensor(start).log())
        self.slopes = torch.nn.Parameter(torch.zeros(2))

    def forward(self, x):
        return torch.exp(self.level + x @ self.slopes)


lengthscale = LogLinear(0.2)
kernels = {
    "stationary": gpytorch.kernels.MaternKernel(1.5),
    "non-stationary": lc.kernels.NonstationaryMaternKernel(1.5, lengthscale),
}
posts = {}
for name, kernel in kernels.items():
    model = lc.fit(lc.GPRegression(x, y, kernel=gpytorch.kernels.ScaleKernel(kernel)))
    posts[name] = lc.condition(model, lc.Box([0, 0], [1, 1]))
    mean, variance = posts[name].predict(grid[unseen])
    density = torch.distributions.Normal(mean, variance.sqrt()).log_prob(field[unseen]).mean()
    rmse = (mean - field[unseen]).square().mean().sqrt()
    print(f"{name:<15} RMSE {rmse:.3f}, mean log density {density:.2f}")
print("slopes {:.2f} and {:.2f}, where the true ones are 2 and 1".format(*lengthscale.slopes))

# %% [markdown]
# ## Where the two differ
#
# The means are alike, but the error bars are not. The stationary model is too sure where the field
# is busy and too unsure where it is calm.

# %%
figure, axes = plt.subplots(2, 3, figsize=(13, 7.4), layout="constrained")
heights = {"vmin": field.min(), "vmax": field.max()}
for row, (name, post) in zip(axes, posts.items(), strict=True):
    lc.plot.mean(post, size=size, ax=row[1], **heights).set_title(f"{name}: mean")
    lc.plot.sd(post, size=size, ax=row[2], vmin=0, vmax=0.6).set_title(f"{name}: sd")
figure.colorbar(axes[0, 0].pcolormesh(ticks, ticks, field.reshape(size, size), **heights))
axes[0, 0].set_title("truth")
diagonal = torch.stack([ticks, ticks], dim=1)
axes[1, 0].semilogy(ticks, true_lengthscale(diagonal), "k", label="true")
axes[1, 0].semilogy(ticks, lengthscale(diagonal).detach(), label="non-stationary")
axes[1, 0].axhline(kernels["stationary"].lengthscale.item(), color="C1", label="stationary")
axes[1, 0].set_title("lengthscale along the diagonal")
axes[1, 0].legend()
figure.savefig(output / "nonstationary.png")
