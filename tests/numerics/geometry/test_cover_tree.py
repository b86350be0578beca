import math
import pickle

import numpy as np
import pandas as pd
import pytest
import torch

import gpytorch_lc as lc
from gpytorch_lc.kernels.structure import read_kernel
from gpytorch_lc.numerics.geometry.spacing import eigenvalue_bounds
from tests.helpers import oracle
from tests.helpers.problems import make_kernel, normal, uniform

CLOUDS = {
    "uniform": lambda d, seed: uniform(500, d, seed=seed),
    "repeated": lambda d, seed: uniform(40, d, seed=seed).repeat(9, 1),
    "identical": lambda d, seed: uniform(1, d, seed=seed).repeat(50, 1),
    "collinear": lambda d, seed: uniform(400, 1, seed=seed) * normal(1, d, seed=seed),
    "heavy": lambda d, seed: normal(400, d, seed=seed) / uniform(400, 1, seed=seed + 9) ** 3,
    "one": lambda d, seed: normal(1, d, seed=seed),
    "ties": lambda d, seed: (8 * uniform(500, d, seed=seed)).round() / 8,
    "offset": lambda d, seed: uniform(400, d, seed=seed) + 5e6,
    "single": lambda d, seed: (uniform(400, d, seed=seed) + 1e5).float(),
}


def check_levels(tree, x):
    x = x.double()
    assert len(tree.levels[0].points) == 1
    for above, level in zip((None, *tree.levels), tree.levels, strict=False):
        z = level.points.double()
        apart = oracle.distances(z, z).fill_diagonal_(math.inf)
        to_nodes = oracle.distances(x, z)
        closest = to_nodes.amin(1)
        assert apart.min() >= level.radius
        assert closest.max() <= level.radius
        assert torch.equal(to_nodes.gather(1, level.assignment[:, None])[:, 0], closest)
        assert torch.equal(level.assignment.bincount(), level.counts)
        assert level.counts.min() > 0
        assert level.farthest == pytest.approx(float(closest.max()))
        if above is not None:
            assert above.radius == 2 * level.radius
            steps = (z - above.points[level.parents]).norm(dim=1)
            assert steps.max() <= above.radius * (1 + 1e-12)


@pytest.mark.parametrize("dim", [1, 2, 3, 5, 8])
@pytest.mark.parametrize("cloud", CLOUDS)
def test_every_level_is_separated_and_covers(cloud, dim):
    for seed, resolution in enumerate([0.011, 0.125, 0.6]):
        x = CLOUDS[cloud](dim, seed)
        tree = lc.cover_tree(x, resolution)
        assert tree.resolution == resolution and tree.points.dtype == x.dtype
        check_levels(tree, x)


def test_a_deep_tree_on_many_points():
    x = uniform(6000, 2)
    check_levels(lc.cover_tree(x, 0.02), x)


def test_nodes_are_local_averages():
    centres = 10 * torch.arange(4.0, dtype=torch.float64)
    tree = lc.cover_tree(torch.cat([centres - 0.25, centres + 0.25]), 1.0)
    assert torch.equal(tree.points[:, 0].sort().values, centres)


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_extreme_units(scale):
    x = uniform(200, 2)
    assert torch.equal(
        lc.cover_tree(scale * x, scale * 0.1).assignment, lc.cover_tree(x, 0.1).assignment
    )


@pytest.mark.parametrize("cloud", ["uniform", "heavy", "collinear"])
@pytest.mark.parametrize("wanted", [1, 30, 200])
def test_a_wanted_number_of_points(cloud, wanted):
    x = CLOUDS[cloud](2, 0)
    tree = lc.cover_tree(x, num_points=wanted)
    assert 0.9 * wanted <= len(tree.points) <= wanted
    assert torch.equal(lc.cover_tree(x, tree.resolution).points, tree.points)


@pytest.mark.parametrize(("cloud", "distinct"), [("repeated", 40), ("identical", 1)])
def test_wanting_more_points_than_there_are(cloud, distinct):
    assert len(lc.cover_tree(CLOUDS[cloud](2, 0), num_points=1000).points) == distinct


def test_containers_and_pickling():
    x = (100 * uniform(80, 2)).round()
    tree = lc.cover_tree(x, 10)
    for given in (x.numpy(), x.tolist(), x.long(), pd.DataFrame(x.numpy())):
        assert torch.equal(lc.cover_tree(given, 10).points, tree.points)
    assert torch.equal(pickle.loads(pickle.dumps(tree)).assignment, tree.assignment)
    line = np.linspace(0, 1, 9)
    lc.cover_tree(line, 0.3)
    assert np.array_equal(line, np.linspace(0, 1, 9))


@pytest.mark.parametrize(
    ("x", "options", "message"),
    [
        ([0.0, 1.0], {"resolution": 0}, "resolution"),
        ([0.0, 1.0], {"resolution": 1e-300}, "too small"),
        ([0.0, 1.0], {}, "either"),
        ([0.0, 1.0], {"resolution": 1, "num_points": 2}, "either"),
        ([0.0, 1.0], {"num_points": 0}, "num_points"),
        ([0.0, math.nan], {"resolution": 1}, "NaN"),
        ([], {"resolution": 1}, "empty"),
    ],
)
def test_bad_input(x, options, message):
    with pytest.raises(ValueError, match=message):
        lc.cover_tree(x, **options)


def test_separation_and_resolution():
    x, z = uniform(300, 3), uniform(20, 3, seed=1)
    apart = oracle.distances(z, z).fill_diagonal_(math.inf)
    assert lc.geometric.separation(z) == pytest.approx(float(apart.min()))
    assert lc.geometric.resolution(x, z) == pytest.approx(oracle.distances(x, z).amin(1).max())
    assert lc.geometric.separation(z[:1]) == math.inf
    assert lc.geometric.separation(z.repeat(2, 1)) == 0


@pytest.mark.parametrize("nu", [0.5, 2.5, math.inf])
@pytest.mark.parametrize("dim", [1, 2, 4, 8])
@pytest.mark.parametrize("lengthscale", [0.02, 0.2, 5.0])
def test_packing_bounds_the_eigenvalues(nu, dim, lengthscale):
    z = lc.cover_tree(uniform(1500, dim), 0.03 * dim**1.4).points
    scales = lengthscale * torch.linspace(1, 2, dim, dtype=torch.float64)
    lowest, highest = eigenvalue_bounds(read_kernel(make_kernel(nu, scales, 3.0), z), z)
    eigenvalues = torch.linalg.eigvalsh(oracle.matern(nu, scales, 3.0)(z, z))
    assert lowest <= eigenvalues[0] + 1e-11 and eigenvalues[-1] <= highest + 1e-11
    assert dim > 2 or highest < 20 * eigenvalues[-1]
