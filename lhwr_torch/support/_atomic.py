"""Output that appears whole or not at all."""

import os
import tempfile
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path


def check_folder(folder: Path) -> None:
    """Refuse now, before any long work, a folder that could not be made or written."""
    existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not existing.is_dir():
        raise ValueError(f"{existing} is a file, so {folder} cannot be a folder. Choose another path.")
    if not os.access(existing, os.W_OK | os.X_OK):
        raise ValueError(f"The folder {existing} is not writable. Choose another path.")


@contextmanager
def staged(folder: Path, outdated: Collection[str] = ()) -> Iterator[Path]:
    """A scratch folder whose files move into ``folder`` once all are written.

    Files named in ``outdated`` are then removed, unless they have just been written.
    """
    check_folder(folder)
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".lhwr-", dir=folder) as scratch:
        yield Path(scratch)
        names = [path.name for path in Path(scratch).iterdir()]
        for name in names:
            if (folder / name).is_dir():
                raise ValueError(f"{folder / name} is a folder, so no file can take its name. Choose another path.")
        for name in names:
            (Path(scratch) / name).replace(folder / name)
    for name in set(outdated) - set(names):
        (folder / name).unlink(missing_ok=True)
