import gzip
import io

import numpy as np
import pandas as pd
import pytest

from lhwr_torch.cli._writing import write_csv
from lhwr_torch.readers.tables import _text
from lhwr_torch.readers.tables._options import Reading
from lhwr_torch.readers.tables._tables import read_table

CLEAN = "node,x,y\nNA,1.5,-2\n007,-0.25,1200.5\n1e5,3,4\nCafé,0.5,7\n"
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
IDS, X, Y = ["NA", "007", "1e5", "Café"], [1.5, -0.25, 3, 0.5], [-2, 1200.5, 4, 7]


def binary(write):
    file = io.BytesIO()
    write(pd.DataFrame({"node": IDS, "x": X, "y": Y}), file)
    return file.getvalue()


def read(tmp_path, content, **reading):
    path = tmp_path / "table.dat"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_table(path, ["node", "x", "y"], Reading(**reading))


FORMS = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-le"),
    "cp1252": CLEAN.encode("cp1252"),
    "decomposed accents": CLEAN.replace("é", "e\u0301"),
    "decimal commas": EUROPEAN,
    "thousands": EUROPEAN.replace("1200,5", "1.200,5"),
    "quoted thousands": CLEAN.replace("1200.5", '"1,200.5"'),
    "typographic minus": CLEAN.replace("-", "\u2212"),
    "declared separator": "sep=;\r\n" + EUROPEAN.replace("\n", "\r\n"),
    "titles and blank rows": "My table, final\n\nSource,ours,2024\n" + CLEAN.replace("\n", "\n,,\n\n"),
    "spaces and case": CLEAN.replace(",", " , ").replace("node", " Node").replace("007", "  007"),
    "units, totals, footnote": CLEAN.replace("y\n", "y\n,kg,%\n") + "Total,4.75,1209.5\nSee the appendix\n",
    "trailing separators": CLEAN.replace("\n", ",\r"),
    "spaces only": CLEAN.replace(",", "   "),
    "spaces and decimal commas": EUROPEAN.replace(";", " "),
    "cells filled with NULs": CLEAN.replace("007", "007\0\0"),
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "xlsx": binary(lambda table, file: table.to_excel(file, startrow=2, index=False)),
    "parquet": binary(lambda table, file: table.to_parquet(file)),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_reads_like_the_clean_file(tmp_path, form):
    table = read(tmp_path, FORMS[form])
    assert table.text("node").tolist() == IDS
    assert (table.numbers("x").tolist(), table.numbers("y").tolist()) == (X, Y)


def test_what_is_skipped_or_guessed_is_said(tmp_path):
    notes = " ".join(read(tmp_path, ("Title\n" + FORMS["units, totals, footnote"]).encode("cp1252")).notes)
    assert all(word in notes for word in ("cp1252", "above the header", "units", "totals", "footnote"))


def test_missing_values_become_nan(tmp_path):
    assert np.isnan(read(tmp_path, "node,x\na,\nb,n/a\nc,#DIV/0!\nd,..\ne,1\n").numbers("x")).tolist() == [True] * 4 + [
        False
    ]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("node,x,y\n", "no rows"),
        ("node,x\na,about 3\nb,1\nc,2\n", "Line 2 .* 'about 3'"),
        ("node,x\na,1\nb,inf\n", "Line 3 .* 'inf'"),
        ("node,x\na,1\nb,2,5\nc,3\n", "Line 3 .* 3 cells"),
        ('node,x\na,1\n"b,2\nc,3\nd,4\n', "quotation mark near line 3"),
        ('node,x\na,"1,234"\nb,"2,500"\n', "--decimal"),
        ("node,x,x\na,1,2\n", "2 columns named 'x'"),
        ("node,xs\na,1\n", "Did you mean 'xs'"),
        (FORMS["gzip"][:-12], "cut-off gzip"),
        (FORMS["xlsx"][:300], "not a whole xlsx"),
        (FORMS["parquet"][:300], "cut-off Parquet"),
    ],
    ids=lambda value: value if isinstance(value, str) else "bytes",
)
def test_a_doubtful_file_is_refused_with_the_cause(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content).numbers("x")


def test_an_option_settles_an_ambiguity(tmp_path):
    assert read(tmp_path, 'x\n"1,234"\n', decimal=",").numbers("x").tolist() == [1.234]
    assert read(tmp_path, "node,x\nЖ,1\n".encode("cp1251"), encoding="cp1251").text("node").tolist() == ["Ж"]


@pytest.mark.parametrize(("x", "y", "value"), [("0,5", "1,500", 1.5), ("0,5", "1.500", 1500), ("0.5", "1,500", 1500)])
def test_a_decimal_mark_taken_from_other_columns_is_noted(tmp_path, x, y, value):
    table = read(tmp_path, f"node;x;y\na;{x};{y}\nb;2;12\n")
    assert table.numbers("y").tolist() == [value, 12]
    assert f"{y!r} was read as {value}," in table.notes[0]


def test_a_file_past_the_size_limit_is_refused_also_when_packed(tmp_path, monkeypatch):
    monkeypatch.setattr(_text, "SIZE_LIMIT", 1 << 20)
    for content in (b"1,2\n" * 300_000, gzip.compress(b"1,2\n" * 300_000)):
        with pytest.raises(ValueError, match="more than 1 MB"):
            read(tmp_path, content)


def test_the_world_banks_bulk_download(data):
    table = read_table(data / "wdi" / "raw_API_FP.CPI.TOTL.ZG.csv", ["Country Code", "2024"], Reading())
    assert len(table) == 266
    assert table.numbers("2024")[table.text("Country Code") == "AGO"] == pytest.approx(28.24, abs=0.01)


def test_formulas_stay_text_in_csv_and_negative_numbers_stay_numbers():
    table = pd.DataFrame({"@id": ["=1+1", "-3", "-x"], "value": [-0.1, 1 / 3, 2.0]})
    assert write_csv(table, None) == "'@id,value\n'=1+1,-0.1\n-3,0.3333333333333333\n'-x,2.0\n"
