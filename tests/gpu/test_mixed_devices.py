"""Regions, indices and kernels may be on another device than the data."""

import itertools
import math

import gpytorch
import numpy as np
import pytest
import torch

import gpytorch_lc as lc
from tests.helpers import oracle
from tests.helpers.problems import make_case, make_kernel, normal, uniform

X = uniform(40, 2)
CORNERS = torch.tensor([[0.2, 0.2], [0.7, 0.7]], dtype=torch.float64)
REGIONS = {
    "box": lambda corners: lc.Box(*corners),
    "ball": lambda corners: lc.Ball(corners[0], 0.4),
    "points": lambda corners: lc.PointSet(corners / 4),
}


@pytest.mark.parametrize("name", REGIONS)
def test_a_region_takes_points_from_any_device(name, device):
    expected = REGIONS[name](CORNERS).contains(X)
    assert expected.any() and not expected.all()
    for own, given in itertools.product(("cpu", device), repeat=2):
        found = REGIONS[name](CORNERS.to(own)).contains(X.to(given))
        assert found.device.type == given and torch.equal(found.cpu(), expected)


def sketch(model, box):
    return lc.theory.sketch(model, lc.theory.chebyshev_nodes(box, 4), rank=5)


def picture(model, box):
    from matplotlib.figure import Figure

    axes = Figure().subplots()
    lc.plot.mean(lc.condition(model), box, ax=axes)
    return [torch.from_numpy(np.asarray([*axes.images, *axes.collections][0].get_array()))]


def streamed(model, box):
    x, y = model.train_inputs[0], model.train_targets
    return lc.condition(model, box, data=[(x, y)], extent=lc.Box([0, 0], [1, 1])).predict(CORNERS)


USES_OF_A_BOX = {
    "sketch": lambda model, box: [sketch(model, box).to_dense()],
    "theorem 2": lambda model, box: lc.theory.theorem2_bounds(model, box, CORNERS, order=4),
    "theorem 3": lambda model, box: lc.theory.theorem3_bounds(
        model, lc.theory.chebyshev_nodes(box, 4), rank=5
    ),
    "theorem 4": lambda model, box: lc.theory.theorem4_bounds(
        model, box, 0.25 + 0.4 * X, order=4, rank=5
    ),
    "picture": picture,
    "stream": streamed,
}


@pytest.mark.parametrize("name", USES_OF_A_BOX)
def test_a_box_on_the_host_serves_a_model_on_the_device(name, device):
    models = (make_case(X, math.inf, 0.5, 0.01)[0].to(side) for side in (device, "cpu"))
    found, expected = (USES_OF_A_BOX[name](model, lc.Box(*CORNERS)) for model in models)
    for ours, theirs in zip(found, expected, strict=True):
        assert torch.allclose(torch.as_tensor(ours).cpu(), torch.as_tensor(theirs), 1e-3, 1e-4)


def posterior_covariance(x):
    model = make_case(X, 1.5, 0.3, 0.01)[0].to(x.device)
    return lc.condition(model)(x + 0.01).lazy_covariance_matrix


OPERATORS = {
    "kernel": lambda x: lc.kernel_operator(make_kernel(1.5, 0.3), x, noise=0.1),
    "sparse": lambda x: lc.sparse_cholesky(make_kernel(1.5, 0.3), x, noise=0.1, neighbors=5),
    "posterior": posterior_covariance,
    "batch": lambda x: posterior_covariance(x.unflatten(0, (4, 10))),
    "sketch": lambda x: sketch(make_case(X, 1.5, 0.3, 0.01)[0].to(x.device), lc.Box(*CORNERS)),
}


@pytest.mark.parametrize("name", OPERATORS)
def test_operators_take_indices_from_the_host(name, device):
    operator, rows, every = OPERATORS[name](X.to(device)), torch.tensor([3, 0, 2]), slice(None)
    dense = operator.to_dense()
    for index in (rows, rows.tolist(), rows.numpy()):
        for key in (
            (index,),
            (..., index, index),
            (..., index, rows.to(device)),
            (..., every, index),
            (..., 1, index),
        ):
            found = operator[key].to_dense()
            assert found.device.type == device and torch.allclose(found, dense[key]), key


