import pytest
import torch

from gpytorch_lc.numerics.solvers.pcg import inverse_root, pcg
from tests.helpers.problems import normal


def spectrum(values):
    basis = torch.linalg.qr(normal(len(values), len(values))).Q
    return (basis * values) @ basis.T, basis


def spread(decades, count=200):
    return torch.logspace(0, decades, count, dtype=torch.float64)


@pytest.mark.parametrize("scale", [1e-100, 1.0, 1e100])
def test_every_column_meets_the_tolerance_at_any_scale(scale):
    matrix = scale * spectrum(spread(3))[0]
    rhs = normal(200, 4) * matrix.new_tensor([1e-170, 1, 0, 1e170])
    found = pcg(matrix.matmul, lambda v: v / scale, rhs, 1e-10)
    assert not found.values[:, 2].any()
    size = rhs.abs().amax(0)[[0, 1, 3]]
    residual = ((rhs - matrix @ found.values)[:, [0, 1, 3]] / size).norm(dim=0)
    relative = residual / (rhs[:, [0, 1, 3]] / size).norm(dim=0)
    assert relative.max() <= 1e-10
    torch.testing.assert_close(found.residual[[0, 1, 3]], relative, rtol=1e-2, atol=0)


def test_converged_columns_leave_the_batch():
    matrix, basis = spectrum(spread(2))
    widths = []

    def matmul(columns):
        widths.append(columns.shape[1])
        return matrix @ columns

    found = pcg(matmul, torch.clone, torch.cat([basis[:, :3], normal(200, 1)], 1), 1e-9)
    assert found.iterations > 30
    assert widths[0] == widths[-1] == 4
    assert set(widths[1:-1]) == {1}


def test_a_stall_ends_soon_and_reports_the_true_residual():
    matrix, rhs = spectrum(spread(1))[0], normal(200, 2)
    found = pcg(lambda v: (matrix.float() @ v.float()).double(), torch.clone, rhs, 1e-13)
    assert found.iterations < 80
    assert ((found.residual > 1e-8) & (found.residual < 1e-6)).all()


def test_an_indefinite_matrix_gives_a_finite_miss():
    matrix = spectrum(torch.linspace(-1, 1, 200, dtype=torch.float64))[0]
    found = pcg(matrix.matmul, torch.clone, normal(200, 3), 1e-8)
    assert found.values.isfinite().all()
    assert found.residual.min() > 0.1


@pytest.mark.parametrize("tol", [3e-2, 1e-8])
def test_the_energy_estimate_is_not_optimistic(tol):
    matrix, rhs = spectrum(spread(2) / 30)[0], normal(200, 5)
    found = pcg(matrix.matmul, torch.clone, rhs, tol, energy=True)
    exact = torch.linalg.solve(matrix, rhs)
    gap = found.values - exact
    error = (gap * (matrix @ gap)).sum(0).sqrt()
    assert (error <= found.error).all()
    assert (found.error <= tol * (exact * rhs).sum(0).sqrt()).all()


def test_inverse_root_matches_the_eigendecomposition():
    values = spread(3) / 30
    matrix, basis = spectrum(values)
    root = inverse_root(matrix.matmul, torch.clone, basis[:, ::20].contiguous() + 1e-3, 1e-4)
    exact = (basis / values.sqrt()) @ basis.T @ (basis[:, ::20] + 1e-3)
    assert ((root - exact).norm(dim=0) / exact.norm(dim=0)).max() < 0.03
