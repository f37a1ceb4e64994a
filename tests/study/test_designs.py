"""`Study` reads weights, instruments and events alike from frames, files and Dask, and refuses bad ones."""

import numpy as np
import pandas as pd
import pytest

import dpate
from tests.files.writers import write_stata
from tests.paths import STUDIES

N = 300
ROW = np.arange(N)
FRAME = pd.DataFrame(
    {"a": ROW % 2, "y": 0.5 + ROW % 11, "w": 10.0 + 10 * (ROW % 7), "z": ROW // 2 % 2, "e": ROW // 4 % 2}
)
PLAIN = {"treatment": "a", "outcome": "y", "outcome_bounds": (0, 12), "covariates": []}
WEIGHTS, INSTRUMENT = {"weights": "w", "max_weight": 60}, {"instrument": "z"}
EVENT = {"event": "e", "outcome_bounds": (0, 3.5)}


@pytest.fixture(params=["frame", "file", "dask"])
def study_of(request, tmp_path):
    def make(frame, **arguments):
        if request.param == "file":
            frame.to_csv(frame := tmp_path / "table.csv", index=False)
        elif request.param == "dask":
            dask, dd = pytest.importorskip("dask"), pytest.importorskip("dask.dataframe")
            with dask.config.set(scheduler="synchronous"):
                return dpate.Study(dd.from_pandas(frame, npartitions=2), **PLAIN | arguments)
        return dpate.Study(frame, **PLAIN | arguments)

    return make


def with_cell(column, value, row=200):
    return FRAME.assign(**{column: FRAME[column].mask(row == ROW, value)})


def test_the_rows_of_a_design(study_of):
    frame = FRAME.astype(float)
    frame.loc[:6, ["y", "e"]] = [[1, 1], [1, 0], [1, 7], [3.5, 1], [3.5, 0], [9, 1], [9, np.nan]]
    frame.loc[7, "z"] = np.nan
    study = study_of(frame, **WEIGHTS, **INSTRUMENT, **EVENT, competing=[7])
    rows, design = study._layout.rows(frame)[:8], study._table.schema.design
    assert design.max_weight == 60 and design.has_instrument and design.has_event and design.has_competing
    assert (6 * rows.survey_weight).round().tolist() == [1, 2, 3, 4, 5, 6, 6, 1]
    assert rows.event.tolist() == [1, 0, 2, 1, 3, 3, 0, 0] and rows.event.dtype == np.int8
    assert rows.y[:6].tolist() == [1, 1, 1, 3.5, 3.5, 3.5]
    assert rows.instrument.tolist() == [0, 0, 1, 1, 0, 0, 1, -1]
    assert rows.a[6:].tolist() == [-1, -1] and rows.arm[6:].tolist() == [0, -1]


REFUSED = {
    "is negative in 1 row": (with_cell("w", -2), WEIGHTS),
    "missing or infinite in 1 row": (with_cell("w", np.nan), WEIGHTS),
    "most weights would be clipped": (FRAME, WEIGHTS | {"max_weight": 25}),
    "1,000 times every value": (FRAME, WEIGHTS | {"max_weight": 1e6}),
    "zero throughout": (FRAME.assign(w=FRAME.a), WEIGHTS),
    "code for a missing value": (with_cell("w", 99999), WEIGHTS),
    "need max_weight": (FRAME, {"weights": "w"}),
    "with weights=": (FRAME, {"max_weight": 5}),
    "should hold 0 and 1": (FRAME.assign(z=FRAME.z + 1), INSTRUMENT),
    "needs both 0 and 1": (FRAME.assign(z=1), INSTRUMENT),
    "the instrument and a covariate": (FRAME, INSTRUMENT | {"covariates": ["z"]}),
    "time 'y' is negative": (with_cell("y", -0.5), EVENT),
    r"dates.*dt\.days": (FRAME.assign(y=pd.Timestamp("2020-01-01") + pd.to_timedelta(ROW, "D")), EVENT),
    "does not hold dates": (FRAME.assign(y=20200101 + ROW % 28), EVENT),
    "as in R": (FRAME.assign(e=FRAME.e + 1), EVENT),
    r"competing=\[2, '?3'?\]": (with_cell("e", 3), EVENT | {"competing": [2]}),
    "always the event": (FRAME, EVENT | {"competing": [1]}),
    "with event=": (FRAME, {"competing": [2]}),
    "from 0 to the horizon": (FRAME, EVENT | {"outcome_bounds": (1, 5)}),
    "Almost nobody": (FRAME, EVENT | {"outcome_bounds": (0, 11)}),
}


@pytest.mark.parametrize("message", REFUSED)
def test_a_misleading_design_is_refused(study_of, message):
    frame, arguments = REFUSED[message]
    with pytest.raises(ValueError, match=message):
        study_of(frame, **arguments)


@pytest.mark.parametrize("competing", [2, "Transplant"])
def test_a_labelled_event_is_read_by_its_codes(tmp_path, competing):
    labels = {"e": {0: "Alive", 1: "Dead", 2: "Transplant"}, "z": {0: "Not invited", 1: "Invited"}}
    write_stata(FRAME.assign(e=ROW % 3), tmp_path / "table.dta", value_labels=labels)
    rows = dpate.Study(tmp_path / "table.dta", **PLAIN | EVENT | INSTRUMENT, competing=competing)._table.rows
    assert rows.event[:5].tolist() == [0, 1, 2, 3, 3] and rows.instrument.tolist() == list(ROW // 2 % 2)


@pytest.mark.skipif(not (STUDIES / "rotterdam.csv").exists(), reason="needs the real studies")
@pytest.mark.parametrize("horizon", [365, 1826, 3652])
def test_real_follow_up_times_pass(horizon):
    roles = {"treatment": "hormon", "outcome": "dtime", "event": "death", "outcome_bounds": (0, horizon)}
    rows = dpate.Study(STUDIES / "rotterdam.csv", covariates=["age", "size"], **roles)._table.rows
    frame = pd.read_csv(STUDIES / "rotterdam.csv")
    assert ((rows.event == 1) == ((frame.death == 1) & (frame.dtime <= horizon))).all()
