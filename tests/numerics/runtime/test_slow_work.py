"""Slow work warns, and stops when asked. The clock is a fake, so no test depends on speed."""

import itertools
import threading
import time
from types import SimpleNamespace

import pytest
import torch

import gpytorch_lc as lc
from gpytorch_lc.conditioning.shared.dead_ends import tile_advice
from gpytorch_lc.numerics.runtime import progress, threads
from gpytorch_lc.numerics.statespace import likelihood, smoother
from tests.helpers import oracle
from tests.helpers.problems import make_case, uniform


def ticking(monkeypatch, module, seconds):
    clock = itertools.count(0.0, seconds)
    monkeypatch.setattr(module, "time", SimpleNamespace(perf_counter=lambda: next(clock)))


def test_a_slow_pace_warns_once_and_early(monkeypatch):
    ticking(monkeypatch, progress, 0.5)
    with pytest.warns(lc.PerformanceWarning) as caught, progress.progress("All"):
        for _ in range(2):
            with progress.progress("A part", 103, lambda _: "Do less.") as bar:
                for _ in range(3):
                    bar.update()
    assert [str(w.message) for w in caught] == ["A part will take about 50 s. Do less."]


@pytest.mark.filterwarnings("error")
def test_a_slow_first_step_is_not_a_pace(monkeypatch):
    clock = iter([100 + step / 100 for step in range(500)])
    monkeypatch.setattr(progress, "time", SimpleNamespace(perf_counter=lambda: next(clock)))
    with progress.progress("Work", 500, str) as bar:
        for _ in range(500):
            bar.update()
    assert bar.left == 0


def test_the_advice_is_the_tightest_tol_that_is_quick():
    assert tile_advice(1e-3, 100)(30.0) == "With tol=0.01 it would take about 9 s."
    assert tile_advice(1e-3, 10**7)(200.0) == "No larger tol would make it much quicker."


@pytest.mark.force("tiles", dense=False)
def test_slow_tiles_warn_with_a_tol(monkeypatch):
    post = lc.condition(make_case(uniform(3000, 2), 1.5, 0.1, 0.01)[0])
    ticking(monkeypatch, progress, 10.0)
    with pytest.warns(lc.PerformanceWarning, match=r"Answering 2,000 points .* With tol="):
        post.predict(uniform(2000, 2, seed=2))


@pytest.mark.force("tiles", dense=False)
@pytest.mark.filterwarnings("error::gpytorch_lc.PerformanceWarning")
def test_a_large_joint_covariance_warns_before_any_tile_is_built():
    post = lc.condition(make_case(uniform(3000, 2), 1.5, 0.1, 0.01)[0])
    built = post.report.tiles
    with pytest.raises(lc.PerformanceWarning, match="joint covariance .*sample_paths"):
        post(uniform(12_000, 2, seed=2)).covariance_matrix.sum()
    assert post.report.tiles == built


@pytest.mark.parametrize(("seconds", "longest"), [(0.0, 4096), (0.2, 4), (1.0, 4)])
def test_steps_grow_only_while_they_are_quick(seconds, longest, monkeypatch):
    ticking(monkeypatch, threads, seconds)
    steps = list(threads.in_steps(0, 8188, 4))
    assert [start for start, _ in steps[1:]] == [stop for _, stop in steps[:-1]]
    assert (steps[0][0], steps[-1][1]) == (0, 8188)
    assert max(stop - start for start, stop in steps) == longest


def test_an_interrupt_stops_the_other_threads(monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    monkeypatch.setattr(threads, "_SHORT_SECONDS", 0.0)
    done, started = [], threading.Event()

    def work(start, stop):
        if start == 0:
            started.wait()
            raise KeyboardInterrupt
        started.set()
        done.append(time.sleep(0.01))

    with pytest.raises(KeyboardInterrupt):
        threads.in_slices(work, 80_000, 1)
    assert len(done) < 5000


def test_a_filter_in_stages_leaves_out_exactly(monkeypatch):
    for module in smoother, likelihood:
        monkeypatch.setattr(module, "STAGE_ENTRIES", 1)
    model, exact = make_case(uniform(1500, 1), 2.5, 0.05, 0.01)
    post, points = lc.condition(model), uniform(30, 1, seed=2)
    assert post.report.route == "state-space"
    for found, wanted in zip(
        (*post.loo(), *post.predict(points)),
        (*oracle.leave_one_out(exact), *exact.predict(points)),
        strict=True,
    ):
        assert torch.allclose(found, wanted, rtol=1e-6, atol=1e-9)
