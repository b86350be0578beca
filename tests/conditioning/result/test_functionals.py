"""Averages, gradients and components, against dense formulas."""

import math
import pickle
from unittest import mock

import gpytorch
import numpy as np
import pytest
import torch
from botorch.models import SingleTaskGP
from botorch.models.transforms.input import Log10
from gpytorch import kernels

import gpytorch_lc as lc
from gpytorch_lc.conditioning.routes.tiles import looks
from gpytorch_lc.conditioning.routes.tiles.kept import KeptTile
from gpytorch_lc.conditioning.routes.tiles.rungs import GradedCells
from gpytorch_lc.conditioning.shared import findings, inquiries, solves
from gpytorch_lc.numerics.products import functionals
from gpytorch_lc.numerics.solvers import solver
from tests.helpers import oracle
from tests.helpers.forcing import forcing
from tests.helpers.problems import (
    ROUTES,
    assert_meets,
    assert_within,
    condition_on_route,
    layout,
    make_case,
    make_kernel,
    normal,
    targets,
    uniform,
    with_hole,
)

TOL = 1e-3


def moments(distribution):
    covariance = distribution.covariance_matrix
    assert torch.allclose(distribution.variance, covariance.diagonal(0, -2, -1), 2 * TOL, 0)
    return distribution.mean, covariance


def matrix_of(groups, weights=None):
    members = (groups == torch.arange(groups.max() + 1)[:, None]).double()
    return members / members.sum(1, keepdim=True) if weights is None else members * weights


