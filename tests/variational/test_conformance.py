"""GPyTorch's own variational cases, none skipped. They learn every parameter, so they run on the
general form."""

import unittest

import gpytorch
import torch
from gpytorch.test import variational_test_case

from gpytorch_lc.variational import ClusteredDataStrategy


class TestElbo(variational_test_case.VariationalTestCase, unittest.TestCase):
    seed = 0
    batch_shape = torch.Size([])
    distribution_cls = gpytorch.variational.MeanFieldVariationalDistribution
    mll_cls = gpytorch.mlls.VariationalELBO
    strategy_cls = ClusteredDataStrategy

    def test_eval_iteration(self, *args, **kwargs):
        cg, cholesky, _ = super().test_eval_iteration(*args, **kwargs)
        assert cholesky.call_count == 1 and not cg.called

    def test_training_iteration(self, *args, **kwargs):
        cg, cholesky, _ = super().test_training_iteration(*args, **kwargs)
        assert cholesky.call_count == 2 and not cg.called


class TestPredictiveLikelihood(TestElbo):
    mll_cls = gpytorch.mlls.PredictiveLogLikelihood
