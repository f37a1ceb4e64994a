"""The reference has every public name, and every example in a docstring runs."""

import doctest
import importlib
import inspect
from dataclasses import is_dataclass

import matplotlib.pyplot as plt
import pytest

import dpate
from tools import docstrings, layout, reference

WITH_EXAMPLES = [name.removesuffix(".__init__") for name, code in layout.sources().items() if ">>> " in code]
PUBLIC = {f"{thing.__module__}.{thing.__name__}": thing for thing in reference.public().values()}


@pytest.mark.parametrize("module", WITH_EXAMPLES)
def test_the_examples_run(module, tmp_path, monkeypatch):
    """A public one starts with only the name that it describes, as the reference tells its reader."""
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("Agg")
    runner, report = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE), []
    for examples in doctest.DocTestFinder().find(importlib.import_module(module)):
        if thing := PUBLIC.get(examples.name) or PUBLIC.get(examples.name.rpartition(".")[0]):
            examples.globs = {"__name__": "__main__", thing.__name__: thing}
        runner.run(examples, out=report.append)
    plt.close("all")
    assert runner.tries and not runner.failures, "".join(report)


def test_the_reference_has_every_public_name():
    pages = reference.pages()
    for name in set(dpate.__all__) - {"datasets"} | {"MetaAnalysis", "Plan", "Inspection"}:
        assert f"\n## {name} " in pages["python.md"]
    for name in dpate.datasets.__all__:
        assert f"\n## {name} " in pages["datasets.md"]
    for text in ["### Ledger.remaining", "Release.from_json(text"]:
        assert text in pages["python.md"]
    assert "--covariates" in pages["command-line.md"]


def test_a_docstring_becomes_definitions_and_code_blocks():
    def halve():
        """Halve a number.

        Parameters
        ----------
        x : float
            The number.

            It may be negative.
        exact : bool
            Whether to keep a fraction.

        Examples
        --------
        An even number:

        >>> halve(2)  # doctest: +SKIP
        1
        """

    assert [block.strip() for block in docstrings.markdown(halve).split("\n\n")] == [
        "Halve a number.",
        "::: {.docstring-section}\nParameters\n:::",
        "**`x`** : `float`",
        ":   The number.",
        "It may be negative.",
        "**`exact`** : `bool`",
        ":   Whether to keep a fraction.",
        "::: {.docstring-section}\nExamples\n:::",
        "An even number:",
        "```python\n>>> halve(2)\n1\n```",
    ]


def gaps(thing):
    """What a public docstring lacks."""
    sections = docstrings.sections(thing)
    if "Examples" not in sections or ">>> " not in sections["Examples"]:
        yield "an example"
    listed = "\n".join(sections.get(heading, "") for heading in ("Parameters", "Attributes"))
    described = {
        name.strip("* ") for first, _ in docstrings.entries(listed) for name in first.split(":")[0].split(",")
    }
    names = []
    if is_dataclass(thing) and not reference.is_called(thing) and not described:
        yield "Attributes"
    if reference.is_called(thing):
        signature = inspect.signature(thing)
        names = list(signature.parameters)
        if (
            not inspect.isclass(thing)
            and signature.return_annotation is not None
            and "Returns" not in sections
        ):
            yield "Returns"
    yield from (name for name in names if name not in {"self", *described} and not name.startswith("_"))


def test_every_public_name_has_its_parameters_its_result_and_an_example():
    lacking = {name: list(gaps(thing)) for name, thing in reference.public().items()}
    for name, thing in reference.public().items():
        for member_name, member in reference.members(thing).items():
            if reference.is_called(member):  # a class's own example may show its methods
                lacking[f"{name}.{member_name}"] = [gap for gap in gaps(member) if gap != "an example"]
    assert not any(lacking.values()), "\n".join(f"{name} lacks {gap}" for name, gap in lacking.items() if gap)
