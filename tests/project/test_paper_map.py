"""The map of the paper leaves nothing out, and everything that it points to is there."""

import ast
import json
import pkgutil
import re
from dataclasses import fields, is_dataclass

import pytest

from benchmarks import coverage, utility
from benchmarks.runner import load
from tests.paths import ROOT

CELLS = json.loads((ROOT / "nbs" / "theory" / "paper_map.ipynb").read_text(encoding="utf-8"))["cells"]
TEXT = "\n".join("".join(cell["source"]) for cell in CELLS)
ROWS = [line.strip("| ").split(" | ") for line in TEXT.splitlines() if re.match(r"\| (?!In the paper)", line)]
NUMBERED = {
    "Assumption": 4,
    "Definition": 4,
    "Equation": 14,
    "Figure": 6,
    "Lemma": 8,
    "Proposition": 2,
    "Remark": 4,
    "Step": 5,
    "Theorem": 3,
}


def quoted(column):
    return sorted({name for row in ROWS for name in re.findall("`([^`]+)`", row[column])})


@pytest.mark.parametrize("kind", NUMBERED)
def test_every_numbered_item_has_a_row(kind):
    found = set()
    for listed in re.findall(rf"{kind}s? (\d+(?:(?:, | and | to )\d+)*)", "\n".join(row[0] for row in ROWS)):
        for first, last in re.findall(r"(\d+)(?: to (\d+))?", listed):
            found.update(range(int(first), int(last or first) + 1))
    assert found == set(range(1, NUMBERED[kind] + 1))


def test_every_row_has_code_a_notebook_and_a_test():
    for paper, code, notebook, test in ROWS:
        assert "`" in code and ".ipynb)" in notebook, paper
        if "::" not in test:
            path = ROOT / "nbs" / re.search(r"\((.+?)\)", notebook)[1]
            assert test == "in the notebook" and "assert " in path.read_text(encoding="utf-8"), paper


@pytest.mark.parametrize("name", quoted(1))
def test_the_code_exists(name):
    home, _, last = (name if name.startswith("benchmarks.") else f"dpate.{name}").rpartition(".")
    owner = pkgutil.resolve_name(home)
    assert hasattr(owner, last) or (is_dataclass(owner) and last in {field.name for field in fields(owner)})


@pytest.mark.parametrize("link", sorted(set(re.findall(r"\]\((.+?\.ipynb)", TEXT))))
def test_the_notebook_exists(link):
    assert (ROOT / "nbs" / link).is_file()


@pytest.mark.parametrize("name", quoted(3))
def test_the_test_exists(name):
    file, function = name.split("::")
    tree = ast.parse((ROOT / "tests" / file).read_text(encoding="utf-8"))
    assert function in {node.name for node in tree.body if isinstance(node, ast.FunctionDef)}


@pytest.mark.parametrize("benchmark", [coverage, utility], ids=["coverage", "utility"])
def test_a_stored_run_is_what_the_code_gives_today(benchmark):
    name = benchmark.__name__.rpartition(".")[2]
    stored = load(name)
    runs = benchmark.RUNS if benchmark is coverage else dict.fromkeys(benchmark.CASES, benchmark.RUNS)
    assert stored.groupby("case").size().to_dict() == runs
    first, stale = stored[stored.run == 0].set_index("case"), []
    for case in benchmark.CASES:
        today = benchmark.simulate(case, 0)
        if first.loc[case, list(today)].to_dict() != pytest.approx(today, rel=2e-4, abs=2e-4):
            stale.append(case)
    assert not stale, f"RunSettings: python -m benchmarks.{name} --redo '/({'|'.join(stale)})$'"
