"""Follow-up as registries and trials keep it is read rightly, or refused with a way to reshape it."""

import ast
import json
import re

import numpy as np
import pandas as pd
import pytest

import dpate
from tests.files.writers import write_stata

N = 4000
rng = np.random.default_rng(0)
ARM, LOST = rng.integers(2, size=N), rng.uniform(3, 12, N)
DEATH = rng.exponential(size=N) / np.where(ARM, 0.08, 0.16)
COHORT = pd.DataFrame(
    {
        "id": range(N),
        "a": ARM,
        "t": np.minimum(DEATH, LOST),
        "e": 1 * (DEATH <= LOST),
        "age": rng.normal(60, 9, N),
    }
)
ROLES = dict(treatment="a", outcome="t", event="e", outcome_bounds=(0, 5), covariates=["age"])
ENDINGS = dpate.Study(COHORT, **ROLES)._table.rows.event


@pytest.fixture(params=["frame", "file", "dask"])
def study_of(request, tmp_path):
    def make(frame, **changes):
        if request.param == "file":
            frame.to_csv(frame := tmp_path / "table.csv", index=False)
        elif request.param == "dask":
            dask, dd = pytest.importorskip("dask"), pytest.importorskip("dask.dataframe")
            with dask.config.set({"scheduler": "synchronous", "dataframe.shuffle.method": "tasks"}):
                return dpate.Study(dd.from_pandas(frame.reset_index(drop=True), 3), **ROLES | changes)
        return dpate.Study(frame, **ROLES | changes)

    return make


def refusal(data, **changes):
    with pytest.raises(ValueError) as error:
        dpate.Study(data, **ROLES | changes)
    return str(error.value)


def yearly_rows():
    parts = [(start, COHORT[COHORT.t > start]) for start in range(12)]
    years = (part.assign(t=part.t.clip(upper=s + 1), e=part.e * (part.t <= s + 1)) for s, part in parts)
    return pd.concat(years, ignore_index=True)


YEARLY = yearly_rows()
VISITS = pd.concat([COHORT, COHORT.assign(t=COHORT.t.to_numpy()[::-1], e=COHORT.e.to_numpy()[::-1])])
PERSON = {"person": "id"}
MISREAD = {
    "start-stop rows": (YEARLY, PERSON, "one row for each follow-up"),
    "start-stop rows, shuffled": (
        YEARLY.sample(frac=1, random_state=0),
        PERSON,
        "one row for each follow-up",
    ),
    "recurring events": (
        YEARLY.assign(e=1 * (rng.random(len(YEARLY)) < 0.2)),
        PERSON,
        "periods of one follow-up",
    ),
    "start and stop by name": (
        COHORT.assign(tstart=0.5).rename(columns={"t": "tstop"}),
        {"outcome": "tstop"},
        "'tstart' beside 'tstop'",
    ),
    "late entry by name": (
        COHORT.assign(age_entry=1.0).rename(columns={"t": "age_exit"}),
        {"outcome": "age_exit"},
        "'age_entry' beside 'age_exit'",
    ),
    "Stata's names": (COHORT.assign(t0=COHORT.t / 2), {}, "'t0' beside 't'"),
    "a vague name for the start": (YEARLY.assign(time1=np.ceil(YEARLY.t) - 1), {}, "'time1' beside 't'"),
    "the lengths of periods": (
        YEARLY.assign(t=1 - -YEARLY.t % 1),
        PERSON | {"outcome_bounds": (0, 1)},
        "periods of one follow-up",
    ),
    "1 and 2": (COHORT.assign(e=2 - COHORT.e), {}, "If 1 is the event, recode 2 as 0"),
    "1 or blank": (COHORT.assign(e=COHORT.e.where(COHORT.e == 1)), {}, "Write 0"),
    "yes or blank": (COHORT.assign(e=np.where(COHORT.e, "Y", "")), {}, "Write 0"),
    "nothing for the censored": (COHORT.assign(**COHORT[["e", "t"]].where(COHORT.e == 1)), {}, "Write 0"),
    "no time for the censored": (COHORT.assign(t=COHORT.t.where(COHORT.e == 1)), {}, "censored rows"),
    "zero for the censored": (COHORT.assign(t=COHORT.t * COHORT.e), {}, "censored rows"),
    "no time for the dead": (COHORT.assign(t=COHORT.t.where(COHORT.e == 0)), {}, "rows with an event"),
    "age in the first row": (
        VISITS.assign(age=VISITS.age.mask(np.arange(2 * N) >= N)),
        PERSON,
        r"transform\('first'\)",
    ),
    "age in the last row": (
        VISITS.assign(age=VISITS.age.mask(np.arange(2 * N) < N)),
        PERSON,
        "only one of each",
    ),
    "an outcome of 1 or blank": (
        COHORT.assign(t=COHORT.e.where(COHORT.e == 1)),
        {"event": None, "outcome_bounds": (0, 1)},
        "1 or blank",
    ),
}


