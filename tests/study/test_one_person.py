"""One person never changes how another is read.

Replace all the rows of one person, with any number of others, in a column that the study uses and in one
that it does not. Then either the table is refused, or the codebook is the same and everyone else reaches the
mechanisms unchanged, now and when a column is read later, with no error and no warning.
"""

import importlib.util
import itertools
import warnings

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dpate
from dpate._execution.blocks import Grouping
from dpate._execution.later_numbers import with_labels, with_numbers
from dpate._files.codebook import Field
from dpate._files.column import Column
from dpate._files.guessing import MarkGuess, decider, traits, witnesses
from tests.files.writers import WRITERS, write_spss, write_stata

N = 12
ROLES = {"treatment": "a", "outcome": "y", "outcome_bounds": (0, 3000), "person": "id", "covariates": ["x"]}
LEVELS = [1, 7, 1.5, 1000, "false", "north", "2020-03-14", 10292001000004107]
needs_dask = pytest.mark.skipif(not importlib.util.find_spec("distributed"), reason="needs Dask")


def cycle(values, n):
    return [values[i % len(values)] for i in range(n)]


# What everyone else has in the column that the one person changes, and what that person may write there.
CROWDS = {
    "decimal commas": (["1,5", "2,5", *[""] * 10], ["pending", "0.5"]),
    "thousands": (["1,000", "2,000", *[""] * 10], ["unknown", "0,5", "500"]),
    "true and false": (["TRUE", "false"], ["maybe", "-99", "1"]),
    "leading zeros": (["007", "01", *[""] * 10], ["annex", "9007199254740993", "2.5"]),
    "dates": (["2020-03-14", "2021-01-01T10:00"], ["unknown", "2020-13-45"]),
    "words": (["north", "South", "1"], ["0,5", "true"]),
    "blanks": ([""], ["word", "true", "0,5", "2020-03-14"]),
}


def table_with(crowd, column, cell, n_own, n=N, outcomes=("1,500", "2,250", "1,750")):
    """The one person comes first, with `n_own` rows. The outcomes depend on the decimal mark."""
    others = {
        "id": [f"p{i}" for i in range(n)],
        "a": cycle(["0", "1"], n),
        "y": cycle(outcomes, n),
        "x": cycle(["3", "4", "5"], n),
        "u": cycle(["3", "4", "5"], n),
    } | {column: cycle(crowd, n)}
    own = {"id": "target", "a": "1", "y": "2", "x": "3", "u": "3"} | {column: cell}
    return pd.DataFrame({name: [own[name]] * n_own + others[name] for name in own}, dtype=object)


def blocks_of(table, groupings=()):
    """A table's rows and groups, in the order of its source."""
    if table.in_memory:
        return table.rows.arrays(), [table.groups(*each) for each in groupings]
    source = table._with_groupings(groupings) if groupings else table.source
    blocks = [source.reader.block(part.frame.compute()) for part in source.partitions]
    arrays = {
        name: np.concatenate([b.rows.arrays()[name] for b in blocks]) for name in blocks[0].rows.arrays()
    }
    return arrays, np.concatenate([block.groups for block in blocks], axis=1)


def as_read(make_study, n_own):
    """All that can be seen of the other people, or None if the table is refused."""
    try:
        study = make_study()
    except ValueError:
        return None
    table = study._table
    later = {
        "rows": lambda: blocks_of(table)[0],
        "groups": lambda: dict(enumerate(blocks_of(table, [Grouping("u", LEVELS)])[1])),
        "curve": lambda: {"numbers": blocks_of(with_numbers(table, ["u"]))[0]["numbers"]},
        "label": lambda: {"keys": blocks_of(with_labels(table, ["u"]))[0]["keys"]},
    }
    seen = {"codebook": study.codebook, "schema": table.schema, "n": table.n}
    with warnings.catch_warnings(action="error"):
        for name, read in later.items():
            try:
                seen[name] = {k: repr(v[n_own:].tolist()) for k, v in read().items() if k != "person"}
            except ValueError as error:  # allowed only if every neighbour has the same
                seen[name] = str(error)
    return seen


