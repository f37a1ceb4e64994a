"""Faults in the noise, and the steps from a request to a release."""

from tools.planted import Fault

FAULTS = {
    "half-the-noise": Fault(
        "_privacy/noise",
        "sd = gaussian_sd(sensitivity, zeta)",
        "sd = gaussian_sd(sensitivity, zeta) / 2",
        "noise",
    ),
    "whole-budget-for-each-subgroup": Fault("_mechanisms/contract", "1 / math.sqrt(touched)", "1.0"),
    "softmax-twice-as-sharp": Fault("_privacy/noise", "losses.min()) / 2", "losses.min())", "noise"),
    "permute-and-flip": Fault(
        "_privacy/noise", "measures.zero_concentrated_divergence()", "measures.max_divergence()", "noise"
    ),
    "real-noise-from-numpy": Fault(
        "_analysis/estimate", "Noise(None if asked.seed is None else for_noise)", "Noise(for_noise)", "noise"
    ),
    "seeded-run-called-private": Fault(
        "_analysis/estimate", "asked.seed is None and math.isfinite(", "math.isfinite(", "noise"
    ),
}