@pytest.mark.parametrize("case", MISREAD)
def test_what_would_be_misread_is_refused(study_of, case):
    frame, changes, message = MISREAD[case]
    with pytest.raises(ValueError, match=message):
        study_of(frame, **changes)


HONEST = {
    "two separate follow-ups each": (VISITS, PERSON),
    "gaps at random": (VISITS.assign(age=VISITS.age.mask(rng.random(2 * N) < 0.9)), PERSON),
    "a few unknown endings": (COHORT.assign(e=COHORT.e.mask(COHORT.id % 10 == 0)), {}),
    "a few unknown times": (COHORT.assign(t=COHORT.t.mask(COHORT.id % 10 == 0)), {}),
    "nobody censored": (COHORT.assign(t=DEATH, e=1), {}),
    "every start at zero": (COHORT.assign(t0=0), {}),
    "a year of start": (COHORT.assign(start=2000 + COHORT.id % 9), {}),
    "dates of start and end": (COHORT.assign(start="2020-01-01", end="2024-01-01"), {}),
}


@pytest.mark.parametrize("case", HONEST)
def test_honest_follow_up_passes(study_of, case):
    frame, changes = HONEST[case]
    assert study_of(frame, **changes)._table.n == N


@pytest.mark.parametrize(
    "name", ["CNSR", "censored", "OS_CENSOR", "isAlive", "pfs_cnsr", "OSCENS", "survivor"]
)
def test_a_column_named_for_censoring_is_refused_until_the_codebook_settles_it(tmp_path, name):
    COHORT.assign(**{name: 1 - COHORT.e}).to_csv(path := tmp_path / "adtte.csv", index=False)
    codebook = {"fields": [json.loads(re.search(r"\{.*?\}", refusal(path, event=name))[0])]}
    for data, given in ((path, codebook), (dpate.read_table(path, codebook=codebook), None)):
        study = dpate.Study(data, **ROLES | {"event": name}, codebook=given)
        np.testing.assert_array_equal(study._table.rows.event, ENDINGS)


def test_a_column_for_censoring_is_reversed_only_once(tmp_path):
    (trial := COHORT.assign(CNSR=1 - COHORT.e)).to_csv(path := tmp_path / "adtte.csv", index=False)
    for data in (trial, path):
        np.testing.assert_array_equal(
            dpate.Study(data, **ROLES | {"event": 1 - trial.CNSR})._table.rows.event, ENDINGS
        )
        assert "named or titled" in refusal(data, event=trial.CNSR)
    codebook = {"fields": [{"name": "CNSR", "trueValues": ["0"], "falseValues": ["1"]}]}
    again = dpate.read_table(path, codebook=codebook).astype({"CNSR": int})
    assert "reversed twice" in refusal(again, event="CNSR", codebook=codebook)


@pytest.mark.parametrize("name", ["licensure", "uncensored", "death", "census_death", "status"])
def test_other_names_pass(name):
    assert dpate.Study(COHORT.rename(columns={"e": name}), **ROLES | {"event": name})


