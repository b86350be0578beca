"""linear_operator's own test cases on the lazy posterior covariance."""

import unittest
from functools import cache

import pytest
import torch
from linear_operator.test.linear_operator_test_case import (
    LinearOperatorTestCase,
    RectangularLinearOperatorTestCase,
)

import gpytorch_lc as lc
from gpytorch_lc.operators.conditional import ConditionalCovarianceOperator
from tests.helpers.problems import make_case, uniform


@cache
def posterior():
    """Few, noisy data, so that the covariance is well enough conditioned for float32 vectors."""
    x = uniform(20, 2)
    x = torch.cat([x, 1 - x, x.new_tensor([[0, 0], [1, 1]])]) - 0.5  # Centred, like its operator.
    model, exact = make_case(x, 1.5, 0.1, 0.5, variance=2.0)
    return lc.condition(model, tol=1e-8)(x[:2]).lazy_covariance_matrix.source, exact


class Operators:
    seed, batch, rows, columns = 0, (), 5, None

    def create_linear_op(self):
        x1 = (uniform(*self.batch, self.rows, 2, seed=1) - 0.5).requires_grad_()
        x2 = x1
        if self.columns:
            x2 = (uniform(*self.batch, self.columns, 2, seed=2) - 0.5).requires_grad_()
        options = {"source": posterior()[0], "tol": 1e-8, "answer_dtype": torch.float32}
        return ConditionalCovarianceOperator(x1, x2, **options)

    def evaluate_linear_op(self, linear_op):
        exact, points = posterior()[1], (linear_op.x1, linear_op.x2)
        first, second = (exact.whiten(exact.kernel(exact.x, x)) for x in points)
        return (exact.kernel(*points) - first.mT @ second).to(linear_op.dtype)


class TestRectangular(Operators, RectangularLinearOperatorTestCase, unittest.TestCase):
    columns = 6


class TestSquare(Operators, LinearOperatorTestCase, unittest.TestCase):
    # It factors by Cholesky whatever the settings say.
    should_call_cg = should_call_lanczos = False
    should_test_sample = True


class TestBatched(TestSquare):
    batch = (3,)


class TestBatchedRectangular(TestRectangular):
    batch = (2, 3)


@pytest.mark.usefixtures("botorch_settings")
class TestRectangularWithBotorchSettings(TestRectangular):
    pass


@pytest.mark.usefixtures("botorch_settings")
class TestSquareWithBotorchSettings(TestSquare):
    pass


@pytest.mark.usefixtures("botorch_settings")
class TestBatchedWithBotorchSettings(TestBatched):
    pass
