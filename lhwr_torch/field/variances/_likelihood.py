"""The likelihood of the variances, with its derivatives. See "Choosing the variances" in docs/methods.md."""

from typing import Annotated, NamedTuple

import torch
from torch import Tensor

from .._prior import Prior
from ..kernels._kernels import NODE, SameLevel, Sites
from ..solvers._condensed import Cells, Condensed, times
from ..solvers._tree_posterior import suits_tree_solver
from ._parameters import Parameters
from ._responses import Mode, Responses, WorkingRows
from ._systems import DenseSystem, Solution, TreeSystem

_AT_MODE = 1e-2  # on the link scale; after a Newton step this short, the error is about its square


class Point(NamedTuple):
    """The likelihood at some variances, and what its derivatives need."""

    loss: float  # the negative log-likelihood, without its constant
    noise: float
    mode: Mode
    rows: Condensed
    solution: Solution


class Derivatives(NamedTuple):
    """For the change ``D`` of the covariance with each variance."""

    gradient: Annotated[Tensor, "K"]
    traces: Annotated[Tensor, "K"]  # tr(P D), the expectation of the next
    squares: Annotated[Tensor, "K"]  # alpha' D alpha
    information: Annotated[Tensor, "K K"]  # the average of the observed and the expected one


class Likelihood:
    """Of a table that is small or on a tree, or of a sample of a large one. All its rows have a positive weight."""

    def __init__(
        self, parameters: Parameters, x: Annotated[Tensor, "n p"], sites: Sites, responses: Responses, restricted: bool
    ) -> None:
        self._parameters, self._x, self._responses = parameters, x, responses
        prior = parameters.model(parameters.start())[0]
        self.cells = cells_of(prior, sites)
        self._system = (
            TreeSystem(prior, self.cells, restricted)
            if suits_tree_solver(prior, sites)
            else DenseSystem(prior, self.cells, x, restricted)
        )

    def at(self, values: Annotated[Tensor, "K"], near: Point | None = None) -> Point:
        """The search for the mode starts from that of a point ``near`` this one."""
        prior, noise = self._parameters.model(values)

        def solve(working: WorkingRows) -> tuple[Tensor, tuple[Condensed, Solution]]:
            rows = Condensed(self.cells, self._x, *working)
            solution = self._system.solve(prior, rows)
            return rows.table_weights(solution.weights), (rows, solution)

        start = self._responses.start if near is None else near.mode.linear
        mode, (rows, solution) = self._responses.mode(noise, solve, start, _AT_MODE)
        of_rows = rows.within_cell_residuals.square().sum() / 2 + self._responses.loss_of_rows(noise, mode)
        return Point(solution.loss + float(of_rows), noise, mode, rows, solution)

    def derivatives(self, point: Point) -> Derivatives:
        rows, weights, inverse, responses = (
            point.rows,
            point.solution.weights,
            point.solution.inverse(),
            self._responses,
        )
        traces, images = [], []  # each image is D alpha
        for number, component in enumerate(self._parameters.unit_prior.components):
            columns, members = rows.x @ component.basis.matrix, component.basis.members
            traces.append(((inverse.traces[number] * component.variances) @ members.mT).flatten())
            of_columns = self._system.times(number, columns * weights[:, None]) * columns * component.variances[:, None]
            images.append((of_columns @ members.mT).transpose(0, 1).flatten(1))
        # Only the noise also reaches the part of the rows that condensing drops.
        diagonal, within = rows.table_diagonal(inverse.blocks), torch.zeros_like(rows.scales)
        if responses.has_noise:
            shape = self._parameters.unit * responses.noise_shape
            whitened = rows.scales * shape * rows.table_weights(weights)
            traces.append((shape @ diagonal)[None])
            images.append(times(rows.rotation, whitened)[:, None])
            within = rows.within_cells(whitened)

        trace, image = torch.cat(traces), torch.cat(images, 1)
        projected = inverse.projected(image)
        squares, information = weights @ image, image.mT @ projected / 2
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
