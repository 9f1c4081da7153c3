"""Reading a table of ω and Γ(ω) from a file of any kind. A refusal names its line or row."""

import os
from pathlib import Path

import h5py
import numpy as np

from inchworm_hpc.errors import LARGEST, InputError
from inchworm_hpc.io.bands.columns import Choice, Columns, read_npy
from inchworm_hpc.io.bands.hdf5 import read_hdf5
from inchworm_hpc.io.bands.text import read_text_table
from inchworm_hpc.job import table_rows
from inchworm_hpc.job.table_rows import RowProblem


def _kind(path: Path) -> str:
    """The kind of file, by its contents. The text reader takes pipes, and says why a file cannot be opened."""
    if not (os.path.isfile(path) and os.access(path, os.R_OK)):
        return "text"
    with open(path, "rb") as file:
        start = file.read(6)
    if start.startswith(b"PK\x03\x04"):
        raise InputError(f"{path} is a zip archive, such as .npz or .xlsx; save the table as text, .npy or HDF5")
    if start == b"\x93NUMPY":
        return "npy"
    return "hdf5" if h5py.is_hdf5(path) else "text"


def _read(path: Path, columns: Choice, dataset: str | None, orbital: int | None) -> Columns:
    kind = _kind(path)
    if kind == "hdf5":
        return read_hdf5(path, dataset, columns, orbital)
    if os.path.exists(path) and (dataset is not None or orbital is not None):
        raise InputError(f"{path} is not an HDF5 file, so it has no {'orbital' if dataset is None else 'dataset'}")
    return read_npy(path, columns) if kind == "npy" else read_text_table(path, columns)


def _checked(table: Columns, scale: float) -> tuple[np.ndarray, np.ndarray]:
    for name, values in (("ω", table.omega), ("Γ", table.values)):
        for row in np.flatnonzero(~(np.abs(values) < LARGEST))[:1]:
            raise RowProblem("file", f"{name} is {values[row]}, not a finite number below {LARGEST:g}", row)
    omega = table_rows.real_frequencies(table.omega)
    if (turn := table_rows.first_out_of_order(omega)) is not None:
        raise RowProblem("file", f"ω = {omega[turn]} is out of order; sort the rows", turn)
    column = table_rows.without_rounding(omega, table_rows.real_column(table.values), scale)
    table_rows.ascending_rows(omega, column)  # the lead sorts them, but here a refusal can name its line
    return omega, column


def read_table(
    path: Path, columns: Choice = None, *, scale: float = 1.0, dataset: str | None = None, orbital: int | None = None
) -> tuple[list[float], list[float]]:
    """ω and the real column that gives Γ when multiplied by `scale`, in the file's order."""
    table = _read(path, columns, dataset, orbital)
    try:
        omega, column = _checked(table, scale)
    except RowProblem as problem:
        raise InputError(f"{table.place(problem.row)}: {problem.reason}") from None
    return omega.tolist(), column.tolist()


def read_occupation(path: Path, omega_column: int | str, column: int | str, dataset: str | None = None) -> list[float]:
    """f(ω) from a further column of a table, in the file's order."""
    table = _read(path, (omega_column, column), dataset, None)
    try:
        for row in np.flatnonzero(table.values.imag)[:1]:
            raise RowProblem("occupation", f"f = {table.values[row]} is not real", row)
        return table_rows.occupation_without_rounding(table.omega.real, table.values.real).tolist()
    except RowProblem as problem:
        raise InputError(f"{table.place(problem.row)}: {problem.reason}") from None
