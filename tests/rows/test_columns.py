"""Names, labels and the reading of single columns."""

import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from scipy import sparse

from dpate import Study
from dpate._files.codebook import Field
from dpate._files.column import Column
from dpate._files.converting import convert
from dpate._files.labels import find_column, label
from dpate._files.values import floats, labels
from dpate._rows.columns import arms
from dpate._rows.frames import as_frame

ARROW_CATEGORY = pd.ArrowDtype(pa.dictionary(pa.int32(), pa.string()))
TEXT_TYPES = [object, "string", "string[pyarrow]", "category", pd.ArrowDtype(pa.string()), ARROW_CATEGORY]
NUMBER_TYPES = [float, "float32", "Int8", "Float64", "int64[pyarrow]", "float[pyarrow]", "category", object]
FLAG_TYPES = [object, "boolean", "bool[pyarrow]"]


def series(values, dtype):
    return pd.Series(values, dtype=dtype, index=["z"] * len(values))


def numbers(values):
    return floats(convert(Column(values), Field("x", "number")).values)


def study_of_arms(values, **options):
    frame = {"arm": pd.Series(values), "y": np.zeros(len(values))}
    return Study(frame, treatment="arm", outcome="y", outcome_bounds=(0, 1), covariates=[], **options)


def repeated(values):
    return pd.concat([values, values], ignore_index=True)


def is_text(values, name):
    """Whether a Study takes this covariate, given twice over, for categories."""
    frame = pd.DataFrame({name: repeated(values), "a": np.arange(2 * len(values)) % 2, "y": 0.0})
    study = Study(frame, treatment="a", outcome="y", outcome_bounds=(0, 1), covariates=[name])
    return name in study._layout.schema.text


def as_outcome(values, name):
    frame = pd.DataFrame({name: repeated(values), "a": np.arange(2 * len(values)) % 2})
    return Study(frame, treatment="a", outcome=name, outcome_bounds=(0, 9), covariates=[])


def test_an_exact_name_wins_over_one_in_another_case():
    assert find_column("age", ["Age", "age"]) == "age"
    assert find_column("blood pressure", ["Blood\u00a0 Pressure "]) == "Blood\u00a0 Pressure "
    assert find_column("0", [0, 1]) == 0
    assert find_column(("a", "b"), pd.MultiIndex.from_tuples([("a", "b"), ("a", "c")])) == ("a", "b")


@pytest.mark.parametrize(
    ("name", "columns", "message"),
    [
        ("AGE", ["Age", "age"], "could be 'Age' or 'age'"),
        ("age", ["age", "age"], "2 columns named 'age'"),
        ("Agee", ["sex", "age"], "Did you mean 'age'"),
        ("income", ["sex", "age"], "The columns are 'sex' and 'age'"),
        ("age", [], "no columns"),
    ],
)
def test_a_name_that_is_not_one_column_is_refused(name, columns, message):
    with pytest.raises(ValueError, match=message):
        find_column(name, columns)


@pytest.mark.parametrize(
    "same",
    [
        [1, 1.0, "1", " 1.0", "+1", "1e0", np.int8(1), np.float32(1), Decimal("1.00"), b"1", "１"],
        [0, -0.0, "-0", "0.0"],
        [0.1, np.float32(0.1), "0.10", ".1"],
        ["Zürich", "ZU\u0308RICH ", "zürich\0"],
        [True, np.True_, "TRUE"],
        [pd.Timestamp("2020-03-14"), np.datetime64("2020-03-14"), datetime.datetime(2020, 3, 14)],
    ],
)
def test_spellings_of_one_label_agree(same):
    assert len({label(value) for value in same} - {None}) == 1
    assert label(label(same[0])) == label(same[-1])


def test_different_labels_stay_apart():
    values = ["007", "7", 2**60, 2**60 + 1, "1e999", "2e999", "None", "9" * 5000]
    assert len({label(value) for value in values} - {None}) == len(values)


@pytest.mark.parametrize(
    "value", [None, np.nan, pd.NA, pd.NaT, np.datetime64("NaT", "s"), "", " ", "NA", ".", "n/a"]
)
def test_missing_labels(value):
    assert label(value) is None


@settings(derandomize=True, database=None, deadline=None, max_examples=150)
@given(
    st.lists(
        st.sampled_from([True, 1, 1.0, "1", False, 0, None, "a", "a\0b", "a\0c", ""])
        | st.text()
        | st.floats()
    )
)
def test_a_row_is_labelled_without_regard_to_other_rows(values):
    assert list(labels(pd.Series(values, dtype=object))) == [label(value) for value in values]


