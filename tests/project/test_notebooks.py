"""Every notebook runs from top to bottom, each in a process of its own."""

import contextlib
import multiprocessing
import os
import sys
from multiprocessing import forkserver

import nbformat
import pytest

from tools.layout import NBS, notebooks

HUNG_AFTER_SECONDS = 600
SETTINGS = {"MPLBACKEND": "Agg", "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}
# Importing these takes longer than most notebooks do, so a server imports them once and forks.
LIBRARIES = [
    "matplotlib.pyplot",
    "nbdev.test",
    "nbformat",
    "opendp.prelude",
    "pandas",
    "pytest",
    "scipy.stats",
    "sklearn.ensemble",
    "sklearn.linear_model",
]


def execute(notebook, log):
    from nbdev.test import test_nb

    with log.open("w", encoding="utf-8") as stream, contextlib.redirect_stderr(stream):
        passed, _ = test_nb(notebook, basepath=NBS.parent)
    for worker in multiprocessing.active_children():  # an idle pool would hold this process open
        worker.terminate()
    sys.exit(0 if passed else 1)


@pytest.fixture(scope="session")
def run(tmp_path_factory):
    """A function that runs a notebook, and returns its traceback, or None if it passed."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(LIBRARIES)
    with pytest.MonkeyPatch.context() as patch:
        for name, value in SETTINGS.items():
            patch.setitem(os.environ, name, value)
        forkserver.ensure_running()

    def run(notebook):
        log = tmp_path_factory.mktemp("notebook") / "log"
        log.touch()
        process = context.Process(target=execute, args=(notebook, log))
        process.start()
        process.join(HUNG_AFTER_SECONDS)
        if process.is_alive():
            process.kill()
            return f"{notebook.name} hangs."
        return f"Exit code {process.exitcode}\n{log.read_text('utf-8')}" if process.exitcode else None

    return run


@pytest.mark.parametrize("notebook", notebooks(), ids=lambda path: path.relative_to(NBS).as_posix())
def test_notebook_runs(run, notebook):
    if failure := run(notebook):
        pytest.fail(failure, pytrace=False)


@pytest.mark.parametrize(
    ("cell", "message"),
    [
        ("assert total == 3, 'wrong total'", "wrong total"),
        ("#| code-fold: true\nassert total == 3, 'wrong solution'", "wrong solution"),
        ("total = (", "SyntaxError"),
        ("import os; os._exit(7)", "Exit code 7"),
    ],
)
def test_a_failing_cell_fails_its_notebook(run, tmp_path, cell, message):
    cells = [nbformat.v4.new_code_cell(source) for source in ("total = 1 + 1", cell, "total")]
    nbformat.write(nbformat.v4.new_notebook(cells=cells), tmp_path / "broken.ipynb")
    assert message in run(tmp_path / "broken.ipynb")
