"""Parts for benchmarks that measure each case once: a table, meters, flags and a file of results."""

import argparse
import platform
import re
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import psutil

from benchmarks.runner import RESULTS, checked_pattern

BOUNDS, EFFECT = (-10.0, 10.0), 1.0


def simulated(n: int, d: int, seed: int = 0) -> pd.DataFrame:
    """A confounded table of floats with true effect `EFFECT`, made without a second copy."""
    rng, values = np.random.default_rng(seed), np.empty((d + 2, n))
    rng.standard_normal(out=values[:d])
    risk = np.full(d, d**-0.5) @ values[:d]
    values[d] = rng.random(n) < 1 / (1 + np.exp(-risk / 2))
    values[d + 1] = EFFECT * values[d] + risk + rng.standard_normal(n)
    return pd.DataFrame(values.T, columns=[*(f"x{j}" for j in range(d)), "a", "y"], copy=False)


def peak_memory(pid: int) -> int:
    """The most bytes that a process has held: exact on Linux and Windows, elsewhere what it holds now."""
    status = Path(f"/proc/{pid}/status")
    if status.exists() and (found := re.search(r"VmHWM:\s*(\d+)", status.read_text())):
        return 1024 * int(found[1])
    memory = psutil.Process(pid).memory_info()
    return int(getattr(memory, "peak_wset", memory.rss))


def machine() -> dict[str, object]:
    """The processor's name, and the number of cores that this process may use."""
    from joblib import cpu_count

    details = Path("/proc/cpuinfo")
    found = re.search(r"model name\s*: (.*)", details.read_text()) if details.exists() else None
    return {"cpu": found[1] if found else platform.processor() or platform.machine(), "cores": cpu_count()}


def parser(description: str | None, cases: Iterable[str]) -> argparse.ArgumentParser:
    """A command line whose `--only` gives the list of the chosen cases."""
    every_case = list(cases)

    def pattern(text: str) -> list[str]:
        if chosen := [case for case in every_case if re.search(checked_pattern(text), case)]:
            return chosen
        raise argparse.ArgumentTypeError(f"{text!r} matches none of: {'; '.join(every_case)}")

    flags = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = flags.add_argument
    add("--only", type=pattern, default=every_case, metavar="PATTERN", help=f"among {'; '.join(every_case)}")
    add("--results", type=Path, default=RESULTS, metavar="DIR", help="the folder of stored results")
    return flags


def measure_each(path: Path, cases: Iterable[str], measure: Callable[[str], dict[str, Any]]) -> None:
    """Measure these cases, and store each one's row as it arrives. The file's other rows stay."""
    path.parent.mkdir(parents=True, exist_ok=True)
    rows = pd.read_csv(path, index_col="case").to_dict("index") if path.exists() else {}
    for case in cases:
        rows[case] = measure(case) | machine()
        print(case, rows[case], flush=True)
        pd.DataFrame(list(rows.values()), index=list(rows)).to_csv(
            path, index_label="case", float_format="%.10g"
        )
