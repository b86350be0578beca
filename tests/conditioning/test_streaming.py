"""Conditioning and fitting on batches, against dense Cholesky on all of them at once."""

import math
import weakref

import gpytorch
import numpy as np
import pandas as pd
import pytest
import torch

import gpytorch_lc as lc
from tests.helpers import oracle
from tests.helpers.problems import (
    assert_joint_meets,
    assert_meets,
    in_box,
    make_kernel,
    normal,
    targets,
    uniform,
)

NOISE, LENGTHSCALE = 0.05, 0.3
UNIT = lc.Box([0, 0], [1, 1])


def prior_model(dim=2, nu=math.inf, lengthscale=LENGTHSCALE, noise=NOISE, mean="zero"):
    """Its own data are absurd, so that any use of them shows."""
    kernel = make_kernel(nu, lengthscale)
    return lc.GPRegression(uniform(3, dim), 50 + normal(3), kernel=kernel, noise=noise, mean=mean)


def case(dim=2, noise=NOISE, count=1200):
    x = uniform(count, dim)
    y = targets(x, NOISE)
    return x, y, oracle.DensePosterior(oracle.matern(math.inf, LENGTHSCALE), x, y, noise)


def batches(*parts, size=250):
    return zip(*(part.split(size) for part in parts), strict=True)


@pytest.mark.parametrize(("dim", "tol"), [(1, 1e-8), (2, 1e-3), (2, 1e-8), (3, 1e-3)])
def test_a_generator_gives_the_exact_posterior(dim, tol):
    x, y, exact = case(dim)
    region = lc.Box([0] * dim, [1] * dim)
    post = lc.condition(prior_model(dim), region, tol=tol, data=batches(x, y))
    assert (post.report.route, post.report.constant_time) == ("smooth", True)
    assert_meets(post, exact, in_box(0, 1, 300, dim), tol)
    assert_joint_meets(post, exact, in_box(0.05, 0.95, 12, dim), tol)


def reused_buffer(x, y):
    points, values = np.empty((100, 2)), np.empty(100)
    for first, second in batches(x, y, size=100):
        points[:], values[:] = first.numpy(), second.numpy()
        yield points, values


FORMS = {
    "pair": lambda x, y: (x.numpy(), y.numpy()),
    "list": lambda x, y: list(batches(x, y)),
    "two batches": lambda x, y: tuple(batches(x, y, size=600)),
    "function": lambda x, y: lambda: batches(x, y),
    "loader": lambda x, y: torch.utils.data.DataLoader(torch.utils.data.TensorDataset(x, y), 500),
    "frames": lambda x, y: [
        (pd.DataFrame(a.numpy()), pd.Series(b.numpy())) for a, b in batches(x, y)
    ],
    "lists": lambda x, y: [(a.tolist(), b[:, None].tolist()) for a, b in batches(x, y)],
    "with an empty batch": lambda x, y: [(x[:0], y[:0]), (x, y, NOISE), (x[:0], y[:0])],
    "reused buffer": lambda x, y: lambda: reused_buffer(x, y),
}


@pytest.mark.parametrize("form", FORMS)
def test_data_that_can_be_read_twice_need_no_bounds(form):
    x, y, exact = case()
    post = lc.condition(prior_model(), tol=1e-6, data=FORMS[form](x, y))
    assert_meets(post, exact, in_box(-0.09, 1.09, 200, 2), 1e-6)


def test_batches_bring_their_own_noise():
    noise = 10 ** (3 * uniform(1200, seed=3) - 3)
    noise[1000:] = NOISE
    x, y, exact = case(noise=noise)
    data = [*batches(x[:1000], y[:1000], noise[:1000]), (x[1000:], y[1000:])]
    post = lc.condition(
        prior_model(), lc.Ball([0.5, 0.5], 0.3), tol=1e-6, data=iter(data), extent=UNIT
    )
    assert_meets(post, exact, in_box(0.3, 0.7, 200, 2), 1e-6)


def test_offsets_units_and_a_linear_mean():
    offset, unit = torch.tensor([5e5, 4e6], dtype=torch.float64), 1e-6
    x = offset + 1000 * uniform(1000, 2)
    y = unit * (targets((x - offset) / 1000, NOISE) + 1e-3 * x[:, 0])
    kernel = make_kernel(math.inf, [300.0, 400.0], unit**2)
    model = lc.GPRegression(x[:3], y[:3], kernel=kernel, noise=NOISE * unit**2, mean="linear")
    model.mean_module.initialize(weights=x.new_tensor([[1e-9], [0]]), bias=x.new_zeros(1))
    exact = oracle.DensePosterior(
        oracle.matern(math.inf, [300.0, 400.0], unit**2),
        x,
        y,
        NOISE * unit**2,
        lambda points: 1e-9 * points[:, 0],
    )
    post = lc.condition(model, tol=1e-6, data=batches(x, y), extent=lc.Box(offset, offset + 1000))
    assert_meets(post, exact, offset + 1000 * in_box(0, 1, 200, 2), 1e-6)


