"""The command line gives what Python gives, and fails with a short message before spending anything."""

import inspect
import json
import re
import shlex
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

import pytest
from sklearn.ensemble import RandomForestRegressor

import dpate
from dpate import Ledger, Release
from dpate._cli.commands import demo
from dpate._cli.flags import flags_of, parse, parsers
from dpate._cli.main import in_flags, main
from dpate._cli.missing import read_missing_values
from dpate._files.reading import read_table

STUDY = "nhefs.csv --treatment qsmk --outcome wt82_71 --covariates sex age --bounds -50 50"
ASK = f"estimate {STUDY}"
NHEFS = dpate.datasets.load_nhefs()
ROLES = {"treatment": "qsmk", "outcome": "wt82_71", "covariates": ["sex", "age"], "outcome_bounds": (-50, 50)}
ENTRY = "import sys; from dpate._cli.main import main; code = main(); "


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run a command in a folder that holds nhefs.csv; return its output, or its error if it should fail."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("DPATE_TRACEBACK", raising=False)
    NHEFS.to_csv("nhefs.csv", index=False)

    def run(line, code=0):
        found, (out, err) = main(shlex.split(line)), capsys.readouterr()
        assert found == code, err
        assert not (out if code else err)
        assert len(err.splitlines()) <= 2 and "unexpected" not in err
        return err if code else out

    return run


