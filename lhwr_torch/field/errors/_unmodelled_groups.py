"""Differences between groups that the locations do not show. See "Effects and averages" in docs/methods.md.

No field expects a jump between two communities that an embedding mixes. So the model gains an effect of each group on
each standardised term, whose size the responses decide.
"""

from typing import Annotated
from weakref import WeakKeyDictionary

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from ...inference._estimator import GroupError, SumError
from .._fitted import FittedField
from ..variances._parameters import SD_PRIOR_RATE
from ..variances._responses import Responses

_FEWEST_ROWS_PER_TERM = 10  # the effect of a smaller group could hardly be told from noise
_MOST_ESTIMATED = 100  # the effects of further groups keep their prior
_ROUNDING = 1e-9
_GRID, _LARGEST_SD, _SWEEPS = 100, 2.0, 3


class UnmodelledGroups:
    """Their posterior. An effect's place in a vector is ``group * q + term``, with the largest groups first."""

    def __init__(self, fitted: FittedField, codes: Annotated[np.ndarray, "n"]) -> None:
        """``codes`` gives each row's group, or -1."""
        data, rows, self.codes = fitted.data, fitted.rows, codes
        self._basis = fitted.prior.located[0].basis.matrix
        x, q = data.x @ self._basis, self._basis.shape[1]
        self._members = _members(codes, _FEWEST_ROWS_PER_TERM * q)
        self._is_new = _new_effects(self._members, x.numpy(), data.x.numpy())
        self._design = _effects_design(self._members, x.numpy()) @ sparse.diags_array(self._is_new.astype(float))
        self._estimated = q * min(self._members.shape[1], _MOST_ESTIMATED)
        estimated = rows.rotation @ sparse.diags_array(rows.scales.numpy()) @ self._design[:, : self._estimated]
        responses = sparse.csr_array(rows.y[:, None].numpy())
        products = fitted.posterior.inner_products(sparse.hstack([estimated, responses], format="csr"))
        information, score = products[:-1, :-1], products[:-1, -1]
        scale = Responses.of(data).unit ** 0.5
        self._sd = scale * _standard_deviations(scale**2 * information, scale * score, q)
        self._covariance = _posterior_covariance(information, self._sd.repeat(self._estimated // q))
        self._mean = self._covariance @ score

    def missed(self, operators: Annotated[Tensor, "G p n"], weights: Annotated[Tensor, "G n p"]) -> GroupError:
        """What the effects add to the error of the sums ``operators @ y``, which aim at these ``weights``."""

        def by_effect(values: Annotated[Tensor, "G p n"], matrix: sparse.sparray) -> Annotated[Tensor, "G p B"]:
            return torch.from_numpy(values.flatten(0, 1).numpy() @ matrix).unflatten(0, values.shape[:2])

        aimed = by_effect(weights.mT, self._members)[..., None] * self._basis[:, None]
        errors = by_effect(operators, self._design) - aimed.flatten(2) * torch.from_numpy(self._is_new)
        estimated, further = errors[..., : self._estimated], errors[..., self._estimated :]
        of_further = further.square() @ self._sd.square().repeat(further.shape[2] // len(self._sd))
        return GroupError(estimated @ self._mean, ((estimated @ self._covariance) * estimated).sum(2) + of_further)


# The sums of many groups come in batches, so each field's last effects are kept.
_LAST: WeakKeyDictionary[FittedField, UnmodelledGroups] = WeakKeyDictionary()


def has_large_group(codes: Annotated[np.ndarray, "n"], terms: int) -> bool:
    """Whether some group is large enough to have an effect, and does not hold all rows."""
    return bool((_members(codes, _FEWEST_ROWS_PER_TERM * terms).sum(0) < len(codes)).any())


def group_error(
    fitted: FittedField, error: SumError, weights: Annotated[Tensor, "G n p"], codes: Annotated[np.ndarray, "n"]
) -> GroupError:
    """The ``error`` of the field's own sums, with what the groups' effects add."""
    if not fitted.prior.located or not has_large_group(codes, len(fitted.data.varying)):
        return GroupError(torch.zeros_like(error.estimate), error.sampling_variance)
    effects = _LAST.get(fitted)
    if effects is None or not np.array_equal(effects.codes, codes):
        effects = _LAST[fitted] = UnmodelledGroups(fitted, codes)
    missed = effects.missed(error.operators, weights)
    return GroupError(missed.mean, error.sampling_variance + missed.variance)


def _members(codes: Annotated[np.ndarray, "n"], fewest: int) -> Annotated[sparse.csc_array, "n G"]:
    """Ones at the rows of each group that has at least ``fewest``."""
    (rows,) = np.nonzero(codes >= 0)
    sizes = np.bincount(codes[rows])
    members = sparse.csc_array((np.ones(len(rows)), (rows, codes[rows])), shape=(len(codes), len(sizes)))
    return members[:, np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes >= fewest)]]


def _new_effects(
    members: Annotated[sparse.csc_array, "n G"], x: Annotated[np.ndarray, "n q"], terms: Annotated[np.ndarray, "n p"]
) -> Annotated[np.ndarray, "G*q"]:
    """False where the groups are predictors already, and where earlier terms explain the term within the group."""
    orthonormal, is_new = np.linalg.qr(terms).Q, []
    for rows in np.split(members.indices, members.indptr[1:-1]):
        squares = (x[rows] ** 2).sum(0)
        beyond_all_terms = squares - ((orthonormal[rows].T @ x[rows]) ** 2).sum(0)
        beyond_earlier = squares.copy()
        for term in range(1, x.shape[1]):
            earlier, column = x[rows, :term], x[rows, term]
            beyond_earlier[term] = ((column - earlier @ np.linalg.lstsq(earlier, column, _ROUNDING)[0]) ** 2).sum()
        is_new.append(np.minimum(beyond_all_terms, beyond_earlier) > _ROUNDING * len(rows))
    return np.concatenate(is_new)


def _effects_design(
    members: Annotated[sparse.csc_array, "n G"], x: Annotated[np.ndarray, "n p"]
) -> Annotated[sparse.csc_array, "n G*p"]:
    (rows, groups), (n, p) = members.nonzero(), x.shape
    places = rows.repeat(p), (p * groups[:, None] + np.arange(p)).ravel()
    return sparse.csc_array((x[rows].ravel(), places), shape=(n, p * members.shape[1]))


def _posterior_covariance(information: Annotated[Tensor, "k k"], sd: Annotated[Tensor, "k"]) -> Tensor:
    whitened = torch.eye(len(sd), dtype=sd.dtype) + sd[:, None] * information * sd
    return sd[:, None] * torch.linalg.inv(whitened) * sd


def _standard_deviations(
    information: Annotated[Tensor, "k k"], score: Annotated[Tensor, "k"], p: int
) -> Annotated[Tensor, "p"]:
    """The posterior mean of each term's, in turn, on a grid that is finest near zero."""
    steps = torch.linspace(0, 1, _GRID, dtype=score.dtype)[1:]
    grid = _LARGEST_SD * steps**3
    log_prior = 2 * steps.log() - SD_PRIOR_RATE * grid
    sd = score.new_full((p,), 1 / SD_PRIOR_RATE)
    for term in _SWEEPS * list(range(p)):
        sd[term] = 0
        explained = information[term::p] @ _posterior_covariance(information, sd.repeat(len(score) // p))
        values, axes = torch.linalg.eigh(information[term::p, term::p] - explained @ information[:, term::p])
        along_axes = axes.mT @ (score[term::p] - explained @ score)
        growth = 1 + grid[:, None] ** 2 * values.clamp(min=0)
        log_likelihood = ((grid[:, None] * along_axes) ** 2 / growth - growth.log()).sum(1) / 2
        sd[term] = (log_likelihood + log_prior).softmax(0) @ grid
    return sd
