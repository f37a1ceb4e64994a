"""Files as people save them. `VARIANTS` is also used by test_study.py."""

import contextlib
import csv
import gzip
import io
import re
import unicodedata
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dpate._files import delimited, excel, grids, limits
from dpate._files.reading import read_table
from dpate._files.values import labels
from tests.paths import STUDIES

NAMES = ["id", "town", "arm", "income", "cost", "y"]
USED = {"columns": NAMES[1:], "categorical": ["arm"]}


def people(n):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {
            "id": [f"P{i}" for i in range(n)],
            "town": rng.choice(["Zürich", "Saint Denis, Nord", "Leeds"], n),
            "arm": rng.choice(["drug", "placebo"], n),
            "income": rng.integers(500, 2_000_000, n),
            "cost": rng.uniform(10, 5000, n).round(2),
            "y": rng.normal(size=n),
        }
    )
    frame.loc[[3, n - 2], "y"] = np.nan
    frame.loc[5, "town"] = None
    return frame


def rows_of(frame, number=str, word=str, missing=""):
    def cell(value):
        return missing if pd.isna(value) else word(value) if isinstance(value, str) else number(value)

    return [list(frame.columns), *([cell(value) for value in row] for row in frame.itertuples(index=False))]


def text(rows, separator=",", end="\n", **options):
    out = io.StringIO()
    csv.writer(out, delimiter=separator, lineterminator=end, **options).writerows(rows)
    return out.getvalue()


def workbook(**sheets):
    book, out = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
            for cell in sheet[sheet.max_row] if any(isinstance(value, float) for value in row) else ():
                if isinstance(cell.value, float):  # openpyxl writes 16 digits; Excel writes 17
                    cell.value, cell.data_type = repr(cell.value), "n"
    book.save(out)
    return out.getvalue()


def stored(frame):
    return rows_of(frame, number=lambda x: x, missing=None)


def spelt(thousands, decimal):
    return lambda x: f"{x:,}".translate({ord(","): thousands, ord("."): decimal})


def stata(frame, **options):
    out = io.BytesIO()
    frame.to_stata(out, write_index=False, version=118, **options)
    return out.getvalue()


def with_gaps(rows):
    return [[], *rows[:4], [""] * 6, ["  "], *rows[4:-2], [], [" "] * 6, *rows[-2:], [""] * 6, []]


