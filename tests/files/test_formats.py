"""The formats of statistical packages, packed files, merged cells, and long files read in chunks."""

import lzma
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest

from dpate._files import delimited, formats, limits
from dpate._files.reading import read_table
from tests.files.test_reading import USED, VARIANTS, assert_same, people, rows_of, save, text, totals
from tests.files.writers import MORE_WRITERS, WRITERS, write_spss, write_stata

EVERY_WRITER = WRITERS | MORE_WRITERS


@pytest.mark.parametrize("name", EVERY_WRITER)
def test_every_format_gives_the_same_table(tmp_path, name):
    frame = people(40).round(3).assign(cost=np.arange(40) / 8, y=lambda f: (f["y"] * 64).round() / 64)
    EVERY_WRITER[name](frame, path := tmp_path / name)
    assert_same(read_table(path, **USED), frame)
    assert_same(read_table(path.rename(tmp_path / "misnamed.txt")), frame)


@pytest.mark.parametrize(
    ("name", "package"),
    [
        ("table.sav", "pyreadstat"),
        ("table.xpt", "pyreadstat"),
        ("table.xls", "python-calamine"),
        ("table.rds", "rdata"),
    ],
)
def test_an_absent_library_is_named(tmp_path, monkeypatch, name, package):
    WRITERS[name](people(12), tmp_path / name)
    monkeypatch.setitem(sys.modules, package.replace("-", "_"), None)
    with pytest.raises(ImportError, match=f"`formats` extra.*pip install {package}"):
        read_table(tmp_path / name)


def test_a_sas_data_set_goes_to_its_own_reader(tmp_path):
    """No library that we use can write this format, so only the way to the reader is tested."""
    pytest.importorskip("pyreadstat")
    path = save(tmp_path, bytes(12) + b"\xc2\xea\x81\x60" + bytes(2000), "export.dat")
    with pytest.raises(ValueError, match="as a SAS file.*damaged"):
        read_table(path)


@pytest.mark.parametrize(
    "name", ["table.sav", "table.xpt", "table.xls", "table.rds", "table.csv.xz", "table.csv.zip"]
)
def test_a_file_that_was_cut_short(tmp_path, name):
    EVERY_WRITER[name](people(40), path := tmp_path / name)
    path.write_bytes(path.read_bytes()[:300])
    with pytest.raises(ValueError, match="damaged"):
        read_table(path)


@pytest.mark.parametrize(
    "name", ["table.csv.bz2", "table.csv.xz", "table.csv.zip", "table.dta.gz", "table.rds"]
)
def test_the_size_limit_holds_after_unpacking(tmp_path, monkeypatch, name):
    EVERY_WRITER[name](pd.DataFrame({"a": np.zeros(5000), "b": 1.0}), path := tmp_path / name)
    monkeypatch.setattr(limits, "MAX_BYTES", 10_000)
    assert path.stat().st_size < 10_000
    with pytest.raises(ValueError, match="when unpacked, the limit"):
        read_table(path)


def test_an_archive_of_two_tables(tmp_path):
    with zipfile.ZipFile(path := tmp_path / "both.zip", "w") as archive:
        for name in ("2020.csv", "2021.csv"):
            archive.writestr(name, "a,y\n1,2\n")
    with pytest.raises(ValueError, match="'2020.csv' and '2021.csv', not one table"):
        read_table(path)


def test_a_web_page_is_not_read_as_text(tmp_path):
    with pytest.raises(ValueError, match="web page"):
        read_table(save(tmp_path, lzma.compress(b"<html><table><tr><td>a,y</td>"), "export.xls.xz"))


def test_missing_values_that_a_file_declares(tmp_path):
    frame = pd.DataFrame({"age": [61.0, 999, -8, 45], "town": ["Köln", "?", "Bonn", "Köln"]})
    ranges = {"age": [999, {"lo": -9, "hi": -1}], "town": ["?"]}
    write_spss(frame, tmp_path / "a.sav", missing_ranges=ranges)
    table = read_table(tmp_path / "a.sav")
    assert table.isna().to_dict("list") == {
        "age": [False, True, True, False],
        "town": [False, True, False, False],
    }

    write_stata(pd.DataFrame({"age": np.array([61, 77, 45], dtype="int8")}), path := tmp_path / "a.dta")
    path.write_bytes(path.read_bytes().replace(bytes([61, 77, 45]), bytes([61, 102, 45])))  # 102 is .a
    np.testing.assert_array_equal(read_table(path)["age"], [61, np.nan, 45])


def test_missing_values_that_the_user_declares(tmp_path):
    path = save(tmp_path, "age;score;town\n-99,0;Refused;refused\n45,5;-99;Bonn\n61,5;3;Köln\n")
    assert read_table(path, missing_values=[-99, "refused"]).isna().sum().tolist() == [1, 2, 1]
    assert read_table(path, missing_values={"SCORE": ["Refused"]}).isna().sum().tolist() == [0, 1, 0]


def test_r_types(tmp_path):
    frame = pd.DataFrame(
        {
            "visits": pd.array([1, None, 3], "Int32"),
            "smoker": pd.array([True, None, False], "boolean"),
            "arm": pd.Categorical(["drug", None, "placebo"]),
        }
    )
    WRITERS["table.rds"](frame, tmp_path / "a.rds")
    pd.testing.assert_frame_equal(read_table(tmp_path / "a.rds"), frame)
    pytest.importorskip("rdata").write_rds(tmp_path / "b.rds", np.arange(3.0))
    with pytest.raises(ValueError, match="no data frame"):
        read_table(tmp_path / "b.rds")


