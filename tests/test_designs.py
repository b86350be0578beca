"""`design`, against greedy selection on a dense posterior."""

import math

import pytest
import torch

import gpytorch_lc as lc
from tests.helpers.problems import ROUTES, condition_on_route, uniform


def summed_variance(joint, chosen, noise, targets):
    own = joint[chosen][:, chosen] + noise[chosen].diag()
    explained = joint[targets][:, chosen] @ torch.linalg.solve(own, joint[chosen][:, targets])
    return (joint[targets][:, targets] - explained).trace()


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("apart", [False, True])
def test_it_lowers_the_variance_as_dense_greedy_selection_does(route, apart):
    post, exact, points = condition_on_route(route)
    joint, count = exact.joint(points)[1], 40 if apart else len(points)
    targets, greedy = slice(count if apart else 0, None), []
    noise = 0.001 + 0.02 * uniform(count, seed=8) if apart else torch.full((count,), 0.01).double()
    for _ in range(6):
        left = [
            math.inf if j in greedy else summed_variance(joint, [*greedy, j], noise, targets)
            for j in range(count)
        ]
        greedy.append(left.index(min(left)))
    options = {"targets": points[count:], "noise": noise} if apart else {}
    chosen = lc.design(post, points[:count], 6, **options).tolist()
    before = joint[targets][:, targets].trace()
    ours, dense = (before - summed_variance(joint, c, noise, targets) for c in (chosen, greedy))
    assert len(set(chosen)) == 6 and ours > 0.99 * dense


def test_noise_free_repeats_and_bad_input():
    post, _, points = condition_on_route("direct")
    chosen = lc.design(post, points[:4].repeat(3, 1), 12, noise=0.0)
    assert sorted(chosen.tolist()) == [*range(12)] and len({*(chosen[:4] % 4).tolist()}) == 4
    with pytest.raises(ValueError, match="only 4 candidates"):
        lc.design(post, points[:4], 5)
    with pytest.raises(MemoryError, match="fewer candidates"):
        lc.design(post, uniform(200_000, 8), 5)