def assert_all_meet(post, exact, points, kernel=None, tol=TOL):
    """One average, interleaved groups, contrasts and gradients."""
    index = torch.arange(len(points))
    for groups, weights in ((0 * index, None), (index % 7, None), (index // 4, normal(len(index)))):
        dense = oracle.averages(exact, points, matrix_of(groups, weights), kernel)
        assert_within(moments(post.average(points, weights, groups=groups)), dense, tol)
    assert_within(post.gradient(points[:6]), oracle.gradients(exact, points[:6], kernel), tol)


@pytest.fixture
def solved():
    """The number of groups that have taken a solve each."""
    with mock.patch.object(inquiries, "_solved", wraps=inquiries._solved) as spy:
        yield lambda: sum(len(call.args[1]) for call in spy.call_args_list)


@pytest.mark.parametrize("route", ROUTES)
def test_every_route(route, solved):
    post, exact, points = condition_on_route(route)
    assert_all_meet(post, exact, points)
    assert not solved() or route not in ("state-space", "smooth", "nystrom", "direct")
    assert_all_meet(post, exact, 3 * points[:12] - 1)  # Outside the region too.


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.slow
def test_a_trend_and_updates_on_every_route(route):
    case = layout(route)
    y, new = targets(case.x, 0.01) + 3 * case.x[:, 0], case.points[:5] + 0.003
    post = case.condition(
        lc.GPRegression(case.x, y, kernel=case.kernel, noise=0.01, trend="linear")
    )
    exact = oracle.DenseKriging(
        case.formula, case.x, y, 0.01, lambda x: torch.column_stack([1 + 0 * x[:, 0], x])
    )
    assert_all_meet(post, exact, case.points)
    values = exact.predict(new)[0] + 0.1
    assert_all_meet(post.update(new, values), exact.with_more(new, values, 0.01), case.points)


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.slow
def test_components_on_every_route(route):
    case = layout(route)
    nu = 2.5 if route in ("state-space", "region", "tiles") else math.inf
    other, formula = make_kernel(nu, 0.9, 0.5), oracle.matern(nu, 0.9, 0.5)
    if route == "stations":  # Its sum must be one of products.
        other, formula = kernels.ScaleKernel(case.kernel).double(), case.formula
        other.outputscale = torch.tensor(1.0, dtype=torch.float64)
    line = kernels.LinearKernel().double()
    line.variance = torch.tensor(2.0, dtype=torch.float64)
    formulas = case.formula, formula, lambda a, b: 2 * a @ b.mT
    y = targets(case.x, 0.01) + 4
    kernel = kernels.AdditiveKernel(case.kernel, other, line)
    post = case.condition(lc.GPRegression(case.x, y, kernel=kernel, noise=0.01, trend="constant"))
    exact = oracle.DenseKriging(
        lambda a, b: sum(f(a, b) for f in formulas), case.x, y, 0.01, lambda x: 1 + 0 * x[:, :1]
    )
    points = case.points[:16].clone().requires_grad_()
    for terms in (0,), (1, -1), (2,):
        part, eye = post.component(*terms), torch.eye(len(points)).double()

        def own(a, b, terms=terms):
            return sum(formulas[term](a, b) for term in terms)

        dense, found = oracle.averages(exact, points, eye, own), moments(part(points.detach()))
        assert_within(found, dense, TOL)
        assert torch.allclose(part.predict(points.detach())[1], found[1].diagonal(), rtol=4 * TOL)
        assert_all_meet(part, exact, points.detach(), own)
        mix, joint = normal(len(points), len(points)), part(points)
        ours, theirs = (
            torch.autograd.grad(mean.sum() + (mix * covariance).sum(), points)[0]
            for mean, covariance in ((joint.mean, joint.covariance_matrix), dense)
        )
        assert (ours - theirs).norm() < 30 * TOL * theirs.norm()


def squares(side, cells):
    """Points in side × side blocks, each with cells × cells of them, and their blocks."""
    steps = torch.arange(side * cells)
    index = torch.cartesian_prod(steps, steps)
    return (index.double() + 0.5) / len(steps), index[:, 0] // cells * side + index[:, 1] // cells


@pytest.mark.parametrize(
    "rung, lengthscale, noise",
    [("near", 0.04, 0.01), ("pooled", 0.4, 0.5), ("selected", 0.05, 0.01)],
)
@pytest.mark.slow
def test_small_blocks_and_slopes_take_no_solve_each(rung, lengthscale, noise, solved, monkeypatch):
    monkeypatch.setattr(functionals, "FEW_PAIRS", 2**20)
    model, exact = make_case(with_hole(4000, 2, 0.05), 1.5, lengthscale, noise)
    with forcing("tiles", rungs=(rung,), dense=False):
        post = lc.condition(model)
    points, groups = squares(20, 2)
    dense = oracle.averages(exact, points, matrix_of(groups))
    with mock.patch.object(findings, "_coloured", wraps=findings._coloured) as probed:
        found = moments(post.average(points, groups=groups))
    assert_within(found, dense, TOL)
    assert probed.called and torch.linalg.eigvalsh(found[1]).min() > 0
    mean, covariance = post.gradient(points[::4])
    assert_within((mean[::9], covariance[::9]), oracle.gradients(exact, points[::36]), TOL)
    assert solved() < 40


@pytest.mark.parametrize(
    "terms, multiplied",
    [
        ([(2.5, [0.05, 0.08]), (1.5, [0.04, 0.02], 0.1)], False),
        ([(4.5, [0.04, 0.05], 3.0)], False),
        ([(math.inf, [0.02, 0.03])], False),
        ([(1.5, [0.05, 0.06, 0.04])], False),
        ([(1.5, [0.01, 0.012] + [3.0] * 7)], False),
        ([(2.5, [0.05, 0.08]), (1.5, [0.1, 0.06])], True),
    ],
)
@pytest.mark.force("tiles", dense=False)
@pytest.mark.slow
def test_functionals_share_the_panels_of_compiled_loops(terms, multiplied, solved):
    dim, join = len(terms[0][1]), math.prod if multiplied else sum
    x, (first, *others) = uniform(2000, dim), (make_kernel(*term) for term in terms)
    y, kernel = targets(x, 0.01), join(others, start=first)
    post = lc.condition(lc.GPRegression(x, y, kernel=kernel, noise=0.01, mean="zero"))
    exact = oracle.DensePosterior(
        lambda a, b: join(oracle.matern(*term)(a, b) for term in terms), x, y, 0.01
    )
    points = torch.cat([x[:1], x[0] + 0.004 * normal(20, dim)]).clamp(0.01, 0.99)
    groups, weights = (torch.arange(21) - 10).clamp_min(0), normal(21)
    with mock.patch.object(looks, "look", wraps=looks.look) as looked:
        assert_within(post.gradient(points), oracle.gradients(exact, points), TOL)
        assert looked.called != multiplied  # Torch finds a product's slopes.
        dense = oracle.averages(exact, points, matrix_of(groups, weights))
        assert_within(moments(post.average(points, weights, groups=groups)), dense, TOL)
    assert max(len(call.args[-1]) for call in looked.call_args_list) > 8 / dim and not solved()


@pytest.mark.force("tiles", dense=False)
@pytest.mark.slow
def test_a_long_range_term_does_not_give_each_block_a_solve(solved, monkeypatch):
    x, terms = uniform(5000, 2), [(2.5, 1.0), (0.5, 0.04, 0.05)]
    y, kernel = targets(x, 0.02), make_kernel(*terms[0]) + make_kernel(*terms[1])
    post = lc.condition(lc.GPRegression(x, y, kernel=kernel, noise=0.02, mean="zero"))
    smooth, rough = (oracle.matern(*term) for term in terms)
    exact = oracle.DensePosterior(lambda a, b: smooth(a, b) + rough(a, b), x, y, 0.02)
    answer, passed = GradedCells.answer, []

    def counted(rung, ground, call):
        waiting = len(call.pending)
        answer(rung, ground, call)
        passed.append(waiting - len(call.pending))

    monkeypatch.setattr(GradedCells, "answer", counted)
    points, groups = squares(7, 6)
    dense = oracle.averages(exact, points, matrix_of(groups))
    assert_within(moments(post.average(points, groups=groups)), dense, TOL)
    assert (of_blocks := sum(passed)) > 36 and solved() < 8
    eye = torch.eye(len(points := points[::61])).double()
    mean, covariance = oracle.averages(exact, points, eye, rough)
    found = post.component(1).predict(points)
    assert_within(
        (found[0][:, None], found[1][:, None, None]),
        (mean[:, None], covariance.diagonal()[:, None, None]),
        TOL,
    )
    assert sum(passed) > of_blocks


@pytest.mark.parametrize("rung", ["pooled", "selected"])
@pytest.mark.parametrize("spoilt", [False, True])
@pytest.mark.slow
def test_functionals_by_proxies_are_checked(rung, spoilt, solved, monkeypatch):
    model, exact = make_case(uniform(5000, 2), 1.5, 1.0, 0.3)
    with forcing("tiles", rungs=(rung, "selected"), dense=False):
        post = lc.condition(model)
    look, listed = looks.look, []

    def seen(tile, asked, *others):
        listed.append(
            KeptTile(ground.workspace.sites, ground.compiled.sites, tile, False).has_proxies
        )
        factor = 1 + 1e-5 * (spoilt and listed[-1])
        return look(tile, asked._replace(coefficients=factor * asked.coefficients), *others)

    ground = post._posterior.base.ladder.ground
    monkeypatch.setattr(looks, "look", seen)
    points = 0.45 + 0.1 * uniform(12, 2, seed=2).repeat_interleave(2, 0)
    points += 0.002 * normal(24, 2)
    groups = torch.arange(24) // 2
    for weights in None, torch.tensor([1.0, -1.0]).double().repeat(12):
        dense = oracle.averages(exact, points, matrix_of(groups, weights))
        assert_within(moments(post.average(points, weights, groups=groups)), dense, TOL)
    weights = (groups >= 4) / torch.tensor(2.0).double()  # Empty groups must not pass the check.
    mean, covariance = moments(post.average(points, weights, groups=groups))
    dense = oracle.averages(exact, points, matrix_of(groups, weights)[4:])
    assert_within((mean[4:], covariance[4:, 4:]), dense, TOL)
    assert_within(post.gradient(points), oracle.gradients(exact, points), TOL)
    assert any(listed) and not solved()


@pytest.mark.force("tiles", dense=False)
@pytest.mark.slow
def test_a_wide_block_among_precise_data_keeps_its_fast_products(monkeypatch):
    for module in functionals, inquiries:
        monkeypatch.setattr(module, "FEW_PAIRS", 2**20)
    model, exact = make_case(x := uniform(3000, 2), 2.5, 0.3, 1e-7)
    post, dense = lc.condition(model), oracle.averages(exact, x, matrix_of(0 * x[:, 0].long()))
    with mock.patch.object(inquiries, "Findings", wraps=findings.Findings) as started:
        found = post.average(x)
    assert started.call_count == 1 and dense[1].item() < 1e-10
    # Below 1e-5 prior sds, errors are measured against that.
    assert abs(found.mean - dense[0]).item() < TOL * 1e-5
    assert abs(found.stddev - dense[1].sqrt()).item() < TOL * 1e-5


@pytest.mark.force("tiles", dense=False)
@pytest.mark.slow
def test_an_sd_far_below_the_floor_is_within_tol_of_the_floor():
    model, exact = make_case(uniform(3300, 2), math.inf, 0.3, 0.1)
    steps = torch.arange(4)[:, None] * (-6 + 2.7 * uniform(40, 1, 1, seed=3)).exp()
    points = (0.1 + 0.8 * uniform(40, 1, 2, seed=2) + steps).flatten(0, 1)
    # Third differences, scaled so that the prior sd counts as 1.
    groups, weights = torch.arange(160) // 4, torch.tensor([1, -3, 3, -1]).double().repeat(40) / 8
    found = lc.condition(model).average(points, weights, groups=groups).lazy_covariance_matrix
    variances = oracle.averages(exact, points, matrix_of(groups, weights))[1].diagonal()
    assert (variances < 1e-12).sum() > 5
    excess = (found.diagonal() - 1e-14).clamp_min(0).sqrt() - variances.clamp_min(0).sqrt()
    assert (excess <= TOL * variances.clamp_min(1e-10).sqrt()).all()


def two_scales():
    """A posterior that iterates, and the dense one with its smooth term."""
    x, slow, quick = uniform(3000, 2), (math.inf, 0.5, 2.0), (1.5, 0.03, 0.3)
    y, parts = targets(x, 0.05), (oracle.matern(*slow), oracle.matern(*quick))
    model = lc.GPRegression(
        x, y, kernel=make_kernel(*slow) + make_kernel(*quick), noise=0.05, mean="zero"
    )
    exact = oracle.DensePosterior(lambda a, b: parts[0](a, b) + parts[1](a, b), x, y, 0.05)
    with forcing("tiles"), mock.patch.object(solver, "prefers_dense", return_value=False):
        return lc.condition(model), exact, parts[0]


def assert_first_term_meets(post, exact, term, points):
    mean, variance = post.component(0).predict(points)
    dense = oracle.averages(exact, points, torch.eye(len(points)).double(), term)
    found = mean[:, None], variance[:, None, None]
    assert_within(found, (dense[0][:, None], dense[1].diagonal()[:, None, None]), TOL)


@pytest.mark.slow
def test_a_smooth_component_shares_its_solves_before_it_takes_a_dense_factor(solved):
    case = two_scales()
    with mock.patch.object(solves, "prefers_dense", lambda count, columns, seconds: columns > 400):
        assert_first_term_meets(*case, uniform(700, 2, seed=3))
    assert solved() < 70


@pytest.mark.slow
def test_a_variance_whose_solve_stalls_takes_a_dense_factor():
    case, approximate = two_scales(), solver.IterativeSolver.approximate

    def stalled(self, rhs, tol):
        step, error = approximate(self, rhs, tol)
        return 0 * step, 1 + error

    with (
        mock.patch.object(solves, "prefers_dense", return_value=False),
        mock.patch.object(solver.IterativeSolver, "approximate", autospec=True) as spy,
    ):
        spy.side_effect = stalled
        assert_first_term_meets(*case, uniform(3, 2, seed=3))
    assert spy.call_count > 1


def test_long_interleaved_averages_of_a_series():
    x = 40 * uniform(900, 1)
    season = kernels.PeriodicKernel().double().initialize(period_length=1.0, lengthscale=2.0)
    period, width = season.period_length.item(), season.lengthscale.item()
    kernel, y = make_kernel(2.5, 9.0) + season * make_kernel(1.5, 30.0), targets(x, 0.1)
    post = lc.condition(lc.GPRegression(x, y, kernel=kernel, noise=0.1, mean="zero"))
    assert post.report.route == "state-space"

    def seasonal(a, b):
        wave = torch.exp(-2 * torch.sin(math.pi * (a - b.mT) / period) ** 2 / width)
        return wave * oracle.matern(1.5, 30.0)(a, b)

    exact = oracle.DensePosterior(
        lambda a, b: oracle.matern(2.5, 9.0)(a, b) + seasonal(a, b), x, y, 0.1
    )
    points = torch.cat([44 * uniform(1500, 1, seed=2) - 2, x[:9]])
    for groups in (points[:, 0] % 1 * 12).long(), (points[:, 0] + 2).long():
        dense = oracle.averages(exact, points, matrix_of(groups))
        assert_within(moments(post.average(points, groups=groups)), dense, TOL)
    assert_all_meet(post.component(1), exact, points[:30], seasonal)


@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5])
def test_averages_of_a_series_in_stages_and_after_an_update(nu, monkeypatch):
    monkeypatch.setattr("gpytorch_lc.numerics.statespace.functionals.BLOCK_ENTRIES", 40)
    model, exact = make_case(x := uniform(1500, 1), nu, 0.05, 1e-3)
    new = 1 + 0.1 * uniform(40, 1, seed=5)
    post, exact = lc.condition(model, tol=1e-6), exact.with_more(new, 0 * new[:, 0], 1e-3)
    post = post.update(new, 0 * new[:, 0])
    assert post.report.route == "state-space"
    anywhere = torch.cat([1.4 * uniform(60, 1, seed=2) - 0.2, x[:5], x[:5]])
    for points in anywhere, 0.95 + 0.2 * uniform(200, 1, seed=3):
        index = torch.arange(len(points))
        for groups in 0 * index, index % 5, points[:, 0].argsort().argsort() // 9:
            dense = oracle.averages(exact, points, matrix_of(groups))
            assert_within(moments(post.average(points, groups=groups)), dense, 1e-6)


