"""Files that hold more than their rows, or less."""

import struct
import zipfile

import numpy as np
import pandas as pd
import pytest

import dpate
from dpate._files import formats
from dpate._files.reading import read_table
from tests.files.test_formats import r_value
from tests.files.test_reading import save

TABLE = pd.DataFrame({"a": [0.0, 1] * 5, "y": np.arange(10.0)})


@pytest.mark.parametrize(
    "log", ["_delta_log/00.json", ".hoodie/hoodie.properties", "metadata/v1.metadata.json"]
)
@pytest.mark.parametrize("given", ["", "lake", "lake/data"])
def test_a_table_that_keeps_its_old_versions_is_refused(tmp_path, log, given):
    for name in ("data/old.parquet", "data/new.parquet", log):
        (path := tmp_path / "lake" / name).parent.mkdir(parents=True, exist_ok=True)
        TABLE.to_parquet(path)
    with pytest.raises(ValueError, match="could count several times"):
        read_table(tmp_path / given)
    assert len(read_table(tmp_path / "lake/data/new.parquet")) == 10


def test_a_delta_table_is_refused_on_dask_too(tmp_path):
    dd = pytest.importorskip("dask.dataframe")
    (tmp_path / "_delta_log").mkdir()
    TABLE.to_parquet(tmp_path / "old.parquet")
    for path in (tmp_path, tmp_path / "*.parquet", [tmp_path]):
        with pytest.raises(ValueError, match="Delta Lake"):
            dpate.Study(
                dd.read_parquet(path), treatment="a", outcome="y", outcome_bounds=(0, 9), covariates=[]
            )


@pytest.mark.parametrize("version", [5, 8])
def test_two_tables_in_a_transport_file(tmp_path, monkeypatch, version):
    pytest.importorskip("pyreadstat").write_xport(
        TABLE, str(path := tmp_path / "a.xpt"), file_format_version=version
    )
    monkeypatch.setattr(formats, "PIECE_BYTES", 257)
    assert len(read_table(path)) == 10
    path.write_bytes(path.read_bytes() + path.read_bytes()[240:])
    with pytest.raises(ValueError, match="holds 2 tables"):
        read_table(path)


def test_a_description_in_windows_1252(tmp_path):
    path = tmp_path / "a.xpt"
    pytest.importorskip("pyreadstat").write_xport(TABLE, str(path), column_labels=["Arm", "Dose in @g"])
    path.write_bytes(path.read_bytes().replace(b"@g", b"\xb5g"))
    study = dpate.Study(path, treatment="a", outcome="y", outcome_bounds=(0, 9), covariates=[])
    assert study.codebook["fields"][1]["title"] == "Dose in µg"


@pytest.mark.parametrize(("name", "form"), [("a.sav", "TIME8"), ("a.sav", "DTIME11"), ("a.xpt", "TIME8")])
def test_a_duration_of_more_than_a_day(tmp_path, name, form):
    pyreadstat = pytest.importorskip("pyreadstat")
    write = pyreadstat.write_sav if name == "a.sav" else pyreadstat.write_xport
    frame = pd.DataFrame({"stay": [3600.0, 90_000, np.nan], "age": [61.0, 45, 50]})
    write(frame, str(tmp_path / name), variable_format={"stay": form})
    table = read_table(tmp_path / name)
    pd.testing.assert_frame_equal(table.assign(stay=table["stay"].dt.total_seconds()), frame)


@pytest.mark.parametrize("name", ["a.sav", "a.xpt"])
def test_dates_and_times(tmp_path, name):
    pyreadstat = pytest.importorskip("pyreadstat")
    moments = pd.to_datetime(["2020-03-14 10:30", "1931-12-01 00:00"])
    frame = pd.DataFrame({"moment": moments.to_pydatetime(), "day": moments.date}, dtype=object)
    (pyreadstat.write_sav if name == "a.sav" else pyreadstat.write_xport)(frame, str(tmp_path / name))
    table = read_table(tmp_path / name)
    assert table["moment"].tolist() == list(moments) and table["day"].tolist() == list(moments.normalize())


def test_merged_cells_in_an_opendocument_sheet(tmp_path):
    pytest.importorskip("python_calamine")

    def cell(value, extra=""):
        kind = '"string"' if isinstance(value, str) else f'"float" office:value="{value}"'
        return (
            f"<table:table-cell office:value-type={kind} {extra}><text:p>{value}</text:p></table:table-cell>"
        )

    def row(*cells, extra=""):
        return f"<table:table-row {extra}>{''.join(cells)}</table:table-row>"

    blank, covered = '<table:table-cell table:number-columns-repeated="2"/>', "<table:covered-table-cell/>"
    data = [
        row(blank, extra='table:number-rows-repeated="3"'),
        row(blank, cell("age"), cell("site")),
        row(blank, cell(61), cell("A", 'table:number-rows-spanned="3"')),
        row(blank, cell(45), covered, extra='table:number-rows-repeated="2"'),
        row(blank, cell(50), cell("B")),
    ]
    notes = row(cell("Read me", 'table:number-rows-spanned="9" table:number-columns-spanned="4"'))
    sheets = {"Notes": notes, "Data": "".join(data)}
    body = "".join(f'<table:table table:name="{name}">{rows}</table:table>' for name, rows in sheets.items())
    space = 'xmlns:{0}="urn:oasis:names:tc:opendocument:xmlns:{0}:1.0"'.format
    with zipfile.ZipFile(path := tmp_path / "a.ods", "w") as book:
        book.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        book.writestr("META-INF/manifest.xml", f"<manifest:manifest {space('manifest')}/>")
        spaces = " ".join(map(space, ["office", "table", "text"]))
        content = f"<office:body><office:spreadsheet>{body}</office:spreadsheet></office:body>"
        book.writestr("content.xml", f"<office:document-content {spaces}>{content}</office:document-content>")
    assert read_table(path).to_dict("list") == {"age": [61, 45, 45, 50], "site": ["A", "A", "A", "B"]}


