"""Faults in the way from a file to typed rows."""

from tools.planted import Fault

FAULTS = {
    "outcomes-not-clipped": Fault("_rows/rows", "y.clip(*schema.bounds)", "y"),
    "scaling-fitted-on-all-rows": Fault(
        "_rows/rows",
        "    text = np.empty(",
        "    matrix = (matrix - np.nan_to_num(matrix).mean(0)) / (np.nan_to_num(matrix).std(0) + 1e-9)\n"
        "    text = np.empty(",
    ),
    # In each of the rest, one row changes how the others are read.
    "one-blank-respells-labels": Fault(
        "_rows/rows",
        'return converted["label"], converted["key"]',
        'return column.to_numpy(dtype=object), converted["key"]',
        first="one_row",
    ),
    "one-null-retypes-a-column": Fault(
        "_files/values", "types_mapper=NULLABLE_TYPES.get, ", "", first="one_row"
    ),
    "one-fraction-retypes-a-column": Fault(
        "_files/reading",
        "    frame = pd.DataFrame(columns, copy=False)\n",
        "    frame = pd.DataFrame(columns, copy=False).convert_dtypes()\n",
        first="one_row",
    ),
    "one-unlabelled-code-drops-all-labels": Fault(
        "_files/reading",
        "if name in self.value_labels and _is_numeric(cells):",
        "if name in self.value_labels and {*cells.to_pylist()} <= {None, *self.value_labels[name].labels}:",
        first="one_row",
    ),
    "labels-compared-up-to-a-nul": Fault(
        "_files/values",
        "    keys = cells.tolist()\n",
        '    keys = [cell.partition("\\0")[0] if isinstance(cell, str) else cell for cell in cells]\n',
        first="one_row",
    ),
    "later-column-is-checked": Fault(
        "_files/reading",
        "        grid = _grid(self.source, self.conversion.options, convert_dates=False)\n",
        "        grid = _grid(self.source, self.conversion.options, convert_dates=False)\n"
        "        read_file(self.source.path, ReadOptions(columns=[name], categorical=[name]))\n",
        first="one_row",
    ),
    "one-row-settles-the-decimal-mark": Fault(
        "_files/decimal_mark", "len(rows) >= 2", "len(rows) >= 1", first="one_row"
    ),
    "one-code-makes-booleans-text": Fault(
        "_files/column_types", "label(cell) in missing_codes", "False", first="neighbours"
    ),
    "missing-markers-are-no-row": Fault(
        "_files/scanning", 'not tidy("".join(record))', "blank(pa.array(record)).all()", first="neighbours"
    ),
    "one-quotation-mark-swallows-rows": Fault(
        "_files/scanning", "if last == j + 1 and", "if False and", first="neighbours"
    ),
    "unused-columns-overrule-the-separator": Fault(
        "_files/decimal_mark",
        'if separator != ",":',
        'if separator != "," or whole_file:',
        first="neighbours",
    ),
    "only-the-fast-parser-reads-nan": Fault(
        "_files/cells", "not pc.all(pc.is_finite(floats), min_count=0).as_py()", "False", first="neighbours"
    ),
    "one-value-fails-a-later-conversion": Fault(
        "_files/parquet", "cast(common, safe=False)", "cast(common)", first="neighbours"
    ),
    "one-word-makes-categories": Fault(
        "_rows/guards", "len(column.word_owners) < 2 or ", "", first="one_row"
    ),
}
