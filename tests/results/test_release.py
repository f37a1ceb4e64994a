"""A release survives JSON, refuses damaged text, and says what a reader must know."""

import dataclasses
import json
import math
import pickle
import subprocess
import sys
from dataclasses import replace
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from dpate import Release
from tests.paths import FORMATS

TEXT = (FORMATS / "release-v1.json").read_text()
BASE = Release.from_json(TEXT)
VARIANTS = {
    "default": BASE,
    "seeded": replace(BASE, private=False),
    "ordinary": replace(BASE, private=False, zeta=math.inf, n_folds=1, noise_sd=0),
    "no interval": replace(BASE, mechanism="Ensemble", interval=None, se=None, ci=None),
    "bootstrap": replace(BASE, mechanism="Ensemble", interval="bootstrap", estimator="IPW"),
    "people": replace(BASE, unit="person", estimand="att", estimator="function", models=(), covariates=()),
    "subgroup": replace(BASE, subgroup=("sex", "1")),
    "open ratio": replace(BASE, estimand="risk_ratio", ci=(0, math.inf), se=math.inf, risks=(0.3, 0.1)),
    "allowance": replace(BASE, bias_allowance=0.25),
    "design": replace(
        BASE,
        bias_allowance=0.25,
        mechanism="Boosted",
        interval="allowance",
        n_folds=1,
        weights="wtint",
        max_weight=90_000.0,
        target="a public table of 5,000 rows (fingerprint 0a1b2c3d)",
    ),
    "instrument": replace(
        BASE, mechanism="Boosted", estimand="late", interval="fieller", instrument="invited"
    ),
    "event": replace(
        BASE, mechanism="Boosted", estimand="rmst", outcome_bounds=(0, 60), event="death", competing=("2",)
    ),
    "arms": replace(BASE, treated="Aspirin", control="Placebo", dpate_version="0.2.0"),
    "tiny": replace(BASE, estimate=1e-300, se=1e-301, noise_sd=1e-302, zeta=1e9),
}
every_variant = pytest.mark.parametrize("release", VARIANTS.values(), ids=VARIANTS)


def flowing(text):
    return " ".join(text.split())


def test_version_1_samples_still_open():
    assert (BASE.estimate, BASE.se, BASE.ci, BASE.zeta, BASE.n) == (3.21, 0.78, (1.64, 4.78), 1, 1629)
    assert BASE.private and BASE.covariates == ("sex", "age")
    ratio = Release.from_json((FORMATS / "release-v1-not-private.json").read_bytes())
    assert (ratio.zeta, ratio.ci, ratio.risks) == (math.inf, (0, math.inf), (0.25, 0.2))
    assert not ratio.private and ratio.subgroup == ("région", "Île")


def test_a_version_1_release_has_no_allowance_and_so_has_its_pickle():
    pickled = pickle.loads((FORMATS / "release-v1.pickle").read_bytes())
    assert pickled == BASE and pickled.bias_allowance == BASE.bias_allowance == 0
    assert pickled.to_json() == BASE.to_json() and pickled.summary() == BASE.summary()


def test_the_version_2_sample_still_opens():
    assert Release.from_json((FORMATS / "release-v2.json").read_text()) == VARIANTS["allowance"]
    assert Release.from_json((FORMATS / "release-v2-design.json").read_text()) == VARIANTS["design"]


def test_the_version_3_sample_still_opens():
    assert Release.from_json((FORMATS / "release-v3.json").read_text()) == VARIANTS["event"]


def test_the_version_4_sample_still_opens():
    assert Release.from_json((FORMATS / "release-v4.json").read_text()) == VARIANTS["arms"]


def test_an_allowance_is_worded_only_when_there_is_one():
    for view in (Release.summary, Release.methods, Release._repr_html_):
        assert "allowance" not in view(BASE)
        assert "allowance" in view(VARIANTS["allowance"]) and "0.25" in view(VARIANTS["allowance"])


