"""Audit the mechanisms from the outside, with real, unseeded releases on their worst neighbouring tables.

The attacker says "second table" when the estimate, in units of its stated noise, passes a threshold. For
Boosted, the log likelihood ratio of all its noisy answers, over zeta, takes the place of the estimate.
audit.csv gets the errors at each threshold. Those at 0, chosen in advance, give a lower confidence bound on
zeta. Each attack is repeated with the Gaussian noise halved, which it should catch.

    python -m benchmarks.audit
"""

import sys
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np
import pandas as pd

import dpate
from benchmarks.attacks import ALARM, Turncoat, lower_bound, neighbours, turncoat
from benchmarks.eavesdropping import (
    log_likelihood_ratios,
    opposite_neighbours,
    opposite_survivors,
    report_log_likelihood_ratios,
)
from benchmarks.measuring import parser
from benchmarks.runner import positive
from dpate._arrays import Floats

THRESHOLDS = np.arange(-10, 11) / 4


class Attack(NamedTuple):
    estimator: Any
    mechanism: dpate.Adaptive | dpate.Ensemble
    n: int = 120
    zeta: float = 1.0
    runs: int = 3000  # releases of each table


# With an interval or a window, part of the budget goes to a draw that the attacker ignores, so those bounds
# stay further below zeta.
ATTACKS = {
    "Ensemble": Attack(dpate.DirectCATE(Turncoat()), dpate.Ensemble(2, None)),
    "Ensemble, with an interval": Attack(
        dpate.DirectCATE(Turncoat()), dpate.Ensemble(2), zeta=2.0, runs=1000
    ),
    "Adaptive": Attack(turncoat, dpate.Adaptive(3)),
    "Adaptive, with a window": Attack(turncoat, dpate.Adaptive(25), n=600, zeta=2.0, runs=1000),
}


def half_noise() -> AbstractContextManager[Any]:
    return patch("dpate._privacy.noise.gaussian_sd", lambda sensitivity, zeta: sensitivity / zeta / 2)


# Boosted's estimate alone shows little of what its theorem covers, so this attacker hears every answer.
BOOSTED, _BOOSTED_ROWS, _BOOSTED_ZETA, _BOOSTED_RUNS = "Boosted, every answer", 200, 2.0, 1000
_EAVESDROPPERS = {
    BOOSTED: (opposite_neighbours, log_likelihood_ratios),
    "Report, every answer": (opposite_neighbours, report_log_likelihood_ratios),
    "Time to an event, every answer": (opposite_survivors, log_likelihood_ratios),
}
NAMES = [*ATTACKS, *_EAVESDROPPERS]


def _scaled_estimates(attack: Attack, zeta: float, runs: int) -> list[Floats]:
    options: dict[str, Any] = {"estimator": attack.estimator, "mechanism": attack.mechanism}
    seen = []
    for study in neighbours(attack.n):
        releases = (dpate.estimate(study, zeta=zeta, progress=False, **options) for _ in range(runs))
        seen.append(np.array([release.estimate / release.noise_sd for release in releases]))
    return seen


def audit(name: str, halved: bool, runs: int | None = None, zeta: float | None = None) -> pd.DataFrame:
    """The attacker's errors at each threshold, from `runs` releases of each table."""
    with half_noise() if halved else nullcontext():
        if name in _EAVESDROPPERS:
            runs, zeta = runs or _BOOSTED_RUNS, zeta or _BOOSTED_ZETA
            tables, overhear = _EAVESDROPPERS[name]
            seen = [ratio / zeta for ratio in overhear(tables(_BOOSTED_ROWS), zeta, runs)]
        else:
            runs, zeta = runs or ATTACKS[name].runs, zeta or ATTACKS[name].zeta
            seen = _scaled_estimates(ATTACKS[name], zeta, runs)
    errors = {
        "threshold": THRESHOLDS,
        "false_alarms": (seen[0][:, None] > THRESHOLDS).sum(axis=0),
        "misses": (seen[1][:, None] <= THRESHOLDS).sum(axis=0),
    }
    return pd.DataFrame(
        {"attack": name, "noise": "half" if halved else "full", "zeta": zeta, "runs": runs} | errors
    )


def verdicts(errors: pd.DataFrame) -> pd.DataFrame:
    """For each attack, the 95% lower bound, and whether the claim is refuted beyond any doubt."""
    chosen = errors[errors["threshold"] == 0].set_index(["attack", "noise"])
    counts = chosen["false_alarms"], chosen["misses"], chosen["runs"].to_numpy()
    return chosen[["zeta", "runs", "false_alarms", "misses"]].assign(
        lower_bound=lower_bound(*counts, 0.05), refuted=lower_bound(*counts, ALARM) > chosen["zeta"]
    )


def main(argv: Sequence[str] | None = None) -> int:
    flags = parser(__doc__, NAMES)
    flags.add_argument("--runs", type=positive(int), metavar="N", help="releases of each table")
    args = flags.parse_args(argv)
    path = args.results / "audit.csv"
    path.parent.mkdir(parents=True, exist_ok=True)
    for name in args.only:
        fresh = [audit(name, halved, args.runs) for halved in (False, True)]
        kept = [pd.read_csv(path).query("attack != @name")] if path.exists() else []
        pd.concat([*kept, *fresh]).sort_values(["attack", "noise", "threshold"]).to_csv(path, index=False)
    found = verdicts(pd.read_csv(path))
    print(found.round(2).to_string())
    return int(found.query("noise == 'full'")["refuted"].any())


if __name__ == "__main__":
    sys.exit(main())
