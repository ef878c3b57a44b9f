"""Output that appears whole or not at all. A path that is written again keeps its mode, and stays a link or a pipe."""

import os
import shutil
import sys
import tempfile
from collections.abc import Collection, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO

_SCRATCH, _LOCK = ".lhwr-partial-", "lock"


def real(path: Path) -> Path:
    """Where the path leads, also through links and through folders that are still to be made."""
    return Path(os.path.realpath(path))


def is_open_as(path: Path, descriptor: int) -> bool:
    try:
        return os.path.samestat(path.stat(), os.fstat(descriptor))
    except OSError:
        return False


def is_stream(path: Path) -> bool:
    """A pipe, a device, or what the shell has opened for this process. It is written to, and never replaced."""
    is_special = any(place.is_fifo() or place.is_char_device() for place in (path, real(path)))
    is_descriptor = real(path.parent) == real(Path("/dev/fd"))
    return is_special or is_descriptor or (path.is_symlink() and (is_open_as(path, 1) or is_open_as(path, 2)))


def check_folder(folder: Path) -> None:
    """Refuse now, before any long work, a folder that could not be made or written."""
    existing = next(path for path in (real(folder), *real(folder).parents) if path.exists())
    if not existing.is_dir():
        raise ValueError(f"{existing} is a file, so {folder} cannot be a folder. Choose another path.")
    if not os.access(existing, os.W_OK | os.X_OK):
        raise ValueError(f"The folder {existing} is not writable. Choose another path.")


def check_file(path: Path) -> None:
    """The same for a file."""
    if is_stream(path):
        return
    target = real(path)
    check_folder(target.parent)
    if target.exists() and not target.is_file():
        kind = "a folder" if target.is_dir() else "a disk or a socket"
        raise ValueError(f"{path} is {kind}, so no file can take its name. Choose another path.")
    if target.exists() and not (target.stat().st_mode & 0o222 and os.access(target, os.W_OK)):
        raise ValueError(f"{path} is read-only. Make it writable, or choose another path.")


@contextmanager
def staged_file(path: Path) -> Iterator[Path]:
    """A scratch file that takes the place of ``path`` once it is written."""
    check_file(path)
    with _scratch(Path(tempfile.gettempdir()) if is_stream(path) else real(path).parent) as scratch:
        new = scratch / "new" / path.name  # pandas compresses by the name
        new.parent.mkdir()
        yield new
        _put_in_place({path: new})


@contextmanager
def staged(folder: Path, outdated: Collection[str] = ()) -> Iterator[Path]:
    """A scratch folder whose files move into ``folder`` once all are written: all of them, or none.

    Files named in ``outdated`` go in the same step, unless they have just been written.
    """
    check_folder(folder)
    folder = real(folder)
    with _scratch(folder) as scratch:
        (scratch / "new").mkdir()
        yield scratch / "new"
        files = {folder / path.name: path for path in sorted((scratch / "new").iterdir())}
        _put_in_place(files, [folder / name for name in outdated if folder / name not in files])


def _put_in_place(files: Mapping[Path, Path], outdated: Collection[Path] = ()) -> None:
    """``files`` holds the new content of each path. If one step fails, those before it are undone."""
    for path in files:
        check_file(path)
    streams = [path for path in files if is_stream(path)]
    with ExitStack() as scratches, ExitStack() as undo:
        # A link may lead to another disk, and a rename is atomic only within one.
        beside = {path: scratches.enter_context(_scratch(real(path).parent)) for path in files if path not in streams}
        for path, scratch in beside.items():
            shutil.move(files[path], scratch / "new")
            if real(path).exists():
                _copy_access(real(path), scratch / "new")
                _back_up(real(path), scratch / "old")
        for path in streams:
            with files[path].open("rb") as source, (path if path.exists() else real(path)).open("ab") as stream:
                shutil.copyfileobj(source, stream)
        try:
            for path, scratch in beside.items():
                undo.callback(_restore, real(path), scratch)
                (scratch / "new").replace(real(path))
            for path in outdated:
                scratch = scratches.enter_context(_scratch(path.parent))
                with suppress(FileNotFoundError):
                    undo.callback(path.replace(scratch / "old").replace, path)
        except OSError as error:
            raise type(error)(
                f"{path} cannot be replaced ({error.strerror or error}), so all files stay as they were. "
                "Close any program that has it open, or choose another path."
            ) from None
        undo.pop_all()


def _copy_access(old: Path, new: Path) -> None:
    """The group, the owner, the mode and the access lists, as far as this user and this disk allow."""
    if sys.platform != "win32":
        with suppress(OSError):
            os.chown(new, -1, old.stat().st_gid)
            os.chown(new, old.stat().st_uid, -1)
    with suppress(OSError):
        shutil.copystat(old, new)
        os.utime(new)


def _back_up(path: Path, backup: Path) -> None:
    try:
        os.link(path, backup)
    except OSError:
        shutil.copy2(path, backup)


def _restore(path: Path, scratch: Path) -> None:
    """Undo the move of the new file, if it took place."""
    if (scratch / "new").exists():
        return
    if (scratch / "old").exists():
        (scratch / "old").replace(path)
    else:
        path.unlink()


@contextmanager
def _scratch(folder: Path) -> Iterator[Path]:
    """A private folder, locked while it is in use. One that is not locked was left by a killed process, and goes."""
    folder.mkdir(parents=True, exist_ok=True)
    for path in list(folder.glob(f"{_SCRATCH}*/{_LOCK}")):
        with suppress(OSError):
            if path.stat().st_size:
                with path.open("r+b") as lock:
                    _lock(lock)
                path.unlink()  # Windows refuses this while its owner has it open
                shutil.rmtree(path.parent)
    with (
        tempfile.TemporaryDirectory(prefix=_SCRATCH, dir=folder, ignore_cleanup_errors=True) as scratch,
        (Path(scratch) / _LOCK).open("wb", buffering=0) as own,
    ):
        with suppress(OSError):
            _lock(own)
            own.write(b"taken")  # an empty lock is about to be taken
        yield Path(scratch)


def _lock(file: IO[bytes]) -> None:
    if sys.platform != "win32":
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
