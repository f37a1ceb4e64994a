"""`dpate report`, and reports in `dpate ledger` and `dpate meta`."""

from pathlib import Path

import pytest

import dpate
from dpate import Ledger, Report
from dpate._cli.main import main

ASK = "report nhefs.csv --treatment qsmk --outcome wt82_71 --covariates age --bounds -50 50 --zeta 1"
PANELS = "--subgroups sex=0,1 --curves wt71=45,110 --levels exercise=0,2"


@pytest.fixture(autouse=True)
def ledger(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("DPATE_TRACEBACK", raising=False)
    dpate.datasets.load_nhefs().to_csv("nhefs.csv", index=False)
    return Ledger("budget.db", zeta=2)


def run(line):
    return main(line.split())


def saved(name):
    return Report.from_json(Path(name).read_text("utf-8"))


def test_a_report_is_saved_fetched_and_pooled(ledger, capsys):
    assert run(f"{ASK} {PANELS} --ledger budget.db --output north.html") == 0
    assert Path("north.html").read_text("ascii").startswith("<!DOCTYPE html>")
    assert ledger.spent == 1 and ledger.reports == [saved("north.json")]
    assert run("ledger budget.db --fetch 1 --output again.md") == 0
    assert Path("again.md").read_text("utf-8") == saved("north.json").to_markdown()
    assert run(f"{ASK} --output south.json --plot south.png") == 0 and Path("south.png").stat().st_size
    assert run("meta north.json south.json") == 0 and "Pooled" in capsys.readouterr().out


@pytest.mark.parametrize("reading", ["", "--separator ,"])
def test_the_flags_give_what_python_gives(reading):
    assert run(f"{ASK} {PANELS} {reading} --seed 0 --output found.json") == 0
    study = dpate.Study(
        "nhefs.csv", treatment="qsmk", outcome="wt82_71", covariates=["age"], outcome_bounds=(-50, 50)
    )
    panels = dict(subgroups={"sex": ["0", "1"]}, curves={"wt71": (45, 110)}, levels={"exercise": ["0", "2"]})
    assert saved("found.json") == dpate.report(study, zeta=1, seed=0, **panels)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--output report.pdf", "ends in .html, .md or .json"),
        ("--output taken.html", "'taken.json' already exists"),
        ("--output no/report.html", "cannot be written"),
        ("--subgroups sex", "such as sex=F,M"),
        ("--subgroups sex=0 sex=1", "a column twice"),
        ("--curves age=25", "such as age=25,75"),
        ("--curves age=75,25", "such as --curves age=25,75"),
    ],
)
def test_a_mistake_costs_nothing(ledger, capsys, flags, message):
    Path("taken.json").touch()
    assert run(f"{ASK} --ledger budget.db {flags}") in (1, 2)
    assert message in capsys.readouterr().err and ledger.spent == 0


def test_the_report_survives_a_page_that_cannot_be_made(monkeypatch, capsys):
    monkeypatch.setattr(Report, "to_html", lambda _: 1 / 0)
    assert run(f"{ASK} --output report.html") == 1
    assert "the report is in 'report.json'" in capsys.readouterr().err and saved("report.json").private