def test_text_that_differs_after_a_nul_is_not_merged():
    assert list(labels(pd.Series(["a\0b", "a\0c"], dtype=object))) == ["ab", "ac"]


@pytest.mark.parametrize("dtype", TEXT_TYPES, ids=str)
def test_every_text_type(dtype):
    words = series(["Yes ", None, "no", "."], dtype)
    before = words.copy()
    assert list(labels(words)) == ["yes", None, "no", None]
    assert list(arms(words)) == [1, -1, 0, -1]
    assert_array_equal(numbers(words), [1, np.nan, 0, np.nan])
    assert is_text(words, "x")
    assert_array_equal(numbers(series(["1.5", None, "-2e3"], dtype)), [1.5, np.nan, -2000])
    pd.testing.assert_series_equal(words, before)


@pytest.mark.parametrize("dtype", NUMBER_TYPES + FLAG_TYPES[1:], ids=str)
def test_every_numeric_type(dtype):
    values = series([True, None, False] if dtype in FLAG_TYPES else [1, None, 0], dtype)
    assert_array_equal(numbers(values), np.array([1, np.nan, 0]), strict=True)
    assert_array_equal(arms(values), np.array([1, -1, 0], dtype=np.int8), strict=True)
    assert is_text(values, "x") == (dtype == "category")


@pytest.mark.parametrize("dtype", ["float32", "Float32", "float[pyarrow]", "float16"])
def test_a_short_float_has_the_label_that_the_user_types(dtype):
    assert list(labels(series([0.1, 0.5], dtype))) == ["0.1", "0.5"]


def test_decimals_and_sparse_columns_are_numbers():
    for values in (
        series([Decimal("1.5"), None], object),
        series([Decimal("1.5"), None], pd.ArrowDtype(pa.decimal128(4, 1))),
        series([1.5, np.nan], pd.SparseDtype(float)),
    ):
        assert not is_text(values, "x")
        assert_array_equal(numbers(values), [1.5, np.nan])


def test_floats_are_not_copied():
    values = pd.Series([1.5, 2.5])
    assert np.shares_memory(numbers(values), values.to_numpy())


@pytest.mark.parametrize("word", ["unknown", "1_000", "0x1F", "12,5", "<5"])
def test_one_stray_word_is_an_error(word):
    with pytest.raises(ValueError, match=f"'age'.*'{word}' in 2 rows, first in row 3.*categorical="):
        is_text(series(["41", "37", word, "58"], object), "age")


@pytest.mark.parametrize("spelling", ["{},5", "{},000", "${}", "{} kg", "{}%", "({})"])
def test_a_column_of_dressed_numbers_does_not_become_categories(spelling):
    with pytest.raises(ValueError, match="plain numbers"):
        is_text(pd.Series([spelling.format(i) for i in range(1, 30)]), "x")


@pytest.mark.parametrize(
    "levels", [["10 mg", "20 mg"], ["18-24", "25-34", "65+"], [f"site{i}" for i in range(30)]]
)
def test_labels_with_digits_are_categories(levels):
    assert is_text(pd.Series(levels * 3), "x")


@pytest.mark.parametrize("read", [is_text, as_outcome])
@pytest.mark.parametrize(
    ("values", "message"),
    [
        (pd.Series(pd.to_datetime(["2020-01-01"])), "dates"),
        (pd.Series([datetime.date(2020, 1, 1)]), "dates"),
        (pd.Series([datetime.date(2020, 1, 1)], dtype="date32[pyarrow]"), "dates"),
        (pd.Series(pd.to_timedelta(["1D"])), "dates"),
        (pd.Series([1j]), "complex"),
        (pd.Series([[1, 2], [3]]), "lists"),
        (pd.Series([[1, 2], [3]], dtype=pd.ArrowDtype(pa.list_(pa.int64()))), "lists"),
    ],
)
def test_other_types_are_refused(read, values, message):
    with pytest.raises(ValueError, match=message):
        read(values, "x")


def test_a_frequent_code_for_missing_does_not_make_categories():
    with pytest.raises(ValueError, match="'-' in 160 rows"):
        is_text(pd.Series(["-"] * 80 + list(range(20))), "x")


