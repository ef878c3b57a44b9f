"""Formats that are not read, known by their first bytes so that a refusal can name them."""

import re
from pathlib import Path

# These may hold a table or a graph, and the remedy differs.
NUMPY = rb"\x93NUMPY"
PICKLE = rb"\x80[\x02-\x05]|ccopy_reg\n|\([dl]p0\n"
R_DATA = rb"RD[XA][23]\n|X\n\0\0\0"
MATLAB = rb"MATLAB \d\.\d MAT-file"

_BINARY = {
    "a Feather or Arrow file": rb"ARROW1\0|FEA1\0|\xff\xff\xff\xff..\0\0",
    "an xls workbook, or one with a password": rb"\xd0\xcf\x11\xe0",
    "an ods spreadsheet": rb"PK\x03\x04.*opendocument\.spreadsheet",
    "an SQLite database": rb"SQLite format 3\0",
    "an HDF5 file": rb"\x89HDF",
    "a NetCDF file": rb"CDF[\x01\x02\x05]",
    "a NumPy file": NUMPY,
    "a Python pickle": PICKLE,
    "an R data file": R_DATA,
    "a Stata file": rb"<stata_dta>|[\x71-\x73][\x01\x02]\x01\0",
    "an SPSS file": rb"\$FL[23]@",
    "a SAS file": rb"\0{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}",
    "a MATLAB file": MATLAB,
    "an ORC file": rb"ORC(\n?[\0-\x08\x11])",
    "an Avro file": rb"Obj\x01",
    "a PDF document": rb"%PDF-\d",
}
_PACKED = {
    "a zip archive": rb"PK\x03\x04|PK\x05\x06",
    "a bzip2 file": rb"BZh[1-9]1AY&SY",
    "an xz file": rb"\xfd7zXZ\0",
    "a Zstandard file": rb"\x28\xb5\x2f\xfd",
    "a 7z archive": rb"7z\xbc\xaf",
    "a RAR archive": rb"Rar!\x1a",
    "a tar archive": rb".{257}ustar(\0| {2}\0)",
}
_TEXT = {
    "JSON": r'\{\s*"[^"\n]*"\s*:|\[\s*(\{\s*"|\[\s*["\d-])',
    "HTML": r"<(!doctype html|html|table|meta)[\s>]",
    "XML": r"<\?xml\s",
    "an ARFF file": r"(%[^\n]*\n\s*)*@relation\s",
}
_HEAD = 4000  # every signature lies within so many bytes
_SAVE = "Save the table as CSV, xlsx or Parquet."


def refuse_other_binary(data: bytes, path: Path) -> None:
    if data.startswith(b"PK\x03\x04") and b"xl/workbook.bin" in data:
        raise ValueError(f"{path} is an xlsb workbook, which is not read. {_SAVE}")
    for formats, remedy in ((_BINARY, _SAVE), (_PACKED, "Unpack it, and pass the table inside.")):
        for name, signature in formats.items():
            if re.match(signature, data[:_HEAD], re.DOTALL):
                raise ValueError(f"{path} is {name}, which is not read. {remedy}")


def refuse_other_text(text: str, path: Path) -> None:
    for name, signature in _TEXT.items():
        if re.match(signature, text[:_HEAD].lstrip(), re.IGNORECASE):
            raise ValueError(f"{path} is {name}, which is not read as a table. {_SAVE}")


def is_parquet(data: bytes) -> bool:
    """A text file may well start with a column called PAR1."""
    return re.match(rb"PAR1([^\t\n\r -~]|\Z)", data) is not None


def is_xlsx(data: bytes) -> bool:
    """By the names of the archive's parts, which also a cut-off file shows."""
    parts = re.compile(rb"xl/(workbook|worksheets/)|docProps/|\[Content_Types\]")
    other = b"xl/workbook.bin" in data or b"word/document.xml" in data
    return data.startswith(b"PK\x03\x04") and not other and parts.search(data) is not None