def test_positions_are_those_of_the_users_sum(tmp_path):
    x, settings = uniform(200, 2), [(2.5, 0.3), (1.5, 0.1), (math.inf, 0.8), (2.5, 2.0)]
    (a, b, c, d), f = (make_kernel(*s) for s in settings), [oracle.matern(*s) for s in settings]
    y, points = targets(x, 0.01), uniform(9, 2, seed=2)
    post = lc.condition(lc.GPRegression(x, y, kernel=(a + b) * c + d, noise=0.01, mean="zero"))

    def first(u, v):
        return (f[0](u, v) + f[1](u, v)) * f[2](u, v)

    exact = oracle.DensePosterior(lambda u, v: first(u, v) + f[3](u, v), x, y, 0.01)
    post.save(tmp_path / "post.pt")
    for each in post, lc.load(tmp_path / "post.pt"):
        assert_all_meet(each.component(0), exact, points, first)
        assert_all_meet(pickle.loads(pickle.dumps(each.component(1))), exact, points, f[3])
    assert_meets(post.component(0, 1), exact, points, TOL)
    for call, message in [
        (lambda: post.component(2), "a sum of 2 terms"),
        (lambda: post.component(), "positions"),
        (lambda: post.component(0).component(0), "already"),
        (lambda: post.component(0).save(tmp_path / "part.pt"), "whole posterior"),
        (lambda: post.component(0).update(x[:1], y[:1]), "whole posterior"),
        (lambda: post.component(0).sample_paths(), "whole posterior"),
        (lambda: post.component(0).loo(), "whole posterior"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_transforms_and_a_prior_mean():
    x = 1 + 9 * uniform(80, 2)
    y, points = 5 + 3 * targets(x.log10(), 0.01), 1 + 9 * uniform(8, 2, seed=3)
    given = {"covar_module": make_kernel(2.5, 0.4), "input_transform": Log10([0, 1])}
    model = SingleTaskGP(x, y[:, None], 0.1 + 0 * y[:, None], **given)
    formula = oracle.matern(2.5, 0.4, y.var().item())
    exact = oracle.DensePosterior(lambda a, b: formula(a.log10(), b.log10()), x, y, 0.1, y.mean())
    assert_all_meet(lc.condition(model), exact, points)
    mean = gpytorch.means.LinearMean(2).double().requires_grad_(False)
    model = lc.GPRegression(x, y, kernel=make_kernel(2.5, 3.0), noise=0.1, mean=mean)
    exact = oracle.DensePosterior(oracle.matern(2.5, 3.0), x, y, 0.1, mean)
    assert_all_meet(lc.condition(model), exact, points)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_many_slopes_of_an_rbf_kernel_come_from_tables(dim):
    model, exact = make_case(uniform(1500, dim), math.inf, [0.5, 0.8, 0.9][:dim], 0.01)
    post, points = lc.condition(model), uniform(1200, dim, seed=2)
    mean, covariance = post.gradient(points)
    assert "slopes" in post._posterior.base._memo
    assert_within((mean[3::100], covariance[3::100]), oracle.gradients(exact, points[3::100]), TOL)
    groups = (9 * points[:, 0] ** 3).long()
    dense = oracle.averages(exact, points, matrix_of(groups))
    assert_within(moments(post.average(points, groups=groups)), dense, TOL)


def test_a_stream_needs_no_data():
    model, exact = make_case(x := uniform(2000, 2), math.inf, 0.3, 0.01)
    post = lc.condition(model, data=(x, model.train_targets), tol=1e-4)
    assert_all_meet(post, exact, uniform(20, 2, seed=4), tol=1e-4)


def test_shapes_and_types():
    post, _, points = condition_on_route("smooth")
    batch = points.reshape(3, 20, 2).float()
    total = post.average(batch, 2.0, groups=np.arange(20) // 10)
    assert total.mean.shape == (3, 2) and total.covariance_matrix.shape == (3, 2, 2)
    assert total.rsample().dtype == torch.float32
    assert torch.allclose(total.mean[1, 0], 2 * post.mean(batch[1, :10]).sum(), atol=1e-3)
    assert torch.equal(pickle.loads(pickle.dumps(total)).variance, total.variance)
    with torch.inference_mode():
        mean, covariance = post.gradient(batch)
    assert mean.shape == (3, 20, 2) and covariance.shape == (3, 20, 2, 2)
    assert post.gradient(points[:0])[1].shape == (0, 2, 2)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"groups": [0, 2, 2]}, "No point is in group 1"),
        ({"groups": [0, -1, 1]}, "value -1"),
        ({"groups": [0, 0.5, 1]}, "value 0.5"),
        ({"groups": [0, 1]}, "one for each point"),
        ({"groups": ["a", "b", "a"]}, "factorize"),
        ({"weights": [1, math.nan, 1]}, "weights"),
    ],
)
def test_bad_groups_and_weights(options, message):
    post, _, points = condition_on_route("direct")
    with pytest.raises((ValueError, TypeError), match=message):
        post.average(points[:3], **options)


