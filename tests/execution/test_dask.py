"""Dask DataFrames and joblib's Dask backend, against the same table in memory."""

import itertools
import os
import pickle
import subprocess
import sys
import threading
import time
from collections import Counter
from dataclasses import asdict
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from scipy.stats import chisquare
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.tree import DecisionTreeRegressor

import dpate
from dpate import AIPW, IPW, Adaptive, Ensemble, GFormula, Ledger, Study
from dpate._execution.folds import Split, members
from dpate._execution.tables import RunSettings, grouped
from dpate._privacy.noise import Noise
from dpate._rows.columns import person_keys

pytest.importorskip("distributed")

import cloudpickle  # noqa: E402
import dask  # noqa: E402
import dask.dataframe as dd  # noqa: E402
import psutil  # noqa: E402

from benchmarks.cluster import fixed_randomness, worker_pids  # noqa: E402
from dpate._execution.dask_tasks import submit, task  # noqa: E402

cloudpickle.register_pickle_by_value(sys.modules[__name__])  # workers cannot import this file

N = 1200
CUTS = (0, 0, 7, 500, 500, 900, N)  # uneven, with two empty partitions
ROLES = dict(treatment="arm", treated="drug", outcome="y", outcome_bounds=(-5, 8))
TEXT = ROLES | dict(covariates=["x", "ward", "kind", "code"], categorical=["code"])
NUMBERS = ROLES | dict(covariates=["x"])


