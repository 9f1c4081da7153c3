"""Tables in text files. What could be read in two ways is refused, with its line."""

import cmath
import csv
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from inchworm_hpc.errors import InputError
from inchworm_hpc.expressions.numerals import join_complex, parse_number
from inchworm_hpc.io.bands.columns import MAX_MEGABYTES, Choice, Columns, check_row_count, named_in_reverse
from inchworm_hpc.io.text import read_text
from inchworm_hpc.job.table_rows import MAX_TABLE_ROWS

_LONGEST_LINE = 10_000
_MOST_TITLE_LINES = 100
_COMMENT = re.compile(r"#|^\s*[%@]|\s%|!|//")
_MISSING = re.compile(
    r"#(?:N/A|DIV/0!|VALUE!|REF!|NUM!|NAME\?|NULL!)"  # spreadsheets
    r"|\b1[.,]#(?:INF|IND|[QS]NAN|IO|J|R|Q[NO]?)[\w+-]*|\bnan(?:[qs]\b|\(\w*\))"  # C libraries
    r"|\b(?:n/a|na|null|none|missing|undefined|indeterminate)\b",
    re.IGNORECASE,
)
# A number that is too wide for its field is printed as stars by Fortran, and as hashes by spreadsheets.
_STARS = re.compile(r"\*{2,}|\?{2,}")
_STARS_THEN_DECIMAL = re.compile(r"\s*\*\*[*\s,;|]*+[+-]?\d*\.\d[^*]*")
_HASHES = re.compile(r"\s*(?:#{4,}[\s,;|]+[+-]?\d*[.,]\d[\de+-]*|[+-]?\d[\d.,e+-]*[\s,;|]+#{4,})\s*", re.IGNORECASE)
_ONLY_NUMBERS = re.compile(r"(?:[\d\s.,;|()\"'*?+-]|(?<=[\d.*])(?:[edqj]|im?)|nan|inf(?:inity)?)*", re.IGNORECASE)
# One that just fills its field runs into its neighbour, as in -10.000-12.500.
_RUN_TOGETHER = re.compile(r"(?!\d\d?\.\d\d?\.\d+$)[+-]?\d*\.\d[\ded+-]*\.\d[\d.ed+-]*|\d\*[+-]?\d*\.[\ded+-]*", re.I)


class _Row(NamedTuple):
    line: int
    cells: list[str]


def _split(text: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return [cell.strip("\"'") for cell in text.split()]
    return [cell.strip().strip("'") for cell in next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))]


def _is_data(cells: list[str]) -> bool:
    filled = [cell for cell in cells if cell]
    return len(filled) > 1 and 2 * sum(parse_number(cell) is not None for cell in filled) > len(filled)


def _has_starred_field(text: str) -> bool:
    """Whether stars stand for a number, and do not just frame a title."""
    return bool(_STARS.search(text) and (_ONLY_NUMBERS.fullmatch(text) or _STARS_THEN_DECIMAL.fullmatch(text)))


def _overflow(path: Path, line: int) -> InputError:
    return InputError(
        f"{path}, line {line}: a number was too wide for its field, and only marks were printed; "
        "write the table with a wider format, or start this line with '# ' if it is a comment"
    )


def _lines(path: Path) -> tuple[dict[int, str], dict[int, str]]:
    """What each line holds before any comment, and the lines that are only comments, both by their number."""
    contents: dict[int, str] = {}
    comments: dict[int, str] = {}
    rules: dict[int, int] = {}  # the length of each unbroken line of stars
    for line, text in enumerate(read_text(path, MAX_MEGABYTES).replace("−", "-").split("\n"), 1):
        if len(text) > _LONGEST_LINE:
            raise InputError(f"{path}, line {line} has {len(text)} characters, and the limit is {_LONGEST_LINE}")
        if len(contents) > MAX_TABLE_ROWS + _MOST_TITLE_LINES:
            raise InputError(f"{path}, line {line}: the table goes on beyond the limit of {MAX_TABLE_ROWS} rows")
        content = _COMMENT.split(_MISSING.sub("NaN", text), maxsplit=1)[0]
        if _STARS.fullmatch(content.strip()):
            rules[line] = len(content.rstrip())
        elif _has_starred_field(content) or _HASHES.fullmatch(text):
            raise _overflow(path, line)
        elif content.strip(" \t\xa0,;|\"'") and not content.lstrip().startswith("*"):
            contents[line] = content
        elif text.strip(" \t,;"):
            comments[line] = text.lstrip("#%!/ \t")

    # Stars are an ornament, unless they are just as long as a row of numbers: then every field overflowed.
    if rules:
        row_lengths = {len(text.rstrip()) for text in contents.values() if _ONLY_NUMBERS.fullmatch(text)}
        for line, length in rules.items():
            if length in row_lengths:
                raise _overflow(path, line)
    return {line: join_complex(text) for line, text in contents.items()}, comments