VARIANTS = {
    "clean.csv": lambda f: text(rows_of(f)),
    "mark.csv": lambda f: text(rows_of(f)).encode("utf-8-sig"),
    "utf16.txt": lambda f: text(rows_of(f), "\t", "\r\n").encode("utf-16"),
    "utf16-no-mark.csv": lambda f: text(rows_of(f)).encode("utf-16-be"),
    "windows.CSV": lambda f: text(rows_of(f), end="\r\n").encode("cp1252"),
    "pasted.csv": lambda f: text(rows_of(f)).encode().replace("ü".encode(), b"\xfc", 1),
    "mac.csv": lambda f: unicodedata.normalize("NFD", text(rows_of(f), end="\r")).rstrip(),
    "tabs.tsv": lambda f: text(rows_of(f), "\t"),
    "bars.txt": lambda f: text(rows_of(f), "|"),
    "packed.csv.gz": lambda f: gzip.compress(text(rows_of(f)).encode()),
    "quoted.csv": lambda f: text(rows_of(f), quoting=csv.QUOTE_ALL),
    "quoted-spaced.csv": lambda f: text(rows_of(f), quoting=csv.QUOTE_ALL).replace('","', '", "'),
    "decimal-comma.csv": lambda f: text(rows_of(f, spelt("", ",")), ";"),
    "decimal-comma-quoted.csv": lambda f: text(rows_of(f, spelt("", ","))),
    "thousands-comma.csv": lambda f: text(rows_of(f, spelt(",", "."))),
    "thousands-point.csv": lambda f: text(rows_of(f, spelt(".", ",")), ";"),
    "thousands-space.csv": lambda f: text(rows_of(f, spelt("\u202f", ",")), ";"),
    "thousands-swiss.csv": lambda f: text(rows_of(f, spelt("’", ".")), ";"),
    "minus.csv": lambda f: text(rows_of(f)).replace(",-", ",−"),
    "hint.csv": lambda f: "sep=;\n" + text(rows_of(f), ";"),
    "title.csv": lambda f: text([["Trial, 2020", "", "", "", "", ""], [], *rows_of(f)]),
    "details.csv": lambda f: "# Exported; do not edit\nSource:,registry\n" + text(rows_of(f)),
    "groups.csv": lambda f: text([["Who", "", "", "Values", "", ""], *rows_of(f)]),
    "empty-rows.csv": lambda f: text(with_gaps(rows_of(f))),
    "end-separators.csv": lambda f: text([NAMES, *([*row, ""] for row in rows_of(f)[1:])]),
    "spaces.csv": lambda f: text([[f" {cell}\u00a0" for cell in row] for row in rows_of(f)]),
    "case.csv": lambda f: text(rows_of(f.rename(columns=str.upper), word=str.upper)),
    "na.csv": lambda f: text(rows_of(f, missing="NA")),
    "dot.csv": lambda f: text(rows_of(f, missing=" .")),
    "index.csv": lambda f: f.to_csv(),
    "line-break.csv": lambda f: text(rows_of(f, word=lambda word: word.replace(", ", ",\n"))),
    "clean.xlsx": lambda f: workbook(Data=stored(f)),
    "offset.xlsx": lambda f: workbook(
        Notes=[["Read me"]], Data=[["Trial"], [], *([None, *r] for r in stored(f))]
    ),
    "typed.xlsx": lambda f: workbook(Data=stored(f)[:9] + rows_of(f, spelt(".", ","))[9:]),
    "clean.parquet": lambda f: f.set_axis(f.index[::-1] * 1.5).to_parquet(),
    "clean.dta": lambda f: stata(f),
    "labelled.dta": lambda f: stata(f.astype({"arm": "category", "town": "category"})),
}


def save(folder, content, name="table.csv"):
    path = folder / name
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


@pytest.fixture
def read(tmp_path):
    return lambda content, name="table.csv", **options: read_table(save(tmp_path, content, name), **options)


def assert_same(table, frame):
    assert len(table) == len(frame)
    table = table.rename(columns=str.lower)
    for name in ["town", "arm"]:
        assert list(labels(table[name])) == list(labels(frame[name]))
    for name in ["income", "cost", "y"]:
        np.testing.assert_array_equal(table[name], frame[name])


def advised(error, name):
    """The value that a message suggests for an option, as it would be typed."""
    return {name: re.search(f"--{name.replace('_', '-')} ([0-9,-]*[0-9])", str(error.value))[1]}


# Python reads the first 200 rows of a text file, and Arrow the rest.
both_parsers = pytest.mark.parametrize("n", [30, 260])


@both_parsers
@pytest.mark.parametrize("name", VARIANTS)
def test_a_variant_gives_the_same_table(tmp_path, name, n):
    frame = people(n)
    path = save(tmp_path, VARIANTS[name](frame), name)
    assert_same(read_table(path, **USED), frame)
    assert_same(read_table(path), frame)


def test_a_regular_file_is_read_by_arrow(read, monkeypatch):
    seen, take = [], delimited._take_records

    def recording(*args, **options):
        seen.append(take(*args, **options))
        return seen[-1]

    monkeypatch.setattr(delimited, "_take_records", recording)
    frame = people(600)
    assert_same(read(text([["Title"], [], *rows_of(frame), [], []], end="\r\n")), frame)
    assert list(map(len, seen)) == [grids.HEAD]


@pytest.mark.parametrize("decimal", ".,")
def test_floats_come_back_bit_for_bit(read, decimal):
    values = np.random.default_rng(0).integers(0, 2**64, 2000, dtype=np.uint64).view(float)
    values = values[np.isfinite(values)]
    table = read(text([["x", "k"], *([repr(x).replace(".", decimal), "a"] for x in values.tolist())], ";"))
    assert table["x"].to_numpy().tobytes() == values.tobytes()