def make_table():
    """Sorted by arm, so that most partitions show only one."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=N)
    a = rng.random(N) < 1 / (1 + np.exp(-x))
    frame = pd.DataFrame(
        {
            "arm": np.where(a, "drug", "placebo"),
            "y": np.where(rng.random(N) < 0.03, np.nan, a + x + rng.normal(size=N)),
            "x": np.where(rng.random(N) < 0.05, np.nan, x),
            "ward": rng.choice(["east", "West", "west ", None], N),
            "kind": pd.Categorical(rng.choice(["p", "q"], N)),
            "code": rng.integers(3, size=N),
            "sex": rng.choice(["F", "M"], N),
            "id": rng.integers(400, size=N),
        }
    )
    return frame.sort_values("arm")


TABLE = make_table()


def from_pieces(function, pieces, meta):
    with dask.config.set({"dataframe.convert-string": False}):
        return dd.from_map(function, pieces, meta=meta, enforce_metadata=False)


def cut(frame, cuts=CUTS):
    return from_pieces(lambda ends: frame.iloc[slice(*ends)], list(itertools.pairwise(cuts)), frame.iloc[:0])


def assert_close(release, expected):
    numbers = ("estimate", "se", "ci", "noise_sd")
    for name, value in asdict(expected).items():
        assert getattr(release, name) == (pytest.approx(value, rel=1e-9) if name in numbers else value)


@pytest.fixture(scope="module")
def studies(cluster, tmp_path_factory):
    """One table as a folder of Parquet files, and in memory."""
    folder = tmp_path_factory.mktemp("table")
    for i, ends in enumerate(itertools.pairwise(CUTS)):
        TABLE.iloc[slice(*ends)].to_parquet(folder / f"{i}.parquet", index=False)
    return Study(dd.read_parquet(folder), **TEXT), Study(TABLE, **TEXT)


def test_dask_is_not_imported_for_a_table_in_memory():
    code = (
        "import sys, dpate; dpate.estimate(dpate.datasets.low_overlap(200).study(), zeta=1);"
        "sys.exit(bool({'dask', 'distributed'} & set(sys.modules)))"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_without_a_cluster_dask_works_in_this_process():
    with dask.config.set({"scheduler": "threads", "dataframe.shuffle.method": "disk"}):
        release = dpate.estimate(Study(cut(TABLE), **TEXT), zeta=1, seed=0)
    assert release == dpate.estimate(Study(TABLE, **TEXT), zeta=1, seed=0)


# The checks


def with_cells(column, cells, base=None):
    values = np.array(TABLE[column] if base is None else base, dtype=object)
    for row, value in cells.items():
        values[row] = value
    return TABLE.assign(**{column: values})


BINARY = np.arange(N) % 2
MISTAKES = {
    "one row": (TABLE.iloc[:1], {}),
    "no rows": (TABLE.iloc[:0], {}),
    "unnamed arm": (TABLE, {"treated": None}),
    "absent arm": (TABLE, {"treated": "pill"}),
    "one arm": (TABLE.assign(arm="drug"), {}),
    "empty treatment": (TABLE.assign(arm=np.nan), {}),
    "third arm": (with_cells("arm", {1100: "durg", 600: "DRUG"}), {}),
    "dose as treatment": (TABLE.assign(arm=np.arange(N) / 7), {"treated": None}),
    "word in outcome": (with_cells("y", {800: "dead", 1000: "lost"}), {}),
    "yes among numbers": (with_cells("y", {3: 2.5, 950: "yes"}, BINARY), {}),
    "word among yes and no": (with_cells("y", {1150: "maybe"}, np.where(BINARY, "yes", "no")), {}),
    "arm without outcomes": (TABLE.assign(y=TABLE.y.where(TABLE.arm == "drug")), {}),
    "word in covariate": (with_cells("x", {510: "?", 1190: "high"}), {}),
    "a partition of words": (with_cells("x", dict.fromkeys(range(7), "unknown")), {}),
    "decimal commas": (TABLE.assign(x=[f"{i},5" for i in range(N)]), {}),
    "dates": (TABLE.assign(x=pd.Timestamp("2020-01-01")), {}),
    "dates as outcome": (TABLE.assign(y=pd.Timestamp("2020-01-01")), {}),
    "lists": (TABLE.assign(x=[[1]] * N), {}),
    "arrow lists": (TABLE.assign(x=pd.arrays.ArrowExtensionArray(pa.array([[1]] * N))), {}),
    "dates as text": (TABLE.assign(x=[f"{i % 28 + 1}/03/{1950 + i % 50}" for i in range(N)]), {}),
    "amounts": (TABLE.assign(x=[f"EUR {i % 90}" for i in range(N)]), {}),
    "text identifier": (TABLE.assign(x=[f"P{i}" for i in range(N)]), {}),
    "far code": (TABLE.assign(x=np.where(np.arange(N) % 400, np.arange(N) / 20, 999)), {}),
    "far code in outcome": (TABLE.assign(y=TABLE.y.where(np.arange(N) != 950, -99)), {}),
    "blank covariate": (TABLE.assign(x=TABLE.x.where(TABLE.y.isna())), {}),
    "clipped outcome": (TABLE, {"outcome_bounds": (2, 8)}),
    "one word": (with_cells("x", {700: "high"}, [None] * N), {}),
    "no person": (with_cells("id", {640: None, 1000: ""}), {"person": "id"}),
    "misspelt column": (TABLE, {"outcome": "yy"}),
    "no covariates": (TABLE, {"covariates": None}),
}


def refusal(data, **options):
    with pytest.raises(ValueError) as error:
        Study(data, **options)
    return str(error.value)


@pytest.mark.parametrize("name", MISTAKES)
def test_a_mistake_gives_the_same_error_as_in_memory(alone, name):
    frame, options = MISTAKES[name]
    assert refusal(cut(frame), **NUMBERS | options) == refusal(frame, **NUMBERS | options)


@pytest.mark.parametrize("name", ["identifier", "codes", "many words"])
def test_a_long_column_is_judged_as_a_whole(alone, name):
    """Twenty partitions, each within the limits alone, make a tree of surveys with two levels."""
    i = np.arange(12_000)
    words = np.where(i % 5 < 3, "refused", i.astype(str))
    x = {"identifier": [f"p{j}" for j in i], "codes": i, "many words": words}[name]
    frame = pd.DataFrame({"arm": np.where(i % 2, "drug", "placebo"), "y": 0.0, "x": x})
    options = NUMBERS | {"categorical": ["x"] * (name == "codes")}
    assert refusal(cut(frame, range(0, 12_001, 600)), **options) == refusal(frame, **options)


def test_text_and_words_are_read_as_in_memory(alone):
    frame = TABLE.assign(
        y=["yes", "0"] * (N // 2),
        x=TABLE.x.astype(str),
        ward=["1"] * 7 + ["east", "west"] * 596 + ["2"],  # one partition has numbers only
        arm=np.where(np.arange(N) % 9, TABLE.arm, "other"),
    )
    ours, theirs = (Study(data, **TEXT, control="placebo") for data in (cut(frame), frame))
    assert ours._layout == theirs._layout and repr(ours) == repr(theirs)
    assert dpate.estimate(ours, zeta=1, seed=0) == dpate.estimate(theirs, zeta=1, seed=0)


def test_missing_values_are_honoured_as_in_memory(alone):
    frame = TABLE.assign(
        x=np.where(np.arange(N) % 30, np.arange(N) % 50, -99), sex=TABLE.sex.replace("M", "?")
    )
    ours, theirs = (Study(data, **NUMBERS, missing_values=[-99, "?"]) for data in (cut(frame), frame))
    assert ours._layout == theirs._layout
    ours, theirs = (dpate.subgroups(study, "sex", ["F", "?"], zeta=1, seed=0) for study in (ours, theirs))
    assert ours == theirs


@pytest.mark.parametrize(
    "cell", ["F\0x", "\ud800", [1], 10**5000, object], ids=lambda cell: type(cell).__name__
)
def test_no_cell_of_a_later_column_can_raise(alone, cell):
    def groups(value):
        frame = TABLE.astype({"sex": object})
        frame.iat[7, frame.columns.get_loc("sex")] = value
        tables = Study(cut(frame), **NUMBERS)._table.within("sex", ["F", "M"])
        return [[block.rows.a.tolist() for block in dask.compute(*table.source.blocks())] for table in tables]

    assert groups(cell) == groups(None)


def test_a_null_does_not_respell_the_labels_of_its_partition(alone, tmp_path):
    def labels_read(first_code):
        table = pa.Table.from_pandas(TABLE[["arm", "y"]], preserve_index=False)
        codes = pa.array([first_code, *TABLE.code[1:]], pa.int32())
        pq.write_table(table.append_column("code", codes), tmp_path / f"{first_code}.parquet")
        frame = dd.read_parquet(tmp_path / f"{first_code}.parquet")
        (block,) = dask.compute(
            *Study(frame, **ROLES, covariates=["code"], categorical=["code"])._table.source.blocks()
        )
        return repr(block.rows.labels[1:].tolist())

    assert labels_read(None) == labels_read(1)


def test_a_column_that_dask_cannot_compute_is_refused_up_front(alone):
    frame = cut(with_cells("code", {1100: "secret"}))
    frame = frame.assign(code=frame["code"].astype(float))
    assert "only the columns that you need" in refusal(frame, **NUMBERS)
    assert Study(frame[["arm", "y", "x"]], **NUMBERS)._table.n == N


@pytest.mark.parametrize(("declared", "cell"), [("int64", 2.5), ("Int64", 2.5), ("int8", 200), ("bool", 2)])
def test_a_number_that_its_declared_type_cannot_hold_is_refused(alone, declared, cell):
    def with_last(value):
        frame = TABLE.assign(x=np.append(np.arange(N - 1) % (2 if declared == "bool" else 120), value))
        pieces = list(itertools.pairwise(CUTS))
        return from_pieces(lambda ends: frame.iloc[slice(*ends)], pieces, frame[:0].astype({"x": declared}))

    assert "astype({'x': float})" in refusal(with_last(cell), **NUMBERS)
    assert Study(with_last(cell).astype({"x": float}), **NUMBERS) and Study(with_last(np.nan), **NUMBERS)


def test_no_task_outlives_an_error():
    """One that did would keep the process silent while the caller's traceback is printed."""
    started, ended = threading.Event(), []

    def slow():
        started.set()
        time.sleep(0.2)
        ended.append(True)

    def fail():
        started.wait()
        raise ValueError("changed")

    with dask.config.set(scheduler="threads", num_workers=2), pytest.raises(ValueError, match="changed"):
        submit(dask.compute, [dask.delayed(slow)(), task(fail, ())])
    assert ended


