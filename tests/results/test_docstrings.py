"""The examples in the docstrings of the results and the analyses run, and `help(dpate)` has one too."""

import doctest

import matplotlib.pyplot as plt
import pytest

import dpate

HOMES = ("dpate._analysis", "dpate._results", "dpate._display")
NAMES = [name for name in dpate.__all__ if getattr(getattr(dpate, name), "__module__", "").startswith(HOMES)]


@pytest.mark.parametrize("thing", [dpate, *(getattr(dpate, name) for name in NAMES)], ids=["dpate", *NAMES])
def test_the_examples_run(thing):
    runner = doctest.DocTestRunner()
    for example in doctest.DocTestFinder().find(thing, globs={}):
        runner.run(example)
    plt.close("all")
    assert runner.tries and not runner.failures


@pytest.mark.parametrize("convert", [dpate.zeta_to_epsilon, dpate.epsilon_to_zeta])
@pytest.mark.parametrize("arguments", [(-1, 1e-5), ("1", 1e-5), (1, 0), (1, None)])
def test_the_conversions_check_their_arguments(convert, arguments):
    with pytest.raises(ValueError, match="positive number|delta"):
        convert(*arguments)