def test_types(read):
    table = read(
        "code,n,long,x,flag,day,word\n007,1,9007199254740993,1.5,TRUE,2020-03-14,None\n7,2,9007199254740995,,false,2020-03-15,b\n",
        categorical="CODE",
    )
    assert [dtype.kind for dtype in table.dtypes] == list("OfOfbMO")
    assert table["code"].dtype == "category"
    assert list(table.iloc[0]) == ["007", 1, str(2**53 + 1), 1.5, True, pd.Timestamp("2020-03-14"), "None"]


def test_labels_that_are_numbers_follow_the_decimal_mark(read):
    table = read("arm;y\n1,0;0,5\n0,0;2,5\n", categorical=["arm"])
    assert list(labels(table["arm"])) == ["1", "0"]
    assert list(labels(read("arm;y\n1,0;5\n0,0;2\n", categorical=["arm"])["arm"])) == ["1", "0"]
    table = read(workbook(Data=[["dose", 2.5], [0.25, 1], [1.234, 2]]), categorical=["dose"], header=1)
    assert table.to_dict("list") == {"dose": ["0.25", "1.234"], "2.5": [1, 2]}


def test_a_person_with_only_an_identifier_still_counts(read):
    assert len(read("id,a,y\nP1,1,2\nP2,0,3\nP3,,\n", columns=["a", "y"])) == 3


def totals(frame, word, summary="sum"):
    return [word, "", "", *(round(float(frame[name].agg(summary)), 2) for name in NAMES[3:])]


@pytest.mark.parametrize("n", [30, 260])
@pytest.mark.parametrize("columns", [None, ["arm", "y"]])
@pytest.mark.parametrize(
    ("word", "summary"),
    [("Total", "sum"), ("", "sum"), ("Yhteensä", "sum"), ("Mean", "mean"), ("TOTAL (n=30):", "count")],
)
def test_a_totals_row_is_never_a_person(read, word, summary, columns, n):
    frame = people(n)
    content = text([["Title"], *rows_of(frame), [], totals(frame, word, summary), []])
    with pytest.raises(ValueError, match=f"Row {n + 4} .* totals row") as error:
        read(content, columns=columns)
    assert_same(read(content, **advised(error, "skip_rows")), frame)


def test_an_unlabelled_total_in_an_unused_column_of_a_long_file(read):
    rows = [[i % 2, i % 3, i % 7] for i in range(10_500)]
    with pytest.raises(ValueError, match="Row 10502 .* totals row"):
        read(text([["a", "y", "cost"], *rows, ["", "", sum(row[2] for row in rows)]]), columns=["a", "y"])


def test_totals_on_top_subtotals_and_notes_are_named_together(read):
    frame = people(30)
    names, *rows = rows_of(frame)
    part = totals(frame[:9], "Leeds Total")
    foot = [totals(frame, "Grand Total"), totals(frame, "Average", "mean"), ["Source: registry", *[""] * 5]]
    content = workbook(Data=[names, totals(frame, "All"), *rows[:9], part, *rows[9:], *foot])
    with pytest.raises(ValueError, match="4 more.*--skip-rows 2,12,34,35,36") as error:
        read(content, **USED)
    assert_same(read(content, **advised(error, "skip_rows")), frame)


@pytest.mark.parametrize("word", ["", "Total"])
def test_a_total_above_a_note(read, word):
    frame = people(30)
    with pytest.raises(ValueError, match="--skip-rows 32,33"):
        read(text([*rows_of(frame), totals(frame, word), ["Source: registry", *[""] * 5]]))


@pytest.mark.parametrize("name", ["clean.parquet", "clean.dta"])
def test_a_totals_row_in_a_typed_file(read, name):
    frame = people(30)
    frame.loc[30] = totals(frame, "Total")
    with pytest.raises(ValueError, match="Row 31 .* totals row"):
        read(VARIANTS[name](frame), name, **USED)
    assert len(read(VARIANTS[name](frame), name, skip_rows=31)) == 30


