"""The spherical model of geostatistics."""

from torch import Tensor

from ..numerics.priors.families import Spherical
from .radial import RadialKernel


class SphericalKernel(RadialKernel):
    """1 − 1.5 r + 0.5 r³ for r < 1, and 0 beyond, where r is the distance in lengthscales.

    The lengthscale is thus the range, and a `ScaleKernel` adds the partial sill. It takes
    GPyTorch's usual options, such as `ard_num_dims` and `active_dims`. It is a covariance in up to
    three columns, and raises a ValueError on more.
    """

    def family(self, transform: Tensor) -> Spherical:
        return Spherical(transform)
