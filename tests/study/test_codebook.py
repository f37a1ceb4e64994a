"""A codebook settles how each column is read, alike for frames, files and Dask."""

import json
import re

import numpy as np
import pandas as pd
import pytest

import dpate
from tests.files.writers import WRITERS, write_spss, write_stata

N = 240
ROW = np.arange(N)
TEXT = pd.DataFrame(
    {
        "arm": np.where(ROW % 2, "2", "1"),
        "cost": [f"1.{200 + i}" if i % 3 else "-99,0" for i in ROW],
        "sex": np.resize(["1", "2", "2", "9"], N),
        "smoker": np.resize(["J", "N", "?"], N),
        "ward": np.resize(["01", "1", "annex"], N),
        "age": (20 + ROW % 50).astype(str),
    },
    dtype=object,
)
CODEBOOK = {
    "fields": [
        {"name": "arm", "categories": [{"value": 1, "label": "Placebo"}, {"value": 2, "label": "Aspirin"}]},
        {"name": "cost", "type": "number", "decimalChar": ",", "groupChar": ".", "missingValues": ["-99,0"]},
        {
            "name": "Sex",
            "type": "integer",
            "title": "Sex at birth",
            "categories": [{"value": 1, "label": "Male"}, {"value": 2, "label": "Female"}],
            "missingValues": [{"value": "9", "label": "Not stated"}],
        },
        {"name": "smoker", "type": "boolean", "trueValues": ["J"], "falseValues": ["N"]},
        {"name": "ward", "type": "string", "description": "Where they stayed"},
        {"name": "age", "type": "integer", "title": "Age in years", "constraints": {"minimum": 18}},
    ],
    "missingValues": ["", "?"],
}
ROLES = dict(treatment="arm", treated="aspirin", outcome="cost", outcome_bounds=(0, 2000))
ROLES["covariates"] = ["sex", "smoker", "ward", "age"]


@pytest.fixture(params=["frame", "csv", "xlsx", "parquet", "read_table", "read_table twice", "dask"])
def study_of(request, tmp_path):
    def make(frame=TEXT, codebook=CODEBOOK, **changes):
        kind, data = request.param, frame
        if kind == "dask":
            dask, dd = pytest.importorskip("dask"), pytest.importorskip("dask.dataframe")
            with dask.config.set(scheduler="synchronous"):
                return dpate.Study(dd.from_pandas(frame, 3), codebook=codebook, **ROLES | changes)
        if kind != "frame":
            name = f"table.{kind if kind in ('xlsx', 'parquet') else 'csv'}"
            WRITERS[name](frame, data := tmp_path / name)
        if kind.startswith("read_table"):
            data, codebook = dpate.read_table(data, codebook=codebook), codebook if "twice" in kind else None
        return dpate.Study(data, codebook=codebook, **ROLES | changes)

    return make


def rows_of(study):
    table = study._table
    if table.in_memory:
        return table.rows
    return table.source.reader.block(
        pd.concat([part.frame.compute() for part in table.source.partitions])
    ).rows


def test_every_property_is_followed(study_of):
    rows = rows_of(study := study_of())
    assert study._table.schema.text == ("sex", "ward")
    assert rows.arm[:4].tolist() == [0, 1, 0, 1] and rows.a[:4].tolist() == [-1, 1, 0, -1]
    assert rows.y[1:3].tolist() == [1201, 1202]
    np.testing.assert_equal(rows.numbers[:3], [[1, 20], [0, 21], [np.nan, 22]])
    assert rows.labels[:3].tolist() == [["Male", "01"], ["Female", "1"], ["Female", "annex"]]
    assert pd.isna(rows.labels[3, 0])


def test_a_report_has_the_levels_the_titles_and_the_arms(study_of):
    report = dpate.report(study_of(), zeta=5, seed=0, subgroups={"sex": [1, "female"]})
    assert list(report.table.index) == ["smoker", "age", "sex=Male", "sex=Female"]
    text = dpate.Report.from_json(report.to_json()).summary()
    assert all(
        words in text for words in ("Age in years", "Sex at birth: Female", "Subgroups of Sex at birth")
    )
    assert (report.effect.treated, report.effect.control) == ("Aspirin", "Placebo")


@pytest.mark.parametrize(
    ("column", "cell", "message"),
    [
        ("sex", "3", "only its declared categories, but has '3'"),
        ("arm", "3", "only its declared categories"),
        ("smoker", "vielleicht", "true and false, but has 'vielleicht'"),
        ("age", "41.5", "whole numbers, but has '41.5'"),
        ("cost", "12.5", "has '12.5'.*decimalChar"),
        ("cost", "k.A.", r"missing_values=\{'cost': \['k.A.'\]\}"),
    ],
)
def test_a_cell_that_contradicts_the_codebook_is_refused(study_of, column, cell, message):
    with pytest.raises(ValueError, match=message):
        study_of(TEXT.assign(**{column: TEXT[column].mask(ROW == 230, cell)}))


