"""A missing code that only `Study` is told of cannot change how the other rows are read."""

import numpy as np
import pandas as pd

import dpate


def test_one_code_among_booleans_leaves_them_booleans(tmp_path):
    def study_with(first, **reading):
        frame = pd.DataFrame({"smoker": [first, *["TRUE", "FALSE", "TRUE"] * 33], "a": np.arange(100) % 2})
        frame.assign(y=np.arange(100) % 7).to_csv(tmp_path / "study.csv", index=False)
        table = dpate.read_table(tmp_path / "study.csv", **reading)
        roles = {"treatment": "a", "outcome": "y", "outcome_bounds": (0, 7), "covariates": ["smoker"]}
        return dpate.Study(table, missing_values=[-99], **roles)

    plain = study_with("TRUE")._table.rows
    for coded in (study_with("-99")._table.rows, study_with("-99", missing_values=[-99])._table.rows):
        assert plain.schema == coded.schema and np.array_equal(plain.numbers[1:], coded.numbers[1:])
    assert plain.numbers.shape == (100, 1)
