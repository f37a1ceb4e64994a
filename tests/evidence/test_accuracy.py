"""The accuracy study measures what it says, and its peers are run fairly."""

import math

import pandas as pd
import pytest

from benchmarks import accuracy, peers, runner
from benchmarks.cases import DEVELOPMENT, HELD_OUT
from benchmarks.summaries import load_summary, run_and_summarise


def test_the_summary_of_runs_that_can_be_worked_out_by_hand():
    runs = pd.DataFrame({"case": "c", "run": [0, 1], "truth": 1, "estimate": [4, -2], "oracle": [3, -1]})
    found = accuracy.summary_of(runs.assign(low=[0, -4], high=[8, 0], rows=10)).loc["c"]
    assert (found["bias"], found["rmse"], found["over_oracle"], found["coverage"]) == (0, 3, 1.5, 0.5)
    assert found["relative_width"] == pytest.approx(3 / (1.96 * 3))


def test_a_skipped_case_keeps_its_results_even_when_all_are_redone(tmp_path):
    def run(estimate, **settings):
        options = runner.Options(redo=".", results=tmp_path, jobs=1)
        run_and_summarise(
            "x", {"a": 2, "b": 2}, lambda *_: {"truth": 0, "estimate": estimate}, options, **settings
        )

    run(1)
    run(2, skipped=["a"])
    assert load_summary("x", tmp_path)["bias"].to_dict() == {"a": 1, "b": 2}


def test_the_private_ebm_spends_its_share_by_its_own_accounting():
    accounting = pytest.importorskip("interpret.utils._privacy")
    epsilon = peers.ebm_epsilon(0.5)
    zetas = [1 / accounting.calc_gdp_noise_multi(1, part * epsilon, 1e-5 / 2) for part in (0.1, 0.9)]
    assert math.hypot(*zetas) == pytest.approx(0.5, rel=1e-4)


@pytest.mark.parametrize("method, library", [("DoubleML", "doubleml"), ("EBM 1", "interpret")])
def test_a_peer_removes_most_of_a_simple_confounding(method, library):
    pytest.importorskip(library)
    draw = DEVELOPMENT["unmeasured"].draw(0)
    crude = draw.table.groupby("a")["y"].mean().diff()[1]
    assert abs(accuracy.METHODS[method](draw, 0).estimate - draw.truth) < abs(crude - draw.truth) / 3


def test_the_stored_results_of_boosted_are_current():
    cases = [f"{name}: Boosted 1" for name in ("products", "registry", "lost_to_follow_up", "small_study")]
    stored = runner.load("accuracy").query("run == 0").set_index("case")["estimate"]
    today = {case: accuracy.simulate(None, case, 0)["estimate"] for case in cases}
    assert today == pytest.approx(stored[cases].to_dict(), rel=1e-3), "Run `make accuracy` with --redo."


def test_every_stored_case_has_its_planned_runs():
    stored = load_summary("accuracy")["runs"].to_dict()
    assert stored.items() <= accuracy.RUNS.items()
    assert {f"{name}: Boosted 1" for name in DEVELOPMENT | HELD_OUT} <= stored.keys()