def test_arrays_and_other_collections_are_refused(alone):
    frame = cut(TABLE)
    with pytest.raises(TypeError, match="treatment must be the name of a column"):
        Study(frame, **NUMBERS | {"treatment": frame["arm"]})
    for data in (frame["x"], frame[["x"]].values):
        with pytest.raises(TypeError, match="Give a Dask DataFrame"):
            Study(data, **NUMBERS)


def test_completeness_is_known_up_front(alone, tmp_path):
    ledger, options = Ledger(tmp_path / "budget.db", zeta=1), dict(estimator=IPW(), mechanism=Ensemble())
    with pytest.raises(ValueError, match="no treatment or no outcome"):
        dpate.estimate(Study(cut(TABLE), **NUMBERS), zeta=1, ledger=ledger, **options)
    assert ledger.spent == 0 and Study(cut(TABLE.fillna({"y": 0})), **NUMBERS)._table.complete


# Partitions that change


def changing(change, after):
    """A frame whose last partition changes once it has been computed `after` times."""
    reads = itertools.count(1)

    def read(start):
        part = TABLE.iloc[start : start + 600]
        return change(part) if start and next(reads) > after else part

    return dd.from_delayed(
        [dask.delayed(read)(start) for start in (0, 600)], TABLE.iloc[:0], verify_meta=False
    )