@pytest.mark.parametrize("cells", [["0", "1"], ["No", "Yes"]])
def test_an_outcome_with_the_categories_no_and_yes(study_of, cells):
    levels = [{"value": cell, "label": text} for cell, text in zip(cells, ["No", "Yes"], strict=True)]
    codebook = {**CODEBOOK, "fields": [*CODEBOOK["fields"], {"name": "died", "categories": levels}]}
    study = study_of(TEXT.assign(died=np.resize(cells, N)), codebook, outcome="died", outcome_bounds=(0, 1))
    assert rows_of(study).y[:4].tolist() == [0, 1, 0, 1]


def test_declared_arms_of_0_and_1_need_no_argument_unless_1_is_the_control(study_of):
    def study(*texts):
        arm = {"name": "arm", "categories": [{"value": i, "label": text} for i, text in enumerate(texts)]}
        codebook = {**CODEBOOK, "fields": [arm, *CODEBOOK["fields"][1:]]}
        return study_of(TEXT.assign(arm=(ROW % 2).astype(str)), codebook, treated=None)

    assert rows_of(study("Continued", "Quit")).arm[:2].tolist() == [0, 1]
    with pytest.raises(ValueError, match="Say which one"):
        study("Aspirin", "Standard care")


def test_listing_some_missing_codes_does_not_hide_another():
    frame = pd.DataFrame({"a": ROW % 2, "y": ROW % 7, "age": 20 + ROW % 50})
    roles = dict(outcome_bounds=(0, 7), covariates=["age"])
    later = frame.assign(age=frame.age.mask(ROW % 9 == 0, 999))

    def reused(codes):
        first = dpate.Study(frame, treatment="a", outcome="y", missing_values={"age": codes}, **roles)
        return dpate.Study(later, treatment="a", outcome="y", codebook=first.codebook, **roles)

    with pytest.raises(ValueError, match="999 .* looks like a code"):
        reused([-99])
    assert all(reused(codes)._table.rows.numbers.max() == 999 for codes in ([], [-99, "no others"]))


def test_levels_that_the_user_has_joined_are_no_longer_those_of_the_codebook(tmp_path):
    TEXT.to_csv(path := tmp_path / "table.csv", index=False)
    table = dpate.read_table(path, codebook=CODEBOOK)
    assert "Male" in str(dpate.Study(table, **ROLES).codebook)
    table["sex"] = table.sex.cat.rename_categories({"Male": "Other"})
    assert "Male" not in str(dpate.Study(table, **ROLES).codebook)


def test_a_declared_column_is_not_guessed(study_of):
    frame = TEXT.assign(ward=["annex", *["7"] * (N - 1)])
    assert "ward" in study_of(frame)._table.schema.text
    without = {**CODEBOOK, "fields": [each for each in CODEBOOK["fields"] if each["name"] != "ward"]}
    with pytest.raises(ValueError, match='codebook.*{"name": "ward", "type": "string"}'):
        study_of(frame, without)


@pytest.mark.parametrize("levels", [["M", "F"], [1, 3], [1, "male"]])
def test_levels_that_the_codebook_rules_out_cost_nothing(tmp_path, levels):
    ledger, study = (
        dpate.Ledger(tmp_path / "budget.db", zeta=1),
        dpate.Study(TEXT, codebook=CODEBOOK, **ROLES),
    )
    with pytest.raises(ValueError, match="Its levels are '1: Male'|twice"):
        dpate.subgroups(study, "sex", levels, zeta=1, ledger=ledger)
    assert ledger.spent == 0


def with_entry(**properties):
    return {"fields": [{"name": "age", **properties}]}


MALFORMED = {
    "bareNumber": with_entry(type="number", bareNumber=False),
    "the type 'geopoint'": with_entry(type="geopoint"),
    "the format 'currency'": with_entry(type="number", format="currency"),
    "Did you mean 'missingValues'": with_entry(missing_values=["9"]),
    "Did you mean 'categories'": with_entry(levels=["a"]),
    "trueValues, which needs the type 'boolean'": with_entry(type="number", trueValues=["1"]),
    "as decimalChar": with_entry(type="number", decimalChar="·"),
    "as groupChar": with_entry(type="number", decimalChar=",", groupChar=","),
    "needs a list as categories": with_entry(categories={"1": "Male"}),
    "always reads as missing": with_entry(categories=["NA", "ZA"]),
    "twice in categories": with_entry(categories=["f", "F"]),
    "twice in trueValues": with_entry(trueValues=["1"], falseValues=["1"]),
    "decimalChar at the top": {"fields": [], "decimalChar": ","},
    "two entries": {"fields": [{"name": "age"}, {"name": "AGE"}]},
    "Did you mean 'age'": {"fields": [{"name": "agee"}]},
    "each field has a name": {"resources": []},
}


@pytest.mark.parametrize("message", MALFORMED)
@pytest.mark.parametrize("from_file", [False, True])
def test_a_codebook_that_cannot_be_followed_is_refused(tmp_path, message, from_file):
    frame = pd.DataFrame({"a": ROW % 2, "y": ROW % 7, "age": ROW % 50})
    frame.to_csv(path := tmp_path / "table.csv", index=False)
    roles = dict(treatment="a", outcome="y", outcome_bounds=(0, 7), covariates=["age"])
    with pytest.raises(ValueError, match=re.escape(message)):
        dpate.Study(path if from_file else frame, codebook=MALFORMED[message], **roles)


