"""Where the tests find the checkout, the stored formats and the real studies."""

from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
FORMATS = ROOT / "tests" / "formats"
# The real studies may not be redistributed. A test that needs one is skipped where this folder is absent.
STUDIES = ROOT.parent / "shared" / "data"
