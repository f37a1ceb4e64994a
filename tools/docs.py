"""Build the site from the notebooks' stored outputs, into _docs/. No notebook is run.

The pages are staged in _proc/ as a plain Quarto project, which Quarto then renders. nbdev's own commands are
not used: they hide exported code, and try to download Quarto.
"""

import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import nbformat
import yaml

from tools import layout, pages, reference, sidebar
from tools.layout import NBS, ROOT

NO_QUARTO = """Quarto is not on PATH. Install it from https://quarto.org, or with micromamba:
    micromamba create -y -p .venv/quarto -c conda-forge quarto
    micromamba run -p .venv/quarto make docs"""


def stage_site(stage: Path) -> list[str]:
    """Write the Quarto project into a new folder, and return its pages."""
    texts = {}
    for name in pages.TOP_PAGES:
        title, text = (ROOT / name).read_text("utf-8").removeprefix("# ").split("\n", 1)
        texts[name.lower()] = f"{pages.front_matter(title)}\n{text.replace('](nbs/', '](')}"
    texts |= {f"reference/{name}": text for name, text in reference.pages().items()}
    texts |= {
        path.relative_to(NBS).as_posix(): nbformat.writes(pages.page_of(path)) for path in layout.notebooks()
    }
    for name, text in texts.items():
        (stage / name).parent.mkdir(parents=True, exist_ok=True)
        (stage / name).write_text(text, "utf-8")
    shutil.copy(NBS / "styles.css", stage)
    with zipfile.ZipFile(stage / pages.ARCHIVE, "w", zipfile.ZIP_DEFLATED) as archive:
        for path in sorted((NBS / "tutorials").glob("[0-9]*.ipynb")):
            archive.write(path, f"dpate-tutorials/{path.name}")

    config = yaml.safe_load((ROOT / "_quarto.yml").read_text("utf-8"))
    bar = config["website"]["sidebar"]
    bar["contents"] = sidebar.fill(bar["contents"], list(texts), sidebar.import_depths(layout.sources()))
    (stage / "_quarto.yml").write_text(yaml.safe_dump(config, sort_keys=False), "utf-8")
    return list(texts)


def main() -> None:
    if not shutil.which("quarto"):
        sys.exit(NO_QUARTO)
    os.environ["COLUMNS"] = "88"  # the width of the commands' help, whatever the terminal
    stage, site = ROOT / "_proc", ROOT / "_docs"
    shutil.rmtree(stage, ignore_errors=True)
    try:
        staged = stage_site(stage)
        subprocess.run(["quarto", "render", str(stage), "--no-execute"], check=True)
    except (ValueError, subprocess.CalledProcessError) as error:
        sys.exit(f"The site was not built. {error}")
    shutil.rmtree(site, ignore_errors=True)
    (stage / "_docs").rename(site)
    print(f"Built {len(staged)} pages. To read them: python3 -m http.server -b 127.0.0.1 -d _docs")


if __name__ == "__main__":
    main()
