"""From the settings to the estimator that they name."""

from typing import Any

from ..design._locations import Locations
from ..design._rows import Rows
from ..design._settings import Settings
from ..field._estimator import FieldEstimator
from ..inference._estimator import Estimator
from ..local._estimator import LocalEstimator


def fit_estimator(rows: Rows, locations: Locations, settings: Settings, n_jobs: int | None = 1) -> Estimator:
    if settings.estimator == "field":
        return FieldEstimator(rows, locations, settings)
    return LocalEstimator.fitted(rows, locations, settings, n_jobs)


def restore_estimator(rows: Rows, locations: Locations, settings: Settings, choices: dict[str, Any]) -> Estimator:
    """The same from its saved ``choices``, without searching again."""
    if settings.estimator == "field":
        return FieldEstimator(rows, locations, settings, choices)
    return LocalEstimator.restored(rows, locations, settings, choices)