CHANGES = {
    "order": lambda part: part.iloc[::-1],
    "length": lambda part: part.iloc[1:],
    "one label": lambda part: part.assign(ward=[*part.ward[:-1], "north"]),
}


@pytest.mark.parametrize("change", CHANGES)
def test_an_unsteady_frame_is_refused_by_study(alone, change):
    assert "to_parquet" in refusal(changing(CHANGES[change], after=1), **TEXT)


@pytest.mark.parametrize(
    ("mechanism", "after", "options"),
    [(Adaptive(), 2, {}), (Ensemble(), 2, {}), (Ensemble(), 3, {}), (Adaptive(), 3, {"person": "id"})],
)
def test_a_later_change_stops_the_release_before_any_noise(alone, monkeypatch, mechanism, after, options):
    frame = changing(CHANGES["order"], after)[["arm", "y", "x", *options.values()]]
    study = Study(frame, **NUMBERS, **options)
    monkeypatch.setattr(Noise, "gaussian", lambda *args: pytest.fail("Noise was drawn."))
    with pytest.raises(ValueError, match="could count twice"):
        dpate.estimate(study, zeta=1, mechanism=mechanism)


def test_the_subgroup_column_is_held_steady_too(alone):
    study = Study(changing(lambda part: part.assign(sex="F"), after=4), **NUMBERS)
    with pytest.raises(ValueError, match="could count twice"):
        dpate.subgroups(study, "sex", ["F", "M"], zeta=1)


# The split


def fold_contents(study, n_folds, entropy, size=2, light=True):
    def work(group, folds):
        return np.array([{"rows": fold} for fold in folds])

    lines = study._table.each_fold(work, grouped(n_folds, size), RunSettings(entropy), light)
    return [line["rows"] for line in lines]


NUMBERED = TABLE.assign(x=np.arange(N))


