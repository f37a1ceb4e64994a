"""Tables that would give a wrong number are refused or read rightly, and honest tables are not refused."""

import ast
import re

import numpy as np
import pandas as pd
import pytest

import dpate
from dpate._estimators.encoding import Encoder
from tests.files.writers import write_spss, write_stata
from tests.paths import STUDIES

N = 600
rng = np.random.default_rng(0)
AGE, FEW = rng.integers(18, 86, N), np.arange(N) % 20 == 3
BASE = pd.DataFrame({"a": np.arange(N) % 2, "y": rng.normal(size=N).round(2) + 1 / 256, "x": AGE})
BORN = pd.Series(pd.Timestamp("1940-01-01") + pd.to_timedelta(rng.integers(0, 2 * 10**9, N), "s"))


def study(data, **changes):
    roles = {"treatment": "a", "outcome": "y", "outcome_bounds": (-5, 5), "covariates": ["x"]}
    return dpate.Study(data, **roles | changes)


def rows_of(data, **changes):
    return study(data, **changes)._table.rows


def refusal(data, **changes):
    with pytest.raises(ValueError) as error:
        study(data, **changes)
    return str(error.value)


def advised_codes(message):
    return [ast.literal_eval(found) for found in re.findall(r"missing_values=(\{.*?\})", message)]


@pytest.fixture(params=["frame", "file"])
def saved(request, tmp_path):
    """A table as the DataFrame itself, and as a CSV file."""

    def save(frame):
        if request.param == "frame":
            return frame
        frame.to_csv(tmp_path / "table.csv", index=False)
        return tmp_path / "table.csv"

    return save


# Text that is not a category

DATE_SPELLINGS = [
    "%d/%m/%Y",
    "%m/%d/%y",
    "%d.%m.%Y",
    "%Y/%m/%d",
    "%d%b%Y",
    "%d-%b-%y",
    "%B %d, %Y",
    "%a, %d %b %Y %H:%M:%S GMT",
    "%Y-%m-%d",
    "%b-%Y",
    "%Y-%m",
    "%Y-%m-%dT%H:%M:%SZ",
    "%Y-%m-%d %H:%M:%S+01:00",
    "%m/%d/%Y %I:%M %p",
    "%d%b%Y:%H:%M:%S",
    "%Y%m%dT%H%M",
    "%Y-W%W",
    "%H:%M",
    "%I:%M:%S %p",
    "%Y年%m月%d日",
    "%a %b %d %H:%M:%S %Y",
]


@pytest.mark.parametrize("spelling", DATE_SPELLINGS)
def test_dates_are_refused(saved, spelling):
    x = BORN.dt.strftime(spelling).to_numpy()[np.arange(N) % 40]  # too few for the rule on identifiers
    assert "dates or times" in refusal(saved(BASE.assign(x=x)))
    assert "dates or times" in refusal(saved(BASE.assign(x=np.where(FEW, "unknown", x))))


@pytest.mark.parametrize(
    "spelling",
    ["EUR {}", "{} EUR", "US${}.50", "£{},000", "{} €", "R$ {},50", "{} kg/m2", "{} years", "{}/80"],
)
@pytest.mark.parametrize("dtype", [object, "category"])
def test_amounts_are_refused(saved, spelling, dtype):
    x = pd.Series([spelling.format(age) for age in AGE], dtype=dtype)
    assert re.search("'x' should hold plain numbers.*one plain number", refusal(saved(BASE.assign(x=x))))


def test_an_identifier_is_refused_unless_it_is_declared(saved):
    data = saved(BASE.assign(x=[f"P{i}" for i in range(N)]))
    assert re.search(r"600 different labels.*identifier.*categorical=\['x'\]", refusal(data))
    assert len(np.unique(rows_of(data, categorical=["x"]).keys)) == N


def test_an_identifier_that_repeats_is_refused():
    frame = pd.concat([BASE] * 4).assign(x=[f"P{i % N}" for i in range(4 * N)])
    assert "person=" in refusal(frame)


