"""Open every page of the built site in Chromium, at desktop and phone width, and report what is wrong.

It needs Chromium or Chrome on PATH. The site is served on the loopback address alone. A request for anything
elsewhere is refused and reported, because the site must work with no network.
"""

import argparse
import re
import shutil
import sys
import threading
from collections.abc import Iterator
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urldefrag

from playwright.sync_api import BrowserContext, Page, Route, sync_playwright
from playwright.sync_api import TimeoutError as PlaywrightTimeout

WIDTHS = {"desktop": 1280, "phone": 375}
SEARCHES = {"BudgetExceeded": "reference/python.html", "double robustness": "tutorials/"}
CHROMIUM_FLAGS = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]
LEAK = re.compile(
    r"(?<![\w.:/-])/(?:home|Users|root|work|tmp|private|var/folders)/\w|[A-Z]:\\+Users\\|\.\./shared\b"
    r"|site-packages[/\\]|Traceback \(most recent call last\)"
)
UNRENDERED = re.compile(r"\\[a-zA-Z]{2,}|\\[(\[]|\$\$|\$[^\s\d$][^$\n]*\$|[_^]\{|:::|\]\(|\*\*\w|```|\|-{3}")
READ_PAGE = """() => {
    const main = document.querySelector("main"), prose = main.cloneNode(true);
    prose.querySelectorAll("pre, code, math, script, style").forEach(node => node.remove());
    const root = document.documentElement;
    const all = selector => [...document.querySelectorAll(selector)];
    const scrolls = node => node.scrollWidth > node.clientWidth + 1;
    return {
        text: main.innerText,
        prose: prose.textContent,
        code: all("main .cell-code").map(node => node.textContent).join("\\n"),
        maths: all("merror").map(node => node.textContent),
        cutOff: all("main pre").filter(block => [block, block.parentElement].some(scrolls))
            .map(block => [Boolean(block.closest(".cell-output")), block.textContent.slice(0, 60)]),
        images: all("img").filter(image => !image.naturalWidth).map(image => image.src.slice(0, 80)),
        links: all("a[href]").map(link => link.href),
        ids: all("[id]").map(node => node.id),
        // The theme clips what sticks out of the text's column, so the page's own width is not enough.
        overflow: Math.max(root.scrollWidth, main.getBoundingClientRect().left + main.scrollWidth)
            - root.clientWidth,
    };
}"""


class _Handler(SimpleHTTPRequestHandler):
    def log_message(self, format: str, *args: Any) -> None:
        pass


def _refuse(problems: list[str], route: Route) -> None:
    problems.append(f"a page loads something from another site: {route.request.url}")
    route.abort()


def _faults(seen: dict[str, Any], device: str) -> Iterator[str]:
    for what, pattern, text in [
        ("raw TeX or Markdown", UNRENDERED, seen["prose"]),
        ("a local path or a traceback", LEAK, seen["text"]),
        ("a raw directive", re.compile(r"^#\|", re.MULTILINE), seen["code"]),
    ]:
        if found := pattern.search(text):
            yield f"{what}: {text[max(found.start() - 30, 0) : found.end() + 40]!r}"
    yield from (f"a formula cannot be drawn: {error!r}" for error in seen["maths"])
    yield from (f"missing image {source}" for source in seen["images"])
    for is_output, start in seen["cutOff"]:
        if (
            device == "desktop" or not is_output
        ):  # on a phone, a printed table is better scrolled than wrapped
            yield f"a code block is cut off at {device} width: {start!r}"
    if seen["overflow"] > 1:
        yield f"{seen['overflow']:.0f} pixels too wide for a {device}"


def _broken(link: str, site: Path, ids: dict[str, set[str]]) -> bool:
    path, anchor = map(unquote, urldefrag(link))
    path = path + "index.html" if not path or path.endswith("/") else path
    return not (site / path).is_file() or bool(anchor and path in ids and anchor not in ids[path])


def _solutions(page: Page) -> Iterator[str]:
    for solution in page.locator(".callout", has_text="Solution").all():
        code = solution.locator("pre").first
        if code.is_visible():
            yield "a solution is not folded"
        solution.locator(".callout-header").click()
        code.wait_for(state="visible")


def _search(context: BrowserContext, home: str) -> Iterator[str]:
    page = context.new_page()
    for words, wanted in SEARCHES.items():
        page.goto(f"{home}index.html")
        page.keyboard.press("/")
        page.keyboard.type(words)
        try:
            page.locator(f"a[class*='search-result'][href*='{wanted}']").first.click(timeout=20_000)
            page.wait_for_url(f"**/{wanted}**")
        except PlaywrightTimeout:
            yield f"a search for {words!r} does not lead to {wanted}"


def _check(context: BrowserContext, home: str, site: Path, device: str, shots: Path | None) -> Iterator[str]:
    page, ids, links, errors = context.new_page(), {}, {}, list[str]()
    page.on("pageerror", lambda error: errors.append(f"script error: {error.message}"))
    page.on("response", lambda reply: None if reply.ok else errors.append(f"cannot load {reply.url}"))
    for name in sorted(path.relative_to(site).as_posix() for path in site.rglob("*.html")):
        page.goto(home + name)
        errors += _solutions(page)
        page.evaluate("document.querySelectorAll('details').forEach(folded => folded.open = true)")
        page.evaluate("document.fonts.ready")
        seen = page.evaluate(READ_PAGE)
        ids[name], links[name] = set(seen["ids"]), set(seen["links"])
        yield from (f"{name}: {fault}" for fault in [*_faults(seen, device), *errors])
        errors.clear()
        if shots:
            page.evaluate("scrollTo({top: 0, behavior: 'instant'})")
            page.screenshot(path=shots / f"{name.replace('/', '-')}.png", full_page=True)
    for name, targets in links.items():
        local = sorted(link.removeprefix(home) for link in targets if link.startswith(home))
        yield from (f"{name}: broken link to {link}" for link in local if _broken(link, site, ids))


def check(site: Path, chromium: str, shots: Path | None = None) -> list[str]:
    """Everything that is wrong with a site, one line each."""
    server = ThreadingHTTPServer(("127.0.0.1", 0), partial(_Handler, directory=str(site)))
    threading.Thread(target=server.serve_forever, daemon=True).start()
    home, problems = f"http://127.0.0.1:{server.server_port}/", list[str]()
    with server, sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=CHROMIUM_FLAGS)
        for device, width in WIDTHS.items():
            context = browser.new_context(viewport={"width": width, "height": 800}, reduced_motion="reduce")
            context.route(re.compile(f"^(?!{re.escape(home)})"), partial(_refuse, problems))
            problems += _check(context, home, site, device, shots and shots / device)
            if device == "desktop":
                problems += _search(context, home)
        server.shutdown()
    return list(dict.fromkeys(problems))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--site", type=Path, default=Path("_docs"), help="the built site (default: _docs)")
    parser.add_argument("--screenshots", type=Path, help="a folder for a picture of each page")
    args = parser.parse_args()
    chromium = next(filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None)
    if chromium is None:
        sys.exit("No Chromium or Chrome is on PATH. Install one, such as with `apt-get install chromium`.")
    if not (args.site / "index.html").is_file():
        sys.exit(f"There is no site in {args.site}. Run `make docs` first.")
    problems = check(args.site, chromium, args.screenshots)
    pages = len(list(args.site.rglob("*.html")))
    print(*problems, f"{pages} pages at {len(WIDTHS)} widths: {len(problems)} problems.", sep="\n")
    sys.exit(bool(problems))


if __name__ == "__main__":
    main()
