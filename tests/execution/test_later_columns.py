"""Columns that are first read after `Study` has checked the table, and text files on Dask."""

import warnings

import numpy as np
import pandas as pd
import pytest

import dpate
from dpate import Study
from dpate._execution.later_numbers import with_numbers

dd = pytest.importorskip("dask.dataframe")

N = 400
ROLES = dict(treatment="a", outcome="y", outcome_bounds=(0, 1), covariates=["x"])
TABLE = pd.DataFrame(
    {
        "a": np.arange(N) % 2,
        "y": np.arange(N) // 2 % 2,
        "x": np.sin(np.arange(N)),
        "dose": np.cos(np.arange(N)),
        "ward": ["other", *["01"] * (N - 1)],
        "alive": np.arange(N) % 3 > 0,
        "id": [f"{i % 200:04d}" for i in range(N)],
    }
)


def as_csv(folder, table=TABLE, **options):
    for i, start in enumerate((0, N // 2)):
        table[start : start + N // 2].to_csv(folder / f"{i}.csv", index=False)
    return dd.read_csv(folder / "*.csv", **options)


@pytest.mark.parametrize(
    ("name", "roles"),
    [("ward", {"covariates": ["ward"]}), ("alive", {"covariates": ["alive"]}), ("id", {"person": "id"})],
)
def test_a_csv_column_whose_type_matters_must_declare_it(alone, tmp_path, name, roles):
    with pytest.raises(ValueError, match=f"dtype={{'{name}': str}}"):
        Study(as_csv(tmp_path, dtype={"x": float}), **ROLES | roles)
    roles = ROLES | roles | {"categorical": ["ward"] * (name == "ward")}
    assert Study(as_csv(tmp_path, dtype={name: str}), **roles)._table.n == (200 if name == "id" else N)


def test_renaming_does_not_hide_a_guessed_type(alone, tmp_path):
    with pytest.raises(ValueError, match="dtype={'ward': str}"):
        Study(as_csv(tmp_path).rename(columns={"ward": "site"}), **ROLES | {"covariates": ["site"]})


@pytest.mark.parametrize("options", [{}, {"dtype": {"ward": str}}])
def test_a_later_csv_column_need_not_declare_its_type(alone, tmp_path, options):
    """Undeclared, the second file's 01 becomes 1, while the first keeps its zeros."""
    studies = [Study(data, **ROLES) for data in (as_csv(tmp_path, **options), TABLE)]
    ours, theirs = (dpate.subgroups(study, "ward", ["01"], zeta=1, seed=0) for study in studies)
    assert ours == theirs


@pytest.mark.parametrize(
    "add_column",
    [lambda table: table.within("ward", ["01"]), lambda table: with_numbers(table, ["dose"])],
    ids=["subgroups", "curve"],
)
def test_a_later_column_does_not_excuse_a_rewritten_file(alone, tmp_path, add_column):
    table = Study(as_csv(tmp_path, dtype={"ward": str}), **ROLES)._table
    add_column(table)
    as_csv(tmp_path, TABLE.assign(y=1 - TABLE.y))
    with pytest.raises(ValueError, match="gave other rows"):
        add_column(table)


def test_a_signalling_nan_in_a_later_column_is_a_silent_blank():
    dose = np.ones(N, np.float32)
    dose.view(np.uint32)[3] = 0x7F800001
    table = Study(TABLE.assign(dose=dose), **ROLES)._table
    with warnings.catch_warnings(action="error"):
        numbers = with_numbers(table, ["dose"]).rows.numbers
    assert np.flatnonzero(np.isnan(numbers[:, -1])).tolist() == [3]
