"""A mechanism that is only described and listed works everywhere: in Python, words, JSON and flags."""

import math
import shlex
from dataclasses import dataclass, replace

import pytest
from sklearn.ensemble import RandomForestClassifier

import dpate
from dpate._analysis import options
from dpate._arguments import Option
from dpate._cli.main import main
from dpate._mechanisms.catalogue import MECHANISMS
from dpate._mechanisms.contract import Mechanism, MechanismOutput, PreparedRequest
from dpate._mechanisms.description import Description, Wording
from dpate._mechanisms.estimands import ESTIMANDS, Estimand

NHEFS = dpate.datasets.load_nhefs()
ROLES = {"treatment": "qsmk", "outcome": "wt82_71", "covariates": ["age"], "outcome_bounds": (-50, 50)}
STUDY = dpate.Study(NHEFS, **ROLES)
REQUESTS = []


@dataclass(frozen=True)
class Joint(Mechanism):
    """Brings its own models, and answers all groups in one run. Each estimate is its group's number."""

    rounds: int = 1

    def _prepare_request(self, table, request):
        REQUESTS.append(request)
        output = MechanismOutput(0, 1, (-5, 9), 0.5, 1, "wide", "AIPW", (), None, bias_allowance=0.25)
        outputs = [replace(output, estimate=self.rounds + k) for k in range(request.n_groups)]
        return PreparedRequest(None, 1, lambda settings, noise: outputs)


JOINT = Description(
    name="Joint",
    module=__name__,
    help="is made up",
    options=(Option("rounds", "how many", kind=int),),
    estimands=("ate", "odds"),
    has_subgroups=True,
    protects_people=True,
    takes_estimator=False,
    default_from=200,
    wording=lambda facts: Wording("jointly", "One run.", "Gaps.", "Blanks.", {"wide": "is wide"}),
)


@pytest.fixture
def listed(monkeypatch):
    for name, description in list(MECHANISMS.items()):
        monkeypatch.setitem(MECHANISMS, name, replace(description, default_from=None))
    monkeypatch.setitem(MECHANISMS, "Joint", JOINT)
    choices = (*options.MECHANISM.choices, "joint")
    monkeypatch.setattr(options, "MECHANISM", options.MECHANISM._replace(choices=choices))


def test_it_is_the_default_for_a_large_table_when_nothing_is_named(listed):
    def used(rows, **named):
        return dpate.estimate(dpate.Study(NHEFS[:rows], **ROLES), zeta=1, **named).mechanism

    assert [used(200), used(199), used(200, estimator="aipw")] == ["Joint", "Adaptive", "Adaptive"]
    assert used(199, mechanism="joint") == "Joint"
    with pytest.raises(ValueError, match=r"Joint fits its own models.*mechanism=Adaptive\(\)"):
        used(200, mechanism=Joint(), estimator=dpate.AIPW())


def test_it_gets_all_groups_and_the_whole_budget_at_once(listed):
    REQUESTS.clear()
    groups = dpate.subgroups(STUDY, "education", [3, 1, 2], zeta=0.7)
    (request,) = REQUESTS
    assert (request.zeta, request.by, request.levels, request.estimator) == (
        0.7,
        "education",
        (3, 1, 2),
        None,
    )
    assert {level: release.estimate for level, release in groups.items()} == {3: 1, 1: 2, 2: 3}


def test_its_releases_are_worded_and_read_back(listed):
    release = dpate.estimate(STUDY, zeta=math.inf)
    assert dpate.Release.from_json(release.to_json()) == release and release.bias_allowance == 0.25
    assert "AIPW jointly" in release.summary() and "Gaps. Blanks. One run." in release.methods()
    assert "interval is wide" in release.methods() and "not split" in dpate.inspect(STUDY).summary()


def test_a_new_estimand_needs_one_entry(listed, monkeypatch):
    odds = Estimand(name="odds ratio", title="Odds of {outcome}", meaning="Odds over odds.", is_ratio=True)
    monkeypatch.setitem(ESTIMANDS, "odds", odds)
    first, second = (dpate.estimate(STUDY, zeta=1, estimand="odds", mechanism=Joint(k)) for k in (2, 8))
    assert "Odds of wt82_71" in first.summary() and "includes 1" in " ".join(first.summary().split())
    assert dpate.meta_analysis([first, second], weights=[1, 1]).estimate == pytest.approx(4)
    with pytest.raises(ValueError, match=r"Adaptive cannot estimate estimand='odds'.*Joint\(\)"):
        dpate.estimate(STUDY, zeta=1, estimand="odds", mechanism="adaptive")


@pytest.mark.parametrize(
    "flags, mechanism",
    [
        ("", "Joint"),
        ("--mechanism joint --rounds 3", "Joint"),
        ("--n-folds 20", "Adaptive"),
        ("--clip 0.1", "Adaptive"),
    ],
)
def test_the_command_line_offers_it(listed, tmp_path, capsys, flags, mechanism):
    NHEFS.to_csv(path := tmp_path / "nhefs.csv", index=False)
    line = f"--treatment qsmk --outcome wt82_71 --covariates age --bounds -50 50 --zeta 1 --json {flags}"
    assert main(["estimate", str(path), *shlex.split(line)]) == 0
    release = dpate.Release.from_json(capsys.readouterr().out)
    assert release.mechanism == mechanism and (release.estimate == 3) == ("--rounds" in flags)


@pytest.mark.parametrize(
    "names, objects",
    [
        ({"estimator": "ipw"}, {"estimator": dpate.IPW()}),
        (
            {"estimator": "G-Formula", "mechanism": "ensemble"},
            {"estimator": dpate.GFormula(), "mechanism": dpate.Ensemble()},
        ),
        ({"estimator": dpate.AIPW("linear", "logistic", clip=0.2)}, {"estimator": dpate.AIPW(clip=0.2)}),
        (
            {"estimator": dpate.IPW("forest"), "mechanism": dpate.Adaptive(2, 1)},
            {
                "estimator": dpate.IPW(RandomForestClassifier(min_samples_leaf=5)),
                "mechanism": dpate.Adaptive(2, 1),
            },
        ),
    ],
)
def test_the_command_lines_names_work_in_python(names, objects):
    assert dpate.estimate(STUDY, zeta=1, seed=0, **names) == dpate.estimate(STUDY, zeta=1, seed=0, **objects)
