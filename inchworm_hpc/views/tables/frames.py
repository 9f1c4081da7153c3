"""Handing tables to pandas and arrays to xarray. Both are optional, and are loaded at their first use."""

import csv
import importlib
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TextIO

import numpy as np

from inchworm_hpc._version import __version__
from inchworm_hpc.errors import InchwormError
from inchworm_hpc.job.job import Job

#: Columns of equal length, by their names.
Table = dict[str, np.ndarray]
Attributes = dict[str, str | int | float]


class MissingPackage(InchwormError, ImportError):
    """An optional package is not installed."""


def _optional(package: str) -> Any:
    try:
        return importlib.import_module(package)
    except ImportError as error:
        raise MissingPackage(f"to_{package}() needs {package} ({error}): run `pip install {package}`") from None


def with_errors(quantities: Iterable[tuple[str, np.ndarray, np.ndarray]]) -> Table:
    """From each name, mean and error: `name` and `name_err`. A complex one becomes `name_re` and `name_im`."""
    table: Table = {}
    for name, mean, error in quantities:
        if np.iscomplexobj(mean):
            table |= with_errors([(f"{name}_re", mean.real, error.real), (f"{name}_im", mean.imag, error.imag)])
        else:
            table |= {name: mean, f"{name}_err": error}
    return table


def attributes_of(job: Job | None, warnings: Sequence[str], **more: str | float) -> Attributes:
    """Only texts and numbers, since netCDF takes nothing else: the job as JSON, and a line for each warning."""
    found: Attributes = {"package_version": __version__, "warnings": "\n".join(warnings)}
    found |= {"job": job.model_dump_json()} if job else {}
    return found | {name: int(value) if isinstance(value, bool) else value for name, value in more.items()}


def stacked(tables: Sequence[tuple[str, Table]]) -> Table:
    """The table of one initial state; or those of several, one below the other, with a first column `initial`."""
    if len(tables) == 1:
        return tables[0][1]
    labels = np.concatenate([[label] * len(next(iter(table.values()))) for label, table in tables])
    return {"initial": labels} | {name: np.concatenate([table[name] for _, table in tables]) for name in tables[0][1]}


def data_frame(table: Table, attributes: Attributes) -> Any:
    frame = _optional("pandas").DataFrame(table, copy=True)
    frame.attrs.update(attributes)
    return frame


def dataset(arrays: Table, axes: Mapping[str, Any], attributes: Attributes, squeeze: Sequence[str] = ()) -> Any:
    """All arrays have these axes, given with their coordinates. Those in `squeeze` go if they have one entry."""
    variables = {name: (tuple(axes), np.array(values)) for name, values in arrays.items()}
    coordinates = {name: np.array(values) for name, values in axes.items()}
    whole = _optional("xarray").Dataset(variables, coordinates, attributes)
    return whole.squeeze([name for name in squeeze if whole.sizes[name] == 1])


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
