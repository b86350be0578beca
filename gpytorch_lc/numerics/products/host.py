"""Fast products for data on a GPU. Their loops are compiled for the host, so they run there."""

from typing import TypeVar, cast

from torch import Tensor

from ..priors.covariance import Covariance
from .base import Product

Term = TypeVar("Term", bound=Covariance)


def host_term(term: Term) -> Term:
    """For a term that calls none of the user's code."""
    if all(tensor.is_cpu for tensor in term.tensors()):
        return term
    return cast(Term, term.with_tensors([tensor.cpu() for tensor in term.tensors()]))


class HostProduct(Product):
    """Answers on the side where the columns are, so that columns on the host never cross."""

    on_host = True

    def __init__(self, product: Product) -> None:
        self.product, self.backend, self.seconds = product, product.backend, product.seconds

    def __call__(self, rhs: Tensor) -> Tensor:
        return self.product(rhs.cpu()).to(rhs.device)