def test_people_who_resemble_totals(read):
    rows = [
        ["hip", "health", "age"],
        *[["partial", "Average", 70], ["total", "Good", 61]] * 9,
        ["total", "Average", 75],
    ]
    assert len(read(text(rows))) == 19
    lone = "cancer,age\nAML,61\nCML,70\nAML,55\nALL,9\n"
    with pytest.raises(ValueError, match="totals row") as error:
        read(lone)
    assert len(read(lone, **advised(error, "keep_rows"))) == 4


def test_random_tables_have_no_totals(read):
    rng = np.random.default_rng(1)
    for n in rng.integers(12, 60, 25):
        draws = [
            rng.poisson(0.4, n),
            rng.choice([-1, 1], n),
            rng.lognormal(0, 2, n).round(),
            rng.normal(size=n).round(1),
        ]
        assert len(read(pd.DataFrame(dict(zip("abcd", draws, strict=True))).to_csv(index=False))) == n


def test_a_row_of_units(read):
    frame = people(30)
    names, *rows = rows_of(frame)
    content = text([names, ["", "", "", "EUR", "EUR", "kg"], *rows])
    with pytest.raises(ValueError, match="Row 2 .*'kg'.* units") as error:
        read(content, **USED)
    assert_same(read(content, **advised(error, "skip_rows")), frame)


def test_a_header_of_two_rows(read):
    content = "id,Before,,After,\n,high,low,high,low\n1,120,80,118,79\n2,130,85,121,80\n"
    with pytest.raises(ValueError, match="two rows|second row") as error:
        read(content)
    table = read(content, **advised(error, "header"))
    assert list(table) == ["id", "Before high", "Before low", "After high", "After low"]
    assert list(table["After high"]) == [118, 121]
    full = "Who,Who,Value\nid,arm,y\n1,a,2.5\n2,b,3.5\n"
    with pytest.raises(ValueError, match="second row of the header.*--header 2"):
        read(full)
    assert list(read(full, header=2)) == list(read(full, columns=["id", "arm", "y"])) == ["id", "arm", "y"]


@pytest.mark.parametrize("separator", ";\t")
def test_a_mark_that_could_be_either(read, separator):
    content = text([["k", "x"], ["a", "950"], ["b", "1.234"]], separator)
    with pytest.raises(ValueError, match="'1.234' in row 3.*--decimal"):
        read(content)
    assert list(read(content, decimal=",")["x"]) == [950, 1234]
    assert list(read(content, decimal=".")["x"]) == [950, 1.234]


def test_an_unused_column_settles_the_decimal_mark(read):
    assert list(read("x;z\n1.234;0,5\n950;1,5\n", columns=["x"])["x"]) == [1234, 950]
    assert list(read('x,z\n"1,234",a\n"1,23,456",b\n')["x"]) == [1234, 123456]


@both_parsers
@pytest.mark.parametrize("word", ["unknown", "#DIV/0!", "12,5", "1.2.3", "-", "0x1F", "(3.5)", "12 kg"])
def test_one_stray_word_is_an_error_where_the_column_is_used(read, word, n):
    rows = rows_of(people(n))
    rows[n - 10][4] = word
    content = text([["Title"], [], *rows])
    with pytest.raises(ValueError, match=f"'cost'.*'{re.escape(word)}' in row {n - 7}"):
        read(content)
    assert list(read(content, columns=["y", "ARM"])) == ["y", "arm"]
    assert word in set(read(content, categorical=["cost"])["cost"])


@pytest.mark.parametrize(
    ("cell", "message"), [("#DIV/0!", "'#DIV/0!' in row 9"), ("=1+1", "no saved values")]
)
def test_a_spreadsheet_error_is_not_a_missing_value(read, cell, message):
    rows = stored(people(30))
    rows[8][4] = cell
    with pytest.raises(ValueError, match=message):
        read(workbook(Data=rows))


