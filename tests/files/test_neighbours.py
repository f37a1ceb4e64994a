"""Pairs of files that differ in one person, and that an ordinary reader would read differently."""

import itertools
import threading
import warnings

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import dpate
from dpate._execution.quiet import quiet
from dpate._files import cells, delimited, formats
from dpate._files.limits import library_reading
from dpate._files.reading import read_table
from tests.files.test_reading import advised, save, text, workbook

ROLES = {"treatment": "a", "outcome": "y", "outcome_bounds": (0, 10), "covariates": ["x"]}
SAVERS = {"table.csv": text, "table.xlsx": lambda rows: workbook(Data=rows)}


def table(x):
    return [["a", "y", "x"], *([i % 2, i % 7, cell] for i, cell in enumerate(x))]


@pytest.mark.parametrize("name", SAVERS)
@pytest.mark.parametrize("cell", [False, -99, "-99.0", "-99,0", "Refused"])
def test_a_missing_code_leaves_booleans_as_they_are(tmp_path, name, cell):
    path = save(tmp_path, SAVERS[name](table([*[True, False] * 9, cell, True])), name)
    study = dpate.Study(path, **ROLES, missing_values=[-99, "Refused"])
    assert study._table.rows.numbers[:3, 0].tolist() == [1, 0, 1]


@pytest.mark.parametrize("name", SAVERS)
@pytest.mark.parametrize("row", [1, 8, 230, 260])
def test_a_row_of_missing_markers_is_a_person(tmp_path, name, row):
    rows = table(range(260))
    rows[row] = ["NA", "", "."]
    content = SAVERS[name]([*rows[:20], ["", " ", ""], *rows[20:], ["", "", ""], []])
    assert dpate.Study(save(tmp_path, content, name), **ROLES)._table.n == 260


@pytest.mark.parametrize(("opens", "closes"), [(7, 8), (7, 300), (250, 251), (250, 399)])
@pytest.mark.parametrize(("opening", "closing"), [('"ok', '5"'), ('"', '"')])
@pytest.mark.parametrize("column", [0, 1, 3])
def test_stray_quotation_marks_do_not_swallow_rows(tmp_path, column, opening, closing, opens, closes):
    rows = [[*map(str, row)] for row in table(range(400))]
    for i, row in enumerate(rows):
        row.insert(column, {0: "note", opens: opening, closes: closing}.get(i, "ok"))
    path = save(tmp_path, "\n".join(map(",".join, rows)))
    with pytest.raises(ValueError, match=f"Row {opens + 1} .*quotation mark") as error:
        dpate.Study(path, **ROLES)
    assert len(read_table(path, columns=["a", "y"], **advised(error, "keep_rows"))) == 400 - (closes - opens)


def test_remarks_of_several_lines_are_cells(tmp_path):
    remarks = ["12 High Street\nLeeds, England", "Tired, dizzy, sick.\n\nSent home.", "a\nb, c, d\ne"]
    assert len(read_table(save(tmp_path, text(table(remarks * 100))))) == 300


def visits(tmp_path, separator, n_extra, witnesses):
    """Only an unused column shows a decimal comma. The first person has some extra rows."""
    people = [0] * n_extra + list(range(400))
    rows = [[i, i % 2, i % 7, f"1,{200 + i}", "2,5" if i in witnesses else 3] for i in people]
    path = save(tmp_path, text([["id", "a", "y", "x", "unused"], *rows], separator))
    try:
        return dpate.Study(path, **ROLES, person="id")._table.rows.numbers[-1, 0]
    except ValueError as error:
        assert "--decimal" in str(error)
        return None


def test_the_first_rows_never_settle_the_decimal_mark(tmp_path, monkeypatch):
    for module in (formats, delimited):
        monkeypatch.setattr(module, "PIECE_BYTES", 1000)
    assert [visits(tmp_path, ",", n_extra, {190, 191}) for n_extra in (0, 30)] == [None, 1599]
    assert [visits(tmp_path, ";", n_extra, {190, 391}) for n_extra in (0, 30)] == [1.599, 1.599]
    assert visits(tmp_path, ";", 300, {0}) is None


