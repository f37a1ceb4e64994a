"""Two attacks on the bounds of `Boosted`'s queries, for any call that goes through its gate.

`replay` runs a call on two neighbouring tables and hands the second run the first run's noise outputs, so
that both ask the same queries. `stress` runs it once, and tries each query on every pair of hostile people.
"""

import math
from collections import defaultdict
from contextlib import contextmanager
from typing import NamedTuple
from unittest.mock import patch

import numpy as np
import pytest
from scipy.spatial.distance import pdist

from dpate._execution.blocks import Block
from dpate._mechanisms.boosted.gate import Gate
from dpate._privacy.noise import Noise


class Draw(NamedTuple):
    """One call to `Noise`."""

    kind: str
    values: np.ndarray
    sensitivity: float
    zeta: float
    prior: bytes | None
    output: object


@contextmanager
def recorded(earlier=()):
    """The list of draws made in the block. The outputs of the `earlier` draws stand in for their noise."""
    draws, gaussian, choose = [], Noise.gaussian_on_grid, Noise.choose

    def note(kind, values, sensitivity, zeta, prior, output):
        output = earlier[len(draws)].output if earlier else output
        draws.append(Draw(kind, np.array(values), sensitivity, zeta, prior, output))
        return np.copy(output) if kind == "sum" else output

    def spy_gaussian(self, values, sensitivity, zeta):
        return note("sum", values, sensitivity, zeta, None, gaussian(self, values, sensitivity, zeta))

    def spy_choose(self, losses, log_prior, zeta):
        return note("choice", losses, 1.0, zeta, log_prior.tobytes(), choose(self, losses, log_prior, zeta))

    with patch.object(Noise, "gaussian_on_grid", spy_gaussian), patch.object(Noise, "choose", spy_choose):
        yield draws


def _published(result):
    parts = result.values() if isinstance(result, dict) else [result]
    return [(part.to_json(), part.summary()) for part in parts]


def replay(call, studies, zeta):
    """Assert that `call(study)`, which is seeded, keeps its promise of zeta on these two neighbours."""
    with recorded() as first:
        result = call(studies[0])
    with recorded(first) as second:
        other = call(studies[1])
    public = [
        [(d.kind, d.values.shape, d.sensitivity, d.zeta, d.prior) for d in run] for run in (first, second)
    ]
    assert public[0] and public[0] == public[1], "the draws' number, scales or priors depend on the data"
    reaches = [
        np.linalg.norm(a.values - b.values, 2 if a.kind == "sum" else np.inf) / a.sensitivity
        for a, b in zip(first, second, strict=True)
    ]
    assert all(reach <= 1 for reach in reaches), f"a query passes its bound: {max(reaches)}"
    assert _published(result) == _published(other), "something that is published bypasses the noise"
    cost = math.hypot(*(draw.zeta for draw in first))
    assert cost <= zeta and cost == pytest.approx(zeta, rel=1e-6), f"the draws cost {cost}"
    return reaches


def stress(call, study, n_hostile):
    """For each kind of query, the furthest that swapping two of the first people moves it, over its bound."""
    rows, worst, exact, hostile = study._table.rows, defaultdict(float), Gate._exact, []

    def spy(gate, query, sample):
        if not hostile:
            for person in range(n_hostile):
                own = np.flatnonzero(rows.owners == person)
                hostile.append(Block(rows[own], gate._table._groups[:, own]))
        is_choice = type(query).__name__ in ("Quantile", "Candidates")
        rest = gate._table.total(lambda block: query.tally(block, block.shares(gate.row_cap)), sample)
        with np.errstate(all="ignore"):
            totals = [rest + query.tally(block, block.shares(gate.row_cap)) for block in hostile]
        answers = np.array([query.answer(total).ravel() for total in totals])
        furthest = np.ptp(answers, axis=0).max() if is_choice else pdist(answers).max()
        name = " ".join(type(part).__name__ for part in (query, getattr(query, "loss", None)) if part)
        name += " of people" * getattr(query, "whole_people", False)
        assert np.isfinite(furthest), name
        worst[name] = max(worst[name], furthest / query.sensitivity)
        return exact(gate, query, sample)

    with patch.object(Gate, "_exact", spy):
        call(study)
    return dict(worst)
