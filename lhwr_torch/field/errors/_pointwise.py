"""The response and smoothing parts of the field's error. See "The errors of the field" in docs/methods.md."""

from typing import Annotated, NamedTuple

from scipy import sparse
from torch import Tensor

from ...inference._estimator import SamplingError
from .._fitted import FittedField
from ..kernels._kernels import Sites
from ..solvers._residuals import noise_with_node_effects


class NoiseCovariance(NamedTuple):
    """In the condensed rows: as the model has it, and as the response part takes it."""

    assumed: Annotated[sparse.csr_array, "r r"]
    observed: Annotated[sparse.csr_array, "r r"] | None  # None: as assumed
    has_node_effects: bool

    @classmethod
    def of(cls, fitted: FittedField, errors: str) -> "NoiseCovariance":
        observed = None if errors == "iid" else fitted.residuals.sandwich(errors == "cluster")
        if fitted.node_effects_are_noise(errors):
            return cls(noise_with_node_effects(fitted.rows, fitted.prior), observed, True)
        return cls(sparse.eye_array(len(fitted.rows.y), format="csr"), observed, False)


def sampling_error(fitted: FittedField, sites: Sites, errors: str, of_nodes: Annotated[Tensor, "p p"]) -> SamplingError:
    """``of_nodes`` is the covariance of the node effects, as far as they are part of a coefficient."""
    noise = NoiseCovariance.of(fitted, errors)
    found = fitted.posterior.pointwise(sites, noise.assumed, noise.observed)
    smoothing = found.covariance - found.assumed
    if not noise.has_node_effects:
        # A target's own effect is part of its coefficient. At a training node, the estimate has caught some of it.
        caught = found.from_own_node @ of_nodes
        smoothing += of_nodes - caught - caught.mT
    return SamplingError(found.observed, smoothing, found.df)
