"""Fast products for data on a GPU. Their loops are compiled for the host, so they run there."""

from typing import TypeVar, cast

from torch import Tensor

from ..priors.compiled_kernel import is_compilable
from ..priors.covariance import Covariance
from ..priors.metric import metric_transform
from .base import Product

Term = TypeVar("Term", bound=Covariance)


def belongs_on_host(term: Covariance, x: Tensor) -> bool:
    """Whether a term leaves the GPU: it does if it is recognised, in up to three dimensions."""
    return is_compilable(term) and metric_transform(term, x).shape[1] <= 3


def host_term(term: Term) -> Term:
    """The term with its tensors on the host. It must call none of the user's code."""
    if all(tensor.is_cpu for tensor in term.tensors()):
        return term
    return cast(Term, term.with_tensors([tensor.cpu() for tensor in term.tensors()]))


class HostProduct(Product):
    """A product on the host, which copies its columns there and its result back."""

    def __init__(self, product: Product) -> None:
        self.product, self.backend, self.seconds = product, product.backend, product.seconds

    def __call__(self, rhs: Tensor) -> Tensor:
        return self.product(rhs.cpu()).to(rhs.device)
