"""What version 0.1.0 pickled still opens."""

import pickle

import pytest

import dpate
from tests.paths import FORMATS


def loaded(name):
    return pickle.loads((FORMATS / f"{name}.pickle").read_bytes())


def test_a_report():
    report = loaded("report-v1")
    assert report == dpate.Report.from_json((FORMATS / "report-v1.json").read_text("utf-8"))
    assert report.effect.dpate_version is None and "Made with" not in report.summary()


@pytest.mark.parametrize("name", ["study-0.1.0", "study-0.1.0-file"])
def test_a_study_opens_with_a_warning(name):
    with pytest.warns(UserWarning, match="pickled by dpate 0.1.0"):
        study = loaded(name)
    study = pickle.loads(pickle.dumps(study))
    sex = study.codebook["fields"][-1]
    assert sex["name"] == "sex" and sex["missingValues"] == ["", "9"]
    assert dpate.estimate(study, zeta=float("inf"), mechanism="boosted").estimate == pytest.approx(2, abs=0.1)
    if name.endswith("file"):
        assert [level["label"] for level in sex["categories"]] == ["Male", "Female"]
    else:
        assert study._table.groups("sex", [1, 2, 9])[:3].tolist() == [0, 1, -1]
