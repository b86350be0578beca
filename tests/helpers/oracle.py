"""Dense float64 references from direct differences. Shares no code with the product."""

import copy
import math

import scipy.special
import torch


def profile(nu, r):
    """The unit Matérn function; nu = inf is the RBF."""
    if nu == math.inf:
        return torch.exp(-(r**2) / 2)
    s = math.sqrt(2 * nu) * r
    if nu == 0.5:
        return torch.exp(-s)
    if nu == 1.5:
        return (1 + s) * torch.exp(-s)
    if nu == 2.5:
        return (1 + s + s**2 / 3) * torch.exp(-s)
    if nu == 4.5:
        return (1 + s + 3 * s**2 / 7 + 2 * s**3 / 21 + s**4 / 105) * torch.exp(-s)
    safe = s.clamp_min(1e-30)
    bessel = torch.from_numpy(scipy.special.kv(nu, safe.numpy()))
    return torch.where(s > 1e-30, 2 ** (1 - nu) / math.gamma(nu) * safe**nu * bessel, 1.0)


def distances(a, b, lengthscale=1.0):
    scales = torch.as_tensor(lengthscale, dtype=torch.float64).reshape(-1).expand(a.shape[-1])
    squared = sum(
        ((a[..., :, None, i] - b[..., None, :, i]) / scales[i]) ** 2 for i in range(a.shape[-1])
    )
    return squared.clamp_min(1e-200).sqrt()


def matern(nu, lengthscale, variance=1.0):
    """The kernel as a function of two sets of points."""
    return lambda a, b: variance * profile(nu, distances(a, b, lengthscale))


def spherical(lengthscale, variance=1.0):
    def kernel(a, b):
        r = distances(a, b, lengthscale)
        return variance * torch.where(r < 1, 1 - 1.5 * r + 0.5 * r**3, 0.0)

    return kernel


def nonstationary(nu, lengthscale_fn, amplitude_fn=None):
    def kernel(a, b):
        la, lb = lengthscale_fn(a)[..., :, None], lengthscale_fn(b)[..., None, :]
        s2 = (la**2 + lb**2) / 2
        values = (la * lb / s2) ** (a.shape[-1] / 2) * profile(nu, distances(a, b) / s2.sqrt())
        if amplitude_fn is None:
            return values
        return values * amplitude_fn(a)[..., :, None] * amplitude_fn(b)[..., None, :]

    return kernel


def _for_cholesky(kernel, x, rows=32):
    """The kernel matrix, or only its lower triangle if no derivative will need the rest."""
    if kernel(x[:1], x[:1]).requires_grad:
        return torch.cat([kernel(part, x) for part in x.split(256)])
    matrix = torch.zeros(len(x), len(x), dtype=torch.float64, device=x.device)
    for start in range(0, len(x), rows):
        end = start + rows
        matrix[start:end, :end] = kernel(x[start:end], x[:end])
    return matrix


class DensePosterior:
    """The exact posterior by Cholesky. `mean` is a number or a function of the points."""

    def __init__(self, kernel, x, y, noise, mean=0.0):
        self.kernel, self.x, self.y = kernel, x, y
        self.prior_mean = mean if callable(mean) else lambda _: mean
        matrix = _for_cholesky(kernel, x)
        matrix.diagonal().add_(noise)
        self.factor = torch.linalg.cholesky(matrix)
        self.whitened = self.whiten((y - self.prior_mean(x))[:, None])[:, 0]

    def with_more(self, x, y, noise):
        """The posterior from these observations too, by continuing the Cholesky factorization."""
        left = self.whiten(self.kernel(self.x, x)).T
        block = self.kernel(x, x) + (torch.zeros_like(y) + noise).diag() - left @ left.T
        bottom = torch.cat([left, torch.linalg.cholesky(block)], dim=1)
        more = copy.copy(self)
        more.x, more.y = torch.cat([self.x, x]), torch.cat([self.y, y])
        more.factor = torch.cat([torch.nn.functional.pad(self.factor, (0, len(x))), bottom])
        more.whitened = more.whiten((more.y - self.prior_mean(more.x))[:, None])[:, 0]
        return more

    def whiten(self, columns):
        return torch.linalg.solve_triangular(self.factor, columns, upper=False)

    def joint(self, points):
        """The mean (m,) and covariance (m, m), differentiable in the points."""
        cross = self.whiten(self.kernel(self.x, points))
        mean = self.prior_mean(points) + self.whitened @ cross
        return mean, self.kernel(points, points) - cross.T @ cross

    def predict(self, points):
        parts = [self.joint(rows) for rows in points.split(512)]
        return torch.cat([m for m, _ in parts]), torch.cat([c.diagonal() for _, c in parts])

    def errors(self, points, mean, variance):
        """The worst errors of a mean and of an sd, in units of the exact sd."""
        exact_mean, exact_variance = self.predict(points)
        sd = exact_variance.sqrt()
        return (
            float(((mean - exact_mean).abs() / sd).max()),
            float(((variance.sqrt() - sd).abs() / sd).max()),
        )

    def log_likelihood(self):
        constant = len(self.x) * math.log(2 * math.pi) / 2
        return -self.whitened.square().sum() / 2 - self.factor.diagonal().log().sum() - constant


