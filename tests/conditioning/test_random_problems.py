import pytest

from tests.helpers.random_problems import EVERY_ROUTE, check


@pytest.mark.slow
def test_no_silent_miss():
    outcomes = [check(seed) for seed in [*range(40), 332, 645]]
    assert [outcome for outcome in outcomes if outcome.verdict == "missed"] == []
    passed = [outcome for outcome in outcomes if outcome.verdict == "passed"]
    assert set(EVERY_ROUTE) <= {outcome.route for outcome in passed}
    assert len(outcomes) - len(passed) <= 3
