"""Every query of `Boosted` comes close to its bound and never passes it, and nothing else leaves the rows."""

import math
import warnings
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import dpate
from dpate._execution import blocks
from dpate._mechanisms.boosted.gate import Counts, Gate
from dpate._mechanisms.boosted.interactions import OwnEffect, Product
from dpate._mechanisms.boosted.mean import Groups, Histogram
from dpate._mechanisms.boosted.steps import Table
from dpate._privacy import noise
from tests.boosted_replay import recorded, replay, stress

N, N_HOSTILE, FAR = 1500, 40, 1e12


def people(binary, seed=0):
    """Ordinary people, after some hostile ones, who come in opposite pairs."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(N, 3))
    severity = 1.5 * x[:, 0] + np.abs(x[:, 1])
    a = rng.binomial(1, expit(severity - 0.8)).astype(float)
    y = rng.binomial(1, expit(severity - 0.8)) if binary else rng.normal(severity + a)
    frame = pd.DataFrame(x, columns=["u", "v", "w"]).assign(a=a, y=np.where(rng.random(N) < 0.2, np.nan, y))
    frame["site"], frame["group"] = rng.choice(["p", "q", "r"], N), rng.choice(["F", "M", "other"], N)
    for i in range(0, N_HOSTILE, 4):
        place = (
            rng.choice([-FAR, FAR, 0.1 * rng.normal(), np.nan], 3, p=[0.35, 0.35, 0.25, 0.05])
            if i
            else [FAR] * 3
        )
        low, high = (0, 1) if binary else (-FAR, FAR)
        frame.loc[i : i + 3, ["u", "v", "w"]] = [place, place, place, np.negative(place)]
        frame.loc[i : i + 3, ["a", "y"]] = [[1, high], [1, low], [0, high], [0, low]]
        frame.loc[i : i + 3, "site"], frame.loc[i : i + 3, "group"] = list("pppq"), list("FFFM")
    return frame


def with_several_rows(frame):
    """The hostile people have from 1 to 30 copies of their row, and the others 1 to 3."""
    sizes = np.where(
        np.arange(N) < N_HOSTILE, np.resize([3, 3, 3, 3, 30, 30, 30, 30, 1], N), 1 + np.arange(N) % 3
    )
    return frame.assign(who=np.arange(N)).loc[np.repeat(frame.index, sizes)].reset_index(drop=True)


def study_of(frame, binary):
    return dpate.Study(
        frame,
        treatment="a",
        outcome="y",
        outcome_bounds=(0, 1) if binary else (-30, 50),
        covariates=["u", "v", "w", "site"],
        person="who" if "who" in frame else None,
        missing_values=[],
    )


@pytest.mark.parametrize("by_person", [False, True])
def test_every_query_nearly_reaches_its_bound_and_never_passes_it(by_person):
    worst = {}
    for binary in (False, True):
        frame = with_several_rows(people(binary)) if by_person else people(binary)
        found = stress(
            lambda study: dpate.estimate(study, zeta=3, seed=1), study_of(frame, binary), N_HOSTILE
        )
        worst |= {name: max(reach, worst.get(name, 0)) for name, reach in found.items()}
    tried = {name.split()[0] for name in worst}
    assert tried >= {
        "Counts",
        "Quantile",
        "Census",
        "Products",
        "Gradient",
        "Table",
        "Candidates",
        "Imbalances",
        "Histogram",
    }
    assert all(0.95 <= reach <= 1 + 1e-9 for reach in worst.values()), worst


def test_a_person_in_every_subgroup_reaches_the_histograms_bound():
    groups = Groups(lambda block: block.groups[0], size=3)
    query, answers = Histogram(lambda block: block.rows.y, np.array([-1.0, 0, 1]), groups, True), []
    rows = study_of(with_several_rows(people(binary=False)), binary=False)._table.rows
    for person in (4, 5):  # thirty rows each, with opposite outcomes
        block = blocks.Block(rows[np.flatnonzero(rows.person == person)], np.arange(30)[None] % 3)
        answers.append(query.tally(block, block.shares(row_cap=2)))
    assert np.linalg.norm(answers[0] - answers[1]) == pytest.approx(query.sensitivity)


def with_interactions(frame):
    """The outcome also has a jump in v, and products of that jump and of the site with w."""
    jump, w = frame["v"].between(0, 1), frame["w"].clip(-3, 3)
    return frame.assign(y=frame["y"] + 6 * jump * (1 + w) + 3 * (frame["site"] == "p") * w)


@pytest.mark.parametrize("by_person", [False, True])
def test_the_queries_along_interactions_keep_their_bounds(by_person):
    frame, kinds = with_interactions(people(binary=False)), set()
    frame = with_several_rows(frame) if by_person else frame
    other = frame.copy()
    other.loc[frame["who"] == 0 if by_person else 0, ["v", "w", "y", "site"]] = [-FAR, FAR, -FAR, "q"]

    def release(study):
        return dpate.estimate(study, zeta=3, seed=1)

    def spy(table, block, shares, tally=Table.tally):
        for feature in table.view:
            kinds.update(map(type, [feature, *getattr(feature, "plane", ())]))
        return tally(table, block, shares)

    with patch.object(Table, "tally", spy):
        worst = stress(release, study_of(frame, binary=False), N_HOSTILE)
    assert {Product, OwnEffect} <= kinds and max(worst.values()) <= 1 + 1e-9
    replay(release, [study_of(each, binary=False) for each in (frame, other)], zeta=3)


def test_an_overflow_in_an_exact_answer_is_silent():
    class Overflowing(Counts):
        def answer(self, total):
            return np.minimum(np.exp(total), 1)

    table = blocks.open_blocks(study_of(people(binary=False), binary=False)._table, [])(0)
    with warnings.catch_warnings(action="error"):
        Gate(table, noise.Noise(), zeta=1).sum(Overflowing(lambda block: block.rows.arm, 2), 1, "all")


CHANGES = {
    "opposite": {"u": -FAR, "v": -FAR, "w": -FAR, "a": 0, "y": 0, "site": "q", "group": "M"},
    "other outcome": {"y": 0},
    "no outcome": {"y": np.nan, "u": np.nan},
    "no treatment, and a new label": {"a": np.nan, "site": "never seen", "group": "unlisted"},
}


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("by_person", [False, True])
@pytest.mark.parametrize(("estimand", "levels"), [("ate", None), ("att", ["F", "M"]), ("risk_ratio", None)])
def test_a_whole_release_keeps_its_promise(change, by_person, estimand, levels, capfd):
    binary = estimand == "risk_ratio"
    frame = with_several_rows(people(binary)) if by_person else people(binary)
    other = frame.copy()
    own = other["who"] == 0 if by_person else other.index == 0
    other.loc[own, list(CHANGES[change])] = list(CHANGES[change].values())
    if by_person:  # the person also has many more rows, which disagree with each other
        extra = frame.iloc[200:260].assign(who=0)
        other = pd.concat([other[own], extra, other[~own]], ignore_index=True)

    def call(study):
        if levels is None:
            return dpate.estimate(study, zeta=1, seed=2, estimand=estimand)
        return dpate.subgroups(study, "group", levels, zeta=1, seed=2, estimand=estimand)

    reaches = replay(call, [study_of(frame, binary), study_of(other, binary)], zeta=1)
    assert max(reaches) > 0.4 and capfd.readouterr() == ("", "")


@pytest.mark.parametrize("by_person", [False, True])
def test_the_promise_holds_when_the_models_see_a_sample(by_person, monkeypatch):
    monkeypatch.setattr(blocks, "n_slices", lambda n: 6)
    monkeypatch.setattr(blocks, "slices_in", lambda sample, n: {"search": 3, "fit": 5, "all": 6}[sample])
    monkeypatch.setattr(blocks, "_BLOCK_ROWS", 401)
    frame = with_several_rows(people(False)) if by_person else people(False)
    for person in range(4):  # one or another of them is in each sample
        own = (frame["who"] if by_person else frame.index) == person
        other = frame.assign(u=frame["u"].mask(own, 0), y=frame["y"].mask(own, 3))
        studies = [study_of(frame, False), study_of(other, False)]
        assert max(replay(lambda study: dpate.estimate(study, zeta=1, seed=2), studies, zeta=1)) > 0.4


@pytest.mark.parametrize("by_person", [False, True])
def test_sums_do_not_depend_on_the_order_of_people_or_the_size_of_blocks(by_person, monkeypatch):
    frame = with_several_rows(people(False)) if by_person else people(False)
    release = dpate.estimate(study_of(frame, False), zeta=1, seed=3)
    monkeypatch.setattr(blocks, "_BLOCK_ROWS", 333)
    backwards = frame.sort_values("who", ascending=False, kind="stable") if by_person else frame[::-1]
    assert dpate.estimate(study_of(backwards, False), zeta=1, seed=3) == release


def test_the_gate_refuses_to_overspend_before_it_reads_the_rows():
    table = blocks.open_blocks(study_of(people(False), False)._table, [])(0)
    gate, query = Gate(table, noise.Noise(), zeta=2), Counts(lambda block: block.rows.arm, 2)
    with recorded() as draws:
        gate.sum(query, 0.75, "all")
        for share in (0.2501, 0, -0.1, math.nan):
            with pytest.raises(RuntimeError, match="budget"):
                gate.sum(Counts(lambda block: pytest.fail("The rows were read."), 2), share, "all")
        gate.sum(query, 0.25, "all")
    assert [draw.zeta for draw in draws] == pytest.approx([math.sqrt(3), 1])


def test_unseeded_sums_get_opendps_noise_at_the_stated_scale(monkeypatch):
    table, scales, draw = (
        blocks.open_blocks(study_of(people(False), False)._table, [])(0),
        [],
        noise._opendp_discrete_gaussian,
    )
    monkeypatch.setattr(noise, "_opendp_discrete_gaussian", lambda v, sd: scales.append(sd) or draw(v, sd))
    noisy = Gate(table, noise.Noise(), zeta=0.5).sum(Counts(lambda block: block.rows.arm, 5002), 0.25, "all")
    assert math.sqrt(2) / 0.25 <= scales[0] / noise._GRID_STEPS == pytest.approx(noisy.sd, rel=1e-4)
    empty = noisy.values[2:] / noisy.sd  # each limit is over seven standard errors away
    assert abs(empty.mean()) < 0.1 and abs(empty.std() - 1) < 0.075
