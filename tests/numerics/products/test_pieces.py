"""Space × time on daily data, where many points share one time."""

import pytest
import torch

from gpytorch_lc.numerics.priors.composed import compose
from gpytorch_lc.numerics.priors.families import Matern
from gpytorch_lc.numerics.products import plan_product
from gpytorch_lc.numerics.products.pieces import PiecewiseProduct, cut_into_pieces
from tests.helpers import oracle
from tests.helpers.problems import normal, uniform


@pytest.mark.parametrize("nu", [0.5, 2.5])
@pytest.mark.parametrize("shares", [(1.0,), (0.3, 0.3, 0.4), (0.2, 0.8)])
def test_each_day_is_a_product_in_space_alone(shares, nu):
    days = torch.cat([torch.full((round(900 * s),), float(day)) for day, s in enumerate(shares)])
    x, targets = torch.column_stack([uniform(900, 2), days]), 3 * uniform(50, 3, seed=2) - 0.5
    axes = torch.eye(3, dtype=torch.float64)
    term = compose([Matern(axes[:, :2] / 0.3, 1.5), Matern(axes[:, 2:] / 2, nu)], axes[0, 0])
    pieces = cut_into_pieces(term, x, 100)
    assert all(piece.term.radial for piece in pieces)
    product = PiecewiseProduct(pieces, targets, x, lambda *args: plan_product(*args[:3]))
    exact = oracle.matern(1.5, 0.3, 1.0)(targets[:, :2], x[:, :2])
    exact = exact * oracle.matern(nu, 2.0, 1.0)(targets[:, 2:], x[:, 2:])
    rhs = normal(900, 2, seed=3)
    assert torch.allclose(product(rhs), exact @ rhs, rtol=0, atol=1e-8)
