"""The Laplace covariance: the inverse of the Fisher information plus the prior's precision, given r0 and T."""

from typing import Annotated

import numpy as np
import torch
from numpy import ndarray
from scipy import sparse
from scipy.spatial import KDTree
from torch import Tensor

from lhwr_torch import LocationCovariance
from lhwr_torch.internal import Caveat, Risk, compiled, from_normal, over_ranges, stretch_matrix, without_rigid_motion

from ._information import block_diagonal, information_root, whitened_root, whitening_of
from ._model import Likelihood, State
from ._pair_terms import Pairs, score

DENSE_UP_TO = 4000  # coordinates
_DRAWS_PER_BATCH = 64
_TOLERATED_LOOSE_SHARE = 0.25
_STOPPED_EARLY = "The solver behind the covariance stopped early, so broad errors of the layout may be understated."
_TOLERANCE, _MOST_STEPS = 1e-2, 1500


def laplace_covariance(likelihood: Likelihood, state: State, draws: int) -> tuple[LocationCovariance, list[str]]:
    """``Sigma = P S H^-1 S P'`` with ``H = R'R + I / s^2``, and notes. See "The Laplace covariance" in docs/methods.md.

    Exact for a small graph. For a large one, it is estimated from ``draws`` random vectors with that covariance.
    """
    n, d = state.q.shape
    points, nodes, pairs = likelihood.terms(state)
    at_owner, at_partner = information_root(state, state.q, pairs, likelihood.weight_information)
    root = at_owner + at_partner
    del at_owner, at_partner  # on a large graph they would double the memory
    prior_precision = likelihood.spread**-2
    # From the same sample of pairs: the blocks of another one would condition the solver badly.
    scores = score(points, nodes, pairs, state.a, state.b)

    # A factor F of the covariance in normal coordinates: F F' = H^-1.
    exact = n * d <= DENSE_UP_TO and not likelihood.source.sampled
    root = root if exact else root[_near_together(state, pairs)]
    if likelihood.given is not None:
        root = sparse.vstack([root, block_diagonal(likelihood.given.root.contiguous())], format="csr")
    if exact:
        factor, converged = _exact_factor(root, prior_precision), True
    else:
        blocks = likelihood.precision_blocks(state.q, scores)
        factor, converged = _drawn_factor(root, prior_precision, blocks, draws, likelihood.rng)

    # S takes it to frame coordinates, and P takes out what moves all points rigidly, unless a prior holds them.
    projected = stretch_matrix(state.q) @ factor.unflatten(0, (n, d))
    if likelihood.given is None:
        projected = without_rigid_motion(from_normal(state.q), projected, weights=torch.from_numpy(scores.information))
    covariance = LocationCovariance(projected, draws=None if exact else draws)
    notes = [] if converged else [_STOPPED_EARLY]
    return covariance, notes + _notes_on_loose_nodes(factor.unflatten(0, (n, d)), likelihood.spread)


def _notes_on_loose_nodes(factor: Annotated[Tensor, "n d B"], spread: float) -> list[str]:
    """A node is loose if its total variance exceeds that of the prior in one direction.

    A move across the directions toward its partners changes no distance to first order, so the information misses it.
    """
    n, d, _ = factor.shape
    loose = int((torch.linalg.vector_norm(factor, dim=(1, 2)) > spread).sum())
    if d <= 2 or loose <= _TOLERATED_LOOSE_SHARE * n:
        return []
    problem = (
        f"{loose} of {n} nodes have too few links to fix them in {d} dimensions, so intervals that count the error of "
        "the locations can be far too wide."
    )
    return [Caveat(Risk.PRECISION, problem, "For narrower ones, embed with dim=2.")]


def _exact_factor(root: Annotated[sparse.csr_array, "pairs M"], prior_precision: float) -> Annotated[Tensor, "M M"]:
    """``F = L'^-1``, where ``H = L L'``. See "The Laplace covariance" in docs/methods.md."""
    precision = torch.from_numpy((root.T @ root).toarray())
    # Far out, the rounding of the information can exceed the prior, and would make H indefinite.
    precision.diagonal().mul_(1 + 1e-12)
    precision.diagonal().add_(prior_precision)
    lower = torch.linalg.cholesky(precision)
    identity = torch.eye(len(precision), dtype=torch.float64)
    return torch.linalg.solve_triangular(lower.mT, identity, upper=True)


