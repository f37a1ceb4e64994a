"""A code-like value that is rare, and next to the rest on its column's scale, may be real."""

import numpy as np
import pandas as pd
import pytest

import dpate


def study_with(n_negative):
    rng = np.random.default_rng(0)
    income = np.r_[np.full(n_negative, -9), 0, rng.lognormal(10.3, 0.7, 3999 - n_negative).round()]
    frame = pd.DataFrame({"income": income, "a": np.arange(4000) % 2, "y": rng.random(4000)})
    return dpate.Study(frame, treatment="a", outcome="y", outcome_bounds=(0, 1), covariates=["income"])


def test_a_few_small_losses_are_incomes_and_many_are_a_code():
    assert study_with(3)._table.rows.numbers.min() == -9
    with pytest.raises(ValueError, match="missing_values"):
        study_with(100)