@pytest.mark.parametrize("interval", ["t", "asymptotic", "bootstrap"])
@pytest.mark.parametrize("estimand, null", [("ate", 0), ("risk_ratio", 1)])
def test_the_p_value_is_small_exactly_when_the_interval_excludes_no_effect(interval, estimand, null):
    rng = np.random.default_rng(0)
    ends = [null, *np.nextafter(null, [-9, 9]), 0, 100, math.inf, *(null + rng.uniform(-1, 3, 8))]
    for _ in range(600):
        (low, high), level = np.sort(rng.choice(ends, 2)), rng.choice([0.5, 0.9, 0.95, 0.999])
        changes = {"estimate": min(rng.choice([low, (low + high) / 2, high, null]), 500), "ci": (low, high)}
        changes |= {"se": rng.choice([0, 0.01, 0.5]), "bias_allowance": rng.choice([0, 0.2])}
        release = replace(BASE, estimand=estimand, interval=interval, level=level, **changes)
        assert 0 <= release.pvalue <= 1
        assert (release.pvalue < 1 - level) == (not low <= null <= high)


def test_the_p_value_of_an_ordinary_interval_is_the_ordinary_one():
    for interval, law in [("t", stats.t(7)), ("t", stats.t(4000)), ("asymptotic", stats.norm())]:
        half = 0.5 * law.ppf(0.975)
        common = {"interval": interval, "se": 0.3, "bias_allowance": 0.4}
        difference = replace(BASE, estimate=-1.5, ci=(-1.5 - half, -1.5 + half), **common)
        logs = {"estimate": math.exp(1.5), "ci": np.exp([1.5 - half, 1.5 + half])}
        logs |= {"se": 0.3 * math.exp(1.5), "bias_allowance": 0.4 * math.exp(1.5)}
        ratio = replace(difference, estimand="risk_ratio", **logs)
        assert [difference.pvalue, ratio.pvalue] == pytest.approx([2 * law.sf(3)] * 2, rel=1e-5)
    assert VARIANTS["no interval"].pvalue is None and replace(BASE, ci=(-100, 100)).pvalue == 1


@pytest.mark.parametrize("estimate, ci", [(3, (1, 40)), (-3, (-40, -1))])
def test_the_p_value_reads_the_side_of_the_interval_that_faces_no_effect(estimate, ci):
    release = replace(BASE, estimate=estimate, ci=ci, interval="bootstrap")
    assert release.pvalue == pytest.approx(2 * stats.norm.sf(stats.norm.ppf(0.975) * 3 / 2))


@pytest.mark.filterwarnings("error")
def test_releases_stack_into_one_table():
    frame = pd.concat([release.to_frame() for release in VARIANTS.values()]).set_axis(list(VARIANTS))
    assert frame.dtypes.equals(VARIANTS["no interval"].to_frame().dtypes)
    row = frame.loc["subgroup", ["by", "subgroup", "estimate", "ci_low", "ci_high", "pvalue", "n"]]
    assert row.tolist() == ["sex", "1", 3.21, 1.64, 4.78, BASE.pvalue, 1629]
    assert frame.loc["no interval", ["se", "ci_low", "pvalue", "by"]].isna().all()
    assert frame.private.tolist() == [release.private for release in VARIANTS.values()]


@every_variant
def test_json_is_strict_and_exact(release):
    text = release.to_json()
    json.loads(text, parse_constant=pytest.fail)
    assert Release.from_json(text) == release


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_json_as_windows_shells_save_it(encoding):
    assert Release.from_json(TEXT.encode(encoding)) == Release.from_json("\ufeff" + TEXT) == BASE


