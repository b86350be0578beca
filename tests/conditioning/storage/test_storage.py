import copy
import math
import pickle
from pathlib import Path

import gpytorch
import pytest
import torch

import gpytorch_lc as lc
from tests.helpers import composed, oracle
from tests.helpers.problems import (
    ROUTES,
    assert_meets,
    condition_on_route,
    layout,
    make_kernel,
    targets,
    uniform,
    with_hole,
)

FIXTURES = Path(__file__).parents[2] / "files"


def assert_same(first, second, points):
    for a, b in zip(first.predict(points), second.predict(points), strict=True):
        assert torch.allclose(a, b, rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("route", ROUTES)
def test_a_saved_posterior_loads_whole(route, tmp_path):
    post, exact, points = condition_on_route(route)
    new, y = points[:2], exact.predict(points[:2])[0] + 0.1
    post, oldest_format = post.update(new[:1], y[:1]), 3 if route == "stations" else 1
    post.save(tmp_path / "post.pt")
    assert torch.load(tmp_path / "post.pt", weights_only=True)["format"] == oldest_format
    with layout(route).forcing():
        loaded = lc.load(tmp_path / "post.pt")
    assert_same(post, loaded, points)
    assert (loaded.report.route, loaded.report.constant_time) == (
        post.report.route,
        post.report.constant_time,
    )
    assert_meets(loaded.update(new[1:], y[1:]), exact.with_more(new, y, 0.01), points, 1e-3)


@pytest.mark.parametrize("route", ROUTES)
def test_pickle_and_deepcopy_before_and_after_a_backward_pass(route):
    post, _, points = condition_on_route(route)
    copies = [pickle.loads(pickle.dumps(post)), copy.deepcopy(post)]
    post(points.clone().requires_grad_()).rsample().sum().backward()
    for other in [*copies, pickle.loads(pickle.dumps(post)), copy.deepcopy(post)]:
        assert_same(post, other, points)


@pytest.mark.parametrize("nu", [math.inf, 1.5])
def test_the_file_holds_no_data_and_does_not_grow_with_them(nu, tmp_path):
    sizes = []
    for count in (1000, 4000):
        x = with_hole(count, 2)
        # With the same information in all, the two problems are equally hard.
        model = lc.GPRegression(x, targets(x, 0.1), kernel=make_kernel(nu, 0.3), noise=count / 1e4)
        lc.condition(model, lc.Box([0.4, 0.4], [0.6, 0.6])).save(tmp_path / "post.pt")
        sizes.append((tmp_path / "post.pt").stat().st_size)
    assert sizes[1] < 1.2 * sizes[0]
    with pytest.raises(ValueError, match="outside the region"):
        lc.load(tmp_path / "post.pt").predict([[0.0, 0.0]])


class Wave(gpytorch.means.Mean):
    def __init__(self):
        super().__init__()
        self.height = torch.nn.Parameter(torch.ones(()))

    def forward(self, x):
        return self.height * torch.sin(x[..., 0])


class Doubled(gpytorch.kernels.RBFKernel):
    def forward(self, x1, x2, **params):
        return 2 * super().forward(x1, x2, **params)


def test_own_classes_are_passed_to_load_and_never_unpickled(tmp_path):
    x, mean, kernel = uniform(200, 1), Wave(), gpytorch.kernels.ScaleKernel(Doubled())
    mean.height.data.fill_(3.0)
    kernel.base_kernel.lengthscale, kernel.outputscale = 0.3, 1.7
    post = lc.condition(lc.GPRegression(x, targets(x, 0.1), kernel=kernel, mean=mean, noise=0.1))
    post.save(path := tmp_path / "post.pt")
    assert_same(post, lc.load(path, mean=Wave, kernel=Doubled), x)
    assert_same(post, lc.load(path, mean=Wave(), kernel=gpytorch.kernels.ScaleKernel(Doubled())), x)
    with pytest.raises(ValueError, match=r"Wave.*mean=\.\.\."):
        lc.load(path, kernel=Doubled)
    with pytest.raises(ValueError, match=r"Doubled.*kernel=\.\.\."):
        lc.load(path, mean=Wave)
    with pytest.raises(ValueError, match="kernel differs"):
        lc.load(path, mean=Wave, kernel=gpytorch.kernels.RQKernel)


def test_a_nonstationary_kernel_gets_its_trained_parameters_back(tmp_path):
    def fresh():
        network = torch.nn.Sequential(torch.nn.Linear(1, 1), torch.nn.Softplus())
        return lc.kernels.NonstationaryMaternKernel(1.5, network)

    x = uniform(100, 1)
    post = lc.condition(lc.GPRegression(x, targets(x, 0.1), kernel=fresh(), noise=0.1))
    post.save(tmp_path / "post.pt")
    assert_same(post, lc.load(tmp_path / "post.pt", kernel=fresh()), x)


def test_bad_files_give_clear_errors(tmp_path):
    path = tmp_path / "post.pt"
    condition_on_route("smooth")[0].save(path)
    whole, state = path.read_bytes(), torch.load(path, weights_only=True)
    middle = len(whole) // 2
    flipped = whole[:middle] + bytes([whole[middle] ^ 1]) + whole[middle + 1 :]
    for content in (whole[:middle], b"", b"x,y\n1,2\n", flipped):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="truncated, damaged"):
            lc.load(path)
    for other, message in (
        ({"weights": 1}, "not a gpytorch_lc"),
        (Wave(), "not a gpytorch_lc"),
        (state | {"format": 5}, "Upgrade"),
    ):
        torch.save(other, path)
        with pytest.raises(ValueError, match=message):
            lc.load(path)


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    post, path = condition_on_route("smooth")[0], tmp_path / "post.pt"
    path.write_bytes(b"old")

    def fail(state, file):
        file.write(b"half")
        raise OSError("disk full")

    monkeypatch.setattr(torch, "save", fail)
    with pytest.raises(OSError, match="disk full"):
        post.save(path)
    assert path.read_bytes() == b"old" and list(tmp_path.iterdir()) == [path]