def check_neighbours(make_study, neighbours):
    """`neighbours` are pairs of a cell and a number of rows. Returns how many were compared."""
    readings = [(each, as_read(lambda each=each: make_study(*each), each[1])) for each in neighbours]
    accepted = [(each, reading) for each, reading in readings if reading is not None]
    for each, reading in accepted[1:]:
        assert reading == accepted[0][1], f"{each} and {accepted[0][0]}"
    return len(accepted)


def neighbours_in(kind):
    crowd, cells = CROWDS[kind]
    return [("", 1), (crowd[0], 2), *((cell, 2 * N) for cell in cells)]


def from_series(path, a="a", y="y", person="id"):
    frame = dpate.read_table(path)
    others = {"x": np.ones(len(frame)), "u": np.ones(len(frame))}
    return dpate.Study(
        others, **ROLES | {"treatment": frame[a], "outcome": frame[y], "person": frame[person]}
    )


ROUTES = {
    "roles as Series": from_series,
    "roles as frames": lambda path: from_series(path, ["a"], ["y"], ["id"]),
    "path": lambda path: dpate.Study(path, **ROLES),
    "read_table": lambda path: dpate.Study(dpate.read_table(path), **ROLES),
    "codes told late": lambda path: dpate.Study(
        dpate.read_table(path), **ROLES, missing_values=[-99, "unknown", "2020-03-14"]
    ),
    "categorical told late": lambda path: dpate.Study(dpate.read_table(path), **ROLES, categorical=["x"]),
    "copied and renamed": lambda path: dpate.Study(
        dpate.read_table(path).rename(columns={"x": "u", "u": "x"}).assign(copy=lambda f: f.u), **ROLES
    ),
    "codebook told late": lambda path: dpate.Study(
        dpate.read_table(path),
        **ROLES,
        codebook={"fields": [{"name": name, "type": "string"} for name in "xu"]},
    ),
}


def test_what_a_frame_remembers_of_its_file(tmp_path):
    def codebook_of(remark, prepare):
        frame = table_with(["ok"], "u", remark, 1).assign(y=cycle(["1", "2", "3"], N + 1))
        frame.assign(**{"": [remark, *[""] * N]}).to_csv(path := tmp_path / "table.csv", index=False)
        return dpate.Study(prepare(path), **ROLES).codebook

    declared = {
        "fields": [{"name": n, "type": "string" if n in "idu" else "number"} for n in ["id", *"ayxu"]]
    }
    for prepare in (
        lambda path: dpate.read_table(path, codebook=declared).assign(x2=lambda f: f.x**2, flag="true"),
        lambda path: dpate.read_table(path).rename(columns=lambda name: name.replace(" ", "_")),
    ):
        assert codebook_of("", prepare) == codebook_of("moved away", prepare)


def test_stacked_files_with_a_whole_codebook(tmp_path):
    fields = [{"name": name, "type": "number"} for name in "ay"] + [
        {"name": n, "type": "string"} for n in ("id", "u")
    ]
    codebook = {"fields": [*fields, {"name": "x", "type": "integer", "categories": [3, 4, 5]}]}

    def site(remark):
        table_with(["ok"], "u", remark, 1, outcomes="123").to_csv(path := tmp_path / "site.csv", index=False)
        return dpate.read_table(path, codebook=codebook)

    for remark in ("ok", "1,5"):
        assert "categories" in str(dpate.Study(pd.concat([site("ok"), site(remark)]), **ROLES).codebook)


def test_an_unlabelled_code_among_the_categories_that_are_in_use(tmp_path):
    def study(cell, n_own):
        frame = table_with(["1", "2"], "u", cell, n_own, outcomes="123").astype(dict.fromkeys("ayxu", int))
        write_stata(
            frame, path := tmp_path / "table.dta", value_labels={"u": {1: "Low", 2: "Mid", 3: "High"}}
        )
        table = dpate.read_table(path)
        return dpate.Study(table.assign(u=table.u.cat.remove_unused_categories()), **ROLES)

    assert check_neighbours(study, [("1", 1), ("4", 1)]) == 2


