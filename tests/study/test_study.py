"""What Study accepts and refuses. One table gives one seeded release, whatever form it comes in."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import dpate
from dpate._files import opening
from tests.files.test_reading import VARIANTS, people, rows_of, save, text, totals

COVARIATES = ["town", "income", "cost"]
ROLES = {
    "treatment": "arm",
    "treated": "drug",
    "outcome": "y",
    "outcome_bounds": (-3, 3),
    "covariates": COVARIATES,
}


def study(data, **changes):
    return dpate.Study(data, **(ROLES | changes))


def release(data, **changes):
    """Figures from both mechanisms. The ensemble's move with every value in the table."""
    made = study(data, **changes)
    mechanisms = [dpate.Adaptive()] + ([] if "person" in changes else [dpate.Ensemble(n_folds=4)])
    results = [dpate.estimate(made, zeta=5, seed=0, mechanism=each, n_jobs=1) for each in mechanisms]
    return [(result.estimate, result.se, result.n) for result in results]


@pytest.fixture
def frame():
    return people(400)


@pytest.fixture(scope="module")
def clean():
    return release(people(400))


@pytest.mark.parametrize(("column", "value"), [("y", 2.5), ("cost", 1.0), ("income", 7), ("town", "Leeds")])
def test_the_comparison_sees_one_changed_cell(frame, clean, column, value):
    frame.loc[5, column] = value
    assert release(frame) != clean


@pytest.mark.parametrize("name", VARIANTS)
def test_a_file_gives_the_release_of_the_clean_table(tmp_path, frame, clean, name):
    assert release(save(tmp_path, VARIANTS[name](frame), name)) == clean