# The files under files/ were written by the first release from these problems. Never rewrite them.
FORMAT_1 = {
    "separable": (math.inf, 1, 0.0, 1.0),
    "tables": (1.5, 1, 0.4, 0.6),
    "skeleton": (math.inf, 4, 0.49, 0.51),
    "nystrom": (30.0, 1, 0.0, 1.0),
    "data": (0.5, 1, 0.0, 1.0),
}


def format_1_data(dim):
    steps = torch.arange(1, 41, dtype=torch.float64)[:, None]
    x = (steps * torch.tensor([2.0, 3, 5, 7], dtype=torch.float64)[:dim].sqrt()) % 1
    x = x[(x - 0.5).abs().amax(1) > 0.2]
    return x, 2 + torch.sin(4 * x.sum(1))


@pytest.mark.parametrize("kind", FORMAT_1)
def test_files_of_format_1_still_open(kind):
    nu, dim, lower, upper = FORMAT_1[kind]
    x, y = format_1_data(dim)
    exact = oracle.DensePosterior(oracle.matern(nu, 0.7, 1.5), x, y, 0.05, mean=float(y.mean()))
    points = lower + (upper - lower) * uniform(20, dim)
    assert_meets(lc.load(FIXTURES / f"format_1_{kind}.pt"), exact, points, 1e-3)


def format_3_case(kind):
    """A model that needs format 3, and its dense posterior."""
    x, y = format_1_data(2)
    plain = composed.matern(1.5, 0.7, (0, 1))
    if kind == "trend":
        model = lc.GPRegression(x, y, kernel=plain.kernel, noise=0.05, trend="constant")
        return model, oracle.DenseKriging(plain.formula, x, y, 0.05, lambda p: 1 + 0 * p[:, :1])
    if kind == "inducing":
        return plain.case(x, 0.05, y)
    pair = composed.rational(0.5, 2.0) * composed.tasks(1) + plain * composed.periodic(0.4)
    return (pair + composed.linear(0.3) * composed.cosine(0.6)).case(
        x * x.new_tensor([1, 2]), 0.05, y
    )


@pytest.mark.parametrize("kind", ["trend", "inducing", "composed"])
def test_files_of_format_3_still_open(kind):
    assert torch.load(path := FIXTURES / f"format_3_{kind}.pt", weights_only=True)["format"] == 3
    assert_meets(lc.load(path), format_3_case(kind)[1], uniform(20, 2), 1e-3)


def format_4_case():
    x, y = format_1_data(2)
    return (composed.spherical([0.5, 0.8], (0, 1)) * 2.0).case(x, 0.05, y)


def test_files_of_format_4_still_open(tmp_path):
    model, exact = format_4_case()
    lc.condition(model).save(tmp_path / "post.pt")
    for path in (FIXTURES / "format_4_spherical.pt", tmp_path / "post.pt"):
        assert torch.load(path, weights_only=True)["format"] == 4
        assert_meets(lc.load(path), exact, uniform(20, 2), 1e-3)
