"""GPyTorch kernels that GPyTorch lacks, in `matern` and `nonstationary`.

`structure` is the one place that reads any GPyTorch kernel into a `Covariance`.
`direct_differences` and `finite_rank` serve the kernels that it leaves as `General`.
"""

from .matern import AnisotropicKernel, GeneralMaternKernel
from .nonstationary import NonstationaryMaternKernel

__all__ = ["AnisotropicKernel", "GeneralMaternKernel", "NonstationaryMaternKernel"]
