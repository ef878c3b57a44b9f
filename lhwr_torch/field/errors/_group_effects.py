"""Differences between groups that the locations do not show. See "Group averages" in docs/methods.md.

No field expects a jump between two communities that an embedding mixes. So the model gains an effect of each group on
each standardised term, whose size the responses decide.
"""

import weakref
from collections.abc import Callable
from functools import lru_cache
from typing import Annotated, Any, NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from ...inference._estimator import SumError
from .._fitted import FittedPrior
from ..variances._search import SCEPTICISM

_FEWEST_ROWS_PER_TERM = 10  # the effect of a smaller group could hardly be told from noise
_MOST_ESTIMATED = 100  # the effects of further groups keep their prior
_ROUNDING = 1e-9
_GRID, _LARGEST_SD, _SWEEPS = 100, 2.0, 3


class Missed(NamedTuple):
    """The error that the effects cause in some weighted sums of the estimates."""

    mean: Annotated[Tensor, "B p"]
    variance: Annotated[Tensor, "B p"]


class GroupEffects:
    """Their posterior. An effect's place in a vector is ``group * p + term``, with the largest groups first."""

    def __init__(self, fitted: FittedPrior, codes: Annotated[np.ndarray, "n"]) -> None:
        """``codes`` gives each row's group, or -1."""
        self._basis, p = fitted.basis, len(fitted.basis)
        self._members = _members(codes, _FEWEST_ROWS_PER_TERM * p)
        x = (fitted.x @ fitted.basis).numpy()
        self._is_new = _new_effects(self._members, x)
        self._design = _effects_design(self._members, x) @ sparse.diags_array(self._is_new.astype(float))
        self._estimated = p * min(self._members.shape[1], _MOST_ESTIMATED)
        estimated = fitted.rows.rotation @ self._design[:, : self._estimated]
        responses = sparse.csr_array(fitted.rows.y[:, None].numpy())
        products = fitted.posterior.inner_products(sparse.hstack([estimated, responses], format="csr"))
        information, score = products[:-1, :-1], products[:-1, -1]
        self._sd = fitted.scale * _standard_deviations(fitted.scale**2 * information, fitted.scale * score, p)
        self._covariance = _posterior_covariance(information, self._sd.repeat(self._estimated // p))
        self._mean = self._covariance @ score

    @classmethod
    def apply_to(cls, codes: Annotated[np.ndarray, "n"], p: int) -> bool:
        """Whether some group is large enough to have an effect, and does not hold all rows."""
        return bool((_members(codes, _FEWEST_ROWS_PER_TERM * p).sum(0) < len(codes)).any())

    def missed(self, operators: Annotated[Tensor, "B p n"], weights: Annotated[Tensor, "B n"]) -> Missed:
        """For the sums ``operators @ y``, which aim at the ``weights`` times the coefficients of the rows."""
        caught = torch.from_numpy(operators.flatten(0, 1).numpy() @ self._design).unflatten(0, operators.shape[:2])
        aimed = torch.einsum("bg,jk->bjgk", torch.from_numpy(weights.numpy() @ self._members), self._basis)
        errors = caught - aimed.flatten(2) * torch.from_numpy(self._is_new)
        estimated, further = errors[..., : self._estimated], errors[..., self._estimated :]
        of_further = further.square() @ self._sd.square().repeat(further.shape[2] // len(self._sd))
        return Missed(estimated @ self._mean, ((estimated @ self._covariance) * estimated).sum(2) + of_further)


def with_group_effects(
    fitted: FittedPrior, error: SumError, weights: Annotated[Tensor, "G n"], codes: Annotated[np.ndarray, "n"]
) -> SumError:
    """The ``error`` of the field's own sums, with what the groups' effects add."""
    if not GroupEffects.apply_to(codes, len(fitted.basis)):
        return error
    bias, variance = _effects(weakref.ref(fitted), codes.astype(np.int64).tobytes()).missed(error.operators, weights)
    return error._replace(smoothing=error.smoothing + bias.square() + variance, bias=bias)


@lru_cache(1)
def _effects(fitted: Callable[[], Any], codes: bytes) -> GroupEffects:
    """The sums of many groups come in batches."""
    return GroupEffects(fitted(), np.frombuffer(codes, np.int64))


def _members(codes: Annotated[np.ndarray, "n"], fewest: int) -> Annotated[sparse.csc_array, "n G"]:
    """Ones at the rows of each group that has at least ``fewest``."""
    (rows,) = np.nonzero(codes >= 0)
    sizes = np.bincount(codes[rows])
    members = sparse.csc_array((np.ones(len(rows)), (rows, codes[rows])), shape=(len(codes), len(sizes)))
    return members[:, np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes >= fewest)]]


def _new_effects(
    members: Annotated[sparse.csc_array, "n G"], x: Annotated[np.ndarray, "n p"]
) -> Annotated[np.ndarray, "G*p"]:
    """False where the groups are predictors already, and where earlier terms explain the term within the group."""
    orthonormal, is_new = np.linalg.qr(x).Q, []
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
    log_prior = 2 * steps.log() - SCEPTICISM * grid
    sd = score.new_full((p,), 1 / SCEPTICISM)
    for term in _SWEEPS * list(range(p)):
        sd[term] = 0
        explained = information[term::p] @ _posterior_covariance(information, sd.repeat(len(score) // p))
        values, axes = torch.linalg.eigh(information[term::p, term::p] - explained @ information[:, term::p])
        along_axes = axes.mT @ (score[term::p] - explained @ score)
        growth = 1 + grid[:, None] ** 2 * values.clamp(min=0)
        log_likelihood = ((grid[:, None] * along_axes) ** 2 / growth - growth.log()).sum(1) / 2
        sd[term] = (log_likelihood + log_prior).softmax(0) @ grid
    return sd
