"""Points with a model's column names are matched by name, wherever they are passed."""

import math
from functools import cache

import dask.array
import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr

import gpytorch_lc as lc
from gpytorch_lc.conditioning.storage.files import read_file
from tests.helpers import oracle
from tests.helpers.problems import make_kernel, targets, uniform

NAMES, SCALES = ["east", "north", "up"], [0.6, 1.5, 4.0]
X, QUERY = uniform(60, 3) * torch.tensor([1, 2, 3]), uniform(7, 3, seed=3) * torch.tensor([1, 2, 3])
Y = targets(X, 0.01)
EXACT = oracle.DensePosterior(oracle.matern(math.inf, SCALES), X, Y, 0.01)
CYCLE = ["north", "up", "east"]  # Not its own inverse.


def frame(points, order=NAMES):
    return pd.DataFrame(points.numpy(), columns=NAMES)[order]


def dataset(points, order=NAMES):
    return xr.Dataset(frame(points, order))


def data_array(points, order=NAMES):
    return xr.DataArray(frame(points, order))


def kernel():
    return make_kernel(math.inf, SCALES)


def regression(x, y=Y):
    return lc.GPRegression(x, y, kernel=kernel(), noise=0.01, mean="zero")


@cache
def posterior():
    return lc.condition(regression(frame(X)))


def assert_exact(post, query, exact=EXACT):
    assert max(exact.errors(QUERY, *post.predict(query))) < 1e-3


@pytest.mark.parametrize("asked", [frame, dataset, data_array])
@pytest.mark.parametrize("built", [frame, dataset, data_array])
def test_a_query_is_matched_by_name(built, asked):
    post = lc.condition(regression(built(X), xr.DataArray(Y.numpy())))
    assert post.columns == tuple(NAMES)
    assert_exact(post, asked(QUERY, CYCLE))


def clustered():
    return lc.ClusteredGP(frame(X), Y, 0.3, kernel=kernel(), noise=0.01).eval()


def laplace():
    return lc.LaplaceGP(frame(X), Y > 0, "bernoulli", kernel())


def compressed(bounds=None):
    from gpytorch_lc.botorch import CompressedModel

    return CompressedModel(regression(frame(X)), bounds)


def ends(points):
    return points.agg(["min", "max"])


CALLS = {
    "joint": lambda q: posterior()(q).covariance_matrix,
    "mean": lambda q: posterior().mean(q),
    "paths": lambda q: posterior().sample_paths(2, seed=0)(q),
    "update": lambda q: posterior().update(q, Y[:7]).mean(QUERY),
    "after an update": lambda q: posterior().update(X[:2], Y[:2]).mean(q),
    "after a move": lambda q: posterior().with_region(lc.Box([0] * 3, [3] * 3)).mean(q),
    "rank": lambda q: lc.condition(regression(frame(X)), rank=5).mean(q),
    "the model": lambda q: regression(frame(X)).eval()(q).mean,
    "clustered": lambda q: clustered()(q).mean,
    "clustered paths": lambda q: clustered().sample_paths(seed=0)(q),
    "clustered posterior": lambda q: lc.condition(clustered()).mean(q),
    "laplace": lambda q: laplace()(q).covariance_matrix,
    "laplace posterior": lambda q: lc.condition(laplace()).mean(q),
    "distributed": lambda q: lc.distributed.predict(posterior(), q, tasks=1)[0],
    "botorch": lambda q: compressed().posterior(q).mean,
    "botorch update": lambda q: (
        compressed()
        .condition_on_observations(q, Y[:7, None], Y[:7, None] ** 2)
        .posterior(QUERY)
        .mean
    ),
    "botorch bounds": lambda q: compressed(ends(q))._state.bounds,
    "botorch moved": lambda q: compressed().with_bounds(ends(q))._state.bounds,
    "operator": lambda q: lc.kernel_operator(kernel(), frame(X), q).to_dense(),
    "select": lambda q: lc.select(kernel(), frame(X), q, 5, noise=0.01),
    "select for a row": lambda q: lc.select(kernel(), frame(X), q.iloc[0], 5, noise=0.01),
    "selected": lambda q: lc.operators.predict_selected(kernel(), frame(X), Y, q, 5, noise=0.01)[0],
    "resolution": lambda q: torch.tensor(lc.geometric.resolution(frame(X), q)),
    "estimator": lambda q: lc.geometric.Estimator(kernel(), frame(X)).covariance(q),
    "sketch": lambda q: lc.theory.sketch(regression(frame(X)), q).to_dense(),
    "combinations": lambda q: lc.theory.conditional(regression(frame(X)), X, q).mean,
    "bounds": lambda q: torch.tensor(
        lc.theory.theorem2_bounds(regression(frame(X)), lc.Box(q.min(), q.max()), q, order=3)
    ),
}


@pytest.mark.parametrize("name", CALLS)
def test_every_entry_point_matches_names(name):
    assert torch.allclose(CALLS[name](frame(QUERY, CYCLE)), CALLS[name](frame(QUERY)), rtol=1e-9)


