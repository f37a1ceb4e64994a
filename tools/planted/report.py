"""Faults in the queries of a report."""

from tools.planted import Fault


def _fault(module: str, old: str, new: str) -> Fault:
    return Fault(
        module if "/" in module else f"_mechanisms/boosted/report/{module}", old, new, "report_privacy"
    )


FAULTS = {
    "vectors-not-shortened": _fault(
        "vectors", "np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), radius)", "radius"
    ),
    "signed-vectors-priced-as-positive": _fault(
        "vectors", "if self.non_negative else 2.0", "if True else 2.0"
    ),
    "a-persons-vectors-shortened-one-by-one": _fault(
        "vectors",
        "vectors = totals_of_people(self.vectors, block)",
        "vectors = np.nan_to_num(self.vectors(block))",
    ),
    "outer-products-priced-too-low": _fault("vectors", "math.sqrt(2) * (1 + self", "(1 + self"),
    "tails-in-many-columns-count-in-full": _fault(
        "tails", "shares / np.maximum(lengths, 1)", "shares + 0 * lengths"
    ),
    "overlap-without-noise": _fault(
        "overlap",
        "counts = noisy.values.reshape(-1, 2).T",
        "counts = gate._exact(Counts(partial(_cell_of, models, edges), len(noisy.values)), 'fit')"
        ".reshape(-1, 2).T",
    ),
    "an-exact-residual-variance": _fault(
        "robustness",
        "value = max(total.value,",
        "value = max(float(gate._table.total(lambda b: np.nansum(scores(b)), 'all')),",
    ),
    "a-word-in-a-curves-column-raises": _fault(
        "_execution/later_numbers",
        "convert(Column(table.column(name)), entry).values",
        "table.column(name).astype(object if as_labels else float)",
    ),
}
