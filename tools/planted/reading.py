"""Faults in the way from a file to typed rows."""

from tools.planted import Fault

FAULTS = {
    "outcomes-not-clipped": Fault("_rows/rows", "y.clip(*schema.bounds)", "y"),
    "scaling-fitted-on-all-rows": Fault(
        "_rows/rows",
        "        text = np.empty(",
        "        matrix = (matrix - np.nan_to_num(matrix).mean(0)) / (np.nan_to_num(matrix).std(0) + 1e-9)\n"
        "        text = np.empty(",
    ),
}
