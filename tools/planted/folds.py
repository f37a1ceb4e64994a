"""Faults in the models, the folds, and the mechanisms that use folds."""

from tools.planted import Fault

FAULTS = {
    "predictions-not-clipped": Fault(
        "_estimators/models",
        "_predictions(self._outcomes[arm], rows).clip(*self._schema.bounds)",
        "_predictions(self._outcomes[arm], rows)",
    ),
    "propensities-not-clipped": Fault("_estimators/models", ".clip(clip, 1 - clip)", ".clip(1e-9, 1 - 1e-9)"),
    "fold-values-not-clipped": Fault(
        "_mechanisms/adaptive/window",
        "((values - centre) / half_width).clip(-1, 1)",
        "(values - centre) / half_width",
    ),
    "stratified-folds": Fault(
        "_execution/tables",
        "        return fold_of, members(fold_of, n_folds)",
        "        if self.rows.person is None:\n"
        "            fold_of[np.lexsort((fold_of, self.rows.a))] = np.arange(self.n) % n_folds\n"
        "        return fold_of, members(fold_of, n_folds)",
    ),
    "own-fold-in-the-aggregate": Fault(
        "_mechanisms/ensemble/sensitivity", "else fold_of != k", "else fold_of != k + 1"
    ),
    "uncharged-variance": Fault(
        "_mechanisms/ensemble/intervals", "return zeta * math.sqrt(1 - share), ", "return zeta, "
    ),
    "variance-without-noise": Fault(
        "_mechanisms/ensemble/intervals", "asymptotic_width(noisy_se,", "asymptotic_width(se,"
    ),
    "uncharged-window": Fault("_mechanisms/adaptive/window", "math.sqrt(zeta**2 - window**2)", "zeta"),
    "own-row-left-out-of-the-bound": Fault(
        "_mechanisms/ensemble/sensitivity",
        "(limits.own_row + limits.other_row *",
        "(limits.other_row *",
        "sensitivity",
    ),
    "three-means-for-the-price-of-one": Fault(
        "_mechanisms/ensemble/intervals",
        "noise.gaussian(means, math.sqrt(3) * sensitivity,",
        "noise.gaussian(means, sensitivity,",
        "sensitivity",
    ),
    "whole-budget-for-each-risk": Fault(
        "_mechanisms/adaptive/mechanism", "request.zeta / math.sqrt(2)", "request.zeta"
    ),
    "a-person-in-several-folds": Fault(
        "_execution/tables", "fold_of[self.rows.person]", "fold_of[np.arange(len(self.rows)) % self.n]"
    ),
    "models-may-log": Fault(
        "_execution/quiet", "logging.disable(sys.maxsize)", "logging.disable(0)", "hostile"
    ),
    "one-bad-row-spoils-its-batch": Fault(
        "_estimators/learners", "if len(rows) <= 1:", "if len(rows) <= 1e9:", "hostile"
    ),
    "uncharged-tail-test": Fault("_mechanisms/adaptive/tails", "math.sqrt(zeta**2 - test**2)", "zeta"),
    "warnings-rest-on-the-filters": Fault(
        "_execution/quiet", "show(message) if _may_speak() else None", "show(message)", "quiet"
    ),
    "fitted-models-sought-at-the-top-only": Fault(
        "_estimators/prefitted", "for part in reachable(model):", "for part in [model]:", "trial"
    ),
}
