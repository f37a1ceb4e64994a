"""The notebooks keep the project's rules for what a reader is shown."""

import re

import nbformat
import pytest

from tools import pages
from tools.check_site import LEAK
from tools.layout import NBS, ROOT, notebooks

NOTEBOOKS = {path.relative_to(NBS).as_posix(): nbformat.read(path, 4) for path in notebooks()}


def code(notebook):
    return [cell.source for cell in notebook.cells if cell.cell_type == "code"]


def test_tutorials_use_only_public_names():
    tutorials = [name for name in NOTEBOOKS if name.startswith("tutorials/") or name == "index.ipynb"]
    assert not [name for name in tutorials if re.search(r"dpate\._[a-z]", "".join(code(NOTEBOOKS[name])))]


def shown(notebook):
    """A notebook's prose and stored output."""
    for cell in notebook.cells:
        if cell.cell_type == "markdown":
            yield cell.source
        for output in cell.get("outputs", []):
            if output.output_type == "error":
                yield "Traceback (most recent call last)"
            yield output.get("text", "")
            yield from (text for kind, text in output.get("data", {}).items() if kind.startswith("text/"))


def test_no_page_shows_a_local_path_or_a_traceback():
    texts = {name: "\n".join(shown(notebook)) for name, notebook in NOTEBOOKS.items()}
    for path in [*ROOT.glob("*.md"), *NBS.rglob("*.csv"), *NBS.rglob("*.json")]:
        texts[str(path.relative_to(ROOT))] = path.read_text("utf-8")
    leaks = {name: found[0] for name, text in texts.items() if (found := LEAK.search(text))}
    assert not leaks


@pytest.mark.parametrize("name", [name for name in NOTEBOOKS if re.match(r"tutorials/\d", name)])
def test_each_exercise_has_a_folded_solution_that_asserts(name):
    cells = NOTEBOOKS[name].cells
    exercises = [i for i, cell in enumerate(cells) if "### Exercise" in cell.source]
    assert len(exercises) in (2, 3)
    for i in exercises:
        solution, explanation = cells[i + 1 : i + 3]
        assert solution.source.startswith(pages.SOLUTION) and "assert " in solution.source
        assert pages.EXPLANATION.fullmatch(explanation.source)
        folded = solution.metadata.get("jupyter") == {"source_hidden": True, "outputs_hidden": True}
        assert folded, "Collapse the solution's code and output in JupyterLab, and save."
