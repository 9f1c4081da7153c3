"""What every reader of a table hands back, and how users choose its two columns."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from inchworm_hpc.errors import InputError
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
