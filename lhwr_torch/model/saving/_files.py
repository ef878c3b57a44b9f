"""Write a fit, and open a fit or an embedding of any format."""

from pathlib import Path
from typing import NamedTuple

from ...inference._result import Result
from ...representation._embedding import Embedding, embedding_entry, restored_embedding
from ...support._messages import check_choice
from ...support.archive._container import read_archive, refusing_damage, write_archive
from .._estimators import pooled_result
from . import _format_1, _format_2
from ._conversion import Saved, restored_result, saved_result
from ._schema import check_embedding, check_fit

MODEL_FILE = "model.lhwr"


class Opened(NamedTuple):
    value: Result | Embedding
    workflow: Saved | None  # what the command line needs to treat a new table like the first


def save_result(result: Result, path: Path, workflow: Saved | None = None) -> None:
    fits = [saved_result(member) | {"workflow": workflow} for member in result.members or [result]]
    write_archive(
        path, {"kind": "pool", "fits": fits} if result.members else {"kind": "fit", **fits[0]}, embedding_entry
    )


def open_saved(path: Path) -> Opened:
    """``path`` is a file, or the folder that ``lhwr fit`` wrote."""
    path = path / MODEL_FILE if path.is_dir() else path
    version, content = read_archive(path, {"embedding": restored_embedding, "record": _format_1.record})
    with refusing_damage(path):
        if version == 1:
            content = _format_1.migrated(content)
        if version <= 2:
            content = _format_2.migrated(content)
        check_choice("kind", content["kind"], ("fit", "pool", "embedding"))
        if content["kind"] == "embedding":
            check_embedding(content["embedding"])
            return Opened(content["embedding"], None)
        fits = content["fits"] if content["kind"] == "pool" else [content]
        for saved in fits:
            check_fit(saved)
        results = [restored_result(saved) for saved in fits]
        return Opened(pooled_result(results) if len(results) > 1 else results[0], fits[0]["workflow"])
