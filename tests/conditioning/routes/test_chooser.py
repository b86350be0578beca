import math

import pytest
import torch

import gpytorch_lc as lc
from gpytorch_lc.conditioning.routes import chooser
from gpytorch_lc.conditioning.shared.witnesses import Effort
from tests.helpers.problems import ROUTES, condition_on_route, in_box, make_case, uniform


@pytest.mark.parametrize("route", ROUTES)
def test_the_report_accounts_for_each_route_up_to_the_one_taken(route):
    report = condition_on_route(route)[0].report
    *others, taken = report.reasons
    assert taken.startswith(report.route) and ": taken (set-up forecast" in taken
    for reason, listed in zip(others, chooser.ROUTES, strict=False):
        assert reason.startswith((f"{listed.name}: passed over, as ", f"{listed.name}: tried"))


def test_a_dense_factor_is_reported_as_direct():
    report = lc.condition(make_case(uniform(500, 2), 1.5, 0.1, 0.01)[0]).report
    assert (report.route, report.rank, report.tiles) == ("direct", 500, 0)
    assert not report.constant_time
    assert "tiles: passed over, as a dense factor of so few points is quicker" in report.reasons


def test_a_box_equal_to_the_default_one_is_treated_alike():
    model = make_case(3 + uniform(700, 4), math.inf, 3.0, 0.01)[0]
    default = lc.condition(model)
    same = lc.condition(model, lc.Box(default.region.lower, default.region.upper))
    assert same.report.reasons == default.report.reasons
    assert any("holds all of the data" in reason for reason in same.report.reasons)


@pytest.mark.slow
def test_an_answer_does_not_depend_on_what_was_computed_before():
    x = uniform(4500, 2)
    model = make_case(x[(x - 0.5).abs().amax(1) > 0.03], 1.5, 0.05, 0.01)[0]
    region, points = lc.Box([0.1, 0.1], [0.4, 0.4]), in_box(0.1, 0.4, 50, 2)
    earlier = lc.condition(model, lc.Box([0.49, 0.49], [0.51, 0.51]))
    earlier.sample_paths(2, seed=0)
    assert earlier.report.route == "region" and earlier._posterior.base.solves.is_exact
    moved, fresh = earlier.with_region(region), lc.condition(model, region)
    assert moved.report.route == "tiles" and not moved._posterior.base.solves.is_exact
    assert torch.equal(torch.stack(moved.predict(points)), torch.stack(fresh.predict(points)))


@pytest.mark.force("tiles")
def test_witnesses_are_kept_by_their_number():
    solves = lc.condition(make_case(uniform(400, 2), 1.5, 0.05, 0.01)[0])._posterior.base.solves
    assert [solves.witnesses(Effort(count, 4.0)).data.shape[1] for count in (64, 24, 64)] == [
        64,
        24,
        64,
    ]
