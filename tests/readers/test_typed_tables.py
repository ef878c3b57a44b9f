import bz2
import io
import lzma
import pickle
import zipfile
from datetime import date, datetime
from decimal import Decimal

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import feather, parquet

from lhwr_torch.readers.tables._options import Reading
from lhwr_torch.readers.tables._tables import read_table


@pytest.fixture
def path(tmp_path):
    return tmp_path / "table.dat"


def read(path, wanted=("node", "x"), **reading):
    return read_table(path, wanted, Reading(**reading))


def save_sheet(path, rows, merged=()):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for cells in merged:
        book.active.merge_cells(cells)
    book.save(path)


def edit_sheet(path, old, new):
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    sheet = parts["xl/worksheets/sheet1.xml"].replace(b" />", b"/>").replace(b"<v></v>", b"<v/>")
    assert old in sheet
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in (parts | {"xl/worksheets/sheet1.xml": sheet.replace(old, new)}).items():
            archive.writestr(name, content)


@pytest.fixture(params=["xlsx", "parquet"])
def save(request, path):
    def write(columns):
        if request.param == "parquet":
            pd.DataFrame(columns).to_parquet(path)
        else:
            save_sheet(path, [list(columns), *zip(*columns.values(), strict=True)])

    return write


@pytest.mark.parametrize("decimal", [None, ".", ","])
def test_stored_numbers_do_not_depend_on_the_decimal_mark(path, save, decimal):
    x = [1.125, -2.5, 1e-7, 12345.678, 1e20]
    save({"x": x, "flag": [True, False] * 2 + [True], "exact": [Decimal("1.125")] * 5, "text": ["1,5"] * 5})
    table = read(path, decimal=decimal)
    assert table.numbers("x").tolist() == x
    assert table.numbers("flag").tolist() == [1, 0, 1, 0, 1]
    assert table.numbers("exact").tolist() == [1.125] * 5
    assert table.notes == []
    assert pickle.loads(pickle.dumps(table)).numbers("x").tolist() == x


def test_text_among_stored_numbers_follows_the_decimal_mark_and_is_noted(path):
    save_sheet(path, [["x"], [1.125], ["1.125"], ["2,5"], [1.125], ["n/a"], ["#DIV/0!"]])
    table = read(path, decimal=",")
    np.testing.assert_array_equal(table.numbers("x"), [1.125, 1125, 2.5, 1.125, np.nan, np.nan])
    assert "2 cell(s) in column 'x' of table.dat are stored as text" in table.notes[0]


def test_stored_numbers_do_not_settle_the_mark_of_text(path):
    save_sheet(path, [["x"], [1.5], ["1,125"]])
    with pytest.raises(ValueError, match="--decimal"):
        read(path).numbers("x")


def test_ids_of_every_type_read_as_a_csv_file_would_spell_them(path, save):
    days, hours = [date(2020, 1, 2), date(2021, 3, 4)], [datetime(2020, 1, 2), datetime(2020, 1, 2, 3)]
    save({"node": ["007", "1e5"], "whole": [2.0, 1234567890123456.0], "day": days, "hour": hours})
    table = read(path)
    assert table.cells.to_numpy().tolist() == [
        ["007", "2", "2020-01-02", "2020-01-02"],
        ["1e5", "1234567890123456", "2021-03-04", "2020-01-02 03:00:00"],
    ]
    with pytest.raises(ValueError, match="'2020-01-02' in column 'day'"):
        table.numbers("day")


def test_a_row_that_equals_a_header_of_numbers_is_data(path, save):
    save({0: [0, 5], 1: [1, 6]})
    assert read(path, ["0", "1"]).numbers("1").tolist() == [1, 6]


def test_parquet_types_keep_their_digits(path):
    columns = {
        "node": pa.array([2**62 + 1, None]),
        "x": pa.array([0.1, None], pa.float32()),
        "tiny": pa.array([Decimal("0.00000001"), Decimal(0)]),
        "raw": pa.array(["Café".encode(), b"b"]),
    }
    parquet.write_table(pa.table(columns), path)
    table = read(path, decimal=",")
    assert table.cells.iloc[0].tolist() == [str(2**62 + 1), "0.1", "0.00000001", "Café"]
    np.testing.assert_array_equal(table.numbers("x"), np.array([0.1, np.nan], np.float32).astype(float))