class PriorOnly(gpytorch.models.ExactGP):
    def __init__(self):
        super().__init__(None, None, gpytorch.likelihoods.GaussianLikelihood().double())
        self.likelihood.noise = torch.tensor(NOISE, dtype=torch.float64)
        self.zero, self.kernel = gpytorch.means.ZeroMean(), make_kernel(math.inf, LENGTHSCALE)

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(self.zero(x), self.kernel(x))


def test_the_model_needs_no_data_of_its_own():
    (x, y, exact), model = case(), PriorOnly()
    assert_meets(lc.condition(model, data=(x, y)), exact, in_box(0, 1, 100, 2), 1e-3)
    value = lc.StreamedLikelihood(model, batches(x, y), extent=UNIT)()
    assert value.item() == pytest.approx(float(exact.log_likelihood()), abs=1e-5)
    assert model.train_inputs is None and model.train_targets is None


def test_the_result_saves_and_updates_but_does_not_extrapolate(tmp_path):
    x, y, exact = case()
    post = lc.condition(prior_model(), UNIT, tol=1e-5, data=batches(x[:-5], y[:-5]))
    post.save(tmp_path / "post.pt")
    loaded = lc.load(tmp_path / "post.pt").update(x[-5:], y[-5:])
    assert_meets(loaded, exact, in_box(0, 1, 100, 2), 1e-5)
    with pytest.raises(ValueError, match="outside the region"):
        post.predict([[1.5, 0.5]])


def test_large_batches_are_cut_and_let_go():
    """Repeating each point k times is the same as dividing its noise by k."""
    x, repeats, alive = uniform(600, 1), 2000, []
    y = targets(x, NOISE)

    def stream():
        for _ in range(4):
            assert sum(reference() is not None for reference in alive) <= 1
            batch = x.repeat(repeats, 1), y.repeat(repeats)
            alive.append(weakref.ref(batch[0]))
            yield batch

    post = lc.condition(prior_model(1), lc.Box(0, 1), data=stream())
    exact = oracle.DensePosterior(oracle.matern(math.inf, LENGTHSCALE), x, y, NOISE / repeats / 4)
    assert_meets(post, exact, in_box(0, 1, 100, 1), 1e-3)


def test_a_miss_raises_unless_a_second_pass_can_mend_it():
    x = 0.5 * uniform(400, 1)  # Rounding is worst where precise data are extrapolated.
    y, model = targets(x, 1e-8), prior_model(1, noise=1e-8)
    with pytest.raises(lc.ToleranceError, match="error reached .* read twice"):
        lc.condition(model, lc.Box(0, 1), tol=1e-7, data=batches(x, y))
    post = lc.condition(model, lc.Box(0, 1), tol=1e-7, data=(x, y))
    assert max(post.report.mean_error, post.report.sd_error) <= 1e-7
    exact = oracle.DensePosterior(oracle.matern(math.inf, LENGTHSCALE), x, y, 1e-8)
    assert_meets(post, exact, in_box(0, 1, 100, 1), 1e-4)  # The oracle rounds this much.
    with pytest.raises(lc.ToleranceError, match="rounding"):
        lc.condition(model, lc.Box(0, 1), tol=1e-12, data=(x, y))


def never_read():
    raise AssertionError("The stream was read.")
    yield


class Exhaustible:
    def __init__(self, items):
        self.items = iter(items)

    def __iter__(self):
        yield from self.items


X, Y = uniform(20, 2), normal(20)


@pytest.mark.parametrize(
    ("model", "options", "error", "message"),
    [
        ({"nu": 1.5}, {"data": never_read}, ValueError, "Matérn kernel with nu=1.5"),
        ({"dim": 4}, {"data": never_read}, ValueError, "more than 3 dimensions"),
        ({"lengthscale": 1e-3}, {"data": never_read, "extent": UNIT}, lc.ToleranceError, "feat"),
        ({}, {"data": never_read, "extent": UNIT, "memory": 1e5}, MemoryError, "A grid"),
        ({}, {"data": never_read()}, ValueError, "pass extent="),
        ({}, {"data": iter([(X + 0.5, Y)]), "region": UNIT}, ValueError, "outside Box.*extent="),
        ({}, {"data": iter([]), "region": UNIT}, ValueError, "no observations"),
        ({}, {"data": Exhaustible([(X, Y)])}, ValueError, "used up"),
        ({}, {"data": X}, TypeError, "data is a Tensor"),
        ({}, {"data": [(X, Y, 1, 1)]}, TypeError, "not \\(x, y\\)"),
        ({}, {"data": (X, Y[1:])}, ValueError, "shapes"),
        ({}, {"data": (X[:, 0], Y)}, ValueError, "2 columns"),
        ({}, {"data": (X, Y.log())}, ValueError, "missing"),
        ({}, {"data": (X / 0, Y)}, ValueError, "x holds"),
        ({}, {"data": (X, Y, 0.0)}, ValueError, "noise is zero"),
        ({"noise": [1, 2, 3]}, {"data": (X, Y)}, ValueError, "noise is needed"),
        ({}, {"data": (X, Y), "extent": [0, 1]}, TypeError, "extent is a list"),
        ({}, {"data": (X, Y), "extent": lc.Box(0, 1)}, ValueError, "extent has 1 dim"),
        ({}, {"data": (X, Y), "rank": 3}, ValueError, "rank"),
        ({}, {"extent": UNIT}, ValueError, "pass data="),
    ],
)
def test_refusals(model, options, error, message):
    with pytest.raises(error, match=message):
        lc.condition(prior_model(**model), **options)


