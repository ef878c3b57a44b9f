"""``load``."""

from os import PathLike
from pathlib import Path

from ..representation._embedding import Embedding
from ._fit import Fit
from .saving._files import open_saved


def load(path: str | PathLike[str]) -> Fit | Embedding:
    """Open what ``Fit.save`` or ``Embedding.save`` wrote, or the folder of ``lhwr fit``. No code is run."""
    value = open_saved(Path(path)).value
    return value if isinstance(value, Embedding) else Fit(value)
