"""The expected squared bias of a local fit under the bias model. See "The smoothing term" in docs/methods.md.

The prior says how the bias differs from target to target. Its overall size comes from the posterior:
the data fix a field's broad slopes far better than the prior's variance, fitted to all scales, does.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Annotated

import torch
from torch import Tensor

from ...glm._outcome import Outcome
from .._regression import Regression
from .._smoother import LocalFits
from ._bias_model import BiasModel, LikelihoodSample
from ._contrasts import Contrasts

# Wider neighbourhoods are summarised by landmarks, since the work grows with the square of the width.
WIDEST = 700
_WEIGHTS_PER_CHUNK = 1 << 20
_CALIBRATION_TARGETS = 700


class Bias:
    """The second moment of ``A (x' beta(z)) - beta(target)`` over the random fields ``beta``."""

    def __init__(self, regression: Regression, model: BiasModel, evidence: LikelihoodSample) -> None:
        self._regression = regression
        self.model = model
        # The row whose site stands for each row's, by how many times the rows are thinned to half.
        self._stand_ins = {0: _last_row_of_node(regression.groups)}
        self.share = self._posterior_share(evidence)

    def covariance(
        self, fits: LocalFits, operator: Annotated[Tensor, "m p K"], targets: Annotated[Tensor, "m c F"]
    ) -> Annotated[Tensor, "m p p"]:
        model = self.model
        chunks = self._contrasts(fits, operator, targets)
        prior = torch.cat([contrasts.prior_covariance(model) for _, contrasts in chunks])
        scale = self.share.sqrt()
        total = scale[:, None] * prior * scale
        return total + self._from_ridge(fits, operator, targets) if self._regression.smoother.ridge else total

    def _from_ridge(
        self, fits: LocalFits, operator: Annotated[Tensor, "m p K"], targets: Annotated[Tensor, "m c F"]
    ) -> Annotated[Tensor, "m p p"]:
        """A ridge also shrinks the coefficients at the target, whose fields are correlated with the contrasts."""
        model, x = self.model, fits.near.gather(self._regression.x)
        shrinkage = operator @ x - torch.eye(x.shape[2], dtype=x.dtype)
        of_mean = shrinkage @ model.mean[:, None]
        total = of_mean @ of_mean.mT
        # The fields are centred, so each site's mean correlation with the rows enters their covariances.
        of_targets = model.mean_correlations_less_one(targets)[..., None, None]
        with_target = model.correlations_less_one(fits.near.gather(model.space.rows), targets[:, None])
        covariances = with_target - self._mean_correlations[:, fits.near.index, None] + of_targets
        for loadings, covariance, variance in zip(model.loadings, covariances, -1 - 2 * of_targets, strict=True):
            shrunk = shrinkage @ loadings[:, None]
            mixed = self.share.sqrt()[:, None] * (operator @ ((x @ loadings[:, None]) * covariance)) @ shrunk.mT
            total += variance * shrunk @ shrunk.mT + mixed + mixed.mT
        return total

    @cached_property
    def _mean_correlations(self) -> Annotated[Tensor, "fields n"]:
        return self.model.mean_correlations_less_one(self.model.space.rows)

    def _contrasts(
        self, fits: LocalFits, operator: Annotated[Tensor, "m p K"], targets: Annotated[Tensor, "m c F"]
    ) -> Iterator[tuple[Annotated[Tensor, "chunk"], Contrasts]]:
        """Chunks of the block's targets, each with the bias from the fields' variation about the target."""
        m, p, width = operator.shape
        model = self.model
        stand_ins = fits.near.gather(self._stand_ins_for(width))
        x = fits.near.gather(self._regression.x)
        loadings = model.loadings
        chunk = max(1, _WEIGHTS_PER_CHUNK // (max(width, WIDEST) * p * max(1, len(model.loadings))))
        for part in torch.arange(m).split(chunk):
            # u = A[term, row] (x' loadings)[row], for each field.
            at_neighbors = operator[part] * torch.einsum("mkp,fp->fmk", x[part], loadings)[:, :, None]
            at_target = -at_neighbors.sum(3, keepdim=True)
            used, position = stand_ins[part].unique(return_inverse=True)
            own_position = len(used) + torch.arange(len(part))[:, None]
            contrasts = Contrasts(
                sites=torch.cat([model.space.rows[used], targets[part]]),
                position=torch.cat([position, own_position], 1),
                weights=torch.cat([at_neighbors, at_target], 3),
            )
            yield part, contrasts

    def _stand_ins_for(self, width: int) -> Annotated[Tensor, "n"]:
        """So thinned that a neighbourhood of ``width`` rows has about ``WIDEST`` different ones at most."""
        halvings = 0
        while width > WIDEST * 2**halvings:
            halvings += 1
        if halvings not in self._stand_ins:
            space = self.model.space
            self._stand_ins[halvings] = space.landmarks(len(space.rows) // 2**halvings)
        return self._stand_ins[halvings]

    def _posterior_share(self, evidence: LikelihoodSample) -> Annotated[Tensor, "p"]:
        """``s``: for each term, the expected squared bias given the responses, over that before seeing them."""
        regression, model = self._regression, self.model
        chosen = evidence.rows[:, :: max(1, evidence.rows.numel() // _CALIBRATION_TARGETS)]
        sample_of = torch.arange(len(chosen)).repeat_interleave(chosen.shape[1])
        chosen = chosen.flatten()
        before, after = torch.zeros_like(model.mean), torch.zeros_like(model.mean)
        for fits in regression.blocks(regression.z[chosen]):
            operator, targets = fits.system.operator(), fits.near.targets
            response = model.sigma2 * fits.whitened(operator).square().sum(2)
            for part, contrasts in self._contrasts(fits, operator, model.space.rows[chosen[targets]]):
                prior = contrasts.prior_covariance(model).diagonal(0, 1, 2).clamp(min=0)
                posterior = prior + self._posterior_change(contrasts, evidence, sample_of[targets[part]])
                # Each target counts by the bias's share of its error, so that no ill-conditioned fit dominates.
                weight = (prior + response[part]).reciprocal().nan_to_num(0, 0)
                weight[fits.system.singular[part]] = 0
                before += (weight * prior).sum(0)
                after += (weight * posterior.clamp(min=0)).sum(0)
        return torch.where(before > 0, after / before, 1.0)

    def _posterior_change(
        self, contrasts: Contrasts, evidence: LikelihoodSample, samples: Annotated[Tensor, "m"]
    ) -> Annotated[Tensor, "m p"]:
        """``(c' C^-1 y)^2 - c' C^-1 c``: what each target's sample of responses adds to its squared bias."""
        model = self.model
        change = model.mean.new_zeros(len(samples), len(model.mean))
        for sample in samples.unique().tolist():
            inside, rows = samples == sample, evidence.rows[sample]
            own = contrasts.of_targets(inside)
            covariance = own.covariance_with_responses(model, self._regression.x[rows], model.space.rows[rows])
            whitened = torch.linalg.solve_triangular(evidence.root[sample], covariance, upper=False)
            expected_bias = (whitened * evidence.whitened[sample]).sum(0)
            explained = whitened.square().sum(0)
            change[inside] = (expected_bias.square() - explained).view(-1, len(model.mean))
        return change


def bias_from_link(
    fits: LocalFits, operator: Annotated[Tensor, "m p K"], outcome: Outcome, pilot: Annotated[Tensor, "n"]
) -> Annotated[Tensor, "m p 1"]:
    """What the curve of the link adds to the bias if the rows' ``x' beta`` are the ``pilot``'s. So does a penalty."""
    noise = fits.near.gather(outcome.weighted(outcome.y - outcome.mean(pilot)))
    expected = fits.working.responses - noise * fits.variances
    return operator @ (expected - fits.near.gather(pilot))[..., None]


def _last_row_of_node(nodes: Annotated[Tensor, "n"]) -> Annotated[Tensor, "n"]:
    last = nodes.new_zeros(int(nodes.max()) + 1).scatter_reduce(0, nodes, torch.arange(len(nodes)), "amax")
    return last[nodes]
