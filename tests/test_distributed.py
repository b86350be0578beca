"""Dask arrays and workers give what one process gives. Clusters listen on loopback only."""

import math
import os
import pickle

import numpy as np
import pytest
import torch

import gpytorch_lc as lc
from gpytorch_lc.conditioning.shared import solves
from gpytorch_lc.distributed import _groups, _Parcel
from tests.helpers.problems import assert_meets, in_box, make_case, targets, uniform
from tests.models.test_multitask import Joint, two_outputs

dask = pytest.importorskip("dask")
da = pytest.importorskip("dask.array")
distributed = pytest.importorskip("distributed")

UNIT = lc.Box([0, 0], [1, 1])


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            memory_limit=None,
            # Even without a dashboard the scheduler serves HTTP, by default on every interface.
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            **options,
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(scope="module")
def smooth():
    x = uniform(1500, 2)
    return x, targets(x, 0.05), *make_case(x, math.inf, 0.3, 0.05)


@pytest.fixture(scope="module")
def tiled():
    x = uniform(3500, 1)
    model, exact = make_case(x, 0.7, 0.05, 0.01)  # It has no state-space form.
    post = lc.condition(model)
    assert post.report.route == "tiles"
    return post, exact


def die_once(marker, parent):
    """Ends the first worker that calls it, as a crash would."""
    if os.getpid() != parent:
        try:
            marker.touch(exist_ok=False)
        except FileExistsError:
            return
        os._exit(1)


def test_dask_arrays_of_any_chunking_need_no_cluster(smooth):
    x, y, model, exact = smooth
    points = da.from_array(x.numpy(), chunks=(100, 1))
    for data in (
        (points, da.from_array(y.numpy(), chunks=777)),
        (points, y, 0.05),
        (x.numpy(), da.from_array(y.numpy()[:, None]), da.full(len(y), 0.05)),
    ):
        assert_meets(lc.condition(model, tol=1e-6, data=data), exact, in_box(0, 1, 100, 2), 1e-6)
    with pytest.raises(ValueError, match="one value for each point"):
        lc.condition(model, data=(points, y[1:]))


def test_filtered_arrays_have_unknown_and_empty_chunks(smooth):
    x, y, model, _ = smooth
    points, values = (da.from_array(part.numpy(), chunks=300) for part in (x, y))
    kept = da.arange(len(x), chunks=300) >= 700
    post = lc.condition(model, UNIT, tol=1e-6, data=(points[kept], values[kept]))
    exact = make_case(x[700:], math.inf, 0.3, 0.05, y=y[700:])[1]
    assert_meets(post, exact, in_box(0, 1, 100, 2), 1e-6)


def test_workers_do_not_repeat_the_global_solve(tiled, monkeypatch):
    post, exact = tiled
    parcel = pickle.loads(pickle.dumps(_Parcel(post)))

    def forbidden(*args, **kwargs):
        raise AssertionError("Solved again.")

    monkeypatch.setattr(solves, "_solve_weights", forbidden)
    assert parcel.open() is not post
    assert_meets(parcel.open(), exact, in_box(0, 1, 200, 1), 1e-3)
    wider = lc.Box([-1], [2])
    assert_meets(parcel.open().with_region(wider), exact, in_box(-1, 2, 50, 1), 1e-3)
    with pytest.raises(AssertionError, match="Solved again"):
        pickle.loads(pickle.dumps(post)).with_region(wider)


def test_tasks_share_no_tile(tiled):
    points, predictor = uniform(2000, 1, seed=3), tiled[0]._posterior.base
    groups = _groups(tiled[0], points, 4)
    assert len(groups) == 4
    assert torch.equal(torch.cat(groups).sort().values, torch.arange(len(points)))
    ladder, centred = predictor.ladder, tiled[0]._centred(points)
    tiles = [{box.tobytes() for box in ladder.locate(centred[g])[2]} for g in groups]
    assert sum(map(len, tiles)) == len(set.union(*tiles))


def test_predict_keeps_shapes_and_dtypes(smooth):
    post, points = lc.condition(smooth[2]), uniform(3, 40, 2).float()
    torch.testing.assert_close(lc.distributed.predict(post, points), post.predict(points))
    assert lc.distributed.predict(post, points[0, :0])[0].shape == (0,)
    with pytest.warns(lc.PerformanceWarning):
        lc.distributed.predict(post, [[2.0, 2.0]])
    with pytest.raises(TypeError, match="conditional is a GPRegression"):
        lc.distributed.predict(smooth[2], points)
    with pytest.raises(ValueError, match="x has shape"):
        lc.distributed.predict(post, da.zeros((5, 3)))


@pytest.mark.slow
def test_two_workers_predict_what_one_process_does(client, tiled):
    (post, exact), points = tiled, in_box(0, 1, 1000, 1)
    found = lc.distributed.predict(post, points, client=client)
    assert max(exact.errors(points, *found)) <= 1e-3
    torch.testing.assert_close(found, post.predict(points), rtol=1e-7, atol=1e-9)


@pytest.mark.slow
def test_two_workers_sum_what_one_process_does_though_one_dies(client, smooth, tmp_path):
    x, y, model, exact = smooth
    marker, parent = tmp_path / "died", os.getpid()

    def fragile(block, block_id=None):
        if block_id == (6,):
            die_once(marker, parent)
        return block

    values = da.from_array(y.numpy(), chunks=125).map_blocks(fragile, dtype=float)
    data, points = (da.from_array(x.numpy(), chunks=(125, 2)), values), in_box(0, 1, 100, 2)
    with dask.config.set(scheduler=client):
        post = lc.condition(model, UNIT, tol=1e-6, data=data, extent=UNIT)
        assert marker.exists()
        likelihood = lc.StreamedLikelihood(model, data)
    assert_meets(post, exact, points, 1e-6)
    alone = lc.condition(model, UNIT, tol=1e-6, data=(x, y), extent=UNIT)
    torch.testing.assert_close(post.predict(points), alone.predict(points), rtol=1e-9, atol=1e-10)
    assert likelihood.count == len(x)
    assert likelihood().item() == pytest.approx(float(exact.log_likelihood()), abs=1e-5)


@pytest.mark.slow
def test_a_map_survives_a_worker_that_dies(client, tiled, tmp_path):
    marker, parent = tmp_path / "died", os.getpid()

    def fragile(block, block_id=None):
        if block_id == (4,):
            die_once(marker, parent)
        return block

    points = np.linspace(0, 1, 800)
    lazy = lc.distributed.predict(
        tiled[0], da.from_array(points, chunks=100).map_blocks(fragile, dtype=float)
    )
    found = tuple(map(torch.tensor, dask.compute(*lazy, scheduler=client)))
    assert marker.exists()
    torch.testing.assert_close(found, tiled[0].predict(points), rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize("with_output", [False, True])
def test_a_lazy_array_has_the_shape_of_several_outputs(with_output):
    post = lc.condition(Joint(*two_outputs(20)))
    x = uniform(7, 2)
    x = torch.column_stack([x, torch.arange(7) % 2]) if with_output else x
    lazy = lc.distributed.predict(post, da.from_array(x.numpy(), (3, -1)))
    for declared, found, expected in zip(lazy, dask.compute(*lazy), post.predict(x), strict=True):
        assert declared.shape == expected.shape and np.allclose(found, expected)
