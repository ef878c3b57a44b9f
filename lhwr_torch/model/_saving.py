"""What a saved fit holds: its rows, locations, settings and chosen bandwidth. The rest is computed again."""

from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from ..archive._container import read_archive, refusing_damage, write_archive
from ..formula._training import TrainedFormula
from ..inputs._design import Design, Rows
from ..inputs._locations import Locations
from ..inputs._settings import Settings
from ..representation._covariance import LocationCovariance
from ..representation._embedding import Embedding
from ..smoothing._bandwidth import Candidate, Selection

if TYPE_CHECKING:
    from ._fit import Fit

MODEL_FILE = "model.lhwr"
_CLASSES = (Embedding, LocationCovariance, Design, Locations, Settings, TrainedFormula)


def save_fit(fit: "Fit", path: Path, workflow: dict[str, Any] | None = None) -> None:
    """``workflow`` is what the command line needs to treat a new table like the first."""
    (design, x, y), selection = fit._rows, fit._selection
    content = {
        "kind": "fit",
        "design": design,
        "x": x,
        "y": y.to_numpy(),
        "response": y.name,
        "locations": fit._locations,
        "settings": fit._settings,
        "bandwidth": selection.best,
        "candidates": list(map(list, selection.candidates)),
        "notes": selection.notes,
        "workflow": workflow,
    }
    write_archive(path, content, _CLASSES)


def load(path: str | PathLike[str]) -> "Fit | Embedding":
    """Open what ``Fit.save`` or ``Embedding.save`` wrote, or the folder of ``lhwr fit``. No code is run."""
    return load_with_workflow(Path(path))[0]


def load_with_workflow(path: Path) -> tuple["Fit | Embedding", dict[str, Any] | None]:
    from ._fit import Fit

    path = path / MODEL_FILE if path.is_dir() else path
    content = read_archive(path, _CLASSES)
    with refusing_damage(path):
        if content["kind"] == "embedding" and isinstance(content["embedding"], Embedding):
            return content["embedding"], None
        y = pd.Series(content["y"], content["x"].index, name=content["response"])
        selection = Selection(
            content["bandwidth"], [Candidate(*row) for row in content["candidates"]], content["notes"]
        )
        fit = Fit(Rows(content["design"], content["x"], y), content["locations"], content["settings"], selection)
        return fit, content["workflow"]
