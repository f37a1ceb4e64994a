"""A notebook's folder is its package, and imports between modules run one way."""

from pathlib import PurePosixPath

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
