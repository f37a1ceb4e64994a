"""The map of the paper leaves nothing out, and everything that it points to is there."""

import ast
import json
import re

import pytest

from tests.paths import ROOT

PAGE = ROOT / "nbs" / "theory" / "paper_map.ipynb"
CELLS = json.loads(PAGE.read_text(encoding="utf-8"))["cells"]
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
        if "`test_" not in test:
            path = PAGE.parent / re.search(r"\((.+?)\)", notebook)[1]
            assert test == "in the notebook" and "assert " in path.read_text(encoding="utf-8"), paper


def defined_in(*folders):
    """The functions and classes of these folders, as NAME and MODULE.NAME, and members as CLASS.NAME."""
    names = set()
    for path in (path for folder in folders for path in (ROOT / folder).rglob("*.py")):
        for node in ast.parse(path.read_text(encoding="utf-8")).body:
            if isinstance(node, ast.FunctionDef | ast.ClassDef):
                names |= {node.name, f"{path.stem}.{node.name}"}
            for member in node.body if isinstance(node, ast.ClassDef) else ():
                if isinstance(member, ast.FunctionDef):
                    names.add(f"{node.name}.{member.name}")
                elif isinstance(member, ast.AnnAssign):
                    names.add(f"{node.name}.{member.target.id}")
    return names


def test_the_code_exists():
    missing = set(quoted(1)) - defined_in("dpate", "benchmarks")
    assert quoted(1) and not missing, f"The map names {missing}, which no longer exist."


def test_the_tests_exist():
    missing = set(quoted(3)) - defined_in("tests")
    assert quoted(3) and not missing, f"The map names {missing}, which no longer exist."
