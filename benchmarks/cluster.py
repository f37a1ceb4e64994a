"""Release from a folder of Parquet files that is larger than the cluster's memory.

    python -m benchmarks.cluster                  # about six minutes, and 12 GB of temporary disk
    python -m benchmarks.cluster --only killed    # measure the matching cases again, keep the others
    python -m benchmarks.cluster --rows 1000000 --results mine

The table has 50,000,000 rows and 20 covariates. Each case starts two workers of one thread and 1 GB on this
machine, from a client in a process of its own, and makes one release with a ledger.

    boosted           the default mechanism
    boosted, killed   the same, but one worker is killed without warning once a third of the budget is spent
    boosted, people   with person=, on a fifth of the table; a person's five rows are in five different files
    adaptive          Adaptive with AIPW, on the same fifth
    ensemble          Ensemble with the G-formula and 100 folds, on the same fifth

The random numbers are the same in every case, so the killed run should make the same draws of noise as the
undisturbed one, and give the very same estimate.
"""

import argparse
import json
import logging
import math
import os
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import dask
import dask.dataframe as dd
import numpy as np
import psutil
from distributed import Client, LocalCluster

import dpate
from benchmarks.measuring import BOUNDS, EFFECT, measure_each, parser, peak_memory, simulated
from benchmarks.runner import ROOT
from dpate._execution.tables import RunSettings
from dpate._privacy.noise import Noise

COVARIATES, FILE_ROWS, ROWS_PER_PERSON = [f"x{j}" for j in range(20)], 100_000, 5


class Case(NamedTuple):
    """One release."""

    options: Callable[[], dict[str, Any]] = dict  # for `estimate`
    share_of_files: float = 1.0
    person: str | None = None
    kill_at: float = math.inf  # the share of the budget that has been spent when a worker is killed


CASES = {
    "boosted": Case(),
    "boosted, killed": Case(kill_at=1 / 3),
    "boosted, people": Case(person="id", share_of_files=0.2),
    "adaptive": Case(lambda: {"mechanism": dpate.Adaptive()}, share_of_files=0.2),
    "ensemble": Case(
        lambda: {"estimator": dpate.GFormula(), "mechanism": dpate.Ensemble(100)}, share_of_files=0.2
    ),
}
SETTINGS = {
    # The shuffle's buffers may otherwise grow past a small worker's memory.
    "distributed.p2p.comm.buffer": "32 MiB",
    "distributed.p2p.storage.buffer": "32 MiB",
    # A worker that pauses in a shuffle can wait for ever, since only its tasks would free its memory.
    "distributed.worker.memory.pause": False,
    # Dask's own setting hands every small array back to the system, which is slow.
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": 2**25,
    "distributed.nanny.pre-spawn-environ.MALLOC_MMAP_THRESHOLD_": 2**23,
}


@contextmanager
def local_cluster(folder: Path, memory_limit: str | None = "1GB") -> Iterator[Any]:
    """A client of two worker processes, with no dashboard, that listen on the loopback address alone."""
    with (
        mock.patch.dict(os.environ),  # Dask leaves its workers' settings there
        dask.config.set(SETTINGS),
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            memory_limit=memory_limit,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},  # its status pages, which are always on
            local_directory=str(folder),
            silence_logs=logging.ERROR,
        ) as cluster,
        Client(cluster) as client,
    ):
        yield client


@contextmanager
def fixed_randomness() -> Iterator[None]:
    """Make a release repeat without a seed, which a ledger would refuse. For made-up data only."""
    with (
        mock.patch("dpate._analysis.estimate.RunSettings", lambda entropy, *rest: RunSettings(7, *rest)),
        mock.patch("dpate._analysis.estimate.Noise", lambda seed: Noise(np.random.SeedSequence(7))),
    ):
        yield


def worker_pids(client: Any) -> list[int]:
    """The processes of a local cluster's workers."""
    return [nanny.pid for nanny in client.cluster.workers.values() if nanny.pid]


@contextmanager
def _noted_draws() -> Iterator[list[float]]:
    """The zeta of every draw of noise that is made in the block, which must have `fixed_randomness`."""
    zetas: list[float] = []

    def noting(draw: Callable[..., Any]) -> Callable[..., Any]:
        def noted(*arguments: Any, **named: Any) -> Any:
            zetas.append(named.get("zeta", arguments[-1]))
            return draw(*arguments, **named)

        return noted

    with mock.patch.multiple(Noise, gaussian=noting(Noise.gaussian), choose=noting(Noise.choose)):
        yield zetas


