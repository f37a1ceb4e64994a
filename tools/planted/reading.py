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
        "pd.DataFrame(values, copy=False)",
        "pd.DataFrame(values).convert_dtypes()",
        first="one_person",
    ),
    "one-unlabelled-code-drops-all-labels": Fault(
        "_files/converting",
        "    known |= {label(code): text for code, text in field.categories}\n",
        "    known |= {label(code): text for code, text in field.categories}\n"
        "    known = known if {*column.keys} <= {None, *known, *field.missing} else {}\n",
        first="one_row",
    ),
    "labels-compared-up-to-a-nul": Fault(
        "_files/values",
        "    keys = cells.tolist()\n",
        '    keys = [cell.partition("\\0")[0] if isinstance(cell, str) else cell for cell in cells]\n',
        first="one_row",
    ),
    "later-column-is-checked": Fault(
        "_files/opening",
        "        grid = _grid(self.source, self.options, convert_dates=False)\n",
        "        grid = _grid(self.source, self.options, convert_dates=False)\n"
        "        open_file(self.source.path, ReadOptions(columns=[name], categorical=[name]))\n",
        first="one_row",
    ),
    "missing-markers-are-no-row": Fault(
        "_files/scanning", 'not tidy("".join(record))', "blank(pa.array(record)).all()", first="neighbours"
    ),
    "one-quotation-mark-swallows-rows": Fault(
        "_files/scanning", "if last == j + 1 and", "if False and", first="neighbours"
    ),
    "only-the-fast-parser-reads-nan": Fault(
        "_files/cells", "not pc.all(pc.is_finite(floats), min_count=0).as_py()", "False", first="neighbours"
    ),
    "one-value-fails-a-later-conversion": Fault(
        "_files/parquet", "cast(common, safe=False)", "cast(common)", first="neighbours"
    ),
    # The property test on whole people must catch each of these.
    **{
        name: Fault(*change, first="one_person")
        for name, change in {
            "no-guess-is-checked": ("_files/guessing", "if len(some) == 1}", "if len(some) > 2}"),
            "one-person-flips-the-decimal-mark": (
                "_study/study",
                "evidence.check(people,",
                "evidence.check(None,",
            ),
            "a-series-skips-the-check-on-its-mark": (
                "_study/sources",
                "in noted if notes.has_evidence]",
                "in noted if False]",
            ),
            "one-remark-retypes-added-columns": ("_files/frame_notes", " if name not in table.unnamed]", "]"),
            "a-renamed-column-loses-its-mark": ("_files/frame_notes", ', "decimal": f.decimal}', "}"),
            "one-person-turns-numbers-into-labels": (
                "_study/study",
                "Guesses.of(guessed, cells, people)",
                "Guesses.of(guessed, cells, None)",
            ),
            "one-word-blanks-a-true-false-column": (
                "_files/converting",
                "for word, digit in YES_OR_NO.items():",
                "for word, digit in ():",
            ),
            "one-word-respells-a-later-column": ("_files/converting", 'if field.type == "any":', "if False:"),
            "dropped-rows-settle-the-decimal-mark": ("_files/frame_notes", "shown, dropped)", "shown, [])"),
            "dask-csv-refuses-a-later-column": (
                "_execution/dask",
                "        # With more columns,",
                "        from dpate._execution.dask_csv import refuse_guessed, types_guessed_by_dask\n"
                "        types = types_guessed_by_dask(self.frame, [name for name, _ in found])\n"
                "        refuse_guessed([name for name in types if types[name].kind not in 'iuf'])\n"
                "        # With more columns,",
            ),
            "dask-casts-one-partitions-text": ("_execution/dask_opening", "    check_casts(frame)\n", ""),
            "dask-parquet-error-quotes-a-cell": (
                "_execution/dask_opening",
                "    _check_other_columns(frame, layout)\n    layout",
                "    layout",
            ),
            "one-blank-rounds-long-codes-on-dask": (
                "_execution/dask_opening",
                'if {(name, "floats"), (name, "long")} <= found:',
                "if False:",
            ),
            "a-target-is-fingerprinted": (
                "_study/target",
                '{len(rows):,} rows")',
                '{len(rows):,} rows ({hash(rows.numbers.tobytes())})")',
            ),
        }.items()
    },
}
