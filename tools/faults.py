"""Plant privacy faults, one at a time, in a copy of the checkout, and check that the tests catch each.

A fault goes into the notebook and its exported module alike, so the check on stale exports cannot be what
catches it. Run `python -m tools.faults` for all of them, or name some. It fails if any survives, or no longer
fits the source.
"""

import argparse
import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

from tools.planted import Fault, all_faults

ROOT = Path(__file__).parents[1]
PRIVACY_TESTS = [
    *(f"tests/mechanisms/test_{name}.py" for name in ("replay", "sensitivity", "hostile", "audit")),
    "tests/privacy/test_noise.py",
]
# It checks that the source has no fault planted in it, so it would catch every one for the wrong reason.
OWN_TEST = "test_every_fault_fits_the_source"


FAULTS = all_faults()


def planted(fault: Fault, root: Path) -> dict[Path, str]:
    """The faulty text of the module and its notebook. Raises LookupError unless it fits each once."""
    module = root / "dpate" / f"{fault.module}.py"
    code = module.read_text("utf-8")
    notebook = root / "nbs" / re.findall(r"File to edit: \S*nbs/(\S+\.ipynb)", code)[0]
    content = json.loads(notebook.read_text("utf-8"))
    cells = [cell for cell in content["cells"] if re.match(r"#\| ?export", "".join(cell["source"]))]
    counts = code.count(fault.old), sum("".join(cell["source"]).count(fault.old) for cell in cells)
    if counts != (1, 1):
        raise LookupError(f"{fault.old!r} is {counts} times in the module and notebook, not once each")
    for cell in cells:
        cell["source"] = "".join(cell["source"]).replace(fault.old, fault.new).splitlines(keepends=True)
    text = json.dumps(content, indent=1, ensure_ascii=False, sort_keys=True) + "\n"
    return {module: code.replace(fault.old, fault.new), notebook: text}


def _python(copy: Path, *arguments: str) -> subprocess.CompletedProcess[str]:
    # Without bytecode, a fault cannot outlive its source in a cache.
    settings = os.environ | {"PYTHONPATH": str(copy), "PYTHONDONTWRITEBYTECODE": "1", "COLUMNS": "220"}
    return subprocess.run(
        [sys.executable, *arguments], cwd=copy, env=settings, capture_output=True, text=True
    )


def _pytest(copy: Path, *arguments: str) -> str | None:
    """The first test that fails, if any does, and why."""
    done = _python(copy, "-m", "pytest", "-x", "--tb=no", "-rf", "-k", f"not {OWN_TEST}", *arguments)
    failed = re.findall(r"^FAILED (.+)$", done.stdout, re.MULTILINE)
    if done.returncode and not failed:
        raise RuntimeError(f"The tests could not run:\n{done.stdout}{done.stderr}")
    return failed[0] if failed else None


def trial(fault: Fault, copy: Path) -> str | None:
    """The test that catches a fault: one that fails with it, and passes without."""
    faulty = planted(fault, copy)
    sound = {path: path.read_text("utf-8") for path in faulty}
    try:
        for path, text in faulty.items():
            path.write_text(text, "utf-8")
        likeliest = [str(path.relative_to(copy)) for path in copy.glob(f"tests/**/test_{fault.first}.py")]
        order = list(dict.fromkeys([*likeliest, *PRIVACY_TESTS]))
        caught = _pytest(copy, *order) or _pytest(copy, *(f"--ignore={path}" for path in order))
    finally:
        for path, text in sound.items():
            path.write_text(text, "utf-8")
    if caught and _pytest(copy, caught.partition(" - ")[0]):
        raise RuntimeError(f"{caught} fails without the fault too. Make the tests pass first.")
    return caught


def main(argv: Sequence[str] | None = None) -> int:
    flags = argparse.ArgumentParser(description=__doc__, epilog=f"The faults: {', '.join(FAULTS)}.")
    flags.add_argument("names", nargs="*", metavar="FAULT")
    names = flags.parse_args(argv).names or list(FAULTS)
    if unknown := [name for name in names if name not in FAULTS]:
        flags.error(f"there is no fault called {unknown[0]}; --help lists them")
    n_caught = 0
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder).resolve() / "dpate"
        leave = shutil.ignore_patterns(".venv", ".*_cache", "__pycache__", "_docs", "_proc", "build", "dist")
        shutil.copytree(ROOT, copy, symlinks=True, ignore=leave)
        imported = _python(copy, "-P", "-c", "import dpate; print(dpate.__file__)").stdout.strip()
        if not Path(imported).is_relative_to(copy):
            sys.exit(f"The copy's tests would import dpate from {imported or 'nowhere'}, not from the copy.")
        for name in names:
            try:
                test = trial(FAULTS[name], copy)
            except (LookupError, RuntimeError) as error:
                print(f"NOT TRIED {name}: {error}", flush=True)
                continue
            n_caught += test is not None
            print(f"caught    {name}: {test}" if test else f"SURVIVED  {name}", flush=True)
    print(f"{n_caught} of {len(names)} faults were caught.")
    return int(n_caught < len(names))


if __name__ == "__main__":
    sys.exit(main())
