"""One row never changes how another is read.

Change one row of a table, in any format and with any type of column. Then either `Study` refuses, or every
other row reaches the mechanism, the user's model and `subgroups` unchanged, with no error and no warning.
"""

import warnings
from datetime import date
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import dpate
from dpate._estimators.encoding import Encoder
from dpate._files import delimited, formats
from tests.files.writers import WRITERS, write_spss, write_stata

N = 24
ROLES = {"treatment": "a", "outcome": "y", "outcome_bounds": (0, 10)}
LEVELS = [1, 2, "f", "M", True, "1.234", "2020-03-14", "male", "female"]
USES = {
    "covariate": {"covariates": ["x"]},
    "categorical": {"covariates": ["x"], "categorical": ["x"]},
    "with codes": {"covariates": ["x"], "missing_values": [-99, "Refused"]},
    "subgroup": {"covariates": []},
}
DESIGN_USES = {
    "weights": {"covariates": [], "weights": "x", "max_weight": 2.5},
    "instrument": {"covariates": [], "instrument": "x"},
    "event": {"covariates": [], "event": "x", "competing": [2], "outcome_bounds": (0, 5)},
}


def other_columns(n):
    return {"a": np.arange(n) % 2, "y": (np.arange(n) % 7).astype(float)}


def as_read(make_study, changed_rows):
    """All that later steps can see of the unchanged rows, or None if the table is refused."""
    try:
        study = make_study()
    except ValueError:
        return None
    table = study._table
    others = np.setdiff1d(np.arange(len(table.rows)), changed_rows)
    rows = table.rows[others]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        seen = {"schema": table.schema, "n": len(table.rows)}
        seen |= {name: repr(values.tolist()) for name, values in rows.arrays().items() if name != "person"}
        seen["groups"] = [group.rows.a[others].tolist() for group in table.within("x", LEVELS)]
        for form in ("raw", "imputed") if table.schema.covariates else ():
            given = Encoder(rows).table(rows, form)["x"]
            seen[form] = (repr(given.dtype), repr(given.tolist()))
    return seen


