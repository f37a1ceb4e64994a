"""What is generated matches the notebooks, and the notebooks keep the project's rules."""

import ast
import re
import shutil
import subprocess
import sys
from importlib.metadata import version

import nbformat
import pytest
import yaml
from IPython.core.inputtransformer2 import TransformerManager

import dpate
from tools import docs, readme, reference
from tools.check_site import LEAK
from tools.docs import NBS, ROOT

NOTEBOOKS = {path.relative_to(NBS).as_posix(): nbformat.read(path, 4) for path in docs.notebooks()}
# How a release is shown comes after what it is, so its methods may import these when they are called.
DISPLAY = {"dpate._display.prose", "dpate._display.plots"}


def sources(package):
    return {path.relative_to(package).as_posix(): path.read_text("utf-8") for path in package.rglob("*.py")}


def test_the_package_is_the_export_of_the_notebooks(tmp_path):
    shutil.copytree(NBS, tmp_path / "nbs", ignore=shutil.ignore_patterns("results", "_*", ".*"))
    shutil.copy(ROOT / "settings.ini", tmp_path)
    export = "from nbdev.doclinks import nbdev_export; nbdev_export.__wrapped__()"
    subprocess.run([sys.executable, "-c", export], cwd=tmp_path, check=True)
    fresh, stored = sources(tmp_path / "dpate"), sources(ROOT / "dpate")
    strays = sorted(stored.keys() - fresh.keys())
    assert not strays, f"No notebook exports {strays}: delete them from dpate/."
    stale = sorted(name for name in fresh if stored.get(name) != fresh[name])
    assert not stale, f"{stale} are out of step with nbs/: run `make export`."


def test_the_readme_is_the_index_page_with_current_figures():
    notebook = readme.current_index()
    assert notebook == NOTEBOOKS["index.ipynb"], "The headline figures are stale: run `make export`."
    stale = [path.name for path, content in readme.files(notebook).items() if path.read_bytes() != content]
    assert not stale, f"{stale} are out of step with nbs/index.ipynb: run `make export`."


def test_the_citation_has_the_current_version():
    assert yaml.safe_load((ROOT / "CITATION.cff").read_text("utf-8"))["version"] == version("dpate")


def code(notebook):
    return [cell.source for cell in notebook.cells if cell.cell_type == "code"]


def module_of(notebook):
    found = re.search(r"^#\| *default_exp (\S+)", "\n".join(code(notebook)), re.MULTILINE)
    return f"dpate.{found[1]}" if found else None


def imports(node, in_function=False):
    """Each dotted name that the code imports, and whether it waits for a call to do so."""
    if isinstance(node, ast.Import):
        yield from ((alias.name, in_function) for alias in node.names)
    elif isinstance(node, ast.ImportFrom):
        yield from ((f"{node.module}.{alias.name}", in_function) for alias in node.names)
    for child in ast.iter_child_nodes(node):
        yield from imports(child, in_function or isinstance(node, ast.FunctionDef))


def late_imports(notebooks):
    """Pairs of a notebook and a later one that it imports from."""
    homes = {module_of(notebook): name for name, notebook in notebooks.items()}
    order = list(notebooks)
    for name, notebook in notebooks.items():
        if module_of(notebook) in (None, "dpate.__init__"):
            continue
        shows_itself = module_of(notebook) == "dpate._results.release"
        for source in code(notebook):
            for target, lazy in imports(ast.parse(TransformerManager().transform_cell(source))):
                module = target if target in homes else target.rpartition(".")[0]
                allowed = module not in homes or (lazy and shows_itself and module in DISPLAY)
                if not allowed and order.index(homes[module]) > order.index(name):
                    yield name, homes[module]


def test_notebooks_import_only_from_earlier_ones():
    assert not list(late_imports(NOTEBOOKS))