def test_a_registrys_codebook_serves_a_few_of_its_columns(tmp_path):
    fields = [*CODEBOOK["fields"], {"name": "home", "type": "geopoint"}, {"name": "absent"}]
    (path := tmp_path / "codebook.json").write_text(json.dumps(CODEBOOK | {"fields": fields}), "utf-8-sig")
    study = dpate.Study(TEXT.assign(home="51,7"), codebook=path, **ROLES)
    with pytest.raises(ValueError, match="geopoint"):
        dpate.subgroups(study, "home", ["51,7"], zeta=1)
    path.write_text("{'fields': []}")
    with pytest.raises(ValueError, match="not JSON"):
        dpate.Study(TEXT, codebook=path, **ROLES)


def test_dates_follow_their_format(tmp_path):
    (path := tmp_path / "table.csv").write_text("seen,y\n01/02/2024,1\n13/02/2024,2\n")
    entry = {"name": "seen", "type": "date", "format": "%d/%m/%Y"}
    assert dpate.read_table(path, codebook={"fields": [entry]})["seen"].dt.day.tolist() == [1, 13]
    with pytest.raises(ValueError, match="should hold dates, but has '13/02/2024' in row 3"):
        dpate.read_table(path, codebook={"fields": [entry | {"format": "%m/%d/%Y"}]})


# The codebook that a study shows

TYPED = pd.DataFrame(
    {"a": ROW % 2, "y": ROW / 8, "x": ROW % 5 + 0.5, "town": np.resize(["Bonn", "Köln", "Ulm"], N)}
)
PLAIN = dict(treatment="a", outcome="y", outcome_bounds=(0, 30), covariates=["x", "town"])


@pytest.mark.parametrize("name", WRITERS)
def test_a_studys_codebook_gives_the_same_study_and_lists_no_level_from_the_rows(tmp_path, name):
    WRITERS[name](
        TYPED.astype({"town": "category"}) if name[-3:] in ("uet", "rds") else TYPED, path := tmp_path / name
    )
    guessed = dpate.Study(path, **PLAIN)
    declared = dpate.Study(path, **PLAIN, codebook=json.loads(json.dumps(guessed.codebook)))
    assert declared.codebook == guessed.codebook and "Bonn" not in str(guessed.codebook)
    assert dpate.estimate(declared, zeta=1, seed=0) == dpate.estimate(guessed, zeta=1, seed=0)
    assert [entry["type"] for entry in guessed.codebook["fields"]][2:] == ["number", "string"]


@pytest.mark.parametrize("opened", [lambda path: path, dpate.read_table], ids=["path", "frame"])
@pytest.mark.parametrize("name", ["table.dta", "table.sav"])
def test_a_files_own_labels_are_its_codebook(tmp_path, name, opened):
    frame, labels = (
        TYPED.assign(town=ROW % 3 + 1, y=ROW % 2 + ROW % 3),
        {"town": {1: "Bonn", 2: "Köln", 3: "Ulm"}},
    )
    if name == "table.dta":
        write_stata(frame, tmp_path / name, value_labels=labels, variable_labels={"town": "Größte Stadt"})
    else:
        write_spss(
            frame, tmp_path / name, variable_value_labels=labels, column_labels={"town": "Größte Stadt"}
        )
    study = dpate.Study(opened(tmp_path / name), **PLAIN)
    entry = study.codebook["fields"][-1]
    assert entry["title"] == "Größte Stadt" and entry["categories"][1] == {"value": 2, "label": "Köln"}
    by_code, by_label = (study._table.groups("town", levels) for levels in ([2, 1], ["köln", "Bonn"]))
    assert by_code[:3].tolist() == by_label[:3].tolist() == [1, 0, -1]
    renamed = {
        "fields": [{"name": "town", "categories": [{"value": i, "label": f"T{i}"} for i in (1, 2, 3)]}]
    }
    study = dpate.Study(opened(tmp_path / name), **PLAIN, codebook=renamed)
    assert study._table.rows.labels[:3, 0].tolist() == ["T1", "T2", "T3"]


def test_the_notes_of_a_frame_survive_being_saved_and_sorted(tmp_path):
    lines = [f"{i // 3};{i % 2};{i % 7};{'0,5' if i < 3 else '1.200'}" for i in range(60)]
    (path := tmp_path / "visits.csv").write_text("\n".join(["id;a;y;x", *lines]))
    dpate.read_table(path).sort_values("y").to_parquet(tmp_path / "visits.parquet")
    frame, roles = pd.read_parquet(tmp_path / "visits.parquet"), PLAIN | {"covariates": ["x"]}
    assert dpate.Study(frame, **roles)._table.rows.numbers.max() == 1200
    with pytest.raises(ValueError, match="without one person.*decimalChar"):
        dpate.Study(frame, **roles, person="id")
