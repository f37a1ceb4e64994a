"""The site is staged whole, with no broken link. `make docs` renders it, and `make check-docs` reads it."""

import posixpath
import re

import nbformat
import pytest
import yaml

from tools import docs, layout, pages, sidebar

THEOREMS = ["Privacy", "Utility", "Intervals", "Meta-analysis"]


@pytest.fixture(scope="module")
def stage(tmp_path_factory):
    return tmp_path_factory.mktemp("stage")


@pytest.fixture(scope="module")
def staged(stage):
    """The names of the staged pages."""
    return docs.stage_site(stage)


def prose(path):
    """A staged page's Markdown, with what its cells print as Markdown, and without its code blocks."""
    parts = [path.read_text("utf-8")]
    if path.suffix == ".ipynb":
        cells = nbformat.reads(parts.pop(), 4).cells
        parts += [cell.source for cell in cells if cell.cell_type == "markdown"]
        parts += [
            out.get("data", {}).get("text/markdown", "") for cell in cells for out in cell.get("outputs", [])
        ]
    return re.sub(r"(?ms)^```.*?^```", "", "\n\n".join(parts))


def anchors(markdown):
    """The identifiers that Pandoc gives to the headings."""
    for heading in re.findall(r"(?m)^#+ (.*)", markdown):
        words = re.sub(r"[^\w\s.-]", "", heading.lower()).split()
        given = re.search(r"\{#([\w-]+)", heading)
        yield given[1] if given else re.sub(r"^[^a-z]+", "", "-".join(words))


def test_no_link_is_broken(stage, staged):
    texts = {name: prose(stage / name) for name in staged}
    links = [(name, link) for name in staged for link in re.findall(r"\]\((?!\w+:)([^)\s]+)\)", texts[name])]
    assert len(links) > len(staged)
    broken = []
    for name, link in links:
        path, _, anchor = link.partition("#")
        target = posixpath.normpath(posixpath.join(posixpath.dirname(name), path)) if path else name
        if not (stage / target).is_file() or (anchor and anchor not in anchors(texts[target])):
            broken.append(f"{name}: {link}")
    assert not broken, "\n".join(broken)


def test_each_theorem_is_one_click_from_every_page(stage, staged):
    links = yaml.safe_load((stage / "_quarto.yml").read_text("utf-8"))["website"]["navbar"]["left"]
    assert [link["text"] for link in links] == THEOREMS
    assert all(link["href"] in staged for link in links)


def test_a_page_shows_its_exported_code_but_no_directive_and_no_cell_of_imports():
    cells = pages.page_of(layout.NBS / "theory" / "privacy" / "gdp.ipynb").cells
    code = [cell.source for cell in cells if cell.cell_type == "code"]
    assert any("def gaussian_sd(" in source for source in code)
    assert not any("#| export" in source or pages.only_imports(source) for source in code)


def test_no_tutorial_shows_an_assert(stage, staged):
    tutorials = [nbformat.read(stage / name, 4) for name in staged if name.startswith("tutorials/")]
    code = [cell.source for page in tutorials for cell in page.cells if cell.cell_type == "code"]
    assert code and not [source for source in code if re.search(r"(?m)^\s*assert ", source)]


@pytest.mark.parametrize(
    ("source", "shown"),
    [
        ("x = 1\nassert (\n    x\n)  # why\nx", "x = 1\nx"),
        ("for x in xs:\n    print(x)\n    assert x", "for x in xs:\n    print(x)"),
        ("for x in xs:\n    if x:\n        assert x\nxs", "xs"),
        ("try:\n    f()\nexcept E:\n    g()\n    assert h", "try:\n    f()\nexcept E:\n    g()"),
        ("if x:\n    f()\nelse:\n    assert y", "if x:\n    f()\nelse:\n    assert y"),
        ("print('assert x')", "print('assert x')"),
    ],
)
def test_hiding_asserts_leaves_code_that_runs(source, shown):
    assert pages.without_asserts(source) == shown


@pytest.mark.parametrize(
    ("source", "hidden"),
    [
        ("import sys\nsys.path.insert(0, '..')\nfrom a import b", True),
        ("import a\nif TYPE_CHECKING:\n    import b", True),
        ("import a\nLIMIT = 1", False),
        ("%time import a", False),
    ],
)
def test_only_a_cell_of_nothing_but_imports_is_hidden(source, hidden):
    assert pages.only_imports(source) == hidden


def test_the_sidebar_follows_the_folders_and_the_imports():
    def module(notebook, imports=""):
        return f"# File to edit: ../nbs/{notebook}\n{imports}"

    code = {
        "dpate._a.top": module("t/a/top.ipynb", "from .z import x"),
        "dpate._a.z": module("t/a/z.ipynb", "from .._new_one.base import x"),
        "dpate._new_one.base": module("t/new_one/base.ipynb"),
    }
    names = [
        "t/a/essay.ipynb",
        "t/a/top.ipynb",
        "t/a/z.ipynb",
        "t/new_one/base.ipynb",
        "t/x.ipynb",
        "t/y.ipynb",
    ]
    assert sidebar.fill([{"href": "t/y.ipynb"}, {"auto": "t"}], names, sidebar.import_depths(code)) == [
        {"href": "t/y.ipynb"},
        "t/x.ipynb",
        {"section": "New one", "contents": ["t/new_one/base.ipynb"]},
        {"section": "A", "contents": ["t/a/z.ipynb", "t/a/top.ipynb", "t/a/essay.ipynb"]},
    ]


def test_a_page_with_no_place_or_a_place_with_no_page_stops_the_build():
    with pytest.raises(ValueError, match="no place for b/2.md"):
        sidebar.fill([{"auto": "a"}], ["a/1.md", "b/2.md"], {})
    with pytest.raises(ValueError, match="names gone.md"):
        sidebar.fill([{"href": "gone.md"}], [], {})
