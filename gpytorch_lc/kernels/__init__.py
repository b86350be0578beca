"""GPyTorch kernels that GPyTorch lacks, in `matern`, `nonstationary` and `spherical`.

`structure` is the one place that reads any GPyTorch kernel into a `Covariance`.
`direct_differences` and `finite_rank` serve the kernels that it leaves as `General`.
"""

from .matern import AnisotropicKernel, GeneralMaternKernel
from .named import on_columns
from .nonstationary import NonstationaryMaternKernel
from .spherical import SphericalKernel

__all__ = [
    "AnisotropicKernel",
    "GeneralMaternKernel",
    "NonstationaryMaternKernel",
    "SphericalKernel",
    "on_columns",
]
