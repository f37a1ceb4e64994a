"""Read a numpydoc docstring, and write it as Markdown."""

import inspect
import re
import textwrap
from typing import Any

HEADING = re.compile(r"^(\w[\w ]*)\n-{3,}\n", re.MULTILINE)
# The sections that list names, each with a description indented below it.
LISTS = {"Parameters", "Other Parameters", "Attributes", "Returns", "Yields", "Raises", "Warns"}


def sections(thing: Any) -> dict[str, str]:
    """The text of each section by its heading. What comes before the first heading is under ""."""
    if not thing.__doc__:
        raise ValueError(f"{thing!r} is public and has no docstring. Add one in its notebook.")
    parts = ["", *HEADING.split(inspect.cleandoc(thing.__doc__))]
    return {heading: text.strip("\n") for heading, text in zip(parts[::2], parts[1::2], strict=True)}


def summary(thing: Any) -> str:
    """The first paragraph, on one line."""
    return " ".join(sections(thing)[""].split("\n\n")[0].split())


def entries(section: str) -> list[tuple[str, str]]:
    """The items of a list section: each one's first line, such as `zeta : float`, and its description."""
    items = re.findall(r"^(\S.*)((?:\n(?: .*|(?=\n)))*)", section, re.MULTILINE)
    return [(first, textwrap.dedent(description).strip()) for first, description in items]


def _definition(first_line: str, description: str) -> str:
    name, _, kind = first_line.replace("`", "").partition(" : ")
    term = f"**`{name}`**" + (f" : `{kind}`" if kind else "")
    return f"{term}\n\n:   {textwrap.indent(description, '    ').lstrip()}" if description else term


def _examples(section: str) -> str:
    """Each stretch of `>>>` lines and their output becomes one code block. The prose between stays prose."""
    stretches = re.compile(r"^>>>.*(?:\n.+|\n(?=\n>>>))*", re.MULTILINE)
    code = re.sub(r" *# doctest:.*", "", section)
    return stretches.sub(lambda found: f"\n```python\n{found[0].replace('<BLANKLINE>', '')}\n```", code)


def markdown(thing: Any) -> str:
    """The whole docstring."""
    blocks = []
    for heading, text in sections(thing).items():
        if heading:
            blocks.append(f"::: {{.docstring-section}}\n{heading}\n:::")
        if heading in LISTS:
            blocks += [_definition(*entry) for entry in entries(text)]
        else:
            blocks.append(_examples(text))
    return "\n\n".join(blocks)
