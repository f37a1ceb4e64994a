"""A notebook's folder is its package, and imports between modules run one way."""

from graphlib import CycleError, TopologicalSorter
from pathlib import PurePosixPath

import pytest

from tools import layout

SOURCES = layout.sources()
# These two are public, so they have no underscore, and one of them is the package itself.
PUBLIC_MODULES = {
    "internals/datasets.ipynb": "dpate.datasets",
    "internals/public_names.ipynb": "dpate.__init__",
}


def test_a_notebooks_folder_is_its_package():
    exported = {layout.notebook_of(source): module for module, source in SOURCES.items() if source.strip()}
    assert exported.keys() >= PUBLIC_MODULES.keys()
    for notebook, module in exported.items():
        section, *path = PurePosixPath(notebook).with_suffix("").parts
        assert section in ("theory", "internals"), f"{notebook} is not in a folder that is exported."
        assert module == PUBLIC_MODULES.get(notebook, "dpate._" + ".".join(path))


def test_no_module_imports_anothers_private_name():
    borrowed = [
        (module, name)
        for module, source in SOURCES.items()
        for name in layout.imported_names(module, source)
        if name.startswith("dpate.") and name not in layout.LAYERS
        if name.rpartition(".")[2].startswith("_") and not name.endswith("__")
    ]
    assert not borrowed


def imports_against_the_layers(sources):
    """Each pair of a module and one that it imports from a later layer."""
    place = layout.LAYERS.index
    return [
        (module, imported)
        for module, imports in layout.import_graph(sources).items()
        for imported in sorted(imports)
        if place(layout.layer_of(imported)) > place(layout.layer_of(module))
    ]


def circle(sources):
    """Some modules that import each other in a circle, or None."""
    try:
        TopologicalSorter(layout.import_graph(sources)).prepare()
    except CycleError as error:
        return error.args[1]
    return None


def test_a_package_imports_only_from_those_before_it():
    layers = {layout.layer_of(module) for module in layout.import_graph(SOURCES)}
    assert layers == set(layout.LAYERS), "Give each package its place in LAYERS, in tools/layout.py."
    assert not imports_against_the_layers(SOURCES)


def test_no_modules_import_each_other_in_a_circle():
    assert circle(SOURCES) is None


@pytest.mark.parametrize(
    "source",
    [
        "from dpate._results.release import Release",
        "from .._results.release import Release",
        "from .._results import release",
        "import dpate._results.release",
        "def draw():\n    from dpate._results.release import Release",
        "if TYPE_CHECKING:\n    from dpate._results.release import Release",
        "importlib.import_module('dpate._results.release')",
    ],
)
def test_every_way_of_importing_is_noticed(source):
    sources = {"dpate._display.plots": source, "dpate._results.release": "from .._display.plots import draw"}
    assert imports_against_the_layers(sources) == [("dpate._display.plots", "dpate._results.release")]
    assert set(circle(sources)) == set(sources)
