"""Results as CSV, at full precision."""

import csv
from collections.abc import Iterable, Iterator, Mapping
from typing import TextIO

import numpy as np

from inchworm_hpc.analysis.green import COMPONENTS, GreenFunctions, Spectrum, time_index
from inchworm_hpc.analysis.result import Result
from inchworm_hpc.model.dot import SPINS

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
            for spin in SPINS:
                mean, error = (
                    green.mean(component, spin, initial)[present],
                    green.error(component, spin, initial)[present],
                )
                yield f"{component}_{spin}_re", mean.real, error.real
                yield f"{component}_{spin}_im", mean.imag, error.imag

    digits = 13 - int(np.floor(np.log10(green.times[-1] or 1)))
    earlier = np.round(green.times[rows] - green.lags[lags], digits) + 0.0
    return {"t": green.times[rows], "t_prime": earlier, **_with_errors(columns())}


def spectrum_table(spectra: Mapping[str, Spectrum]) -> Table:
    columns = ((f"A_{spin}", spectrum.mean, spectrum.error) for spin, spectrum in spectra.items())
    return {"omega": next(iter(spectra.values())).omega, **_with_errors(columns)}


def write_csv(stream: TextIO, tables: list[tuple[str, Table]]) -> None:
    """Write one table; or several, one below the other, with their labels in a first column `initial`."""
    writer, labelled = csv.writer(stream, lineterminator="\n"), len(tables) > 1
    writer.writerow(["initial"] * labelled + list(tables[0][1]))
    for label, table in tables:
        for row in zip(*(values.tolist() for values in table.values()), strict=True):
            writer.writerow([label] * labelled + list(row))
