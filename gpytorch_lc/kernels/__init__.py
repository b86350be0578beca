"""GPyTorch kernels that GPyTorch lacks."""

from .matern import AnisotropicKernel, GeneralMaternKernel
from .nonstationary import NonstationaryMaternKernel

__all__ = ["AnisotropicKernel", "GeneralMaternKernel", "NonstationaryMaternKernel"]
