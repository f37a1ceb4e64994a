"""The faults that `tools.faults` plants. Each module here lists those of one part of dpate, as `FAULTS`."""

import importlib
import pkgutil
from typing import NamedTuple


class Fault(NamedTuple):
    module: str
    old: str
    new: str
    first: str = "replay"  # the test file to try first, which only saves time


def all_faults() -> dict[str, Fault]:
    """Every module's faults, by name."""
    modules = [
        importlib.import_module(f"{__name__}.{found.name}") for found in pkgutil.iter_modules(__path__)
    ]
    return {name: fault for module in modules for name, fault in module.FAULTS.items()}
