"""Run the reading and privacy tests on the oldest version of each library that settings.ini allows.

The environment is made with pip under .venv/, and is used again until those versions change. Run
`python -m tools.oldest`; any further arguments go to pytest in place of the usual tests.
"""

import os
import re
import subprocess
import sys
import venv
from collections.abc import Sequence
from configparser import ConfigParser
from pathlib import Path

ROOT = Path(__file__).parents[1]
ENVIRONMENT = ROOT / ".venv" / "oldest"
PYTHON = ENVIRONMENT / ("Scripts" if os.name == "nt" else "bin") / "python"
TESTS = [
    "tests/files",
    "tests/rows",
    "tests/study",
    "tests/privacy",
    "tests/mechanisms/test_sensitivity.py",
]
TEST_TOOLS = ["pytest", "hypothesis", "polars", "xlwt"]  # users do not need these, so any version will do


def oldest_versions() -> list[str]:
    """Each requirement of dpate and of its file formats, pinned to the lowest version that it allows."""
    parser = ConfigParser()
    parser.read(ROOT / "settings.ini", encoding="utf-8")
    pins = []
    for key in ("requirements", "formats_requirements"):
        for requirement in parser["DEFAULT"][key].split():
            declared = re.match(r"([\w.-]+)>=([\w.]+)", requirement)
            if not declared:
                raise ValueError(f"settings.ini gives no oldest version of {requirement}. Add one with >=.")
            pins.append(f"{declared[1]}=={declared[2]}")
    return pins


def prepare_environment() -> None:
    """Make the environment, unless it was already made for this Python and these versions."""
    packages = [*oldest_versions(), *TEST_TOOLS]
    record, contents = ENVIRONMENT / "installed.txt", "\n".join([sys.version, *packages])
    if PYTHON.exists() and record.exists() and record.read_text("utf-8") == contents:
        return
    venv.create(ENVIRONMENT, clear=True, with_pip=True)
    options = ["--quiet", "--disable-pip-version-check", "--no-compile", "--only-binary=:all:"]
    if subprocess.run([PYTHON, "-m", "pip", "install", *options, *packages]).returncode:
        sys.exit(
            "pip could not install the oldest versions. If they have no wheels for this Python, "
            "run this with the oldest Python that settings.ini allows."
        )
    record.write_text(contents, "utf-8")


def main(arguments: Sequence[str]) -> int:
    prepare_environment()
    print("Testing with", ", ".join(oldest_versions()), flush=True)
    command = [str(PYTHON), "-m", "pytest", "-p", "no:cacheprovider", *(arguments or TESTS)]
    return subprocess.run(command, cwd=ROOT, env=os.environ | {"PYTHONPATH": str(ROOT)}).returncode


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
