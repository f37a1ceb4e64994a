"""Three earlier private IPW estimators, rebuilt for comparison only: their noise comes from NumPy.

nbs/evidence/paper/01_prior_methods.ipynb explains each one, and derives its noise.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import least_squares
from scipy.special import chdtri, expit

Array = NDArray[Any]


def with_intercept(x: Array) -> Array:
    """The covariates behind a column of ones."""
    return np.column_stack([np.ones(len(x)), x])


def unit_rows(x: Array) -> Array:
    """Standard normal covariates and an intercept, scaled so that no row is longer than 1."""
    radius = np.sqrt(chdtri(x.shape[1], 0.01))
    shortened = x / np.maximum(1, np.linalg.norm(x, axis=1, keepdims=True) / radius)
    return with_intercept(shortened) / np.hypot(1, radius)


def logistic(x: Array, a: Array, penalty: float) -> Array:
    """Penalised logistic coefficients for rows `x[..., i, :]` and labels `a[..., i]`."""
    w = np.zeros((*x.shape[:-2], x.shape[-1], 1))
    transposed = x.swapaxes(-1, -2)
    for _ in range(100):
        e = expit(x @ w)
        hessian = transposed @ (x * (e * (1 - e))) + penalty * np.eye(x.shape[-1])
        step = np.linalg.solve(hessian, transposed @ (e - a[..., None]) + penalty * w)
        w -= step
        if np.abs(step).max() < 1e-8:
            return w[..., 0]
    raise RuntimeError(f"The logistic regression did not converge. Raise its penalty above {penalty:g}.")


def signed_weights(log_odds: Array, a: Array, clip: float) -> Array:
    """1/e for a treated row and -1/(1 - e) for a control row."""
    return 1 / (expit(log_odds).clip(clip, 1 - clip) - (1 - a))


def weighted_sums(weights: Array, y: Array) -> Array:
    """The four sums of normalised IPW: outcomes and weights of the treated, then of the controls."""
    treated, control = weights.clip(min=0), -weights.clip(max=0)
    return np.stack([treated * y, treated, control * y, control]).sum(axis=-1)


def after_lpgm19(
    x: Array,
    a: Array,
    y: Array,
    outcome_bounds: tuple[float, float],
    *,
    zeta: float,
    clip: float,
    penalty: float,
    model_share: float,
    rng: np.random.Generator,
) -> float:
    """IPW with noisy logistic coefficients, fitted on `model_share` of the rows; zeta-GDP."""
    low, high = outcome_bounds
    x = unit_rows(x)
    train, rest = np.split(rng.permutation(len(x)), [round(model_share * len(x))])
    w = rng.normal(logistic(x[train], a[train], penalty), 2 / penalty / zeta)
    terms = signed_weights(x[rest] @ w, a[rest], clip) * (y[rest].clip(low, high) - (low + high) / 2)
    return float(rng.normal(terms.mean(), (high - low) / (len(rest) * clip) / zeta))


def draw_balanced(
    imbalance: Callable[[Array], Array],
    size: int,
    scale: float,
    box: float,
    steps: int,
    rng: np.random.Generator,
) -> Array:
    """A Metropolis draw from [-box, box]^size with density proportional to exp(-|imbalance| / scale)."""
    fit = least_squares(imbalance, np.zeros(size), bounds=(-box, box), ftol=1e-4, max_nfev=30)
    inverse = np.linalg.pinv(fit.jac)
    theta, energy = fit.x, np.linalg.norm(fit.fun)
    for step in range(steps):
        direction = rng.standard_normal(size)
        jump = inverse @ direction * rng.gamma(size, scale) / np.linalg.norm(direction)
        if step % 2:
            proposal, correction = theta + jump * 10 ** rng.uniform(-1, 0.5), 0.0
        else:
            proposal = fit.x + jump
            correction = float(np.linalg.norm(fit.jac @ jump) - np.linalg.norm(fit.jac @ (theta - fit.x)))
        if np.abs(proposal).max() <= box:
            proposed = np.linalg.norm(imbalance(proposal))
            if proposed - energy - correction < rng.exponential(scale):
                theta, energy = proposal, proposed
    return theta


def after_oa24(
    x: Array,
    a: Array,
    y: Array,
    outcome_bounds: tuple[float, float],
    *,
    epsilon: float,
    clip: float,
    model_share: float,
    box: float,
    rng: np.random.Generator,
) -> float:
    """Normalised IPW with a balancing model that takes `model_share` of the budget; about epsilon-DP."""
    low, high = outcome_bounds
    x = unit_rows(x)
    scale = 2 * (2 / clip) / (model_share * epsilon)
    steps = int(np.clip(2e6 / len(x), 60, 400))  # a large study's chain mixes sooner
    theta = draw_balanced(lambda t: signed_weights(x @ t, a, clip) @ x, x.shape[1], scale, box, steps, rng)
    sums = weighted_sums(signed_weights(x @ theta, a, clip), (y.clip(low, high) - low) / (high - low))
    noisy = rng.laplace(sums, 4 / (clip * (1 - model_share) * epsilon))
    treated, control = (noisy[::2] / np.maximum(noisy[1::2], 1)).clip(0, 1)
    return float((high - low) * (treated - control))


def after_gr25(
    x: Array, a: Array, y: Array, *, epsilon: float, clip: float, n_groups: int, rng: np.random.Generator
) -> float:
    """The noisy mean of normalised IPW in `n_groups` groups, for a binary outcome; epsilon-DP."""
    if not np.isin(y, (0, 1)).all():
        raise ValueError("The method after GR25 needs an outcome of zeros and ones.")
    if not 1 <= n_groups <= len(x):
        raise ValueError(f"n_groups must be between 1 and the {len(x)} rows, not {n_groups}.")
    groups = rng.permutation(len(x))[len(x) % n_groups :].reshape(n_groups, -1)
    x, a, y = with_intercept(x)[groups], a[groups], y[groups]
    log_odds = np.einsum("gij,gj->gi", x, logistic(x, a, penalty=1))
    sums = weighted_sums(signed_weights(log_odds, a, clip), y)
    treated, control = np.where(sums[1::2] > 0, sums[::2] / np.maximum(sums[1::2], 1), 0.5)
    return float(rng.laplace(np.mean(treated - control), 2 / (n_groups * epsilon)))
