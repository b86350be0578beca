import pytest
import torch

from gpytorch_lc.numerics.geometry.ordering import earlier_neighbors, maximin_order
from tests.helpers.oracle import distances
from tests.helpers.problems import normal, uniform

AXIS = torch.arange(36, dtype=torch.float64)
CLOUDS = {
    "one": uniform(1, 2),
    "few": uniform(5, 3),
    "line": uniform(1200, 1),
    "plane": uniform(1300, 2),
    "grid": torch.cartesian_prod(AXIS, AXIS),
    "repeats": uniform(40, 2).repeat(30, 1),
    "identical": torch.ones(200, 2, dtype=torch.float64),
    "clusters": uniform(4, 3).repeat(300, 1) + 1e-7 * normal(1200, 3),
    "wide": normal(500, 20),
}


def to_earlier(points):
    later = torch.ones(len(points), len(points), dtype=torch.bool).triu()
    return distances(points, points).masked_fill(later, torch.inf)


@pytest.mark.parametrize("name", CLOUDS)
def test_each_point_is_the_farthest_from_the_earlier_ones(name):
    points = CLOUDS[name]
    order, lengths = maximin_order(points)
    assert sorted(order.tolist()) == list(range(len(points)))
    ordered = points[order]
    torch.testing.assert_close(lengths, to_earlier(ordered).amin(1), rtol=1e-12, atol=1e-50)
    farthest = distances(ordered, ordered).cummin(1).values.amax(0)
    torch.testing.assert_close(lengths[1:], farthest[:-1], rtol=1e-12, atol=1e-50)


@pytest.mark.parametrize("name", CLOUDS)
@pytest.mark.parametrize("k", [0, 1, 12])
def test_neighbors_are_the_nearest_earlier_points(name, k):
    points = CLOUDS[name]
    neighbors, gaps = earlier_neighbors(points, k), to_earlier(points)
    assert neighbors.shape == (len(points), k)
    found = gaps.gather(1, neighbors.clamp_min(0)).masked_fill(neighbors < 0, torch.inf)
    expected = torch.nn.functional.pad(gaps.sort(1).values, (0, k), value=torch.inf)[:, :k]
    torch.testing.assert_close(found, expected, rtol=1e-12, atol=1e-50)
    assert len(set(neighbors[-1].tolist()) - {-1}) == min(k, len(points) - 1)
