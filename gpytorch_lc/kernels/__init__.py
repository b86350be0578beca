"""GPyTorch kernels that GPyTorch lacks, in `matern` and `nonstationary`.

`structure` is the one place that reads any GPyTorch kernel into a `Covariance`.
"""

from .matern import AnisotropicKernel, GeneralMaternKernel
from .nonstationary import NonstationaryMaternKernel

__all__ = ["AnisotropicKernel", "GeneralMaternKernel", "NonstationaryMaternKernel"]
