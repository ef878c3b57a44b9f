"""Write a fit, and open a fit or an embedding of any format."""

from pathlib import Path
from typing import NamedTuple

from ...inference._result import Result
from ...representation._embedding import Embedding, embedding_entry, restored_embedding
from ...support._messages import check_choice
from ...support.archive._container import read_archive, refusing_damage, write_archive
from . import _format_1, _format_2
from ._conversion import Saved, restored_result, saved_result
from ._schema import check_embedding, check_fit

MODEL_FILE = "model.lhwr"


class Opened(NamedTuple):
    value: Result | Embedding
    workflow: Saved | None  # what the command line needs to treat a new table like the first


def save_result(result: Result, path: Path, workflow: Saved | None = None) -> None:
    write_archive(path, {"kind": "fit", **saved_result(result), "workflow": workflow}, embedding_entry)


def open_saved(path: Path) -> Opened:
    """``path`` is a file, or the folder that ``lhwr fit`` wrote."""
    path = path / MODEL_FILE if path.is_dir() else path
    version, content = read_archive(path, {"embedding": restored_embedding, "record": _format_1.record})
    with refusing_damage(path):
        if version == 1:
            content = _format_1.migrated(content)
        if version <= 2:
            content = _format_2.migrated(content)
        check_choice("kind", content["kind"], ("fit", "embedding"))
        if content["kind"] == "embedding":
            check_embedding(content["embedding"])
            return Opened(content["embedding"], None)
        check_fit(content)
        return Opened(restored_result(content), content["workflow"])
