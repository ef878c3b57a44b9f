"""From the options of ``fit`` to the estimator that they name."""

from typing import Any

from ..design._graph_input import is_network
from ..design._locations import Locations
from ..design._rows import Rows, known_variances, read_groupings, read_rows
from ..design._settings import ROW_OPTIONS, Settings
from ..field._estimator import FieldEstimator
from ..inference._estimator import Estimator
from ..inference._result import Result
from ..local._estimator import LocalEstimator
from ..support._messages import check_choice

ESTIMATORS: dict[str, type[Estimator]] = {"local": LocalEstimator, "field": FieldEstimator}


def with_estimator(options: dict[str, Any], z: Any) -> dict[str, Any]:
    """Only the field reads links, so a graph as ``z`` implies it. The ``options`` lose their ``links``."""
    options = ({"estimator": "field"} if is_network(z) else {}) | options
    has_links = options.pop("links", None) is not None
    if options.get("estimator", "local") == "local" and is_network(z):
        raise ValueError(
            "A local fit needs locations, but z is a graph. Embed the graph first, and pass "
            "LorentzEmbedder(seed=0).fit(graph), or fit on its links with estimator='field'."
        )
    if options.get("estimator", "local") == "local" and has_links:
        raise ValueError("links belongs to the field. Pass estimator='field', or leave it out.")
    if is_network(z) and options.get("metric") not in (None, Settings.metric, "euclidean"):
        raise ValueError(f"z is a graph, which has no locations for metric={options['metric']!r}. Leave it out.")
    return options


def checked_input(X: Any, y: Any, options: dict[str, Any]) -> tuple[Rows, Settings]:
    settings = Settings.of(**{name: value for name, value in options.items() if name not in ROW_OPTIONS})
    offset, weights = options.get("offset"), options.get("weights")
    rows = read_rows(X, y, options.get("intercept", True), settings.family, offset, weights)
    rows = rows._replace(
        variances=known_variances(options.get("variances"), rows.x.index),
        groupings=read_groupings(options.get("group_effects"), rows.x.index),
    )
    _named(settings).check(rows, settings)
    return rows, settings


def fitted_result(rows: Rows, locations: Locations, settings: Settings, n_jobs: int | None = 1) -> Result:
    settings = settings.for_flat_points() if locations.are_flat_embedding else settings
    return Result(rows, locations, settings, _fitted(rows, locations, settings, n_jobs), _fitted)


def result_with_choices(rows: Rows, locations: Locations, settings: Settings, choices: dict[str, Any]) -> Result:
    """The same from an estimator's saved ``choices``, without searching again."""
    _named(settings).check(rows, settings)
    return Result(rows, locations, settings, _named(settings).restored(rows, locations, settings, choices), _fitted)


def pooled_result(results: list[Result]) -> Result:
    first = results[0]
    for number, other in enumerate(results[1:], 1):
        agreements = _agreements(first.rows, other.rows)
        agreements["estimator"] = _kind(first) == _kind(other)
        for name in ("family", "vary"):
            agreements[name] = getattr(first.settings, name) == getattr(other.settings, name)
        if differing := next((name for name, agrees in agreements.items() if not agrees), None):
            raise ValueError(
                f"Fit {number} differs from fit 0 in its {differing}. Pool fits of one model to the same rows, in the "
                "same order, that differ only in their locations."
            )
    return Result(first.rows, first.locations, first.settings, first.estimator, _fitted, tuple(results))


def _kind(result: Result) -> str:
    return result.settings.estimator if result.locations.links is None else result.estimator.name


def _agreements(first: Rows, other: Rows) -> dict[str, bool]:
    def agree(a: Any, b: Any) -> bool:
        return a is b or (a is not None and b is not None and a.equals(b))

    pairs = {"rows": (first.x.index, other.x.index), "predictors": (first.x, other.x), "responses": (first.y, other.y)}
    pairs |= {name: (getattr(first, name), getattr(other, name)) for name in ("offset", "weights", "variances")}
    pairs["groups"] = first.group_labels, other.group_labels
    return {name: agree(*pair) for name, pair in pairs.items()}


def _fitted(rows: Rows, locations: Locations, settings: Settings, n_jobs: int | None = 1) -> Estimator:
    return _named(settings).fitted(rows, locations, settings, n_jobs)


def _named(settings: Settings) -> type[Estimator]:
    check_choice("estimator", settings.estimator, ESTIMATORS)
    return ESTIMATORS[settings.estimator]