def differentiated_twice(post, point):
    a, b = point.clone().requires_grad_(), point.clone().requires_grad_()
    covariance = post(torch.stack([a, b])).covariance_matrix[0, 1]
    (slope,) = torch.autograd.grad(covariance, a, create_graph=True)
    return torch.autograd.grad(slope[0], b)[0][0]


@pytest.mark.parametrize("nu", [1.5, 2.5, 1.8, math.inf])
@pytest.mark.parametrize("dim", [1, 2])
def test_the_covariance_differentiated_twice_is_a_slopes_variance(nu, dim):
    model, exact = make_case(uniform(300, dim), nu, 0.3, 0.01)
    post, point, step = lc.condition(model, tol=1e-6), uniform(1, dim, seed=3), 1e-5
    ends = point + step * torch.eye(dim)[0].double() * torch.tensor([[-0.5], [0.5]])
    variance = oracle.averages(exact, ends, torch.tensor([[-1.0, 1.0]]).double() / step)[1]
    assert differentiated_twice(post, point[0]) == pytest.approx(variance.item(), rel=2e-3)
    assert post.gradient(point)[1][0, 0, 0] == pytest.approx(variance.item(), rel=2e-3)


def with_values(kernel, **values):
    return kernel.double().initialize(**{k: torch.tensor(v).double() for k, v in values.items()})


