"""Results as the tables of `inchworm export` and `to_pandas`, and as the arrays of `to_xarray`."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from inchworm_hpc.errors import position_of
from inchworm_hpc.results import statistics
from inchworm_hpc.results.frequencies import OverFrequency, Spectrum
from inchworm_hpc.results.green import COMPONENTS, GreenFunctions, element_name, is_steady, reader_warnings, time_index
from inchworm_hpc.results.result import Columns, Result, chosen_columns
from inchworm_hpc.views.tables.frames import Attributes, Table, attributes_of, data_frame, dataset, stacked, with_errors


def chosen_initials(labels: Sequence[str], initial: int | str | None) -> list[int]:
    """The position of one initial state, or of all for None."""
    return list(range(len(labels))) if initial is None else [position_of(initial, labels, "initial state")]


def curve_table(result: Result, initial: int, columns: Columns = None) -> Table:
    names = chosen_columns(result, columns)
    curves = ((name, result.mean(name, initial), result.error(name, initial)) for name in names)
    return {"t": result.times, **with_errors(curves)}


def green_table(green: GreenFunctions, initial: int, time: float | None) -> Table:
    """A row for each (t, t′), at one observation time or at all."""
    present = ~np.isnan(green.values[0, :, 0, 0, 0])
    if time is not None:
        present[np.arange(len(present)) != time_index(green, time)] = False
    rows, lags = present.nonzero()

    def columns() -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
        for component in COMPONENTS:
            for a, b in green.pairs.tolist():
                mean, error = (values(component, (a, b), initial)[present] for values in (green.mean, green.error))
                yield f"{component}_{element_name(green, a, b)}", mean, error

    if is_steady(green):
        return {"lag": green.lags[lags], **with_errors(columns())}
    digits = 13 - int(np.floor(np.log10(green.times[-1] or 1)))
    earlier = np.round(green.times[rows] - green.lags[lags], digits) + 0.0
    return {"t": green.times[rows], "t_prime": earlier, **with_errors(columns())}


def _values_of(name: str, function: OverFrequency) -> Table:
    return with_errors([(name, statistics.mean(function.runs), statistics.standard_error(function.runs))])


def frequency_table(functions: Mapping[str, OverFrequency]) -> Table:
    """A complex function has a column for each part."""
    table = {"omega": next(iter(functions.values())).omega}
    for name, function in functions.items():
        table |= _values_of(name, function)
    return table


def spectrum_table(spectra: Mapping[str, Spectrum]) -> Table:
    """From the spectrum of each mode."""
    return frequency_table({f"A_{mode}": spectrum for mode, spectrum in spectra.items()})


def _result_attributes(result: Result) -> Attributes:
    found = attributes_of(result.job, result.warnings(), complete=result.complete, package_version=result.version)
    if budget := result.budget:
        found |= {"tolerance": budget.tolerance, "error_bound": budget.bound, "verdict": budget.verdict()}
    return found


def result_frame(result: Result, columns: Columns, initial: int | str | None) -> Any:
    labels = result.initial_states
    tables = [(labels[n], curve_table(result, n, columns)) for n in chosen_initials(labels, initial)]
    return data_frame(stacked(tables), _result_attributes(result))


def result_dataset(result: Result, columns: Columns) -> Any:
    tables = [curve_table(result, n, columns) for n in range(len(result.initial_states))]
    arrays = {name: np.array([table[name] for table in tables]) for name in tables[0] if name != "t"}
    axes = {"initial": result.initial_states, "t": result.times}
    return dataset(arrays, axes, _result_attributes(result), squeeze=["initial"])


def _green_attributes(green: GreenFunctions, time: float | None = None) -> Attributes:
    return attributes_of(green.job, reader_warnings(green, time), samples=green.samples)


def green_frame(green: GreenFunctions, initial: int | str | None, time: float | None) -> Any:
    labels = green.initial_states
    tables = [(labels[n], green_table(green, n, time)) for n in chosen_initials(labels, initial)]
    return data_frame(stacked(tables), _green_attributes(green, time))


def green_dataset(green: GreenFunctions) -> Any:
    pairs, initials = [(a, b) for a, b in green.pairs.tolist()], range(len(green.initial_states))

    def whole(values: Any, component: str) -> np.ndarray:
        array = np.array([[values(component, pair, n) for pair in pairs] for n in initials])
        return np.where(np.isnan(green.values[0, :, 0, 0, 0]), complex(np.nan, np.nan), array)

    arrays = with_errors((name, whole(green.mean, name), whole(green.error, name)) for name in COMPONENTS)
    elements = [element_name(green, *pair) for pair in pairs]
    axes = {"initial": green.initial_states, "mode": elements, "t": green.times, "lag": green.lags}
    return dataset(arrays, axes, _green_attributes(green), squeeze=["initial", *["t"] * is_steady(green)])


def _function_attributes(function: OverFrequency) -> Attributes:
    facts = ("initial", "time", "window", "length", "resolution") if isinstance(function, Spectrum) else ()
    job = function.green.job if function.green else None
    return attributes_of(job, function.warnings(), **{name: getattr(function, name) for name in facts})


def function_frame(function: OverFrequency) -> Any:
    return data_frame(frequency_table({function.name: function}), _function_attributes(function))


def function_dataset(function: OverFrequency) -> Any:
    arrays = _values_of(function.name, function)
    return dataset(arrays, {"omega": function.omega}, _function_attributes(function))
