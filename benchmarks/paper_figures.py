"""Redraw Figures 1, 3, 5, 6 and 7 of Arora and Geoga, and print the numbers behind them.

The paper gives no lengthscale, hole or noise levels for Figure 1, and no ρ for Figure 7. The
choices here are this script's own.
"""

import math

import numpy as np
import torch
from matplotlib.figure import Figure
from scipy.spatial import KDTree

import gpytorch_lc as lc
from tests.helpers import oracle
from tests.helpers.problems import make_kernel, normal, targets, uniform

from .common import options, table, timed

CENTRE = [0.5, 0.5]


def outside_ball(count, radius):
    x = uniform(count, 2)
    return x[(x - 0.5).norm(dim=1) > radius]


def disc(side, radius):
    """A square grid about the origin, and a mask of the disc in it."""
    axis = torch.linspace(-radius, radius, side, dtype=torch.float64)
    grid = torch.cartesian_prod(axis, axis)
    return grid, grid.norm(dim=1) <= radius


def gaussian_model(x, rho):
    """The paper's kernel exp(−r²/ρ²), with a noise variance of 0.1."""
    kernel = make_kernel(math.inf, rho / math.sqrt(2))
    return lc.GPRegression(x, targets(x, 0.1), kernel=kernel, noise=0.1, mean="zero")