@pytest.mark.parametrize(
    "kernel, variance",
    [
        *((make_kernel(nu, 0.5), 4 / (1 - 1 / nu)) for nu in (1.2, 1.5, 2.5, 4.5, math.inf)),
        (make_kernel(1.5, 0.5) * make_kernel(2.5, 0.25), 4 * 3 + 16 * 5 / 3),
        (with_values(kernels.RQKernel(), lengthscale=0.5, alpha=2.0), 4.0),
        (with_values(kernels.PeriodicKernel(), lengthscale=0.5, period_length=2.0), 2 * math.pi**2),
        (lc.kernels.NonstationaryMaternKernel(2.5, lambda x: 0.5 + 0 * x[..., 0]), 4 * 5 / 3),
    ],
)
def test_a_slopes_prior_variance_is_right_to_rounding(kernel, variance):
    """Precise data leave a millionth of it, or less."""
    x = uniform(3, 2)
    post = lc.condition(lc.GPRegression(x, x[:, 0], kernel=kernel, noise=1e20, mean="zero"))
    covariance = post.gradient(uniform(4, 2, seed=1))[1]
    assert (covariance / variance - torch.eye(2)).abs().max() < 1e-14


def test_slopes_among_precise_data():
    x, points, rate = uniform(1500, 2), 0.2 + 0.6 * uniform(10, 2, seed=1), math.sqrt(5)
    model, exact = make_case(x, 2.5, 1.0, 1e-6)
    post = lc.condition(model, tol=1e-6)
    mean, covariance = post.gradient(points)
    for row, point in enumerate(points):
        s = rate * (point - x).norm(dim=1, keepdim=True)
        cross = -5 / 3 * (1 + s) * torch.exp(-s) * (point - x)
        dense = oracle.functionals(exact, cross, 5 / 3 * torch.eye(2).double())
        assert_within((mean[row], covariance[row]), dense, 1e-6)


