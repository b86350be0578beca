"""What a kernel operator keeps while linear_operator rebuilds it around the same tensors."""

import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from ..numerics.priors.covariance import Covariance
from ..numerics.products import Product, plan_product
from ..numerics.solvers.solver import Solver, build_solver

# An operator is rarely made for a single product, so a plan may spend more on its set-up.
_EXPECTED_CALLS = 10


class Slot:
    """One value, kept for as long as the tensors that it was made from keep their values."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.key: tuple[Tensor, ...] = ()
        self.value: Any = None

    def get(self, tensors: Sequence[Tensor], build: Callable[..., Any]) -> Any:
        """`build` receives private float64 copies of the tensors."""
        with self.lock, torch.inference_mode(False), torch.no_grad():
            if self.value is None or not all(map(_same, self.key, tensors)):
                self.value = None
                self.key = tuple(t.detach().to(torch.float64, copy=True) for t in tensors)
                self.value = build(*self.key)
            return self.value

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Slot, ()


def _same(kept: Tensor, given: Tensor) -> bool:
    return kept.device == given.device and torch.equal(kept, given.to(kept.dtype))


@dataclass(eq=False)
class KernelPlan:
    """The options of one operator, and its products and solver, each built when first needed.

    `template` gives the kernel's form; its hyperparameters come with each request.
    """

    template: Covariance
    symmetric: bool
    tol: float
    backend: str
    memory: float | None
    forward: Slot = field(default_factory=Slot)
    backward: Slot = field(default_factory=Slot)
    inverse: Slot = field(default_factory=Slot)

    @property
    def options(self) -> dict[str, Any]:
        return {"backend": self.backend, "memory": self.memory}

    def product(self, x1: Tensor, x2: Tensor, *hyperparameters: Tensor) -> Product:
        def build(x1: Tensor, x2: Tensor, *tensors: Tensor) -> Product:
            covariance = self.template.with_tensors(tensors).frozen()
            sources = None if self.symmetric else x2
            return plan_product(
                covariance, x1, sources, tol=self.tol, calls=_EXPECTED_CALLS, **self.options
            )

        return self.forward.get((x1, x2, *hyperparameters), build)

    def solver(self, x: Tensor, noise: Tensor, *hyperparameters: Tensor) -> Solver:
        def build(x: Tensor, noise: Tensor, *tensors: Tensor) -> Solver:
            covariance = self.template.with_tensors(tensors).frozen()
            return build_solver(covariance, x, noise, direct=False, **self.options)

        return self.inverse.get((x, noise, *hyperparameters), build)

    def transposed(self) -> "KernelPlan":
        if self.symmetric:
            return self
        return replace(self, forward=self.backward, backward=self.forward)

    def for_other_noise(self) -> "KernelPlan":
        return replace(self, inverse=Slot())

    def for_other_points(self, symmetric: bool) -> "KernelPlan":
        return KernelPlan(self.template, symmetric, self.tol, self.backend, self.memory)
