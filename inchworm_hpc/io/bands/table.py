"""Reading a table of ω and Γ(ω) from a file of any kind. A refusal names its line or row."""

import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from inchworm_hpc.errors import LARGEST, InputError, suggestion
from inchworm_hpc.expressions import formula
from inchworm_hpc.io.bands.columns import Choice, Columns, read_npy
from inchworm_hpc.io.bands.hdf5 import read_hdf5
from inchworm_hpc.io.bands.text import read_text_table
from inchworm_hpc.job import table_rows
from inchworm_hpc.job.leads import TableFile
from inchworm_hpc.job.schema import KeyProblem, blaming
from inchworm_hpc.job.settings import find_key
from inchworm_hpc.job.table_rows import RowProblem

#: `read_columns`, or the same with a cache.
Reader = Callable[[Path, Choice, str | None, int | None], Columns]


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


def read_columns(path: Path, columns: Choice, dataset: str | None, orbital: int | None) -> Columns:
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
    path: Path,
    columns: Choice = None,
    *,
    scale: float = 1.0,
    dataset: str | None = None,
    orbital: int | None = None,
    read: Reader = read_columns,
) -> tuple[list[float], list[float]]:
    """ω and the real column that gives Γ when multiplied by `scale`, in the file's order."""
    table = read(path, columns and tuple(columns), dataset, orbital)
    try:
        omega, column = _checked(table, scale)
    except RowProblem as problem:
        raise InputError(f"{table.place(problem.row)}: {problem.reason}") from None
    return omega.tolist(), column.tolist()


def _read_occupation(path: Path, source: TableFile, column: Any, read: Reader) -> list[float]:
    """f(ω) from a further column of a table, in the file's order."""
    if not (isinstance(column, str) or (type(column) is int and column > 0)):
        raise InputError("must be a list of values, or a column by its position from 1 or its name")
    omega_column, gamma_column = source.columns or (1, 2)
    if column in (omega_column, gamma_column):
        raise InputError(f"the column {column!r} holds ω or Γ, and f needs one of its own")
    table = read(path, (omega_column, column), source.dataset, None)
    try:
        for row in np.flatnonzero(table.values.imag)[:1]:
            raise RowProblem("occupation", f"f = {table.values[row]} is not real", row)
        return table_rows.occupation_without_rounding(table.omega.real, table.values.real).tolist()
    except RowProblem as problem:
        raise InputError(f"{table.place(problem.row)}: {problem.reason}") from None


def put_in_rows(
    lead: dict[str, Any], folder: Path, parameters: Mapping[str, float] | None, read: Reader = read_columns
) -> None:
    """Replace the file among a table lead's keys by its contents, so that the job, and the result, hold them.

    A lead that a script makes before its job has no `parameters` yet.
    """
    keys = {key.strip().lower() for key in lead}
    if "file" not in keys:
        if "omega" in keys:
            return
        typo = next((key for key in lead if suggestion(key, ["file", "name"]).startswith("did you mean 'f")), None)
        if typo:
            raise KeyProblem(typo, "unknown key; did you mean 'file'?")
        raise KeyProblem("file", "this key is required")
    if clash := keys & {"omega", "gamma"}:
        raise KeyProblem(min(clash), "is read from the table, so it cannot be given as well")
    given = {key: lead.pop(key) for key in list(lead) if key.strip().lower() in TableFile.model_fields}
    key = find_key(given, "scale")
    lead["scale"] = given.get(key, 1.0)
    if parameters is not None:
        with blaming("scale"):
            given[key] = formula.evaluated("scale", lead["scale"], parameters)
    elif isinstance(lead["scale"], str):
        given[key] = 0  # it may name a parameter, so the sign of Γ is left to the lead's own check
    source = TableFile(**given)
    path = folder / os.path.expanduser(source.file)
    if not os.path.exists(path):
        path = folder / source.file.replace("\\", "/")
    with blaming("file"):
        lead["omega"], lead["gamma"] = read_table(
            path, source.columns, scale=source.scale, dataset=source.dataset, orbital=source.orbital, read=read
        )
    key = find_key(lead, "occupation")
    if np.isscalar(lead.get(key)):
        with blaming("occupation"):
            lead[key] = _read_occupation(path, source, lead[key], read)