def test_help_loads_no_numerical_library():
    script = (
        "import sys; from dpate._cli.main import main\n"
        "assert not any(main([*command.split(), '--help']) for command in ['', *sys.argv[1:]])\n"
        "assert not {'numpy', 'scipy', 'pandas', 'sklearn', 'opendp', 'matplotlib'} & set(sys.modules)"
    )
    commands = list(parsers())[1:]
    done = subprocess.run([sys.executable, "-c", script, *commands], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("examples:") == len(commands) + 1


def test_version_and_no_arguments(run):
    assert run("--version") == f"dpate {version('dpate')}\n"
    assert run("") == run("--help")


@pytest.mark.parametrize("name", parsers())
def test_the_examples_in_the_help_parse(name):
    examples = re.findall(r"(?m)^ +dpate (.*)", re.sub(r"\\\n +", "", parsers()[name].epilog))
    assert examples and all(parse(shlex.split(line.split("   ")[0])).command for line in examples)


@pytest.mark.parametrize("command", ["plan", "inspect"])
def test_plan_and_inspect_have_a_flag_for_each_argument(command):
    arguments = inspect.signature(getattr(dpate, command)).parameters
    assert set(arguments) - set(flags_of(parsers()[command])) <= {"study"}


def test_every_typeable_option_has_a_flag():
    functions = [
        dpate.Study,
        dpate.estimate,
        dpate.subgroups,
        dpate.AIPW,
        dpate.Adaptive,
        dpate.Ensemble,
        read_table,
    ]
    options = {
        name
        for function in functions
        for name, parameter in inspect.signature(function).parameters.items()
        if parameter.kind != parameter.VAR_KEYWORD
    }
    assert options - set(flags_of(parsers()["estimate"])) == {"data", "study", "path", "columns"}


SAME = {
    "--zeta 1": lambda: {"zeta": 1},
    "--zeta 1 --mechanism boosted": lambda: {"zeta": 1, "mechanism": dpate.Boosted()},
    "--zeta 1 --mechanism adaptive": lambda: {"zeta": 1, "mechanism": dpate.Adaptive()},
    "--zeta inf": lambda: {"zeta": float("inf")},
    "--epsilon 8 --delta 1e-5 --level 0.9 --estimand att": lambda: {
        "epsilon": 8, "delta": 1e-5, "level": 0.9, "estimand": "att"
    },
    "--zeta 2 --estimator IPW --propensity-model 0.25 --clip 0.1 --n-folds 20 --inner-folds 2": lambda: {
        "zeta": 2, "estimator": dpate.IPW(0.25, clip=0.1), "mechanism": dpate.Adaptive(20, 2)
    },
    "--zeta 1 --mechanism ensemble --aggregator subset --n-models 2": lambda: {
        "zeta": 1, "mechanism": dpate.Ensemble(aggregator="subset", n_models=2)
    },
    "--zeta 1 --mechanism ensemble --n-folds 2 --interval none --constants paper "
    "--estimator g-formula --outcome-model forest": lambda: {
        "zeta": 1, "mechanism": dpate.Ensemble(2, None, constants="paper"),
        "estimator": dpate.GFormula(RandomForestRegressor(min_samples_leaf=5)),
    },
}  # fmt: skip


@pytest.mark.parametrize("flags", SAME)
def test_the_same_release_as_python(run, flags):
    expected = dpate.estimate(dpate.Study(NHEFS, **ROLES), seed=0, **SAME[flags]())
    assert Release.from_json(run(f"{ASK} --seed 0 --json {flags}")) == expected


def test_a_folder_of_parquet_files(run):
    Path("parts").mkdir()
    for number, start in enumerate(range(0, len(NHEFS), 600)):
        NHEFS[start : start + 600].to_parquet(f"parts/part.{number}.parquet")
    ask = f"{ASK} --zeta 1 --seed 0"
    assert run(ask.replace("nhefs.csv", "parts")) == run(ask)


@pytest.mark.parametrize("command", ["estimate", "inspect"])
def test_the_flags_of_other_designs_reach_the_study(run, monkeypatch, command):
    def refuse(_, **arguments):
        raise ValueError(json.dumps(arguments))

    monkeypatch.setattr(dpate, "Study", refuse)
    flags = "--event death --competing 2 3 --weights wt71 --max-weight 90 --instrument race"
    given = json.loads(run(f"{command} {STUDY} --zeta 1 {flags}", 1).partition("error:")[2])
    assert given == {
        "event": "death", "competing": ["2", "3"], "weights": "wt71", "max_weight": 90, "instrument": "race"
    }  # fmt: skip


def test_a_target_is_read_with_the_studys_codes(run):
    town = NHEFS[["sex", "age"]][:200].astype(float)
    town.assign(name="Ann", age=town.age.mask(town.index < 20, -99)).to_csv("town.csv", index=False)
    ask = f"{ASK} --zeta 1 --seed 0 --target town.csv"
    assert "age=-99" in run(ask, 1) and "target" in run(f"{ask} --covariates wt71", 1)
    blanked = town.assign(age=town.age.mask(town.index < 20))
    expected = dpate.estimate(dpate.Study(NHEFS, **ROLES), zeta=1, seed=0, target=blanked)
    assert run(f"{ask} --missing-values age=-99 wt82_71=999") == expected.summary() + "\n"


def test_a_draft_codebook_gives_the_same_release_and_quotes_no_cell(run, capsys):
    remarks = ["secret", *[""] * (len(NHEFS) - 1)]
    NHEFS.assign(town=NHEFS.race.map({0: "Leeds", 1: "York"}), remark=remarks).to_csv(
        "nhefs.csv", sep=";", decimal=",", index=False
    )
    assert main(["codebook", "nhefs.csv", "--output", "codebook.json"]) == 0
    assert "'secret' in row 2" in capsys.readouterr().err
    text = Path("codebook.json").read_text()
    entries = {entry.pop("name"): entry for entry in json.loads(text)["fields"]}
    assert entries["wt71"] == {"type": "number", "decimalChar": ",", "groupChar": "."}
    assert (entries["town"], entries["remark"]) == ({"type": "string"}, {"type": "any"})
    ask = f"{ASK} --covariates town --zeta 1 --seed 0"
    assert run(f"{ask} --codebook codebook.json") == run(ask)
    assert "already exists" in run("codebook nhefs.csv --output codebook.json", 1)
    assert "no codebook 'absent.json'" in run(f"{ask} --codebook absent.json", 1)


def test_a_trial_in_an_untidy_file(run):
    table = NHEFS[["qsmk", "wt82_71"]].assign(qsmk=NHEFS.qsmk.map({1: "quit now", 0: "kept on"}))
    header, body = table.to_csv(index=False, sep=";", decimal=",").split("\n", 1)
    Path("trial.csv").write_text(f"{header}\narm;kg\n{body}", encoding="utf-16")
    ask = "estimate trial.csv --treatment qsmk --outcome wt82_71 --covariates --bounds -1e2 1e2"
    ask += " --zeta 1 --seed 1"
    error = run(ask, 1)
    assert "--skip-rows 2" in error and "read_table" not in error
    assert "--treated 'quit now'" in run(f"{ask} --skip-rows 2", 1)
    study = dpate.Study(
        table, **ROLES | {"covariates": [], "outcome_bounds": (-100, 100), "treated": "quit now"}
    )
    out = run(f"{ask} --skip-rows 2 --treated 'quit now'")
    assert out == dpate.estimate(study, zeta=1, seed=1).summary() + "\n"


@pytest.mark.parametrize(
    ("line", "code", "message"),
    [
        (ASK, 1, "--zeta 1"),
        (f"{ASK} --zeta -1", 1, "positive number"),
        (f"{ASK} --epsilon 1", 1, "--delta 1e-5"),
        (f"{ASK} --zeta one", 2, "--zeta"),
        (f"{ASK} --zetta 1", 2, "Did you mean --zeta?"),
        (f"{ASK} --zeta 1 extra", 2, "belongs to no flag"),
        ("estimate nhefs.csv --zeta 1", 2, "--treatment"),
        ("estimat", 2, "estimate"),
        (f"{ASK} --zeta 1 --bounds 50 -50", 1, "--bounds -50 50"),
        (f"{ASK} --zeta 1 --bounds -inf inf", 1, "--bounds must be two finite"),
        (f"{ASK} --zeta 1 --outcome wt82_17", 1, "Did you mean 'wt82_71'"),
        (f"{ASK} --zeta 1".replace("nhefs", "gone"), 1, "gone.csv"),
        (f"{ASK} --zeta 1".replace("--covariates sex age", ""), 1, "--covariates with no names"),
        (f"{ASK} --zeta 1 --n-folds 5000", 1, "--n-folds"),
        (f"{ASK} --zeta 1 --interval bootstrap", 1, "Add --mechanism ensemble"),
        (f"{ASK} --zeta 1 --mechanism ensemble --inner-folds 2", 1, "--mechanism adaptive"),
        (f"{ASK} --zeta 1 --mechanism ensemble --estimand att", 1, "--mechanism adaptive"),
        (f"{ASK} --zeta 1 --estimator gformula --clip 0.1", 1, "--clip is not used"),
        (f"{ASK} --zeta 1 --propensity-model tree", 2, "a probability"),
        (f"{ASK} --zeta 1 --missing-values -9 age=999", 1, "but not both"),
        (f"{ASK} --zeta 1 --missing-values -9,-8", 1, "one code or several"),
        (f"{ASK} --zeta 1 --missing-values age=", 1, "empty code"),
        (f"{ASK} --zeta 1 --missing-values none -9", 1, "none alone"),
        (f"{ASK} --zeta 1 --by sex", 1, "--levels"),
        (f"{ASK} --zeta 1 --by sex --levels 0 1 --target nhefs.csv", 1, "cannot go with --by"),
        (f"{ASK} --zeta 1 --target gone.csv", 1, "gone.csv"),
        (f"{ASK} --zeta 1 --mechanism boosted --estimator ipw", 1, "--mechanism adaptive"),
        (f"{ASK} --zeta 1 --mechanism boosted --n-folds 20", 1, "--n-folds is not used"),
        (f"{ASK} --zeta 1 --seed 1", 1, "not private"),
        (f"{ASK} --zeta 1 --ledger gone.db", 1, "dpate ledger gone.db --zeta 1"),
        (f"{ASK} --zeta 1 --output nhefs.csv", 1, "already exists"),
        (f"{ASK} --zeta 1 --output no/such.json", 1, "cannot be written"),
        (f"{ASK} --zeta 1 --output new.json --plot no/such.png", 1, "cannot be written"),
        (f"{ASK} --zeta 1 --plot nhefs.csv", 1, ".png"),
        (f"{ASK} --zeta 3", 3, "--zeta 2 or less"),
        ("ledger nhefs.csv", 1, "not a dpate ledger"),
        ("ledger budget.db --zeta 3", 1, "cannot be changed"),
        ("ledger budget.db --fetch 1", 1, "no entry 1"),
        ("ledger new.db --zeta 1 --delta 2", 1, "delta"),
        ("meta nhefs.csv budget.db", 1, "nhefs.csv: This is not a release"),
        ("meta gone.json nhefs.csv", 1, "'gone.json': No such file"),
        ("demo --zeta 0", 1, "--zeta 1"),
        ("demo --save-data nhefs.csv", 1, "already exists"),
    ],
    ids=lambda value: str(value).replace(ASK, ""),
)
def test_a_mistake_gets_a_short_message_and_costs_nothing(run, line, code, message):
    Ledger("budget.db", 2)
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert message in run(line.replace("--treatment", "--ledger budget.db --treatment"), code)
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


@pytest.mark.parametrize(
    ("words", "argument"),
    [
        ("-99 -9.5 -1e3 Refused --zeta 1", ["-99", "-9.5", "-1e3", "Refused"]),
        (
            "age=-9,-8 'pack years=999' --missing-values age=.a",
            {"age": ["-9", "-8", ".a"], "pack years": ["999"]},
        ),
        ("none", []),
        ("age=none sex=None", {"age": [], "sex": ["None"]}),
    ],
)
def test_missing_values_are_read_as_text_and_advised_as_they_are_typed(words, argument):
    def read(line):
        return read_missing_values(parse(shlex.split(f"{ASK} {line}")).missing_values)

    assert read(f"--missing-values {words}") == argument
    assert read(in_flags(f"missing_values={argument}", flags_of(parsers()["estimate"]))) == argument


def test_quoted_names_and_english_are_not_rewritten():
    message = "The paper's level for 'n_folds' in a/n_folds.csv is \"zeta=1\"; see other_name=3."
    assert in_flags(message, flags_of(parsers()["estimate"])) == message


def test_a_custodians_day(run):
    assert "Nothing has been charged" in run("ledger budget.db --zeta 5")
    shown = run(f"{ASK} --zeta 3 --ledger budget.db --output first.json --plot first.png --methods")
    first = Release.from_json(Path("first.json").read_text())
    assert first.private and shown.startswith(first.summary()) and "We estimated" in shown
    groups = run(f"{ASK} --zeta 4 --ledger budget.db --by race --levels 0 1 --json --plot groups.svg")
    assert [group["subgroup"] for group in json.loads(groups)] == [["race", "0"], ["race", "1"]]
    assert "has spent all" in run(f"{ASK} --zeta 0.5 --ledger budget.db", 3)
    assert run("ledger budget.db --fetch 1 --json") == Path("first.json").read_text()
    assert run("ledger budget.db --fetch 2 --json") == groups
    statement = json.loads(run("ledger budget.db --json --delta 1e-6"))
    assert [entry["zeta"] for entry in statement["entries"]] == [3, 4]
    assert statement["remaining"] == {"zeta": 0, "epsilon": 0, "delta": 1e-6}
    assert "wt82_71" in run("ledger budget.db")
    assert Path("first.png").read_bytes().startswith(b"\x89PNG") and "<svg" in Path("groups.svg").read_text()


def test_meta(run):
    for seed, site in enumerate(["north", "south"]):
        Path(site).mkdir()
        run(f"{ASK} --zeta 1 --seed {seed} --output {site}/release.json")
    files = ["north/release.json", "south/release.json"]
    releases, ask = (
        {file: Release.from_json(Path(file).read_text()) for file in files},
        f"meta {' '.join(files)}",
    )
    assert run(f"{ask} --plot forest.pdf") == dpate.meta_analysis(releases).summary() + "\n"
    assert Path("forest.pdf").read_bytes().startswith(b"%PDF")
    expected = dpate.meta_analysis(releases, model="random", weights="paper", level=0.9)
    assert run(f"{ask} --model random --weights paper --level 0.9 --json") == expected.to_json() + "\n"
    expected = dpate.meta_analysis(releases, model="random", interval="hartung-knapp")
    assert run(f"{ask} --model random --interval hartung-knapp --json") == expected.to_json() + "\n"
    pooled = json.loads(run(f"{ask} --weights 3 1 --names N S --json"))
    assert (pooled["weights"], pooled["names"], pooled["private"]) == ([0.75, 0.25], ["N", "S"], False)
    assert "2 different names" in run(f"{ask} --names N N", 1)
    assert all("same release" in run(f"{ask} {again}", 1) for again in [files[0], f"./{files[0]}"])


def test_plan(run):
    ask = "plan --n 5000 --zeta 1 --bounds -1e1 10 --outcome-sd 2 --treated-share 0.3"
    expected = dpate.plan(n=5000, zeta=1, outcome_bounds=(-10, 10), outcome_sd=2, treated_share=0.3)
    assert run(f"{ask} --output plan.json --plot plan.svg") == expected.summary() + "\n"
    assert (
        Path("plan.json").read_text() == expected.to_json() + "\n" and "<svg" in Path("plan.svg").read_text()
    )
    assert "--treated-share" in run(f"{ask} --treated-share 30", 1)


def test_inspect(run):
    expected = dpate.inspect(dpate.Study(NHEFS, **ROLES), mechanism=dpate.Adaptive(20))
    out = run(f"inspect {STUDY} --n-folds 20 --plot checks.svg")
    assert out == expected.summary() + "\n" and out.startswith("NOT PRIVATE")
    assert "NOT PRIVATE" in Path("checks.svg").read_text()


def test_the_demo_is_really_private(run):
    out = run("demo --save-data copy.csv")
    rows = [line for line in out.splitlines() if line.startswith("  ")][1:]
    assert [row.split("  ")[-1] for row in rows] == ["zeta = 1", "zeta = 1", "NOT PRIVATE"]
    assert Path("copy.csv").read_text() == Path("nhefs.csv").read_text()
    default, paper, plain = demo.answers(1, seed=0).values()
    assert abs(plain.estimate - 3.5) < 0.15 and plain.se < default.se < paper.se
    assert (default.mechanism, plain.mechanism) == ("Boosted", "Boosted")


def test_a_closed_pipe_does_not_lose_a_paid_release(run):
    command = [sys.executable, "-c", ENTRY + "sys.exit(code)", *f"{ASK} --zeta 1 --output kept.json".split()]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdout.close()
        assert process.stderr.read() == b""
    assert Release.from_json(Path("kept.json").read_text()).private


@pytest.mark.parametrize(("error", "code"), [(KeyboardInterrupt, 130), (MemoryError, 1), (KeyError, 1)])
def test_no_failure_prints_a_traceback(monkeypatch, capsys, error, code):
    def fail(_):
        raise error

    monkeypatch.setattr(demo, "answers", fail)
    monkeypatch.delenv("DPATE_TRACEBACK", raising=False)
    assert main(["demo"]) == code
    assert re.fullmatch("dpate demo: .*\n", capsys.readouterr().err)