def test_declared_categories_and_periods_are_not_numbers(path):
    months = pd.period_range("2020-01", periods=2, freq="M")
    pd.DataFrame({"a": pd.Categorical(["1", "2"]), "b": pd.Categorical([1, 2]), "c": months}).to_parquet(path)
    table = read(path)
    assert not any(map(table.is_numeric, "abc"))
    assert table.text("c").tolist() == ["2020-01", "2020-02"]


@pytest.mark.parametrize(
    "index", [pd.RangeIndex(3), pd.RangeIndex(10, 25, 5), pd.RangeIndex(2, -1, -1), pd.Index(list("cab"))]
)
def test_an_index_that_pandas_stored_is_a_column(path, index):
    pd.DataFrame({"x": [1.0, 2.0, 3.0]}, index.rename("node")).to_parquet(path)
    assert read(path).text("node").tolist() == list(map(str, index))


def test_row_numbers_and_the_record_of_other_rows_make_no_column(path):
    table = pd.DataFrame({"x": [1.0, 2.0, 3.0]})
    table.to_parquet(path)
    assert read(path).cells.columns.tolist() == ["x"]
    parquet.write_table(pa.Table.from_pandas(table.rename_axis("node")).slice(1), path)
    assert read(path).cells.columns.tolist() == ["x"]


@pytest.mark.parametrize(
    "rows",
    [
        [["a", None], ["b", 1.0], ["Total", 2.0]],
        [[None, None], ["b", 1.0], ["sum", 2.0]],
        [["node", "x"], ["x", "node"], ["b", "1"]],
    ],
)
@pytest.mark.parametrize("wanted", [["node", "x"], ["b"]])
def test_every_row_of_a_parquet_file_is_data(path, rows, wanted):
    pd.DataFrame(rows, columns=["node", "x"]).to_parquet(path)
    table = read(path, wanted)
    assert table.text("node").tolist() == [row[0] or "" for row in rows]
    assert table.notes == []


LINEAGES = [["cats", "lion", 1.5], ["cats", "lynx", 1.5], ["dogs", "dogs", 2.5], ["dogs", "wolf", 3.5]]
NAMES = ["family", "species", "x"]
LAYOUTS = {
    "down and across": ([NAMES, *LINEAGES], ["A2:A3", "C2:C3", "A4:B4"]),
    "title and footnote": ([["x"], NAMES, *LINEAGES, ["Our own counts"]], ["A1:C1", "A7:C7"]),
    "a tall title": ([["Animals"], [], NAMES, *LINEAGES], ["A1:C2"]),
    "groups above the names": ([["taxon", None, "x"], NAMES, *LINEAGES], ["A1:B1", "C1:C2"]),
    "tall rows": ([NAMES, [], LINEAGES[0], [], *LINEAGES[1:]], ["A1:A2", "B1:B2", "C1:C2", "A3:A4", "B3:B4", "C3:C4"]),
    "a wide column": ([NAMES, *LINEAGES], [f"C{line}:D{line}" for line in range(1, 6)]),
}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("wanted", [NAMES, ["family", "x"]])
def test_merged_cells_read_like_the_plain_sheet(path, layout, wanted):
    save_sheet(path, *LAYOUTS[layout])
    table = read(path, wanted, decimal=",")
    rows = zip(table.text("family"), table.text("species"), table.numbers("x"), strict=True)
    assert list(map(list, rows)) == LINEAGES


def test_a_range_as_large_as_the_sheet_fills_only_the_table(path):
    save_sheet(path, [["node", "x"], ["a", 1], ["b", None]], ["B2:B3"])
    edit_sheet(path, b"B2:B3", b"B2:XFD1048576")
    table = read(path)
    assert table.cells.to_numpy().tolist() == [["a", "1"], ["b", "1"]]
    assert "merged range(s) 'B2:XFD1048576'" in table.notes[0]


