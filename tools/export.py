"""Export the notebooks of the project in the current folder to dpate/."""

from pathlib import Path

from nbdev.doclinks import nbdev_export


def main() -> None:
    nbdev_export.__wrapped__()
    # nbdev's index of symbols serves only its own site builder. Left here, it would be installed with dpate.
    Path("dpate/_modidx.py").unlink()


if __name__ == "__main__":
    main()