def _near_together(state: State, pairs: Pairs) -> Annotated[ndarray, "pairs"]:
    """An order in which successive pairs share nodes, so that the solver finds these in the cache."""
    rank = np.argsort(KDTree(torch.nn.functional.normalize(state.q).numpy()).indices)
    radii, owner = state.q.norm(dim=1).numpy(), pairs.owner
    outer_end = np.where(radii[owner] > radii[pairs.partner], owner, pairs.partner)
    return np.argsort(rank[outer_end], kind="stable")


def _drawn_factor(
    root: Annotated[sparse.csr_array, "pairs n*d"],
    prior_precision: float,
    blocks: Annotated[Tensor, "n d d"],
    draws: int,
    rng: np.random.Generator,
) -> tuple[Annotated[Tensor, "n*d draws"], bool]:
    """Draws with the covariance ``H^-1``, over ``sqrt(draws)``, and whether the solver converged.

    With ``C = [R; I / s] W`` and standard normal ``e``, the solution of ``C'C x = C'e`` has the covariance
    ``(W'H W)^-1``, so ``W x`` has ``H^-1``. See "The Laplace covariance" in docs/methods.md.
    """
    # W whitens each node's own block of H, which conditions the system well enough for float32.
    whitening = whitening_of(blocks)
    stacked = whitened_root(root, prior_precision, whitening).astype(np.float32)
    streams = rng.spawn(draws)  # one for each draw, so that the number of threads changes nothing

    def solve_batch(first: int, last: int) -> tuple[Annotated[ndarray, "n*d batch"], bool]:
        right = [stacked.T @ stream.standard_normal(stacked.shape[0], np.float32) for stream in streams[first:last]]
        return conjugate_gradients(stacked, np.stack(right, 1))

    batches = over_ranges(solve_batch, draws, _DRAWS_PER_BATCH)
    solutions = np.hstack([solution for solution, _ in batches])
    all_converged = all(converged for _, converged in batches)
    return torch.from_numpy(block_diagonal(whitening) @ solutions / draws**0.5), all_converged


def conjugate_gradients(
    root: Annotated[sparse.csr_array, "rows M"], right: Annotated[ndarray, "M B"]
) -> tuple[Annotated[ndarray, "M B"], bool]:
    """The solutions of ``C'C x = right``, with ``C`` the ``root``, and whether they converged.

    ``C`` should already be preconditioned.

    SciPy's solver takes one right-hand side at a time; together they share each pass over the matrix.
    """
    solution, residual, direction = np.zeros_like(right), right.copy(), right.copy()
    size = first = np.einsum("ij,ij->j", residual, residual)
    for _ in range(_MOST_STEPS):
        image = _gram_product(root.indptr, root.indices, root.data, direction)
        step = size / np.einsum("ij,ij->j", direction, image).clip(1e-300)
        solution += step * direction
        residual -= step * image
        before, size = size, np.einsum("ij,ij->j", residual, residual)
        if size.sum() <= _TOLERANCE**2 * first.sum():
            return solution, True
        direction *= size / before.clip(1e-300)
        direction += residual
    return solution, False


@compiled(fastmath=True)
def _gram_product(indptr: ndarray, indices: ndarray, data: ndarray, vectors: ndarray) -> ndarray:
    """``C'C vectors`` in one pass over ``C``. ``C'C`` itself has ``d`` times as many entries."""
    width = vectors.shape[1]
    result, row_value = np.zeros_like(vectors), np.empty(width, vectors.dtype)
    for row in range(len(indptr) - 1):
        row_value[:] = 0
        for entry in range(indptr[row], indptr[row + 1]):
            column, value = np.uint32(indices[entry]), data[entry]
            for k in range(width):
                row_value[k] += value * vectors[column, k]
        for entry in range(indptr[row], indptr[row + 1]):
            column, value = np.uint32(indices[entry]), data[entry]
            for k in range(width):
                result[column, k] += value * row_value[k]
    return result
