"""A time to an event on a Dask DataFrame, against the same table in memory."""

import pytest

import dpate

pytest.importorskip("distributed")

from tests.analysis.test_survival import ROLES, trial  # noqa: E402
from tests.execution.test_dask_blocks import cut  # noqa: E402

TABLE = trial(3000, competing=True).assign(id=list(range(1500)) * 2)
CALLS = {
    "curves": lambda study: dpate.risk_curves(study, [1, 2.5, 5], zeta=2, seed=1),
    "restricted mean": lambda study: dpate.estimate(study, estimand="rmst", zeta=2, seed=1),
}


@pytest.mark.parametrize(
    ("call", "scheduler", "person"),
    [("curves", "alone", None), ("curves", "cluster", "id"), ("restricted mean", "cluster", None)],
)
def test_the_result_equals_the_one_in_memory(request, call, scheduler, person):
    request.getfixturevalue(scheduler)
    roles = ROLES | {"covariates": ["x"], "competing": [2], "person": person}
    ours, theirs = (CALLS[call](dpate.Study(data, **roles)) for data in (cut(TABLE, (0, 0, 0.4, 1)), TABLE))
    assert ours == theirs