class DenseKriging(DensePosterior):
    """With a flat prior on the coefficients of `basis` (Rasmussen and Williams, section 2.7)."""

    def __init__(self, kernel, x, y, noise, basis):
        super().__init__(kernel, x, y, noise)
        self.basis, self.noise, self.columns = basis, noise, self.whiten(basis(x))
        self.covariance = torch.linalg.inv(self.columns.T @ self.columns)
        self.coefficients = self.covariance @ self.columns.T @ self.whitened

    def with_more(self, x, y, noise):
        noises = torch.cat([0 * self.y + self.noise, 0 * y + noise])
        x, y = torch.cat([self.x, x]), torch.cat([self.y, y])
        return DenseKriging(self.kernel, x, y, noises, self.basis)

    def joint(self, points):
        mean, covariance = super().joint(points)
        left = self.basis(points) - self.whiten(self.kernel(self.x, points)).T @ self.columns
        return mean + left @ self.coefficients, covariance + left @ self.covariance @ left.T

    def log_likelihood(self):
        """The restricted one."""
        fitted = (self.columns @ self.coefficients).square().sum()
        constant = len(self.covariance) * math.log(2 * math.pi)
        return super().log_likelihood() + (fitted + self.covariance.logdet() + constant) / 2


def leave_one_out(exact):
    """The means and variances of the observations (Dubrule 1983)."""
    precision = torch.cholesky_inverse(exact.factor)
    if isinstance(exact, DenseKriging):
        solved = precision @ exact.basis(exact.x)
        precision = precision - solved @ exact.covariance @ solved.T
    alpha = precision @ (exact.y - exact.prior_mean(exact.x))
    return exact.y - alpha / precision.diagonal(), 1 / precision.diagonal()


def laplace(kernel, x, mean, terms):
    """The posterior and its log evidence. `terms(f)` gives log p, its slope and −its curvature."""
    matrix, f = kernel(x, x), 0 * x[:, 0] + mean
    for _ in range(100):  # Autograd follows the last steps, and so the mode's own change.
        _, slope, curvature = terms(f)
        targets, previous = f + slope / curvature, f
        alpha = torch.linalg.solve(matrix + (1 / curvature).diag(), targets - mean)
        step = mean + matrix @ alpha - f
        f = f + step / step.detach().abs().max().clamp_min(1)
        if (f - previous).abs().max() < 1e-9:
            break
    density, slope, curvature = terms(f)
    exact = DensePosterior(kernel, x, f + slope / curvature, 1 / curvature, mean)
    determinant = 2 * exact.factor.diagonal().log().sum() + curvature.log().sum()
    return exact, density.sum() - alpha @ (f - mean) / 2 - determinant / 2


