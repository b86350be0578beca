"""The eigenfunctions of RBF kernels on a box: products of one function for each axis.

An RBF kernel is a product over the axes, so its eigenfunctions are too, and each eigenvalue (here
an energy) is a product of one from each axis. They fall so fast that a few hundred functions g
give k(x, x') = g(x) · g(x') to rounding. The process is then a linear model in g.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from numpy.polynomial.chebyshev import chebder
from scipy.special import jv
from torch import Tensor

from ..interpolation import chebyshev
from ..priors.covariance import Covariance, Stationary
from ..runtime.memory import row_blocks

# In lengthscales: the kernel is below 1e-20 past this distance, and the root of its spectrum
# is below 1e-16 past this frequency.
_REACH, _BANDWIDTH = 9.6, 12.2
# One axis takes an SVD of about seven times this size.
_LARGEST_HALF_WIDTH = 300


def separable_frame(covariance: Covariance) -> Tensor | None:
    """A (d, k ≤ 3) map under which every term is an axis-aligned RBF kernel, if there is one."""
    terms = [t for t in covariance.terms if isinstance(t, Stationary) and t.nu == math.inf]
    if len(terms) < len(covariance.terms):
        return None
    transforms = [term.transform.detach() for term in terms]
    if all(bool(((transform != 0).sum(0) <= 1).all()) for transform in transforms):
        used = torch.cat(transforms, dim=1).any(dim=1)
        frame = torch.eye(len(used), dtype=torch.float64, device=used.device)[:, used]
    elif len(terms) == 1:
        frame = transforms[0].clone()
    else:
        return None
    return frame if 1 <= frame.shape[1] <= 3 else None


def half_widths(covariance: Covariance, frame: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    """(terms, k): half the box's sides, in each term's lengthscales."""
    scales = frame.norm(dim=0)
    inverse = torch.linalg.pinv(frame / scales) / scales[:, None]
    rates = [(inverse @ term.tensors()[0]).norm(dim=1) for term in covariance.terms]
    return torch.stack(rates) * (upper - lower) / 2


def resolving_size(half_width: float) -> int:
    """How many Chebyshev coefficients hold a sample path to rounding on such an interval."""
    frequencies = np.linspace(0.5, _BANDWIDTH, 24)
    low, high = 1, int(_BANDWIDTH * half_width) + 40
    while high - low > 1:
        middle = (low + high) // 2
        tail = np.exp(-(frequencies**2) / 4) * np.abs(jv(middle, frequencies * half_width))
        low, high = (middle, high) if tail.max() > 1e-15 else (low, middle)
    return high


def grid_sizes(
    covariance: Covariance, frame: Tensor, lower: Tensor, upper: Tensor
) -> tuple[int, ...] | None:
    """The grid that resolves products of features, or None if the box is too many lengthscales."""
    widest = half_widths(covariance, frame, lower, upper).amax(0).tolist()
    if max(widest) > _LARGEST_HALF_WIDTH:
        return None
    return tuple(2 * resolving_size(width) for width in widest)


def _axis_functions(half_width: Tensor) -> tuple[Tensor, Tensor]:
    """Chebyshev coefficients (p, r) of scaled eigenfunctions, and their mean squares (r,).

    They come from the SVD of equispaced Fourier features, a root of the kernel, and so are
    resolved down to eigenvalues of 1e-30. The rotation is held fixed under differentiation,
    which changes the kernel's derivative only by the part that is truncated.
    """
    width = float(half_width.detach())
    if width == 0:
        return half_width.new_ones(1, 1), half_width.new_ones(1)
    size = resolving_size(width)
    step = 2 * math.pi / (2 * width + _REACH)
    frequencies = step * (
        0.5 + torch.arange(int(_BANDWIDTH / step) + 1, device=half_width.device).double()
    )
    weights = (2 * step / math.sqrt(2 * math.pi)) ** 0.5 * torch.exp(-frequencies.square() / 4)
    phases = torch.outer(chebyshev.nodes(size, half_width) * half_width, frequencies)
    features = torch.cat([phases.cos() * weights, phases.sin() * weights], dim=1)
    _, singular, rotation = torch.linalg.svd(features.detach(), full_matrices=False)
    coefficients = chebyshev.analysis_matrix(size, features) @ (features @ rotation.T)
    return coefficients, singular.square() / size


def leading_energies(half_widths: Tensor, count: int) -> Tensor:
    """The largest eigenvalues of the unit RBF kernel on a box, in any dimension."""
    energies = half_widths.new_ones(1)
    for width in half_widths.clamp_max(30):  # Wider than that, nothing is small in any case.
        products = torch.outer(energies, _axis_functions(width)[1]).flatten()
        energies = products.topk(min(count, len(products))).values
    return energies


@dataclass(frozen=True, eq=False)
class SeparableBasis:
    """Features g with k(x, x') ≈ g(x) · g(x') where x @ frame lies in the box, largest first."""

    frame: Tensor  # (d, k)
    lower: Tensor
    upper: Tensor
    functions: tuple[Tensor, ...]  # for each axis, Chebyshev coefficients (p, r)
    index: Tensor  # (k, M): the function that each feature takes from each axis
    energies: Tensor  # (M,) mean squares

    @staticmethod
    def build(
        covariance: Covariance,
        frame: Tensor,
        lower: Tensor,
        upper: Tensor,
        *,
        cutoff: float,
        extra: int = 0,
    ) -> "SeparableBasis":
        """The features with energy above `cutoff` times the prior variance, and `extra` more.

        Differentiable in the hyperparameters, as long as `frame` still separates the kernel.
        """
        widths = half_widths(covariance, frame, lower, upper)
        variances = [term.tensors()[1] for term in covariance.terms]
        threshold = cutoff * float(sum(variance.detach() for variance in variances))
        functions: list[list[Tensor]] = [[] for _ in lower]
        indices, energies = [], []
        for term_widths, variance in zip(widths, variances, strict=True):
            index = torch.zeros(0, 1, dtype=torch.long, device=lower.device)
            energy = variance.detach().reshape(1)
            for axis, width in enumerate(term_widths):
                coefficients, spectrum = _axis_functions(width)
                products = torch.outer(energy, spectrum)
                old, new = (products > (1e-12 if extra else 1) * threshold).nonzero().T
                offset = sum(block.shape[1] for block in functions[axis])
                index, energy = torch.cat([index[:, old], new[None] + offset]), products[old, new]
                functions[axis].append(coefficients * (variance.sqrt() if axis == 0 else 1))
            indices.append(index)
            energies.append(energy)
        energy, order = torch.cat(energies).sort(descending=True, stable=True)
        count = int((energy > threshold).sum()) + extra
        selected = torch.cat(indices, dim=1)[:, order[:count]]
        stacked, renumbered = [], []
        for blocks, rows in zip(functions, selected, strict=True):
            size = max(len(block) for block in blocks)
            padded = [torch.nn.functional.pad(b, (0, 0, 0, size - len(b))) for b in blocks]
            used, position = rows.unique(return_inverse=True)
            stacked.append(torch.cat(padded, dim=1)[:, used])
            renumbered.append(position)
        index = torch.stack(renumbered)
        return SeparableBasis(frame, lower, upper, tuple(stacked), index, energy[:count].clone())

    def __call__(self, x: Tensor) -> Tensor:
        """(m, d) gives (M, m), differentiable in x."""
        pairs = zip(self._at(x), self.index, strict=True)
        first, *rest = (values.index_select(0, rows) for values, rows in pairs)
        return math.prod(rest, start=first)  # type: ignore[arg-type, return-value]

    def _at(self, x: Tensor) -> list[Tensor]:
        """Each axis's functions at (m, d) points, (r, m)."""
        t = chebyshev.to_unit(x @ self.frame, self.lower, self.upper).T
        values = chebyshev.polynomials(t, max(map(len, self.functions))).unbind(1)
        return [own.T @ at[: len(own)] for own, at in zip(self.functions, values, strict=True)]

    def sums(self, x: Tensor, weights: Tensor) -> Tensor:
        """(c, M): Σ weights · g(x) over each of (c, m, d) sets of points, by matrix products."""
        *others, last = self._at(x.flatten(0, 1))
        first = chebyshev.outer_rows([weights.reshape(1, -1), *others])
        first, last = (part.unflatten(1, weights.shape).transpose(0, 1) for part in (first, last))
        sizes = [functions.shape[1] for functions in self.functions]
        return (first @ last.mT).reshape(len(x), *sizes)[(slice(None), *self.index)]

    def differentiated(self, axis: int) -> "SeparableBasis":
        """The features' derivatives along an axis of the frame."""
        own, functions = self.functions[axis], list(self.functions)
        slopes = own.new_tensor(chebder(own.cpu().numpy()))
        functions[axis] = slopes * (2 / (self.upper[axis] - self.lower[axis]))
        return replace(self, functions=tuple(functions))

    def covers(self, x: Tensor) -> Tensor:
        return (chebyshev.to_unit(x @ self.frame, self.lower, self.upper).abs() <= 1).all(-1)

    def _on_axes(self, lower: Tensor, upper: Tensor, sizes: Sequence[int]) -> list[Tensor]:
        """Each axis's functions at the nodes of a box, (size, r)."""
        ends = (chebyshev.to_unit(end, self.lower, self.upper) for end in (lower, upper))
        points = chebyshev.axis_nodes(next(ends), next(ends), sizes)
        return [
            chebyshev.polynomials(t, len(functions)).T @ functions
            for t, functions in zip(points, self.functions, strict=True)
        ]

    def integrate(self, rule: Tensor) -> Tensor:
        """Σ rule · g(node), for a rule on a grid of the basis's own box."""
        values = self._on_axes(self.lower, self.upper, rule.shape)
        return chebyshev.along_axes(rule, [v.T for v in values])[tuple(self.index)]

    def gram(self, rule: Tensor) -> Tensor:
        """Σ rule · g(node) g(node)ᵀ, one axis at a time."""
        values = self._on_axes(self.lower, self.upper, rule.shape)
        return _gram(rule[None], values, self.index)[0]

    @torch.no_grad()
    def sum_of_squares(
        self, weights: Tensor, lower: Tensor, upper: Tensor, sizes: Sequence[int]
    ) -> Tensor:
        """|weights @ g|² on the grid of a box, for (c, M) weights."""
        values = self._on_axes(lower, upper, sizes)
        total = weights.new_zeros(*sizes)
        for rows in row_blocks(len(weights), total.numel(), 2**20):
            total += self._combine(weights[rows], values).square_().sum(0)
        return total

    @torch.no_grad()
    def slope_products(
        self, weights: Tensor, lower: Tensor, upper: Tensor, sizes: Sequence[int]
    ) -> Tensor:
        """(*sizes, k, k): likewise, the dot products of the derivatives of weights @ g."""
        axes = range(len(sizes))
        values = [self.differentiated(axis)._on_axes(lower, upper, sizes) for axis in axes]
        total = weights.new_zeros(len(sizes), len(sizes), *sizes)
        for rows in row_blocks(len(weights), math.prod(sizes), 2**19):
            slopes = [self._combine(weights[rows], own) for own in values]
            for a, b in itertools.combinations_with_replacement(axes, 2):
                total[b, a] = total[a, b].add_(torch.linalg.vecdot(slopes[a], slopes[b], dim=0))
        return total.movedim((0, 1), (-2, -1))

    def combination(
        self, weights: Tensor, lower: Tensor, upper: Tensor, sizes: Sequence[int]
    ) -> Tensor:
        """weights · g on the grid of a box."""
        return self._combine(weights[None], self._on_axes(lower, upper, sizes))[0]

    def _combine(self, weights: Tensor, values: list[Tensor]) -> Tensor:
        result = weights.new_zeros(len(weights), *(v.shape[1] for v in values))
        result[(slice(None), *self.index)] = weights
        for axis_values in values:
            result = torch.tensordot(result, axis_values, dims=([1], [1]))
        return result


