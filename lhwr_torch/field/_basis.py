"""Standardised terms, so that the model depends on neither a predictor's unit and origin nor a category's baseline.

See "Standardised terms" in docs/methods.md.
"""

from typing import Annotated, NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..support._untraced import untraced

_CLIPPED_AT = 4  # standard deviations
_SD_PER_MAD, _SD_PER_MEAN_DEVIATION = 1.4826, 1.2533  # of a normal law
_ROUNDING = 1e-9


class Basis(NamedTuple):
    """Coefficients ``b`` of the columns of ``x @ matrix`` are the coefficients ``matrix @ b`` of ``x``."""

    matrix: Annotated[Tensor, "p q"]
    terms: list[int]  # the column of x behind each
    blocks: list[int]  # each column's block, numbered from zero; a block shares its variances

    def of_columns(self, kept: list[int]) -> "Basis":
        numbers = {block: number for number, block in enumerate(dict.fromkeys(self.blocks[j] for j in kept))}
        return Basis(self.matrix[:, kept], [self.terms[j] for j in kept], [numbers[self.blocks[j]] for j in kept])

    @property
    def members(self) -> Annotated[Tensor, "blocks q"]:
        """Ones where a column belongs to a block."""
        return self.matrix.new_tensor([[own == block for own in self.blocks] for block in sorted({*self.blocks})])

    @property
    def own_loadings(self) -> Annotated[Tensor, "q q"]:
        """How each column moves the coefficients of its own block, while the blocks above it are at their means."""
        return self.matrix[self.terms] * (self.members.mT @ self.members)


class _Block(NamedTuple):
    columns: list[int]
    parents: list[int]  # the columns of the intercept, and of the lower-order terms
    factors: list[tuple[list[int], int]]  # the main effects of which it is a product, each with its power


def standardised(x: Annotated[Tensor, "n p"], terms: list[int], counts: Annotated[Tensor, "n"]) -> Basis:
    """Of the columns ``terms``, with each row counted so many times. It is differentiable in ``x``.

    Each block is taken net of its parents, and whitened to a total variance of one.
    """
    own, identity = x[:, terms], torch.eye(len(terms), dtype=x.dtype, device=x.device)
    columns, numbers = {}, [0] * len(terms)
    for number, block in enumerate(_blocks_of(own)):
        weights = counts / counts.sum()
        for main, power in block.factors:
            weights = weights * _shrinkage(own[:, main].sum(1)) ** (2 * power)
        used = block.parents + block.columns
        # In X = QR, the last columns of the inverse of R give the residuals on the parents, whitened.
        triangle = torch.linalg.qr(weights.sqrt()[:, None] * own[:, used]).R
        triangle = triangle * triangle.diagonal().sign()[:, None]
        inverse = torch.linalg.solve_triangular(triangle, identity[: len(used), : len(used)], upper=True)
        whitened = identity[:, used] @ inverse[:, len(block.parents) :] / len(block.columns) ** 0.5
        for column, values in zip(block.columns, whitened.unbind(1), strict=True):
            columns[column], numbers[column] = values, number
    embed = torch.eye(x.shape[1], dtype=x.dtype, device=x.device)[:, terms]
    matrix = embed @ torch.stack([columns[j] for j in range(len(terms))], 1) if terms else embed
    return Basis(matrix, terms, numbers)


def robust_variance(values: Annotated[Tensor, "n"]) -> Annotated[Tensor, ""]:
    """That of the values clipped at four mean absolute deviations. A MAD would vanish where most values are alike."""
    deviations = values - _median(values)
    limit = _CLIPPED_AT * _SD_PER_MEAN_DEVIATION * deviations.abs().mean()
    return deviations.clamp(-limit, limit).var(correction=0)


def _shrinkage(values: Annotated[Tensor, "n"]) -> Annotated[Tensor, "n"]:
    """The factor by which clipping shortens each value's distance from the median. Without a MAD it is 1."""
    distances = (values - _median(values)).abs()
    limit = _CLIPPED_AT * _SD_PER_MAD * _median(distances)
    is_far = (distances > limit) & (limit > _ROUNDING * distances.amax())
    return torch.where(is_far, limit / torch.where(is_far, distances, 1), 1)


