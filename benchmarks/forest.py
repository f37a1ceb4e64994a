"""A regression forest for the paper's bootstrap, which fits thousands of forests to a few dozen rows each."""

from typing import Any, Self

import numpy as np
from sklearn import config_context
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.tree import DecisionTreeRegressor

from dpate._arrays import Floats


class SubsampledForest(RegressorMixin, BaseEstimator):  # type: ignore[misc]
    """The mean of scikit-learn's trees, each grown on a share of the rows drawn without replacement.

    On so few rows, scikit-learn's own forests spend nearly all of their time cloning, seeding and checking
    each tree. This does so once for the whole forest. It takes numbers without blanks only.
    """

    def __init__(
        self, n_estimators: int, min_samples_leaf: int, max_samples: float, random_state: int | None = None
    ) -> None:
        self.n_estimators = n_estimators
        self.min_samples_leaf = min_samples_leaf
        self.max_samples = max_samples
        self.random_state = random_state

    def fit(self, x: Any, y: Any) -> Self:
        x, y = np.asarray(x, dtype=np.float32), np.asarray(y, dtype=float)
        rng, size = np.random.RandomState(self.random_state), max(int(self.max_samples * len(y)), 1)
        samples = rng.rand(self.n_estimators, len(y)).argsort(axis=1)[:, :size]
        if size < 2 * self.min_samples_leaf:  # too few rows for two leaves, so each tree is a mean
            self.trees_, self.constant_ = [], y[samples].mean()
            return self
        grower = DecisionTreeRegressor(min_samples_leaf=self.min_samples_leaf, random_state=rng)
        with config_context(skip_parameter_validation=True):
            self.trees_ = [grower.fit(x[rows], y[rows], check_input=False).tree_ for rows in samples]
        return self

    def predict(self, x: Any) -> Floats:
        if not self.trees_:
            return np.full(len(x), self.constant_)
        x = np.ascontiguousarray(x, dtype=np.float32)
        return np.mean([tree.predict(x).ravel() for tree in self.trees_], axis=0)
