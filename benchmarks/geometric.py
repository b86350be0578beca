"""Figures 3.8 to 3.10 of Cai, Chow and Xi redrawn, and the measured error of the estimators."""

import gpytorch
import matplotlib.pyplot as plt
import torch
from scipy.stats import spearmanr

import gpytorch_lc as lc

from .common import options, table

LINE = torch.linspace(0, 1, 301, dtype=torch.float64)[:, None]
FIELDS = {
    "3.8": ("even", [0.02, 0.26, 0.5, 0.74, 0.98], (0.1, 0.25, 0.4)),
    "3.9": ("uneven", [0.02, 0.12, 0.22, 0.6, 0.98], (0.05, 0.1, 0.4)),
}


def uniform(*shape, seed):
    return torch.rand(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def estimator(x, bandwidth, variance=1.0, noise=0.0):
    kernel = gpytorch.kernels.ScaleKernel(gpytorch.kernels.RBFKernel()).double()
    kernel.base_kernel.lengthscale, kernel.outputscale = x.new_tensor(bandwidth), variance
    return lc.geometric.Estimator(kernel, x, noise=noise)


def exact(x, points, bandwidth, noise=0.0):
    """The interpolation weights and the posterior covariance, for a prior variance of 1."""

    def kernel(a, b):
        return torch.exp(-(a[:, None] - b).square().sum(2) / (2 * bandwidth**2))

    weights = torch.linalg.solve(kernel(x, x) + noise * torch.eye(len(x)), kernel(x, points))
    return weights, kernel(points, points) - kernel(points, x) @ weights


def covariance_fields(folder):
    for number, (name, sites, bandwidths) in FIELDS.items():
        x = LINE.new_tensor(sites)[:, None]
        figure, axes = plt.subplots(2, 3, figsize=(11, 6.4), layout="constrained")
        for column, bandwidth in zip(axes.T, bandwidths, strict=True):
            guide = estimator(x, bandwidth)
            truth, estimate = exact(x, LINE, bandwidth)[1].abs(), guide.covariance(LINE)
            titles = f"exact, σ = {bandwidth}", f"estimate, {guide.bandwidth} bandwidth"
            for axis, field, title in zip(column, (truth, estimate), titles, strict=True):
                figure.colorbar(axis.imshow(field, origin="lower", extent=(0, 1, 0, 1)))
                axis.plot(sites, sites, "r.")
                axis.set_title(title)
            correlation = torch.corrcoef(torch.stack([truth.flatten(), estimate.flatten()]))[0, 1]
            error = (estimate - truth).norm() / truth.norm()
            yield name, bandwidth, guide.bandwidth, float(correlation), float(error)
        figure.savefig(folder / f"geometric_{number}.png", dpi=110)


def regression_band(folder):
    bandwidth, variance = 0.0633, 0.9453
    x = uniform(15, 1, seed=3)
    weights, joint = exact(x, LINE, bandwidth)
    y = torch.cos(25 * x[:, 0] ** 2)
    sds = {
        "exact": (variance * joint.diagonal()).clamp_min(0).sqrt(),
        "estimated": estimator(x, bandwidth, variance).variance(LINE).sqrt(),
    }
    figure, axes = plt.subplots(2, figsize=(9, 6), sharex=True, sharey=True, layout="constrained")
    for axis, (name, sd) in zip(axes, sds.items(), strict=True):
        axis.fill_between(LINE[:, 0], y @ weights - sd, y @ weights + sd, alpha=0.3)
        axis.plot(LINE, y @ weights, label="posterior mean")
        axis.plot(LINE, torch.cos(25 * LINE**2), "k:", label="cos(25x²)")
        axis.plot(x, y, "ro")
        axis.set_title(f"± one {name} standard deviation")
    axes[0].legend()
    figure.savefig(folder / "geometric_3.10.png", dpi=110)


def variance_errors():
    for dim, count in [(1, 30), (2, 300), (4, 600)]:
        x, points = uniform(count, dim, seed=0), uniform(1000, dim, seed=1)
        for spacings in (0.3, 1.0, 2.0):
            bandwidth = spacings * count ** (-1 / dim)
            truth = exact(x, points, bandwidth, 1e-4)[1].diagonal()
            estimate = estimator(x, bandwidth, noise=1e-4).variance(points)
            ratios = (estimate / truth).sqrt().quantile(x.new_tensor([0.05, 0.5, 0.95]))
            yield dim, count, spacings, float(spearmanr(truth, estimate)[0]), *ratios.tolist()


def main():
    folder = options(__doc__).output
    header = ["observations", "σ", "formula", "correlation", "relative error"]
    table("Absolute covariance, eq. 3.17", header, covariance_fields(folder))
    regression_band(folder)
    header = ["d", "n", "σ / spacing", "rank correlation", "sd ratio: 5%", "median", "95%"]
    table("Variance at random points, eq. 3.20 and 3.21, noise 1e-4", header, variance_errors())


if __name__ == "__main__":
    main()