HONEST_LABELS = {
    "clinics": [f"Clinic {i}" for i in range(200)],
    "diagnoses": [f"E{i}.{i % 9}" for i in range(10, 90)],
    "age bands": [f"{i}-{i + 4}" for i in range(0, 110, 5)],
    "waves": [f"01/06/{year}" for year in range(2015, 2021)],
    "doses": ["0 mg", "10 mg", "20 mg"],
    "streets": [f"{name} {i}" for name in ("Market", "Marine", "Junction") for i in range(1, 15)],
    "answers": ["Yes", "No", "Refused"],
}


@pytest.mark.parametrize("kind", HONEST_LABELS)
def test_honest_labels_pass(saved, kind):
    levels = HONEST_LABELS[kind]
    assert len(np.unique(rows_of(saved(BASE.assign(x=np.resize(levels, N)))).keys)) == len(levels)


# Codes for missing values

CODED = {
    "-99 among ages": (AGE, -99),
    "-9 among ages": (AGE, -9),
    "-1 among ages": (AGE, -1),
    "999 among ages": (AGE, 999),
    "9 among five grades": (AGE % 5 + 1, 9),
    "9 among 0 and 1": (AGE % 2, 9),
    "9999 among birth weights": (rng.normal(3300, 550, N).round(), 9999),
    "-999 among scores": (rng.normal(size=N), -999),
    "99.9 among temperatures": (rng.normal(37, 1, N).astype("float32"), 99.9),
    "-1 among incomes": (rng.lognormal(10, 1, N).round() * (AGE > 25), -1),
}


@pytest.mark.parametrize("column", ["x", "y"])
@pytest.mark.parametrize("case", CODED)
def test_a_far_code_is_refused_and_the_message_settles_it_either_way(saved, case, column):
    values, code = CODED[case]
    data = saved(BASE.assign(**{column: np.where(FEW, values.dtype.type(code), values)}))
    bounds = {"outcome_bounds": (-1e7, 1e7)}
    as_missing, as_real = advised_codes(refusal(data, **bounds))
    assert (as_missing, as_real) == ({column: [code]}, {column: []})
    for declared, expected in [
        (as_missing, FEW),
        ([str(code)], FEW),
        (as_real, FEW & False),
        ([], FEW & False),
    ]:
        rows = rows_of(data, **bounds, missing_values=declared)
        np.testing.assert_array_equal(np.isnan(rows.numbers[:, 0]) | (rows.a < 0), expected)


def test_declaring_one_code_does_not_excuse_another(saved):
    data = saved(BASE.assign(x=np.where(FEW, -99, np.where(np.roll(FEW, 1), 999, AGE))))
    assert advised_codes(refusal(data))[0] == {"x": [-99, 999]}
    both, only_one = advised_codes(refusal(data, missing_values={"x": [-99]}))
    assert np.isnan(rows_of(data, missing_values=both).numbers).sum() == 2 * FEW.sum()
    assert np.isnan(rows_of(data, missing_values=only_one).numbers).sum() == FEW.sum()


HONEST_NUMBERS = {
    "an age of 99": np.where(FEW, 99, AGE),
    "a top-coded income": rng.lognormal(10.5, 1, N).round().clip(0, 99_999),
    "costs": (rng.random(N) < 0.1) * rng.lognormal(4, 2, N).round(),
    "a rare event": (np.arange(N) < 3) * 1,
    "signs": rng.choice([-1, 0, 1], N),
    "plus or minus one": rng.choice([-1, 1], N),
    "a change score": rng.integers(-9, 10, N),
    "counts": np.r_[rng.poisson(0.5, N - 1), 9],
    "a percentage": rng.integers(0, 100, N),
    "an even scale": rng.choice([-4, 0, 4], N),
    "doubling doses": rng.choice([0, 1, 2, 4, 8], N),
}


@pytest.mark.parametrize("case", HONEST_NUMBERS)
def test_honest_numbers_pass(case):
    values = HONEST_NUMBERS[case]
    rows = rows_of(BASE.assign(x=values, y=values), outcome_bounds=(-10, 1e6))
    np.testing.assert_array_equal(rows.numbers[:, 0], values)


@pytest.mark.parametrize("column", ["x", "y"])
def test_a_word_for_missing(saved, column):
    data = saved(BASE.assign(**{column: np.where(FEW, "Refused", BASE[column].astype(str))}))
    message = refusal(data)
    assert ("categorical" in message) == (column == "x")
    rows = rows_of(data, missing_values=advised_codes(message)[0])
    np.testing.assert_array_equal(np.isnan(rows.numbers[:, 0]) | (rows.a < 0), FEW)


