"""A kernel's sum as the search sees it: the hyperparameters of each term."""

from typing import Any, NamedTuple

from gpytorch import kernels

from .coordinates import Coordinates, Hyperparameter

# The parameters that a kernel is proportional to.
AMPLITUDES = ("raw_outputscale", "raw_variance", "raw_constant")


class Summand(NamedTuple):
    """`amplitude` is its outermost trainable factor, and `line` its kernel if that is linear."""

    items: list[Hyperparameter]
    amplitude: Hyperparameter | None
    line: Any

    @staticmethod
    def of(kernel: Any, coordinates: Coordinates) -> "Summand":
        items = [i for module in kernel.modules() for i in coordinates.items if i.module is module]
        amplitude = next((item for item in items if is_amplitude(item)), None)
        while isinstance(kernel, kernels.ScaleKernel):
            kernel = kernel.base_kernel
        return Summand(
            items, amplitude, kernel if isinstance(kernel, kernels.LinearKernel) else None
        )


def is_amplitude(item: Hyperparameter) -> bool:
    return isinstance(item.module, kernels.Kernel) and item.name in AMPLITUDES


def summands(model: Any, coordinates: Coordinates) -> list[Summand]:
    """The terms of the model's one kernel, or none if that is no sum."""
    found = [module for module in model.modules() if isinstance(module, kernels.Kernel)]
    inside = {id(module) for module in found[0].modules()} if found else set()
    if not found or any(id(module) not in inside for module in found):
        return []
    terms = _terms(found[0])
    return [Summand.of(term, coordinates) for term in terms] if len(terms) > 1 else []


def _terms(kernel: Any) -> list[Any]:
    """A scale or a factor that multiplies a whole sum belongs to none of its terms."""
    if isinstance(kernel, kernels.AdditiveKernel):
        return [term for part in kernel.kernels for term in _terms(part)]
    parts = kernel.kernels if isinstance(kernel, kernels.ProductKernel) else []
    parts = [kernel.base_kernel] if isinstance(kernel, kernels.ScaleKernel) else parts
    return next((terms for part in parts if len(terms := _terms(part)) > 1), [kernel])
