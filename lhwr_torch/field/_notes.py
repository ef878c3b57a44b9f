"""What the summary says about a field."""

from dataclasses import replace

import pandas as pd

from ..support._messages import printable
from ..support._notes import Caveat, Risk, SharedNodes
from ._components import TREE
from ._fitted import FittedField
from ._prior import Prior
from .kernels._similarities import LONG_WALKS_UP_TO
from .solvers._features import groups_with_features
from .variation._shares import NOISE

_NEARLY_ALL = 0.9
_ROWS_PER_VARYING_TERM = 10  # the usual rule for the predictors of a regression
_FEWEST_GROUPS = 5
_BETWEEN_NODES, _VISIBLE_SHARE = "between single nodes", 0.005
_PLACES = {"node": _BETWEEN_NODES, TREE: "along the tree, from its root", "jumps": "by jumps"}


def field_notes(fitted: FittedField, hat_share: float, draws: int | None, has_ids: bool) -> list[str]:
    """``hat_share`` is the mean weight of a row in its own fit. ``draws`` stand for the locations' covariance."""
    notes: list[str] = [*_caveats(fitted), *_on_repeated_rows(fitted, has_ids), *_on_links(fitted)]
    if hat_share > _NEARLY_ALL and fitted.data.tree is None:
        notes.append("Even close neighbours differ, and these locations cannot tell that from noise.")
    if not fitted.posterior.is_exact:
        notes.append(
            "The table is large, so the variances come from samples of the rows, and each "
            "estimate uses distant rows only through the broad shape of the fields."
        )
    if draws is not None:
        notes.append(f"The representation term rests on {draws} draws from the locations' covariance.")
    return notes


def _on_links(fitted: FittedField) -> list[str]:
    links, notes = fitted.data.network, []
    if links is not None and links.is_directed:
        notes.append(
            "The links were read as directed. If they are mutual, and each is listed once, pass "
            "lh.Network(graph, directed=False) (--undirected)."
        )
    if links is not None and len(links.nodes) > LONG_WALKS_UP_TO:
        notes.append(
            f"The network has more than {LONG_WALKS_UP_TO} nodes, so its links are compared only by their degrees and "
            "by the neighbours that they share. An embedding beside them can carry its broad shape."
        )
    if links is not None and fitted.data.is_layout and not fitted.posterior.is_exact:
        problem = (
            "On so large a network the links alone are approximated, and single nodes' intervals can be too narrow."
        )
        notes.append(Caveat(Risk.COVERAGE, problem, "Fit on an embedding, and pass the graph as links."))
    return notes


def _on_repeated_rows(fitted: FittedField, has_ids: bool) -> list[Caveat]:
    """An embedding ``has_ids``, so rows at one point may well be on different nodes."""
    data, nodes = fitted.data, len(fitted.data.nodes.unique())
    by_point = replace(data, nodes=data.z.unique(dim=0, return_inverse=True)[1])
    if not has_ids and by_point.is_replicated and not data.is_replicated:
        problem = "Many rows lie at the very same point under different ids, so they count as independent."
        return [Caveat(Risk.COVERAGE, problem, "If they repeat one node, give them one id, or a group effect.")]
    if nodes == len(data.nodes):
        return []
    if fitted.prior.located:
        problem = "What they have in common beyond the fields counts as the node's own coefficient."
    elif data.groupings:
        problem = "They count as independent, unless one of the groups holds them together."
    else:
        problem = "They count as independent."
    remedy = "If they share an error, pass errors='cluster' (--errors cluster) for the intervals."
    return [SharedNodes(Risk.COVERAGE, f"Some rows share a node. {problem}", remedy)]


def _caveats(fitted: FittedField) -> list[Caveat]:
    caveats, rows, varying = [], fitted.data.outcome.count, len(fitted.data.varying)
    if fitted.precision is not None and not fitted.precision.has_converged:
        problem = "The field's iterations did not settle, so its estimates are unreliable."
        caveats.append(
            Caveat(Risk.ESTIMATES, problem, "Look for extreme responses or predictors, and take logs of the latter.")
        )
    if varying > 1 and rows < _ROWS_PER_VARYING_TERM * varying:
        problem = (
            f"{varying} terms may vary, which is too many for {rows} rows. Their variation cannot be told apart, so "
            "the intervals may be too narrow."
        )
        caveats.append(Caveat(Risk.COVERAGE, problem, "Name the few that you expect to vary, with vary= (--vary)."))
    for component in fitted.prior.components:
        if component.is_of_groups:
            caveats += _on_groups(fitted, component.name, len(fitted.groups_of(component).unique()))
    return caveats


def _on_groups(fitted: FittedField, name: str, count: int) -> list[Caveat]:
    if count < _FEWEST_GROUPS:
        problem = f"{name!r} has only {count} group(s), which say little about the variance between groups."
        return [Caveat(Risk.COVERAGE, problem, "Make it an ordinary category among the predictors.")]
    kept = groups_with_features(fitted.prior, len(fitted.rows.y), fitted.approximation)
    if not fitted.posterior.is_exact and kept < count < fitted.data.outcome.count:
        problem = (
            f"{name!r} has too many groups for so large a table. Beyond the {kept} largest, a group's rows share their "
            "effect only where they lie near one another."
        )
        return [Caveat(Risk.ESTIMATES, problem, "Fit a sample of whole groups, and compare.")]
    return []


def effects_in_words(prior: Prior) -> str:
    groups = " and ".join(dict.fromkeys(repr(each.name) for each in prior.components if each.is_of_groups))
    if any(component.name == TREE for component in prior.components):
        words = "Each is a term's coefficient at the last common ancestor of the rows"
        if any(component.kernels.is_centered for component in prior.components):
            words += ", with the mean of what the locations add"
        words += f". Its interval is about the whole population of {groups}" if groups else ""
        return f"{words}. One that evolves is uncertain there; averages() gives its mean over these rows."
    if not any(component.kernels.is_centered for component in prior.components):
        return f"Each interval is about the population from which these rows{' and groups' if groups else ''} come."
    words = "Each is a term's mean coefficient over these rows. Its interval is about their locations, not about others"
    return f"{words}, but about the whole population of {groups}." if groups else f"{words}."


def scales_in_words(components: pd.DataFrame, located: list[str]) -> dict[str, str]:
    """For each term of the table of ``components``. The ``located`` ones count together."""
    names = components.index.get_level_values("component")
    is_on_links = "links" in located or "degree" in located
    places = dict.fromkeys(located, "across the network" if is_on_links else "by location") | _PLACES
    where = [places.get(name, f"by {name}") for name in names]
    table = components.assign(variance=components["sd"] ** 2, where=where)[names != NOISE]
    words: dict[str, list[str]] = {}
    for (term, place), total in table.groupby(["term", "where"], sort=False)[["variance", "share"]].sum().iterrows():
        if place == _BETWEEN_NODES and total["share"] < _VISIBLE_SHARE:
            continue
        words.setdefault(printable(str(term)), []).append(
            f"sd {total['variance'] ** 0.5:.3g} {place} ({total['share']:.0%})"
        )
    found = {term: "; ".join(parts) for term, parts in words.items()}
    for sd, share in components.loc[names == NOISE, ["sd", "share"]].to_numpy():
        found["(noise)"] = f"sd {sd:.3g} ({share:.0%})"
    return found
