"""A time to an event on the command line."""

from pathlib import Path

import pytest

import dpate
from dpate._cli.main import main
from tests.analysis.test_survival import study_of, trial

STUDY = "cohort.csv --treatment a --outcome time --covariates x --bounds 0 5"
EVENT = "--event end --competing 2"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("DPATE_TRACEBACK", raising=False)
    trial(competing=True).round(6).to_csv("cohort.csv", index=False)


def run(line):
    return main(line.split())


def test_the_flags_give_what_python_gives():
    study = study_of(trial(competing=True).round(6), covariates=["x"])
    assert run(f"risk-curves {STUDY} {EVENT} --times 1 5 --level 0.9 --zeta 1 --seed 0 --output c.json") == 0
    expected = dpate.risk_curves(study, [1, 5], level=0.9, zeta=1, seed=0)
    assert dpate.RiskCurves.from_json(Path("c.json").read_bytes()) == expected
    assert run(f"estimate {STUDY} {EVENT} --estimand rmst --zeta 1 --seed 0 --output r.json") == 0
    release = dpate.estimate(study, estimand="rmst", zeta=1, seed=0)
    assert dpate.Release.from_json(Path("r.json").read_bytes()) == release


def test_curves_are_charged_fetched_and_pooled(capsys):
    ledger, ask = dpate.Ledger("budget.db", zeta=2), f"risk-curves {STUDY} {EVENT} --times 1 5 --zeta 1"
    assert run(f"{ask} --ledger budget.db --output north.json --plot north.png") == 0
    assert run("ledger budget.db --fetch 1 --output again.json --plot again.png") == 0
    assert Path("again.json").read_bytes() == Path("north.json").read_bytes() and ledger.spent == 1
    assert Path("north.png").read_bytes() == Path("again.png").read_bytes()
    assert run(f"{ask} --output south.json") == 0 and run("meta north.json south.json") == 0
    assert "Pooled" in capsys.readouterr().out


@pytest.mark.parametrize(("flags", "message"), [("--times 1", "--event"), (f"{EVENT} --times 9", "horizon")])
def test_refusals_cost_nothing(flags, message, capsys):
    ledger = dpate.Ledger("budget.db", zeta=2)
    assert run(f"risk-curves {STUDY} {flags} --zeta 1 --ledger budget.db") != 0
    assert message in capsys.readouterr().err and ledger.spent == 0
