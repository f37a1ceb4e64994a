"""The package and the README are what the notebooks generate today."""

import os
import shutil
import subprocess
import sys
from importlib.metadata import version

import nbformat
import yaml

from tests.paths import ROOT
from tools import layout, readme


def test_the_package_is_the_export_of_the_notebooks(tmp_path):
    shutil.copytree(layout.NBS, tmp_path / "nbs", ignore=shutil.ignore_patterns("*.csv", "_*", ".*"))
    shutil.copy(ROOT / "settings.ini", tmp_path)
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    subprocess.run([sys.executable, "-m", "tools.export"], cwd=tmp_path, env=environment, check=True)
    fresh, stored = layout.sources(tmp_path / "dpate"), layout.sources()
    assert "dpate._modidx" not in fresh
    strays = sorted(stored.keys() - fresh.keys())
    assert not strays, f"No notebook exports {strays}: delete them from dpate/."
    stale = sorted(name for name in fresh if stored.get(name) != fresh[name])
    assert not stale, f"{stale} are out of step with nbs/: run `make export`."


def test_the_readme_is_the_index_page_with_current_figures():
    notebook = readme.current_index()
    assert notebook == nbformat.read(readme.INDEX, 4), "The headline figures are stale: run `make export`."
    stale = [path.name for path, content in readme.files(notebook).items() if path.read_bytes() != content]
    assert not stale, f"{stale} are out of step with nbs/index.ipynb: run `make export`."


def test_the_citation_has_the_current_version():
    assert yaml.safe_load((ROOT / "CITATION.cff").read_text("utf-8"))["version"] == version("dpate")
