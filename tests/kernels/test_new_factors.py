"""Factors that give only their values are served exactly or refused, at every size."""

from dataclasses import dataclass

import gpytorch
import pytest
import torch
from torch import Tensor

import gpytorch_lc as lc
from gpytorch_lc.kernels.finite_rank import explicit_features
from gpytorch_lc.kernels.radial import RadialKernel
from gpytorch_lc.kernels.structure import read_kernel
from gpytorch_lc.numerics.likelihoods.block_pattern import dense_pattern
from gpytorch_lc.numerics.likelihoods.vecchia import block_log_likelihood
from gpytorch_lc.numerics.priors.compiled_kernel import is_compilable
from gpytorch_lc.numerics.priors.composed import Composed
from gpytorch_lc.numerics.priors.factor import Factor, Form, Shifting
from gpytorch_lc.numerics.priors.families import Matern, Radial
from gpytorch_lc.numerics.priors.kernel_blocks import kernel_block
from gpytorch_lc.numerics.priors.random_features import PriorPaths
from gpytorch_lc.numerics.products import plan_product
from gpytorch_lc.numerics.products.field import Field
from gpytorch_lc.numerics.runtime.randomness import Random
from gpytorch_lc.numerics.statespace.model import state_space_of
from tests.helpers import oracle
from tests.helpers.problems import assert_meets, normal, uniform


def wendland(r):
    return (1 - r).clamp_min(0) ** 4 * (1 + 4 * r)


class Wendland(Radial):
    smoothness = 1.5

    def profile(self, squared):
        return wendland(squared.clamp_min(1e-300).sqrt())


class WendlandKernel(RadialKernel):
    def family(self, transform):
        return Wendland(transform)


class Tent(Shifting):
    def __call__(self, x1, x2):
        lags = (x1.unsqueeze(-2) - x2.unsqueeze(-3)) @ self.transform
        return (1 - lags.abs()).clamp_min(0).prod(-1)


@dataclass(frozen=True, eq=False)
class Brownian(Factor):
    rate: Tensor

    def __call__(self, x1, x2):
        return self.rate * torch.minimum(x1[..., :1], x2[..., :1].mT)

    def reads(self, dim):
        return torch.arange(dim) == 0


EYE = torch.eye(2, dtype=torch.float64)
# Each with its formula, as functions of one hyperparameter.
FACTORS = {
    "radial": lambda s: (Wendland(s * EYE), lambda a, b: wendland(s * oracle.distances(a, b))),
    "shifting": lambda s: (
        Tent(s * EYE),
        lambda a, b: (1 - s * (a[:, None] - b).abs()).clamp_min(0).prod(-1),
    ),
    "other": lambda s: (Brownian(s), lambda a, b: s * torch.minimum(a[:, :1], b[:, 0])),
}


def term_and_formula(name, in_product, scale):
    (factor, formula), variance = FACTORS[name](scale), scale.new_tensor(1.7)
    if not in_product:
        return Composed((factor,), variance), lambda a, b: 1.7 * formula(a, b)
    term, other = Composed((Matern(EYE[:, :1], 1.5), factor), variance), oracle.matern(1.5, 1, 1.7)
    return term, lambda a, b: other(a[:, :1], b[:, :1]) * formula(a, b)


@pytest.mark.parametrize("name", FACTORS)
@pytest.mark.parametrize("in_product", [False, True])
def test_large_blocks_products_and_fields_are_exact(name, in_product):
    x, weights = uniform(1000, 2), normal(1000, 2)
    term, formula = term_and_formula(name, in_product, x.new_tensor(3.0))
    exact = formula(x, x)
    assert not is_compilable(term)
    assert torch.allclose(kernel_block(term, x, x), exact, rtol=1e-12, atol=1e-13)
    assert torch.allclose(term.diagonal(x), exact.diagonal())
    product = plan_product(term, x, calls=100)
    assert product.backend == "torch" and torch.allclose(product(weights), exact @ weights)
    assert torch.allclose(Field(term, x, weights, EYE, 1e-9)(x), exact @ weights)
    assert explicit_features(term, x) is None and state_space_of(term, x[0], 1e-9) is None
    with pytest.raises(ValueError, match='use backend="auto"'):
        plan_product(term, x, backend="tree")
    with pytest.raises(TypeError, match="spectrum is unknown"):
        PriorPaths(term, x, 2, 1e-3, Random())


@pytest.mark.parametrize("name", FACTORS)
@pytest.mark.parametrize("in_product", [False, True])
def test_the_likelihood_and_its_gradient_are_exact(name, in_product):
    x, y = uniform(200, 2), normal(200)
    scale = x.new_tensor(3.0).requires_grad_()
    term, formula = term_and_formula(name, in_product, scale)
    found = block_log_likelihood(dense_pattern(200, x.device), term, x, y, x.new_tensor(0.1))
    exact = oracle.DensePosterior(formula, x, y, 0.1).log_likelihood()
    assert torch.allclose(found, exact)
    assert torch.allclose(*(torch.autograd.grad(value, scale)[0] for value in (found, exact)))


def test_a_new_family_fits_conditions_and_reloads(tmp_path):
    def formula(lengthscale, variance):
        return lambda a, b: variance * wendland(oracle.distances(a, b, lengthscale))

    x, truth = uniform(450, 2), formula(0.4, 1.0)
    y = torch.linalg.cholesky(truth(x, x) + 0.01 * torch.eye(450)) @ normal(450, seed=1)
    kernel = gpytorch.kernels.ScaleKernel(WendlandKernel())
    model = lc.fit(lc.GPRegression(x, y, kernel=kernel, mean="zero")).requires_grad_(False)
    assert isinstance(read_kernel(kernel, x).radial, Wendland)
    fitted = formula(kernel.base_kernel.lengthscale, kernel.outputscale)
    exact = oracle.DensePosterior(fitted, x, y, model.likelihood.noise)
    assert exact.log_likelihood() > oracle.DensePosterior(truth, x, y, 0.01).log_likelihood()
    (post := lc.condition(model)).save(tmp_path / "post.pt")
    assert_meets(lc.load(tmp_path / "post.pt"), exact, uniform(100, 2, seed=3), 1e-3)
    with pytest.raises(TypeError, match="Wendland, whose spectrum is unknown"):
        post.sample_paths(2)
    with pytest.MonkeyPatch.context() as patch, pytest.raises(ValueError, match="Upgrade"):
        patch.delitem(Factor.classes, "Wendland")
        lc.load(tmp_path / "post.pt")


def test_a_form_that_the_loops_lack_does_not_pass_for_another():
    class Unfinished(Wendland):
        def form(self, by_shape=False):
            return Form(99)

    x = uniform(200, 2)
    assert kernel_block(Composed((Unfinished(EYE),), x.new_ones(())), x, x).isnan().all()
