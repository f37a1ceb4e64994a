"""Fill the site's sidebar from the folders, so that a new or renamed notebook needs no entry of its own."""

from collections.abc import Iterator
from typing import Any

from tools import layout


def import_depths(code: dict[str, str]) -> dict[str, int]:
    """For each exported notebook, the length of the longest chain of imports that starts from its module."""
    graph = layout.import_graph(code)
    depths = dict.fromkeys(graph, 0)
    for _ in graph:  # no chain is longer than this, and a circle cannot make it run for ever
        depths = {module: max((depths[other] + 1 for other in graph[module]), default=0) for module in graph}
    return {
        notebook: depths[module.removesuffix(".__init__")]
        for module, source in code.items()
        if (notebook := layout.notebook_of(source))
    }


def _folder(folder: str, pages: list[str], depths: dict[str, int], titles: dict[str, str]) -> list[Any]:
    """A folder's own pages, each after those that it imports, and then a section for each folder in it."""

    def place(page: str) -> tuple[bool, int, str]:
        return page not in depths, depths.get(page, 0), page

    inside = sorted((page for page in pages if page.startswith(f"{folder}/")), key=place)
    own = [page for page in inside if page.rpartition("/")[0] == folder]
    # A folder stands where its last exported page would, so it follows the folders that it imports from.
    deepest: dict[str, int] = {}
    for page in inside:
        if page not in own:
            name = page.removeprefix(f"{folder}/").partition("/")[0]
            deepest[name] = max(deepest.get(name, 0), depths.get(page, 0))
    sections = [
        {
            "section": titles.get(f"{folder}/{name}", name.replace("_", " ").capitalize()),
            "contents": _folder(f"{folder}/{name}", pages, depths, titles),
        }
        for name in sorted(deepest, key=lambda name: (deepest[name], name))
    ]
    return [*own, *sections]


def _named(entries: list[Any]) -> Iterator[str]:
    for entry in entries:
        yield from [entry["href"]] if "href" in entry else _named(entry.get("contents", []))


def fill(entries: list[Any], pages: list[str], depths: dict[str, int]) -> list[Any]:
    """The entries, with each `auto: FOLDER` replaced by the folder's pages that no entry names."""
    named = set(_named(entries))
    if absent := named - set(pages):
        raise ValueError(
            f"The sidebar in _quarto.yml names {', '.join(sorted(absent))}, which is not a page."
        )
    others = [page for page in pages if page not in named]
    left = set(others)

    def expand(entries: list[Any]) -> Iterator[Any]:
        for entry in entries:
            if "auto" in entry:
                left.difference_update(page for page in others if page.startswith(f"{entry['auto']}/"))
                yield from _folder(entry["auto"], others, depths, entry.get("titles", {}))
            else:
                yield entry | {"contents": list(expand(entry["contents"]))} if "contents" in entry else entry

    filled = list(expand(entries))
    if left:
        raise ValueError(f"The sidebar has no place for {', '.join(sorted(left))}. Add one to _quarto.yml.")
    return filled
