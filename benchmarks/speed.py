"""Time dpate beside its peers. Run it on an idle machine.

    python -m benchmarks.speed                            # every row: about seven minutes, and 5 GB of memory
    python -m benchmarks.speed --only nhefs               # measure the matching rows again, keep the others
    python -m benchmarks.speed --data FOLDER              # also the catheter study, from FOLDER/rhc.csv
    python -m benchmarks.speed --scale 0.02 --results mine   # a quick trial, on smaller tables

Each side of a ratio runs in a process of its own, with its libraries' default threads. It is run once on a
small table, so that imports and the start of worker processes are not timed, and then several times on the
full one. The time is the median. Peak memory is that of the process and its workers, with the table in it.
Commands are timed whole, from the start of Python. No release has a seed, so all noise comes from OpenDP.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import psutil

from benchmarks.measuring import BOUNDS, measure_each, parser, peak_memory, simulated
from benchmarks.runner import RESULTS, ROOT

CLIP = 0.05  # the plain loop clips propensities as AIPW() does
NHEFS = ["sex", "race", "age", "education", "smokeintensity", "smokeyrs", "exercise", "active", "wt71"]
THREADS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")


def _nhefs(n: int, d: int) -> pd.DataFrame:
    from dpate.datasets import load_nhefs

    frame = load_nhefs().rename(columns={"qsmk": "a", "wt82_71": "y"})
    return frame[[*NHEFS, "a", "y"]].dropna()  # DoubleML takes no missing outcome


_NOT_CATHETER_COVARIATES = "X ptid sadmdte dschdte dthdte lstctdte death t3d30 adld3p urin1 swang1 dth30"
_DATA_FOLDER = "DPATE_BENCHMARK_DATA"  # the variable that tells a measuring process where rhc.csv is


def _catheter(n: int, d: int) -> pd.DataFrame:
    frame = pd.read_csv(Path(os.environ[_DATA_FOLDER], "rhc.csv"))
    treated, died = frame["swang1"] == "RHC", frame["dth30"] == "Yes"
    return frame.drop(columns=_NOT_CATHETER_COVARIATES.split()).assign(a=treated * 1, y=died * 1)


def _release(frame: pd.DataFrame, bounds: tuple[float, float] = BOUNDS, **options: Any) -> float:
    import dpate

    covariates = list(frame.columns[:-2])
    study = dpate.Study(frame, treatment="a", outcome="y", outcome_bounds=bounds, covariates=covariates)
    return dpate.estimate(study, zeta=1, progress=False, **options).estimate


def _doubleml(frame: pd.DataFrame, lightgbm: bool = False) -> float:
    from doubleml import DoubleMLData, DoubleMLIRM
    from lightgbm import LGBMClassifier, LGBMRegressor
    from sklearn.linear_model import LinearRegression, LogisticRegression

    models = LinearRegression(), LogisticRegression()
    if lightgbm:
        trees: dict[str, Any] = {"n_estimators": 200, "num_leaves": 15, "verbose": -1}
        outcome_model = LGBMClassifier if frame["y"].dtype.kind == "i" else LGBMRegressor
        models = outcome_model(**trees), LGBMClassifier(**trees)
    if any(dtype.kind not in "if" for dtype in frame.dtypes):
        frame = pd.get_dummies(frame, dtype=float)
    data = DoubleMLData(frame, y_col="y", d_cols="a")
    with warnings.catch_warnings(action="ignore"):
        return float(DoubleMLIRM(data, *models, n_folds=5).fit().coef[0])


_with_lightgbm = partial(_doubleml, lightgbm=True)


def _folds(frame: pd.DataFrame) -> int:
    return len(frame) // 100


def _ensemble(frame: pd.DataFrame, built_in: bool) -> float:
    from sklearn.linear_model import LinearRegression, LogisticRegression

    import dpate

    estimator = dpate.AIPW() if built_in else dpate.AIPW(LinearRegression(), LogisticRegression())
    return _release(frame, estimator=estimator, mechanism=dpate.Ensemble(_folds(frame)))


def plain_loop(frame: pd.DataFrame) -> float:
    """The ensemble's AIPW as one would write it with scikit-learn: arrays, running sums, no checks."""
    from sklearn.linear_model import LinearRegression, LogisticRegression

    x, a, y = np.ascontiguousarray(frame.iloc[:, :-2]), frame["a"].to_numpy(int), frame["y"].to_numpy()
    y, n_folds, sums = y.clip(*BOUNDS), _folds(frame), np.zeros((3, len(frame)))
    for fold in np.array_split(np.random.default_rng().permutation(len(a)), n_folds):
        arms = [fold[a[fold] == arm] for arm in (0, 1)]
        terms = [LinearRegression().fit(x[rows], y[rows]).predict(x).clip(*BOUNDS) for rows in arms]
        chance = LogisticRegression().fit(x[fold], a[fold]).predict_proba(x)[:, 1].clip(CLIP, 1 - CLIP)
        terms.append(1 / np.where(a == 1, chance, 1 - chance))
        for total, term in zip(sums, terms, strict=True):
            term[fold] = 0
            total += term
    control, treated, weight = sums / (n_folds - 1)
    return float(np.mean(treated - control + weight * np.where(a == 1, y - treated, control - y)))