def repacked(content, old, new):
    out = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as source, zipfile.ZipFile(out, "w") as copy:
        for name in source.namelist():
            copy.writestr(name, re.sub(old, new, source.read(name)))
    return out.getvalue()


def test_formulas_give_their_saved_values(read):
    content = workbook(Data=[["a", "b"], [1, 5], [2, "=1+1"], [4, '=""'], [9, 8]])
    content = repacked(content, rb"<f>1\+1</f><v ?/?>(</v>)?", b"<f>1+1</f><v>2</v>")
    content = repacked(content, b'><f>""</f>', b' t="str"><f>""</f>')
    np.testing.assert_array_equal(read(content)["b"], [5, 2, np.nan, 8])


def test_sheets(read):
    content = workbook(Codes=[["name", "meaning"], ["x", "dose"]], Data=[["x", "y"], [1, 2], [3, 4]])
    with pytest.raises(ValueError, match="'Codes' or 'Data'.*--sheet"):
        read(content)
    for options in ({"sheet": "data"}, {"sheet": 2}, {"sheet": "2"}, {"columns": ["x", "y"]}):
        assert list(read(content, **options)["y"]) == [2, 4]
    with pytest.raises(ValueError, match="no sheet 0.*'Codes'"):
        read(content, sheet=0)


@both_parsers
@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("P,Leeds,drug,1,234,5.5,0.1", "7 fields"),
        ("P,Leeds,drug,1,234,5.5,", "7 fields"),
        ("P,Leeds,drug,5.5,0.1", "5 fields"),
        ('P,"Leeds,drug,1,5.5,0.1', "quotation mark"),
        ('P,Leeds,drug,1,5.5,"0.1', "quotation mark"),
    ],
)
@pytest.mark.parametrize("from_end", [0, 5])
def test_a_broken_row_is_named(read, line, message, from_end, n):
    lines = text(rows_of(people(n))).splitlines()
    lines[n - from_end] = line
    with pytest.raises(ValueError, match=f"Row {n - from_end + 1} .*{message}"):
        read("\n".join(lines), columns=["arm", "income"])


@pytest.mark.parametrize("word", ["Größe", "informação", "€ 5", "“à”", "Hyvää"])
def test_western_words_need_no_encoding(read, word):
    assert list(read(f"k,x\n{word},1\n{word},2\n{word},4\n".encode("cp1252"))["k"]) == [word] * 3


@pytest.mark.parametrize(
    "above", ["Study:,X\nBy:,Me\n\n", "Year,2020\nRows,2\n", "Title\n" * 20, ",Title,\n"]
)
def test_details_above_a_narrow_table(read, above):
    assert list(read(above + "a,y,z\n1,2,3\n0,3,4\n")) == ["a", "y", "z"]


def test_a_side_note_is_not_the_header(read):
    rows = [["a", "y"], *[[i % 2, i] for i in range(20)]]
    rows[9] += ["check", "this", "one", "again"]
    assert len(read(workbook(Data=rows))) == 20


def test_a_block_of_statistics_at_the_foot(read):
    frame = people(30)
    foot = [totals(frame, *pair) for pair in [("All patients", "mean"), ("SD", "std"), ("Max", "max")]]
    with pytest.raises(ValueError, match="--skip-rows 32,33,34"):
        read(text([*rows_of(frame), *foot]))


def test_other_encodings_and_separators(read):
    content = "город x\nМосква 1\nТверь 2\n".encode("cp1251")
    with pytest.raises(ValueError, match="--encoding"):
        read(content)
    assert list(read(content, encoding="cp1251", separator="space")["город"]) == ["Москва", "Тверь"]


def test_a_parquet_folder_keeps_its_order(tmp_path):
    frame = people(36)
    for i in range(12):
        frame[3 * i : 3 * i + 3].to_parquet(tmp_path / f"part.{i}.parquet")
    (tmp_path / "_SUCCESS").touch()
    assert_same(read_table(tmp_path), frame)


