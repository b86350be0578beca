"""Rough draws must never understate an excess, and a loose product must never pass for exact."""

import pytest
import torch

import gpytorch_lc as lc
from gpytorch_lc.conditioning.shared.problem import Problem
from gpytorch_lc.numerics.solvers.polynomials import inverse_root_polynomial, polynomial_times
from gpytorch_lc.numerics.solvers.solver import IterativeSolver
from tests.helpers.problems import assert_meets, make_case, uniform


@pytest.mark.parametrize(
    ("lowest", "highest", "roughness", "degree"),
    [(0.9, 1.2, 1.6, 0), (0.4, 2.5, 3.0, 0), (0.4, 2.5, 1.6, 2), (0.17, 6.5, 1.6, 6)],
)
def test_the_polynomial_lifts_every_variance_to_the_exact_one(lowest, highest, roughness, degree):
    polynomial, shortfall = inverse_root_polynomial(lowest, highest, roughness, 6)
    values = torch.linspace(lowest, 1.5 * highest, 999, dtype=torch.float64)[:, None]
    roots = polynomial_times(polynomial, lambda v: values * v, torch.ones_like(values))
    variances = shortfall * values * roots.square()
    assert polynomial.degree() == degree and variances.min() > 0.999
    assert variances[(values - 1).abs().argmin()] < 1.1 * roughness


def test_a_wide_spectrum_has_no_short_polynomial():
    assert inverse_root_polynomial(1e-3, 100.0, 1.6, 6) is None


@pytest.mark.force("tiles", dense=False)
@pytest.mark.slow
def test_a_product_that_proves_too_loose_is_tightened(monkeypatch):
    tightened, original = [], IterativeSolver.with_tightest_product
    monkeypatch.setattr(Problem, "solver_tol", lambda self, tol: 1e-5)
    monkeypatch.setattr(
        IterativeSolver, "with_tightest_product", lambda s: tightened.append(s) or original(s)
    )
    model, exact = make_case(uniform(5000, 2), 1.5, 0.1, 0.01)
    assert_meets(lc.condition(model, tol=1e-5), exact, uniform(50, 2, seed=2), 1e-5)
    assert tightened
