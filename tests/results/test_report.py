"""A report as a stored format, in a ledger and in a meta-analysis, and users' text in each of its media."""

import base64
import json
import re
import shutil
import sqlite3
from contextlib import closing
from html.parser import HTMLParser

import matplotlib.pyplot as plt
import pytest

import dpate
from dpate import Ledger, Report
from dpate._results import ledger as ledger_module
from tests.analysis.test_report import ROLES, make_table
from tests.paths import FORMATS

STUDY = dpate.Study(make_table(2000), covariates=["x", "z"], **ROLES)
PANELS = dict(subgroups={"sex": ["F", "M"]}, curves={"x": (-1, 1)}, levels={"sex": ["F"]})
STORED = (FORMATS / "report-v1.json").read_text("utf-8")


def test_the_sample_of_version_1_opens_whole():
    report, content = Report.from_json(STORED), json.loads(STORED)
    assert json.loads(report.to_json())["panels"] == content["panels"] | {"titles": []}
    assert report.private and report.effect.estimate == content["effect"]["estimate"]
    assert list(report.subgroups["sex"]) == [0, 1] and list(report.curves) == ["age"]
    assert "NOT PRIVATE" not in report.to_markdown()


def test_the_sample_of_version_2_opens_whole():
    text = (FORMATS / "report-v2.json").read_text("utf-8")
    report = Report.from_json(text)
    assert json.loads(report.to_json())["panels"] == json.loads(text)["panels"]
    assert "Age in years" in report.summary() and report.effect.dpate_version == "0.2.0"


@pytest.mark.parametrize(
    ("path", "value", "message"),
    [
        (["version"], 3, "Upgrade"),
        (["version"], "1", "no valid format version"),
        (["format"], "dpate.release", "not a report"),
        (["private"], False, "disagree about their privacy"),
        (["subgroups", 0, 1, "zeta"], 0.1, "disagree about their privacy"),
        (["subgroups"], [], "do not match their levels"),
        (["subgroups"], 5, "not lists of releases"),
        (["effect", "se"], -1, "'se' cannot be -1"),
        (["panels"], None, "'panels' cannot be None"),
        (["panels", "table", 0, "treated"], "many", "'panels.table.treated' cannot be 'many'"),
        (["panels", "table", 0, "noise_sd"], float("nan"), "cannot be nan"),
        (["panels", "overlap", "treated"], [1], "does not match its bins"),
        (["panels", "curves", 0, "points"], [], "no points"),
        (["panels", "shares", 0], ["Models"], "'panels.shares' cannot be"),
    ],
)
def test_damage_is_named(path, value, message):
    content = inner = json.loads(STORED)
    for key in path[:-1]:
        inner = inner[key]
    inner[path[-1]] = value
    with pytest.raises(ValueError, match=message):
        Report.from_json(json.dumps(content))


def version_of(path):
    with closing(sqlite3.connect(path)) as database:
        return database.execute("PRAGMA user_version").fetchone()[0]


def test_an_old_ledger_keeps_a_report_and_is_then_refused_by_an_old_reader(tmp_path, monkeypatch):
    ledger = Ledger(shutil.copy(FORMATS / "ledger-v1.sqlite", tmp_path))
    before, left = ledger.releases, ledger.remaining
    release = dpate.estimate(STUDY, zeta=0.6 * left, ledger=ledger)
    assert version_of(ledger.path) == 1
    report = dpate.report(STUDY, zeta=0.8 * left, ledger=ledger, **PANELS)
    entries = ledger._statement().entries
    assert ledger.remaining == 0 and ledger.fetch(entries[-1].id) == ledger.reports == [report]
    assert ledger.releases == [*before, release, report.effect] and "report on the" in ledger.summary()
    monkeypatch.setattr(ledger_module, "_VERSION", 1)
    with pytest.raises(ValueError, match="version 2, from a newer dpate"):
        Ledger(ledger.path)