def test_a_partitioned_parquet_folder_has_its_partition_column(tmp_path):
    frame = people(30).sort_values("arm", kind="stable")
    frame.to_parquet(tmp_path, partition_cols=["arm"], index=False)
    assert_same(read_table(tmp_path, **USED), frame)


def test_stata_codes(read):
    frame = pd.DataFrame({"died": [0, 1, 1], "group": [1, 2, 3]})
    content = stata(frame, value_labels={"died": {0: "alive", 1: "dead"}})
    assert list(read(content)["died"]) == ["alive", "dead", "dead"]
    shared = stata(frame, value_labels={"group": {1: "low", 2: "low", 3: "high"}})
    assert list(read(shared)["group"]) == ["low (1)", "low (2)", "high"]
    assert list(read(shared, value_labels="codes")["group"]) == [1, 2, 3]


@pytest.mark.parametrize("name", ["clean.csv", "clean.xlsx", "clean.parquet", "clean.dta"])
def test_a_misspelt_column_gets_a_suggestion(read, name):
    with pytest.raises(ValueError, match="^There is no column 'incme'. Did you mean 'income'"):
        read(VARIANTS[name](people(30)), name, columns=["arm", "incme"])


@pytest.mark.parametrize(
    ("content", "name", "options", "message"),
    [
        ("", "a.csv", {}, "empty"),
        ("\n \n,,\n", "a.csv", {}, "no table"),
        ("a,b\n", "a.csv", {}, "no rows"),
        ("1,2\n3,4\n", "a.csv", {}, "looks like data.*--header 1"),
        ("a,a\n1,2\n", "a.csv", {}, "2 columns named 'a'"),
        ("a,b\n1,2\n", "a.parquet", {}, "as Parquet"),
        ("a,b\n1,2\n", "a.dta", {}, "as a Stata file"),
        ("{}", "a.json", {}, "does not read .json"),
        (b"\xd0\xcf\x11\xe0", "a.xls", {}, "as an Excel workbook.*damaged"),
        (b"PK\x03\x04", "a.xlsx", {}, "damaged"),
        (b"\x1f\x8b\x08", "a.csv.gz", {}, "damaged"),
        (bytes(range(128)), "a.csv", {}, "not text"),
        ("a,b\n1,2\n", "a.csv", {"sheet": 1}, "sheet= does not apply"),
        ("a,b\n1,2\n", "a.csv", {"header": 0}, "counting from 1"),
        ("a,b\n1,2\n", "a.csv", {"header": 9}, "2 rows"),
        ("a,b\n1,2\n", "a.csv", {"skip_rows": "last"}, "row numbers"),
        ("a,b\n1,2\n", "a.csv", {"skip_rows": 9}, "ends at row 2"),
        ("a,b\n1,2\n", "a.csv", {"encoding": "klingon"}, "no text encoding"),
        ("a,b\n1,é\n", "a.csv", {"encoding": "ascii"}, "not valid ascii"),
        ("a,b\n1,2\n", "a.csv", {"separator": "::"}, "separator must"),
        ("a,b\n1,2\n", "a.csv", {"decimal": "comma"}, "decimal must"),
        ("a,b\n1,2\n", "a.csv", {"columns": []}, "columns is empty"),
    ],
)
def test_refusals(read, content, name, options, message):
    with pytest.raises(ValueError, match=message):
        read(content, name, **options)


def test_paths_that_lead_nowhere(tmp_path):
    with pytest.raises(FileNotFoundError, match="absent.csv"):
        read_table(tmp_path / "absent.csv")
    with pytest.raises(ValueError, match="no Parquet files"):
        read_table(tmp_path)
    with pytest.raises(TypeError, match="path of a file"):
        read_table(io.StringIO("a,b"))


