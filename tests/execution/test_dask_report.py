"""A report on a Dask DataFrame, against the same table in memory."""

import pytest

import dpate

pytest.importorskip("distributed")

from tests.execution.test_dask_blocks import ROLES, SMALL, cut  # noqa: E402

TABLE = SMALL.assign(later=SMALL["z"].round(2).astype(str).where(SMALL.index != 5, "a word").astype("string"))
PANELS = dict(subgroups={"sex": ["F", "M"]}, curves={"later": (-2, 2)}, levels={"ward": ["e"]})


@pytest.mark.parametrize(("scheduler", "person"), [("alone", None), ("cluster", "id")])
def test_a_report_equals_the_one_in_memory(request, scheduler, person):
    request.getfixturevalue(scheduler)
    studies = [dpate.Study(data, **ROLES, person=person) for data in (cut(TABLE, (0, 0, 0.4, 1)), TABLE)]
    ours, theirs = (dpate.report(study, zeta=2, seed=1, **PANELS) for study in studies)
    assert ours == theirs and ours.curves["later"]["high"].median() < 3