def test_the_sample_ledger_of_version_2_opens_whole(tmp_path):
    ledger = Ledger(shutil.copy(FORMATS / "ledger-v2.sqlite", tmp_path))
    assert version_of(ledger.path) == 2 and ledger.fetch(2) == [Report.from_json(STORED)]
    assert len(ledger.releases) == 2 and ledger.remaining == pytest.approx(2)


def test_a_paid_report_reaches_the_user_when_the_ledger_fails(tmp_path, monkeypatch):
    monkeypatch.setattr(Ledger, "_record", lambda *_: 1 / 0)
    with pytest.warns(RuntimeWarning, match="charged as entry 1"):
        assert dpate.report(STUDY, zeta=1, ledger=Ledger(tmp_path / "budget.db", zeta=1)).private


def test_meta_analysis_pools_the_main_effect():
    report = Report.from_json(STORED)
    assert dpate.meta_analysis([report, (3, 1)]) == dpate.meta_analysis([report.effect, (3, 1)])
    with pytest.raises(ValueError, match="same release"):
        dpate.meta_analysis([report, report.effect])


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data


HOSTILE = '</title><script>x</script>" onload="y | *z* [a](b) $\\bad{$ \x1b[2J\n# 年齢'


@pytest.fixture(scope="module")
def hostile():
    names = {name: f"{HOSTILE} {name}" for name in ("a", "y", "x", "sex")}
    frame = make_table(2000).replace({"sex": {"F": HOSTILE}}).rename(columns=names)
    roles = ROLES | {"treatment": names["a"], "outcome": names["y"], "covariates": [names["x"]]}
    groups = {names["sex"]: [HOSTILE, "M"]}
    panels = dict(subgroups=groups, levels=groups, curves={names["x"]: (-1, 1)})
    return dpate.report(dpate.Study(frame, **roles), zeta=1, seed=0, **panels)


def test_users_text_stays_text_in_html_and_the_page_needs_no_other_file(hostile):
    html = hostile.to_html()
    page = Page(html)
    assert html.isascii() and HOSTILE in page.text
    assert not [tag for tag, _ in page.tags if tag in ("script", "link", "a", "iframe")]
    assert not [name for _, attributes in page.tags for name in attributes if name.startswith("on")]
    images = [attributes["src"].split(",") for tag, attributes in page.tags if tag == "img"]
    assert len(images) == 5 and {kind for kind, _ in images} == {"data:image/svg+xml;base64"}
    assert all(b"NOT PRIVATE" in base64.b64decode(image) for _, image in images)
    assert "<title>NOT PRIVATE" in html


def test_users_text_stays_text_in_markdown_json_and_a_terminal(hostile):
    markdown, plain = hostile.to_markdown(), dpate.report(STUDY, zeta=1, seed=0, **PANELS).to_markdown()
    assert not re.search(r"[<$\[\x1b]|(?<!\\)\*z", markdown) and markdown.startswith("**NOT PRIVATE")
    assert markdown.count("\n#") == plain.count("\n#")
    for table in re.findall(r"(?m)(?:^\|.*\n)+", markdown):
        assert len({line.count("|") for line in table.splitlines()}) == 1
    assert (
        Report.from_json(hostile.to_json()) == hostile and json.loads(hostile.to_json())["private"] is False
    )
    assert "\x1b" not in hostile.summary() and hostile.summary().startswith("NOT PRIVATE")
    assert "NOT PRIVATE" in repr(hostile) and "NOT PRIVATE" in hostile.methods()


def test_each_noisy_panel_says_so_in_its_plot():
    for zeta, is_noise in [(0.1, True), (30, False)]:
        figure = dpate.report(STUDY, zeta=zeta, seed=0, subgroups=PANELS["subgroups"]).plot()
        assert [("Mostly privacy noise" in ax.get_title()) for ax in figure.axes] == [is_noise] * 3
        plt.close(figure)
