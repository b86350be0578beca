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

    def share_of(self, mean, covariance, cross, prior, scale, offset, doubt=0.0):
        """For functionals whose prior sds would be `scale` if nothing cancelled."""
        roots = [
            dense.whiten(cross[rows]) for dense, rows in zip(self.solved, self.orders, strict=True)
        ]
        means = [dense.whitened @ root for dense, root in zip(self.solved, roots, strict=True)]
        exact, other = (prior - root.T @ root for root in roots)
        sd = exact.diagonal().clamp_min(0).sqrt().maximum(1e-5 * scale).clamp_min(1e-150)
        of_mean = (self.tol + self.mean_slack) * sd + 4 * (means[0] - means[1]).abs()
        allowed = 2 * self.tol * sd.outer(sd) + (2e-14 + self.slack) * scale.outer(scale)
        allowed = allowed + 4 * (exact - other).abs() + doubt
        shares = (
            (mean - means[0]).abs() / (of_mean + 1e-15 * offset),
            (covariance - exact).abs() / allowed,
        )
        return max(float(share.nan_to_num(math.inf).max()) for share in shares)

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


def functional_share(post, judge, points, width, parts, seed):
    """The worst share of averages, contrasts, gradients, and the first component of a sum."""
    points = points[:: 1 + len(points) // 24]
    index, prior_sd = torch.arange(len(points)), judge.kernel(points, points).diagonal().sqrt()
    groups = index % min(5, len(points))
    weights = torch.where(groups < 2, normal(len(points), seed=seed), 1.0)
    matrix, shares = weights * (groups == groups.unique()[:, None]), []
    for own, kernel, mean in [(post, judge.kernel, judge.mean), *parts]:
        found = own.average(points, weights, groups=groups)
        prior = matrix @ kernel(points, points) @ matrix.T
        given = kernel(judge.x, points) @ matrix.T, prior, matrix.abs() @ prior_sd
        shares.append(
            judge.share_of(
                found.mean - mean * matrix.sum(1),
                found.covariance_matrix,
                *given,
                abs(mean) * matrix.abs().sum(1),
            )
        )
    for point in points[-2:]:
        try:
            mean, covariance = post.gradient(point[None])
        except ValueError as error:
            assert "derivative" in str(error) or "not defined" in str(error), error
            break
        if (given := _slopes(judge, point, width)) is not None:
            shares.append(judge.share_of(mean[0], covariance[0], *given))
    return max(shares)


def _slopes(judge, point, width):
    """What `share_of` needs, or None if autograd cannot follow the reference."""
    try:
        prior, other = (
            oracle.slope_prior(judge.kernel, point[None], s * width)[0] for s in (1e-7, 3e-7)
        )
    except RuntimeError:
        return None
    cross = oracle.jacobian(lambda p: judge.kernel(p, judge.x), point[None])[0]
    # The reference's second derivative loses half of its digits so near to zero.
    sd = prior.diagonal().sqrt()
    return cross, prior, sd, 0.0, 4 * (prior - other).abs() + 1e-8 * sd.outer(sd)