class _Watcher(threading.Thread):
    """Notes each worker's peak memory, and kills one when it is time."""

    def __init__(self, client: Any, is_time_to_kill: Callable[[], bool]) -> None:
        super().__init__(daemon=True)
        self.client, self.is_time_to_kill, self.done = client, is_time_to_kill, threading.Event()
        self.peaks: dict[int, int] = {}
        self.killed = 0

    def run(self) -> None:
        while not self.done.wait(0.1):
            for pid in worker_pids(self.client):
                try:
                    self.peaks[pid] = max(self.peaks.get(pid, 0), peak_memory(pid))
                except (psutil.NoSuchProcess, OSError):
                    continue
            if not self.killed and self.is_time_to_kill():
                psutil.Process(worker_pids(self.client)[0]).kill()
                self.killed = 1


def _run_here(case: Case, table: Path) -> dict[str, float]:
    files, load = sorted(map(str, table.glob("*.parquet"))), psutil.getloadavg()[0]
    with (
        tempfile.TemporaryDirectory() as scratch,
        local_cluster(Path(scratch)) as client,
        fixed_randomness(),
        _noted_draws() as zetas,
    ):
        frame = dd.read_parquet(files[: math.ceil(case.share_of_files * len(files))])
        ledger = dpate.Ledger(Path(scratch) / "budget.db", zeta=2)
        watcher = _Watcher(client, lambda: math.hypot(*zetas) ** 2 >= case.kill_at)
        watcher.start()
        start = time.perf_counter()
        study = dpate.Study(
            frame,
            treatment="a",
            outcome="y",
            outcome_bounds=BOUNDS,
            covariates=COVARIATES,
            person=case.person,
        )
        checked = time.perf_counter()
        release = dpate.estimate(study, zeta=1, ledger=ledger, progress=False, **case.options())
        finished = time.perf_counter()
        watcher.done.set()
        watcher.join()
        assert release.se is not None and release.ci is not None
        n_rows = len(frame)
        return {
            "rows": n_rows,
            "table_mb": n_rows * (len(COVARIATES) + 2) * 8 / 1e6,
            "n_folds": release.n_folds,
            "study_seconds": round(checked - start, 1),
            "estimate_seconds": round(finished - checked, 1),
            "client_peak_mb": peak_memory(os.getpid()) // 10**6,  # with the scheduler, which it hosts
            "worker_peak_mb": max(watcher.peaks.values()) // 10**6,
            "killed": watcher.killed,
            "restarts": len(watcher.peaks) - 2,
            "truth": EFFECT,
            "estimate": release.estimate,
            "se": release.se,
            "ci_low": release.ci[0],
            "ci_high": release.ci[1],
            "draws": len(zetas),
            "zeta_drawn": math.hypot(*zetas),
            "ledger_entries": len(ledger._state()[1]),
            "load": round(load, 1),
        }


def _write_table(folder: Path, n: int) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    for i, start in enumerate(range(0, n, FILE_ROWS)):
        part = simulated(min(FILE_ROWS, n - start), len(COVARIATES), seed=i)
        part["id"] = i // ROWS_PER_PERSON * FILE_ROWS + part.index
        part.to_parquet(folder / f"part-{i:05}.parquet", use_dictionary=False)


def _run_apart(folder: Path, case: str) -> dict[str, Any]:
    """One case in a process of its own, so that its peak memory is its own."""
    command = [sys.executable, "-m", "benchmarks.cluster", "--case", case, str(folder)]
    output = subprocess.run(command, cwd=ROOT, stdout=subprocess.PIPE, text=True, check=True).stdout
    return json.loads(output.splitlines()[-1])


def main() -> None:
    flags = parser(__doc__, CASES)
    add = flags.add_argument
    add("--rows", type=int, default=50_000_000, metavar="N", help="the table's rows")
    add("--table", type=Path, metavar="DIR", help="keep the table in this folder, or use the one it holds")
    add("--case", nargs=2, help=argparse.SUPPRESS)
    args = flags.parse_args()
    if args.case:
        print(json.dumps(_run_here(CASES[args.case[0]], Path(args.case[1]))))
        return
    with tempfile.TemporaryDirectory() as temporary:
        folder = (args.table or Path(temporary)).resolve()
        if not any(folder.glob("*.parquet")):
            _write_table(folder, args.rows)
        measure_each(args.results / "cluster.csv", args.only, partial(_run_apart, folder))


if __name__ == "__main__":
    main()