@pytest.mark.parametrize("cuts", [(0, N), CUTS, range(0, N + 1, 60)])
@pytest.mark.parametrize(("n_folds", "size"), [(7, 2), (3, 3)])
def test_folds_follow_the_split_whatever_the_partitions(alone, cuts, n_folds, size):
    folds = fold_contents(Study(cut(NUMBERED, cuts), **NUMBERS), n_folds, 5, size)
    expected = members(Split(N, n_folds, 5).folds(0, N), n_folds)
    assert [fold.numbers[:, 0].tolist() for fold in folds] == [fold.tolist() for fold in expected]


def test_a_large_group_of_slow_folds_is_cut_to_fit(alone, monkeypatch):
    monkeypatch.setattr("dpate._execution.dask._ROWS_PER_SLOW_TASK", 100)  # as if the table were large
    table = Study(cut(NUMBERED), **NUMBERS)._table
    sizes = table.each_fold(
        lambda group, folds: np.full(len(group), len(group)), [range(8)], RunSettings(0), False
    )
    assert sizes.tolist() == [2] * 8


def test_people_stay_whole_and_follow_the_split(alone):
    ids = np.array(TABLE.id, dtype=object)
    ids[600:] = [f" {i}.0" for i in ids[600:]]  # the same people, written in another way
    frame = NUMBERED.assign(id=ids)
    study = Study(cut(frame), **NUMBERS, person="id")
    assert study._table.n == TABLE.id.nunique()
    number = np.unique(person_keys(TABLE.id), return_inverse=True)[1]
    expected = Split(study._table.n, 5, 3).folds(0, study._table.n)[number]
    for k, fold in enumerate(fold_contents(study, 5, 3)):
        positions = fold.numbers[:, 0].astype(int)
        assert sorted(positions) == np.flatnonzero(expected == k).tolist()
        assert (fold.person == number[positions]).all()


