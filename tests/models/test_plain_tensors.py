"""Float32 models that hold tensors which are neither parameters nor buffers."""

import copy

import pytest
import torch
from botorch.models.kernels.orthogonal_additive_kernel import OrthogonalAdditiveKernel
from gpytorch.mlls import ExactMarginalLogLikelihood

import gpytorch_lc as lc
from tests.models.written import Written, X, Y, assert_matches, stock

DATA = {"x": X[:60].float(), "y": Y[:60].float()}
MATRIX = torch.tensor([[1.0, 0.3], [-0.2, 0.8]], dtype=torch.float32)


def project(model, x):
    x = x @ (model.held if torch.is_tensor(model.held) else model.held["layers"][0])
    return model.mean(x), model.kernel(x)


def build(kind):
    if kind == "additive":
        kernel = OrthogonalAdditiveKernel(dim=2, dtype=torch.float32)
        return Written(kernel=kernel, **DATA)
    return Written(project, held=MATRIX if kind == "matrix" else {"layers": [MATRIX]}, **DATA)


def plain_tensors(model):
    return [model.held] if hasattr(model, "held") else [model.kernel.z, model.kernel.w]


def widened(kind, model):
    """A float64 twin, without anything that the model has cached."""
    twin = build(kind)
    twin.load_state_dict(copy.deepcopy(model.state_dict()))
    twin.double().set_train_data(DATA["x"].double(), DATA["y"].double(), strict=False)
    if kind == "additive":
        twin.kernel.z, twin.kernel.w = twin.kernel.z.double(), twin.kernel.w.double()
    else:
        twin.held = MATRIX.double()
    return twin


def likelihood_of(model, mll=ExactMarginalLogLikelihood):
    model.train()
    return mll(model.likelihood, model)(model(*model.train_inputs), model.train_targets).item()


@pytest.mark.parametrize("kind", ["matrix", "nested", "additive"])
@pytest.mark.slow
def test_they_are_served_and_left_as_they_were(kind):
    model = build(kind)
    held, start = plain_tensors(model), likelihood_of(widened(kind, model))
    assert_matches(lc.condition(model, tol=1e-4), stock(widened(kind, model)))
    assert likelihood_of(model, lc.FastMarginalLogLikelihood) == pytest.approx(start, abs=1e-5)
    lc.fit(model)
    assert all(now is before for now, before in zip(plain_tensors(model), held, strict=True))
    assert likelihood_of(widened(kind, model)) > start
    assert_matches(lc.condition(model, tol=1e-4), stock(widened(kind, model)))
    with torch.no_grad():
        own = model.eval().forward(DATA["x"]).covariance_matrix
        expected = widened(kind, model).forward(DATA["x"].double()).covariance_matrix
    assert own.dtype == torch.float32
    assert (own - expected).abs().max() <= 1e-4 * expected.max()
