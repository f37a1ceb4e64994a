"""Two other ways to estimate an average effect with flexible models, to stand beside `Boosted`.

Neither reweights for missing outcomes, so both use the rows that have one.
"""

import math
import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import brentq

import dpate
from benchmarks.cases import Draw
from dpate._arrays import Floats
from dpate._execution.blocks import open_blocks
from dpate._mechanisms.boosted.fitting import outcome_of
from dpate._mechanisms.boosted.gate import Gate
from dpate._mechanisms.boosted.mean import Reach, private_totals
from dpate._privacy.gdp import zeta_of
from dpate._privacy.noise import Noise


class Answer(NamedTuple):
    """An estimate with its 95% interval, under the names that a release has."""

    estimate: float
    se: float
    ci: tuple[float, float]


def _answer(estimate: float, se: float) -> Answer:
    return Answer(estimate, se, (estimate - 1.96 * se, estimate + 1.96 * se))


def _complete_rows(draw: Draw) -> tuple[pd.DataFrame, Floats, Floats]:
    """The covariates, the treatment and the outcome. A trial gets one constant covariate."""
    table = draw.table.dropna(subset="y")
    covariates = table[draw.roles["covariates"]] if draw.roles["covariates"] else table[[]].assign(one=1.0)
    return covariates, table["a"].to_numpy(), table["y"].to_numpy()


def _is_binary(draw: Draw) -> bool:
    return bool(draw.roles["outcome_bounds"] == (0, 1))


def double_ml(draw: Draw, seed: int) -> Answer:
    """DoubleML's AIPW with LightGBM, without privacy: five folds, 200 trees of 15 leaves, one-hot text."""
    from doubleml import DoubleMLData, DoubleMLIRM
    from lightgbm import LGBMClassifier, LGBMRegressor
    from sklearn.model_selection import StratifiedKFold

    covariates, treatment, outcome = _complete_rows(draw)
    x = pd.get_dummies(covariates).to_numpy(float)
    trees: dict[str, Any] = {"n_estimators": 200, "num_leaves": 15, "n_jobs": 1, "verbose": -1}
    outcome_model = (LGBMClassifier if _is_binary(draw) else LGBMRegressor)(**trees)
    data = DoubleMLData.from_arrays(x, outcome, treatment, force_all_x_finite="allow-nan")
    model = DoubleMLIRM(data, outcome_model, LGBMClassifier(**trees), draw_sample_splitting=False)
    model.set_sample_splitting(list(StratifiedKFold(5, shuffle=True, random_state=seed).split(x, treatment)))
    with warnings.catch_warnings(action="ignore"):
        model.fit()
    return _answer(float(model.coef[0]), float(model.se[0]))


# Shares of zeta squared, about as `Boosted` divides it.
_MODEL_SHARE, _MEAN_SHARE = 0.3, 0.4
_EBM_DELTA, _EBM_BIN_SHARE = 1e-5, 0.1  # InterpretML's defaults
_LEAST_PROPENSITY = 0.02


def ebm_epsilon(zeta: float) -> float:
    """The epsilon at which InterpretML's two Gaussian stages, binning and boosting, together cost zeta."""

    def excess(epsilon: float) -> float:
        parts = _EBM_BIN_SHARE, 1 - _EBM_BIN_SHARE
        return math.hypot(*(zeta_of(part * epsilon, _EBM_DELTA / 2) for part in parts)) - zeta

    return float(brentq(excess, 0.01, 100))


def _without_blanks(covariates: pd.DataFrame) -> pd.DataFrame:
    """The private EBM takes no blanks, so each becomes the median, beside a column that marks it."""
    numbers = covariates.select_dtypes("number")
    marks = numbers.loc[:, numbers.isna().any()].isna().astype(float).add_suffix(" is missing")
    text = covariates.drop(columns=numbers.columns).astype(object).fillna("missing")
    return pd.concat([numbers.fillna(numbers.median()), marks, text], axis=1)


def _private_mean(scores: Floats, reach: Reach, zeta: float, seed: int) -> Answer:
    """The mean of some scores, by the histogram that `Boosted` uses."""
    n, bounds = len(scores), (-reach.most, reach.most)
    study = dpate.Study(
        np.empty((n, 0)), treatment=np.arange(n) % 2, outcome=scores, outcome_bounds=bounds, missing_values=[]
    )
    gate = Gate(open_blocks(study._table, [])(seed), Noise(np.random.SeedSequence(seed)), zeta)
    (total,) = private_totals(gate, outcome_of, reach, share=1.0, sample="all")
    return _answer(total.value / n, math.sqrt(total.variance) / n)


def private_ebm(draw: Draw, seed: int, zeta: float = 1.0) -> Answer:
    """AIPW with InterpretML's private explainable boosting machines (EBMs), at their default settings.

    The propensity model gets 30% of zeta squared, each arm's outcome model the same 30%, and the mean 40%.
    It is granted for free: the exact range of every column, the lists of labels, the medians that fill
    blanks, the sizes of the arms and the size of the scores. Its models also count privacy for adding a row,
    which needs less noise than dpate's replacing one.
    """
    from interpret.privacy import DPExplainableBoostingClassifier, DPExplainableBoostingRegressor

    covariates, treatment, outcome = _complete_rows(draw)
    x = _without_blanks(covariates)
    numeric = x.select_dtypes("number").columns
    settings = {
        "epsilon": ebm_epsilon(zeta * math.sqrt(_MODEL_SHARE)),
        "delta": _EBM_DELTA,
        "bin_budget_frac": _EBM_BIN_SHARE,
        "feature_types": ["continuous" if name in numeric else "nominal" for name in x],
        "privacy_bounds": {name: (x[name].min(), x[name].max()) for name in numeric},
        "n_jobs": 1,
    }
    seeds = iter(np.random.default_rng(seed).integers(2**31, size=3).tolist())

    def predicted(response: Floats, rows: Any, is_binary: bool) -> Floats:
        if is_binary:
            model = DPExplainableBoostingClassifier(**settings, random_state=next(seeds))
            return model.fit(x[rows], response[rows]).predict_proba(x)[:, 1]
        limits = {"privacy_target_min": response.min(), "privacy_target_max": response.max()}
        model = DPExplainableBoostingRegressor(**settings, **limits, random_state=next(seeds))
        return model.fit(x[rows], response[rows]).predict(x).clip(response.min(), response.max())

    with warnings.catch_warnings(action="ignore"):
        propensity = predicted(treatment, treatment >= 0, is_binary=True)
        control, treated = (predicted(outcome, treatment == arm, _is_binary(draw)) for arm in (0, 1))
    propensity = propensity.clip(_LEAST_PROPENSITY, 1 - _LEAST_PROPENSITY)
    corrections = np.where(
        treatment, (outcome - treated) / propensity, (control - outcome) / (1 - propensity)
    )
    scores = treated - control + corrections
    usual = float(scores.std())
    reach = Reach(small=usual / 32, usual=usual, most=float(np.abs(scores).max()))
    return _private_mean(scores, reach, zeta * math.sqrt(_MEAN_SHARE), seed)