def _delimiter(texts: list[str]) -> str:
    """The delimiter that gives most rows of data."""
    probe = texts[:: max(len(texts) // 200, 1)]
    delimiter = max(";\t |,", key=lambda mark: sum(_is_data(_split(text, mark)) for text in probe))
    if delimiter == "\t" and len({text.count("\t") for text in probe if _is_data(_split(text, "\t"))}) > 1:
        return " "  # uneven tabs only align
    return delimiter


def _looks_damaged(cells: list[str], data: list[str]) -> bool:
    """Whether a line above the data is a row gone wrong, and not a title."""
    filled = [cell for cell in cells if cell]
    if filled and _RUN_TOGETHER.fullmatch(filled[0]) and _ONLY_NUMBERS.fullmatch(" ".join(filled)):
        return True
    if len(filled) == 1:  # a lone whole number is a count of the rows
        return parse_number(filled[0]) is not None and (len(cells) > 1 or not filled[0].isdigit())
    if len(filled) > len(data) or not filled:
        return False
    named = re.fullmatch(r"[^\W\d]\D*", filled[0]) and parse_number(filled[0]) is None  # as in "Sample 7" or "beta: 4"
    return not named and any(parse_number(cell) is not None for cell in filled)


def _rows(path: Path) -> tuple[list[_Row], list[str]]:
    """The rows from the first one of data, and the words of the header just above it."""
    contents, comments = _lines(path)
    delimiter = _delimiter(list(contents.values()))
    rows = [_Row(line, _split(text, delimiter)) for line, text in contents.items()]
    start = next((n for n, row in enumerate(rows) if _is_data(row.cells)), None)
    if start is None:
        for row in rows:
            _check_fields_are_apart(path, row)
        raise InputError(f"{path}{f', line {rows[-1].line}' if rows else ''}: found no row with two numbers, ω and Γ")
    first_data = rows[start].cells
    while start and _looks_damaged(rows[start - 1].cells, first_data):
        start -= 1
    above = {line: text for line, text in (comments | contents).items() if line < rows[start].line}
    return rows[start:], _split(above[max(above)], delimiter) if above else []


def _check_fields_are_apart(path: Path, row: _Row) -> None:
    for cell in row.cells:
        if _RUN_TOGETHER.fullmatch(cell):
            raise InputError(f"{path}, line {row.line}: {cell!r:.40} is several numbers run together; part them")


def _choose(path: Path, rows: list[_Row], header: list[str], columns: Choice) -> list[int]:
    """The positions of ω and Γ, from 0."""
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
                f"{path}, line {row.line}: found {count} values; say which are ω and Γ, as in columns = [1, 2]. "
                "For ω, Re Δ and Im Δ, set columns = [1, 3] and scale = -1"
            )
    used = [*used, used[-1] + 1][:2]
    swapped = len(names) > used[1] and named_in_reverse(names[used[0]], names[used[1]])
    return used[::-1] if swapped else used


def read_text_table(path: Path, columns: Choice) -> Columns:
    """The chosen columns, in the file's order."""
    rows, header = _rows(path)
    omega_position, gamma_position = _choose(path, rows, header, columns)
    omega: list[complex] = []
    gamma: list[complex] = []
    decimal_marks: set[str] = set()
    for row in rows:
        where = f"{path}, line {row.line}"
        # Fields that run together shift all later ones.
        _check_fields_are_apart(path, _Row(row.line, row.cells[: max(omega_position, gamma_position) + 1]))
        for name, position, values in (("ω", omega_position, omega), ("Γ", gamma_position, gamma)):
            cell = row.cells[position] if position < len(row.cells) else ""
            value = parse_number(cell)
            if value is None or not cmath.isfinite(value):
                raise InputError(f"{where}: {name} is " + (f"{cell!r:.40}, not a finite number" if cell else "missing"))
            values.append(value)
            decimal_marks |= set(cell) & {".", ","}
        if len(decimal_marks) > 1:
            raise InputError(f"{where}: decimal points and commas are mixed; use one, and no thousands separator")
    check_row_count(str(path) if len(rows) > 1 else f"{path}, line {rows[0].line}", len(rows))
    return Columns(np.array(omega), np.array(gamma), lambda row: f"{path}, line {rows[row].line}")