class Blend(kernels.Kernel):
    """Hand-written: one kernel on the left, and another on the right."""

    def __init__(self, left, right):
        super().__init__()
        self.left, self.right = left, right

    @staticmethod
    def blended(left, right, a, b):
        u, v = torch.sigmoid(40 * a[..., :1] - 20), torch.sigmoid(40 * b[..., :1] - 20).mT
        return (1 - u) * (1 - v) * left + u * v * right

    def forward(self, x1, x2, diag=False, **_):
        both = self.blended(self.left(x1, x2).to_dense(), self.right(x1, x2).to_dense(), x1, x2)
        return both.diagonal(0, -2, -1) if diag else both


@pytest.mark.parametrize("nu, variance", [(2.5, 1.0), (1.5, 2e-5)])
def test_slopes_of_a_matern_kernel_within_a_users_formula(nu, variance):
    x, points, rough = (
        uniform(300, 1),
        torch.linspace(0, 1, 21).double()[:, None],
        (nu, 0.2, variance),
    )
    kernel = Blend(make_kernel(math.inf, 0.2), make_kernel(math.inf, 0.2) + make_kernel(*rough))

    def formula(a, b):
        smooth = oracle.matern(math.inf, 0.2)(a, b)
        return Blend.blended(smooth, smooth + oracle.matern(*rough)(a, b), a, b)

    y = targets(x, 1e-3)
    post = lc.condition(lc.GPRegression(x, y, kernel=kernel, noise=1e-3, mean="zero"))
    dense = oracle.gradients(oracle.DensePosterior(formula, x, y, 1e-3), points)
    assert_within(post.gradient(points), dense, TOL)
    with pytest.raises(ValueError, match="post.gradient gives"):
        differentiated_twice(post, points[16])


