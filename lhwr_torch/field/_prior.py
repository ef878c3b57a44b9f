"""The covariance of the coefficients before any response is seen. See "The field" in docs/methods.md."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Annotated, Any

import torch
from torch import Tensor

from ._basis import Basis
from .kernels._kernels import NODE, Geometric, Kernels, OfDegrees, OfLinks, SameLevel, Sites
from .kernels._on_branches import Brownian, Jumps, OnBranches

# By their name in a saved file.
_KINDS: dict[str, Any] = {
    "geometric": Geometric,
    "same_level": SameLevel,
    "links": OfLinks,
    "degree": OfDegrees,
    "brownian": Brownian,
    "jumps": Jumps,
}


@dataclass(frozen=True, eq=False)
class Component:
    """For each kernel and each standardised term, an independent random effect on that term."""

    name: str
    kernels: Kernels
    basis: Basis
    variances: Annotated[Tensor, "k q"]

    @property
    def is_of_nodes(self) -> bool:
        """The nodes' own effects are not estimated, so that an estimate is a smooth function of its location."""
        return isinstance(self.kernels, SameLevel) and self.kernels.column == NODE

    @property
    def is_of_groups(self) -> bool:
        return isinstance(self.kernels, SameLevel) and self.kernels.column != NODE

    @property
    def is_of_jumps(self) -> bool:
        """Its kernels and variances come from a search of their own, and are fixed while the others are chosen."""
        return isinstance(self.kernels, Jumps)

    @property
    def is_of_steps(self) -> bool:
        """Whether its effects are sums of independent steps, so that a product with its kernels takes linear time."""
        return isinstance(self.kernels, SameLevel | OnBranches)

    def times(self, sites: Sites, values: Annotated[Tensor, "m B"]) -> Annotated[Tensor, "k m B"]:
        assert isinstance(self.kernels, SameLevel | OnBranches)
        return self.kernels.times(sites, values)

    def of_sums(self, sites: Sites, weights: Annotated[Tensor, "q m B"]) -> Annotated[Tensor, "B B"]:
        """The covariance of weighted sums of the standardised coefficients."""
        pairs = zip(weights, self.variances.unbind(1), strict=True)
        total = sum(own.mT @ torch.tensordot(variances, self.times(sites, own), 1) for own, variances in pairs)
        assert isinstance(total, Tensor)
        return (total + total.mT) / 2

    def between(self, a: Sites, b: Sites) -> Annotated[Tensor, "q m n"]:
        """The covariance of each standardised coefficient."""
        return torch.tensordot(self.variances.mT, self.kernels.between(a, b), 1)

    def at(self, sites: Sites) -> Annotated[Tensor, "m q"]:
        return self.kernels.at(sites).mT @ self.variances

    def saved(self) -> dict[str, Any]:
        basis = {"basis": self.basis.matrix, "terms": self.basis.terms, "blocks": self.basis.blocks}
        return {"name": self.name, "kernels": self.kernels.saved(), "variances": self.variances, **basis}

    @classmethod
    def restored(cls, saved: dict[str, Any]) -> "Component":
        arguments = dict(saved["kernels"])
        kernels, basis = (
            _KINDS[arguments.pop("kind")](**arguments),
            Basis(saved["basis"], saved["terms"], saved["blocks"]),
        )
        if saved["variances"].shape != (len(kernels), len(basis.terms)) or len(basis.terms) != len(basis.blocks):
            raise ValueError(f"the variances of {saved['name']!r} do not match its kernels")
        return cls(saved["name"], kernels, basis, saved["variances"])


@dataclass(frozen=True, eq=False)
class Prior:
    """The coefficients are free constants plus these components."""

    components: list[Component]
    terms: int

    @property
    def estimated(self) -> list[Component]:
        return [component for component in self.components if not component.is_of_nodes]

    @property
    def located(self) -> list[Component]:
        """Those that follow the nodes' places. They share one basis."""
        return [component for component in self.estimated if not component.is_of_groups]

    @property
    def of_nodes(self) -> Component | None:
        return next((component for component in self.components if component.is_of_nodes), None)

    def with_components(self, components: list[Component]) -> "Prior":
        return replace(self, components=components)

    @cached_property
    def _distinct_directions(self) -> tuple[Annotated[Tensor, "p Q"], dict[Component, Annotated[Tensor, "q"]]]:
        matrices = [component.basis.matrix for component in self.estimated]
        if not matrices:
            return torch.zeros(self.terms, 0, dtype=torch.float64), {}
        directions, positions = torch.cat(matrices, 1).unique(dim=1, return_inverse=True)
        parts = positions.split([matrix.shape[1] for matrix in matrices])
        return directions, dict(zip(self.estimated, parts, strict=True))

    @property
    def directions(self) -> Annotated[Tensor, "p Q"]:
        """The distinct columns of the estimated components' bases. Solvers work with these, which may be few."""
        return self._distinct_directions[0]

    def positions(self, component: Component) -> Annotated[Tensor, "q"]:
        """Those of its columns among the ``directions``."""
        return self._distinct_directions[1][component]


def covariance_of_rows(
    components: list[Component], sites: Sites, x: Annotated[Tensor, "n p"]
) -> Annotated[Tensor, "n n"]:
    """That of ``x' beta``. It is differentiable if the kernels are."""
    total = x.new_zeros(len(x), len(x))
    for component in components:
        columns = x @ component.basis.matrix
        for kernel, variances in zip(component.kernels.between(sites, sites), component.variances, strict=True):
            total = torch.addcmul(total, kernel, (columns * variances) @ columns.mT)
    return total
