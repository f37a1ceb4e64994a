"""Where the notebooks are, which module each one exports, and what each module imports."""

import ast
import re
from collections.abc import Iterator
from importlib.util import resolve_name
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
NBS = ROOT / "nbs"
PACKAGE = ROOT / "dpate"

# The parts of dpate, from the foundations up. Each may import only from those before it.
LAYERS = [
    "dpate._arguments",
    "dpate._arrays",
    "dpate._privacy",
    "dpate._files",
    "dpate._rows",
    "dpate._execution",
    "dpate._study",
    "dpate.datasets",
    "dpate._estimators",
    "dpate._mechanisms",
    "dpate._display",
    "dpate._results",
    "dpate._analysis",
    "dpate",
    "dpate._cli",
]


def notebooks() -> list[Path]:
    """Every notebook, in alphabetical order."""
    return sorted(path for path in NBS.rglob("*.ipynb") if ".ipynb_checkpoints" not in path.parts)


def layer_of(module: str) -> str:
    """The part of dpate that a module belongs to, such as `dpate._files` for `dpate._files.cells`."""
    return ".".join(module.split(".")[:2])


def sources(package: Path = PACKAGE) -> dict[str, str]:
    """The code of each module, by its dotted name. A package's own file is named `PACKAGE.__init__`."""
    return {
        ".".join(path.relative_to(package.parent).with_suffix("").parts): path.read_text("utf-8")
        for path in sorted(package.rglob("*.py"))
    }


def notebook_of(source: str) -> str | None:
    """The notebook that a module's code was exported from, as a path inside nbs/."""
    found = re.search(r"File to edit: \S*?nbs/(\S+\.ipynb)", source)
    return found[1] if found else None


def imported_names(module: str, source: str) -> Iterator[str]:
    """The full name of all that a module imports: at the top, in a function, or only for type checking."""
    package = module.rpartition(".")[0]
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            home = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{home}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Call) and ast.unparse(node.func).endswith("import_module"):
            yield from (str(name.value) for name in node.args[:1] if isinstance(name, ast.Constant))


def import_graph(code: dict[str, str]) -> dict[str, set[str]]:
    """For each of these modules, the others among them that it imports."""
    modules = {name.removesuffix(".__init__") for name in code}
    graph = {}
    for name, source in code.items():
        module = name.removesuffix(".__init__")
        homes = {
            full if full in modules else full.rpartition(".")[0] for full in imported_names(name, source)
        }
        graph[module] = (homes & modules) - {module}
    return graph