def test_merged_cells_in_a_binary_workbook(tmp_path):
    """No library that we use can write this format, so the file is made from its specification."""
    pytest.importorskip("python_calamine")

    def record(kind, body=b""):
        return (
            (bytes([kind]) if kind < 128 else bytes([kind & 127 | 128, kind >> 7]))
            + bytes([len(body)])
            + body
        )

    def wide(text):
        return struct.pack("<I", len(text)) + text.encode("utf-16-le")

    def cell(column, value):
        place = struct.pack("<2I", column, 0)
        return (
            record(6, place + wide(value))
            if isinstance(value, str)
            else record(5, place + struct.pack("<d", value))
        )

    rows = [["age", "site"], [61, "A"], [45], [50, "B"]]
    cells = b"".join(
        record(0, struct.pack("<I", i) + bytes(13)) + b"".join(cell(j, value) for j, value in enumerate(row))
        for i, row in enumerate(rows)
    )
    sheet = record(129) + record(148, struct.pack("<4I", 0, 3, 0, 1)) + record(145) + cells + record(146)
    sheet += (
        record(177, struct.pack("<I", 1))
        + record(176, struct.pack("<4I", 1, 2, 1, 1))
        + record(178)
        + record(130)
    )
    sheets = record(143) + record(156, struct.pack("<2I", 0, 1) + wide("rId1") + wide("Data")) + record(144)
    relation = '<Relationship Id="rId1" Type="worksheet" Target="worksheets/sheet1.bin"/>'
    with zipfile.ZipFile(path := tmp_path / "a.xlsb", "w") as book:
        book.writestr("[Content_Types].xml", "<Types/>")
        book.writestr("xl/workbook.bin", record(131) + sheets + record(157, bytes(26)) + record(132))
        book.writestr("xl/_rels/workbook.bin.rels", f"<Relationships>{relation}</Relationships>")
        book.writestr("xl/worksheets/sheet1.bin", sheet)
    assert read_table(path).to_dict("list") == {"age": [61, 45, 50], "site": ["A", "A", "B"]}


# R


def r_frame(*columns):
    names, values = zip(*columns, strict=True)
    return r_value(list(values), names=r_value(names), **{"class": r_value(["data.frame"])})


def read_r(tmp_path, lines, start=(), **options):
    pytest.importorskip("rdata")
    text = "\n".join(map(str, [*start, "A", 3, 262146, 197888, 5, "UTF-8", *lines, ""]))
    return read_table(save(tmp_path, text, "a.RData" if start else "a.rds"), **options)


def symbol(name):
    return [1, 262153, len(name), name]


def compact_sequence(length, start, step):
    described = [2, *symbol("compact_intseq"), 2, *symbol("base"), 2, 13, 1, 13, 254]
    return [238, *described, *r_value([length, start, step]), 254]


def test_r_columns_that_are_named_compact_or_have_declared_missing_text(tmp_path):
    haven = {"class": r_value(["haven_labelled_spss", "haven_labelled"])}
    frame = r_frame(
        ("age", r_value([61, 45, 50], names=r_value(["p", "q", "r"]), label=r_value(["Age"]))),
        ("down", compact_sequence(3, 3, -1)),
        ("town", r_value(["Ulm", "?", "Bonn"], na_values=r_value(["?"]), **haven)),
        ("score", r_value([1, 98, 99], na_range=r_value([90, 98]), **haven)),
        ("scaled", r_value([0.5, 1, 2], dim=r_value([3, 1]))),
    )
    table = read_r(tmp_path, frame)
    assert table.astype(object).where(table.notna(), None).to_dict("list") == {
        "age": [61, 45, 50],
        "down": [3, 2, 1],
        "town": ["Ulm", None, "Bonn"],
        "score": [1, None, 99],
        "scaled": [0.5, 1, 2],
    }


def test_two_r_columns_of_one_name(tmp_path):
    frame = r_frame(("age", r_value([61, 45])), ("age", r_value([62, 46])), ("sex", r_value([1, 2])))
    with pytest.raises(ValueError, match="2 columns named 'age'"):
        read_r(tmp_path, frame, columns=["age"])
    assert read_r(tmp_path, frame, columns=["sex"])["sex"].tolist() == [1, 2]


def test_a_workspace_that_also_holds_a_function(tmp_path):
    function = [1027, 253, 254, *r_value([1])]  # function() 1
    saved = [1026, *symbol("f"), *function, 1026, *symbol("d"), *r_frame(("age", r_value([61, 45]))), 254]
    assert read_r(tmp_path, saved, start=["RDA3"])["age"].tolist() == [61, 45]