def r_value(values, **attributes):
    """A vector in R's text format for saved objects: of texts, of numbers, or of vectors given as text."""
    kind = 16 if isinstance(values[0], str) else 19 if isinstance(values[0], list) else 14
    has_class, has_attributes = 256, 512
    lines = [kind + has_class * ("class" in attributes) + has_attributes * bool(attributes), len(values)]
    for value in values:
        lines += [262153, len(value), value] if kind == 16 else value if kind == 19 else [value]
    for name, value in attributes.items():
        lines += [1026, 1, 262153, len(name), name, *value]
    return lines + [254] * bool(attributes)


def test_r_columns_with_a_class(tmp_path):
    pytest.importorskip("rdata")

    def with_class(*names):
        return {"class": r_value(names)}

    labels = r_value([1, 2, 9], names=r_value(["male", "female", "Refused"]))
    columns = {
        "sex": r_value([1, 2, 9], labels=labels, **with_class("haven_labelled", "vctrs_vctr", "double")),
        "age": r_value(
            [61, 0, 45], na_values=r_value([0]), **with_class("haven_labelled_spss", "haven_labelled")
        ),
        "seen": r_value([18262, 18263, 18300], **with_class("Date")),
        "id": r_value(np.array([1, 2**60, 2**60 + 1]).view(float).tolist(), **with_class("integer64")),
    }
    frame = r_value(
        list(columns.values()), names=r_value(list(columns)), **with_class("tbl_df", "data.frame")
    )
    table = read_table(save(tmp_path, "\n".join(map(str, ["A", 2, 262146, 131840, *frame, ""])), "a.rds"))
    assert table.astype(object).where(table.notna(), None).to_dict("list") == {
        "sex": ["male", "female", None],
        "age": [61, None, 45],
        "seen": [18262, 18263, 18300],
        "id": [1, 2**60, 2**60 + 1],
    }


def test_merged_cells_fill_their_rows(tmp_path):
    frame = people(30).dropna(subset="town").sort_values(["arm", "town"])
    frame.set_index(["arm", "town", "id"]).to_excel(tmp_path / "merged.xlsx")
    assert_same(read_table(tmp_path / "merged.xlsx").round(9), frame.round(9))

    book = pytest.importorskip("xlwt").Workbook()
    sheet = book.add_sheet("Data")
    for row, column, value in [
        (1, 1, "site"),
        (1, 2, "age"),
        (2, 2, 61),
        (3, 2, 45),
        (4, 1, "B"),
        (4, 2, 50),
    ]:
        sheet.write(row, column, value)
    sheet.write_merge(2, 3, 1, 1, "A")
    book.save(tmp_path / "merged.xls")
    assert read_table(tmp_path / "merged.xls").to_dict("list") == {
        "site": ["A", "A", "B"],
        "age": [61, 45, 50],
    }


@pytest.mark.parametrize("name", ["table.csv", "table.parquet"])
@pytest.mark.parametrize(
    "labels",
    [
        ["Gross total resection", "Subtotal resection"],
        ["Total", "Subtotal"],
        ["Subtotal gastrectomy", *["Total gastrectomy"] * 19],
        [*["Biopsy"] * 39, "Total hip replacement"],
        [*["AML"] * 36, "ALL", "AML", "AML", "AML"],
    ],
    ids=lambda labels: labels[-1],
)
def test_operations_are_not_totals(tmp_path, name, labels):
    WRITERS[name](people(40).assign(operation=np.resize(labels, 40)), tmp_path / name)
    assert len(read_table(tmp_path / name)) == len(read_table(tmp_path / name, **USED)) == 40


@pytest.fixture
def small_chunks(monkeypatch):
    for module in (formats, delimited):
        monkeypatch.setattr(module, "PIECE_BYTES", 1501)


@pytest.mark.parametrize("name", [name for name in VARIANTS if not name.endswith(("xlsx", "parquet", "dta"))])
def test_chunks_may_end_anywhere(tmp_path, small_chunks, name):
    frame = people(400)
    assert_same(read_table(save(tmp_path, VARIANTS[name](frame), name), **USED), frame)


def test_a_subtotal_deep_in_a_long_file(tmp_path, small_chunks):
    rows = rows_of(frame := people(600))
    rows.insert(400, totals(frame[:399], "Subtotal"))
    with pytest.raises(ValueError, match="Row 401 .* totals row"):
        read_table(save(tmp_path, text(rows)), **USED)


def test_a_long_file_of_numbers_is_read_once_and_only_its_wanted_columns(tmp_path, small_chunks, monkeypatch):
    frame = people(600)
    frame.loc[400, "town"] = "Saint Denis,\nNord"
    path, widths, passes = save(tmp_path, text(rows_of(frame))), set(), []
    arrow_table, utf8_lines = delimited._arrow_table, delimited.utf8_lines

    def recording(*arguments):
        widths.add((table := arrow_table(*arguments)).num_columns)
        return table

    monkeypatch.setattr(delimited, "_arrow_table", recording)
    monkeypatch.setattr(
        delimited, "utf8_lines", lambda *arguments: passes.append(1) or utf8_lines(*arguments)
    )
    np.testing.assert_array_equal(read_table(path, columns=["arm", "y"])["y"], frame["y"])
    assert widths == {2} and len(passes) == 1
