"""A fitted field as plain values. They state all that was chosen, so no later constant can move its predictions."""

from typing import Any

from ..design._data import Data
from ._fitted import FittedField, Noise
from ._prior import Component, Prior
from ._training import TrainingSites
from .kernels._charts import Charts
from .solvers._layout import Approximation
from .variances._choosing import Precision
from .variances._jumps import Shift
from .variances._responses import WorkingRows


def saved_field(field: FittedField) -> dict[str, Any]:
    search = field.precision and dict(zip(("covariance", "parameters", "has_converged"), field.precision, strict=True))
    return {
        "components": [component.saved() for component in field.prior.components],
        "dispersion": field.noise.dispersion,
        "row_variance": field.noise.row_variance,
        "working_responses": field.working.responses,
        "working_precision": field.working.precision,
        "shift": field.shift,
        "loss_of_rows": field.loss_of_rows,
        "shifts": [shift._asdict() for shift in field.jumps],
        "search": search,
        "charts": field.training.charts.saved(),
        "approximation": field.approximation._asdict(),
    }


def restored_field(data: Data, saved: dict[str, Any]) -> FittedField:
    search = saved["search"]
    field = FittedField(
        data=data,
        training=TrainingSites.of(data, Charts.restored(data.metric, saved["charts"])),
        prior=Prior([Component.restored(component) for component in saved["components"]], data.x.shape[1]),
        noise=Noise(saved["dispersion"], saved["row_variance"]),
        working=WorkingRows(saved["working_responses"], saved["working_precision"]),
        approximation=Approximation(**saved["approximation"]),
        shift=saved["shift"],
        precision=search and Precision(search["covariance"], search["parameters"], search["has_converged"]),
        loss_of_rows=saved["loss_of_rows"],
        jumps=tuple(Shift(**shift) for shift in saved["shifts"]),
    )
    field.posterior  # noqa: B018  (what does not fit together fails now, and is blamed on the file)
    return field
