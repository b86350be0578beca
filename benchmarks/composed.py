"""Products of kernels, several outputs and a learned smoothness, on simulated and on real data."""

import math
from functools import partial

import gpytorch
import numpy as np
import torch
from gpytorch.kernels import IndexKernel, MaternKernel, MultitaskKernel, ScaleKernel

import gpytorch_lc as lc

from . import datasets
from .common import options, table, timed
from .references import noisy_surface, scaled_kernel, uniform, verified_solves

NOISE, PROBES, NEAREST, STATIONS = 0.01, 6, 5000, 400
# Among scattered points, a query of the product kernel takes seconds.
SCATTERED_QUERIES = 4
# A reference must be within so many sds: half of the default tolerance.
SURE = 5e-4


def matern(nu, lengthscale, columns):
    return MaternKernel(nu, active_dims=columns).double().initialize(lengthscale=lengthscale)


def correlation(nu, a, b):
    s = math.sqrt(2 * nu) * torch.cdist(a, b, compute_mode="donot_use_mm_for_euclid_dist")
    return (1 + s * (nu > 1)) * torch.exp(-s)


def near_moments(formula, places, model, points):
    """By dense Cholesky on the points nearest to each of a few queries."""
    (x,), y = model.train_inputs, model.train_targets
    for point in points[:PROBES]:
        gaps = (x[:, :places] - point[:places]).norm(dim=1)
        near = gaps.topk(min(NEAREST, len(x)), largest=False).indices
        matrix = formula(x[near], x[near])
        matrix.diagonal().add_(NOISE)
        both = torch.column_stack([formula(x[near], point[None]), y[near]])
        factor = torch.linalg.cholesky(matrix)
        root, whitened = torch.linalg.solve_triangular(factor, both, upper=False).T
        yield root @ whitened, formula(point[None], point[None])[0, 0] - root @ root


def kronecker_moments(model, points):
    """Exactly, as every station reports at every time."""
    (x,), y, sides = model.train_inputs, model.train_targets, []
    for nu, own, wanted in (
        (0.5, x[::STATIONS, 2:], points[:, 2:]),
        (1.5, x[:STATIONS, :2], points[:, :2]),
    ):
        values, vectors = torch.linalg.eigh(correlation(nu, own / 0.1, own / 0.1))
        sides.append((values, vectors, correlation(nu, wanted / 0.1, own / 0.1) @ vectors))
    (in_time, modes, when), (in_space, shapes, where) = sides
    inverse = 1 / (in_time[:, None] * in_space + NOISE)
    weights = inverse * (modes.T @ y.view(-1, STATIONS) @ shapes)
    variance = 1 - (when.square() @ inverse * where.square()).sum(1)
    return zip((when @ weights * where).sum(1), variance, strict=True)


def solved_moments(model, points):
    """From all of the points, since near ones screen a product of space and time poorly."""
    *moments, bounds = verified_solves(model, points)
    if (bound := float(bounds.max())) > SURE:
        raise RuntimeError(f"The reference is only within {bound:.0e} sd; solve more tightly.")
    return zip(*moments, strict=True)