@pytest.mark.filterwarnings("error::UserWarning")
def test_other_names_and_numbered_columns_are_positional():
    numbered = pd.DataFrame(QUERY.numpy(), columns=[2, 0, 1])
    for query in (numbered, numbered.set_axis(["c", "b", "up"], axis=1), QUERY):
        assert_exact(posterior(), query)
    post = lc.condition(regression(pd.DataFrame(X.numpy())))
    assert post.columns is None
    assert_exact(post, numbered)


def test_doubtful_names_are_not_passed_over():
    with pytest.warns(UserWarning, match="read by position"):
        assert_exact(posterior(), frame(QUERY).set_axis(["north", "x", "up"], axis=1))
    post = lc.condition(regression(frame(X).set_axis(list("aab"), axis=1)))
    assert_exact(post, frame(QUERY).set_axis(list("aab"), axis=1))
    with pytest.raises(ValueError, match="repeated names"):
        post.predict(frame(QUERY).set_axis(list("aba"), axis=1))


REGIONS = {
    "box": lambda q: lc.Box(q.min(), q.max()[::-1]),
    "box of a dataset": lambda q: lc.Box(xr.Dataset(q).min(), xr.Dataset(q).max()),
    "ball": lambda q: lc.Ball(q.mean(), 2.0),
    "points": lc.PointSet,
}


@pytest.mark.filterwarnings("error::gpytorch_lc.PerformanceWarning")
@pytest.mark.parametrize("kind", REGIONS)
def test_regions_are_matched_by_name(kind):
    region, expected = REGIONS[kind](frame(QUERY, CYCLE)), REGIONS[kind](frame(QUERY))
    other = lc.condition(lc.GPRegression(frame(X, CYCLE), Y), region)
    for post in (
        lc.condition(regression(frame(X)), region),
        posterior().with_region(region),
        posterior().with_region(other.region),
    ):
        assert torch.allclose(post.region.upper, expected.upper)
        assert_exact(post, QUERY)


def test_plots_match_their_region_and_name_their_axes(scratch):
    post = lc.condition(lc.GPRegression(frame(X, ["east", "up"]), Y))
    corners = frame(QUERY, ["up", "east"])
    ax = lc.plot.mean(post, lc.Box(corners.min(), corners.max()), size=3)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("east", "up")
    found = ax.collections[0].get_array()[-1, -1]
    assert found == pytest.approx(float(post.mean(corners.max().to_frame().T)))


def test_names_are_saved_and_only_they_need_the_new_format(tmp_path):
    posterior().save(path := tmp_path / "post.pt")
    assert read_file(path, "cpu")["format"] == 3 and lc.load(path).columns == tuple(NAMES)
    assert_exact(lc.load(path), frame(QUERY, CYCLE))
    lc.condition(regression(X)).save(path)
    assert read_file(path, "cpu")["format"] == 1 and lc.load(path).columns is None


def lazy_frame(points, order):
    return data_array(points, order).chunk({"dim_0": 25})


STREAMS = {
    "frame": lambda order: (frame(X, order), Y),
    "dataset": lambda order: (dataset(X, order), Y),
    "batches": lambda order: [(frame(X[:20], order), Y[:20]), (frame(X[20:], CYCLE[::-1]), Y[20:])],
    "once": lambda order: iter(STREAMS["batches"](order)),
    "lazy array": lambda order: (lazy_frame(X, order), dask.array.from_array(Y.numpy())),
    "lazy dataset": lambda order: (dataset(X, order).chunk(25), Y.numpy()),
}


@pytest.mark.parametrize("named", [True, False])
@pytest.mark.parametrize("kind", STREAMS)
@pytest.mark.slow
def test_streams_follow_the_model_or_their_first_batch(kind, named):
    model, cycled = regression(frame(X[:3]) if named else X[:3], Y[:3]), frame(X, CYCLE)
    box = lc.Box(cycled.min() - 0.1, cycled.max() + 0.1)
    post = lc.condition(model, box, data=STREAMS[kind](CYCLE if named else NAMES), extent=box)
    assert post.columns == tuple(NAMES)
    assert_exact(post, frame(QUERY, CYCLE))


def test_lazy_queries_are_matched_and_may_hold_times():
    times = pd.to_timedelta((1e9 * QUERY[:, 0].numpy()).round(), "ns")
    timed = xr.Dataset(frame(QUERY, CYCLE).assign(east=times)).chunk(4)
    for query in (lazy_frame(QUERY, CYCLE), timed):
        found = dask.compute(*lc.distributed.predict(posterior(), query))
        assert max(EXACT.errors(QUERY, *map(torch.tensor, found))) < 1e-3


def test_the_variables_of_a_dataset_broadcast():
    east, north = np.linspace(0, 1, 4), np.linspace(0, 2, 3)
    grid = xr.Dataset({"north": ("row", north), "up": 1.0, "east": ("column", east)})
    expected = [[[e, n, 1.0] for e in east] for n in north]
    assert torch.allclose(posterior().mean(grid), posterior().mean(expected))
    with pytest.raises(TypeError, match="reset_coords"):
        posterior().mean(grid.set_coords(NAMES))