@pytest.mark.parametrize("stored", [b"<v/>", b"<v>0</v>"])
def test_a_formula_without_its_result_is_refused_where_it_is_used(path, stored):
    save_sheet(path, [["node", "x", "y"], ["a", 1, "=B2*2"], ["b", 2, 4], ["Total", "=SUM(B2:B3)"]])
    edit_sheet(path, b"<v/>", stored)
    table = read(path)
    assert table.numbers("x").tolist() == [1, 2]
    with pytest.raises(ValueError, match=r"Line 2 .* formula '=B2\*2'.*recalculate"):
        table.numbers("y")


def test_a_formula_gives_its_stored_result(path):
    save_sheet(path, [["x"], ["=9/8"]])
    edit_sheet(path, b"<v/>", b"<v>1.125</v>")
    assert read(path, decimal=",").numbers("x").tolist() == [1.125]


def test_a_hidden_sheet_is_read_only_when_named(path):
    book = openpyxl.Workbook()
    hidden = book.create_sheet("old")
    hidden.sheet_state = "hidden"
    for sheet, rows in ((book.active, [["x"], [1]]), (hidden, [["x"], [2], [3]])):
        for row in rows:
            sheet.append(row)
    book.save(path)
    assert (read(path).numbers("x").tolist(), read(path, sheet="old").numbers("x").tolist()) == ([1], [2, 3])


def written(write):
    file = io.BytesIO()
    write(file)
    return file.getvalue()


def zipped(name, content):
    def write(file):
        with zipfile.ZipFile(file, "w") as archive:
            archive.writestr(name, content)

    return written(write)


FRAME = pd.DataFrame({"node": ["a", "b"], "x": [1, 2]})
OTHER_FORMATS = [
    ("Feather", written(lambda file: feather.write_feather(FRAME, file))),
    ("xls workbook", bytes.fromhex("d0cf11e0a1b11ae1") + bytes(600)),
    ("xlsb", zipped("xl/workbook.bin", "")),
    ("ods", zipped("mimetype", "application/vnd.oasis.opendocument.spreadsheet")),
    ("zip archive.*Unpack", zipped("table.csv", FRAME.to_csv())),
    ("bzip2", bz2.compress(FRAME.to_csv().encode())),
    ("xz", lzma.compress(FRAME.to_csv().encode())),
    ("pickle", pickle.dumps(FRAME)),
    ("NumPy", written(lambda file: np.save(file, np.eye(2)))),
    ("Stata", written(FRAME.to_stata)),
    ("JSON", FRAME.to_json().encode()),
    ("JSON", FRAME.to_json(orient="values").encode()),
    ("JSON", FRAME.to_json(orient="records", indent=2).encode("utf-16")),
    ("JSON", FRAME.to_json(orient="records", lines=True).encode()),
    ("HTML", FRAME.to_html().encode()),
    ("XML", FRAME.to_xml(parser="etree").encode()),
]


@pytest.mark.parametrize(("name", "content"), OTHER_FORMATS, ids=[name for name, _ in OTHER_FORMATS])
def test_another_format_is_refused_by_its_name(path, name, content):
    path.write_bytes(content)
    with pytest.raises(ValueError, match=f"table.dat is (an? )?(Python )?{name}"):
        read(path)


@pytest.mark.parametrize("name", ["PAR1", "ORCID", "BZh", "[id]"])
def test_a_column_name_is_no_signature(path, name):
    path.write_text(f"{name},x\na,1\n")
    assert read(path).text(name).tolist() == ["a"]


def test_parquet_gives_the_order_of_levels_across_row_groups(path):
    words = pd.Categorical(["high", "high", "mid", "low"], ["low", "mid", "high"])
    pd.DataFrame({"a": words, "b": pd.Categorical([10, 2, None, 2]), "c": list("zyxw")}).to_parquet(
        path, row_group_size=2
    )
    table = read(path)
    assert [list(dict.fromkeys(table.levels(name))) for name in "abc"] == [["low", "mid", "high"], ["2", "10"], []]