def test_a_code_is_never_offered_as_an_arm(saved):
    data = saved(BASE.assign(a=np.where(FEW, -99, BASE["a"])))
    message = refusal(data)
    assert re.search("treated='?1'?, control='?0", message)
    np.testing.assert_array_equal(rows_of(data, missing_values=advised_codes(message)[0]).arm < 0, FEW)


def test_codes_reach_a_later_column_but_not_an_identifier(saved):
    data = saved(BASE.assign(id=np.arange(N) + 900, ward=np.where(FEW, 999, 1)))
    table = study(data, person="id", missing_values=[999])._table
    assert table.n == N
    assert [(group.rows.a >= 0).sum() for group in table.within("ward", [1, 999])] == [N - FEW.sum(), 0]


@pytest.mark.parametrize(
    ("codes", "error", "message"),
    [({"xx": [9]}, ValueError, "Did you mean 'x'"), ([[9]], TypeError, "list of codes")],
)
def test_malformed_missing_values(saved, codes, error, message):
    with pytest.raises(error, match=message):
        study(saved(BASE), missing_values=codes)


# Value labels


@pytest.fixture(params=["stata", "spss", "stata as a frame"])
def labelled(request, tmp_path):
    def save(frame, **labels):
        if request.param == "spss":
            write_spss(frame, path := tmp_path / "table.sav", variable_value_labels=labels)
        else:
            write_stata(frame, path := tmp_path / "table.dta", value_labels=labels)
        return dpate.read_table(path, categorical=["a"]) if "frame" in request.param else path

    return save


def test_a_code_labelled_refused_is_missing(labelled):
    data = labelled(BASE.assign(x=np.where(FEW, -9, AGE)), x={-9: "Refused", 85: "85 or more"})
    np.testing.assert_array_equal(rows_of(data).numbers[:, 0], np.where(FEW, np.nan, AGE))


@pytest.mark.parametrize(
    ("labels", "codes"),
    [
        ({0: "Alive", 1: "Dead"}, (0, 1)),
        ({0: "Accepted", 1: "Refused"}, (0, 1)),
        ({1: "Yes", 2: "No"}, (2, 1)),
    ],
)
def test_a_labelled_outcome_is_an_outcome(labelled, labels, codes):
    event = AGE > 60
    frame = BASE.assign(y=np.where(FEW, 9, np.where(event, codes[1], codes[0])))
    rows = rows_of(labelled(frame, y=labels | {9: "Don't know"}), outcome_bounds=(0, 1))
    np.testing.assert_array_equal(rows.y, np.where(FEW, 0.5, event))


def test_a_non_answer_next_to_the_grades_is_not_a_grade(labelled):
    data = labelled(
        BASE.assign(y=np.where(FEW, 4, AGE % 3 + 1)), y={1: "Low", 2: "Mid", 3: "High", 4: "Don't know"}
    )
    for codes in (advised_codes(refusal(data))[0], {"y": [4]}):
        np.testing.assert_array_equal(rows_of(data, missing_values=codes).y, np.where(FEW, 0, AGE % 3 + 1))


@pytest.mark.parametrize("arms", [{}, {"treated": 1}, {"treated": "aspirin"}, {"control": "0"}])
def test_a_labelled_treatment(labelled, arms):
    np.testing.assert_array_equal(
        rows_of(labelled(BASE, a={0: "Placebo", 1: "Aspirin"}), **arms).a, BASE["a"]
    )


def test_codes_in_alphabetical_order_are_not_taken_at_their_word(labelled):
    """pandas writes a category with the codes 0, 1 and so on, whatever its labels are."""
    assert "treated='drug'" in refusal(labelled(BASE, a={0: "drug", 1: "placebo"}))
    rows = rows_of(labelled(BASE.assign(y=AGE % 3), y={0: "1", 1: "2", 2: "4"}))
    np.testing.assert_array_equal(rows.y, 2 ** (AGE % 3))


