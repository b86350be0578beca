# %% [markdown]
# # Non-stationary kernels
#
# One lengthscale cannot suit a field that is calm in one place and busy in another. A
# `NonstationaryMaternKernel` takes the lengthscale as a function of position. If that function is
# a module, `lc.fit` trains it with the rest.

# %%
import os
from pathlib import Path

import gpytorch
import matplotlib.pyplot as plt
import torch

import gpytorch_lc as lc

count, size = (150, 15) if "SMOKE_TEST" in os.environ else (1500, 120)
output = Path("output")
output.mkdir(exist_ok=True)
torch.manual_seed(0)


def field(x):
    """Ripples that spread, and lengthen, from a point."""
    distance = (x - torch.tensor([0.3, 0.35])).square().sum(-1).add(0.03**2).sqrt()
    return torch.sin(5 * distance.log())


x = torch.rand(count, 2, dtype=torch.float64)
y = field(x) + 0.1 * torch.randn(count)

# %% [markdown]
# ## A lengthscale to learn
#
# The function maps (..., n, d) to positive (..., n). Here its logarithm is a constant plus a 4 × 4
# grid of bumps. Keep its parameters of order one, and start it at a sensible constant.


# %%
class Lengthscale(torch.nn.Module):
    def __init__(self, start):
        super().__init__()
        ticks = torch.linspace(0, 1, 4)
        self.register_buffer("centres", torch.cartesian_prod(ticks, ticks))
        self.level = torch.nn.Parameter(torch.tensor(start).log())
        self.weights = torch.nn.Parameter(torch.zeros(16))

    def forward(self, x):
        bumps = torch.exp(-(x.unsqueeze(-2) - self.centres).square().sum(-1) / (2 * 0.2**2))
        return torch.exp(self.level + bumps @ self.weights)


lengthscale = Lengthscale(0.2)
kernels = {
    "stationary": gpytorch.kernels.MaternKernel(2.5),
    "non-stationary": lc.kernels.NonstationaryMaternKernel(2.5, lengthscale),
}
square, posts = lc.Box([0, 0], [1, 1]), {}
held_out = torch.rand(2000, 2, dtype=torch.float64)
for name, kernel in kernels.items():
    model = lc.fit(lc.GPRegression(x, y, kernel=gpytorch.kernels.ScaleKernel(kernel)))
    posts[name] = lc.condition(model, square)
    mean, variance = posts[name].predict(held_out)
    density = torch.distributions.Normal(mean, variance.sqrt()).log_prob(field(held_out)).mean()
    rmse = (mean - field(held_out)).square().mean().sqrt()
    print(f"{name:<15} RMSE {rmse:.3f}, mean log density {density:.2f}")

# %% [markdown]
# ## Where the two differ
#
# The stationary model is equally unsure everywhere. The other smooths away more of the noise where
# the field is calm, and widens its error bars among the short ripples.

# %%
ticks = torch.linspace(0, 1, size, dtype=torch.float64)
grid = torch.stack(torch.meshgrid(ticks, ticks, indexing="xy"), dim=-1)
figure, axes = plt.subplots(2, 3, figsize=(13, 7.4), layout="constrained")
for row, (name, post) in zip(axes, posts.items(), strict=True):
    lc.plot.mean(post, size=size, ax=row[1], vmin=-1.1, vmax=1.1).set_title(f"{name}: mean")
    lc.plot.sd(post, size=size, ax=row[2], vmin=0, vmax=0.15).set_title(f"{name}: sd")
figure.colorbar(axes[0, 0].pcolormesh(ticks, ticks, field(grid), vmin=-1.1, vmax=1.1))
learnt = lengthscale(grid).detach()
figure.colorbar(axes[1, 0].pcolormesh(ticks, ticks, learnt, norm="log", cmap="cividis"))
axes[0, 0].set_title("truth")
axes[1, 0].set_title("fitted lengthscale")
figure.savefig(output / "nonstationary.png")
