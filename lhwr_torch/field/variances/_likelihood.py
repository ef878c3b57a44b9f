"""The likelihood of the variances, with its derivatives. See "Choosing the variances" in docs/methods.md."""

from typing import Annotated, NamedTuple

import torch
from torch import Tensor

from .._prior import Prior
from ..kernels._kernels import NODE, SameLevel, Sites
from ..kernels._matrices import KernelMatrices
from ..solvers._condensed import Cells, Condensed, times
from ._gls import Gls
from ._parameters import Parameters
from ._responses import Mode, Responses, WorkingRows

_AT_MODE = 1e-2  # on the link scale; after a Newton step this short, the error is about its square
_RANK_TOLERANCE = 1e-9


class Point(NamedTuple):
    """The likelihood at some variances, and what its derivatives need."""

    loss: float  # the negative log-likelihood, without its constant
    noise: float
    mode: Mode
    rows: Condensed
    gls: Gls


class Derivatives(NamedTuple):
    """For the change ``D`` of the covariance with each variance."""

    gradient: Annotated[Tensor, "K"]
    traces: Annotated[Tensor, "K"]  # tr(P D), the expectation of the next
    squares: Annotated[Tensor, "K"]  # alpha' D alpha
    information: Annotated[Tensor, "K K"]  # the average of the observed and the expected one


class Likelihood:
    """Of a small table, or of a sample of a large one. All its rows have a positive weight."""

    def __init__(
        self, parameters: Parameters, x: Annotated[Tensor, "n p"], sites: Sites, responses: Responses, restricted: bool
    ) -> None:
        self._parameters, self._x, self._responses, self._restricted = parameters, x, responses, restricted
        self.cells = cells_of(parameters.unit_prior, sites)
        self._to_constants = _orthonormalising(x)
        self._components = parameters.unit_prior.components
        self._matrices = [KernelMatrices(component.kernels, self.cells.sites) for component in self._components]
        if not restricted:  # the restricted likelihood is blind to a constant anyway
            shares = self.cells.of_table.bincount(minlength=len(self.cells)).to(x) / len(x)
            for component, matrices in zip(self._components, self._matrices, strict=True):
                if component.kernels.is_centered:
                    matrices.center(shares)

    def at(self, values: Annotated[Tensor, "K"], near: Point | None = None) -> Point:
        """The search for the mode starts from that of a point ``near`` this one."""
        prior, noise = self._parameters.model(values)

        def solve(working: WorkingRows) -> tuple[Tensor, tuple[Condensed, Gls]]:
            rows = Condensed(self.cells, self._x, *working)
            lower = torch.eye(len(rows.y), dtype=rows.y.dtype)
            for component, matrices in zip(prior.components, self._matrices, strict=True):
                matrices.add_to(lower, rows.x @ component.basis.matrix, component.variances)
            gls = Gls.of(lower, rows.x @ self._to_constants, rows.y)
            return rows.table_weights(gls.weights), (rows, gls)

        start = self._responses.start if near is None else near.mode.linear
        mode, (rows, gls) = self._responses.mode(noise, solve, start, _AT_MODE)
        squares = gls.squares + rows.within_cell_residuals.square().sum()
        loss = gls.half_log_determinant(self._restricted) + squares / 2 + self._responses.loss_of_rows(noise, mode)
        return Point(float(loss), noise, mode, rows, gls)

    def derivatives(self, point: Point) -> Derivatives:
        rows, gls, responses = point.rows, point.gls, self._responses
        inverse = gls.inverse()
        if self._restricted:
            inverse.addmm_(gls.projector, gls.projector.mT, alpha=-1)
        traces, images = [], []  # each image is D alpha
        for component, matrices in zip(self._components, self._matrices, strict=True):
            columns, members = rows.x @ component.basis.matrix, component.basis.members
            traces.append(((matrices.traces(inverse, columns) * component.variances) @ members.mT).flatten())
            of_columns = matrices.times(columns * gls.weights[:, None]) * columns * component.variances[:, None]
            images.append((of_columns @ members.mT).transpose(0, 1).flatten(1))
        # Only the noise also reaches the part of the rows that condensing drops.
        diagonal, within = rows.table_diagonal(inverse), torch.zeros_like(rows.scales)
        if responses.has_noise:
            shape = self._parameters.unit * responses.noise_shape
            whitened = rows.scales * shape * rows.table_weights(gls.weights)
            traces.append((shape @ diagonal)[None])
            images.append(times(rows.rotation, whitened)[:, None])
            within = rows.within_cells(whitened)

        trace, image = torch.cat(traces), torch.cat(images, 1)
        projected = inverse @ image
        if not self._restricted:
            projected -= gls.projector @ (gls.projector.mT @ image)
        squares, information = gls.weights @ image, image.mT @ projected / 2
        squares[-1] += within @ rows.within_cell_residuals
        information[-1, -1] += within @ within / 2
        gradient = (trace - squares) / 2
        if not responses.outcome.is_gaussian:
            # The mode moves by P D alpha over the curvature, and the determinant with it.
            by_mode, by_noise = responses.laplace_slopes(point.noise, point.mode, diagonal)
            gradient += rows.of_table(by_mode[:, None])[:, 0] @ projected
            gradient[-1] += within @ (rows.scales * by_mode) + responses.has_noise * self._parameters.unit * by_noise
        return Derivatives(gradient, trace, squares, information)


def cells_of(prior: Prior, sites: Sites) -> Cells:
    """Rows that no component tells apart share a cell."""
    kernels = [component.kernels for component in prior.components]
    columns = {each.column if isinstance(each, SameLevel) else NODE for each in kernels}
    return Cells.of(sites, prior.terms, sites.levels[:, sorted(columns)])


def _orthonormalising(x: Annotated[Tensor, "n p"]) -> Annotated[Tensor, "p rank"]:
    """It makes the columns orthonormal, and drops what a sample leaves undetermined."""
    sizes = x.norm(dim=0).clamp(min=1e-300)
    _, values, axes = torch.linalg.svd(x / sizes, full_matrices=False)
    kept = values > _RANK_TOLERANCE * values[0]
    return axes[kept].mT / values[kept] / sizes[:, None]
