"""With a time to an event, every query keeps to its bound, and nothing else leaves the rows."""

import numpy as np
import pytest

import dpate
from tests.boosted_replay import replay, stress
from tests.mechanisms.test_boosted_privacy import FAR, N_HOSTILE, N, people, with_several_rows

TIMES = [0, 0.5, 2, 5]
CALLS = {
    "risk": lambda study, zeta: dpate.estimate(study, zeta=zeta, seed=1),
    "restricted mean": lambda study, zeta: dpate.subgroups(
        study, "group", ["F", "M"], zeta=zeta, estimand="rmst", seed=1
    ),
    "curves": lambda study, zeta: dpate.risk_curves(study, TIMES, zeta=zeta, seed=1),
}


def cohort(by_person):
    """The hostile people exit at once, at the horizon or never, in every way."""
    frame, rng = people(binary=False), np.random.default_rng(2)
    frailty = np.exp(frame["u"].clip(-2, 2).fillna(0).to_numpy())
    times = rng.exponential([[12], [8], [20]] / frailty)
    frame["y"] = np.where(frame["y"].isna() & (np.arange(N) % 3 == 0), np.nan, times.min(axis=0))
    frame["end"] = times.argmin(axis=0)
    hostile = [(0, 1), (FAR, 0), (0.01, 1), (FAR, 1), (0, 0), (5, 1), (0, 2), (4.99, 0), (0.3, 1), (5, 2)]
    frame.loc[: N_HOSTILE - 1, ["y", "end"]] = np.resize(hostile, (N_HOSTILE, 2))
    frame["weight"] = np.append(np.full(N_HOSTILE, 10.0), rng.uniform(1, 3, N - N_HOSTILE))
    return with_several_rows(frame) if by_person else frame


def study_of(frame, **design):
    return dpate.Study(
        frame,
        treatment="a",
        outcome="y",
        event="end",
        competing=[2],
        outcome_bounds=(0, 5),
        covariates=["u", "v", "w", "site"],
        person="who" if "who" in frame else None,
        missing_values=[],
        **design,
    )


@pytest.mark.parametrize("by_person", [False, True])
def test_every_query_nearly_reaches_its_bound_and_never_passes_it(by_person):
    worst = stress(lambda study: CALLS["curves"](study, 3), study_of(cohort(by_person)), N_HOSTILE)
    assert all(reach <= 1 + 1e-9 for reach in worst.values()), worst
    tight = ["Table HazardLoss", "Gradient HazardLoss", "Candidates HazardLoss", "Histogram", "Counts"]
    assert all(worst[name] > 0.95 for name in tight), worst
    # No two real rows are opposite in these. The notebooks of both queries build rows that reach the bound.
    assert worst["ExitsByPeriod HazardLoss"] > 0.71 and worst["VectorSum"] > 0.5, worst


@pytest.mark.parametrize(
    ("call", "by_person", "design"),
    [(call, by_person, {}) for call in CALLS for by_person in (False, True)]
    + [("curves", False, {"weights": "weight", "max_weight": 10})],
)
def test_neighbours_give_the_same_result_from_the_same_noisy_answers(call, by_person, design):
    frame = cohort(by_person)
    other, first = frame.copy(), frame["who"] == 4 if by_person else frame.index == 0
    for column, value in {"u": 0.3, "v": -FAR, "a": 0, "y": 3.21, "end": 2, "group": "M"}.items():
        other.loc[first, column] = value
    studies = [study_of(each, **design) for each in (frame, other)]
    assert max(replay(lambda study: CALLS[call](study, 1), studies, zeta=1)) > 0.9
