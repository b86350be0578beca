import math
import pickle

import pytest
import torch

import gpytorch_lc as lc
from tests.helpers import oracle
from tests.helpers.problems import make_kernel, uniform

EVEN = torch.tensor([0.02, 0.26, 0.5, 0.74, 0.98], dtype=torch.float64)[:, None]
UNEVEN = torch.tensor([0.02, 0.12, 0.22, 0.6, 0.98], dtype=torch.float64)[:, None]
LINE = torch.linspace(0, 1, 101, dtype=torch.float64)[:, None]


def estimator(x, lengthscale, variance=1.0, noise=0.0):
    return lc.geometric.Estimator(make_kernel(math.inf, lengthscale, variance), x, noise=noise)


def exact(x, points, lengthscale, variance=1.0, noise=0.0):
    kernel = oracle.matern(math.inf, lengthscale, variance)
    return oracle.DensePosterior(kernel, x, 0 * x[:, 0], noise).joint(points)[1]


def test_distances_and_patterns_follow_the_formulas():
    x, points, scales = uniform(12, 2), uniform(30, 2, seed=1), [0.2, 0.5]
    guide, apart = estimator(x, scales, 4.0), oracle.distances(points, x, scales)
    near, total = apart.amin(1), apart.norm(dim=1)
    torch.testing.assert_close(guide.distances(points), (near, total))
    small = torch.outer(near, near).sqrt() * oracle.matern(math.inf, scales)(points, points)
    torch.testing.assert_close(guide.pattern(points, bandwidth="small"), small)
    large = torch.outer(near * total, near * total)
    torch.testing.assert_close(guide.pattern(points[:7], points, bandwidth="large"), large[:7])
    variance = 4 * (1 - torch.exp(-(near**2) / 2))
    torch.testing.assert_close(guide.variance(points, bandwidth="small"), variance)


@pytest.mark.parametrize("x", [EVEN, UNEVEN])
@pytest.mark.parametrize(
    ("lengthscale", "regime"), [(0.05, "small"), (0.1, "small"), (0.4, "large")]
)
def test_covariance_has_the_peak_and_the_shape_of_the_exact_one(x, lengthscale, regime):
    guide, truth = estimator(x, lengthscale, 2.0), exact(x, LINE, lengthscale, 2.0).abs()
    estimate = guide.covariance(LINE)
    assert guide.bandwidth == regime
    assert float(estimate.max()) == pytest.approx(float(truth.max()))
    assert torch.corrcoef(torch.stack([estimate.flatten(), truth.flatten()]))[0, 1] > 0.7


def test_large_bandwidth_variance_scales_that_of_the_nearest_midpoint():
    middles = (UNEVEN[1:] + UNEVEN[:-1]) / 2
    points = uniform(50, 1)
    closest = oracle.distances(points, middles).argmin(1)
    ratio = oracle.distances(points, UNEVEN).amin(1) / (UNEVEN.diff(dim=0)[closest, 0] / 2)
    expected = ratio * exact(UNEVEN, middles, 0.3, 2.0).diagonal()[closest]
    guide = estimator(UNEVEN, 0.3, 2.0)
    torch.testing.assert_close(guide.variance(points, bandwidth="large"), expected)
    assert guide.variance(UNEVEN).abs().max() == 0


def test_each_point_takes_the_formula_for_its_own_gap():
    guide, points = estimator(UNEVEN, 0.1), uniform(200, 1)
    narrow = ((points > 0.02) & (points < 0.22))[:, 0]
    small, large = (guide.variance(points, bandwidth=b) for b in ("small", "large"))
    torch.testing.assert_close(guide.variance(points), torch.where(narrow, large, small))


@pytest.mark.parametrize("lengthscale", [0.02, 0.1])
def test_variance_ranks_places_in_the_plane(lengthscale):
    x, points = uniform(200, 2), uniform(400, 2, seed=1)
    truth = exact(x, points, lengthscale, noise=1e-3).diagonal()
    estimate = estimator(x, lengthscale, noise=1e-3).variance(points)
    ranks = torch.stack([truth, estimate]).argsort().argsort().double()
    assert torch.corrcoef(ranks)[0, 1] > 0.7


@pytest.mark.parametrize("noise", [0.0, 0.3])
@pytest.mark.parametrize("lengthscale", [0.02, 0.1, 0.4])
@pytest.mark.parametrize("x", [EVEN, UNEVEN, uniform(15, 2), uniform(30, 4)])
def test_bounds_hold(x, lengthscale, noise):
    points = torch.cat([x, x + 1e-3, uniform(100, x.shape[1], seed=2)])
    truth = exact(x, points, lengthscale, 3.0, noise).abs()
    bounds = estimator(x, lengthscale, 3.0, noise).bounds(points)
    assert (bounds.lower <= truth + 1e-10).all()
    assert (truth <= torch.minimum(bounds.upper_small, bounds.upper_large) + 1e-10).all()
    if lengthscale == 0.02:
        assert (bounds.upper_small - bounds.lower).median() < 1e-3
    if noise == 0:
        assert bounds.upper_large[: len(x)].max() == 0


def test_bounds_on_many_points_need_no_solve():
    x, points = 0.5 * uniform(2100, 2), uniform(60, 2, seed=1)
    guide = estimator(x, 0.03, noise=0.1)
    bounds, truth = guide.bounds(points), exact(x, points, 0.03, noise=0.1).abs()
    assert "_factor" not in vars(guide) and bounds.lower.max() > 0.99
    assert (bounds.lower <= truth + 1e-10).all() and (truth <= bounds.upper_small + 1e-10).all()
    with pytest.raises(ValueError, match="noise above zero"):
        estimator(x, 0.03).bounds(points)


@pytest.mark.parametrize("x", [EVEN[:1], EVEN.repeat(3, 1), uniform(300, 1), torch.ones(4, 2)])
def test_degenerate_observations(x):
    guide = pickle.loads(pickle.dumps(estimator(x, 0.3)))
    points = uniform(20, x.shape[1]).float()
    for estimate in (guide.variance(points), guide.covariance(points), guide.covariance(x.float())):
        assert estimate.dtype == torch.float32 and ((estimate >= 0) & (estimate <= 1)).all()


def test_bad_input():
    with pytest.raises(TypeError, match="RBF"):
        lc.geometric.Estimator(make_kernel(1.5, 0.1), EVEN)
    with pytest.raises(ValueError, match="bandwidth"):
        estimator(EVEN, 0.1).variance(LINE, bandwidth="wide")
    with pytest.raises(ValueError, match="x2 has shape"):
        estimator(EVEN, 0.1).pattern(LINE, uniform(3, 2))
    with pytest.raises(MemoryError, match="fewer points"):
        estimator(EVEN, 0.1).covariance(uniform(100_000, 1))