def test_numpy_values_and_numbered_columns_become_plain():
    release = replace(
        BASE, n=np.int64(1629), private=np.True_, ci=np.array([1.64, 4.78]), covariates=[0, 1], treatment=2
    )
    assert Release.from_json(release.to_json()) == release and len({release, replace(release)}) == 1
    with pytest.raises(dataclasses.FrozenInstanceError):
        release.estimate = 0


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "not valid JSON"),
        (TEXT[:200], "not valid JSON"),
        (b"\x89PNG\xff", "not valid JSON"),
        ("[" * 100_000, "not valid JSON"),
        ('{"estimate": 1}', "not a release"),
        ("3", "not a release"),
        (f"[{TEXT}]", "list of releases"),
        (TEXT.replace('"version": 1', '"version": 5'), "newer dpate.*Upgrade"),
        (TEXT.replace('"version": 1', '"version": "1"'), "no valid format version"),
        (TEXT.replace('"zeta": 1.0', '"zeta": "inf"'), "private with an infinite zeta"),
        (TEXT.replace("3.21", "NaN"), "'estimate' cannot be"),
        (TEXT.replace("3.21", "9" * 400), "'estimate' cannot be"),
        (TEXT.replace("1.64", "5"), "'ci' cannot be"),
        (TEXT.replace("true", '"false"'), "'private' cannot be"),
        (TEXT.replace('"ate"', '"cate"'), "'estimand' cannot be"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_bad_text_is_refused(text, message):
    with pytest.raises(ValueError, match=message):
        Release.from_json(text)


def test_a_path_is_not_text():
    with pytest.raises(TypeError, match="read_text"):
        Release.from_json(FORMATS / "release-v1.json")


@pytest.mark.parametrize("name", [field.name for field in dataclasses.fields(Release)])
def test_any_value_in_any_field_is_refused_by_name_or_shown(name):
    content = json.loads(BASE.to_json())
    del content[name]
    with pytest.raises(ValueError, match=f"'{name}' is missing"):
        Release.from_json(json.dumps(content))
    for value in [None, True, -1, 0, 1e308, 5e-324, "", "x", [], [1], [1, 2], ["a", "b"], [[]], {}]:
        try:
            release = Release.from_json(json.dumps({**content, name: value}))
        except ValueError as error:
            assert repr(name) in str(error)
        else:
            assert all([release.summary(), release.methods(), repr(release), release._repr_html_()])


@every_variant
def test_every_view_states_the_rules_the_notes_and_the_privacy(release):
    for text in map(flowing, [release.summary(), release.methods(), release._repr_html_()]):
        clipping = "cut at the horizon, 60" if release.event else "outside -50 to 50"
        assert clipping in text and "A row with no treatment" in text
        assert "A missing covariate is" in text and release.notes[0] in text
        assert ("NOT PRIVATE" in text) != release.private
    assert ("NOT PRIVATE" in repr(release)) != release.private
    assert str(release).startswith("NOT PRIVATE") != release.private
    assert math.isfinite(release.epsilon(1e-5)) == release.private


def test_wording_follows_the_release():
    assert "1,629 people" in VARIANTS["people"].summary()
    assert "one person" in VARIANTS["people"].methods()
    assert "only if treatment was randomised" in flowing(VARIANTS["people"].summary())
    assert "for all the subgroups together" in flowing(VARIANTS["subgroup"].summary())
    assert "fold" not in VARIANTS["ordinary"].methods() + VARIANTS["ordinary"].summary()
    assert "includes 1" in flowing(VARIANTS["open ratio"].summary())
    assert "includes 0" in flowing(replace(BASE, ci=(-1, 7)).summary())
    assert "includes" not in BASE.summary()


def test_names_stay_plain_text():
    name = "<script>alert(1)</script> $x$ \x1b[2J"
    release = replace(
        BASE,
        treatment=name,
        outcome=name,
        covariates=[name],
        notes=[name],
        models=[name],
        subgroup=[name] * 2,
    )
    tags, texts, parser = set(), [], HTMLParser()
    parser.handle_starttag, parser.handle_data = lambda tag, _: tags.add(tag), texts.append
    parser.feed(release._repr_html_())
    assert "script" not in tags and name in "".join(texts)
    assert not any("$x$" in text for text in texts)
    assert "\x1b" not in release.summary() + release.methods()


def test_reading_and_pooling_releases_loads_no_heavy_library():
    code = (
        "import sys, dpate; release = dpate.Release.from_json(sys.argv[1]); release.summary(); "
        "dpate.meta_analysis([release, (2.0, 0.5)]).summary(); "
        "assert not {'sklearn', 'pandas', 'matplotlib', 'opendp'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code, TEXT], check=True)
