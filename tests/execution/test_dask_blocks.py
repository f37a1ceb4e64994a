"""`Boosted` on a Dask DataFrame, against the same table in memory."""

import itertools
import os
import pickle

import numpy as np
import pandas as pd
import pytest

import dpate
from dpate import Ledger, Study
from dpate._execution import blocks
from dpate._execution.blocks import Grouping, open_blocks
from dpate._mechanisms.boosted.gate import Counts, Gate
from dpate._mechanisms.boosted.mechanism import WorkDone
from dpate._privacy.noise import Noise
from tests.boosted_replay import recorded

pytest.importorskip("distributed")

import dask  # noqa: E402
import dask.dataframe as dd  # noqa: E402
import psutil  # noqa: E402

from benchmarks.cluster import fixed_randomness, worker_pids  # noqa: E402
from dpate._execution import dask_blocks  # noqa: E402

ROLES = dict(treatment="a", outcome="y", outcome_bounds=(-8, 8), covariates=["x", "z", "ward"])


def make_table(n):
    """People have about two rows each, anywhere in the table."""
    rng = np.random.default_rng(0)
    x, z = rng.normal(size=(2, n))
    a = rng.random(n) < 1 / (1 + np.exp(-x))
    y = np.where(rng.random(n) < 0.05, np.nan, a + x * z + x + rng.normal(size=n))
    ward, sex = (
        pd.Categorical.from_codes(rng.integers(2, size=n), names) for names in (["e", "w"], ["F", "M"])
    )
    return pd.DataFrame(dict(a=a, y=y, x=x, z=z, ward=ward, sex=sex, id=rng.integers(n // 2, size=n)))


SMALL = make_table(3000)


def cut(frame, shares=(0, 0, 0.001, 0.4, 0.4, 0.75, 1)):
    """Uneven partitions, of which two are empty."""
    ends = itertools.pairwise(round(share * len(frame)) for share in shares)
    return dd.from_map(lambda pair: frame.iloc[slice(*pair)], list(ends), meta=frame.iloc[:0])


@pytest.fixture
def small_samples(monkeypatch):
    """Make a small table behave as a large one: three different samples, each in several shards."""
    for module in (blocks, dask_blocks):
        monkeypatch.setattr(module, "n_slices", lambda n: 10)
        monkeypatch.setattr(module, "slices_in", lambda sample, n: dict(search=4, fit=7, all=10)[sample])
    monkeypatch.setattr(dask_blocks, "_SHARD_ROWS", 1000)


def fingerprint(block):
    """Exact sums that change if the rows do, or their subgroups, or the way in which they form people."""
    marks = np.rint(block.rows.numbers[:, 0] * 1000)
    by_person = np.bincount(block.owners, marks)
    return np.array([len(block), marks.sum(), by_person @ by_person, *(block.groups @ marks)])


@pytest.mark.parametrize("person", [None, "id"])
def test_a_large_table_has_the_samples_that_it_has_in_memory(alone, person):
    frame, groupings = make_table(500_000), [Grouping("Sex", ["M"]), Grouping("ward", ["w", "e"])]
    ours, theirs = (
        open_blocks(Study(data, **ROLES, person=person)._table, groupings)(5) for data in (cut(frame), frame)
    )
    totals = [theirs.total(fingerprint, sample) for sample in ("search", "fit", "all")]
    assert totals[0][0] < totals[1][0] < totals[2][0] == len(frame)
    np.testing.assert_array_equal(
        [ours.total(fingerprint, sample) for sample in ("search", "fit", "all")], totals
    )


@pytest.mark.parametrize("person", [None, "id"])
@pytest.mark.parametrize("shares", [(0, 1), (0, 0, 0.001, 0.4, 0.4, 0.75, 1)])
def test_releases_equal_those_in_memory(alone, small_samples, person, shares):
    studies = [Study(data, **ROLES, person=person) for data in (cut(SMALL, shares), SMALL)]
    ours, theirs = (dpate.estimate(study, zeta=2, seed=1) for study in studies)
    assert ours == theirs and ours.mechanism == "Boosted"
    ours, theirs = (dpate.subgroups(study, "sex", ["F", "M"], zeta=2, seed=2) for study in studies)
    assert ours == theirs


DESIGNS = {
    "weights": (dict(weights="w", max_weight=5, person="id"), {}),
    "instrument": (dict(instrument="offer"), {}),
    "target": ({}, dict(target=SMALL[ROLES["covariates"]].query("x > 0"))),
}


@pytest.mark.parametrize("design", DESIGNS)
def test_other_designs_equal_those_in_memory(alone, small_samples, design):
    roles, options = DESIGNS[design]
    frame = SMALL.assign(w=1 + SMALL.id % 4, offer=SMALL.a ^ (SMALL.index % 5 == 0))
    studies = [Study(data, **ROLES, **roles) for data in (cut(frame), frame)]
    ours, theirs = (dpate.estimate(study, zeta=2, seed=1, **options) for study in studies)
    assert ours == theirs


def test_each_step_of_a_model_is_sent_once(alone, monkeypatch):
    sizes, sum_shard = [], dask_blocks._sum_shard

    def spy(message, shard):
        sizes.append((len(message.body), sum(map(len, message.parts.values()))))
        return sum_shard(message, shard)

    monkeypatch.setattr(dask_blocks, "_sum_shard", spy)
    dpate.estimate(Study(cut(SMALL), **ROLES), zeta=3, seed=1)
    bodies, parts = np.array(sizes).T
    one_plane = 8 * 128**2
    assert parts.max() > one_plane > bodies.max() and np.median(parts) < one_plane / 10


def test_a_shard_that_is_moved_forgets_and_still_answers(alone, monkeypatch):
    sum_shard, calls = dask_blocks._sum_shard, itertools.count()

    def forgetful(message, shard):
        if next(calls) % 7 == 0:
            vars(shard).update(vars(pickle.loads(pickle.dumps(shard))))
            assert not shard.known and not any(block._memory for block in shard.blocks)
        return sum_shard(message, shard)

    monkeypatch.setattr(dask_blocks, "_sum_shard", forgetful)
    ours, theirs = (dpate.estimate(Study(data, **ROLES), zeta=2, seed=1) for data in (cut(SMALL), SMALL))
    assert ours == theirs and next(calls) > 50


@pytest.mark.parametrize(("person", "n_passes"), [(None, 2), ("id", 3)])
def test_every_pass_is_held_to_the_digests(alone, small_samples, person, n_passes):
    def release(changed_pass):
        def read(start):
            part = SMALL[["a", "y", *ROLES["covariates"], *[person] * bool(person)]].iloc[
                start : start + 1500
            ]
            return part.iloc[::-1] if start and passes and next(passes[0]) == changed_pass else part

        passes = []
        study = Study(
            dd.from_delayed([dask.delayed(read)(0), dask.delayed(read)(1500)]), **ROLES, person=person
        )
        passes.append(itertools.count())
        return dpate.estimate(study, zeta=1, seed=0)

    for changed_pass in range(n_passes):
        with pytest.raises(ValueError, match="could count twice"):
            release(changed_pass)
    assert release(changed_pass=n_passes).n  # there is no further pass


def test_progress_does_not_tell_how_many_rows_people_have(alone, small_samples):
    def progress(data):
        table, seen = open_blocks(Study(data, **ROLES, person="id")._table, [])(0), []
        gate = Gate(table, Noise(), zeta=1, watch=WorkDone(table, seen.append))
        for sample in ("search", "all"):
            gate.sum(Counts(lambda block: np.zeros(len(block), int), 1), 0.5, sample)
        return seen

    for wrap in (cut, pd.DataFrame):
        seen = progress(wrap(SMALL))
        assert seen == progress(wrap(pd.concat([SMALL] * 25, ignore_index=True)))
        assert seen == sorted(seen) and len(set(seen)) > 10 and seen[-1] == pytest.approx(1)


@pytest.mark.parametrize("person", [None, "id"])
@fixed_randomness()
def test_a_killed_worker_changes_no_sum_and_repeats_no_draw(cluster, tmp_path, monkeypatch, person):
    monkeypatch.setattr(dask_blocks, "_SHARD_ROWS", 1000)
    for i in range(3):
        SMALL.iloc[1000 * i : 1000 * (i + 1)].to_parquet(tmp_path / f"{i}.parquet", index=False)
    with recorded() as expected_draws:
        expected = dpate.estimate(Study(SMALL, **ROLES, person=person), zeta=1)

    cluster.wait_for_workers(2)
    study = Study(dd.read_parquet(tmp_path), **ROLES, person=person)
    exact, calls, killed = Gate._exact, itertools.count(), []

    def kill_halfway(gate, query, sample):
        if next(calls) == len(expected_draws) // 2:
            holder = next(
                workers[0] for key, workers in cluster.who_has().items() if "dpate_shard" in str(key)
            )
            killed.append(cluster.run(os.getpid, workers=[holder])[holder])
            assert killed[0] in worker_pids(cluster)
            psutil.Process(killed[0]).kill()
        return exact(gate, query, sample)

    monkeypatch.setattr(Gate, "_exact", kill_halfway)
    ledger = Ledger(tmp_path / "budget.db", zeta=2)
    with recorded() as draws:
        release = dpate.estimate(study, zeta=1, ledger=ledger)
    assert killed and release == expected and ledger.releases == [release] and ledger.spent == 1
    for draw, other in zip(draws, expected_draws, strict=True):
        np.testing.assert_array_equal(draw.values, other.values)