@pytest.mark.parametrize(
    ("limit", "names"),
    [
        ("MAX_BYTES", ["clean.csv", "packed.csv.gz", "clean.dta"]),
        ("MAX_EXCEL_BYTES", ["clean.xlsx"]),
        ("MAX_CELLS", ["clean.csv", "line-break.csv", "clean.parquet"]),
        ("MAX_EXCEL_CELLS", ["clean.xlsx"]),
    ],
)
def test_limits(read, monkeypatch, limit, names):
    for name in names:
        content = VARIANTS[name](people(260))
        packed = name.endswith(("gz", "xlsx"))  # these pass the limit only when unpacked
        home = excel if "EXCEL" in limit else limits
        monkeypatch.setattr(home, limit, 1500 if "CELLS" in limit else len(content) + (1 if packed else -1))
        with pytest.raises(ValueError, match="the limit"):
            read(content, name)


def test_too_many_columns(read):
    with pytest.raises(ValueError, match="20,000 columns"):
        read(text([range(20_001)] * 2))


@pytest.mark.parametrize("name", ["nhefs", "rhc", "pension401k", "ist"])
def test_real_studies_match_pandas(name):
    path = STUDIES / f"{name}.csv"
    if not path.exists():
        pytest.skip("the real studies are not here")
    expected = pd.read_csv(path, encoding="cp1252", low_memory=False)
    table = read_table(path, categorical=["NCCODE"] if name == "ist" else [])
    assert table.shape == expected.shape
    for column in expected.select_dtypes("number"):
        np.testing.assert_allclose(table[column], expected[column], rtol=1e-12)


FUZZ = settings(derandomize=True, database=None, deadline=None, max_examples=150)
PIECES = [
    *',,,;;\t\n\n\r" .-e019ab\0é',
    "Total",
    "NA",
    "1,234",
    "1e999",
    "true",
    "sep=",
    "2020-03-14",
    "\ufeff",
    "\n" * 200,
]
OPTIONS = st.fixed_dictionaries(
    {},
    optional={
        "columns": st.just(["a", "b"]),
        "categorical": st.just(["a"]),
        "header": st.sampled_from([1, 2, "1-2"]),
        "skip_rows": st.integers(1, 3),
        "decimal": st.sampled_from(".,"),
    },
)


@contextlib.contextmanager
def only_our_errors():
    """Let through nothing but a ValueError that one of dpate's `raise` statements made."""
    try:
        yield
    except ValueError as error:
        last = pytest.ExceptionInfo.from_exception(error).traceback[-1]
        assert type(error) in (ValueError, limits.Refusal) and str(last.statement).strip().startswith("raise")
        assert Path(last.path).parent == Path(limits.__file__).parent


@pytest.fixture(scope="module")
def scratch(tmp_path_factory):
    return tmp_path_factory.mktemp("fuzz")


@FUZZ
@given(st.sampled_from(["", "a,b\n", "a;b\n1;2\n"]), st.lists(st.sampled_from(PIECES), max_size=30), OPTIONS)
def test_fuzzed_text(scratch, start, pieces, options):
    with only_our_errors():
        assert len(read_table(save(scratch, start + "".join(pieces)), **options)) > 0


@FUZZ
@given(
    st.lists(
        st.lists(st.lists(st.sampled_from(PIECES[:-1]), max_size=3).map("".join), min_size=2, max_size=2)
    ),
    OPTIONS,
)
def test_fuzzed_cells(scratch, rows, options):
    with only_our_errors():
        assert len(read_table(save(scratch, text([["a", "b"], *rows], ";")), **options)) > 0


@pytest.mark.parametrize(
    "name", ["clean.csv", "utf16.txt", "packed.csv.gz", "clean.xlsx", "clean.parquet", "labelled.dta"]
)
def test_damaged_files(read, name):
    rng, content = np.random.default_rng(0), VARIANTS[name](people(12))
    content = content.encode() if isinstance(content, str) else content
    for _ in range(25):
        damaged = np.frombuffer(content, np.uint8).copy()
        damaged[rng.integers(len(damaged), size=2)] = rng.integers(256, size=2)
        with only_our_errors():
            assert len(read(damaged[: rng.integers(2 * len(damaged))].tobytes(), name)) > 0
