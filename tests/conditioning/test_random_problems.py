import pytest

from tests.helpers.random_problems import EVERY_ROUTE, check


@pytest.mark.slow
def test_no_silent_miss():
    outcomes = [check(seed) for seed in [*range(40), 332, 645]]
    assert [outcome for outcome in outcomes if outcome.verdict == "missed"] == []
    passed = [outcome for outcome in outcomes if outcome.verdict == "passed"]
    assert set(EVERY_ROUTE) <= {outcome.route for outcome in passed}
    assert len(outcomes) - len(passed) <= 3


@pytest.mark.parametrize("seed", [522, 1242])
@pytest.mark.slow
def test_combinations_that_round_are_not_taken_for_exact(seed):
    assert check(seed).verdict != "missed"