def test_the_members_of_a_coregionalisation_are_its_terms():
    class Model(gpytorch.models.ExactGP):
        def __init__(self, x, y):
            super().__init__(x, y, gpytorch.likelihoods.MultitaskGaussianLikelihood(2))
            self.kernel = kernels.LCMKernel([a + b, c], 2)

        def forward(self, x):
            mean = x.new_zeros(len(x), 2)
            return gpytorch.distributions.MultitaskMultivariateNormal(mean, self.kernel(x))

    a, b, c = (make_kernel(2.5, 0.3, variance) for variance in (1.0, 10.0, 100.0))
    model, far = Model(uniform(30, 1), normal(30, 2)).double(), torch.tensor([[50.0]]).double()
    post = lc.condition(model)
    for position, member in enumerate(model.kernel.covar_module_list):
        assert torch.allclose(post.component(position).predict(far)[1][0], member(far).diagonal())
    assert post.gradient(far)[1].shape == (1, 2, 1, 1) and post.average(far).mean.shape == (1, 2)


def test_the_curvature_of_a_path_in_time():
    post = lc.condition(make_case(uniform(300, 1), 2.5, 0.3, 0.01)[0])
    paths, point = post.sample_paths(seed=0), torch.tensor([[0.5]]).double()
    slope = torch.func.jacrev(lambda x: paths(x).sum())
    bend = (slope(point + 1e-5) - slope(point - 1e-5)).item() / 2e-5
    assert post.report.route == "state-space"
    assert torch.func.jacfwd(slope)(point).item() == pytest.approx(bend, abs=3)


