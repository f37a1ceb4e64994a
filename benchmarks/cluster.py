"""Release from a folder of Parquet files that is larger than the cluster's memory.

    python -m benchmarks.cluster                  # about ten minutes, and 8 GB of temporary disk
    python -m benchmarks.cluster --only killed    # measure the matching cases again, keep the others
    python -m benchmarks.cluster --rows 1000000 --results mine

The table has 20,000,000 rows and 20 covariates. Each case starts two workers of one thread and 1 GB on this
machine, from a client in a process of its own, and makes one release with a ledger. "adaptive" is Adaptive
with AIPW. "ensemble" is the G-formula with 100 folds and the mean aggregator. In the "killed" cases one
worker is killed, without warning, once a third of the folds have been fitted. The random numbers are the same
in every case, so a killed run should give the very estimate of the undisturbed one.
"""

import argparse
import json
import logging
import os
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any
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

COVARIATES, FILE_ROWS, N_FOLDS = 20, 100_000, 100
CASES = ["adaptive", "ensemble", "adaptive, killed", "ensemble, killed"]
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


def _fitted(client: Any) -> int:
    """How many of the tasks that fit folds have finished."""
    prefixes = list(client.cluster.scheduler.task_prefixes.values())
    return sum(prefix.state_counts.get("memory", 0) for prefix in prefixes if "on_folds" in prefix.name)


class _Watcher(threading.Thread):
    """Notes each worker's peak memory, and kills one when `kill_after` fitting tasks have finished."""

    def __init__(self, client: Any, kill_after: int | None) -> None:
        super().__init__(daemon=True)
        self.client, self.kill_after, self.done = client, kill_after, threading.Event()
        self.peaks: dict[int, int] = {}
        self.killed = 0

    def run(self) -> None:
        while not self.done.wait(0.1):
            for pid in worker_pids(self.client):
                try:
                    self.peaks[pid] = max(self.peaks.get(pid, 0), peak_memory(pid))
                except (psutil.NoSuchProcess, OSError):
                    continue
            if self.kill_after and not self.killed and _fitted(self.client) >= self.kill_after:
                psutil.Process(worker_pids(self.client)[0]).kill()
                self.killed = 1


def _run_here(case: str, table: Path) -> dict[str, float]:
    paper: dict[str, Any] = {"estimator": dpate.GFormula(), "mechanism": dpate.Ensemble(N_FOLDS)}
    options = paper if "ensemble" in case else {"mechanism": dpate.Adaptive()}
    with tempfile.TemporaryDirectory() as scratch, local_cluster(Path(scratch)) as client, fixed_randomness():
        frame, ledger = dd.read_parquet(table), dpate.Ledger(Path(scratch) / "budget.db", zeta=2)
        watcher = _Watcher(client, max(frame.npartitions // 3, 1) if "killed" in case else None)
        watcher.start()
        start, covariates = time.perf_counter(), list(frame.columns[:-2])
        study = dpate.Study(frame, treatment="a", outcome="y", outcome_bounds=BOUNDS, covariates=covariates)
        checked = time.perf_counter()
        release = dpate.estimate(study, zeta=1, ledger=ledger, progress=False, **options)
        finished = time.perf_counter()
        watcher.done.set()
        watcher.join()
        assert release.se is not None
        return {
            "rows": release.n,
            "table_mb": release.n * len(frame.columns) * 8 / 1e6,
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
            "ledger_entries": len(ledger._state()[1]),
        }


def _write_table(folder: Path, n: int) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    for i, start in enumerate(range(0, n, FILE_ROWS)):
        part = simulated(min(FILE_ROWS, n - start), COVARIATES, seed=i)
        part.to_parquet(folder / f"part-{i:05}.parquet", use_dictionary=False)


def _run_apart(folder: Path, case: str) -> dict[str, Any]:
    """One case in a process of its own, so that its peak memory is its own."""
    command = [sys.executable, "-m", "benchmarks.cluster", "--case", case, str(folder)]
    output = subprocess.run(command, cwd=ROOT, stdout=subprocess.PIPE, text=True, check=True).stdout
    return json.loads(output.splitlines()[-1])


def main() -> None:
    flags = parser(__doc__, CASES)
    add = flags.add_argument
    add("--rows", type=int, default=20_000_000, metavar="N", help="the table's rows")
    add("--table", type=Path, metavar="DIR", help="keep the table in this folder, or use the one it holds")
    add("--case", nargs=2, help=argparse.SUPPRESS)
    args = flags.parse_args()
    if args.case:
        print(json.dumps(_run_here(args.case[0], Path(args.case[1]))))
        return
    with tempfile.TemporaryDirectory() as temporary:
        folder = (args.table or Path(temporary)).resolve()
        if not any(folder.glob("*.parquet")):
            _write_table(folder, args.rows)
        measure_each(args.results / "cluster.csv", args.only, partial(_run_apart, folder))


if __name__ == "__main__":
    main()
