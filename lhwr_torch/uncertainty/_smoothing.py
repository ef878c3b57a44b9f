"""The expected squared bias of a linear smoother under the field model.

The prior says how the bias differs from target to target. Its overall size comes from the posterior:
the data fix a field's broad slopes far better than the prior's variance, fitted to all scales, does.
"""

from collections.abc import Iterator
from typing import Annotated, NamedTuple

import torch
from torch import Tensor

from ..fields._marginal_likelihood import Evidence, FieldModel
from ..smoothing._regression import Regression
from ..smoothing._smoother import LocalFits

# Wider neighbourhoods are summarised by landmarks, since the work grows with the square of the width.
WIDEST = 700
_PAIRS_PER_CHUNK = 1 << 20
_CALIBRATION_TARGETS = 700


class _Contrasts(NamedTuple):
    """For each field, the bias as weights on the field's values at the neighbours and then at the target."""

    sites: Annotated[Tensor, "U 2 F"]
    position: Annotated[Tensor, "m K+1"]
    weights: Annotated[Tensor, "2 m p*p K+1"]

    def dense(self, field: int) -> Annotated[Tensor, "m p*p U"]:
        weights = self.weights[field]
        zeros = weights.new_zeros(*weights.shape[:2], len(self.sites))
        return zeros.scatter_add_(2, self.position[:, None].expand_as(weights), weights)


class Bias:
    """The second moment of ``A (x' beta(z)) - beta(target)`` over the random fields ``beta``."""

    def __init__(self, regression: Regression, model: FieldModel, evidence: Evidence) -> None:
        self._regression, self.model = regression, model
        groups, numbers = regression.groups, torch.arange(len(regression.x))
        last = groups.new_zeros(int(groups.max()) + 1).scatter_reduce(0, groups, numbers, "amax")
        # Each row's stand-in, by how many halvings the rows are thinned.
        self._stand_ins = {0: last[groups]}
        self._scale = self._posterior_share(evidence).sqrt()

    def covariance(
        self, fits: LocalFits, operator: Annotated[Tensor, "m p K"], targets: Annotated[Tensor, "m 2 F"]
    ) -> Annotated[Tensor, "m p p"]:
        x, model = fits.near.gather(self._regression.x), self.model
        # Only a ridge keeps the smoother from reproducing a constant.
        excess = operator @ x - torch.eye(x.shape[2], dtype=x.dtype)
        shrunk = torch.cat([excess @ model.mean[:, None], *(excess @ model.fields[:, None])], 2)
        prior = torch.cat([self._prior(part) for part in self._contrasts(fits, operator, targets)])
        return self._scale[:, None] * prior * self._scale + shrunk @ shrunk.mT

    def _contrasts(self, fits: LocalFits, operator: Tensor, targets: Tensor) -> Iterator[_Contrasts]:
        """The bias from the fields' variation about their values at the target, in chunks of targets."""
        (m, p, width), model = operator.shape, self.model
        halvings = ((width - 1) // WIDEST).bit_length()
        if halvings not in self._stand_ins:
            self._stand_ins[halvings] = model.space.landmarks(len(model.space.rows) >> halvings)
        stand_ins, x = fits.near.gather(self._stand_ins[halvings]), fits.near.gather(self._regression.x)
        for part in torch.arange(m).split(max(1, _PAIRS_PER_CHUNK // (max(width, WIDEST) * p * p))):
            used, position = stand_ins[part].unique(return_inverse=True)
            weights = (operator[part, :, None] * (x[part] @ model.fields[:, None]).mT[:, :, None]).flatten(2, 3)
            yield _Contrasts(
                torch.cat([model.space.rows[used], targets[part]]),
                torch.cat([position, len(used) + torch.arange(len(part))[:, None]], 1),
                torch.cat([weights, -weights.sum(3, keepdim=True)], 3),
            )

    def _prior(self, contrasts: _Contrasts) -> Annotated[Tensor, "m p p"]:
        (sites, position, weights), p = contrasts, len(self.model.mean)
        m, width = position.shape

        def form(u: Tensor, correlation: Tensor) -> Tensor:
            return (u @ correlation).view(len(u), p, -1) @ u.view(len(u), p, -1).mT

        # By the pair, one product over all the chunk's sites is far cheaper than a kernel for each target.
        if len(sites) ** 2 * (1 / m + p * p / 200) < width**2:
            shared = self.model.correlations(sites, sites)
            return form(contrasts.dense(0), shared[0]) + form(contrasts.dense(1), shared[1])
        totals = []
        for part in torch.arange(m).split(max(1, _PAIRS_PER_CHUNK // (8 * width**2))):
            own = self.model.correlations(sites[position[part]], sites[position[part]])
            totals.append(form(weights[0, part], own[0]) + form(weights[1, part], own[1]))
        return torch.cat(totals)

    def _posterior_share(self, evidence: Evidence) -> Annotated[Tensor, "p"]:
        """For each term, the expected squared bias given the responses, over that before seeing them."""
        regression, model = self._regression, self.model
        (rows, roots, whitened), p = evidence, len(model.mean)
        chosen = rows[:, :: max(1, rows.numel() // _CALIBRATION_TARGETS)]
        sample_of = torch.arange(len(rows)).repeat_interleave(chosen.shape[1])
        before, after = regression.x.new_zeros(2, p)
        for fits in regression.blocks(regression.z[chosen.flatten()]):
            operator, targets = fits.system.operator(), fits.near.targets
            priors, changes, start = [], [], 0
            for part in self._contrasts(fits, operator, model.space.rows[chosen.flatten()[targets]]):
                samples = sample_of[targets[start : (start := start + len(part.position))]]
                change = operator.new_zeros(len(samples), p)
                for s in samples.unique().tolist():
                    inside = samples == s
                    used, position = part.position[inside].unique(return_inverse=True)
                    own = _Contrasts(part.sites[used], position, part.weights[:, inside])
                    with_rows = torch.linalg.solve_triangular(roots[s], self._with_responses(own, rows[s]), upper=False)
                    change[inside] = ((with_rows * whitened[s]).sum(0).square() - with_rows.square().sum(0)).view(-1, p)
                priors.append(self._prior(part).diagonal(0, 1, 2))
                changes.append(change)
            # Each target counts by the bias's share of its error, so that no ill-conditioned fit dominates.
            prior = torch.cat(priors).clamp(min=0)
            weight = (prior + model.sigma2 * operator.square().sum(2)).reciprocal().nan_to_num(0, 0)
            weight[fits.system.singular] = 0
            before += (weight * prior).sum(0)
            after += (weight * (prior + torch.cat(changes)).clamp(min=0)).sum(0)
        return torch.where(before > 0, after / before, 1.0)

    def _with_responses(self, contrasts: _Contrasts, rows: Annotated[Tensor, "s"]) -> Annotated[Tensor, "s m*p"]:
        """The covariance of the responses of ``rows`` with each target's bias."""
        model, p = self.model, len(self.model.mean)
        correlations = model.correlations(contrasts.sites, model.space.rows[rows])
        loadings = (self._regression.x[rows] @ model.fields).mT
        parts = [((contrasts.dense(c) @ correlations[c]).view(-1, p, len(rows)) * loadings[c]).sum(1) for c in range(2)]
        return (parts[0] + parts[1]).mT
