"""Run the real pipeline on two neighbouring tables, and compare everything but the noise's inputs.

The second run is handed the first run's noise outputs. If every input is within its declared sensitivity, the
draws compose to zeta and nothing else differs, then the pair is no easier to tell apart than zeta allows.
"""

import logging
import math
import warnings
from contextlib import ExitStack
from dataclasses import dataclass, field
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest

import dpate
from dpate._execution.tables import MemoryTable
from dpate._mechanisms.adaptive import mechanism as adaptive
from dpate._privacy.noise import Noise

BOUNDS = (-2.0, 6.0)  # not centred on zero, which would hide a slip in the centring


@dataclass
class Draw:
    """One call to `Noise`."""

    kind: str
    values: np.ndarray
    sensitivity: float
    zeta: float
    prior: list | None
    output: object
    part: int  # which of several subgroups it belongs to
    for_tail: bool = False  # it is Adaptive's test for a heavy tail, and not the release of an estimate


@dataclass
class Trace:
    """What one run sent to the noise, and everything that it let out."""

    draws: list = field(default_factory=list)
    folds: list = field(default_factory=list)  # the fold of each row, for each pass over the table
    fold_values: list = field(default_factory=list)  # Adaptive's results by fold, for each pass
    result: object = None
    error: Exception | None = None
    said: dict = field(default_factory=dict)


class _Log(logging.Handler):
    def __init__(self):
        super().__init__()
        self.lines = []

    def emit(self, record):
        self.lines.append((record.name, record.levelname, record.getMessage()))


def _spies(trace, earlier):
    gaussian, choose = Noise.gaussian, Noise.choose
    deal, each_fold = MemoryTable._deal, MemoryTable.each_fold
    heaviness = adaptive.private_heaviness

    def note(kind, values, sensitivity, zeta, prior, output):
        if len(trace.draws) < len(earlier) and earlier[len(trace.draws)].kind == kind:
            output = earlier[len(trace.draws)].output
        values = np.array(values, dtype=float, ndmin=1)
        trace.draws.append(Draw(kind, values, sensitivity, zeta, prior, output, len(trace.folds)))
        return np.copy(output) if kind == "gaussian" else output

    def spy_gaussian(self, values, sensitivity, zeta):
        return note("gaussian", values, sensitivity, zeta, None, gaussian(self, values, sensitivity, zeta))

    def spy_choose(self, losses, log_prior, zeta):
        return note("choose", losses, 1.0, zeta, log_prior.tobytes(), choose(self, losses, log_prior, zeta))

    def spy_heaviness(*arguments):
        result = heaviness(*arguments)
        trace.draws[-1].for_tail = True
        return result

    def spy_deal(self, *arguments):
        dealt = deal(self, *arguments)
        trace.folds.append(dealt[0])
        return dealt

    def spy_each_fold(self, *arguments, **options):
        trace.fold_values.append(each_fold(self, *arguments, **options))
        return trace.fold_values[-1].copy()

    yield patch.object(Noise, "gaussian", spy_gaussian)
    yield patch.object(Noise, "choose", spy_choose)
    yield patch.object(adaptive, "private_heaviness", spy_heaviness)
    yield patch.object(MemoryTable, "_deal", spy_deal)
    yield patch.object(MemoryTable, "each_fold", spy_each_fold)


def record(call, earlier=(), capfd=None):
    """The trace of `call()`. The outputs of the `earlier` draws stand in for its own noise."""
    trace, log, root = Trace(), _Log(), logging.getLogger()
    if capfd:
        capfd.readouterr()
    with ExitStack() as stack:
        for spy in _spies(trace, earlier):
            stack.enter_context(spy)
        caught = stack.enter_context(warnings.catch_warnings(record=True, action="always"))
        stack.callback(root.setLevel, root.level)
        stack.callback(root.removeHandler, log)
        root.setLevel(logging.DEBUG)
        root.addHandler(log)
        try:
            trace.result = call()
        except Exception as error:
            trace.error = error
    out, err = capfd.readouterr() if capfd else ("", "")
    trace.said = {
        "stdout": out,
        "stderr": err,
        "warnings": [str(w.message) for w in caught],
        "logs": log.lines,
    }
    return trace


