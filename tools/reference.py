"""The site's reference pages, written from the code's signatures, docstrings and flags."""

import inspect
import re
import sys
from functools import cached_property
from typing import Any

import dpate
import dpate.datasets
from dpate._cli.flags import parsers
from dpate._cli.main import main
from tools import docstrings, layout
from tools.pages import front_matter

WIDTH = 80


def _page(title: str, description: str, blocks: list[str]) -> str:
    straight_quotes = {"from": "markdown-smart"}  # so that a quoted value can be copied into code
    return "\n\n".join([front_matter(title, description, straight_quotes), *blocks]) + "\n"


def _type(annotation: Any) -> str:
    text = annotation if isinstance(annotation, str) else inspect.formatannotation(annotation)
    return re.sub(r"\b(?:\w+\.)+(?=[A-Z])", "", text)


def _signature(name: str, thing: Any) -> str:
    signature, parts = inspect.signature(thing), []
    for parameter in signature.parameters.values():
        if parameter.name == "self" or parameter.name.startswith("_"):
            continue
        if parameter.kind is parameter.KEYWORD_ONLY and "*" not in parts:
            parts.append("*")
        part = str(parameter.replace(annotation=parameter.empty, default=parameter.empty))
        if parameter.annotation is not parameter.empty:
            part += f": {_type(parameter.annotation)}"
        parts.append(part if parameter.default is parameter.empty else f"{part} = {parameter.default!r}")
    silent = inspect.isclass(thing) or signature.return_annotation is signature.empty
    returns = "" if silent else f" -> {_type(signature.return_annotation)}"
    text = f"{name}({', '.join(parts)}){returns}"
    if len(text) > WIDTH:
        text = f"{name}(\n" + "".join(f"    {part},\n" for part in parts) + f"){returns}"
    return f"```python\n{text}\n```"


def members(thing: Any) -> dict[str, Any]:
    """A class's public methods and properties, with those that it inherits from dpate's own classes."""
    bases = [base for base in getattr(thing, "__mro__", ()) if base.__module__.startswith("dpate")]
    return {
        name: getattr(thing, name)
        for base in bases
        for name, member in vars(base).items()
        if not name.startswith("_")
        and (
            inspect.isfunction(member)
            or isinstance(member, property | cached_property | classmethod | staticmethod)
        )
    }


def _notebook(thing: Any) -> str | None:
    return layout.notebook_of(inspect.getsource(sys.modules[thing.__module__]))


def is_called(thing: Any) -> bool:
    """Whether users call it. They only read a result or a property, and only catch an exception."""
    if inspect.isclass(thing):
        return not issubclass(thing, Exception) and thing not in _results(list(_exported().values()))
    return not isinstance(thing, property | cached_property)


def _entry(path: str, thing: Any) -> list[str]:
    name = path.rpartition(".")[2]
    blocks = [f"## {name} {{#{_anchor(name)}}}", *([_signature(path, thing)] if is_called(thing) else [])]
    blocks.append(docstrings.markdown(thing))
    for member_name, member in members(thing).items():
        label = f"{name}.{member_name}"
        usage = (
            _signature(label, member)
            if is_called(member)
            else f"```python\n{label}: {_type(_returns(member))}\n```"
        )
        blocks += [f"### {label} {{#{_anchor(label)}}}", usage, docstrings.markdown(member)]
    return [*blocks, f"[Explanation and source of `{name}`](../{_notebook(thing)})"]


def _anchor(name: str) -> str:
    """Classes are marked, since `plan` and `Plan` would otherwise share an anchor."""
    return ("class-" if name[0].isupper() else "") + name.lower().replace(".", "-")


def _returns(member: Any) -> Any:
    return inspect.signature(getattr(member, "fget", getattr(member, "func", member))).return_annotation


def _results(things: list[Any]) -> list[type]:
    """dpate's classes that these functions return, or that their results hold."""
    found: list[type] = []
    queue: list[tuple[Any, Any]] = [(f, _returns(f)) for f in things if inspect.isfunction(f)]
    while queue:
        owner, annotation = queue.pop(0)
        for word in re.findall(r"\w+", _type(annotation)):
            cls = vars(sys.modules[owner.__module__]).get(word)
            if inspect.isclass(cls) and cls.__module__.startswith("dpate") and cls not in found:
                found.append(cls)
                fields = inspect.get_annotations(cls).items()
                queue += [(cls, kind) for name, kind in fields if not name.startswith("_")]
    return found


def _exported() -> dict[str, Any]:
    things = {f"dpate.{name}": getattr(dpate, name) for name in dpate.__all__ if name != "datasets"}
    return things | {f"dpate.datasets.{n}": getattr(dpate.datasets, n) for n in dpate.datasets.__all__}


def public() -> dict[str, Any]:
    """Every public name, and the classes of the results that its functions return."""
    things = _exported()
    return things | {
        cls.__name__: cls for cls in _results(list(things.values())) if cls not in things.values()
    }


def _listing(things: dict[str, Any]) -> list[str]:
    rows = ["| Name | Purpose |", "|---|---|"]
    for path, thing in things.items():
        name, purpose = path.rpartition(".")[2], docstrings.summary(thing)
        rows.append(f"| [`{name}`](#{_anchor(name)}) | {purpose} |")
    convention = (
        "The tests run every example. Where one uses the name that it describes, import that name first."
    )
    return [
        "\n".join(rows),
        convention,
        *(block for path, thing in things.items() for block in _entry(path, thing)),
    ]


def _commands() -> list[str]:
    blocks = []
    for parser in parsers().values():
        blocks += [f"## {parser.prog}", f"```default\n{parser.format_help().rstrip()}\n```"]
    codes = _notebook(main)
    return [f"Each command's `--help`. [Running the command line](../{codes}) lists the exit codes.", *blocks]


def pages() -> dict[str, str]:
    """The Markdown of each reference page, by its file name."""
    datasets = {path: thing for path, thing in public().items() if path.startswith("dpate.datasets.")}
    top = {path: thing for path, thing in public().items() if path not in datasets}
    return {
        "python.md": _page(
            "Python API", "Every name in dpate, and what its functions return.", _listing(top)
        ),
        "datasets.md": _page("dpate.datasets", docstrings.summary(dpate.datasets), _listing(datasets)),
        "command-line.md": _page("Command line", "Every command and flag.", _commands()),
    }
