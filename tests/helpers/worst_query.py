"""Hold a posterior to the contract in docs/tolerance.md, searching for its worst query."""

import math

import torch

from tests.helpers import oracle
from tests.helpers.problems import normal

# Steps of the local search, as shares of the queries' extent.
STEPS = (3e-2, 3e-3, 3e-4)
STARTS, TRIALS = 4, 12
# From this many points on, a call may take a path for bulk queries.
BULK = 1024


class Judge:
    """Errors as shares of what is allowed.

    The reference rounds too. Solving it in another order shows by how much.
    """

    def __init__(self, drawn, updates, tol):
        x, y, noise = (torch.cat(parts) for parts in zip(drawn.data, *updates, strict=True))
        self.kernel, self.tol, self.domain = drawn.reference, tol, drawn.domain
        matrix = torch.cat([self.kernel(rows, x) for rows in x.split(256)])
        # The references see row numbers, so that the kernel is evaluated once for both.
        self.x, self.y, self.mean = x, y - drawn.mean, drawn.mean
        self.orders = torch.arange(len(x)), torch.arange(len(x)).flip(0)
        self.solved = [
            oracle.DensePosterior(lambda a, b: matrix[a][:, b], rows, self.y[rows], noise[rows])
            for rows in self.orders
        ]
        self.mean_slack = self.slack = 0.0

    def exact(self, points):
        """The mean, the covariance, and the error allowed in each."""
        cross, prior = self.kernel(self.x, points), self.kernel(points, points)
        roots = [
            dense.whiten(cross[rows]) for dense, rows in zip(self.solved, self.orders, strict=True)
        ]
        mean, other_mean = (
            dense.whitened @ root for dense, root in zip(self.solved, roots, strict=True)
        )
        exact, other = (prior - root.T @ root for root in roots)
        prior_sd = prior.diagonal().sqrt()
        sd = exact.diagonal().clamp_min(0).sqrt().maximum(1e-5 * prior_sd)
        self.mean_slack = max(self.mean_slack, 4 * float(((mean - other_mean).abs() / sd).max()))
        priors = prior_sd.outer(prior_sd)
        self.slack = max(self.slack, 4 * float(((exact - other).abs() / priors).max()))
        mean = mean + self.mean
        return (
            mean,
            exact,
            (self.tol + self.mean_slack) * sd + 4e-16 * mean.abs(),
            2 * self.tol * sd.outer(sd) + (2e-14 + self.slack) * priors,
        )

    def shares(self, post, points, thorough=False):
        """One for each point. `thorough` adds a bulk call and a joint covariance."""
        mean, exact, mean_allowed, allowed = self.exact(points)
        repeats = math.ceil(BULK / len(points)) if thorough and post.report.route == "smooth" else 1
        found = [part[: len(points)] for part in post.predict(points.repeat(repeats, 1))]
        shares = torch.maximum(
            (found[0] - mean).abs() / mean_allowed,
            (found[1] - exact.diagonal()).abs() / allowed.diagonal(),
        )
        if thorough:
            gaps = (post(points[::10]).covariance_matrix - exact[::10, ::10]).abs()
            shares[::10] = shares[::10].maximum((gaps / allowed[::10, ::10]).amax(1))
        return shares.nan_to_num(math.inf)


def worst_share(post, judge, points, allowed, seed):
    """Climbs from the worst of the points, in ever smaller steps, through those `allowed`."""
    points = allowed(judge.domain(points))
    shares, extent = judge.shares(post, points, thorough=True), points.amax(0) - points.amin(0)
    for turn, step in enumerate(STEPS):
        starts = points[shares.topk(min(STARTS, len(points))).indices].repeat(TRIALS, 1)
        moves = step * extent * normal(*starts.shape, seed=seed + 30 + turn)
        trials = allowed(judge.domain(starts + moves))
        if len(trials):
            points = torch.cat([points, trials])
            shares = torch.cat([shares, judge.shares(post, trials)])
    return float(shares.max())