@pytest.mark.parametrize("own_noise", [False, True])
def test_likelihood_and_gradients_follow_the_parameters(own_noise):
    x, y, _ = case()
    given = NOISE * (0.5 + uniform(len(x), seed=4))
    model = prior_model(lengthscale=[0.4, 0.5], noise=None, mean="linear")
    model.mean_module.initialize(bias=x.new_ones(1))
    data = batches(x, y, given) if own_noise else batches(x, y)
    likelihood = lc.StreamedLikelihood(model, data, extent=UNIT)
    model.covar_module.base_kernel.lengthscale = x.new_tensor([0.15, 0.3])
    model.mean_module.initialize(weights=x.new_tensor([[0.5], [-1.0]]))
    scale = model.covar_module
    kernel = oracle.matern(math.inf, scale.base_kernel.lengthscale, scale.outputscale)
    noise = given if own_noise else model.likelihood.noise
    exact = oracle.DensePosterior(kernel, x, y, noise, model.mean_module).log_likelihood()
    value = likelihood()
    assert likelihood.count == len(x)
    assert value.item() == pytest.approx(exact.item(), abs=1e-5)
    parameters = list(model.parameters())
    ours, theirs = (
        torch.autograd.grad(v, parameters, materialize_grads=True) for v in (value, exact)
    )
    torch.testing.assert_close(ours, theirs, rtol=1e-5, atol=1e-4)


def test_a_lengthscale_past_the_grid_reads_again_or_raises():
    x, model = uniform(600, 1), prior_model(1)
    y = targets(x, NOISE)
    again = lc.StreamedLikelihood(model, (x, y), extent=lc.Box(0, 1))
    once = lc.StreamedLikelihood(model, batches(x, y), extent=lc.Box(0, 1))
    model.covar_module.base_kernel.lengthscale = x.new_tensor(0.008)
    exact = oracle.DensePosterior(oracle.matern(math.inf, 0.008), x, y, NOISE)
    assert again().item() == pytest.approx(float(exact.log_likelihood()), abs=1e-5)
    with pytest.raises(lc.ToleranceError, match="read again"):
        once()


def test_fit_reads_a_generator_once_and_finds_the_same_optimum():
    x = uniform(12_000, 1)
    y, whole = 1e6 + targets(x, NOISE), make_kernel(math.inf, 1.0)
    whole = lc.fit(lc.GPRegression(x, y, kernel=whole))
    model = prior_model(1, lengthscale=1.0, noise=None, mean="constant")
    assert lc.fit(model, data=batches(x, y, size=3000), extent=lc.Box(0, 1)) is model
    ours, theirs = (lc.StreamedLikelihood(m, (x, y))().item() for m in (model, whole))
    assert ours == pytest.approx(theirs, abs=0.02)
    assert model.likelihood.noise.item() == pytest.approx(NOISE, rel=0.05)
    assert len(model.train_targets) == 3


def test_fit_with_given_noise_and_its_refusals():
    x, model = uniform(500, 1), prior_model(1, noise=None, mean="constant")
    y, before = targets(x, NOISE), model.likelihood.noise.item()
    lc.fit(model, data=(x, y, NOISE))
    whole = lc.fit(lc.GPRegression(x, y, kernel=make_kernel(math.inf, 1.0), noise=NOISE))
    ours, theirs = (lc.StreamedLikelihood(m, (x, y, NOISE))().item() for m in (model, whole))
    assert ours == pytest.approx(theirs, abs=0.02)
    assert model.likelihood.noise.item() == pytest.approx(before)
    with pytest.raises(ValueError, match="Matérn"):
        lc.fit(prior_model(nu=2.5), data=never_read)
    with pytest.raises(ValueError, match="some batches only"):
        lc.fit(model, data=[(x, y), (x, y, NOISE)])