def test_more_partitions_than_people(alone):
    frame = NUMBERED.assign(id=np.arange(N) % 2)
    folds = fold_contents(Study(cut(frame, range(0, N + 1, 200)), **NUMBERS, person="id"), 2, 0)
    assert sorted(set(fold.numbers[:, 0] % 2) == {0} for fold in folds) == [False, True]
    assert [len(fold) for fold in folds] == [N // 2] * 2


def test_a_split_of_billions_deals_each_block_evenly():
    split = Split(4 * 10**9, 4, seed=0)
    counts = np.array(split._counts[:2000], dtype=float)  # all drawn from more than NumPy's limit
    assert counts.mean() == split.block / 4
    assert counts.var() == pytest.approx(split.block * 3 / 16, rel=0.1)
    assert chisquare(list(Counter(split.folds(2**31, 2**31 + 4000).tolist()).values())).pvalue > 0.001


# On a real cluster


def test_the_cluster_listens_on_loopback_alone(cluster):
    for pid in worker_pids(cluster) + [os.getpid()]:
        listening = [c.laddr.ip for c in psutil.Process(pid).net_connections() if c.status == "LISTEN"]
        assert set(listening) == {"127.0.0.1"}


@pytest.mark.parametrize(
    "options",
    [
        {"mechanism": Adaptive()},
        {"estimand": "att", "mechanism": Adaptive(7)},
        {"estimator": GFormula(DecisionTreeRegressor(max_features=2)), "mechanism": Adaptive(4, 2)},
        {"estimator": lambda x, a, y: y[0] - y[-1], "mechanism": Adaptive(6)},  # sees the order of the rows
    ],
)
def test_adaptive_equals_the_release_in_memory(studies, options):
    ours, theirs = (dpate.estimate(study, zeta=3, seed=1, **options) for study in studies)
    assert ours == theirs


@pytest.mark.parametrize(
    ("estimator", "mechanism"),
    [
        (AIPW(), Ensemble(10)),
        (GFormula(), Ensemble(70, aggregator="sampling")),
        (GFormula(), Ensemble(10, aggregator="subset", n_models=3)),
        (GFormula(), Ensemble(3, "bootstrap", n_boot=10)),
        (AIPW(DecisionTreeRegressor(max_features=2), LogisticRegression()), Ensemble(3)),
    ],
)
def test_ensemble_equals_the_release_in_memory(studies, estimator, mechanism):
    options = dict(zeta=100, seed=1, estimator=estimator, mechanism=mechanism)
    assert_close(*(dpate.estimate(study, **options) for study in studies))


@pytest.mark.parametrize("by", ["Sex", "kind"])
def test_subgroups_equal_those_in_memory(studies, by):
    levels = ["F", "M"] if by == "Sex" else ["p"]
    ours, theirs = (
        dpate.subgroups(study, by, levels, zeta=3, seed=2, mechanism=Adaptive()) for study in studies
    )
    assert ours == theirs


def test_people_equal_the_table_in_memory_sorted_by_their_hashes(cluster):
    ordered = TABLE.iloc[np.argsort(person_keys(TABLE.id), kind="stable")]
    both = [Study(data, **TEXT, person="id") for data in (cut(TABLE), ordered)]
    ours, theirs = (
        dpate.subgroups(study, "code", [1], zeta=3, seed=2, mechanism=Adaptive()) for study in both
    )
    assert ours == theirs
    ours, theirs = (dpate.estimate(study, zeta=3, seed=2, mechanism=Adaptive()) for study in both)
    assert ours == theirs and ours.unit == "person"


def test_no_rows_come_back_to_the_client(cluster, monkeypatch):
    def read(seed):
        assert os.getpid() != client_pid
        rng = np.random.default_rng(seed)
        return pd.DataFrame({"a": rng.random(30_000) < 0.5, "y": rng.random(30_000), "x": rng.random(30_000)})

    def gather(*args, **kwargs):
        results = original(*args, **kwargs)
        sizes.append(len(pickle.dumps(results)))
        return results

    client_pid, sizes, original = os.getpid(), [], cluster.gather
    monkeypatch.setattr(cluster, "gather", gather)
    frame = dd.from_map(read, range(3), meta={"a": bool, "y": float, "x": float})
    study = Study(frame, treatment="a", outcome="y", outcome_bounds=(0, 1), covariates=["x"])
    for mechanism in (Adaptive(20), Ensemble(20)):
        assert dpate.estimate(study, zeta=1, mechanism=mechanism).n == 90_000
    assert 0 < sum(sizes) < 15_000  # the table is a hundred times that


class Traced(LinearRegression):
    """Notes which process fits it."""

    def __init__(self, folder=None):
        super().__init__()
        self.folder = folder

    def fit(self, x, y):
        Path(self.folder, str(os.getpid())).touch()
        return super().fit(x, y)


def fitted_in(folder):
    return {int(file.name) for file in folder.iterdir()} - {os.getpid()}  # the client tries made-up rows


@pytest.mark.parametrize("mechanism", [Adaptive(8, 1), Ensemble(8)])
def test_joblibs_backend_fits_the_users_models_on_the_cluster(cluster, tmp_path, mechanism):
    study, options = Study(TABLE, **NUMBERS), dict(zeta=3, seed=0, mechanism=mechanism)
    expected = dpate.estimate(study, estimator=GFormula(Traced(str(tmp_path))), **options)
    assert not fitted_in(tmp_path)
    with joblib.parallel_config(backend="dask"):
        assert dpate.estimate(study, estimator=GFormula(Traced(str(tmp_path))), **options) == expected
    assert set() < fitted_in(tmp_path) <= set(worker_pids(cluster))


def tasks_done(client):
    return sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values())