def spellings():
    pieces = ["1", "234", "0", ".", ",", "\uff0e", " ", "-", "+", "e", "nan", "(1)", "inf", "x"]
    short = ("".join(chosen) for k in (1, 2, 3) for chosen in itertools.product(pieces, repeat=k))
    return [*short, "1.234e5", "1,234e-2", "-nan(ind)", "Infinity", "0x1p3"]


@pytest.mark.parametrize("mark", ".,")
def test_the_fast_way_reads_no_cell_differently(mark):
    written = pa.array(spellings())
    cleaned = cells.clean(written)
    slow = cells.parse(cleaned, mark)
    for i in range(len(written)):
        if (fast := cells.plain_numbers(written[i : i + 1], mark)) is not None:
            assert fast[0] == slow[i] or (np.isnan(fast[0]) and not cleaned[i].is_valid), written[i]


def test_every_cell_with_two_readings_is_known():
    cleaned = cells.clean(pa.array(spellings()))
    point, comma = (cells.parse(cleaned, mark) for mark in ".,")
    assert cells.matches(cleaned, cells.TWO_READINGS).tolist() == ((point < comma) | (point > comma)).tolist()


@pytest.mark.parametrize("start", [0, 200], ids=["Python", "Arrow"])
def test_spellings_of_not_a_number(tmp_path, start):
    def column(cell):
        return read_table(save(tmp_path, text(table([1, 2] * (start // 2 + 1) + [cell, 3] * 120))))["x"]

    assert column("-nan").isna().sum() == 120
    with pytest.raises(ValueError, match=r"'nan\(1\)'"):
        column("nan(1)")


def folder_of(tmp_path, *groups):
    for i, group in enumerate(groups):
        rows = np.arange(len(group))
        part = pa.table({"a": rows % 2, "y": rows % 7, "x": rows, "group": group})
        pq.write_table(part, tmp_path / f"part.{i}.parquet")
    return tmp_path


def coded(levels, index_type):
    return pa.array(levels).dictionary_encode().cast(pa.dictionary(index_type, pa.string()))


@pytest.mark.parametrize(
    "groups",
    [
        ([1, 2], [1.0, 1.5]),
        ([1, 2**53 + 1], [1.0, 2.0]),
        (pa.array([1, 2], pa.int8()), [1, 1000]),
        ([None, None], ["1", "1"]),
        (coded(["1", "2"], pa.int8()), coded([str(i) for i in range(300)], pa.int16())),
        (coded(["1", "2"], pa.int8()), pa.array(["1", "b"], pa.large_string())),
    ],
    ids=["fraction", "long", "wider", "blank", "many categories", "categories and text"],
)
def test_the_files_of_a_folder_get_one_type(tmp_path, groups):
    study = dpate.Study(folder_of(tmp_path, *groups), **ROLES)
    assert (study._table.groups("group", [1]) == 0).sum() == 2


def test_types_that_cannot_be_combined_are_refused_on_opening(tmp_path):
    with pytest.raises(ValueError, match="column 'group' as 'int64' and 'string'"):
        dpate.Study(folder_of(tmp_path, [1, 2], ["1", "2"]), **ROLES)


def test_a_remark_beside_one_row_is_not_a_column_for_later(tmp_path):
    rows = table(range(20))
    rows[9] += [None, "check this"]
    path = save(tmp_path, workbook(Data=rows), "table.xlsx")
    for data in (path, read_table(path)):
        assert [field["name"] for field in dpate.Study(data, **ROLES).codebook["fields"]] == ["a", "y", "x"]


def test_a_reader_that_finishes_leaves_an_estimate_silent():
    started, finish = threading.Event(), threading.Event()

    def read():
        with library_reading("table.dta", "a Stata file"):
            started.set()
            finish.wait()

    with warnings.catch_warnings():
        warnings.simplefilter("error")
        before = list(warnings.filters)
        (reader := threading.Thread(target=read)).start()
        try:
            started.wait()
            with pytest.raises(UserWarning, match="the caller's own"):
                warnings.warn("the caller's own", stacklevel=1)
            with quiet():
                finish.set()
                reader.join()
                warnings.warn("about a private row", stacklevel=1)
        finally:
            finish.set()
        assert warnings.filters == before