def check_neighbours(make_data, column, cells, seed, uses=USES, opened=lambda data, options: data):
    """Put each cell in one row of the column. All accepted tables must agree on the other rows."""
    row = int(np.random.default_rng(seed).choice([0, len(column) // 2, len(column) - 1]))
    readings = {use: [] for use in uses}
    for cell in [column[row], *cells]:
        data = make_data([*column[:row], cell, *column[row + 1 :]])
        for use in uses:
            options = ROLES | (USES | DESIGN_USES)[use]
            reading = as_read(lambda d=data, o=options: dpate.Study(opened(d, o), **o), [row])
            if reading is not None:
                readings[use].append((cell, reading))
    for use, accepted in readings.items():
        for cell, reading in accepted[1:]:
            assert reading == accepted[0][1], f"as {use}, {cell!r} and {accepted[0][0]!r} in row {row}"
    assert max(map(len, readings.values())) > 1, "no two tables were compared"


def cycle(values, n=N):
    return [values[i % len(values)] for i in range(n)]


# Tables in memory

WHOLE = (cycle([1, 2, 3]), [None, 0, 99, 7])
FLOATS = (cycle([1.0, 2.0, 0.1]), [None, 0.5, -99.0, np.inf, -0.0])
FLAGS = (cycle([True, False, False]), [None, True])
WORDS = (cycle(["F", "M", "f "]), [None, "F\0x", "\0", "1", "ALL", "Total", "NA", "é"])
NUMERALS = (cycle(["1", "2", "3"]), [None, "1.5", "01", "1\0", "Refused", "-99"])
ANYTHING = [
    *[None, np.nan, pd.NA, np.datetime64("NaT", "s"), 1.0, 2.5, True, np.float32(1), 2**70, 10**5000, 1j],
    *["1", "word", b"\xff", "\ud800", Decimal("1.0"), Decimal("sNaN"), date(2020, 3, 14)],
    *[[1], {"k": 1}, (1, 2)],
]

PANDAS_TYPES = [
    *(
        (dtype, WHOLE)
        for dtype in ["Int8", "UInt64", "int32[pyarrow]", pd.CategoricalDtype([3, 2, 1, 0, 7, 99])]
    ),
    ("int64", (WHOLE[0], [0, -99, 2**62])),
    ("bool", (FLAGS[0], [True, False])),
    *((dtype, FLOATS) for dtype in ["float64", "float32", "float16", "Float64", "double[pyarrow]"]),
    (pd.SparseDtype(float), FLOATS),
    *((dtype, FLAGS) for dtype in ["boolean", "bool[pyarrow]", object]),
    *((dtype, WORDS) for dtype in [object, "string[python]", "string[pyarrow]", pd.ArrowDtype(pa.string())]),
    (pd.ArrowDtype(pa.dictionary(pa.int32(), pa.string())), WORDS),
    (pd.CategoricalDtype(["M", "F", "f ", "1", "ALL"]), (WORDS[0], [None, "1", "ALL"])),
    *((dtype, NUMERALS) for dtype in [object, "string[pyarrow]"]),
    *((object, (column, ANYTHING)) for column in (WHOLE[0], FLAGS[0], WORDS[0], [None] * N)),
    ("datetime64[s]", (cycle([date(2020, 3, 14), date(2021, 1, 1)]), [None, "2020-03-14 10:00"])),
]


@pytest.mark.parametrize("case", range(len(PANDAS_TYPES)), ids=[str(dtype) for dtype, _ in PANDAS_TYPES])
def test_every_pandas_type(case):
    dtype, (column, cells) = PANDAS_TYPES[case]

    def frame(x):
        return pd.DataFrame(other_columns(N)).assign(x=pd.Series(x, dtype=dtype))

    check_neighbours(frame, column, cells, seed=case)


UNTYPED = {
    "dict of lists": lambda x: other_columns(N) | {"x": x},
    "records": lambda x: [{"x": cell, "a": i % 2, "y": i % 7} for i, cell in enumerate(x)],
    "dict of object arrays": lambda x: other_columns(N) | {"x": np.array(x, dtype=object)},
}


@pytest.mark.parametrize("kind", UNTYPED)
@pytest.mark.parametrize("column", [WHOLE[0], FLAGS[0], WORDS[0]], ids=["whole", "flags", "words"])
def test_lists_have_no_type_to_infer(kind, column):
    check_neighbours(UNTYPED[kind], column, [None, 2.5, True, "word", "1", 2**70], seed=len(kind))


def test_masked_arrays():
    def columns(x):
        return other_columns(N) | {
            "x": np.ma.array([cell or 0 for cell in x], mask=[cell is None for cell in x])
        }

    check_neighbours(columns, *WHOLE, seed=0)


ARROW_TYPES = {
    pa.int8(): WHOLE,
    pa.int32(): WHOLE,
    pa.uint64(): ([2**60 + i % 3 for i in range(N)], [None, 1]),
    pa.bool_(): FLAGS,
    pa.float32(): FLOATS,
    pa.string(): WORDS,
    pa.large_string(): NUMERALS,
    pa.dictionary(pa.int32(), pa.string()): WORDS,
    pa.decimal128(5, 1): (cycle([Decimal(1), Decimal(2)]), [None, Decimal("2.5")]),
    pa.timestamp("ms", "Europe/Berlin"): (cycle([0, 10**12]), [None, 2**55]),
    pa.date32(): (cycle([date(2020, 3, 14), date(2021, 1, 1)]), [None, 2**30]),
}


@pytest.mark.parametrize("holder", ["arrow", "polars", "parquet"])
@pytest.mark.parametrize("arrow_type", ARROW_TYPES, ids=str)
def test_every_arrow_type(tmp_path, holder, arrow_type):
    def data(x):
        table = pa.table(other_columns(N) | {"x": pa.array(x, arrow_type)})
        if holder == "parquet":
            pq.write_table(table, tmp_path / "table.parquet")
            return tmp_path / "table.parquet"
        return pl.from_arrow(table) if holder == "polars" else table

    check_neighbours(data, *ARROW_TYPES[arrow_type], seed=len(str(arrow_type)))


# Files


def through_read_table(path, options):
    """The way that the command line takes."""
    labels = ["a", *options.get("categorical", []), *([] if options["covariates"] else ["x"])]
    return dpate.read_table(
        path, columns=["y", "x"], categorical=labels, missing_values=options.get("missing_values")
    )


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("kind", ["numbers", "words"])
def test_every_format(tmp_path, name, kind):
    def file(x):
        column = pd.Series(x, dtype=float if kind == "numbers" else object)
        WRITERS[name](pd.DataFrame(other_columns(N)).assign(x=column), tmp_path / name)
        return tmp_path / name

    column, cells = (WHOLE[0], [None, 2.5, -99]) if kind == "numbers" else (WORDS[0], [None, "1", "ALL"])
    check_neighbours(file, column, cells, seed=len(name))


@pytest.mark.parametrize("opened", [lambda path, options: path, through_read_table], ids=["path", "frame"])
@pytest.mark.parametrize(
    "labels",
    [{1: "male", 2: "female"}, {1: "male", 2: "female", 8: "Refused"}, {2: "two or more"}],
    ids=["categories", "refused", "scale"],
)
@pytest.mark.parametrize("name", ["table.dta", "table.sav"])
def test_value_labels(tmp_path, name, labels, opened):
    def file(x):
        frame = pd.DataFrame(other_columns(N)).assign(x=pd.Series(x, dtype="Int8"))
        if name == "table.dta":
            write_stata(frame, tmp_path / name, value_labels={"x": labels})
        else:
            write_spss(frame.astype(float), tmp_path / name, variable_value_labels={"x": labels})
        return tmp_path / name

    check_neighbours(file, cycle([1, 1, 2]), [9, 8, None], seed=1, opened=opened)


TEXT_COLUMNS = {
    "whole": ["1", "2", "3"],
    "ambiguous": ["1.234", "2.500", "1"],
    "commas": ["1,0", "2,0", "1,234"],
    "flags": ["TRUE", "FALSE", "true"],
    "dates": ["2020-03-14", "2021-01-01T10:00"],
    "words": ["F", "M", "Zürich"],
    "blank": [""],
}
TEXT_CELLS = ["", "0,5", "0.5", "1,234", "word", "Total", "ALL", "007", "9007199254740993", "F\0x", "\udce9"]
TEXT_CELLS += ['5" tall', '"two\nlines"', "a;b", "x", "nan", "Refused"]


def text_file(path, x, separator, spare="k"):
    lines = [separator.join(["a", "y", "x", "spare"])]
    for i, cell in enumerate(x):
        field = f'"{cell}"' if separator in cell else cell
        lines.append(separator.join([str(i % 2), str(i % 7), field, spare]))
    path.write_bytes("\n".join(lines).encode(errors="surrogateescape"))
    return path


@pytest.mark.parametrize("kind", TEXT_COLUMNS)
@pytest.mark.parametrize(("separator", "n"), [(",", N), (";", N), (",", 450), (";", 450)])
def test_text_files(tmp_path, monkeypatch, kind, separator, n):
    """Python reads the first 200 rows. The rest come in several chunks, each by Arrow if it is regular."""
    for module in (formats, delimited):
        monkeypatch.setattr(module, "PIECE_BYTES", 1000)
    rng = np.random.default_rng([n, ord(separator), len(kind)])
    cells = ["0,5", "0.5", *map(str, rng.choice(np.array(TEXT_CELLS, dtype=object), 4, replace=False))]
    check_neighbours(
        lambda x: text_file(tmp_path / "table.csv", x, separator),
        cycle(TEXT_COLUMNS[kind], n),
        cells,
        seed=rng.integers(100),
        uses=["covariate", "categorical", "subgroup"],
        opened=through_read_table if (n == N) == (separator == ",") else lambda path, options: path,
    )


@pytest.mark.parametrize("name", ["table.csv", "table.parquet", "table.dta", "table.xlsx"])
@pytest.mark.parametrize("row", [0, N - 4, N - 1])
def test_a_later_column_is_never_judged(tmp_path, name, row):
    for cell in ["ALL", "Total", "Mean"]:
        x = ["AML" if i != row else cell for i in range(N)]
        WRITERS[name](pd.DataFrame(other_columns(N)).assign(x=x), path := tmp_path / name)
        reading = as_read(lambda path=path: dpate.Study(path, **ROLES, covariates=[]), [row])
        assert reading is not None or (row != N - 4 and name in ("table.csv", "table.xlsx"))


@pytest.mark.parametrize("name", ["table.parquet", "table.sav", "table.dta"])
def test_a_later_column_may_have_a_byte_that_is_not_text(tmp_path, name):
    frame, path = (
        pd.DataFrame(other_columns(N)).assign(x=["QQQQ", *cycle(["F", "M"], N - 1)]),
        tmp_path / name,
    )
    if name == "table.parquet":
        frame.to_parquet(path, compression=None)
    else:
        WRITERS[name](frame, path)
    expected = as_read(lambda: dpate.Study(path, **ROLES, covariates=[]), [0])
    path.write_bytes(path.read_bytes().replace(b"QQQQ", b"Q\xff\xfeQ"))
    assert as_read(lambda: dpate.Study(path, **ROLES, covariates=[]), [0]) == expected is not None


def test_a_folder_name_does_not_type_its_column(tmp_path):
    def folder(x):
        path = tmp_path / str(len(list(tmp_path.iterdir())))
        pd.DataFrame(other_columns(N)).assign(x=x).to_parquet(path, partition_cols=["x"])
        return path

    studies = [
        dpate.Study(folder(["1"] * 12 + ["2"] * 11 + [last]), **ROLES, covariates=["x"])
        for last in ("3", "3.5")
    ]
    assert studies[0]._layout == studies[1]._layout


# The columns of a design

DESIGN_COLUMNS = {
    "weights": ([1, 2, 3], [0, 0.5, 1e9, None, -1, "word"]),
    "instrument": ([0, 0, 1], [1, None, "yes", True, 2, 0.5, "word"]),
    "event": ([0, 1, 2], [1, None, "no", 2.0, 3, "word"]),
}


@pytest.mark.parametrize("holder", ["frame", "table.csv", "table.xlsx"])
@pytest.mark.parametrize("role", DESIGN_COLUMNS)
def test_the_columns_of_a_design(tmp_path, role, holder):
    column, cells = DESIGN_COLUMNS[role]

    def data(x):
        frame = pd.DataFrame(other_columns(N)).assign(x=pd.Series(x, dtype=object))
        if holder == "frame":
            return frame
        WRITERS[holder](frame, tmp_path / holder)
        return tmp_path / holder

    check_neighbours(data, cycle(column), cells, seed=len(holder), uses=[role])


# All of one person's rows


@pytest.mark.parametrize(
    ("everyone", "one_person"),
    [
        (["1.234"], ["0,5", "0.5"]),
        ([""], ["true", "1"]),
        (["1", *[""] * 11], ["word", "1"]),
        (["TRUE"], ["TRUE", "maybe"]),
    ],
    ids=["decimal mark", "booleans or numbers", "numbers or words", "booleans or words"],
)
def test_one_person_with_several_rows(tmp_path, everyone, one_person):
    readings = []
    for cell in one_person:
        lines = [
            f"{i // 3};{i % 2};{i % 7};{cell if i < 3 else everyone[(i - 3) % len(everyone)]}"
            for i in range(N)
        ]
        (path := tmp_path / "visits.csv").write_text("\n".join(["id;a;y;x", *lines]))
        readings.append(
            as_read(lambda path=path: dpate.Study(path, **ROLES, covariates=["x"], person="id"), [0, 1, 2])
        )
    assert None in readings or readings[0] == readings[1]