class Warped(gpytorch.kernels.Kernel):
    """With a parameter, a buffer and a plain tensor."""

    def __init__(self):
        super().__init__()
        self.inner, self.stretch = make_kernel(2.5, 0.4), torch.tensor([1.0, 2.0]).double()
        self.register_buffer("power", torch.tensor([2.0, 1.0]).double())

    def forward(self, x1, x2, **options):
        return self.inner.forward(*(self.stretch * x**self.power for x in (x1, x2)), **options)


def with_module():
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(0)
        scale = torch.nn.Sequential(torch.nn.Linear(2, 1), torch.nn.Softplus()).double()
    return lc.kernels.NonstationaryMaternKernel(1.5, scale, scale)


KERNELS = {
    "own": Warped,
    "stock": lambda: gpytorch.kernels.PolynomialKernel(2, active_dims=[1]).double(),
    "non-stationary": with_module,
}


@pytest.mark.parametrize("name", KERNELS)
def test_a_kernel_left_on_the_host_stays_there_and_gets_its_gradients(name, device):
    kernel, rhs = KERNELS[name](), normal(len(X), 1)
    matrix = kernel(X).to_dense() + 0.1 * torch.eye(len(X), dtype=torch.float64)
    exact = torch.cholesky_solve(rhs, torch.linalg.cholesky(matrix))
    found = lc.kernel_operator(kernel, X.to(device), noise=0.1).solve(rhs)
    assert found.device.type == device and torch.allclose(found.cpu(), exact, atol=1e-6)
    slopes = (torch.autograd.grad(v.square().sum(), [*kernel.parameters()]) for v in (found, exact))
    assert all(torch.allclose(a, b, 1e-5) for a, b in zip(*slopes, strict=True))
    assert all(tensor.is_cpu for tensor in kernel.state_dict().values())

    factor = lc.sparse_cholesky(kernel, X.to(device), noise=0.1, neighbors=len(X))
    assert torch.allclose(factor.solve(rhs).cpu(), exact, atol=1e-6)
    chosen = lc.select(kernel, X.to(device), CORNERS, 2, noise=0.1)
    assert torch.equal(chosen.cpu(), lc.select(kernel, X, CORNERS, 2, noise=0.1))


def test_a_kernel_on_the_device_serves_points_on_the_host(device):
    points = torch.tensor([1.0, 2.0]) * X ** torch.tensor([2.0, 1.0])
    found = lc.kernel_operator(Warped().to(device), X).to_dense()
    assert found.is_cpu and torch.allclose(found, oracle.matern(2.5, 0.4)(points, points))


def test_no_copy_both_moves_and_casts(device):
    from torch.overrides import TorchFunctionMode

    class Watch(TorchFunctionMode):
        def __torch_function__(self, function, types, args=(), kwargs=None):
            result = function(*args, **(kwargs or {}))
            if getattr(function, "__name__", "") in ("to", "copy_", "__setitem__"):
                ends = (args[0], result) if function.__name__ == "to" else (args[-1], args[0])
                if all(isinstance(end, torch.Tensor) for end in ends):
                    assert ends[0].device == ends[1].device or ends[0].dtype == ends[1].dtype
            return result

    model, exact = make_case(X, 1.5, 0.3, 0.01)
    post, query = lc.condition(model), X.float().to(device)
    with Watch():
        mean, variance = post.predict(query, observation_noise=True)
        others = (
            post(query).mean,
            post.sample_paths(seed=0)(query),
            post.update(query, mean).mean(query),
        )
    assert all((part.dtype, part.device) == (query.dtype, query.device) for part in (mean, *others))
    assert max(exact.errors(X, mean.cpu().double(), variance.cpu().double() - 0.01)) < 1e-3