@dataclass
class Replay:
    """The traces of two neighbouring tables."""

    first: Trace
    second: Trace

    def reach(self, kind="gaussian"):
        """How far each "gaussian", "choose" or "tail" draw's input moved, as a share of its sensitivity."""
        return [
            np.linalg.norm(a.values - b.values, np.inf if kind == "choose" else 2) / a.sensitivity
            for a, b in zip(self.first.draws, self.second.draws, strict=True)
            if ("tail" if a.for_tail else a.kind) == kind
        ]

    def changed_folds(self):
        """For each of Adaptive's passes, the folds whose values differ in any bit."""
        return [
            [k for k in range(len(a)) if not np.array_equal(a[k], b[k], equal_nan=True)]
            for a, b in zip(self.first.fold_values, self.second.fold_values, strict=True)
        ]

    def cost(self):
        """The composed zeta of all draws in the passes where any input differs."""
        pairs = list(zip(self.first.draws, self.second.draws, strict=True))
        touched = {a.part for a, b in pairs if not np.array_equal(a.values, b.values)}
        return math.hypot(*(a.zeta for a, _ in pairs if a.part in touched))

    def check(self, zeta):
        """Assert that the pair is covered by the promise of zeta."""
        first, second = self.first, self.second
        assert repr(first.error) == repr(second.error), "an exception depends on the data"
        if first.error is not None:
            raise first.error
        assert first.said == second.said, "output depends on the data"
        assert not any(first.said.values()), f"the run was not silent: {first.said}"
        public = [[(d.kind, d.values.shape, d.sensitivity, d.zeta, d.prior) for d in t.draws] for t in self]
        assert public[0] and public[0] == public[1], "the draws' number, scales or priors depend on the data"
        assert all(np.isfinite(d.values).all() for t in self for d in t.draws), "an input is not finite"
        for kind in ("gaussian", "choose", "tail"):
            assert all(r <= 1 for r in self.reach(kind)), f"{kind} passes its bound: {self.reach(kind)}"
        assert _published(first.result) == _published(second.result), "a release bypasses the noise"
        assert self.cost() <= zeta * (1 + 1e-12), "the draws cost more than zeta"
        if not isinstance(first.result, dict):
            assert math.hypot(*(d.zeta for d in first.draws)) == pytest.approx(zeta, rel=1e-12)
        changed = {k for folds in self.changed_folds() for k in folds}
        assert len(changed) <= 1, f"one person changed the values of folds {sorted(changed)}"
        return self

    def __iter__(self):
        return iter((self.first, self.second))


def _published(result):
    releases = result.values() if isinstance(result, dict) else [result]
    return [(vars(r), r.to_json(), r.summary()) for r in releases]


def study_of(frame, bounds=BOUNDS, covariates=None, **options):
    """A study of the columns `a` and `y`. By default every column but `group` and `who` is a covariate."""
    if covariates is None:
        covariates = [name for name in frame if name not in ("a", "y", "group", "who")]
    return dpate.Study(
        frame, treatment="a", outcome="y", outcome_bounds=bounds, covariates=covariates, **options
    )


def replay(studies, capfd=None, *, levels=None, seed=0, **options):
    """Run `estimate`, or with `levels` `subgroups`, on two studies."""

    def run(study):
        if levels is None:
            return dpate.estimate(study, seed=seed, **options)
        return dpate.subgroups(study, "group", levels, seed=seed, **options)

    first = record(lambda: run(studies[0]), (), capfd)
    return Replay(first, record(lambda: run(studies[1]), first.draws, capfd))


def folds_of(n, n_folds, seed=0):
    """The fold of each row, as a seeded run deals them."""
    study = study_of(table(n), covariates=[])
    return record(lambda: dpate.estimate(study, zeta=1, mechanism=dpate.Adaptive(n_folds), seed=seed)).folds[
        0
    ]


def table(n, seed=0, *, text=False, binary=False):
    """An ordinary confounded table."""
    rng = np.random.default_rng(seed)
    x, z = rng.normal(size=(2, n))
    a = (rng.random(n) < 1 / (1 + np.exp(-x))).astype(float)
    y = 1.5 + a + x + rng.normal(size=n)
    a[:4] = 0, 1, 0, 1  # so that no neighbour loses an arm
    frame = pd.DataFrame({"x": x, "z": z, "a": a, "y": (y > 2).astype(float) if binary else y})
    frame["group"] = rng.choice(["north", "south", "east"], n)
    return frame.assign(city=rng.choice(["Oslo", "Lima", "Pune"], n)) if text else frame


def with_row(frame, position, **cells):
    """The neighbour in which one row has some other cells."""
    other = frame.copy()
    for name, value in cells.items():
        if name in other:
            other.loc[position, name] = value
    return other