def test_a_stata_time_with_leap_seconds_is_a_number_even_if_nobody_has_one(tmp_path):
    pyreadstat = pytest.importorskip("pyreadstat")
    for own in (np.nan, 1.0):
        frame = pd.DataFrame({"a": [0.0, 1.0], "seen": [own, np.nan]})
        pyreadstat.write_dta(frame, str(path := tmp_path / "table.dta"), variable_format={"seen": "%tC"})
        assert dpate.read_table(path).seen.dtype == float


def test_a_renamed_column_keeps_its_decimal_mark(tmp_path):
    def study(cell, n_own):
        frame = table_with(["1,250", "2,500", *[""] * 10], "x", cell, n_own, outcomes=["1,5", "2,5"])
        frame.rename(columns={"x": "Dose"}).to_csv(path := tmp_path / "table.csv", sep=";", index=False)
        return dpate.Study(
            dpate.read_table(path).rename(columns={"Dose": "x"}), **ROLES, missing_values=["none"]
        )

    assert check_neighbours(study, [("", 22), ("none", 22)]) == 2


def check_file(path, write, route, kinds, **options):
    n_compared = 0
    for kind, column in itertools.product(kinds, "xu"):

        def make_study(cell, n_own, kind=kind, column=column):
            write(table_with(CROWDS[kind][0], column, cell, n_own, **options), path)
            return route(path)

        n_compared += max(check_neighbours(make_study, neighbours_in(kind)) - 1, 0)
    assert n_compared >= len(kinds), "too few tables were accepted for this to be a test"


def delimited(separator):
    return lambda frame, path: frame.to_csv(path, index=False, sep=separator)


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize(
    ("separator", "outcomes"),
    [(",", ("1,500", "2,250")), (";", ("1", "2", "3")), (";", ("1.500", "2,25", "1,75"))],
    ids=["commas", "semicolons", "decimal commas"],
)
def test_text_files(tmp_path, separator, outcomes, route):
    check_file(tmp_path / "table.csv", delimited(separator), ROUTES[route], CROWDS, outcomes=outcomes)


@pytest.mark.parametrize("route", ["path", "read_table"])
def test_long_text_files_whose_numbers_are_read_as_floats(tmp_path, route):
    kinds = ["decimal commas", "thousands", "blanks"]
    check_file(
        tmp_path / "table.csv", delimited("\t"), ROUTES[route], kinds, n=240, outcomes=("1.500", "2.25")
    )


@pytest.mark.parametrize("route", ["path", "read_table"])
@pytest.mark.parametrize("name", [name for name in WRITERS if not name.endswith("csv")])
def test_every_other_format(tmp_path, name, route):
    kinds = ["decimal commas", "thousands", "true and false"]
    check_file(tmp_path / name, WRITERS[name], ROUTES[route], kinds, outcomes=("1", "2", "3"))


@pytest.mark.parametrize("column", "xu")
@pytest.mark.parametrize("kind", CROWDS)
def test_frames_of_text(kind, column):
    def make_study(cell, n_own):
        return dpate.Study(table_with(CROWDS[kind][0], column, cell, n_own, outcomes=("1", "2")), **ROLES)

    assert check_neighbours(make_study, neighbours_in(kind)) > 1 or column == "x"


@pytest.mark.parametrize("codebook", [None, {"fields": [{"name": "x", "type": "string"}]}])
@pytest.mark.parametrize(
    ("crowd", "cells"), [(["1.100", "2.101"], ["0.5", "0,5"]), (["TRUE"], ["true", "unsure"])]
)
def test_rows_that_were_dropped_from_the_frame(tmp_path, crowd, cells, codebook):
    def make_study(cell, n_own):
        frame = table_with(crowd, "x", cell, n_own + 2, outcomes=("1", "2"))
        frame.loc[:1, "y"], frame.loc[2, "x"] = "", ""
        frame.to_csv(path := tmp_path / "table.csv", index=False, sep=";")
        return dpate.Study(dpate.read_table(path).dropna(subset="y"), **ROLES, codebook=codebook)

    check_neighbours(make_study, [(cell, 1) for cell in cells])


def test_a_stretch_from_the_middle_of_a_long_file_still_reads(tmp_path):
    table_with(["3"], "x", "3", 1, n=5000, outcomes=("1,25", "1,500")).to_csv(
        tmp_path / "t.csv", index=False, sep=";"
    )
    assert dpate.Study(dpate.read_table(tmp_path / "t.csv")[2000:2200], **ROLES)._table.rows.y.max() == 1.5


