import pytest

import gpytorch_lc as lc
from gpytorch_lc.conditioning.routes import chooser
from tests.helpers.problems import ROUTES, condition_on_route, make_case, uniform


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