def _median(values: Annotated[Tensor, "n"]) -> Annotated[Tensor, ""]:
    ordered = values.sort().values
    return (ordered[(len(values) - 1) // 2] + ordered[len(values) // 2]) / 2


def _blocks_of(x: Annotated[Tensor, "n q"]) -> list[_Block]:
    found: list[list[_Block]] = []

    def record(x: Tensor) -> tuple[Tensor, ...]:
        found.append(_blocks(x.cpu().numpy()))
        return ()

    untraced(record, x)
    if any(blocks != found[0] for blocks in found):
        raise ValueError("The tables of one batch must have the same intercept, categories and interactions.")
    return found[0]


def _blocks(x: Annotated[ndarray, "n q"]) -> list[_Block]:
    """Read from the values, so that columns which were made by hand count as those of a formula do."""
    is_constant = (x == x[:1]).all(0)
    products = _products(x, is_constant)
    mains = _main_effects(x, [j for j in range(x.shape[1]) if j not in products and not is_constant[j]])
    powers = np.zeros((x.shape[1], len(mains)), int)
    for number, main in enumerate(mains):
        powers[main, number] = 1
    for column, (first, second) in products.items():
        powers[column] = powers[first] + powers[second]

    # The products of the same main effects form a block.
    by_key: dict[tuple[frozenset[int], bool], list[int]] = {}
    for column in range(x.shape[1]):
        by_key.setdefault((frozenset(np.flatnonzero(powers[column]).tolist()), column in products), []).append(column)
    # Without an intercept, the indicators of all levels of a category stand for it.
    for_intercept = [] if is_constant.any() else next((main for main in mains if (x[:, main].sum(1) == 1).all()), [])
    blocks = []
    for (key, is_product), columns in by_key.items():
        lower = [j for (other, _), own in by_key.items() if other <= key for j in own if is_product or other < key]
        slope = _slope_of(x, columns, mains)
        parents = sorted({*lower, *for_intercept, *slope, *_splitting(x, columns, mains)} - {*columns})
        factors = [(slope or mains[m], int(powers[columns, m].max())) for m in sorted(key)]
        blocks.append(_Block(columns, parents, factors))
    return blocks


def _products(x: Annotated[ndarray, "n q"], is_constant: Annotated[ndarray, "q"]) -> dict[int, tuple[int, int]]:
    """For each column that is the product of two earlier ones, those two."""
    # Equal columns have equal inner products with any vector, and other columns almost never.
    probe = np.random.default_rng(0).uniform(1, 2, len(x))
    of_pairs, of_columns, sizes = x.T @ (probe[:, None] * x), probe @ x, probe @ np.abs(x)
    found = {}
    for column in np.flatnonzero(~is_constant).tolist():
        is_near = np.abs(of_pairs[:column, :column] - of_columns[column]) <= 1e-5 * sizes[column]
        for first, second in np.argwhere(np.triu(is_near)).tolist():
            if np.allclose(x[:, first] * x[:, second], x[:, column], rtol=1e-5, atol=0):
                found[column] = first, second
                break
    return found


def _main_effects(x: Annotated[ndarray, "n q"], columns: list[int]) -> list[list[int]]:
    """Successive columns of which no row has two are one effect: a category's indicators, or a slope in each level."""
    mains: list[list[int]] = []
    for column in columns:
        last = mains[-1] if mains else []
        is_alike = bool(last) and _is_indicator(x[:, last[0]]) == _is_indicator(x[:, column])
        if is_alike and not x[x[:, column] != 0][:, last].any():
            last.append(column)
        else:
            mains.append([column])
    return mains


def _slope_of(x: Annotated[ndarray, "n q"], columns: list[int], mains: list[list[int]]) -> list[int]:
    """The slope from which these ``columns`` are the levels' departures, as in ``x + x:g``."""
    if columns not in mains or _is_indicator(x[:, columns[0]]):
        return []
    values = x[:, columns].sum(1)
    earlier = (main for main in mains if len(main) == 1 and main < columns)
    return next((main for main in earlier if (x[:, main[0]] == values)[values != 0].all()), [])


def _splitting(x: Annotated[ndarray, "n q"], columns: list[int], mains: list[list[int]]) -> list[int]:
    """The indicators of the category that splits a slope into these ``columns``, as in ``g + g:x``."""
    if columns not in mains or len(columns) == 1 or _is_indicator(x[:, columns[0]]):
        return []
    for main in mains:
        if _is_indicator(x[:, main[0]]) and any(x[x[:, column] != 0, main[0]].all() for column in columns):
            return main
    return []


def _is_indicator(values: Annotated[ndarray, "n"]) -> bool:
    return bool(((values == 0) | (values == 1)).all())


def standardising_basis(x: Annotated[Tensor, "n p"], constant: Annotated[Tensor, "p"]) -> Annotated[Tensor, "p p"]:
    """The plain one: each column gets a mean square of one, and beside an intercept a mean of zero.

    ``constant`` is what ``constant_column`` gives. A column that does not vary becomes zero. Released fields were
    fitted in this basis, so it must not change.
    """
    means = x.mean(0) * (constant == 0)
    centering = torch.eye(x.shape[1], dtype=x.dtype, device=x.device) - constant[:, None] * means
    size = (x @ centering).square().mean(0).sqrt()
    varies = size > 1e-12 * x.abs().amax(0)
    return centering * torch.where(varies, 1 / size, 0)
