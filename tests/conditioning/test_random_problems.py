from tests.helpers.random_problems import check


def test_no_silent_miss():
    results = [check(seed) for seed in [*range(40), 1010]]
    assert [result for result in results if result[2] > 1] == []
    routes = [route for _, route, _ in results]
    assert {"smooth", "region", "tiles", "direct"} <= set(routes) and routes.count("refused") <= 6
