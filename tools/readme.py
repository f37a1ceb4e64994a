"""Bring the headline figures in nbs/index.ipynb up to date, and write README.md and its figure from it."""

import base64
import contextlib
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import nbformat

from tools.layout import NBS, ROOT

INDEX = NBS / "index.ipynb"
FIGURE = "nbs/readme.png"
NOTICE = "<!-- Generated from nbs/index.ipynb by `make export`. Edit that file, not this one. -->"


def current_index() -> Any:
    """The notebook, with its hidden cell run again. That cell sets `headlines` from the stored results."""
    notebook = nbformat.read(INDEX, 4)
    (cell,) = (cell for cell in notebook.cells if cell.source.startswith("#| echo: false"))
    names: dict[str, Any] = {}
    with contextlib.chdir(INDEX.parent):
        exec(cell.source, names)
    cell.outputs[0].data["text/markdown"] = names["headlines"]
    return notebook


def _from_root(markdown: str) -> str:
    """Links that start in nbs/, made to start at the top of the checkout."""
    return re.sub(r"\]\((?!\w+:|#)", "](nbs/", markdown).replace("](nbs/../", "](")


def _blocks(cell: Any) -> Iterator[str | bytes]:
    if cell.cell_type == "markdown":
        yield _from_root(cell.source)
        return
    options = dict(re.findall(r"^#\| ([\w-]+): (.*)$", cell.source, re.MULTILINE))
    if options.get("echo") != "false":
        yield "```python\n" + re.sub(r"(?m)^#\|.*\n", "", cell.source) + "\n```"
    for output in cell.outputs:
        data = output.get("data", {"text/plain": output.get("text")})
        if "image/png" in data:
            yield f"![{options['fig-alt']}]({FIGURE})"
            yield base64.b64decode(data["image/png"])
        elif "text/markdown" in data:
            yield _from_root(data["text/markdown"])
        else:
            yield f"```text\n{data['text/plain'].rstrip()}\n```"


def files(notebook: Any) -> dict[Path, bytes]:
    """The contents of the README and of its one figure."""
    blocks = [block for cell in notebook.cells for block in _blocks(cell)]
    (figure,) = (block for block in blocks if isinstance(block, bytes))
    text = "\n\n".join([NOTICE, *(block.strip() for block in blocks if isinstance(block, str))]) + "\n"
    return {ROOT / "README.md": text.encode(), ROOT / FIGURE: figure}


def main() -> None:
    notebook = current_index()
    nbformat.write(notebook, INDEX)
    for path, content in files(notebook).items():
        path.write_bytes(content)


if __name__ == "__main__":
    main()