FORMS = {
    "nullable": lambda f: f.convert_dtypes(),
    "arrow types": lambda f: f.convert_dtypes(dtype_backend="pyarrow"),
    "objects": lambda f: f.astype(object),
    "text": lambda f: pd.DataFrame(rows_of(f, missing=".")[1:], columns=f.columns),
    "categories": lambda f: f.astype(
        {"arm": "category", "town": pd.CategoricalDtype(["Zürich", "unused", "Saint Denis, Nord", "Leeds"])}
    ),
    "reversed index": lambda f: f.set_axis(f.index[::-1]),
    "repeated index": lambda f: f.set_axis(["x"] * len(f)),
    "two-level index": lambda f: f.set_index(["id", "arm"], drop=False),
    "other names": lambda f: f.rename(columns=lambda name: f" {name.upper()}"),
    "other order": lambda f: f[f.columns[::-1]],
    "unused junk": lambda f: f.assign(seen=pd.Timestamp("2020-03-14"), notes=[[1]] * len(f)),
    "polars": pl.from_pandas,
    "polars categories": lambda f: pl.from_pandas(f).cast({"arm": pl.Categorical, "town": pl.Categorical}),
    "lazy polars": lambda f: pl.from_pandas(f).lazy(),
    "arrow table": pa.Table.from_pandas,
    "dict": lambda f: f.to_dict("list"),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_a_table_gives_one_release(frame, clean, form):
    assert release(FORMS[form](frame)) == clean


@pytest.mark.parametrize(
    ("yes", "no", "treated"),
    [
        (1, 0, None),
        (True, False, None),
        ("YES", " no", None),
        ("y", "N", None),
        ("True", "false", None),
        (1, 2, 1),
    ],
)
def test_treatment_labels(tmp_path, frame, clean, yes, no, treated):
    frame["arm"] = frame["arm"].map({"drug": yes, "placebo": no})
    assert release(frame, treated=treated) == clean
    assert release(save(tmp_path, frame.to_csv(index=False)), treated=treated) == clean


def test_binary_outcomes_in_words(frame):
    died = frame["y"] > 0
    expected = release(frame.assign(y=died.astype(int)), outcome_bounds=(0, 1))
    for y in (
        died,
        died.map({True: "Yes", False: "no"}),
        died.map({True: "y", False: "n"}).astype("category"),
    ):
        assert release(frame.assign(y=y), outcome_bounds=(0, 1)) == expected


def test_arrays_are_taken_by_position(frame):
    names = ["income", "cost"]
    expected, arrays = release(frame, covariates=names), {"covariates": None, "treated": None}
    x, a, y = frame[names].to_numpy(), (frame["arm"] == "drug").to_numpy(), frame["y"].to_numpy()
    assert release(x, treatment=a, outcome=y, **arrays) == expected
    assert release(x.tolist(), treatment=a[:, None], outcome=list(y), **arrays) == expected
    assert (
        release(frame[names], treatment=pd.Series(a, frame.index + 1000), outcome=y[:, None], **arrays)
        == expected
    )


def test_incomplete_rows_and_third_arms_count_in_n_and_nowhere_else(frame):
    def with_rows(**values):
        changed = frame.copy()
        changed.loc[10:19, list(values)] = list(values.values())
        return release(changed, control="placebo")

    expected = with_rows(y=np.nan)
    assert [n for _, _, n in expected] == [400, 400]
    assert with_rows(arm=None) == with_rows(arm="diet", y=3.0) == expected


def test_outcomes_are_clipped(frame):
    wild = frame["y"] * 3
    wild[0] = np.inf
    assert release(frame.assign(y=wild)) == release(frame.assign(y=wild.clip(-3, 3)))


def test_codes_named_categorical_are_not_numbers(tmp_path, frame):
    frame["town"] = np.arange(400) % 3
    coded = release(frame, categorical=["TOWN"])
    assert coded != release(frame)
    assert coded == release(frame.astype({"town": "category"}))
    assert coded == release(save(tmp_path, frame.to_csv(index=False)), categorical=["town"])


def test_people_are_counted_once(tmp_path, frame):
    frame["id"] = [f"{'0' * (i % 2)}{i // 4 + 1}" for i in range(400)]  # 07 and 7 are two people
    expected = release(frame, person="id")
    assert [n for _, _, n in expected] == [200]
    assert release(save(tmp_path, frame.to_csv(index=False)), person="id") == expected


def test_subgroups_read_their_column_from_the_file_once(tmp_path, monkeypatch):
    table = pd.DataFrame({"a": [0, 1] * 300, "y": np.arange(600) % 7, "ward": list("ABC") * 200})
    table.to_csv(path := tmp_path / "wards.csv", index=False)
    roles = {"treatment": "a", "outcome": "y", "outcome_bounds": (0, 6), "covariates": []}
    from_file, reads = dpate.Study(path, **roles), []
    read_columns = opening.read_columns
    monkeypatch.setattr(opening, "read_columns", lambda *args: reads.append(args) or read_columns(*args))
    found, expected = (
        dpate.subgroups(study, "ward", ["A", "B", "C"], zeta=1, seed=0)
        for study in (from_file, dpate.Study(table, **roles))
    )
    assert found == expected and len(reads) == 1
    path.write_text(path.read_text() + "1,3,A\n")
    with pytest.raises(ValueError, match="has changed since"):
        dpate.subgroups(from_file, "ward", ["A"], zeta=1, seed=0)


def test_the_callers_data_are_unchanged(frame):
    frame["y"] *= 3
    before = frame.copy(deep=True)
    release(frame)
    pd.testing.assert_frame_equal(frame, before)
    arrays = [frame[["cost"]].to_numpy(copy=True), np.arange(400) % 2, frame["y"].to_numpy(copy=True)]
    copies = [array.copy() for array in arrays]
    release(arrays[0], treatment=arrays[1], outcome=arrays[2], covariates=None, treated=None)
    for array, copy in zip(arrays, copies, strict=True):
        np.testing.assert_array_equal(array, copy)
        assert array.flags.writeable


def test_later_changes_to_the_frame_do_not_reach_a_study(frame):
    made = study(frame)
    before = dpate.estimate(made, zeta=5, seed=0)
    frame.loc[:, ["y", "cost"]] = 99.0
    assert dpate.estimate(made, zeta=5, seed=0).estimate == before.estimate


def test_a_study_shows_no_data(frame):
    other = frame.assign(town="Oslo", y=frame["y"].fillna(0) + 1, cost=1.0, arm=["drug", "diet"] * 200)
    assert repr(study(frame)) == repr(study(other)) == str(study(other))
    assert "400 rows" in repr(study(frame))
    assert not [name for name in vars(study(frame)) if not name.startswith("_")]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"covariates": None}, r"covariates=\[\]"),
        ({"covariates": ["incme"]}, "Did you mean 'income'"),
        ({"treatment": "arms"}, "Did you mean 'arm'"),
        ({"covariates": ["cost", "Y"]}, "outcome and a covariate"),
        ({"covariates": ["arm"]}, "treatment and a covariate"),
        ({"outcome": "arm"}, "its own column"),
        ({"outcome": "town", "covariates": []}, "numbers or yes/no"),
        ({"outcome": np.zeros(7)}, "400 rows"),
        ({"outcome": np.zeros((400, 2))}, "one value for each row"),
        ({"treated": None}, "'drug' and 'placebo'.*treated='drug'"),
        ({"treated": "Drugs"}, "but not 'Drugs'"),
        ({"control": "drug"}, "same label"),
        ({"treatment": "town", "treated": "Leeds", "covariates": []}, "control="),
        ({"categorical": ["id"]}, "not in covariates"),
        ({"person": "town", "covariates": []}, "row 6"),
        ({"outcome_bounds": (3, -3)}, "reversed"),
        ({"outcome_bounds": (1, 1)}, "lower and a higher"),
        ({"outcome_bounds": (0, np.inf)}, "two finite numbers"),
        ({"outcome_bounds": (0, np.nan)}, "two finite numbers"),
        ({"outcome_bounds": None}, "two finite numbers"),
    ],
)
@pytest.mark.parametrize("from_file", [False, True])
def test_bad_arguments(tmp_path, frame, changes, message, from_file):
    with pytest.raises(ValueError, match=message):
        study(save(tmp_path, frame.to_csv(index=False)) if from_file else frame, **changes)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda f: f[:0], "too few rows"),
        (lambda f: f.assign(arm="drug"), "both treated and control"),
        (lambda f: f.assign(y=f["y"].where(f["arm"] == "drug")), "No control row"),
        (lambda f: f.assign(cost=["unknown", *f["cost"][1:]]), "'cost'.*'unknown' in row 1"),
        (lambda f: f.assign(y=["died", *f["y"][1:]]), "'y'.*'died'"),
        (lambda f: f.assign(cost=pd.Timestamp("2020-03-14")), "dates"),
        (lambda f: pd.concat([f, f["cost"]], axis=1), "2 columns named 'cost'"),
        (lambda f: people(10_050).assign(town=lambda g: g["id"]), "10,000.*identifier"),
    ],
)
def test_bad_tables(frame, spoil, message):
    with pytest.raises(ValueError, match=message):
        study(spoil(frame))


def test_the_limit_on_levels_holds_for_codes_too():
    with pytest.raises(ValueError, match="10,000"):
        study(people(10_200), categorical=["income"])


def test_what_is_not_a_table(tmp_path):
    with pytest.raises(TypeError, match="DataFrame"):
        study(None)
    with pytest.raises(FileNotFoundError, match="absent.csv"):
        study(str(tmp_path / "absent.csv"))


def test_the_option_in_a_message_settles_an_ambiguous_file(tmp_path, frame, clean):
    path = save(tmp_path, text([*rows_of(frame), totals(frame, "Total")]))
    with pytest.raises(ValueError, match=r"totals row.*read_table\(path, skip_rows=402\)"):
        study(path)
    assert release(dpate.read_table(path, skip_rows=402)) == clean