def test_a_row_cannot_become_the_header_or_make_a_covariate(tmp_path):
    def study_with(first, **roles):
        rows = [f"{i % 2},{i},{i + 1},{i + 2}," for i in range(N)]
        (path := tmp_path / "table.csv").write_text("\n".join(["a,y,x,u,", first, *rows]))
        return dpate.Study(dpate.read_table(path), **ROLES | {"person": None} | roles)

    assert check_neighbours(lambda cell, _: study_with(cell), [("1,1,1,1,", 1), ("a,y,u,x,note", 1)]) == 1
    arrays = {"treatment": np.arange(N + 1) % 2, "outcome": np.arange(N + 1.0), "covariates": None}
    assert (
        check_neighbours(lambda cell, _: study_with(cell, **arrays), [("1,1,1,1,", 1), ("1,1,1,1,5", 1)]) == 2
    )


def test_a_date_that_only_one_person_has(tmp_path):
    def make_study(seconds, _):
        frame = pd.DataFrame({"id": range(N), "a": np.arange(N) % 2, "y": np.arange(N), "x": 1, "u": np.nan})
        frame.loc[0, "u"] = seconds
        write_spss(frame, path := tmp_path / "table.sav", variable_format={"u": "DATE11"})
        return dpate.Study(dpate.read_table(path), **ROLES)

    assert check_neighbours(make_study, [(np.nan, 1), (13_802_313_600, 1), (1e30, 1)]) == 3


# On Dask


@pytest.fixture
def dd():
    import dask
    import dask.dataframe

    with dask.config.set({"scheduler": "synchronous", "dataframe.shuffle.method": "tasks"}):
        yield dask.dataframe


@needs_dask
@pytest.mark.parametrize("source", ["frame", "read_table", "csv", "declared csv", "parquet"])
@pytest.mark.parametrize("kind", ["decimal commas", "true and false", "leading zeros"])
def test_dask(tmp_path, dd, source, kind):
    """The person's rows fill the first partition, and reach into the second."""

    def make_study(column, cell, n_own):
        outcomes = ("1,500", "2,250") if source == "read_table" else ("1", "2")
        frame = table_with(CROWDS[kind][0], column, cell, n_own, outcomes=outcomes)
        frame.to_csv(path := tmp_path / "table.txt", index=False)
        if source in ("frame", "read_table"):
            data = dd.from_pandas(frame if source == "frame" else dpate.read_table(path), npartitions=2)
        elif source == "parquet":
            frame.to_parquet(tmp_path / "table.parquet", row_group_size=20)
            data = dd.read_parquet(tmp_path / "table.parquet", split_row_groups=True)
        else:
            frame[: n_own + 1].to_csv(tmp_path / "0.csv", index=False)
            frame[n_own + 1 :].to_csv(tmp_path / "1.csv", index=False)
            data = dd.read_csv(tmp_path / "*.csv", dtype=str if source == "declared csv" else {"id": str})
        return dpate.Study(data, **ROLES)

    crowd, cells = CROWDS[kind]
    neighbours = [(crowd[0], 1), (cells[0], 2 * N)]
    counts = [check_neighbours(lambda *each, c=c: make_study(c, *each), neighbours) for c in "xu"]
    assert sum(counts) > 0


