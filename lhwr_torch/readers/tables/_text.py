"""From a file to its bytes, within the size limit, and from bytes to text."""

import codecs
import gzip
import re
import unicodedata
import zlib
from pathlib import Path

from ._refused_formats import refuse_other_binary

# Cells are held as Python strings while a file is read, which takes about twenty times its size.
SIZE_LIMIT = 256 << 20

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp932", "gb18030", "cp949", "big5"]


def read_bytes(path: Path) -> bytes:
    """The file's content, unpacked if it is gzipped."""
    if path.is_dir():
        raise ValueError(f"There is no file {path}, but a folder. Name one file, or join the folder's parts into one.")
    if not path.exists():
        raise ValueError(f"There is no file {path}. Check the path.")
    check_size(path, path.stat().st_size)
    with path.open("rb") as file:
        try:
            data = (gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == b"\x1f\x8b" else file).read(SIZE_LIMIT + 1)
        except (EOFError, gzip.BadGzipFile, zlib.error) as error:
            raise ValueError(f"{path} is a damaged or cut-off gzip file ({error}). Copy it again.") from None
    check_size(path, len(data))
    return data


def check_size(path: Path, size: int, limit: int | None = None) -> None:
    if size > (limit := limit or SIZE_LIMIT):
        raise ValueError(
            f"{path} holds more than {limit >> 20} MB, the limit for this kind of file. "
            "Keep only the columns that you need, or load it in Python and call lh.fit."
        )


def decode(data: bytes, path: Path, encoding: str | None) -> tuple[str, list[str]]:
    """Composed Unicode with plain line ends, and a note where the encoding had to be guessed."""
    refuse_other_binary(data, path)
    declared = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None) or _unmarked_utf16(data)
    if declared is None and sum(byte < 9 for byte in data[:2000]) > 20:
        raise ValueError(f"{path} is not a text, xlsx or Parquet file. Save it as CSV or xlsx.")
    notes = []
    try:
        text = data.decode(declared or "utf-8")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        name = encoding or (None if declared else _code_page(data))
        try:
            text = data.decode(name or "utf-8")
        except (UnicodeDecodeError, LookupError):
            raise ValueError(
                f"Line {line} of {path} holds bytes that are not {name or declared or 'UTF-8'}. "
                "Mend that line, save the file as UTF-8, or name its encoding with --encoding."
            ) from None
        if encoding is None:
            notes.append(f"{path.name} is not UTF-8, and was read as {name}. If names look wrong, pass --encoding.")
    text = re.sub(r"\r+\n?", "\n", text).replace("\ufeff", "").rstrip("\x1a\0")
    return unicodedata.normalize("NFC", text), notes


def _unmarked_utf16(data: bytes) -> str | None:
    head = data[:400]
    even, odd = head[::2].count(0), head[1::2].count(0)
    return None if 5 * max(even, odd) <= len(head) else "utf-16-le" if odd > even else "utf-16-be"


def _code_page(data: bytes) -> str | None:
    """The likeliest legacy encoding, or None for UTF-8 with a few stray bytes."""
    from charset_normalizer import from_bytes

    lenient = data.decode("utf-8", "replace")
    if len(re.findall(r"[^\0-\x7f\ufffd]", lenient)) > lenient.count("\ufffd"):
        return None
    # Western accents stand alone or in pairs among plain letters; other scripts come in runs.
    runs = re.findall(rb"[\x80-\xff]+", data)
    if sum(map(len, runs)) < 1.5 * len(runs) and not re.search(rb"[\x81\x8d\x8f\x90\x9d]", data):
        return "cp1252"
    words = b" ".join(re.findall(rb"[^\0-\x3f]*[\x80-\xff][^\0-\x2f;]*", data[: 1 << 20])[:5000])
    best = from_bytes(words, cp_isolation=_CODE_PAGES).best()
    return None if best is None else best.encoding