def variational(kernel, x, mean, log_density, nodes=200, start=None):
    """The Gaussian posterior whose sites are at their fixed point or at 1e-5, and its bound.

    `log_density` takes (nodes, n) values of f. The sites take damped natural-gradient steps.
    """
    matrix, steps = kernel(x, x), torch.linspace(-8, 8, nodes, dtype=x.dtype)[:, None]
    weights = (-steps.square() / 2).softmax(0)
    precision = 1 / matrix.diagonal()
    shift = precision * (0 if start is None else start - mean)
    m = v = torch.zeros_like(shift)
    for _ in range(150):
        exact = DensePosterior(kernel, x, mean + shift / precision, 1 / precision, mean)
        previous, root = (m, v), exact.whiten(matrix)
        m, v = mean + root.T @ exact.whitened, matrix.diagonal() - root.square().sum(0)
        m, v = m.requires_grad_(), v.requires_grad_()
        expected = (weights * log_density(m + v.sqrt() * steps)).sum()
        slope, bend = torch.autograd.grad(expected, (m, v))
        m, v = m.detach(), v.detach()
        if (
            max(((m - previous[0]) / v.sqrt()).abs().max(), (previous[1] / v - 1).abs().max())
            < 2e-6
        ):
            break
        wanted = (-2 * bend).clamp_min(1e-5)
        precision, shift = precision.lerp(wanted, 0.6), shift.lerp(slope + wanted * (m - mean), 0.6)
    else:
        raise AssertionError("The dense sites have not converged.")
    alpha = shift - precision * (m - mean)
    determinant = 2 * exact.factor.diagonal().log().sum() + precision.log().sum()
    divergence = (alpha @ (m - mean) + determinant - precision @ v) / 2
    return exact, float(expected.detach() - divergence)


def jacobian(function, points):
    """(m, k, d), for a function that maps each of (m, d) points to k numbers."""
    axes = torch.eye(points.shape[1], dtype=points.dtype)[:, None].expand(-1, len(points), -1)
    return torch.stack([torch.autograd.functional.jvp(function, points, a)[1] for a in axes], -1)


def slope_prior(kernel, points, step=1e-7):
    """(m, d, d): the mixed derivatives, as the limit from points a step or two apart."""

    def mixed(a, b):
        both = torch.autograd.functional.hessian(
            lambda u, v: kernel(u[None], v[None])[0, 0], (a, b)
        )
        return both[0][1]

    return torch.stack([2 * mixed(p, p + step) - mixed(p, p + 2 * step) for p in points])


def functionals(exact, cross, prior, mean=0.0, basis=None):
    """Their mean and covariance, from the prior's (n, c) `cross`, (c, c) `prior` and `mean`.

    `basis` (c, p) has their values on the trend of a `DenseKriging`.
    """
    root = exact.whiten(cross)
    mean, covariance = mean + exact.whitened @ root, prior - root.T @ root
    if not isinstance(exact, DenseKriging):
        return mean, covariance
    left = (0 if basis is None else basis) - root.T @ exact.columns
    return mean + left @ exact.coefficients, covariance + left @ exact.covariance @ left.T


def averages(exact, points, weights, kernel=None):
    """For (c, m) weights. With a `kernel`, of that component."""
    own, mean, basis = kernel or exact.kernel, 0.0, None
    if kernel is None:
        mean = weights @ (0 * points[:, 0] + exact.prior_mean(points))
        basis = weights @ exact.basis(points) if isinstance(exact, DenseKriging) else None
    prior = weights @ own(points, points) @ weights.T
    return functionals(exact, own(exact.x, points) @ weights.T, prior, mean, basis)


def gradients(exact, points, kernel=None, step=1e-7):
    """The means (m, d) and covariances (m, d, d). With a `kernel`, of that component."""
    own, found = kernel or exact.kernel, []
    for point, prior in zip(points[:, None], slope_prior(own, points, step), strict=True):
        cross = jacobian(lambda p: own(p, exact.x), point)[0]
        mean, basis = 0.0, None
        if kernel is None:
            mean = jacobian(lambda p: (0 * p[:, 0] + exact.prior_mean(p))[:, None], point)[0, 0]
            basis = jacobian(exact.basis, point)[0].T if isinstance(exact, DenseKriging) else None
        found.append(functionals(exact, cross, prior, mean, basis))
    return tuple(map(torch.stack, zip(*found, strict=True)))
