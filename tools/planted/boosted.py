"""Faults in the Boosted mechanism."""

from tools.planted import Fault


def _fault(module: str, old: str, new: str) -> Fault:
    return Fault(module if "/" in module else f"_mechanisms/boosted/{module}", old, new, "boosted_privacy")


FAULTS = {
    "gate-forgets-what-it-spent": _fault("gate", "self.left -= share", "self.left -= share / 2"),
    "gate-allows-an-overdraft": _fault("gate", "share <= self.left + 1e-12", "share <= self.left + 1e-2"),
    "gate-returns-the-exact-sum": _fault("gate", "NoisySum(noisy.reshape(exact.shape),", "NoisySum(exact,"),
    "choice-ignores-its-sensitivity": _fault(
        "gate", "-scores / (query.sensitivity * _ROUNDING_ROOM)", "-scores"
    ),
    "a-person-weighs-as-their-rows": _fault(
        "_execution/blocks", "np.maximum(np.bincount(self.owners), row_cap)", "np.full(len(self), row_cap)"
    ),
    "a-person-in-two-blocks": _fault(
        "_execution/blocks", "np.unique(people.searchsorted(people[cuts]))", "cuts"
    ),
    "pull-not-clipped": _fault("steps", "np.minimum(np.maximum(r, -h), h)", "r"),
    "curvature-left-out-of-the-bound": _fault("steps", "math.hypot(2, self.loss.most_curvature or 0)", "2.0"),
    "terms-not-shortened": _fault("linear", "r * self.design.shortening(block)", "r"),
    "a-person-pays-for-one-subgroup": _fault("mean", "(self._n_groups if self.whole_people else 1)", "1"),
    "half-the-noise-on-the-grid": _fault(
        "_privacy/noise", "steps, sd * _GRID_STEPS)", "steps, sd * _GRID_STEPS / 2)"
    ),
}
