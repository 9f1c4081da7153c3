"""The two columns that every reader of a table hands back, how users choose them, and tables that are arrays."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from tokenize import TokenError
from typing import Any, NamedTuple

import numpy as np

from inchworm_hpc.errors import InputError, log, suggestion
from inchworm_hpc.job.table_rows import MAX_TABLE_ROWS

MAX_MEGABYTES = 32
#: The two columns, by position from 1 or by name. None if there are only two.
Choice = Sequence[int | str] | None
_OMEGA_NAMES, _GAMMA_NAMES = ("omega", "ω", "freq", "energy"), ("gamma", "γ", "delta", "δ")


class Columns(NamedTuple):
    """The two columns as they are stored, real or complex, and not yet checked."""

    omega: np.ndarray
    values: np.ndarray
    place: Callable[[int], str]  #: where the user finds a row, as in "band.dat, line 7"


def named_in_reverse(first: str, second: str) -> bool:
    """Whether the names of two columns say that ω is the second."""
    return first.lower().startswith(_GAMMA_NAMES) and second.lower().startswith(_OMEGA_NAMES)


def check_row_count(where: str, rows: int) -> None:
    if rows > MAX_TABLE_ROWS:
        raise InputError(f"{where} has {rows} rows, and the limit is {MAX_TABLE_ROWS}")
    if rows < 2:
        raise InputError(f"{where}: a band needs at least two rows")


def check_size(where: str, size: int) -> None:
    """Refuse an array of too many bytes, before it is read."""
    if size > MAX_MEGABYTES << 20:
        raise InputError(f"{where} holds {size} bytes, and the limit is {MAX_MEGABYTES << 20} ({MAX_MEGABYTES} MB)")


def as_columns(where: str, omega: np.ndarray, values: np.ndarray) -> Columns:
    """Two arrays as the columns of a table."""
    for array in (omega, values):
        if array.dtype.kind not in "iufc":
            raise InputError(f"{where} holds values of type {array.dtype}, not numbers")
    if omega.ndim != 1 or omega.shape != values.shape:
        raise InputError(f"{where}: ω has the shape {omega.shape} and Γ {values.shape}; they must be equal columns")
    check_row_count(where, omega.size)
    omega, values = (np.array(array, complex if np.iscomplexobj(array) else float) for array in (omega, values))
    return Columns(omega, values, lambda row: f"{where}, row {row + 1}")


def choose_names(where: str, names: list[str], columns: Choice) -> list[str]:
    """The names of ω and Γ among named columns."""
    if columns is None:
        if len(names) != 2:
            raise InputError(f"{where} has the columns {', '.join(names)}; say which are ω and Γ with `columns`")
        return names[::-1] if named_in_reverse(*names) else names
    known: Mapping[Any, str] = {
        **{name.lower(): name for name in names},
        **{name: name for name in names},
        **dict(enumerate(names, 1)),
    }
    chosen = []
    for column in columns:
        name = known.get(column, known.get(str(column).lower()))
        if name is None:
            raise InputError(f"{where} has no column {column!r}; {suggestion(str(column), names)}")
        chosen.append(name)
    return chosen


def array_columns(where: str, array: np.ndarray, columns: Choice) -> Columns:
    """ω and Γ from records with named fields, or from a matrix in which ω runs along the longer axis."""
    if array.dtype.names:
        omega_name, gamma_name = choose_names(where, list(array.dtype.names), columns)
        return as_columns(where, array[omega_name], array[gamma_name])
    if array.ndim != 2 or min(array.shape) < 2:
        raise InputError(f"{where} has the shape {array.shape}, and a table needs two columns, ω and Γ")
    positions = [column for column in columns or (1, 2) if isinstance(column, int)]
    if len(positions) != 2:
        raise InputError(f"{where} has no names for its columns; choose them by position, as in columns = [1, 2]")
    height, width = array.shape
    if height == width and columns is None:
        log.warning("%s is square, so each of its rows is taken as one frequency; `columns` confirms this", where)
    if max(positions) <= height < width:
        array, width = array.T, height
    if columns is None and width > 2:
        raise InputError(f"{where} has {width} columns; say which are ω and Γ, as in columns = [1, 2]")
    if max(positions) > width:
        raise InputError(f"{where} has {width} columns, so there is no column {max(positions)}")
    return as_columns(where, array[:, positions[0] - 1], array[:, positions[1] - 1])


def read_npy(path: Path, columns: Choice) -> Columns:
    """A file of numpy.save. It is data, so pickled objects are refused."""
    check_size(str(path), path.stat().st_size)
    try:
        array = np.load(path, mmap_mode="r", allow_pickle=False)  # mapped, so a false shape allocates nothing
    except (OSError, ValueError, EOFError, OverflowError, SyntaxError, TokenError) as error:
        raise InputError(f"{path} is damaged, or is no array of numbers: {error}") from None
    return array_columns(str(path), array, columns)
