"""Every query of a report comes close to its bound and never passes it, and nothing else leaves the rows."""

import numpy as np
import pytest

import dpate
from dpate._execution.later_numbers import with_labels, with_numbers
from tests.boosted_replay import replay, stress
from tests.mechanisms.test_boosted_privacy import N_HOSTILE, people, study_of, with_several_rows

PANELS = dict(subgroups={"group": ["F", "M"]}, curves={"later": (-2, 2)}, levels={"site": ["p", "q"]})


def table_of(binary, by_person):
    """The hostile people lie at the ends and in the middle of the curve, whose column is no covariate."""
    frame = people(binary)
    ends = np.repeat(np.resize([-2, 2, 0, 1.2, -1.2], N_HOSTILE // 4), 4)
    frame["later"] = np.append(ends, np.random.default_rng(1).uniform(-2, 2, len(frame) - N_HOSTILE))
    frame.loc[4:7, ["u", "v", "w"]] = 1000.0  # far out, but not as far as the others
    return with_several_rows(frame) if by_person else frame


def whole_report(study, zeta=3):
    return dpate.report(study, zeta=zeta, seed=1, **PANELS)


@pytest.mark.parametrize("by_person", [False, True])
def test_every_query_nearly_reaches_its_bound_and_never_passes_it(by_person):
    study = study_of(table_of(False, by_person), binary=False)
    # `stress` takes its hostile rows from the study
    study._table = with_labels(with_numbers(study._table, ["later"]), list(PANELS["subgroups"]))
    worst = stress(whole_report, study, N_HOSTILE)
    assert all(reach <= 1 + 1e-9 for reach in worst.values()), worst
    assert all(worst[name] > 0.95 for name in ("VectorSum", "OuterProducts", "Tails", "Counts")), worst


@pytest.mark.parametrize("by_person", [False, True])
@pytest.mark.parametrize("binary", [False, True])
def test_neighbours_give_the_same_report_from_the_same_noisy_answers(binary, by_person):
    frame = table_of(binary, by_person).astype({"later": object})
    other, first = frame.copy(), frame["who"] == 4 if by_person else frame.index == 0
    changed = {
        "u": 0.3,
        "v": -1e12,
        "w": np.nan,
        "a": 0,
        "y": 0,
        "site": "q",
        "group": "M",
        "later": "a word",
    }
    for column, value in changed.items():
        other.loc[first, column] = value
    reaches = replay(
        lambda study: whole_report(study, zeta=1), [study_of(f, binary) for f in (frame, other)], 1
    )
    assert max(reaches) > 0.9


@pytest.mark.parametrize("design", [dict(weights="weight", max_weight=50), dict(instrument="invited")])
def test_other_designs_keep_the_promise(design):
    frame, rng = table_of(binary=False, by_person=True), np.random.default_rng(2)
    frame["weight"], frame["invited"] = rng.uniform(1, 5, len(frame)), rng.integers(2, size=len(frame))
    other = frame.copy()
    other.loc[frame["who"] == 4, ["u", "y", "later", "weight", "invited"]] = [-1e12, -30, -2, 50, 0]
    roles = dict(treatment="a", outcome="y", outcome_bounds=(-30, 50), covariates=["u", "v"], person="who")
    studies = [dpate.Study(each, missing_values=[], **roles, **design) for each in (frame, other)]
    panels = PANELS | {"curves": None if "instrument" in design else PANELS["curves"]}
    assert max(replay(lambda study: dpate.report(study, zeta=1, seed=1, **panels), studies, zeta=1)) > 0.9
