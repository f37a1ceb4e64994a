"""Risk curves are stored, read back, kept in a ledger and drawn."""

import json

import pytest

import dpate
from dpate import RiskCurves
from tests.analysis.test_survival import study_of, trial
from tests.paths import FORMATS

SAMPLE = (FORMATS / "risk-curves-v1.json").read_text("utf-8")


def test_the_stored_sample_opens_whole():
    curves = RiskCurves.from_json(SAMPLE)
    stored, unknown = json.loads(SAMPLE), dict.fromkeys(["treated", "control", "dpate_version"])
    effect = stored["effect"] | unknown | {"version": 4}
    assert json.loads(curves.to_json()) == stored | {"effect": effect, "dpate_version": None}
    assert curves.times == (1, 3, 5) and curves.private and curves.effect.competing == ("2",)
    assert curves.effect.ci == (curves.difference.low[-1], curves.difference.high[-1])
    assert list(curves.to_frame()) == [
        *["time", "treated", "control", "difference", "low", "high"],
        *["treated_low", "treated_high", "control_low", "control_high"],
    ]


DAMAGE = [
    ({"version": 2}, "Upgrade dpate"),
    ({"format": "dpate.release"}, "not risk curves"),
    ({"times": [3, 1, 5]}, "do not rise"),
    ({"times": [1, 3]}, "do not match"),
    ({"times": None}, "'times' cannot be None"),
    ({"private": False}, "disagree"),
    ({"treated": {}}, "'treated.estimate' is missing"),
    ({"control": json.loads(SAMPLE)["control"] | {"high": [2, 2, 2]}}, "impossible"),
]


@pytest.mark.parametrize(("change", "message"), DAMAGE)
def test_damage_is_named(change, message):
    with pytest.raises(ValueError, match=message):
        RiskCurves.from_json(json.dumps(json.loads(SAMPLE) | change))


def test_a_ledger_is_charged_once_and_keeps_the_curves(tmp_path):
    ledger = dpate.Ledger(tmp_path / "budget.db", zeta=1.2)
    curves = dpate.risk_curves(study_of(trial()), [1, 3, 5], zeta=1, ledger=ledger)
    again = dpate.Ledger(tmp_path / "budget.db")
    assert again.spent == 1 and again.fetch(1) == [curves] and again.releases == [curves.effect]
    assert "risk curves" in str(again)
    with pytest.raises(dpate.BudgetExceeded):
        dpate.risk_curves(study_of(trial()), [5], zeta=1, ledger=ledger)


@pytest.mark.parametrize("times", [[5], [0, 2, 5]])
def test_a_rehearsal_says_so_wherever_it_is_shown(times):
    curves = dpate.risk_curves(study_of(trial()), times, zeta=1, seed=0)
    ax = curves.plot()
    assert all(
        "NOT PRIVATE" in text for text in (str(curves), repr(curves), curves._repr_html_(), ax.get_title())
    )
    assert [list(line.get_ydata()) for line in ax.lines] == curves.to_frame()[
        ["treated", "control"]
    ].T.values.tolist()
    assert max(map(len, str(curves).splitlines())) <= 88