def _forests(frame: pd.DataFrame, ensemble: bool, n_jobs: int) -> float:
    from sklearn.ensemble import RandomForestRegressor

    import dpate

    if ensemble:
        estimator, mechanism = dpate.GFormula(RandomForestRegressor()), dpate.Ensemble(32)
        return _release(frame, estimator=estimator, mechanism=mechanism, n_jobs=n_jobs)
    return _release(frame, estimator=dpate.AIPW(RandomForestRegressor(20)), n_jobs=n_jobs)


@dataclass(frozen=True)
class Case:
    """One side of a ratio: some work, and the table it is done on."""

    work: Callable[[pd.DataFrame], float]
    n: int
    d: int
    repeats: int = 3
    table: Callable[[int, int], pd.DataFrame] = simulated
    one_thread: bool = False


CASES = {
    "dpate, 1m": Case(_release, 1_000_000, 20, repeats=5),
    "dpate, 3m": Case(_release, 3_000_000, 20),
    "dpate, 10m": Case(_release, 10_000_000, 20),
    "dpate, narrow": Case(_release, 100_000, 50),
    "dpate, wide": Case(_release, 100_000, 500),
    "adaptive, 1m": Case(partial(_release, mechanism="adaptive"), 1_000_000, 20, repeats=5),
    "DoubleML, linear": Case(_doubleml, 1_000_000, 20),
    "DoubleML, LightGBM": Case(_with_lightgbm, 1_000_000, 20, repeats=1),
    "dpate, nhefs": Case(partial(_release, bounds=(-50, 50)), 0, 0, repeats=15, table=_nhefs),
    "DoubleML, LightGBM (nhefs)": Case(_with_lightgbm, 0, 0, repeats=5, table=_nhefs),
    "dpate, catheter": Case(partial(_release, bounds=(0, 1)), 0, 0, repeats=9, table=_catheter),
    "DoubleML, LightGBM (catheter)": Case(_with_lightgbm, 0, 0, table=_catheter),
    "built-in": Case(partial(_ensemble, built_in=True), 50_000, 10, 5),
    "scikit-learn": Case(partial(_ensemble, built_in=False), 50_000, 10),
    "plain loop": Case(plain_loop, 50_000, 10),
    "plain loop, one thread": Case(plain_loop, 50_000, 10, one_thread=True),
    "adaptive, one job": Case(partial(_forests, ensemble=False, n_jobs=1), 10_000, 10),
    "adaptive, two jobs": Case(partial(_forests, ensemble=False, n_jobs=2), 10_000, 10),
    "ensemble, one job": Case(partial(_forests, ensemble=True, n_jobs=1), 10_000, 10),
    "ensemble, two jobs": Case(partial(_forests, ensemble=True, n_jobs=2), 10_000, 10),
}


def _processor_seconds() -> float:
    """The processor time of this process, with all its threads, and of its children that have ended."""
    times = os.times()
    return time.process_time() + times.children_user + times.children_system


