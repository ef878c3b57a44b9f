"""The hat matrix's blocks by node, and what follows from them: left-out errors, traces and rescaled residuals."""

from typing import Annotated, NamedTuple

import torch
from scipy import sparse
from torch import Tensor

from .._prior import Prior
from ._condensed import Condensed, times
from ._solver import Solver

_NO_FREEDOM = 1e-11  # a share of the noise that a residual keeps, and that is zero but for rounding


def noise_with_node_effects(rows: Condensed, prior: Prior) -> Annotated[sparse.csr_array, "r r"]:
    """``N``: the covariance of all that is not estimated."""
    identity = sparse.eye_array(len(rows.y), format="csr")
    if prior.of_nodes is None:
        return identity
    loadings = rows.x @ prior.of_nodes.basis.matrix * prior.of_nodes.variances.sqrt()
    return identity + rows.cells.block_diagonal([loadings[own] @ loadings[own].mT for own in rows.cells.by_node])


class _Nodes(NamedTuple):
    """Those with ``w`` rows. Where the noise is white, ``I - S`` is symmetric, with eigenvalues from 0 to 1."""

    rows: Annotated[Tensor, "nodes w"]
    axes: Annotated[Tensor, "nodes w w"]  # its eigenvectors, times the root of the noise's covariance
    kept: Annotated[Tensor, "nodes w"]  # its eigenvalues
    residuals: Annotated[Tensor, "nodes w"]  # along those axes


class Residuals:
    """With the noise's covariance ``N``, the residuals are ``N alpha``, and theirs is ``(I - S) N``."""

    def __init__(self, posterior: Solver) -> None:
        self._rows = rows = posterior.rows
        noise = noise_with_node_effects(rows, posterior.prior)
        hat, self.hat_squares = posterior.hat_by_node(noise)
        self.hat_trace = float(hat.trace())
        residuals, self._nodes = times(noise, posterior.all_row_weights()), []
        for own, of_noise, of_hat in zip(rows.cells.by_node, *map(rows.cells.blocks_of, (noise, hat)), strict=True):
            root = torch.linalg.cholesky(of_noise)
            whitened = torch.linalg.solve_triangular(root, root - of_hat @ root, upper=False)
            kept, axes = torch.linalg.eigh((whitened + whitened.mT) / 2)
            along = axes.mT @ torch.linalg.solve_triangular(root, residuals[own, None], upper=False)
            self._nodes.append(_Nodes(own, root @ axes, kept, along[..., 0]))

    def left_out(self) -> Annotated[Tensor, "n"]:
        """The whitened errors of the table's rows when their node is left out: ``(I - S)^-1`` times its residuals."""
        rows, undetermined = self._rows, torch.zeros_like(self._rows.y)
        errors = self._from_axes([nodes.residuals / nodes.kept.clamp(min=_NO_FREEDOM) for nodes in self._nodes])
        for nodes in self._nodes:
            undetermined[nodes.rows[(nodes.kept < _NO_FREEDOM).any(1)]] = 1
        errors = times(rows.rotation.T, errors) + rows.within_cell_residuals
        return errors.masked_fill(undetermined[rows.cells.of_table] > 0, torch.inf)

    def sandwich(self, clustered: bool) -> Annotated[sparse.csr_array, "r r"]:
        """An estimate of the noise's covariance, from residuals that are rescaled to its size under the model."""
        # A node that alone determines a coefficient leaves no residual, so the model's size stands in.
        noise = self._from_axes(
            [
                torch.where(each.kept < _NO_FREEDOM, 1.0, each.residuals * each.kept.abs().rsqrt())
                for each in self._nodes
            ]
        )
        cells, rotation = self._rows.cells, self._rows.rotation
        if clustered:
            return cells.block_diagonal([noise[own, None] * noise[own][:, None] for own in cells.by_node])
        # What condensing removed has lost as many degrees of freedom as the cell kept rows.
        lost = torch.from_numpy(rotation.power(2).sum(0))
        of_cells = self._rows.within_cell_residuals.square() / (1 - lost)
        squares = torch.where(lost < 1 - _NO_FREEDOM, of_cells, times(rotation.T, noise).square())
        return sparse.csr_array(rotation @ sparse.diags_array(squares.numpy()) @ rotation.T)

    def _from_axes(self, values: list[Annotated[Tensor, "nodes w"]]) -> Annotated[Tensor, "r"]:
        result = torch.empty_like(self._rows.y)
        for nodes, along in zip(self._nodes, values, strict=True):
            result[nodes.rows] = (nodes.axes @ along[..., None])[..., 0]
        return result
