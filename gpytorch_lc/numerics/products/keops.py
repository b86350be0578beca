"""Direct sums compiled by KeOps, for Matérn 1/2, 3/2, 5/2 and RBF kernels, stationary or not."""

import importlib.util
import math
import threading
import warnings

import torch
from torch import Tensor

from ...errors import PerformanceWarning
from ..priors.covariance import Covariance, Nonstationary, Stationary
from ..runtime.speeds import SECONDS_PER_KERNEL_ENTRY
from .base import Product, SumProduct

# φ from q = 2νr² (r²/2 for the RBF). For ν = 5/2 it is 3φ: KeOps rounds fractions to float32.
_PROFILES = {
    0.5: "Exp(-Sqrt({q}))",
    1.5: "(IntCst(1)+Sqrt({q}))*Exp(-Sqrt({q}))",
    2.5: "(IntCst(3)+IntCst(3)*Sqrt({q})+{q})*Exp(-Sqrt({q}))",
    math.inf: "Exp(-{q})",
}
# Each number of columns is a formula of its own to compile, so only two are ever used.
_WIDE = 8
_DEVICES = ("cpu", "cuda")
# How many times slower it is than torch's blocks on a processor.
_SLOWNESS = 1.3

# KeOps keeps the arguments of a call on a shared object.
_lock = threading.Lock()
_unavailable = threading.Event()


class KeOpsProduct(Product):
    """One term, as left · Σ_j formula(i, j) · right_j · rhs_j."""

    backend = "keops"

    def __init__(self, term: Stationary | Nonstationary, x1: Tensor, x2: Tensor) -> None:
        self.seconds = _SLOWNESS * SECONDS_PER_KERNEL_ENTRY * len(x1) * len(x2)
        stretch = math.sqrt(0.5 if term.nu == math.inf else 2 * term.nu)
        profile, at_zero = _PROFILES[term.nu], 3 if term.nu == 2.5 else 1
        if isinstance(term, Stationary):
            arguments = [(x - x2[0]) @ term.transform * stretch for x in (x1, x2)]
            dim, self.formula = term.transform.shape[1], profile.format(q="SqDist(x,y)")
            self.left, self.right = term.variance / at_zero, x1.new_ones(())
        else:
            (z1, scale1, amplitude1), (z2, scale2, amplitude2) = term.fields(x1), term.fields(x2)
            dim, unit = z1.shape[1], scale2.median()
            scale1, scale2 = (scale1 / unit).unsqueeze(-1), (scale2 / unit).unsqueeze(-1)
            arguments = [(z - z2[0]) * (stretch / unit) for z in (z1, z2)]
            arguments += [scale1.square() / 2, scale2.square() / 2]
            self.formula = f"Pow(Rsqrt(s+t),{dim})*" + profile.format(q="(SqDist(x,y)/(s+t))")
            self.left = amplitude1.unsqueeze(-1) * scale1.pow(dim / 2) / at_zero
            self.right = amplitude2.unsqueeze(-1) * scale2.pow(dim / 2)
        self.arguments = [argument.contiguous() for argument in arguments]
        self.variables = [f"x=Vi({dim})", f"y=Vj({dim})", "s=Vi(1)", "t=Vj(1)"][: len(arguments)]

    @torch.no_grad()
    def __call__(self, rhs: Tensor) -> Tensor:
        from pykeops.torch import Genred

        width = 1 if rhs.shape[1] == 1 else _WIDE
        padded = torch.nn.functional.pad(self.right * rhs, (0, -rhs.shape[1] % width))
        with _lock:
            variables = [*self.variables, f"b=Vj({width})"]
            reduction = Genred(f"({self.formula})*b", variables, reduction_op="Sum", axis=1)
            backend = "GPU" if rhs.is_cuda else "CPU"
            parts = [
                reduction(*self.arguments, columns.contiguous(), backend=backend)
                for columns in padded.split(width, dim=1)
            ]
        return self.left * torch.cat(parts, dim=1)[:, : rhs.shape[1]]


def _formula_terms(covariance: Covariance, x: Tensor) -> list[Stationary | Nonstationary]:
    """All the terms, or none if one lacks a formula or KeOps cannot serve this device."""
    terms = [
        term
        for term in covariance.terms
        if isinstance(term, Stationary | Nonstationary) and term.nu in _PROFILES
    ]
    expressible = len(terms) == len(covariance.terms) and x.device.type in _DEVICES
    return terms if expressible and not _unavailable.is_set() else []


def keops_may_serve(covariance: Covariance, x: Tensor) -> bool:
    """Whether KeOps is installed and has a formula for the kernel. Nothing is compiled."""
    return bool(_formula_terms(covariance, x)) and importlib.util.find_spec("pykeops") is not None


@torch.no_grad()
def keops_product(covariance: Covariance, x1: Tensor, x2: Tensor) -> Product | None:
    """K(x1, x2) by KeOps, which compiles each new formula here, for some seconds.

    Returns None if the kernel has no KeOps formula, and also, with one warning in each process,
    if KeOps is missing or cannot compile.
    """
    terms = _formula_terms(covariance, x1)
    if not terms or not len(x1) or not len(x2):
        return None
    trials = [KeOpsProduct(term, x1[:1], x2[:1]) for term in terms]
    try:
        for trial in trials:
            trial(x1.new_ones(1, 1))
    except Exception as error:  # A broken tool chain surfaces as many kinds of exception.
        _unavailable.set()
        warnings.warn(
            f"KeOps is not usable ({type(error).__name__}: {error}), so torch computes the direct "
            "sums. To use it, install pykeops and a C++ compiler.",
            PerformanceWarning,
            stacklevel=2,
        )
        return None
    return SumProduct([KeOpsProduct(term, x1, x2) for term in terms])
