"""Pacific cod, as presence times a gamma density: yearly totals, and held-out calibration.

The trawls are from Fisheries and Oceans Canada, through the R package sdmTMB.
"""

import numpy as np
import pandas as pd
import torch
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel
from scipy import stats

import gpytorch_lc as lc

from .common import options, table, timed

CELL_KM2, DRAWS, FOLDS = 4.0, 500, 5


def points(frame):
    return np.column_stack([frame["X"], frame["Y"], frame["year"], np.log(frame["depth"])])


def kernel():
    """A lasting pattern, one that changes from year to year, and a curve in depth."""
    lasting, passing = (MaternKernel(1.5, active_dims=[0, 1]) for _ in range(2))
    passing = passing * MaternKernel(0.5, active_dims=[2])
    return ScaleKernel(lasting) + ScaleKernel(passing) + ScaleKernel(RBFKernel(active_dims=[3]))


def models(x, density, kernels):
    caught = density > 0
    presence = lc.LatentGP(x, caught, "bernoulli", kernels[0])
    return presence, lc.LatentGP(x[caught], density[caught], "gamma", kernels[1])


def total_rows(fitted, grid, years):
    cells = [points(grid.assign(year=year)) for year in years]
    box = lc.Box(np.min(cells, axis=(0, 1)), np.max(cells, axis=(0, 1)))
    paths = [
        lc.condition(model, box).sample_paths(DRAWS, seed=seed) for seed, model in enumerate(fitted)
    ]
    for year, own in zip(years, cells, strict=True):
        tonnes = CELL_KM2 / 1000 * (torch.special.ndtr(paths[0](own)) * paths[1](own).exp()).sum(1)
        yield (
            year,
            *(f"{value:,.0f}" for value in (tonnes.mean(), *np.quantile(tonnes, [0.025, 0.975]))),
        )


def calibration_rows(fitted, x, density):
    """Each fold from the others, at the fitted hyperparameters."""
    random, caught = np.random.default_rng(0), density > 0
    folds, found = random.permutation(len(x)) % FOLDS, np.empty((3, len(x)))
    for held in (folds == fold for fold in range(FOLDS)):
        parts = models(x[~held], density[~held], (kernel(), kernel()))
        for part, whole in zip(parts, fitted, strict=True):
            part.load_state_dict(whole.state_dict())
        presence, amount = (lc.condition(part, lc.PointSet(x), tol=0.01) for part in parts)
        mean, variance = (moment.numpy() for moment in amount.predict(x[held]))
        means = np.exp(mean + variance**0.5 * random.normal(size=(DRAWS, 1)))
        shape = fitted[1].likelihood.concentration.item()
        ranks = stats.gamma.cdf(density[held], shape, scale=means / shape).mean(0)
        found[:, held] = presence.response(x[held]), amount.response(x[held]), ranks
    chance, size, ranks = found
    for fifth, rows in enumerate(np.array_split(chance.argsort(), 5), 1):
        yield f"presence, in fifth {fifth} by chance", chance[rows].mean(), caught[rows].mean()
    for level in 0.5, 0.9, 0.95:
        inside = np.abs(ranks[caught] - 0.5) < level / 2
        yield "catches within their central interval", level, inside.mean()
    yield "mean density (kg/km²)", (chance * size).mean(), density.mean()


def main():
    args = options(__doc__)
    if not (path := args.data / "pacific_cod.csv").exists():
        return print(f"Skipped: no {path}. Make it and its grid from pcod and qcs_grid in sdmTMB.")
    stride = 12 if args.quick else 1
    trawls, grid = (pd.read_csv(p)[::stride] for p in (path, args.data / "pacific_cod_grid.csv"))
    x, density = points(trawls), trawls["density"].to_numpy()
    fitted, seconds = timed(lambda: [lc.fit(m) for m in models(x, density, (kernel(), kernel()))])
    rows = total_rows(fitted, grid, sorted({*trawls["year"]}))
    table(
        f"Tonnes on the grid; the fits took {seconds:.0f} s",
        ["year", "mean", "2.5%", "97.5%"],
        rows,
    )
    table("Five folds", ["held out", "predicted", "observed"], calibration_rows(fitted, x, density))


if __name__ == "__main__":
    main()
