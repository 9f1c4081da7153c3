"""Reading a table of ω and Γ(ω). What could be read in two ways is refused, with its line."""

import csv
import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from inchworm_hpc.errors import InputError
from inchworm_hpc.io.text import read_text
from inchworm_hpc.model.leads import MAX_TABLE_ROWS

MAX_MEGABYTES = 32
_LONGEST_LINE = 10_000
_COMMENT = re.compile(r"#|^\s*[%@*]|\s%|!|//")
_MISSING = re.compile(r"#(?:N/A|DIV/0!|VALUE!|REF!|NUM!|NAME\?|NULL!)|\b(?:n/a|na|null|none)\b", re.I)
# Fortran writes D for E, and drops the letter before an exponent of three digits.
_NUMBER = re.compile(r"([+-]?(?:\d+(?:[.,]\d+|\.)?|[.,]\d+))(?:[edq]([+-]?\d+)|([+-]\d{3}))?", re.I | re.A)
_NOT_FINITE = re.compile(r"[+-]?(nan|inf|infinity)", re.I)
_OMEGA, _GAMMA = ("omega", "ω", "freq", "energy"), ("gamma", "γ")


class _Row(NamedTuple):
    line: int
    cells: list[str]


def _number(cell: str) -> float | None:
    if found := _NUMBER.fullmatch(cell):
        return float(f"{found[1].replace(',', '.')}e{found[2] or found[3] or 0}")
    return float(cell) if _NOT_FINITE.fullmatch(cell) else None


def _split(text: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return [cell.strip("\"'") for cell in text.split()]
    return [cell.strip().strip("'") for cell in next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))]


def _is_data(cells: list[str]) -> bool:
    filled = [cell for cell in cells if cell]
    return len(filled) > 1 and 2 * sum(_number(cell) is not None for cell in filled) > len(filled)


def _rows(path: Path) -> tuple[list[_Row], list[str]]:
    """The rows that hold anything, split by the delimiter that gives most data; and the last header's words."""
    lines: list[tuple[int, str]] = []
    comments = {}
    for number, text in enumerate(read_text(path, MAX_MEGABYTES).replace("−", "-").split("\n"), 1):
        if len(text) > _LONGEST_LINE or len(lines) > MAX_TABLE_ROWS + 100:
            raise InputError(
                f"{path}, line {number}: the limits are {MAX_TABLE_ROWS} rows of {_LONGEST_LINE} characters"
            )
        content = _COMMENT.split(_MISSING.sub("NaN", text), maxsplit=1)[0]
        if content.strip(" \t\xa0,;|\"'"):
            lines.append((number, content))
        elif text.strip(" \t,;"):
            comments[number] = text.lstrip("#%!/ \t")
    probe = [text for _, text in lines[:: max(len(lines) // 200, 1)]]
    delimiter = max(";\t |,", key=lambda mark: sum(_is_data(_split(text, mark)) for text in probe))
    if delimiter == "\t" and len({text.count("\t") for text in probe if _is_data(_split(text, "\t"))}) > 1:
        delimiter = " "  # uneven tabs only align
    rows = [_Row(number, _split(text, delimiter)) for number, text in lines]
    start = next((n for n, row in enumerate(rows) if _is_data(row.cells)), None)
    if start is None:
        raise InputError(f"{path}{f', line {rows[-1].line}' if rows else ''}: found no row with two numbers, ω and Γ")
    # A damaged first row must not pass for a title.
    while start and _looks_damaged(rows[start - 1].cells, rows[start].cells):
        start -= 1
    above = {line: text for line, text in (comments | dict(lines)).items() if line < rows[start].line}
    return rows[start:], _split(above[max(above)], delimiter) if above else []


def _looks_damaged(cells: list[str], data: list[str]) -> bool:
    filled = [cell for cell in cells if cell]
    if len(filled) == 1:  # a lone whole number is a count of the rows
        return _number(filled[0]) is not None and (len(cells) > 1 or not filled[0].isdigit())
    if len(filled) > len(data) or not filled:
        return False
    named = re.fullmatch(r"[^\W\d]\D*", filled[0]) and _number(filled[0]) is None  # as in "Sample 7" or "beta: 4"
    return not named and any(_number(cell) is not None for cell in filled)


def _choose(path: Path, rows: list[_Row], header: list[str], columns: Sequence[int | str] | None) -> list[int]:
    names = [name.lower() for name in header]
    if columns is not None:
        for column in columns:
            if isinstance(column, str) and column.lower() not in names:
                raise InputError(f"{path}, line {rows[0].line}: no header above this line names a column {column!r}")
        return [names.index(column.lower()) if isinstance(column, str) else column - 1 for column in columns]
    used = [n for n, cell in enumerate(rows[0].cells) if cell]
    for row in rows:
        if (count := len({*used[:2], *(n for n, cell in enumerate(row.cells) if cell)})) > 2 and _is_data(row.cells):
            raise InputError(
                f"{path}, line {row.line}: found {count} values; say which are ω and Γ, as in columns = [1, 2]"
            )
    used = [*used, used[-1] + 1][:2]
    swapped = len(names) > used[1] and names[used[0]].startswith(_GAMMA) and names[used[1]].startswith(_OMEGA)
    return used[::-1] if swapped else used


def read_table(path: Path, columns: Sequence[int | str] | None = None) -> tuple[list[float], list[float]]:
    """ω and Γ in the file's order. `columns` picks them by position from 1, or by their names in the header."""
    rows, header = _rows(path)
    chosen = _choose(path, rows, header, columns)
    omega: list[float] = []
    gamma: list[float] = []
    marks: set[str] = set()
    for row in rows:
        where = f"{path}, line {row.line}"
        for name, index, values in (("ω", chosen[0], omega), ("Γ", chosen[1], gamma)):
            cell = row.cells[index] if index < len(row.cells) else ""
            value = _number(cell)
            if value is None or not math.isfinite(value):
                raise InputError(f"{where}: {name} is " + (f"{cell!r:.40}, not a finite number" if cell else "missing"))
            values.append(value)
            marks |= set(cell) & {".", ","}
        if len(marks) > 1:
            raise InputError(f"{where}: decimal points and commas are mixed; use one, and no thousands separator")
        if gamma[-1] < 0:
            raise InputError(f"{where}: Γ = {gamma[-1]:g} is negative")
        if len(omega) > 1 and (omega[-1] - omega[-2]) * (omega[1] - omega[0]) <= 0:
            trouble = "is repeated" if omega[-1] in omega[:-1] else "is out of order; sort the rows"
            raise InputError(f"{where}: ω = {omega[-1]:g} {trouble}")
    if len(omega) < 2:
        raise InputError(f"{path}, line {rows[0].line}: a band needs at least two rows")
    return omega, gamma
