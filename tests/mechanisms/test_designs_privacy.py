"""Weights, instruments, targets and the further estimands keep every bound of `Boosted`."""

from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest

import dpate
from dpate._mechanisms.boosted.gate import Gate
from tests.boosted_replay import replay, stress
from tests.mechanisms.test_boosted_privacy import CHANGES, N_HOSTILE, N, people, with_several_rows

MAX_WEIGHT = 1000
TARGET = people(binary=False, seed=1)[N_HOSTILE:].assign(u=lambda frame: frame["u"] + 0.5)
WEIGHTS, INSTRUMENT = {"weights": "weight", "max_weight": MAX_WEIGHT}, {"instrument": "z"}
# The arguments of Study, then those of estimate.
DESIGNS = {
    "weights": (WEIGHTS, {}),
    "instrument": (INSTRUMENT, {}),
    "weighted instrument": (WEIGHTS | INSTRUMENT, {}),
    "target": ({}, {"target": TARGET}),
    "weighted target": (WEIGHTS, {"target": TARGET}),
    "atc": ({}, {"estimand": "atc"}),
    "overlap": ({}, {"estimand": "overlap"}),
    "odds_ratio": ({}, {"estimand": "odds_ratio"}),
}


def table(design, by_person):
    """Most hostile people have weights far above the bound. Their instrument is their treatment."""
    frame, rng = people(binary=design == "odds_ratio"), np.random.default_rng(5)
    is_hostile = np.arange(N) < N_HOSTILE
    frame["weight"] = np.where(is_hostile & (np.arange(N) // 4 != 2), 50 * MAX_WEIGHT, rng.uniform(10, 60, N))
    frame["z"] = np.where(is_hostile | (rng.random(N) < 0.7), frame["a"], rng.integers(2, size=N))
    return with_several_rows(frame) if by_person else frame


def study_of(frame, design):
    return dpate.Study(
        frame,
        treatment="a",
        outcome="y",
        outcome_bounds=(0, 1) if design == "odds_ratio" else (-30, 50),
        covariates=["u", "v", "w", "site"],
        person="who" if "who" in frame else None,
        missing_values=[],
        **DESIGNS[design][0],
    )


def named_after_its_core(query):
    """The query under the name of the one that it wraps, by which `stress` tells a choice from a sum."""
    core = query
    while hasattr(core, "query"):
        core = core.query
    members = {"sensitivity": query.sensitivity, "tally": query.tally, "answer": query.answer}
    return type(type(core).__name__, (), members)()


@pytest.mark.parametrize("by_person", [False, True])
@pytest.mark.parametrize("design", DESIGNS)
def test_every_query_stays_within_its_bound(design, by_person):
    def call(study):
        spy = Gate._exact
        with patch.object(Gate, "_exact", lambda gate, q, sample: spy(gate, named_after_its_core(q), sample)):
            dpate.estimate(study, zeta=3, seed=1, **DESIGNS[design][1])

    worst = stress(call, study_of(table(design, by_person), design), n_hostile=24)
    assert max(worst.values()) <= 1 + 1e-9, worst
    assert min(worst[name] for name in ("Counts", "Table", "Histogram", "Quantile")) > 0.9, worst


@pytest.mark.parametrize("by_person", [False, True])
@pytest.mark.parametrize("design", DESIGNS)
def test_a_whole_release_keeps_its_promise(design, by_person, capfd):
    frame, options = table(design, by_person), {"zeta": 1, "seed": 2, **DESIGNS[design][1]}
    own = frame["who"] == 0 if by_person else frame.index == 0
    calls = [lambda study: dpate.estimate(study, **options)]
    if "target" not in options:
        calls.append(lambda study: dpate.subgroups(study, "group", ["F", "M", "nobody"], **options))
    changes = [CHANGES["opposite"] | {"z": 0}, {"z": np.nan, "weight": 0, "y": np.nan, "site": "never seen"}]
    for call, change in zip(calls * 2, changes, strict=False):
        other = frame.copy()
        other.loc[own, list(change)] = list(change.values())
        if by_person:
            other = pd.concat([other[own], frame.iloc[200:260].assign(who=0), other[~own]], ignore_index=True)
        assert max(replay(call, [study_of(frame, design), study_of(other, design)], zeta=1)) > 0.4
    assert capfd.readouterr() == ("", "")