@pytest.mark.parametrize("mechanism", [Adaptive(), Ensemble(130)])
def test_joblibs_backend_fits_the_built_in_models_on_the_cluster(cluster, mechanism):
    study, options, before = Study(TABLE, **NUMBERS), dict(zeta=3, seed=0), tasks_done(cluster)
    with joblib.parallel_config(backend="dask"):
        release = dpate.estimate(study, mechanism=mechanism, **options)
    assert tasks_done(cluster) > before
    assert release == dpate.estimate(study, mechanism=mechanism, **options)


def test_workers_run_models_in_silence(studies, tmp_path):
    class Listening(LinearRegression):
        def fit(self, x, y):
            if os.getpid() != client_pid:
                silent = all(os.path.samestat(os.fstat(fd), os.stat(os.devnull)) for fd in (1, 2))
                (tmp_path / f"fit {silent}").touch()
            return super().fit(x, y)

        def predict(self, x):
            if os.getpid() != client_pid:
                (tmp_path / f"predict {sys.stdout.name == os.devnull}").touch()
            return super().predict(x)

    client_pid = os.getpid()
    dpate.estimate(studies[0], zeta=1, estimator=GFormula(Listening()), mechanism=Ensemble(2))
    assert {file.name for file in tmp_path.iterdir()} == {"fit True", "predict True"}


def test_the_size_of_the_graph_is_not_told(cluster, recwarn):
    with dask.config.set({"distributed.admin.large-graph-warning-threshold": "10 kB"}):
        dpate.estimate(Study(dd.from_pandas(TABLE, 2), **NUMBERS), zeta=1, mechanism=Ensemble(2))
        assert not [w for w in recwarn if "large graph" in str(w.message)]
        dd.from_pandas(TABLE, 2).compute()
        assert recwarn.pop(UserWarning).message.args[0].startswith("Sending large graph")


def test_a_refused_table_leaves_no_cell_in_the_clusters_logs(cluster):
    assert "secret" in refusal(cut(with_cells("x", {700: "secret"})), **NUMBERS)
    assert "secret" not in str([cluster.get_worker_logs(), cluster.get_scheduler_logs()])


class Fatal(LinearRegression):
    """Kills the first of the test's own workers to call `method` a fifth time."""

    def __init__(self, folder=None, method=None, workers=()):
        super().__init__()
        self.folder, self.method, self.workers = folder, method, workers

    def _count(self, method):
        if method == self.method and os.getpid() in self.workers:
            with open(Path(self.folder, str(os.getpid())), "ab") as calls:
                calls.write(b".")
                if calls.tell() < 5:
                    return
            try:
                Path(self.folder, "killed").touch(exist_ok=False)
            except FileExistsError:
                return
            psutil.Process().kill()

    def fit(self, x, y):
        self._count("fit")
        return super().fit(x, y)

    def predict(self, x):
        self._count("predict")
        return super().predict(x)


@pytest.mark.parametrize(("mechanism", "method"), [(Adaptive(8, 1), "fit"), (Ensemble(4), "predict")])
@fixed_randomness()
def test_a_killed_worker_still_gives_one_correct_release(
    cluster, studies, tmp_path, monkeypatch, mechanism, method
):
    cluster.wait_for_workers(2)
    draws, gaussian = [], Noise.gaussian
    monkeypatch.setattr(Noise, "gaussian", lambda *args, **kw: draws.append(1) or gaussian(*args, **kw))
    options = dict(zeta=50, mechanism=mechanism)
    expected = dpate.estimate(studies[1], estimator=GFormula(Fatal()), **options)
    once, workers = len(draws), worker_pids(cluster)

    ledger, model = Ledger(tmp_path / "budget.db", zeta=100), Fatal(str(tmp_path), method, workers)
    release = dpate.estimate(studies[0], estimator=GFormula(model), ledger=ledger, **options)
    assert (tmp_path / "killed").exists() and len(set(workers) - set(worker_pids(cluster))) == 1
    assert_close(release, expected)
    assert ledger.releases == [release] and ledger.spent == 50 and len(draws) == 2 * once > 0
