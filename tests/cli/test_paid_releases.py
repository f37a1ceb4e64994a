"""A release that was paid for reaches the user, whatever fails after the charge."""

import errno
import json
import sqlite3
import sys
import warnings
from pathlib import Path

import pytest
from matplotlib.figure import Figure

import dpate
from dpate import Ledger, Release
from dpate._cli.main import main
from dpate._results import ledger as module

NHEFS = dpate.datasets.load_nhefs()
STUDY = dpate.Study(NHEFS, treatment="qsmk", outcome="wt82_71", covariates=["age"], outcome_bounds=(-50, 50))
ASK = "estimate nhefs.csv --treatment qsmk --outcome wt82_71 --covariates age --bounds -50 50 --zeta 1"


@pytest.fixture
def ledger(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("DPATE_TRACEBACK", raising=False)
    NHEFS.to_csv("nhefs.csv", index=False)
    return Ledger("budget.db", zeta=2)


@pytest.fixture
def after_the_charge(monkeypatch):
    """Arrange for something to happen between the charge and the recording."""
    real = Ledger._charge

    def arrange(event):
        monkeypatch.setattr(Ledger, "_charge", lambda *arguments: (real(*arguments), event())[0])

    return arrange


def failing(error):
    def fail(*_, **__):
        raise error

    return fail


@pytest.mark.parametrize("mishap", ["locked", "deleted", "damaged", "interrupted"])
def test_python_returns_the_release_when_the_ledger_fails(ledger, after_the_charge, monkeypatch, mishap):
    monkeypatch.setattr(module, "_PATIENCE", 0.01)
    browser = sqlite3.connect(ledger.path, isolation_level=None)
    events = {
        "locked": lambda: browser.execute("BEGIN").execute("SELECT * FROM entries").fetchall(),
        "deleted": lambda: (browser.close(), ledger.path.unlink()),
        "damaged": lambda: ledger.path.write_text("overwritten"),
        "interrupted": lambda: monkeypatch.setattr(Ledger, "_record", failing(KeyboardInterrupt())),
    }
    after_the_charge(events[mishap])
    with pytest.warns(RuntimeWarning, match="charged as entry 1.*do not run the analysis again"):
        groups = dpate.subgroups(STUDY, "sex", [0, 1], zeta=1, ledger=ledger)
    browser.close()
    assert list(groups) == [0, 1] and all(release.private for release in groups.values())


def test_warnings_made_into_errors_do_not_lose_it(ledger, after_the_charge, capsys):
    after_the_charge(ledger.path.unlink)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert dpate.estimate(STUDY, zeta=1, ledger=ledger).private
    assert "Save it now" in capsys.readouterr().err


def test_the_command_line_delivers_it_when_the_ledger_fails(ledger, after_the_charge, capsys):
    after_the_charge(ledger.path.unlink)
    assert main(f"{ASK} --ledger budget.db --json --output kept.json".split()) == 0
    out, err = capsys.readouterr()
    assert Release.from_json(out).private and Path("kept.json").read_text() == out
    assert err.startswith("dpate estimate: warning: The budget was charged")


@pytest.mark.parametrize("flags", ["", "--json"])
def test_the_json_is_printed_when_its_file_cannot_be_written(ledger, after_the_charge, capsys, flags):
    after_the_charge(lambda: Path("kept.json").write_text("someone else's"))
    assert main(f"{ASK} --ledger budget.db --output kept.json {flags}".split()) == 1
    out, err = capsys.readouterr()
    assert [Release.from_json(out[out.index("{") :])] == ledger.releases
    assert "printed above" in err and Path("kept.json").read_text() == "someone else's"


@pytest.mark.parametrize(
    ("where", "flags", "spent", "message"),
    [
        ("dpate._study.study.Study._hold", "--ledger budget.db", 0, "No budget was spent"),
        ("dpate._privacy.noise.Noise.gaussian_on_grid", "", 0, "No budget was spent"),
        ("dpate._privacy.noise.Noise.gaussian_on_grid", "--ledger budget.db", 1, "entry 1, and stays spent"),
        ("dpate._results.ledger.Ledger._charge", "--ledger budget.db", 0, "may have been charged"),
        ("dpate._cli.output._printed", "--ledger budget.db", 1, "entry 1. Its result is kept"),
        ("dpate._cli.output._printed", "", 0, "at a cost of zeta = 1"),
    ],
)
def test_ctrl_c_says_what_was_spent(ledger, monkeypatch, capsys, where, flags, spent, message):
    monkeypatch.setattr(where, failing(KeyboardInterrupt()))
    assert main(f"{ASK} {flags}".split()) == 130
    assert message in capsys.readouterr().err and ledger.spent == spent


@pytest.mark.parametrize("analysis", [dpate.estimate, dpate.report])
@pytest.mark.parametrize("mishap", [KeyboardInterrupt, MemoryError])
def test_python_says_what_was_spent(ledger, monkeypatch, analysis, mishap):
    monkeypatch.setattr("dpate._privacy.noise.Noise.gaussian_on_grid", failing(mishap()))
    with pytest.raises(mishap, match="zeta = 0.5 was charged to the ledger as entry 1"):
        analysis(STUDY, zeta=0.5, ledger=ledger)


@pytest.mark.parametrize("mishap", [OSError(errno.ENOSPC, "No space left on device"), KeyboardInterrupt()])
@pytest.mark.parametrize(
    "command",
    [
        f"{ASK} --output new.json",
        f"{ASK} --plot old.png",
        "demo --save-data new.csv",
        "codebook nhefs.csv --output new.json",
    ],
)
def test_a_failed_write_leaves_no_half_file(ledger, monkeypatch, command, mishap):
    Path("old.png").write_text("an earlier figure")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    monkeypatch.setattr("os.fsync", failing(mishap))
    assert main(command.split()) in (1, 130)
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_a_figure_that_fails_loses_nothing(ledger, monkeypatch, capsys):
    monkeypatch.setattr(Figure, "savefig", failing(OSError(errno.ENOSPC, "No space left on device")))
    assert main(f"{ASK} --output kept.json --plot figure.png".split()) == 1
    out, err = capsys.readouterr()
    assert out == Release.from_json(Path("kept.json").read_text()).summary() + "\n"
    assert "figure.png" in err and "Do not repeat" in err


def test_it_goes_to_standard_error_when_nothing_else_works(ledger, monkeypatch, capsys):
    with monkeypatch.context() as patch:
        patch.setattr(sys.stdout, "write", failing(OSError(errno.ENOSPC, "No space left on device")))
        assert main(ASK.split()) == 1
    assert json.JSONDecoder().raw_decode(capsys.readouterr().err)[0]["private"] is True