def _timed(work: Callable[[], object], repeats: int) -> dict[str, float]:
    """The median time on the clock, and in the processor, which other programs disturb far less."""
    times = []
    for _ in range(repeats):
        start = np.array([time.perf_counter(), _processor_seconds()])
        work()
        times.append([time.perf_counter(), _processor_seconds()] - start)
    seconds, cpu_seconds = np.median(times, axis=0).tolist()
    return {"seconds": seconds, "cpu_seconds": cpu_seconds}


def _beside(ours: dict[str, float], peer: str, theirs: dict[str, float]) -> dict[str, Any]:
    return {**ours, "peer": peer} | {f"peer_{name}": theirs[name] for name in theirs if name != "table_mb"}


def _measure_here(case: Case, scale: float) -> dict[str, float]:
    case.work(case.table(1000, case.d))
    frame = case.table(max(round(case.n * scale), 1000), case.d)
    times = _timed(partial(case.work, frame), case.repeats if scale >= 1 else 1)
    peak = sum(peak_memory(process.pid) for process in [psutil.Process(), *psutil.Process().children()])
    return times | {"peak_mb": peak / 1e6, "table_mb": frame.memory_usage().sum() / 1e6}


def _environment(one_thread: bool = False) -> dict[str, str]:
    variables = {name: value for name, value in os.environ.items() if name not in THREADS}
    return variables | dict.fromkeys(THREADS if one_thread else (), "1")


def _python(*arguments: str, one_thread: bool = False) -> subprocess.CompletedProcess[str]:
    command, variables = [sys.executable, *arguments], _environment(one_thread)
    done = subprocess.run(command, cwd=ROOT, env=variables, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"python {' '.join(arguments)} failed:\n{done.stderr}")
    return done


@cache
def _measure(name: str, scale: float) -> dict[str, float]:
    flags = ["-m", "benchmarks.speed", "--case", name, "--scale", str(scale)]
    return json.loads(_python(*flags, one_thread=CASES[name].one_thread).stdout.splitlines()[-1])


def _sides(ours: str, peers: tuple[str, ...], scale: float) -> dict[str, Any]:
    """dpate's figures, and those of the fastest of its peers."""
    peer = min(peers, key=lambda name: _measure(name, scale)["seconds"])
    return _beside(_measure(ours, scale), peer.partition(" (")[0], _measure(peer, scale))


_DPATE = "from dpate._cli.main import main; main()"
_WAIT_AT_EXIT = (
    "import atexit, sys; atexit.register(lambda: (print('ending', flush=True), sys.stdin.read())); "
)


def _command(code: str, *arguments: str, repeats: int) -> dict[str, float]:
    """The time of a whole Python program, and then, from one more run, its peak memory."""
    times = _timed(partial(_python, "-c", code, *arguments), repeats)
    command, pipe = [sys.executable, "-c", _WAIT_AT_EXIT + code, *arguments], subprocess.PIPE
    with subprocess.Popen(command, cwd=ROOT, env=_environment(), stdin=pipe, stdout=pipe) as program:
        assert program.stdout is not None and any(line.strip() == b"ending" for line in program.stdout)
        return times | {"peak_mb": peak_memory(program.pid) / 1e6}


