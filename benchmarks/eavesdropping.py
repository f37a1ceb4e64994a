"""An attack on `Boosted` that hears every noisy answer of its gate, and not only the estimate.

The attacker knows both neighbouring tables and the release's public randomness. So it can work out what each
query's exact answer would have been on either table, and weigh the noisy answers by their likelihood ratio.
No test on these answers is stronger (the Neyman-Pearson lemma).
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np
import pandas as pd
from scipy.special import log_softmax

import dpate
from dpate._arrays import Floats
from dpate._execution.tables import RunSettings, Table
from dpate._mechanisms.contract import MechanismOutput, PreparedRequest, Request
from dpate._privacy.gdp import choice_epsilon
from dpate._privacy.noise import Noise

_LOWEST, _HIGHEST = -10, 1000


def opposite_neighbours(n: int) -> list[dpate.Study]:
    """Two studies that differ in their first row: a control with the least outcome, or treated with the most.

    That row then pulls both models in opposite directions, and its two scores are far apart.
    """
    rng, studies = np.random.default_rng(0), []
    table = pd.DataFrame({"x": rng.normal(size=n), "a": np.arange(n) % 2, "y": rng.normal(size=n)})
    for treatment, outcome in ((0, _LOWEST), (1, _HIGHEST)):
        table.loc[0] = [100, treatment, outcome]
        roles: dict[str, Any] = {"treatment": "a", "outcome": "y", "covariates": ["x"], "missing_values": []}
        studies.append(dpate.Study(table.copy(), outcome_bounds=(_LOWEST, _HIGHEST), **roles))
    return studies


def opposite_survivors(n: int) -> list[dpate.Study]:
    """Two trials of the time to an event. Their first row dies at once, in one arm or in the other.

    That row then moves the table of exits, and has scores of opposite signs. There is no covariate: a
    search for one takes budget from the queries that this row moves most, and so weakens the attack.
    """
    rng, studies = np.random.default_rng(0), []
    table = pd.DataFrame({"a": np.arange(n) % 2, "time": rng.exponential(2, n)})
    table["died"] = rng.binomial(1, 0.7, n)
    for treatment in (0, 1):
        table.loc[0] = [treatment, 0, 1]
        roles: dict[str, Any] = {"treatment": "a", "outcome": "time", "event": "died", "covariates": []}
        studies.append(dpate.Study(table.copy(), outcome_bounds=(0, 1), **roles))
    return studies


class Heard(NamedTuple):
    """A noisy answer, and the log of its chance on one table, if the noise is as large as it should be."""

    answer: Any
    log_likelihood: float


class _Listener(Noise):
    """Passes on the answers of a real source of noise, or repeats those that were heard before."""

    def __init__(self, source: Noise | list[Heard]) -> None:
        self.source = source
        self.heard: list[Heard] = []

    def gaussian_on_grid(self, values: Floats, sensitivity: float, zeta: float) -> Floats:
        if isinstance(self.source, Noise):
            answer = self.source.gaussian_on_grid(values, sensitivity, zeta)
        else:
            answer = self.source[len(self.heard)].answer
        self.heard.append(Heard(answer, -float(np.sum(((answer - values) * zeta / sensitivity) ** 2)) / 2))
        return answer.copy()

    def choose(self, losses: Floats, log_prior: Floats, zeta: float) -> int:
        if isinstance(self.source, Noise):
            answer = self.source.choose(losses, log_prior, zeta)
        else:
            answer = self.source[len(self.heard)].answer
        self.heard.append(Heard(answer, log_softmax(log_prior - choice_epsilon(zeta) * losses / 2)[answer]))
        return answer


@dataclass(frozen=True)
class _Overheard(dpate.Boosted):
    """`Boosted`, which also notes how much likelier its answers are on its own table than on `other`."""

    other: Table
    log_ratios: list[float] = field(default_factory=list)

    def _prepare_request(self, table: Table, request: Request) -> PreparedRequest:
        real = super()._prepare_request(table, request)
        imagined = super()._prepare_request(self.other, request)

        def run(settings: RunSettings, noise: Noise) -> list[MechanismOutput]:
            outputs = real.run(settings, first := _Listener(noise))
            imagined.run(settings, second := _Listener(first.heard))
            pairs = zip(first.heard, second.heard, strict=True)
            self.log_ratios.append(sum(own.log_likelihood - other.log_likelihood for own, other in pairs))
            return outputs

        return real._replace(run=run)


def log_likelihood_ratios(
    studies: list[dpate.Study], zeta: float, runs: int, seeded: bool = False
) -> list[Floats]:
    """For releases of each study, the log of how much likelier the second is than the first."""
    found: list[Floats] = []
    for study, other, sign in zip(studies, studies[::-1], (-1, 1), strict=True):
        mechanism = _Overheard(other._table)
        for run in range(runs):
            seed = len(found) * runs + run if seeded else None
            dpate.estimate(study, zeta=zeta, mechanism=mechanism, seed=seed, progress=False)
        found.append(sign * np.array(mechanism.log_ratios))
    return found


def _overhear_report(study: dpate.Study, zeta: float, settings: RunSettings, listener: _Listener) -> float:
    """The log likelihood of what is heard while a report with every panel is made."""
    with patch("dpate._analysis.report.randomness", return_value=(settings, listener)):
        dpate.report(study, zeta=zeta, subgroups={"x": [100]}, curves={"x": (-3, 100)}, levels={"x": [100]})
    return sum(heard.log_likelihood for heard in listener.heard)


def report_log_likelihood_ratios(
    studies: list[dpate.Study], zeta: float, runs: int, seeded: bool = False
) -> list[Floats]:
    """The same for whole reports, in which the target has a subgroup and a row of the table to itself."""
    found: list[Floats] = []
    for study, other, sign in zip(studies, studies[::-1], (-1, 1), strict=True):
        ratios = []
        for run in range(len(found) * runs, (len(found) + 1) * runs):
            settings, real = (
                RunSettings(run),
                _Listener(Noise(np.random.SeedSequence(run) if seeded else None)),
            )
            own = _overhear_report(study, zeta, settings, real)
            ratios.append(own - _overhear_report(other, zeta, settings, _Listener(real.heard)))
        found.append(sign * np.array(ratios))
    return found
