# %% [markdown]
# # Bayesian optimisation from many observations
#
# An exact GP on 50,000 points is out of reach for stock BoTorch. `CompressedModel` wraps the same
# `SingleTaskGP`, and the loop around it stays as it was. This tutorial minimises the Branin
# function from a large, noisy archive that has a gap around one of the minima.

# %%
import os
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from botorch.acquisition import qLogNoisyExpectedImprovement
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from botorch.optim import optimize_acqf
from botorch.sampling.pathwise import draw_matheron_paths
from botorch.test_functions import Branin

import gpytorch_lc as lc
from gpytorch_lc.botorch import CompressedModel, prune_baseline

count, steps, side = (400, 2, 30) if "SMOKE_TEST" in os.environ else (50_000, 20, 150)
output = Path("output")
output.mkdir(exist_ok=True)
torch.manual_seed(0)

problem = Branin(noise_std=2.0, negate=True)
bounds = torch.tensor([[-1.0, 0.0], [7.5, 10.0]], dtype=torch.float64)
x = torch.lerp(*bounds, torch.rand(count, 2, dtype=torch.float64))
x = x[(x - x.new_tensor([3.0, 3.0])).norm(dim=1) > 2.8]
y = problem(x)[:, None]

# %% [markdown]
# ## Fit, then wrap
#
# `lc.fit` sets the hyperparameters in near-linear time. The wrapper takes bounds in raw units,
# whatever transforms the model holds.

# %%
source = lc.fit(SingleTaskGP(x, y, input_transform=Normalize(2, bounds=bounds)))
model = first = CompressedModel(source, bounds=bounds)
print(model.report)

# %% [markdown]
# ## The loop
#
# `prune_baseline` stands in for BoTorch's own pruning, which is cubic in the number of points.
# `condition_on_observations` takes each new point at a cost that does not depend on the archive.

# %%
baseline, chosen = prune_baseline(model, x), []
for _ in range(steps):
    acquisition = qLogNoisyExpectedImprovement(model, baseline)
    new, _ = optimize_acqf(acquisition, bounds, q=1, num_restarts=4, raw_samples=128)
    model = model.condition_on_observations(new, problem(new)[:, None])
    baseline = torch.cat([baseline, new])
    chosen.append(new)

best = baseline[model.posterior(baseline).mean.argmax()]
regret = problem.optimal_value - problem(best, noise=False)
print(f"Best point {best.numpy().round(3)}, regret {regret:.4f}")

# %% [markdown]
# ## A trust region, and Thompson samples
#
# `with_bounds` reuses the work that does not depend on the bounds. Sample paths are functions, so
# each can be maximised on a grid far too large for a joint covariance.


# %%
def grid(box):
    return torch.cartesian_prod(*(torch.linspace(*ends, side, dtype=box.dtype) for ends in box.T))


trust_region = torch.stack([best - 0.5, best + 0.5])
paths = draw_matheron_paths(model.with_bounds(trust_region), torch.Size([100]))
optima = grid(trust_region)[paths(grid(trust_region)).argmax(-1)]

# %%
cells, chosen = grid(bounds), torch.cat(chosen)
figure, axes = plt.subplots(1, 3, figsize=(14, 4.2), layout="constrained")
panels = {
    "sd before the loop": first.posterior(cells).variance.sqrt(),
    "sd after, and the points chosen": model.posterior(cells).variance.sqrt(),
    "mean after, and 100 sampled optima": model.posterior(cells).mean,
}
for axis, (title, values) in zip(axes, panels.items(), strict=True):
    picture = values.reshape(side, side).T
    image = axis.imshow(picture, origin="lower", extent=bounds.T.flatten().tolist(), aspect="auto")
    figure.colorbar(image)
    axis.set(title=title, xlabel="x₁", ylabel="x₂")
axes[1].plot(*chosen.T, "r.")
axes[2].plot(*optima.T, "r.", markersize=2)
figure.savefig(output / "botorch_loop.png")
