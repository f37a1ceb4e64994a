"""Turn a notebook into the page that the site shows: titled, with exported code marked and clutter hidden."""

import ast
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import nbformat
import yaml
from nbformat.v4 import new_markdown_cell, new_raw_cell

from tools.layout import NBS

ARCHIVE = "dpate-tutorials.zip"
NBDEV_DIRECTIVE = re.compile(r"^#\| *(export[is]?|hide|hide_input|default_exp)\b *(\S*) *\n?", re.MULTILINE)
SOLUTION = "# Solution\n"
EXPLANATION = re.compile(r"<details>\s*<summary>.*?</summary>(.*)</details>\s*", re.DOTALL)
# An evidence page is read for its tables and figures, so the code that draws them starts folded.
FOLDED_CODE = {"code-fold": True, "code-summary": "Show the code"}


def front_matter(title: str, description: str = "", options: dict[str, Any] | None = None) -> str:
    """The header with which a Quarto page starts."""
    matter = {"title": title} | ({"description": description} if description else {}) | (options or {})
    return f"---\n{yaml.safe_dump(matter, allow_unicode=True)}---"


def _statements(source: str) -> list[ast.stmt]:
    """The statements of a cell. One with IPython's own syntax counts as having none, and is left alone."""
    try:
        return ast.parse(source).body
    except SyntaxError:
        return []


def _is_import(statement: ast.stmt) -> bool:
    if isinstance(statement, ast.If):  # such as `if TYPE_CHECKING:`
        return all(map(_is_import, statement.body + statement.orelse))
    return isinstance(statement, ast.Import | ast.ImportFrom) or ast.unparse(statement).startswith(
        "sys.path."
    )


def only_imports(source: str) -> bool:
    """Whether a cell does nothing but import."""
    statements = _statements(source)
    return bool(statements) and all(map(_is_import, statements))


def _only_asserts(statement: ast.stmt) -> bool:
    if isinstance(statement, ast.For | ast.If):
        return all(map(_only_asserts, statement.body + statement.orelse))
    return isinstance(statement, ast.Assert)


def _asserts(block: list[ast.stmt]) -> Iterator[ast.stmt]:
    """The statements that only assert. One that is all there is of an inner block has to stay."""
    for statement in block:
        if _only_asserts(statement):
            yield statement
            continue
        for part in [statement, *getattr(statement, "handlers", [])]:
            for inner in (getattr(part, name, []) for name in ("body", "orelse", "finalbody")):
                if not all(map(_only_asserts, inner)):
                    yield from _asserts(inner)


def without_asserts(source: str) -> str:
    """A cell's code with its checks left out."""
    hidden = {
        number
        for statement in _asserts(_statements(source))
        for number in range(statement.lineno, (statement.end_lineno or statement.lineno) + 1)
    }
    return "\n".join(
        line for number, line in enumerate(source.split("\n"), 1) if number not in hidden
    ).strip()


def _inside(attributes: str, *cells: Any) -> list[Any]:
    return [new_markdown_cell(f"::::: {{{attributes}}}"), *cells, new_markdown_cell(":::::")]


def _embed_html(cell: Any) -> None:
    """Pass HTML outputs on inside Markdown. For bare HTML, Quarto loads require.js and jQuery from a CDN."""
    for output in cell.outputs:
        if html := output.get("data", {}).pop("text/html", None):
            output.data["text/markdown"] = f"```{{=html}}\n{html}\n```"


def _shown(cells: list[Any], hide_asserts: bool) -> Iterator[Any]:
    """A notebook's cells as the site shows them."""
    while cells:
        cell = cells.pop(0)
        if cell.cell_type != "code":
            yield cell
            continue
        directives = dict(NBDEV_DIRECTIVE.findall(cell.source))
        is_solution = cell.source.startswith(SOLUTION)
        cell.source, cell.metadata = NBDEV_DIRECTIVE.sub("", cell.source).removeprefix(SOLUTION), {}
        _embed_html(cell)
        if hide_asserts:
            cell.source = without_asserts(cell.source)
        if "default_exp" in directives:
            module = f"dpate.{directives['default_exp']}"
            yield new_markdown_cell(f"*Code with a blue bar is the source of* `{module}`.")
        if (
            "hide" in directives
            or not cell.source.strip()
            or (only_imports(cell.source) and not cell.outputs)
        ):
            continue
        if "hide_input" in directives:
            cell.source = f"#| echo: false\n{cell.source}"
        if is_solution:
            explanation = []
            if cells and (found := EXPLANATION.fullmatch(cells[0].source)):
                explanation, cells = [new_markdown_cell(found[1].strip())], cells[1:]
            yield from _inside('.callout-tip collapse="true" title="Solution"', cell, *explanation)
        elif any(name.startswith("export") for name in directives):
            yield from _inside(".exported", cell)
        else:
            yield cell


TOP_PAGES = ("CONTRIBUTING.md", "SECURITY.md")


def _portable(markdown: str) -> str:
    """Markdown with what differs on the site: where the top folder's pages are, and equation numbers."""
    for name in TOP_PAGES:
        markdown = markdown.replace(f"../{name}", name.lower())
    return re.sub(r"\\tag\{([^{}]*)\}", r"\\qquad\\text{(\1)}", markdown)  # Pandoc's MathML drops \tag


def page_of(path: Path) -> Any:
    """The notebook at this path, as Quarto should render it."""
    name, notebook = path.relative_to(NBS), nbformat.read(path, 4)
    first, *rest = notebook.cells
    found = re.fullmatch(r"# ([^\n]+)\n+((?:> ?[^\n]*\n?)*)(.*)", first.source.strip() + "\n", re.DOTALL)
    if not found:
        raise ValueError(f"{name} has no title. Start it with a Markdown cell: '# Title', '> Description'.")
    section, description = name.parts[0], " ".join(line.lstrip("> ") for line in found[2].splitlines())
    notebook.nbformat_minor = 5
    notebook.cells = [
        new_raw_cell(front_matter(found[1], description, FOLDED_CODE if section == "evidence" else None)),
        new_markdown_cell(found[3]),
        *_shown(rest, hide_asserts=section == "tutorials"),
    ]
    if section == "tutorials":
        notebook.cells.append(new_markdown_cell(f"[Download the tutorials as notebooks](../{ARCHIVE})"))
    for cell in notebook.cells:
        if cell.cell_type == "markdown":
            cell.source = _portable(cell.source)
    return notebook