@needs_dask
@pytest.mark.parametrize(
    ("column", "crowd", "cells", "options", "entry"),
    [
        ("u", ["True", "False"], ["False", "unknown"], {}, {}),
        ("u", ["1", "7"], ["1", "refused", ""], {}, {}),
        ("u", ["01", "07"], ["01", "annex"], {}, {"type": "string"}),
        ("u", ["1.500", "2.500"], ["1.500", "950,5"], {}, {"type": "number", "decimalChar": ","}),
        ("u", ["10292001000004107", "7"], ["7", "", "annex"], {}, {}),
        ("u", ["01/02/2020"], ["01/02/2020", "13/02/2020"], {"parse_dates": ["u"]}, {}),
        ("x", ["7.120", "1.121"], ["2.500", "NAN"], {"decimal": ",", "thousands": "."}, {}),
        ("x", ["1", "7"], ["1", "", "2.5"], {}, {"type": "integer"}),
    ],
)
@pytest.mark.parametrize("partition", [0, 1])
@pytest.mark.filterwarnings("ignore:Parsing dates")
def test_the_types_that_dask_guesses(tmp_path, dd, column, crowd, cells, options, entry, partition):
    """Dask guesses from the first rows of the first file, and pandas again in each file."""

    def make_study(cell, _):
        frame = table_with(crowd, column, cell, 1, outcomes=("1", "2"))
        frame[:7].to_csv(tmp_path / f"{partition}.csv", index=False)
        frame[7:].to_csv(tmp_path / f"{1 - partition}.csv", index=False)
        data = dd.read_csv(tmp_path / "*.csv", dtype={"id": str}, **options)
        return dpate.Study(data, **ROLES, codebook={"fields": [{"name": column, **entry}]})

    readings = [as_read(lambda cell=cell: make_study(cell, 1), 1 + 6 * partition) for cell in cells]
    accepted = [reading for reading in readings if reading is not None]
    assert all(reading == accepted[0] for reading in accepted)


@needs_dask
@pytest.mark.parametrize(
    ("crowd", "cells"),
    [
        (pa.array([10292001000004107, 7]), [pa.array([7]), pa.array([None], pa.int64())]),
        (pa.array([1, 7]), [pa.array([7]), pa.array([None], pa.int64())]),
        (pa.array([True, False]), [pa.array([True]), pa.array([None], pa.bool_())]),
        (pa.array(["north"]), [pa.array(["north"]), pa.array([b"Besan\xe7on"]).view(pa.string())]),
    ],
    ids=["long codes", "short codes", "booleans", "bytes that are not text"],
)
def test_typed_parquet_on_dask(tmp_path, dd, crowd, cells):
    def make_study(cell, _):
        u = pa.concat_arrays([cell, *[crowd] * (N // len(crowd))])
        table = {
            "id": range(N + 1),
            "a": np.arange(N + 1) % 2,
            "y": np.arange(N + 1.0),
            "x": np.arange(N + 1.0),
        }
        table["u"] = u.dictionary_encode() if u.type == pa.string() else u
        pq.write_table(pa.table(table), path := tmp_path / f"{len(list(tmp_path.iterdir()))}.parquet")
        return dpate.Study(dd.read_parquet(path), **ROLES)

    assert check_neighbours(make_study, [(cell, 1) for cell in cells]) > 0


# What is published


def test_a_release_does_not_tell_two_targets_apart_by_name():
    """A digest of the target would give back a row's exact value, if the study's own rows were the target."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"a": np.arange(300) % 2, "y": rng.random(300), "age": rng.integers(40, 60, 300)})
    study = dpate.Study(frame, treatment="a", outcome="y", outcome_bounds=(0, 1), covariates=["age"])
    targets = [pd.DataFrame({"age": [age, *frame["age"][1:]]}) for age in (40, 41)]
    first, second = (dpate.estimate(study, zeta=1, seed=0, target=target) for target in targets)
    assert first.target == second.target and "as many rows as the study" in first.notes[0]


# The check itself, against taking each person out and guessing again


@settings(derandomize=True, database=None, deadline=None, max_examples=120)
@given(
    st.lists(
        st.tuples(
            st.integers(0, 3), *[st.sampled_from(["", "1", "0,5", "0.5", "1.234", "word", "true"])] * 2
        ),
        min_size=1,
        max_size=6,
    ),
    st.booleans(),
)
def test_the_check_finds_a_decider_exactly_when_there_is_one(rows, presumes_point):
    def shown(table):
        columns = {name: Column(pd.Series([row[name] for row in table], dtype=object)) for name in (1, 2)}
        found = {name: traits(column, Field(name, is_file_text=True)) for name, column in columns.items()}
        return {(name, trait): cells for name in found for trait, cells in found[name].items() if cells.any()}

    guess, people = MarkGuess(presumes_point), np.array([row[0] for row in rows])
    without_each = {guess(shown([row for row in rows if row[0] != person]).keys()) for person in people}
    stands = decider(guess, witnesses(shown(rows), people)) is None
    assert stands == (without_each == {guess(shown(rows).keys())})