def _gram(rule: Tensor, values: list[Tensor], index: Tensor) -> Tensor:
    """(B, N_1, ..., N_k) rules give (B, M, M), for the M products that `index` lists."""
    first, count = values[0], index.shape[1]
    if len(values) == 1:
        chosen = first[:, index[0]]
        return (chosen.T * rule[:, None, :]) @ chosen
    tails, tail_of = index[1:].unique(dim=1, return_inverse=True)
    inner = _gram(rule.flatten(0, 1), values[1:], tails).unflatten(0, rule.shape[:2])
    position = index[0] * tails.shape[1] + tail_of
    blocks, order = [], index[0].argsort(stable=True)
    for head, rows in enumerate(order.split(index[0].bincount().tolist())):
        if len(rows):
            pairs = (first * first[:, head, None]).T
            block = pairs @ inner[:, :, tail_of[rows]].flatten(2)
            block = block.unflatten(2, (len(rows), -1)).transpose(1, 2).flatten(2)
            blocks.append((rows, block[:, :, position]))
    result = rule.new_empty(len(rule), count, count)
    if rule.requires_grad or any(v.requires_grad for v in values):
        return result.index_copy(1, order, torch.cat([block for _, block in blocks], dim=1))
    while blocks:
        result.index_copy_(1, *blocks.pop())
    return result
