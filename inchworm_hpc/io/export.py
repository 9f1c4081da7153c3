"""Results as CSV, at full precision."""

import csv
from collections.abc import Iterable, Iterator, Mapping
from typing import TextIO

import numpy as np

from inchworm_hpc.analysis.frequencies import FrequencyFunction
from inchworm_hpc.analysis.green import COMPONENTS, GreenFunctions, Spectrum, element_name, is_steady, time_index
from inchworm_hpc.analysis.result import Result

Table = dict[str, np.ndarray]


def _with_errors(columns: Iterable[tuple[str, np.ndarray, np.ndarray]]) -> Table:
    return {key: values for name, mean, error in columns for key, values in ((name, mean), (f"{name}_err", error))}


def curve_table(result: Result, initial: int) -> Table:
    columns = ((name, result.mean(name, initial), result.error(name, initial)) for name in result.columns)
    return {"t": result.times, **_with_errors(columns)}


def green_table(green: GreenFunctions, initial: int, time: float | None) -> Table:
    """A row for each (t, t′), at one observation time or at all."""
    present = ~np.isnan(green.values[0, :, 0, 0, 0])
    if time is not None:
        present[np.arange(len(present)) != time_index(green, time)] = False
    rows, lags = present.nonzero()

    def columns() -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
        for component in COMPONENTS:
            for a, b in green.pairs.tolist():
                name = f"{component}_{element_name(green, a, b)}"
                mean, error = (values(component, (a, b), initial)[present] for values in (green.mean, green.error))
                yield f"{name}_re", mean.real, error.real
                yield f"{name}_im", mean.imag, error.imag

    if is_steady(green):
        return {"lag": green.lags[lags], **_with_errors(columns())}
    digits = 13 - int(np.floor(np.log10(green.times[-1] or 1)))
    earlier = np.round(green.times[rows] - green.lags[lags], digits) + 0.0
    return {"t": green.times[rows], "t_prime": earlier, **_with_errors(columns())}


def spectrum_table(spectra: Mapping[str, Spectrum]) -> Table:
    columns = ((f"A_{mode}", spectrum.mean, spectrum.error) for mode, spectrum in spectra.items())
    return {"omega": next(iter(spectra.values())).omega, **_with_errors(columns)}


def frequency_table(functions: Mapping[str, FrequencyFunction]) -> Table:
    """A complex function has a column for each part."""
    columns = []
    for name, function in functions.items():
        mean, error = function.mean, function.error
        parts = [(f"{name}_re", mean.real, error.real), (f"{name}_im", mean.imag, error.imag)]
        columns += parts if np.iscomplexobj(mean) else [(name, mean, error)]
    return {"omega": next(iter(functions.values())).omega, **_with_errors(columns)}


def _as_text(name: str) -> str:
    """An apostrophe keeps a spreadsheet from running a user's name as a formula."""
    return f"'{name}" if name.lstrip().startswith(("=", "+", "-", "@")) else name


def write_csv(stream: TextIO, tables: list[tuple[str, Table]]) -> None:
    """Write one table; or several, one below the other, with their labels in a first column `initial`."""
    writer, labelled = csv.writer(stream, lineterminator="\n"), len(tables) > 1
    writer.writerow(["initial"] * labelled + [_as_text(name) for name in tables[0][1]])
    for label, table in tables:
        for row in zip(*(values.tolist() for values in table.values()), strict=True):
            writer.writerow([_as_text(label)] * labelled + list(row))
