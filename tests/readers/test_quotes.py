import csv
import io
from itertools import combinations, product

import pytest

from lhwr_torch.readers.tables._grid import read_grid
from lhwr_torch.readers.tables._options import Reading

HEADER = ["id", "remarks", "x", "size"]


def grid(tmp_path, text):
    path = tmp_path / "table.txt"
    path.write_text(text)
    return read_grid(path, Reading())


def clean_rows(count=5):
    return [list(HEADER), *([f"s{i}", "seen", f"{i}.5", f"{i}"] for i in range(count))]


def joined(rows, delimiter):
    return "".join(delimiter.join(row) + "\n" for row in rows)


@pytest.mark.parametrize("delimiter", [",", "\t", ";", ", ", " "])
@pytest.mark.parametrize("marks", [('"', '"'), ('"', '5"'), ('"big', '"'), ('"big', '5"'), ('"big', '"small')])
def test_two_stray_marks_anywhere_never_move_or_lose_a_cell(tmp_path, delimiter, marks):
    places = list(product(range(1, 6), range(4)))
    for first, second in combinations(places, 2):
        rows = clean_rows()
        rows[first[0]][first[1]], rows[second[0]][second[1]] = marks
        if first[0] == second[0] and marks[0] == '"big' and (delimiter == " " or marks[1] != '"small'):
            continue  # "big,5" is how a cell with a delimiter is rightly written
        with pytest.raises(ValueError, match=f"quotation mark near line {first[0] + 1} "):
            grid(tmp_path, joined(rows, delimiter))


@pytest.mark.parametrize("column", range(4))
@pytest.mark.parametrize("ending", ["\n", ""])
def test_a_lone_mark_on_the_last_line_is_refused(tmp_path, column, ending):
    rows = clean_rows()
    rows[-1][column] = '"'
    with pytest.raises(ValueError, match="quotation mark near line 6 "):
        grid(tmp_path, joined(rows, ",").rstrip() + ending)


def test_ditto_marks_are_found_among_short_rows_and_blank_lines(tmp_path):
    with pytest.raises(ValueError, match="quotation mark near line 3 "):
        grid(tmp_path, 'id,kind,x,remarks\na,oak,1,old\nb,",2\n\nc,",3\nd,elm,4,old\n')


@pytest.mark.parametrize("delimiter", [",", "\t"])
def test_inch_marks_are_plain_text(tmp_path, delimiter):
    rows = clean_rows()
    rows[1][1], rows[2][1], rows[5][3] = '5" pipe', '6"', "5'11\""
    assert grid(tmp_path, joined(rows, delimiter)).rows == rows


@pytest.mark.parametrize("delimiter", [",", "\t", ";"])
@pytest.mark.parametrize("column", [0, 1, 3])
@pytest.mark.parametrize("cell", ['"', '5", "6"', ",", "two\nlines", "1 High St, Ely\nKent, UK, Europe, Earth\n\nend"])
def test_rightly_quoted_cells_are_read_as_written(tmp_path, delimiter, column, cell):
    rows, file = clean_rows(), io.StringIO()
    rows[2][column] = rows[3][column] = rows[5][column] = cell
    csv.writer(file, delimiter=delimiter).writerows(rows)
    assert grid(tmp_path, file.getvalue()).rows == rows


def test_a_cell_of_several_lines_that_holds_the_delimiter_is_noted(tmp_path):
    read = grid(tmp_path, 'id,remarks\na,"Yes, well\nno, then"\nb,fine\n')
    assert read.rows[1:] == [["a", "Yes, well\nno, then"], ["b", "fine"]]
    assert "join line(s) 2 " in read.notes[0]