def nearest_neighbours(kernel, x, y, noise, points, count):
    """The mean and variance at each point, given only its `count` nearest observations."""
    rows = torch.from_numpy(KDTree(x).query(points, count)[1]).reshape(len(points), count)
    step, parts = max(1, 2**18 // count**2), []
    for near, point in zip(rows.split(step), points[:, None].split(step), strict=True):
        matrix = kernel(x[near], x[near])
        matrix.diagonal(dim1=1, dim2=2).add_(noise)
        columns = torch.cat([kernel(x[near], point), y[near, None]], dim=2)
        cross, data = torch.linalg.solve_triangular(
            torch.linalg.cholesky(matrix), columns, upper=False
        ).unbind(2)
        parts.append([(cross * data).sum(1), kernel(point, point)[:, 0, 0] - cross.square().sum(1)])
    return [torch.cat(part) for part in zip(*parts, strict=True)]


def gaussian(transform, variance=1.0):
    """variance · exp(−|(x − x') transform|²), written to be a quick peer."""

    def kernel(a, b):
        mode = "donot_use_mm_for_euclid_dist"
        distances = torch.cdist(a @ transform, b @ transform, compute_mode=mode)
        return distances.square_().neg_().exp_().mul_(variance)

    return kernel


def figure_1(args):
    x, centre = outside_ball(800 if args.quick else 2500, 0.2), torch.tensor([CENTRE]).double()
    kernel, counts = oracle.matern(0.75, 0.25), [1, 5, 10, 20, 40, 60, 80, 100, 150]
    matrix = kernel(x, x)
    draw = torch.linalg.cholesky(matrix) @ normal(len(x))
    figure, rows = Figure((14, 4.2), layout="constrained"), []
    data, left, right = figure.subplots(1, 3)
    for noise in (1e-4, 1e-2, 1.0):
        y = draw + math.sqrt(noise) * normal(len(x), seed=1)
        cross = kernel(x, centre)
        weights = torch.linalg.solve(matrix + noise * torch.eye(len(x)).double(), cross)
        exact = y @ weights, 1 - cross.T @ weights
        model = lc.GPRegression(x, y, kernel=make_kernel(0.75, 0.25), noise=noise, mean="zero")
        basis = lc.theory.sketch(model, lc.Box([0.4, 0.4], [0.6, 0.6]), rank=max(counts)).Q
        near = [nearest_neighbours(kernel, x, y, noise, centre, count) for count in counts]
        near = [lc.theory.kl_divergence(exact, (mean, var[None])).item() for mean, var in near]
        ours = [lc.theory.conditional(model, basis[:, :count], centre) for count in counts]
        ours = [lc.theory.kl_divergence(exact, found).item() for found in ours]
        for axes, values, name in ((left, near, "neighbours"), (right, ours, "combinations")):
            axes.semilogy(counts, values, "o-", label=f"τ² = {noise:g}")
            axes.set(xlabel=name, ylabel="KL divergence at the centre", ylim=(1e-30, 1e2))
            rows.append([name, noise, *values])
    data.scatter(*x.T, c=draw, s=8)
    data.plot(*CENTRE, "r*")
    data.set(aspect="equal", title=f"Matérn ν = 0.75, n = {len(x)}")
    left.legend()
    figure.savefig(args.output / "paper_figure_1.png")
    header = ["conditioned on", "τ²", *map(str, counts)]
    table("Figure 1: KL divergence from the exact conditional", header, sorted(rows))


def figure_3(args):
    figure, rows = Figure((13, 4), layout="constrained"), []
    powers = range(11, 14) if args.quick else range(13, 17)
    lc.theory.sketch(gaussian_model(outside_ball(9000, 0.2), 0.5), [CENTRE])  # Loads libraries.
    for axes, radius in zip(figure.subplots(1, 3, sharey=True), (0.1, 0.2, 0.3), strict=True):
        grid, inside = disc(40, radius)
        for rho in (0.25, 0.75):
            models = [gaussian_model(outside_ball(2**power, radius), rho) for power in powers]
            sizes, seconds, ranks = [len(model.train_targets) for model in models], [], []
            for model in models:
                sketch, took = timed(
                    lambda m=model, nodes=0.5 + grid[inside]: lc.theory.sketch(
                        m, nodes, tol=1e-9, method="cross"
                    )
                )
                seconds.append(took)
                ranks.append(sketch.rank)
            axes.loglog(sizes, seconds, "o-", label=f"ρ = {rho}")
            slope = float(np.polyfit(np.log(sizes[-3:]), np.log(seconds[-3:]), 1)[0])
            rows.append([radius, rho, sizes[-1], seconds[-1], slope, ranks[0], ranks[-1]])
        axes.loglog(sizes, seconds[-1] * np.array(sizes) / sizes[-1] / 2, "k:", label="linear")
        axes.set(title=f"δ = {radius}", xlabel="n", ylabel="seconds to assemble Q")
    axes.legend()
    figure.savefig(args.output / "paper_figure_3.png")
    header = ["δ", "ρ", "largest n", "seconds", "exponent (paper: 1)", "rank, least n", "largest n"]
    table("Figure 3: assembling Q by cross approximation", header, rows)


def rosenbrock_figure(args, number, noise):
    x = 4 * uniform(3000 if args.quick else 16_900, 2) - 2
    x = x[x.norm(dim=1) > 0.75]
    first, second = (x + 1).T
    y = ((1 - first) ** 2 + 100 * (second - first**2) ** 2).sqrt()
    y = y + math.sqrt(noise) * normal(len(x), seed=1)
    cos, sin = math.cos(1.374), math.sin(1.374)
    root = x.new_tensor([[cos, -sin], [sin, cos]]) * x.new_tensor([0.021, 0.26]).sqrt()
    kernel = make_kernel(math.inf, 1.0, 2325.0)
    kernel.base_kernel = lc.kernels.AnisotropicKernel(2 * root @ root.T)
    model = lc.GPRegression(x, y, kernel=kernel, noise=noise, mean="zero")
    side, region = 12 if args.quick else 28, lc.Ball([0, 0], 0.75)
    grid, inside = disc(side, 0.75)
    points = grid[inside]
    answers = {"all data": lc.condition(model, region, tol=1e-5).predict(points)}
    for rank in (30, 10):
        answers[f"r = {rank}"] = lc.condition(model, region, rank=rank).predict(points)
    for count in (100, 300 if args.quick else 1000):
        answers[f"k = {count}"] = nearest_neighbours(
            gaussian(root, 2325.0), x, y, noise, points, count
        )
    figure, rows = Figure((17, 5.6), layout="constrained"), []
    exact_mean, exact_variance = answers["all data"]
    best = points[(exact_mean - exact_variance.sqrt()).argmin()]
    for column, (name, answer) in zip(figure.subplots(2, 5).T, answers.items(), strict=True):
        for axes, values, title in zip(column, answer, ("mean", "variance"), strict=True):
            picture = grid.new_full((side**2,), math.nan).masked_scatter(inside, values)
            image = axes.imshow(
                picture.reshape(side, side).T, origin="lower", extent=(-0.75, 0.75) * 2
            )
            axes.set_title(f"{title}, {name}")
            figure.colorbar(image)
        (mean, variance), ratios = answer, answer[1] / exact_variance
        error = ((mean - exact_mean).abs() / exact_variance.sqrt()).max()
        moved = (points[(mean - variance.sqrt()).argmin()] - best).norm()
        rows.append([name, *map(float, (error, ratios.median() - 1, ratios.max() - 1, moved))])
    figure.suptitle(f"Rosenbrock's function in a hole, n = {len(x)}, τ² = {noise:g}")
    figure.savefig(args.output / f"paper_figure_{number}.png")
    header = [
        "method",
        "mean error, sd",
        "variance excess, median",
        "worst",
        "argmin(mean − sd) moves",
    ]
    table(f"Figure {number}: Rosenbrock, τ² = {noise:g}, against tol=1e-5", header, rows[1:])


def figure_7(args):
    x = outside_ball(3000 if args.quick else 11_400, 0.2)
    model, region = gaussian_model(x, 0.25), lc.Ball(CENTRE, 0.2)
    counts = [2**power for power in range(10, 13 if args.quick else 16)]
    points = 0.1 + 0.8 * uniform(6 * counts[-1], 2, seed=2)
    points = points[region.contains(points)][: counts[-1]]
    kernel, y = gaussian(torch.eye(2).double() / 0.25), model.train_targets
    rank, checks = lc.theory.sketch(model, region, tol=1e-9).rank, points[:128]
    exact = oracle.DensePosterior(kernel, x, y, 0.1)
    lines = {}
    for name, choice in ((f"rank={rank}", {"rank": rank}), ("tol=1e-6", {"tol": 1e-6})):
        runs = [
            timed(
                lambda m=m, choice=choice: lc.condition(model, region, **choice).predict(points[:m])
            )
            for m in counts
        ]
        lines[name] = [took for _, took in runs], [part[: len(checks)] for part in runs[0][0]]
    ours = lines[f"rank={rank}"][0]
    for k, timed_points in ((100, 1024), (250, 256), (500, 128)):
        answer, took = timed(
            lambda k=k, some=points[:timed_points]: nearest_neighbours(kernel, x, y, 0.1, some, k)
        )
        lines[f"k = {k}"] = [took * m / timed_points for m in counts], [a[:128] for a in answer]
    figure, rows = Figure((6.5, 4.5), layout="constrained"), []
    axes = figure.subplots()
    for name, (seconds, answer) in lines.items():
        axes.loglog(counts, seconds, "o--" if name.startswith("k") else "o-", label=name)
        crossing = round(ours[0] * counts[0] / seconds[0]) if name.startswith("k") else ""
        rows.append([name, seconds[0], seconds[-1], max(exact.errors(checks, *answer)), crossing])
    axes.set(xlabel="prediction points m", ylabel="seconds, set-up included", title=f"n = {len(x)}")
    axes.legend()
    figure.savefig(args.output / "paper_figure_7.png")
    header = ["method", f"s, m = {counts[0]}", f"s, m = {counts[-1]}", "error, sd", "break-even m"]
    table(
        "Figure 7: prediction with set-up (neighbours timed on a slice, and scaled)", header, rows
    )


def main():
    args = options(__doc__)
    figure_1(args)
    figure_3(args)
    rosenbrock_figure(args, 5, 0.01)
    rosenbrock_figure(args, 6, 2.0)
    figure_7(args)


if __name__ == "__main__":
    main()
