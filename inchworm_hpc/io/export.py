"""Results as CSV, at full precision."""

import csv
from typing import TextIO

from inchworm_hpc.analysis.frames import Table


def _as_text(name: str) -> str:
    """An apostrophe keeps a spreadsheet from running a user's name as a formula."""
    return f"'{name}" if name.lstrip().startswith(("=", "+", "-", "@")) else name


def write_csv(stream: TextIO, tables: list[tuple[str, Table]]) -> None:
    """Write one table; or several, one below the other, with their labels in a first column `initial`."""
    writer, labelled = csv.writer(stream, lineterminator="\n"), len(tables) > 1
    writer.writerow(["initial"] * labelled + [_as_text(name) for name in tables[0][1]])
    for label, table in tables:
        for row in zip(*(values.tolist() for values in table.values()), strict=True):
            writer.writerow(
                [_as_text(label)] * labelled + [_as_text(cell) if isinstance(cell, str) else cell for cell in row]
            )
