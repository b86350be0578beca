"""Averages and gradients beside predictions, and a design beside a joint covariance."""

import torch

import gpytorch_lc as lc

from .common import any_of, options, table, timed
from .layout_problems import LAYOUTS, problem
from .layouts import make_model
from .predicting import load_loops
from .references import dense_kernel, tight_weights, uniform

# Blocks along each axis, and cells along each axis of a block.
BLOCKS, CELLS = (40, 25), 10
CANDIDATES, PICKS = 2000, 20
# As `tol` is defined: errors count against this share of the prior's sd if the posterior's is less.
SD_FLOOR = 1e-5


def grid(blocks):
    """The cells' centres, and their blocks."""
    counts = torch.tensor(blocks) * CELLS
    index = torch.cartesian_prod(*map(torch.arange, counts.tolist()))
    return (index.double() + 0.5) / counts, index[:, 0] // CELLS * blocks[1] + index[:, 1] // CELLS


def error(model, cross, prior, mean, covariance):
    """The worst, against tight solves: of the means in sds, and of half of the covariances."""
    weights = tight_weights(model, cross, 1e-10)
    exact = prior - cross.T @ weights
    sd = exact.diagonal().sqrt()
    of_mean = (mean - weights.T @ model.train_targets).abs() / sd
    return max(of_mean.max(), ((covariance - exact).abs() / sd.outer(sd)).max() / 2).item()


def blocks_error(model, cells, groups, found):
    """At two neighbours in the middle, a block in a corner, and the one with the largest sd."""
    chosen, kernel = (
        torch.tensor([0, *[len(found.mean) // 2 + i for i in (2, 3)], 0]),
        dense_kernel(model),
    )
    chosen[-1] = found.variance.argmax()
    members = (groups == chosen[:, None]).double()
    points, weights = cells[members.any(0)], members[:, members.any(0)] / CELLS**2
    cross, prior = (
        kernel(model.train_inputs[0], points) @ weights.T,
        weights @ kernel(points, points),
    )
    own = found.covariance_matrix[chosen][:, chosen]
    return error(model, cross, prior @ weights.T, found.mean[chosen], own)


def whole_error(model, cells, found):
    """The variance is that of the kriging error, in which the solve's error counts only squared."""
    x, kernel = model.train_inputs[0], model.covar_module
    shares = torch.full_like(cells[:, :1], 1 / len(cells))
    weights = tight_weights(model, lc.kernel_operator(kernel, x, cells, tol=1e-13) @ shares, 1e-10)
    both = torch.cat([shares, -weights])
    exact = both.T @ (lc.kernel_operator(kernel, torch.cat([cells, x]), tol=1e-13) @ both)
    exact += model.likelihood.noise * weights.square().sum()
    sd = max(exact.sqrt().item(), SD_FLOOR * kernel(x[:1], diag=True).sqrt().item())
    of_mean = (found.mean - weights.T @ model.train_targets).abs().item() / sd
    return max(of_mean, (found.variance - exact).abs().item() / sd**2 / 2)


def slopes_error(model, points, mean, covariance, step=1e-7):
    """At the point with the largest sd, by central differences of the kernel."""
    row, kernel = covariance[:, 0, 0].argmax(), dense_kernel(model)
    x, moves = model.train_inputs[0], step * torch.eye(2).double()
    cross = (kernel(x, points[row] + moves) - kernel(x, points[row] - moves)) / (2 * step)
    own = model.covar_module
    nu = getattr(own.base_kernel, "nu", torch.inf)
    prior = own.outputscale / own.base_kernel.lengthscale.square() / (1 - 1 / nu) * torch.eye(2)
    return error(model, cross, prior, mean[row], covariance[row])


@torch.no_grad()
def functional_rows(name, args):
    x, y, points = problem(name, 6000 if args.quick else None, queries=500 if args.quick else None)
    model, (cells, groups) = make_model(name, x, y), grid((8, 5) if args.quick else BLOCKS)

    def after_condition(job):
        post = lc.condition(model)
        return timed(lambda: job(post))

    setup = timed(lambda: lc.condition(model))[1]
    found, seconds = after_condition(lambda post: post.average(cells))
    own = whole_error(model, cells, found)
    yield (
        name,
        f"one average of {len(cells):,} cells",
        seconds,
        "the set-up",
        setup,
        seconds / setup,
        own,
    )
    peer = after_condition(lambda post: post.predict(cells))[1]
    found, seconds = after_condition(lambda post: post.average(cells, groups=groups))
    more, own = timed(lambda: found.covariance_matrix)[1], blocks_error(model, cells, groups, found)
    for what, total in (
        (f"{len(found.mean):,} blocks", seconds),
        ("with their covariance", seconds + more),
    ):
        yield name, what, total, "predict", peer, total / peer, own
    if len(LAYOUTS[name].terms) == 1:
        peer = after_condition(lambda post: post.predict(points))[1]
        found, seconds = after_condition(lambda post: post.gradient(points))
        own = slopes_error(model, points, *found)
        yield name, f"{len(points):,} gradients", seconds, "predict", peer, seconds / peer, own


def dense_covariance(model, points):
    x, kernel = model.train_inputs[0], dense_kernel(model)
    matrix = torch.cat([kernel(rows, x) for rows in x.split(500)])
    matrix.diagonal().add_(model.likelihood.noise.item())
    root = torch.linalg.solve_triangular(
        torch.linalg.cholesky(matrix), kernel(x, points), upper=False
    )
    return kernel(points, points) - root.T @ root


def lowered(joint, noise, picks):
    """How far the summed variance falls, by those picks, or by greedy ones where they are None."""
    before = joint.trace()
    for pick in picks:
        variances = joint.diagonal() + noise
        pick = (joint.square().sum(0) / variances).argmax() if pick is None else pick
        joint = joint - joint[pick].outer(joint[pick]) / variances[pick]
    return (before - joint.trace()).item()


@torch.no_grad()
def design_row(args):
    x, y, _ = problem("holes", 3500 if args.quick else None)
    model, candidates = make_model("holes", x, y), uniform(200 if args.quick else CANDIDATES, 3)
    first, second = lc.condition(model), lc.condition(model)
    peer = timed(lambda: first(candidates).covariance_matrix)[1]
    chosen, seconds = timed(lambda: lc.design(second, candidates, PICKS))
    joint, noise = dense_covariance(model, candidates), model.likelihood.noise.item()
    ours, greedy = (lowered(joint, noise, picks) for picks in (chosen, [None] * PICKS))
    return first.report.route, seconds, peer, seconds / peer, f"{ours / greedy:.4f}"


def main():
    planar = ["uniform", "towns", "tracks", "hole", "clouds", "long", "quiet", "scales"]
    more = {
        "parts": any_of(["functionals", "design"]),
        "rows": any_of(planar) | {"default": ["uniform"]},
    }
    args = options(__doc__, **more)
    load_loops()
    x = uniform(5000, 1)
    lc.condition(make_model("uniform", x, x[:, 0])).gradient(x[:50])
    if "functionals" in args.parts:
        header = ["layout", "job", "seconds", "beside", "its seconds", "ratio", "error (sd)"]
        rows = (row for name in args.rows for row in functional_rows(name, args))
        table("After condition, at tol = 0.001 (target ratios: 1, 3, 3, 5)", header, rows)
    if "design" in args.parts:
        header = ["route", "design (s)", "joint covariance (s)", "ratio (target: 3)"]
        title = f"{PICKS} picks among 20,000 observations with holes"
        table(title, [*header, "fall in variance, over dense greedy's"], [design_row(args)])


if __name__ == "__main__":
    main()