class Tent(kernels.Kernel):
    def forward(self, x1, x2, diag=False, **_):
        return (-self.covar_dist(x1, x2, diag=diag)).exp()


@pytest.mark.parametrize(
    "kernel, name",
    [
        (make_kernel(0.5, 0.3), "Matern kernel with nu=0.5"),
        (make_kernel(0.9, 0.3) + make_kernel(2.5, 0.3), "nu=0.9"),
        (lc.kernels.SphericalKernel(), "Spherical"),
        (Tent(), "not recognised"),
    ],
)
def test_a_kernel_with_no_derivative_is_refused(kernel, name):
    x = uniform(50, 2)
    post = lc.condition(lc.GPRegression(x, targets(x, 0.01), kernel=kernel, noise=0.01))
    for call in lambda: post.gradient(x + 0.01), lambda: differentiated_twice(post, x[0] + 0.01):
        with pytest.raises(ValueError, match=name):
            call()


@pytest.mark.parametrize("route", [*ROUTES, "iterative"])
@pytest.mark.slow
def test_torch_func_on_every_route(route):
    post, exact, points = condition_on_route(
        route.replace("iterative", "direct") if " " not in route else route, tol=1e-5
    )
    if route == "iterative":
        model, exact = make_case(uniform(300, 8), 2.5, 0.9, 0.01)
        with forcing("direct", dense=False):
            post = lc.condition(model, tol=1e-5)
    point = points.mean(0) + 0.01

    def ours(p):
        mean, variance = post.predict(p[None])
        return (
            mean[0]
            + variance[0].log()
            + post(torch.stack([p, point + 0.02])).covariance_matrix[0, 1]
        )

    def dense(p):
        mean, covariance = exact.joint(torch.stack([p, point + 0.02]))
        return mean[0] + covariance[0, 0].log() + covariance[0, 1]

    for transform in torch.func.jacrev, torch.func.hessian:
        found, wanted = transform(ours)(point), transform(dense)(point)
        assert (found - wanted).norm() < 0.01 * wanted.norm()
