"""The black-box audit is sound and has teeth, and the planted faults still fit the source."""

import ast
import json
from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from benchmarks import audit
from benchmarks.eavesdropping import log_likelihood_ratios, opposite_neighbours
from benchmarks.runner import RESULTS
from tests.replay import replay
from tools import faults


def chance_of_passing(claim, true_zeta, runs, risk):
    """The exact chances that the bound does and does not pass `claim`, under the best attack."""
    errors = np.arange(runs + 1)
    each = stats.binom.pmf(errors, runs, stats.norm.sf(true_zeta / 2))
    passes = audit.lower_bound(errors[:, None], errors, runs, risk) > claim
    return each @ passes @ each, each @ ~passes @ each


@pytest.mark.parametrize("zeta", [0, 0.5, 1, 3])
@pytest.mark.parametrize("risk", [0.05, audit.ALARM])
def test_the_bound_passes_the_truth_no_more_often_than_it_says(zeta, risk):
    assert chance_of_passing(zeta, zeta, 300, risk)[0] <= risk


def test_the_bound_closes_in_on_the_truth():
    errors = round(1e6 * stats.norm.sf(0.5))
    assert 0.99 < audit.lower_bound(errors, errors, 10**6, 0.05) < 1
    assert audit.lower_bound(0, 100, 100, 0.05) == 0 == audit.lower_bound(50, 50, 100, 0.05)


def test_half_the_noise_escapes_less_than_once_in_a_billion():
    """At the budget and the number of releases that the notebook and the test below use."""
    assert chance_of_passing(2, 4, 500, audit.ALARM)[1] < 1e-11


@pytest.mark.parametrize("name", audit.ATTACKS)
def test_the_audited_neighbours_are_the_worst(name):
    estimator, mechanism, n, zeta, _ = audit.ATTACKS[name]
    pair = replay(audit.neighbours(n), zeta=zeta, estimator=estimator, mechanism=mechanism)
    assert pair.check(zeta).reach()[0] > 0.9999


@pytest.mark.parametrize(("halved", "runs"), [(False, 100), (True, 500)])
def test_the_audit_refutes_half_the_noise_and_not_the_whole(halved, runs):
    found = audit.verdicts(audit.audit("Adaptive", halved, runs, zeta=2))
    assert found["refuted"].item() == halved


@pytest.mark.parametrize("halved", [False, True])
def test_hearing_every_answer_of_boosted_refutes_half_the_noise_and_not_the_whole(halved):
    """Seeded, since real noise would need a thousand releases to be sure. The stored audit has those."""
    with audit.half_noise() if halved else nullcontext():
        first, second = log_likelihood_ratios(opposite_neighbours(200), zeta=2, runs=120, seeded=True)
    bound = audit.lower_bound((first > 0).sum(), (second <= 0).sum(), 120, risk=0.05)
    assert bound > 2 if halved else 0.8 < bound < 2


def test_the_audit_of_boosted_draws_real_noise():
    first, second = log_likelihood_ratios(opposite_neighbours(200), zeta=2, runs=3)
    assert len({*first, *second}) == 6 and len(audit.audit(audit.BOOSTED, False, runs=1)) == len(
        audit.THRESHOLDS
    )


def test_the_stored_audit_keeps_every_promise_and_catches_half_the_noise():
    found = audit.verdicts(pd.read_csv(RESULTS / "audit.csv"))
    assert set(found.index) == {(name, noise) for name in audit.NAMES for noise in ("full", "half")}
    assert found["refuted"].tolist() == [noise == "half" for _, noise in found.index]


def test_the_benchmark_replaces_only_what_it_redoes(tmp_path, capsys):
    for only, runs in (("Ensemble", 3), ("window", 2), ("^Ensemble$", 4)):
        assert audit.main(["--only", only, "--runs", str(runs), "--results", str(tmp_path)]) == 0
    assert audit.verdicts(pd.read_csv(tmp_path / "audit.csv"))["runs"].tolist() == [2, 2, 4, 4, 3, 3]
    assert "lower_bound" in capsys.readouterr().out


@pytest.mark.parametrize("name", faults.FAULTS)
def test_every_fault_fits_the_source(name):
    fault = faults.FAULTS[name]
    code, notebook = faults.planted(fault, faults.ROOT).values()
    ast.parse(code)
    assert fault.new in code and any(fault.new in "".join(c["source"]) for c in json.loads(notebook)["cells"])


def test_a_fault_that_no_longer_fits_is_reported():
    with pytest.raises(LookupError, match="not once each"):
        faults.planted(faults.Fault("_privacy/noise", "no such line", ""), faults.ROOT)
