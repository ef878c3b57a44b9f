"""What a fitted field asks of its posterior. ``Posterior`` serves any components, and ``TreePosterior`` a tree's."""

from typing import Annotated, NamedTuple, Protocol

from scipy import sparse
from torch import Tensor

from .._prior import Component, Prior
from ..kernels._kernels import Sites
from ._condensed import Condensed

# A covariance of the condensed responses, in which only the rows of one node are related.
ByNode = Annotated[sparse.csr_array, "r r"]


class Pointwise(NamedTuple):
    """At each target, for the estimate ``A y``."""

    covariance: Annotated[Tensor, "m p p"]  # the posterior's
    assumed: Annotated[Tensor, "m p p"]  # A M A', for the noise that the model assumes
    observed: Annotated[Tensor, "m p p"]  # the same for the observed noise, if that is given
    df: Annotated[Tensor, "m p"]  # of the latter: how many nodes it rests on, in effect
    from_own_node: Annotated[Tensor, "m p p"]  # the sum of A_i x_i' over the target's rows; 0 without node effects


class Solver(Protocol):
    """Given the condensed rows, whose noise has unit variance."""

    rows: Condensed
    prior: Prior
    restricted_loss: float  # (log |C| + log |X' C^-1 X| + y' P y) / 2

    @property
    def is_exact(self) -> bool: ...

    def all_row_weights(self) -> Annotated[Tensor, "r"]:
        """``alpha = P y``."""

    def inner_products(self, values: Annotated[sparse.csr_array, "r B"]) -> Annotated[Tensor, "B B"]:
        """``values' P values``."""

    def mean(self, sites: Sites) -> Annotated[Tensor, "m p"]: ...

    def apply(self, responses: Annotated[Tensor, "r B"], sites: Sites) -> Annotated[Tensor, "m p B"]:
        """``A`` times other responses."""

    def pointwise(self, sites: Sites, assumed: ByNode, observed: ByNode | None) -> Pointwise: ...

    def summed_operators(
        self, sites: Sites, weights: Annotated[Tensor, "G m p"], components: list[Component]
    ) -> Annotated[Tensor, "G p r"]:
        """For each term, weighted sums of ``A`` over the targets, whose coefficients have only these ``components``."""

    def prior_covariance(self, component: Component, weights: Annotated[Tensor, "q r B"]) -> Annotated[Tensor, "B B"]:
        """That of weighted sums of the component's standardised coefficients at the rows."""

    def hat_by_node(self, noise: ByNode) -> tuple[ByNode, float]:
        """The entries of ``S`` between the rows of a node, and the sum of the squares of all its entries.

        ``noise`` is the covariance of all that is not estimated.
        """
