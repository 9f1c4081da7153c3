"""Handing tables to pandas and arrays to xarray. Both are optional, and are loaded at their first use."""

import csv
import importlib
import itertools
from collections.abc import Mapping, Sequence
from typing import Any, TextIO

import numpy as np

from inchworm_hpc._version import __version__
from inchworm_hpc.errors import InchwormError
from inchworm_hpc.job.job import Job
from inchworm_hpc.results import statistics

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


def with_errors(runs_by_name: Mapping[str, np.ndarray]) -> Table:
    """Each mean as `name`, and its standard error as `name_err`. A complex one becomes `name_re` and `name_im`."""
    table: Table = {}
    for name, runs in runs_by_name.items():
        mean, error = statistics.mean(runs), statistics.standard_error(runs)
        parts = {f"{name}_re": np.real, f"{name}_im": np.imag} if np.iscomplexobj(runs) else {name: np.real}
        for label, part in parts.items():
            table |= {label: part(mean), f"{label}_err": part(error)}
    return table


def attributes_of(job: Job | None, warnings: Sequence[str], **more: str | float) -> Attributes:
    """Only texts and numbers, since netCDF takes nothing else: the job as JSON, and a line for each warning."""
    found: Attributes = {"package_version": __version__, "warnings": "\n".join(warnings)}
    found |= {"job": job.model_dump_json()} if job else {}
    return found | {name: int(value) if isinstance(value, bool) else value for name, value in more.items()}


def one_below_another(tables: Sequence[tuple[str, Table]]) -> Table:
    """The table of one initial state; or those of several, with their labels in a first column `initial`."""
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
    plain = _optional("xarray").Dataset
    from inchworm_hpc.views.tables.netcdf import DatasetWithAnyNames, netcdf_names

    whole = (DatasetWithAnyNames if netcdf_names([*axes, *arrays]) else plain)(variables, coordinates, attributes)
    return whole.squeeze([name for name in squeeze if whole.sizes[name] == 1])


def _as_text(cell: Any) -> Any:
    """An apostrophe keeps a spreadsheet from running a user's name as a formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")) else cell


def write_csv(stream: TextIO, tables: Sequence[tuple[str, Table]]) -> None:
    """Write the table of each initial state, which comes with its label."""
    table = one_below_another(tables)
    rows = zip(*(values.tolist() for values in table.values()), strict=True)
    csv.writer(stream, lineterminator="\n").writerows(map(_as_text, row) for row in itertools.chain([table], rows))
