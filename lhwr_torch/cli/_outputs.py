"""What a command may write over or remove: what it wrote in an earlier run, unless this run reads it.

An earlier output is known by how it opens, such as by a table's header. Each pattern covers all releases.
"""

import bz2
import gzip
import lzma
import re
import shutil
import signal
import sys
import threading
import zipfile
import zlib
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from ..support._atomic import check_file, check_folder, is_stream, real, staged

_OPENING = 10_000  # bytes
_PACKED: dict[str, Any] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}
_ID = r'("([^"]|"")*"|[^,\n]*),'
_ESTIMATES = "term,estimate,se_response,se_smoothing,se_representation,se,lower,upper,t,p,q(,se_between)?(,rows)?\n"
_EFFECTS = "term,estimate,se,lower,upper,t,p(,se_between)?\n"
_ARCHIVE = r'(?s)PK.{28}lhwr\.json\{"library": "lhwr-torch", "format": \d+, "content": \{"dict": \[\["kind", '
_POLICY = "content=\"default-src 'none'; (base-uri 'none'; form-action 'none'; )?img-src data:; style-src '"


class Output(NamedTuple):
    opening: str
    option: str | None = None  # it is written only with this option
    beside: "tuple[str, Output] | None" = None  # its opening is a common one, so this file must vouch for it

    def is_at(self, path: Path) -> bool:
        if is_stream(path) or not real(path).is_file():
            return False
        if self.beside is not None and not self.beside[1].is_at(path.with_name(self.beside[0])):
            return False
        text = _opening(real(path), path.suffix.lower()).decode("latin-1")
        return any(re.match(self.opening, version) for version in (text, text.replace("\r\n", "\n")))


def _opening(path: Path, suffix: str) -> bytes:
    """A table is compressed if its name says so."""
    with suppress(OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile):
        if suffix in _PACKED:
            with _PACKED[suffix](path) as file:
                return bytes(file.read(_OPENING))
        if suffix == ".zip":
            with zipfile.ZipFile(path) as archive:
                if archive.namelist() == [path.stem]:
                    return archive.open(path.stem).read(_OPENING)
    with path.open("rb") as plain:
        return plain.read(_OPENING)


_SUMMARY = Output(r'\{\n  "version": ".*",\n  "formula": ".*",\n')
_NODES = Output("node,x,y,true_intercept,true_slope\n")

FIT = {
    "coefficients.csv": Output(_ID + _ESTIMATES),
    "effects.csv": Output(_EFFECTS, None, ("summary.json", _SUMMARY)),
    "adjusted_effects.csv": Output(_EFFECTS, "adjusted", ("summary.json", _SUMMARY)),
    "shifts.csv": Output("term,clade,rows,estimate,lower,upper,probability,inside,outside\n", "jumps"),
    "summary.json": _SUMMARY,
    "model.lhwr": Output(_ARCHIVE + '(?!"embedding")'),
    "report.html": Output(r"<!doctype html>\n(<.*\n)*?<meta .*" + _POLICY),
    "cross_fit.csv": Output(_ID + "fold,observed,prediction\n", "folds"),
    "groups.csv": Output("group," + _ESTIMATES, "by"),
    "group_differences.csv": Output("group," + _ESTIMATES, "reference"),
    "influence.csv": Output("source,target,influence\n", "influence", ("summary.json", _SUMMARY)),
}
DEMO = FIT | {"nodes.csv": _NODES, "edges.csv": Output(r"source,target\n(\d+,\d+\n){20}", None, ("nodes.csv", _NODES))}
COMPARISON = Output(r"method,mean_(k|radius),rmse,mae,r2(,deviance)?(,delta_\w+)+\n")
PREDICTIONS = Output(_ID + r"prediction,se_noise,se_response,(se_\w+,)+se,lower,upper(,mean_lower,mean_upper)?\n")
EMBEDDING = Output(_ARCHIVE + '"embedding"')
COORDINATES = Output(r"node,z0(,z\d+)+\n")


def check_output(path: Path, output: Output, inputs: Iterable[Path | None]) -> None:
    _check_unread(path, inputs)
    check_file(path)
    if not is_stream(path) and real(path).exists() and real(path).stat().st_size and not output.is_at(path):
        raise ValueError(
            f"{path} is not what an earlier run of this command wrote, and would be lost. "
            "Move it, or choose another --out."
        )


def _check_unread(path: Path, inputs: Iterable[Path | None]) -> None:
    for given in filter(None, inputs):
        source = given / "model.lhwr" if given.is_dir() else given
        for target in (path, real(path)):
            if source.exists() and target.exists() and not target.is_char_device() and target.samefile(source):
                raise ValueError(f"The output {path} would take the place of the input {source}. Choose another --out.")


@dataclass(frozen=True)
class ResultFolder:
    """Making one refuses a folder in which the run would lose a file."""

    path: Path
    outputs: Mapping[str, Output]
    inputs: Collection[Path | None] = ()
    options: Collection[str] = ()  # those that were given

    def __post_init__(self) -> None:
        check_folder(self.path)
        for name, output in self.outputs.items():
            _check_unread(self.path / name, self.inputs)
            if output.option is None or output.option in self.options or output.is_at(self.path / name):
                check_output(self.path / name, output, self.inputs)

    @contextmanager
    def writing(self) -> Iterator[Path]:
        """A scratch folder, whose files take the place of all that an earlier run wrote."""
        earlier = [name for name, output in self.outputs.items() if output.is_at(self.path / name)]
        with _exit_on_sigterm(), staged(self.path, earlier) as scratch:
            yield scratch
            for path in scratch.iterdir():  # the folder may have changed during a long run
                check_output(self.path / path.name, self.outputs[path.name], self.inputs)
        # The scratch folders of earlier releases hold no lock.
        for folder in real(self.path).glob(".lhwr-????????"):
            if (names := {path.name for path in folder.glob("*")}) and names <= self.outputs.keys():
                shutil.rmtree(folder, ignore_errors=True)


@contextmanager
def _exit_on_sigterm() -> Iterator[None]:
    """By default the signal ends the process at once, which could leave the files of two runs."""
    if threading.current_thread() is not threading.main_thread() or signal.getsignal(signal.SIGTERM) != signal.SIG_DFL:
        yield
        return
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