def cube(count, seed):
    return torch.rand(count, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def beside_one_matern(name, kernel, reference, x, points, places):
    """The first `places` columns are those of the plain kernel."""
    y, options = noisy_surface(x[:, :2], NOISE), {"noise": NOISE, "mean": "zero"}
    plain = lc.GPRegression(x[:, :places], y, kernel=scaled_kernel(1.5, 0.1), **options)
    model = lc.GPRegression(x, y, kernel=kernel, **options)
    alone = timed(lambda: lc.condition(plain).predict(points[:, :places]))[1]
    post, setup = timed(lambda: lc.condition(model))
    moments, seconds = timed(lambda: post.predict(points))
    error = max(
        float(max(abs(mean - exact), abs(variance.sqrt() - right.sqrt())) / right.sqrt())
        for mean, variance, (exact, right) in zip(*moments, reference(model, points), strict=False)
    )
    found = setup, seconds, alone, (setup + seconds) / alone, post.report.constant_time, error
    return name, f"{len(points):,}", post.report.route, *found


def simulated_rows(count):
    index = IndexKernel(2, active_dims=[2]).double()
    index.initialize(covar_factor=torch.tensor([[0.9], [0.7]]), var=torch.tensor([0.2, 0.5]))
    shared = index.covar_matrix.to_dense().detach()

    def two_outputs(a, b):
        near = correlation(1.5, a[:, :2] / 0.1, b[:, :2] / 0.1)
        return near * shared[a[:, 2].long()][:, b[:, 2].long()]

    x, points = cube(count, 0), cube(count // 10, 2)
    tasks = [torch.column_stack([part[:, :2], part[:, 2].round()]) for part in (x, points)]
    kernel, reference = matern(1.5, 0.1, [0, 1]) * index, partial(near_moments, two_outputs, 2)
    yield beside_one_matern("two outputs", kernel, reference, *tasks, 2)
    kernel, rows = matern(1.5, 0.1, [0, 1]) * matern(0.5, 0.1, [2]), torch.arange(count)
    times = (rows // STATIONS).double() * STATIONS / count
    stations = torch.column_stack([x[rows % STATIONS, :2], times])
    name, few = f"space × time, {STATIONS} stations", points[:SCATTERED_QUERIES]
    yield beside_one_matern(name, kernel, kronecker_moments, stations, points[: count // 100], 3)
    yield beside_one_matern("space × time, scattered", kernel, solved_moments, x, few, 3)


class Outputs(gpytorch.models.ExactGP):
    """The columns of y, which may have gaps, as one Matérn kernel times a matrix."""

    def __init__(self, x, y, nu):
        count = y.shape[1]
        likelihood = gpytorch.likelihoods.MultitaskGaussianLikelihood(count, has_global_noise=False)
        super().__init__(x, y, likelihood)
        self.mean = gpytorch.means.MultitaskMean(gpytorch.means.ConstantMean(), count)
        self.kernel = MultitaskKernel(
            MaternKernel(nu, ard_num_dims=x.shape[1]), count, rank=count - 1
        )
        self.double()

    def forward(self, x):
        return gpytorch.distributions.MultitaskMultivariateNormal(self.mean(x), self.kernel(x))


def scored(name, method, model, points, truth, column=None):
    fitting = timed(lambda: lc.fit(model))[1]
    (mean, variance), seconds = timed(
        lambda: lc.condition(model).predict(points, observation_noise=True)
    )
    misses = (mean if column is None else mean[:, column]) - truth
    covered = misses.abs() < 1.96 * (variance if column is None else variance[:, column]).sqrt()
    return (
        name,
        method,
        fitting,
        seconds,
        float(misses.square().mean().sqrt()),
        float(covered.double().mean()),
    )


def one_output_hidden(name, x, y, hidden, nu):
    """The first column is predicted where it is `hidden`, with and without the others."""
    truth, seen = y[hidden, 0], y.clone()
    seen[hidden, 0] = math.nan
    kernel = ScaleKernel(MaternKernel(nu, ard_num_dims=x.shape[1]))
    yield scored(
        name,
        "alone",
        lc.GPRegression(x, seen[:, 0], kernel=kernel, drop_missing=True),
        x[hidden],
        truth,
    )
    points = torch.column_stack([x[hidden], torch.zeros(len(truth))])
    yield scored(name, "with the others", Outputs(x, seen, nu), points, truth)


def columns(path, *groups):
    rows = np.genfromtxt(path, delimiter=",", names=True)
    return [torch.from_numpy(np.column_stack([rows[name] for name in group])) for group in groups]


def real_rows(folder, stride):
    x, y, test = columns(folder / "jura.csv", ["Xloc", "Yloc"], ["Cd", "Ni", "Zn"], ["test"])
    yield from one_output_hidden("Jura: cadmium; nickel and zinc", x, y, test[:, 0] > 0, 0.5)
    x, y = (
        part[::stride]
        for part in columns(
            folder / "argo2016.csv", ["lon", "lat", "day"], ["temp100", "temp150", "temp200"]
        )
    )
    yield from one_output_hidden(
        "Argo: 100 m; 150 and 200 m", x, y, uniform(len(x), seed=1)[:, 0] < 0.1, 1.5
    )
    x, y, points, truth = (part[::stride] for part in datasets.load("noaa", folder))
    kernel = ScaleKernel(
        MaternKernel(1.5, ard_num_dims=2, active_dims=[0, 1]) * MaternKernel(0.5, active_dims=[2])
    )
    yield scored(
        "NOAA daily maxima", "space × time", lc.GPRegression(x, y, kernel=kernel), points, truth
    )


def learned_smoothness(path, stride):
    data, base = np.load(path), lc.kernels.GeneralMaternKernel(1.5, learn_nu=True)
    model = lc.GPRegression(
        data["train_x"][::stride], data["train_y"][::stride], kernel=ScaleKernel(base)
    )
    return [timed(lambda: lc.fit(model))[1], base.nu.item()]


def main():
    parts = ["simulated", "real", "nu"]
    args = options(__doc__, parts={"nargs": "+", "choices": parts, "default": parts})
    stride = 40 if args.quick else 1
    if "simulated" in args.parts:
        list(simulated_rows(10 * STATIONS))  # Loads the compiled loops.
        header = [
            "kernel",
            "queries",
            "route",
            "set-up (s)",
            "queries (s)",
            "one Matérn, in all (s)",
        ]
        header += ["ratio (target: 3)", "constant time", "error (sd)"]
        count = 10 * STATIONS if args.quick else 10**5
        table(f"{count:,} points", header, simulated_rows(count))
    if "real" in args.parts and (args.data / "jura.csv").exists():
        header = ["data", "model", "fit (s)", "predict (s)", "RMSE", "coverage"]
        table("Real data", header, real_rows(args.data, stride))
    for path in args.data.glob("kaust2021_1_nu0.6*.npz") if "nu" in args.parts else ():
        table(
            path.stem,
            ["fit (s)", "learned ν (target: 0.6 ± 0.03)"],
            [learned_smoothness(path, stride)],
        )


if __name__ == "__main__":
    main()