@pytest.mark.parametrize(
    ("labels", "is_reversed"),
    [
        ({0: "Died", 1: "Censored"}, True),
        ({1: "Censored"}, True),
        ({0: "Dead", 1: "Alive"}, True),
        ({0: "Relapse", 1: "Disease-free"}, True),
        ({0: "Stroke", 1: "No stroke"}, True),
        ({0: "Censored", 1: "Died"}, False),
        ({0: "No event", 1: "Event"}, False),
        ({0: "Alive", 1: "Non-cardiac death"}, False),
        ({0: "Censored", 1: "Lost job"}, False),
        ({0: "Censored", 1: "Not censored"}, False),
        ({0: "Functioning", 1: "Graft lost"}, False),
        ({0: "Free of event", 1: "Event"}, False),
        ({0: "Has not died", 1: "Died"}, False),
        ({0: "In the study", 1: "Non-fatal stroke"}, False),
    ],
    ids=str,
)
def test_value_labels_are_believed(tmp_path, labels, is_reversed):
    write_stata(COHORT, path := tmp_path / "cohort.dta", value_labels={"e": labels})
    if is_reversed:
        assert "dpate reads 1 as the event" in refusal(path)
    else:
        np.testing.assert_array_equal(dpate.Study(path, **ROLES)._table.rows.event, ENDINGS)


@pytest.mark.parametrize("other", ["Discharged alive", "Non-relapse mortality"])
def test_a_competing_event_is_not_taken_for_censoring(tmp_path, other):
    frame = COHORT.assign(e=COHORT.e.mask(COHORT.id % 9 == 0, 2))
    write_stata(frame, path := tmp_path / "cohort.dta", value_labels={"e": {0: "None", 1: "Dead", 2: other}})
    assert "competing=['2']" in refusal(path)
    assert (dpate.Study(path, **ROLES, competing=[2])._table.rows.event == 2).any()


def test_censoring_is_not_a_competing_event(tmp_path):
    frame = COHORT.assign(e=COHORT.e.mask(COHORT.id % 9 == 0, 2))
    labels = {"e": {0: "Alive", 1: "Dead", 2: "Lost to follow-up"}}
    write_stata(frame, path := tmp_path / "cohort.dta", value_labels=labels)
    assert "competing=" not in refusal(path) and "is censoring" in refusal(path, competing=[2])


@pytest.mark.parametrize(
    "kept_as", [np.float32, lambda t: np.float32(t).astype(float), lambda t: t * (1 + 2e-16)]
)
def test_times_in_single_precision_give_the_same_curves(kept_as):
    times = (1.2 * np.ceil(COHORT.t / 1.2)).round(1)
    exact, rounded = (
        dpate.risk_curves(
            dpate.Study(COHORT.assign(t=t), **ROLES | {"outcome_bounds": (0, 3.6)}),
            [1.2, 2.4, 3.6],
            zeta=1,
            seed=0,
        )
        for t in (times, kept_as(times.to_numpy()))
    )
    assert exact == rounded and exact.control.estimate[0] > 0.12


@pytest.mark.parametrize(("argument", "pointer"), [("entry", "after time zero"), ("strata", "subgroups")])
def test_arguments_of_other_packages_get_a_pointer(argument, pointer):
    with pytest.raises(TypeError, match=rf"Study\(\) has no argument '{argument}'.*{pointer}"):
        dpate.Study(COHORT, **ROLES, **{argument: "age"})


# Advice

SCHOOLING = 7 + np.arange(N) % 10
ADVICE = {
    "words for the event": ({"e": np.where(COHORT.e, "Dead", "Alive")}, {}, []),
    "a word among codes": ({"e": COHORT.e.astype(str).mask(COHORT.id < 9, "Alive")}, {}, []),
    "a code among events": ({"e": COHORT.e.mask(COHORT.id < 9, -9)}, {}, [-9]),
    "schooling as the treatment": ({"a": SCHOOLING}, {}, []),
    "schooling as the instrument": ({"z": SCHOOLING}, {"instrument": "z"}, []),
    "no schooling": ({"age": np.where(COHORT.id % 20, SCHOOLING.astype(str), "None")}, {}, []),
    "a word for missing": (
        {"age": np.where(COHORT.id % 20, SCHOOLING.astype(str), "Don't know")},
        {},
        ["Don't know"],
    ),
}


@pytest.mark.parametrize("case", ADVICE)
def test_only_what_reads_as_missing_is_offered_as_missing(case):
    columns, changes, expected = ADVICE[case]
    message = refusal(COHORT.assign(**columns), **changes)
    offered = [ast.literal_eval(found) for found in re.findall(r"missing_values=(\{.*?\})", message)]
    assert [code for each in offered for codes in each.values() for code in codes] == expected
    assert "competing=[" not in message


def test_few_years_of_schooling_are_not_a_code():
    assert dpate.Study(COHORT.assign(age=np.resize([9, 13, 14, 16, 18], N)), **ROLES)
