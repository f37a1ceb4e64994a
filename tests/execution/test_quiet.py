"""Silence holds when threads overlap, hides nothing of the caller's, and leaves the process as it was."""

import os
import subprocess
import sys
import threading
import warnings
from contextlib import contextmanager

import pytest

from dpate._execution.quiet import quiet, supervising
from dpate._execution.tables import RunSettings


@contextmanager
def another_thread_on_private_rows(then=lambda: None):
    """Another thread is inside `quiet` for the whole block, and calls `then` before it leaves."""
    inside, leave = threading.Event(), threading.Event()

    def work():
        with quiet():
            inside.set()
            leave.wait()
            then()

    thread = threading.Thread(target=work)
    thread.start()
    inside.wait()
    try:
        yield
    finally:
        leave.set()
        thread.join()


def warn(text):
    warnings.warn(text, stacklevel=1)


def test_a_private_warning_is_dropped_when_another_thread_restores_the_callers_filters():
    with warnings.catch_warnings(record=True, action="always") as seen:
        before = list(warnings.filters)
        library = warnings.catch_warnings(action="ignore")
        library.__enter__()
        with another_thread_on_private_rows(then=lambda: warn("row 17")):
            library.__exit__(None, None, None)
        warn("afterwards")
        assert warnings.filters == before
    assert [str(warning.message) for warning in seen] == ["afterwards"]


def test_warnings_are_not_left_off_when_another_thread_restores_our_filters():
    with warnings.catch_warnings(record=True, action="always") as seen:
        library = warnings.catch_warnings()
        with another_thread_on_private_rows():
            library.__enter__()
        library.__exit__(None, None, None)
        warn("afterwards")
    assert [str(warning.message) for warning in seen] == ["afterwards"]


def test_a_thread_that_a_model_starts_is_silent(capfd):
    with warnings.catch_warnings(record=True, action="always") as seen, quiet():
        helper = threading.Thread(target=lambda: (print("row 17"), warn("row 17")))
        helper.start()
        helper.join()
    assert not seen and capfd.readouterr() == ("", "")


def test_the_callers_error_filter_does_not_make_a_model_fail():
    with warnings.catch_warnings(action="error"):
        with quiet():
            warn("did not converge")
        with pytest.raises(UserWarning):
            warn("afterwards")


def test_an_error_is_raised_only_once_the_other_tasks_have_stopped():
    finished, inside = [], threading.Event()

    def straggler():
        with quiet():
            inside.set()
            threading.Event().wait(0.05)
            finished.append(True)

    with pytest.raises(KeyError), supervising():
        threading.Thread(target=straggler).start()
        inside.wait()
        raise KeyError
    assert finished


OVERLAPPING = """
import sys, threading
import sklearn.ensemble
from threadpoolctl import threadpool_info
from dpate._execution.quiet import quiet

def limits():
    return [pool["num_threads"] for pool in threadpool_info()]

def start():
    inside, leave = threading.Event(), threading.Event()
    def work():
        with quiet():
            inside.set(), leave.wait(), seen.extend(limits()), print("row 17")
    thread = threading.Thread(target=work, daemon=True)
    thread.start(), inside.wait()
    return lambda: (leave.set(), thread.join())

before, seen = limits(), []
for finish in [start(), start()]:  # the first thread in is also the first out
    finish()
print(limits() == before)
start()
print(set(seen))
raise KeyError("for the caller")
"""


def test_overlapping_threads_are_each_held_to_one_thread_and_the_callers_error_is_heard():
    done = subprocess.run(
        [sys.executable, "-c", OVERLAPPING],
        env=os.environ | {"OMP_NUM_THREADS": "2", "OPENBLAS_NUM_THREADS": "2"},
        capture_output=True,
        text=True,
    )
    assert done.stdout.split() == ["True", "{1}"]
    assert "KeyError: 'for the caller'" in done.stderr


def test_the_progress_bar_takes_a_description(capsys):
    assert list(RunSettings(0, progress=True).watch(range(3), 3, description="Boosting")) == [0, 1, 2]
    assert "Boosting   0%" in capsys.readouterr().err