def _from_csv(scale: float, line_break: bool) -> dict[str, Any]:
    import pyarrow.csv

    frame = simulated(max(round(1_000_000 * scale), 1000), 20).astype({"a": int})
    flags = ["--treatment", "a", "--outcome", "y", "--covariates", *frame.columns[:-2], "--zeta", "1"]
    flags += ["--bounds", *map(str, BOUNDS)]
    if line_break:
        frame["note"] = np.where(frame.index == len(frame) // 2, "two\nlines", "none")
    with tempfile.TemporaryDirectory() as folder:
        path = str(Path(folder, "table.csv"))
        pyarrow.csv.write_csv(pyarrow.Table.from_pandas(frame), path)
        repeats = 3 if scale >= 1 else 1
        ours = _command(_DPATE, "estimate", path, *flags, repeats=repeats)
        theirs = _command("import sys, pandas; pandas.read_csv(sys.argv[1])", path, repeats=repeats)
    table_mb = frame.select_dtypes("number").memory_usage().sum() / 1e6
    return _beside(ours | {"table_mb": table_mb}, "pandas.read_csv", theirs)


def _help(scale: float) -> dict[str, Any]:
    command = ["-c", _DPATE, "--help"]
    slow_imports = "import sklearn.linear_model, opendp.prelude, matplotlib.pyplot"
    ours, theirs = _timed(partial(_python, *command), 5), _timed(partial(_python, "-c", slow_imports), 3)
    return _beside(ours, "importing the libraries", theirs)


LOOPS = ("plain loop", "plain loop, one thread")
ROWS: dict[str, tuple[str, Callable[[float], dict[str, Any]]]] = {
    "million": ("1,000,000 by 20", partial(_sides, "dpate, 1m", ("DoubleML, linear",))),
    "million_lightgbm": ("1,000,000 by 20", partial(_sides, "dpate, 1m", ("DoubleML, LightGBM",))),
    "nhefs": ("NHEFS, 1,566 by 9", partial(_sides, "dpate, nhefs", ("DoubleML, LightGBM (nhefs)",))),
    "catheter": (
        "Catheter study, 5,735 by 51",
        partial(_sides, "dpate, catheter", ("DoubleML, LightGBM (catheter)",)),
    ),
    "csv": ("dpate estimate, on a CSV of 1,000,000 by 20", partial(_from_csv, line_break=False)),
    "csv_line_break": ("The same with a quoted line break", partial(_from_csv, line_break=True)),
    "three_million": ("3,000,000 by 20", partial(_measure, "dpate, 3m")),
    "ten_million": ("10,000,000 by 20", partial(_measure, "dpate, 10m")),
    "narrow": ("100,000 by 50", partial(_measure, "dpate, narrow")),
    "wide": ("100,000 by 500", partial(_measure, "dpate, wide")),
    "adaptive": ("Adaptive, 1,000,000 by 20", partial(_sides, "adaptive, 1m", ("DoubleML, linear",))),
    "ensemble_built_in": (
        "Ensemble, built-in AIPW, 50,000 by 10, 500 folds",
        partial(_sides, "built-in", LOOPS),
    ),
    "ensemble_sklearn": ("The same with scikit-learn's models", partial(_sides, "scikit-learn", LOOPS)),
    "forests_adaptive": (
        "Adaptive, forests of 20 trees, 10,000 by 10, n_jobs=2",
        partial(_sides, "adaptive, two jobs", ("adaptive, one job",)),
    ),
    "forests_ensemble": (
        "Ensemble, forests of 100 trees, 10,000 by 10, n_jobs=2",
        partial(_sides, "ensemble, two jobs", ("ensemble, one job",)),
    ),
    "help": ("dpate --help", _help),
}


def _row(scale: float, name: str) -> dict[str, Any]:
    work, measure = ROWS[name]
    load = psutil.getloadavg()[0]
    return {"work": work, **measure(scale), "scale": scale, "load": round(load, 1)}


def main() -> None:
    flags = parser(__doc__, ROWS)
    flags.add_argument("--scale", type=float, default=1.0, help="multiply the simulated tables' rows by this")
    flags.add_argument("--data", type=Path, metavar="FOLDER", help="the folder that holds rhc.csv")
    flags.add_argument("--case", choices=CASES, help=argparse.SUPPRESS)
    args = flags.parse_args()
    if args.case:
        print(json.dumps(_measure_here(CASES[args.case], args.scale)))
        return
    if args.scale != 1 and args.results == RESULTS:
        flags.error("the stored results are for the full size. With --scale, give --results DIR as well.")
    if args.data is None:
        print("The catheter study needs --data FOLDER, so its stored row is kept.")
    elif (args.data / "rhc.csv").is_file():
        os.environ[_DATA_FOLDER] = str(args.data.resolve())
    else:
        flags.error(f"{args.data} has no rhc.csv.")
    rows = [name for name in args.only if name != "catheter" or args.data]
    measure_each(args.results / "speed.csv", rows, partial(_row, args.scale))


if __name__ == "__main__":
    main()
