"""Write one table in every format that dpate reads. Each writer takes a frame and a path."""

import bz2
import gzip
import lzma
import zipfile

import numpy as np
import pandas as pd
import pytest


def write_xls(frame, path):
    book = pytest.importorskip("xlwt").Workbook()
    pytest.importorskip("python_calamine")
    sheet = book.add_sheet("Data")
    for i, row in enumerate([list(frame.columns), *frame.astype(object).to_numpy().tolist()]):
        for j, value in enumerate(row):
            if not pd.isna(value):
                sheet.write(i, j, value)
    book.save(path)


def with_blank_text(frame):
    """SPSS, SAS and Stata write missing text as an empty string."""
    text = [name for name in frame if frame[name].dtype.kind == "O"]
    return frame.assign(**{name: frame[name].astype(object).fillna("").astype(object) for name in text})


def write_spss(frame, path, **options):
    pytest.importorskip("pyreadstat").write_sav(with_blank_text(frame), str(path), **options)


def write_sas_transport(frame, path):
    pytest.importorskip("pyreadstat").write_xport(with_blank_text(frame), str(path))


def write_stata(frame, path, **options):
    with_blank_text(frame).to_stata(path, write_index=False, version=118, **options)


def as_r_frame(frame):
    """The frame with its text as plain objects, which is what rdata can write."""
    text = [name for name in frame if frame[name].dtype.kind == "O" and frame[name].dtype != "category"]
    plain = {name: pd.Series(np.where(frame[name].isna(), None, frame[name]), dtype=object) for name in text}
    return frame.assign(**plain)


def write_rds(frame, path):
    pytest.importorskip("rdata").write_rds(path, as_r_frame(frame))


def write_rdata(frame, path):
    pytest.importorskip("rdata").write_rda(path, {"table": as_r_frame(frame), "version": np.array([2.0])})


def packed(writer, compress):
    def write(frame, path):
        writer(frame, plain := path.with_suffix(""))
        path.write_bytes(compress(plain.read_bytes()))

    return write


def zipped(writer):
    def write(frame, path):
        writer(frame, plain := path.with_suffix(""))
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr("README.txt", "Exported from the registry")
            archive.writestr("__MACOSX/._table", "")
            archive.write(plain, f"export/{plain.name}")

    return write


def write_csv(frame, path):
    frame.to_csv(path, index=False)


def write_xlsx(frame, path):
    frame.to_excel(path, index=False)


def write_parquet(frame, path):
    frame.to_parquet(path, index=False)


WRITERS = {
    "table.csv": write_csv,
    "semicolons.csv": lambda frame, path: frame.to_csv(path, index=False, sep=";", decimal=","),
    "table.xlsx": write_xlsx,
    "table.xls": write_xls,
    "table.parquet": write_parquet,
    "table.dta": write_stata,
    "table.sav": write_spss,
    "table.xpt": write_sas_transport,
    "table.rds": write_rds,
}
MORE_WRITERS = {
    "table.zsav": lambda frame, path: write_spss(frame, path, compress=True),
    "table.RData": write_rdata,
    "table.csv.bz2": packed(write_csv, bz2.compress),
    "table.csv.xz": packed(write_csv, lzma.compress),
    "table.dta.gz": packed(write_stata, gzip.compress),
    "table.xpt.xz": packed(write_sas_transport, lzma.compress),
    "table.parquet.gz": packed(write_parquet, gzip.compress),
    "table.csv.zip": zipped(write_csv),
    "table.xlsx.zip": zipped(write_xlsx),
    "table.sav.zip": zipped(write_spss),
    "table.rds.zip": zipped(write_rds),
}
