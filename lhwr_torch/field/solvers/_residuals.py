"""The hat matrix's blocks by node, and what follows from them: left-out errors, traces and rescaled residuals."""

from typing import Annotated

import torch
from scipy import sparse
from torch import Tensor

from ...support._progress import progress
from ._condensed import times
from ._posterior import Posterior
from ._sandwich import Sandwich

_NO_FREEDOM = 1e-9  # a share of the noise that a residual keeps, and that is zero but for rounding


class Residuals:
    """With the noise's covariance ``N``, the residuals are ``N alpha``, and theirs is ``(I - S) N``."""

    def __init__(self, posterior: Posterior) -> None:
        self._rows = rows = posterior.rows
        r, width = len(rows.y), rows.slots.shape[1]
        unit_spread = Sandwich(posterior, sparse.eye_array(r, format="csr"))
        hat = rows.y.new_zeros(r, width)  # each row of S, at the rows of its own node
        fitted = torch.empty_like(rows.y)
        self.hat_squares = 0.0
        for number, block in enumerate(progress(posterior.layout.blocks, "Residuals", len(posterior.layout.blocks))):
            own, operator = block.rows[block.own], posterior.of_fitted_values(number)
            fitted[own] = operator.near @ rows.y[block.rows] + operator.broad @ posterior.weights
            mates = rows.slots[rows.nodes[own]]
            position = block.own.start + torch.searchsorted(own, mates)
            hat[own] = posterior.at_own_rows(operator).gather(1, position) * (mates >= 0)
            one_each = operator._replace(near=operator.near[:, None], broad=operator.broad[:, None])
            self.hat_squares += float(unit_spread(one_each).sum())
        hat_blocks = rows.by_node(hat)
        self.hat_trace = float(hat_blocks.diagonal(0, 1, 2).sum())
        identity, x = torch.eye(width, dtype=hat.dtype), rows.by_node(rows.x)
        prior = posterior.prior
        self.noise: Annotated[Tensor, "N w w"] = (x * prior.node_variance) @ x.mT + prior.sigma2 * identity
        # In coordinates that whiten the noise, I - S is symmetric, and its eigenvalues lie between 0 and 1.
        self._root = torch.linalg.cholesky(self.noise)
        whitened = torch.linalg.solve_triangular(self._root, (identity - hat_blocks) @ self._root, upper=False)
        self._kept, self._axes = torch.linalg.eigh((whitened + whitened.mT) / 2)
        residuals = torch.linalg.solve_triangular(self._root, rows.by_node(rows.y - fitted)[..., None], upper=False)
        self._along_axes = (self._axes.mT @ residuals)[..., 0]

    def left_out(self) -> Annotated[Tensor, "n"]:
        """The errors of the table's rows when their whole node is left out: ``(I - S)^-1`` times its residuals."""
        errors = self._in_table(self._from_axes(self._along_axes / self._kept.clamp(min=_NO_FREEDOM)))
        undetermined = (self._kept < _NO_FREEDOM).any(1)[self._rows.nodes]
        return errors.masked_fill(times(abs(self._rows.rotation).T, undetermined.to(errors)) > 0, torch.inf)

    def sandwich(self, clustered: bool) -> Annotated[sparse.csr_array, "r r"]:
        """An estimate of the noise's covariance, from residuals that are rescaled to its size under the model."""
        # A node that alone determines a coefficient leaves no residual, so the model's size stands in.
        standardised = torch.where(self._kept < _NO_FREEDOM, 1.0, self._along_axes * self._kept.abs().rsqrt())
        noise = self._from_axes(standardised)
        if clustered:
            return self._rows.block_diagonal(noise[:, :, None] * noise[:, None, :])
        turn = self._rows.rotation
        # What condensing removed has lost as many degrees of freedom as the node kept rows.
        lost = torch.from_numpy(turn.power(2).sum(0))
        spare = self._rows.within_node_residuals.square() * torch.where(lost < 1 - _NO_FREEDOM, 1 / (1 - lost), 0)
        plain = times(turn.T, self._rows.by_row(noise)).square()
        squares = torch.where(lost < 1 - _NO_FREEDOM, spare, plain)
        return sparse.csr_array(turn @ sparse.diags_array(squares.numpy()) @ turn.T)

    def _from_axes(self, values: Annotated[Tensor, "N w"]) -> Annotated[Tensor, "N w"]:
        return (self._root @ self._axes @ values[..., None])[..., 0]

    def _in_table(self, by_node: Annotated[Tensor, "N w"]) -> Annotated[Tensor, "n"]:
        return times(self._rows.rotation.T, self._rows.by_row(by_node)) + self._rows.within_node_residuals
