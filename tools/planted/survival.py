"""Faults in the analysis of a time to an event."""

from tools.planted import Fault


def _fault(module: str, old: str, new: str) -> Fault:
    return Fault(f"_mechanisms/boosted/survival/{module}", old, new, "survival_privacy")


FAULTS = {
    "expected-exits-left-out-of-the-bound": _fault("hazards", "return 2.0", "return 2**0.5"),
    "expected-exits-have-no-limit": _fault("hazards", "np.minimum(expected, self.limit)", "expected"),
    "a-person-exits-as-often-as-their-rows": _fault("hazards", "fixed(observed * weights)", "observed"),
    "spikes-from-exact-counts": _fault(
        "grid",
        "_spikes(noisy.values, noisy.sd)",
        'np.flatnonzero(gate._exact(Counts(partial(_tick_of, ticks), len(ticks)), "fit"))',
    ),
}