def test_a_count_with_two_labels_is_not_taken_for_categories(tmp_path):
    write_stata(
        BASE.assign(x=AGE % 20), path := tmp_path / "table.dta", value_labels={"x": {0: "none", 1: "one"}}
    )
    assert "value_labels={'x': 'codes'}" in refusal(path)
    np.testing.assert_array_equal(
        rows_of(dpate.read_table(path, value_labels={"x": "codes"})).numbers[:, 0], AGE % 20
    )


# Blanks, order and bounds


def test_a_covariate_that_is_blank_in_every_usable_row(saved):
    assert "'x' is blank in every row," in refusal(saved(BASE.assign(x=np.nan)))
    visits = pd.concat([BASE.assign(y=np.nan), BASE.assign(x=np.nan)])
    assert "one row for each visit" in refusal(saved(visits))


def test_a_series_in_another_order():
    shuffled = BASE.sort_values("x")
    for data, changes in [
        (shuffled, {"outcome": BASE["y"]}),
        (BASE, {"treatment": shuffled[["a"]]}),
        (BASE[["x"]].to_numpy(), {"treatment": BASE["a"], "outcome": shuffled["y"], "covariates": None}),
        ({"a": BASE["a"], "y": BASE["y"], "x": shuffled["x"]}, {}),
    ]:
        assert re.search("index.*another order.*to_numpy", refusal(data, **changes))
    np.testing.assert_array_equal(
        rows_of(shuffled, outcome=BASE["y"].reindex(shuffled.index)).y, shuffled["y"]
    )


def test_bounds_that_clip_most_of_the_outcome(saved):
    assert "coded 1 and 2" in refusal(saved(BASE.assign(y=1 + FEW)), outcome_bounds=(0, 1))
    assert re.search(
        r"outcome_bounds=\(0, 30\), most", refusal(saved(BASE.assign(y=AGE)), outcome_bounds=(0, 30))
    )
    assert rows_of(saved(BASE.assign(y=AGE)), outcome_bounds=(0, 60)).y.max() == 60
    assert not rows_of(saved(BASE.assign(y=0)), outcome_bounds=(0, 1)).y.any()


# What a model gets


@pytest.mark.parametrize(
    "dtype", ["int64", "uint8", "bool", "float32", "Int16", "boolean", "Float64", "int32[pyarrow]", "string"]
)
def test_a_model_gets_the_columns_own_type(dtype):
    x = pd.Series(np.where(AGE > 50, "old", "young") if dtype == "string" else AGE % 2).astype(dtype)
    rows = rows_of(BASE.assign(x=x))
    for form in ("raw", "imputed"):
        pd.testing.assert_series_equal(Encoder(rows).table(rows, form)["x"], x, check_names=False)


@pytest.mark.parametrize(
    ("name", "treatment", "treated", "outcome", "bounds", "covariates"),
    [
        ("nhefs", "qsmk", None, "wt82_71", (-50, 50), "sex race age education smokeintensity smokeyrs wt71"),
        ("cattaneo", "mbsmoke", None, "bweight", (0, 6000), "mmarried mage fbaby medu prenatal1"),
        (
            "pension401k",
            "e401",
            None,
            "net_tfa",
            (-5e4, 2.5e5),
            "age inc educ fsize marr twoearn db pira hown",
        ),
        ("rhc", "swang1", "RHC", "dth30", (0, 1), "cat1 cat2 age income meanbp1 wblc1 hrt1 wtkilo1 surv2md1"),
        ("ist", "RXASP", None, "FDEAD", (0, 1), "AGE SEX RSBP RCONSC RDELAY STYPE COUNTRY"),
        ("rotterdam", "hormon", None, "death", (0, 1), "age meno size grade nodes pgr er chemo"),
    ],
)
def test_real_studies_pass(name, treatment, treated, outcome, bounds, covariates):
    if not (path := STUDIES / f"{name}.csv").exists():
        pytest.skip("the real studies are not here")
    roles = {"treatment": treatment, "treated": treated, "outcome": outcome, "outcome_bounds": bounds}
    made = dpate.Study(path, **roles, covariates=covariates.split(), missing_values=["U"])
    assert made._table.n == len(pd.read_csv(path, encoding="cp1252", usecols=[treatment]))
