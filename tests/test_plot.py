"""The plot helpers draw the posterior's own numbers."""

import math
import sys

import numpy as np
import pytest
import torch

import gpytorch_lc as lc
from tests.helpers.problems import condition_on_route, make_case, route_case, uniform

pytestmark = pytest.mark.usefixtures("scratch")


def test_lines_and_a_band_in_one_dimension():
    model, exact = make_case(uniform(30, 1), 1.5, 0.2, 0.01)
    post = lc.condition(model)
    ax = lc.plot.mean(post, size=9)
    assert lc.plot.sd(post, size=9, ax=ax, color="red") is ax
    mean, variance = exact.predict(torch.tensor(ax.lines[0].get_xdata())[:, None])
    assert np.allclose(ax.lines[0].get_ydata(), mean.numpy())
    assert np.allclose(ax.lines[1].get_ydata(), variance.sqrt().numpy())
    band = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert band.max() == pytest.approx(float((mean + 2 * variance.sqrt()).max()))


@pytest.mark.filterwarnings("error::gpytorch_lc.PerformanceWarning")
def test_maps_have_the_first_coordinate_across_and_stop_at_the_region():
    model, exact = make_case(uniform(200, 2), math.inf, 0.3, 0.01)
    post = lc.condition(model, lc.Ball([0.5, 0.4], 0.2), tol=1e-6)
    mean, variance = exact.predict(torch.tensor([[0.6, 0.4]], dtype=torch.float64))
    for draw, expected in ((lc.plot.mean, mean), (lc.plot.sd, variance.sqrt())):
        values = draw(post, size=5).collections[0].get_array()
        assert values[2, 3] == pytest.approx(float(expected), rel=1e-5)
        assert values.mask[0, 0]


def test_convergence_draws_the_reports():
    model, _, region, _ = route_case("region", 0.01)
    posts = [lc.condition(model, region, rank=rank) for rank in (20, 5)]
    means, sds = lc.plot.convergence(posts).lines
    assert list(means.get_xdata()) == [5, 20]
    assert list(sds.get_ydata()) == [post.report.sd_error for post in reversed(posts)]
    assert len(lc.plot.convergence(posts, against="tol").lines) == 3
    with pytest.raises(ValueError, match="against"):
        lc.plot.convergence(posts, against="n")


def test_refusals_name_the_remedy(monkeypatch):
    with pytest.raises(ValueError, match="8 dimensions"):
        lc.plot.mean(condition_on_route("direct")[0])
    model = lc.GPRegression([0, 1], [0, 1])
    with pytest.raises(TypeError, match="lc.condition"):
        lc.plot.sd(model)
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        lc.plot.mean(lc.condition(model))