@pytest.mark.parametrize(
    ("line", "is_late"),
    [
        ("from dpate._display.plots import draw", True),
        ("from dpate._results import plots", True),
        ("import dpate._display.plots", True),
        ("def show():\n    from dpate._display.plots import draw", False),
        ("def pool():\n    from dpate.last import total", True),
        ("import numpy", False),
    ],
)
def test_a_late_import_is_noticed(line, is_late):
    def notebook(module, source=""):
        cell = nbformat.v4.new_code_cell(f"#| default_exp {module}\n{source}")
        return nbformat.v4.new_notebook(cells=[cell])

    notebooks = {
        "1": notebook("_results.release", line),
        "2": notebook("_display.plots"),
        "3": notebook("last"),
    }
    assert bool(list(late_imports(notebooks))) == is_late


def test_no_two_notebooks_share_a_number():
    numbers = [name.partition("_")[0] for name in NOTEBOOKS if re.search(r"(^|/)\d", name)]
    assert len(numbers) == len(set(numbers))


def test_no_module_imports_anothers_private_name():
    borrowed = [
        (name, alias.name)
        for name, text in sources(ROOT / "dpate").items()
        for node in ast.walk(ast.parse(text))
        if isinstance(node, ast.ImportFrom)
        for alias in node.names
        if alias.name.startswith("_")
    ]
    assert not borrowed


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
    pages = {name: "\n".join(shown(notebook)) for name, notebook in NOTEBOOKS.items()}
    for path in [*ROOT.glob("*.md"), *NBS.rglob("*.csv"), *NBS.rglob("*.json")]:
        pages[str(path.relative_to(ROOT))] = path.read_text("utf-8")
    leaks = {name: found[0] for name, text in pages.items() if (found := LEAK.search(text))}
    assert not leaks


@pytest.mark.parametrize("name", [name for name in NOTEBOOKS if re.match(r"tutorials/\d", name)])
def test_each_exercise_has_a_folded_solution_that_asserts(name):
    cells = NOTEBOOKS[name].cells
    exercises = [i for i, cell in enumerate(cells) if "### Exercise" in cell.source]
    assert len(exercises) in (2, 3)
    for i in exercises:
        solution, explanation = cells[i + 1 : i + 3]
        assert solution.source.startswith(docs.SOLUTION) and "assert " in solution.source
        assert docs.EXPLANATION.fullmatch(explanation.source)
        folded = solution.metadata.get("jupyter") == {"source_hidden": True, "outputs_hidden": True}
        assert folded, "Collapse the solution's code and output in JupyterLab, and save."


def test_the_reference_has_every_public_name():
    pages = reference.pages()
    for name in set(dpate.__all__) - {"datasets"} | {"MetaAnalysis", "Plan", "Inspection"}:
        assert f"\n## {name} " in pages["python.md"]
    for name in dpate.datasets.__all__:
        assert f"\n## {name} " in pages["datasets.md"]
    for text in ["### Ledger.remaining", "Release.from_json(text", "noise_sd: float", "| `noise_sd` |"]:
        assert text in pages["python.md"]
    assert "--covariates" in pages["command-line.md"]


def test_a_page_with_no_place_in_the_sidebar_stops_the_build():
    entries = [{"section": "A", "contents": [{"auto": "2*"}]}, {"auto": "[12]*"}]
    assert docs.sidebar(entries, ["1.md", "2.md"]) == [{"section": "A", "contents": ["2.md"]}, "1.md"]
    with pytest.raises(ValueError, match="no place for 3.md"):
        docs.sidebar(entries, ["1.md", "3.md"])


def test_the_site_builds_with_its_code_shown_and_no_broken_link(tmp_path, capfd):
    pages = docs.stage_site(tmp_path)
    site = docs.render(tmp_path)
    assert not re.findall(r"(?im)^warn.*", "".join(capfd.readouterr()))
    assert set(NOTEBOOKS) < set(pages)
    assert all((site / page).with_suffix(".html").is_file() for page in pages)
    proof = re.sub(r"<[^>]+>", "", (site / "10_gdp.html").read_text("utf-8"))
    assert "def gaussian_sd(" in proof and "#|" not in proof
