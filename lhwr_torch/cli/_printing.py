"""What the commands write to the terminal."""

import sys
from collections.abc import Sequence
from typing import Any

from ..support._messages import printable, wrapped


def say(text: str, stream: Any = None) -> None:
    """Print, also where the terminal's encoding lacks a character. A control character is shown as text."""
    stream = stream or sys.stdout
    encoding = getattr(stream, "encoding", None) or "utf-8"
    print(printable(text).encode(encoding, "backslashreplace").decode(encoding), file=stream)


def say_notes(notes: Sequence[str], stream: Any = None) -> None:
    for note in notes:
        say(wrapped(note, "- "), stream)