def test_the_limit_on_levels():
    names = pd.Series([f"p{i}" for i in range(10_001)])
    assert is_text(names[1:].repeat(3), "id")
    for values in (names, names.astype("category")):
        with pytest.raises(ValueError, match="10,000.*identifier"):
            is_text(values, "id")


@pytest.mark.parametrize(
    ("values", "options", "expected"),
    [
        (["Y", "n", "TRUE", "false", 1, "0.0"], {}, [1, 0, 1, 0, 1, 0]),
        ([1, 2, None], {"treated": 2}, [0, 1, -1]),
        ([1, 2], {"treated": "2"}, [0, 1]),
        ([1, 0], {"treated": 0}, [0, 1]),
        ([1, 0], {"treated": False}, [0, 1]),
        (["Drug", "None"], {"control": "none"}, [1, 0]),
        (["a", "b", "c"], {"treated": "C", "control": "a"}, [0, -1, 1]),
    ],
)
def test_arms(values, options, expected):
    assert list(study_of_arms(values, **options)._table.rows.arm) == expected
    alone = [arms(pd.Series([value]), **options)[0] for value in values]
    assert alone == expected


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        ([1, 2], {}, "labels '1' and '2'.*treated="),
        (["drug", "placebo"], {}, "treated='drug'"),
        ([0, 1, 2], {}, "treated=1, control=0"),
        (["a", "b", "c"], {"treated": "a"}, "control="),
        (["a", "b"], {"treated": "x"}, "but not 'x'.*treated="),
        (["a", "b"], {"treated": "a", "control": "x"}, "but not 'x'.*control="),
        (["a", "b"], {"treated": "a", "control": "A"}, "same label"),
        ([1, 1, None], {}, "both treated and control"),
        ([None, None], {}, "empty"),
        (np.arange(100) / 7, {}, "94 more"),
    ],
)
def test_unclear_arms_are_refused(values, options, message):
    with pytest.raises(ValueError, match=message):
        study_of_arms(values, **options)


@pytest.mark.parametrize(("values", "word"), [(["yes", "no", "maybe"], "maybe"), ([3.5, 2, "no"], "no")])
def test_a_stray_word_in_an_outcome(values, word):
    with pytest.raises(ValueError, match=f"has '{word}' in 2 rows, first in row 3"):
        as_outcome(pd.Series(values), "y")


TABLE = {"x0": [1.5, 2.5], "x1": [0.0, 3.0]}
ROWS = [[1.5, 0.0], [2.5, 3.0]]


@pytest.mark.parametrize(
    "data",
    [
        TABLE,
        {"x0": pd.Series(TABLE["x0"], index=[9, 3]), "x1": np.array(TABLE["x1"])[:, None]},
        ROWS,
        [dict(zip(TABLE, row, strict=True)) for row in ROWS],
        np.array(ROWS),
        np.array([tuple(row) for row in ROWS], dtype=[("x0", float), ("x1", float)]),
        sparse.csr_matrix(ROWS),
        sparse.coo_array(ROWS),
        pl.DataFrame(TABLE),
        pl.LazyFrame(TABLE),
        pa.table(TABLE),
    ],
    ids=lambda data: type(data).__name__,
)
def test_tables_of_every_kind(data):
    pd.testing.assert_frame_equal(as_frame(data).astype(float), pd.DataFrame(TABLE))


def test_masked_values_are_missing():
    assert_array_equal(as_frame(np.ma.array([1.0, 2.0], mask=[False, True]))["x0"], [1, np.nan])


@pytest.mark.parametrize("table", [pl.DataFrame, pa.table])
def test_a_missing_value_does_not_round_the_identifiers_in_other_rows(table):
    frame = as_frame(table({"id": [2**60, 2**60 + 1, None]}))
    assert list(labels(frame["id"])) == [str(2**60), str(2**60 + 1), None]


@pytest.mark.parametrize(
    ("data", "error", "message"),
    [
        (None, TypeError, "NoneType"),
        ({1, 2}, TypeError, "set"),
        (np.zeros((2, 2, 2)), ValueError, "shape"),
        ([[1, 2], [3]], ValueError, "differ in length"),
        ({"a": [1], "b": [1, 2]}, ValueError, "differ in length"),
        ({"a": 1}, ValueError, "one value per row"),
    ],
)
def test_what_is_not_a_table(data, error, message):
    with pytest.raises(error, match=message):
        as_frame(data)
