"""The saved-file format: a zip archive of one JSON document and the NumPy arrays that it points to.

Nothing is pickled. Reading builds only plain values, arrays, pandas labels, and the kinds of entry that the caller
gives a builder for.
"""

import io
import json
import math
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from .._atomic import staged_file
from .._messages import check_count
from ._labels import LABEL_BUILDERS, label_parts

FORMAT = 3
_DOCUMENT, _NAME = "lhwr.json", "lhwr-torch"
_DAMAGE = (
    zipfile.BadZipFile,
    LookupError,
    TypeError,
    ValueError,
    AttributeError,
    RuntimeError,
    EOFError,
    ArithmeticError,
    AssertionError,
    zlib.error,
)

# The kind and the keys of one of the library's own objects, or None for any other value.
Describer = Callable[[Any], tuple[str, dict[str, Any]] | None]
Builders = Mapping[str, Callable[..., Any]]


def write_archive(path: Path, content: dict[str, Any], describe: Describer) -> None:
    arrays: list[np.ndarray] = []
    document = {"library": _NAME, "format": FORMAT, "content": _encoded(content, arrays, describe)}
    with staged_file(path) as scratch, zipfile.ZipFile(scratch, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_DOCUMENT), json.dumps(document, allow_nan=False))
        for i, array in enumerate(arrays):
            with archive.open(zipfile.ZipInfo(f"{i}.npy"), "w", force_zip64=True) as file:
                np.save(file, array, allow_pickle=False)


def can_be_saved(value: Any) -> bool:
    try:
        _encoded(value, [], lambda _: None)
    except TypeError:
        return False
    return True


def read_archive(path: Path, builders: Builders) -> tuple[int, dict[str, Any]]:
    """The version of the format, and the content."""
    if not path.is_file():
        raise FileNotFoundError(f"There is no saved model at {path}. Check the path.")
    with refusing_damage(path), zipfile.ZipFile(path) as archive:
        if sum(entry.file_size for entry in archive.infolist()) > 100 * path.stat().st_size:
            raise ValueError("it unpacks to far more than a saved model does")
        document = json.loads(archive.read(_DOCUMENT))
        if document["library"] != _NAME:
            raise ValueError("another program wrote it")
        if check_count("its format", document["format"]) <= FORMAT:
            return document["format"], _decoded(document["content"], archive, {**LABEL_BUILDERS, **builders})
    raise ValueError(f"{path} has format {document['format']}, but this release reads up to {FORMAT}. Upgrade {_NAME}.")


@contextmanager
def refusing_damage(path: Path, errors: tuple[type[Exception], ...] = _DAMAGE) -> Iterator[None]:
    """Whatever goes wrong while a file's content is put together, the cause is the file."""
    try:
        yield
    except errors as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else " ".join(str(error).split())
        raise ValueError(
            f"{path} is cut off, damaged, or not a file saved by {_NAME} ({cause}). Copy or save it again."
        ) from None


def _encoded(value: Any, arrays: list[np.ndarray], describe: Describer) -> Any:
    """JSON's own values stand as they are. Any other becomes ``{kind: parts}``."""

    def parts(*values: Any) -> list[Any]:
        return [_encoded(part, arrays, describe) for part in values]

    match value:
        case np.generic() if value.dtype.kind in "biufcSU":
            return parts(value.item())[0]
        case float() if not math.isfinite(value):
            return {"float": [repr(value)]}
        case None | bool() | int() | float() | str():
            return value
        case list():
            return parts(*value)
        case tuple():
            return {"tuple": parts(*value)}
        case Mapping():
            return {"dict": parts(list(value), list(value.values()))}
        case torch.Tensor():
            return {"tensor": parts(value.detach().cpu().numpy())}
        case np.ndarray() if value.dtype.kind in "biufcMmSU":
            arrays.append(value)
            return {"array": [len(arrays) - 1]}
        case np.ndarray() if value.dtype == object:
            return {"objects": parts(value.ravel().tolist(), value.shape)}
        case pd.api.extensions.ExtensionArray():
            return {"pandas_array": parts(pd.Index(value))}
        case pd.Series():
            return {"series": parts(pd.Index(value, dtype=value.dtype), value.index)}
        case pd.DataFrame():
            columns = [pd.Index(column, dtype=column.dtype) for _, column in value.items()]
            return {"table": parts(columns, value.index, value.columns)}
    if (entry := describe(value)) is not None:
        kind, fields = entry
        return {kind: parts(fields)}
    if (label := label_parts(value)) is not None:
        kind, pieces = label
        return {kind: parts(*pieces)}
    raise TypeError(
        f"A {type(value).__name__} cannot be saved without pickle. Ids and info may hold text, numbers, dates, "
        "arrays, tables, and lists, tuples, sets or dicts of these; a kernel must be given by name."
    )


def _decoded(value: Any, archive: zipfile.ZipFile, builders: Builders) -> Any:
    if not isinstance(value, dict):
        return [_decoded(part, archive, builders) for part in value] if isinstance(value, list) else value
    ((kind, parts),) = value.items()
    match kind, _decoded(parts, archive, builders):
        case "float", [text]:
            return float(text)
        case "tuple", items:
            return tuple(items)
        case "dict", [keys, values]:
            return dict(zip(keys, values, strict=True))
        case "tensor", [array]:
            return torch.from_numpy(array)
        case "array", [number]:
            return np.load(io.BytesIO(archive.read(f"{number}.npy")), allow_pickle=False)
        case "objects", [items, shape]:
            return np.fromiter(items, object, len(items)).reshape(shape)
        case "pandas_array", [values]:
            return values.array
        case "series", [values, index]:
            return pd.Series(values, index, values.dtype, values.name, copy=True)
        case "table", [columns, index, names]:
            series = [pd.Series(column, dtype=column.dtype) for column in columns]
            return pd.DataFrame(dict(enumerate(series)), range(len(index))).set_axis(index).set_axis(names, axis=1)
        case _, pieces if kind in builders:
            return builders[kind](*pieces)
    raise ValueError(f"unknown entry {kind!r}")
