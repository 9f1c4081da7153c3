"""Results and sweeps as the tables of `inchworm export` and `to_pandas`, and as the arrays of `to_xarray`."""

import functools
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from inchworm_hpc.cautions import Caution, logged
from inchworm_hpc.errors import InputError, position_of
from inchworm_hpc.results.convergence import Convergence
from inchworm_hpc.results.derivative import derivative_of
from inchworm_hpc.results.fit import Fit
from inchworm_hpc.results.frequencies import OverFrequency, Spectrum
from inchworm_hpc.results.green import COMPONENTS, GreenFunctions, time_index
from inchworm_hpc.results.result import Columns, Result
from inchworm_hpc.results.sweep import Sweep, Time
from inchworm_hpc.views.tables.frames import (
    Attributes,
    Table,
    attributes_of,
    data_frame,
    dataset,
    one_below_another,
    with_errors,
)


def chosen_initials(labels: Sequence[str], initial: int | str | None) -> list[int]:
    """The position of one initial state, or of all for None."""
    return list(range(len(labels))) if initial is None else [position_of(initial, labels, "initial state")]


def chosen_columns(source: Result | Sweep, columns: Columns) -> list[str]:
    """Their names, each once. Refuses what is not there, and so any choice from a sweep with no solved point."""
    if columns is None:
        columns = source.columns or [""]
    names = [columns] if isinstance(columns, str) or not np.iterable(columns) else list(columns)
    if not names or not all(isinstance(name, str) for name in names):
        raise InputError(f"columns must be a name or a list of names, not {columns!r:.60}")
    return list(dict.fromkeys(map(source.column_called, names)))


def _stacked(tables: Sequence[Table], axis: int = 0) -> Table:
    """Join like tables along a new axis."""
    return {name: np.stack([table[name] for table in tables], axis) for name in tables[0]}


def curve_table(result: Result, initial: int, columns: Columns = None) -> Table:
    runs = {name: result.runs(name, initial) for name in chosen_columns(result, columns)}
    return {"t": result.times, **with_errors(runs)}


def _result_attributes(result: Result) -> Attributes:
    found = attributes_of(result.job, result.warnings(), complete=result.complete, package_version=result.version)
    if budget := result.budget:
        found |= {"tolerance": budget.tolerance, "error_bound": budget.bound, "verdict": budget.verdict()}
    return found


def result_frame(result: Result, columns: Columns, initial: int | str | None) -> Any:
    labels = result.initial_states
    table = one_below_another([(labels[n], curve_table(result, n, columns)) for n in chosen_initials(labels, initial)])
    return data_frame(table, _result_attributes(result))


def result_dataset(result: Result, columns: Columns) -> Any:
    arrays = _stacked([curve_table(result, n, columns) for n in range(len(result.initial_states))])
    del arrays["t"]
    axes = {"initial": result.initial_states, "t": result.times}
    return dataset(arrays, axes, _result_attributes(result), squeeze=["initial"])


def green_table(green: GreenFunctions, initial: int, time: float | None) -> Table:
    """A row for each (t, t′), at one observation time or at all."""
    present = ~np.isnan(green.values[0, :, 0, 0, 0])
    if time is not None:
        present[np.arange(len(present)) != time_index(green, time)] = False
    rows, lags = present.nonzero()
    table = {"lag": green.lags[lags]}
    if not green.is_steady:
        digits = 13 - int(np.floor(np.log10(green.times[-1] or 1)))
        table = {"t": green.times[rows], "t_prime": np.round(green.times[rows] - green.lags[lags], digits) + 0.0}
    for component, (element, pair) in itertools.product(COMPONENTS, green.elements.items()):
        arrays = with_errors({f"{component}_{element}": green.runs(component, pair, initial)})
        table |= {name: values[present] for name, values in arrays.items()}
    return table


def _accuracy_of(green: GreenFunctions | None) -> Attributes:
    return {"max_order": green.max_order, "window_error": green.window_error} if green and green.max_order else {}


def _green_attributes(green: GreenFunctions, time: float | None = None) -> Attributes:
    return attributes_of(green.job, green.all_warnings(time), samples=green.samples, **_accuracy_of(green))


def green_frame(green: GreenFunctions, initial: int | str | None, time: float | None) -> Any:
    labels = green.initial_states
    table = one_below_another([(labels[n], green_table(green, n, time)) for n in chosen_initials(labels, initial)])
    return data_frame(table, _green_attributes(green, time))


def green_dataset(green: GreenFunctions) -> Any:
    def of_all_elements(initial: int) -> Table:
        pairs = green.elements.values()
        return _stacked([with_errors({name: green.runs(name, pair, initial) for name in COMPONENTS}) for pair in pairs])

    arrays = _stacked([of_all_elements(n) for n in range(len(green.initial_states))])
    is_before_start = np.isnan(green.values[0, :, 0, 0, 0])
    arrays = {name: np.where(is_before_start, np.nan, values) for name, values in arrays.items()}
    axes = {"initial": green.initial_states, "mode": list(green.elements), "t": green.times, "lag": green.lags}
    return dataset(arrays, axes, _green_attributes(green), squeeze=["initial", "t"] if green.is_steady else ["initial"])


def frequency_table(functions: Sequence[OverFrequency]) -> Table:
    """Of functions at the same frequencies."""
    return {"omega": functions[0].omega, **with_errors({function.name: function.runs for function in functions})}


@functools.singledispatch
def series_of(function: Any) -> tuple[Table, Attributes]:
    """The table of a function of frequency. Other outcomes over one axis register theirs."""
    names = ("initial", "time", "window", "length", "resolution") if isinstance(function, Spectrum) else ()
    facts = {name: getattr(function, name) for name in (*names, "estimator")} | _accuracy_of(function.green)
    return frequency_table([function]), attributes_of(function.job, function.warnings(), **facts)


@series_of.register
def _fit_series(fit: Fit) -> tuple[Table, Attributes]:
    result, column, _ = fit._data
    columns = {"parameter": [*fit.values], "value": [*fit.values.values()], "error": [*fit.errors.values()]}
    attributes = attributes_of(result.job, fit.warnings(), column=column, omega=fit.omega, residual=fit.residual)
    return {name: np.array(values) for name, values in columns.items()}, attributes


def series_dataset(table: Table, attributes: Attributes) -> Any:
    axis, *arrays = table.items()
    return dataset(dict(arrays), dict([axis]), attributes)


def _sweep_arrays(sweep: Sweep, columns: Columns, derivative: str | bool, time: Time) -> tuple[Table, list[Caution]]:
    """Each as [point, initial, time], and the warnings of the derivatives."""
    names, by_initial, cautions = chosen_columns(sweep, columns), [], list[Caution]()
    for n in range(len(sweep.initial_states)):
        own = with_errors({name: sweep.runs(name, n, time=time) for name in names})
        for name in names if derivative else ():
            slope = derivative_of(sweep, name, derivative, n, time)
            own |= with_errors({slope.name: slope.runs}) | {f"{slope.name}_grid_err": slope.grid_error}
            cautions += slope.cautions
        by_initial.append({name: values.reshape(len(sweep.points), -1) for name, values in own.items()})
    return _stacked(by_initial, 1), logged(cautions)


def sweep_table(
    sweep: Sweep, columns: Columns, derivative: str | bool, time: Time, initial: int | str | None
) -> tuple[Table, list[Caution]]:
    """A row for each solved point, initial state and time of its own; and the warnings of the derivatives."""
    arrays, cautions = _sweep_arrays(sweep, columns, derivative, time)
    wanted = None if initial is None else position_of(initial, sweep.initial_states, "initial state")
    only = None if time is None or time == "last" else sweep.times[sweep.time_index(time)]
    rows = []
    for number, point in enumerate(sweep.points):
        for n, label in enumerate(point.initial_states if point else ()):
            if point and wanted in (None, n):
                times = point.times[-1:] if time == "last" else [t for t in point.times if only in (None, t)]
                rows += [(number, n, label, t) for t in times]
    if not rows:
        raise InputError("no point has both that initial state and that time")
    numbers, initials, labels, row_times = map(np.array, zip(*rows, strict=True))
    places = np.unravel_index(numbers, sweep.shape) if sweep.shape else ()
    table = {key: values[place] for (key, values), place in zip(sweep.values.items(), places, strict=True)}
    table |= ({"initial": labels} if len(set(initials)) > 1 else {}) | {"t": row_times}
    moments = np.searchsorted(sweep.times, row_times) if time is None else 0
    if clash := table.keys() & arrays.keys():
        raise InputError(f"{min(clash)} is both a key and a column: leave that column out, or rename the observable")
    return table | {name: values[numbers, initials, moments] for name, values in arrays.items()}, cautions


def _sweep_attributes(sweep: Sweep, cautions: list[Caution]) -> Attributes:
    """The job is that of the first point."""
    job = sweep.solved[0].result().job if sweep.solved[0].result else None
    return attributes_of(job, sweep.all_cautions() + cautions, complete=sweep.complete)


def sweep_frame(sweep: Sweep, columns: Columns, derivative: str | bool, time: Time, initial: int | str | None) -> Any:
    table, cautions = sweep_table(sweep, columns, derivative, time, initial)
    return data_frame(table, _sweep_attributes(sweep, cautions))


def sweep_dataset(sweep: Sweep, columns: Columns, derivative: str | bool) -> Any:
    arrays, cautions = _sweep_arrays(sweep, columns, derivative, None)
    arrays = {name: values.reshape(*sweep.shape, *values.shape[1:]) for name, values in arrays.items()}
    axes = sweep.values | {"initial": np.array(sweep.initial_states), "t": sweep.times}
    return dataset(arrays, axes, _sweep_attributes(sweep, cautions), squeeze=["initial", "t"])


def report_rows(report: Convergence) -> list[tuple[str, str, float, float]]:
    """The quantity, the kind of error, what is seen of it, and its bound."""
    found = [(name, *item) for name, errors in report.errors_by_quantity().items() for item in errors.items()]
    found += [(name, "relative", error) for name, error in report.relative_errors.items() if error]
    return [(name, kind, error.seen, error.bound) for name, kind, error in found]


def _report_attributes(report: Convergence) -> Attributes:
    verdict: Attributes = {"converged": report.converged, "tolerance": report.tolerance}
    return attributes_of(report.job, report.warnings(), advice="\n".join(report.advice), **verdict)


def report_frame(report: Convergence) -> Any:
    columns = map(np.array, zip(*report_rows(report), strict=True))
    table = dict(zip(("quantity", "kind", "seen", "bound"), columns, strict=True))
    return data_frame(table, _report_attributes(report))


def report_dataset(report: Convergence) -> Any:
    budgets = report.errors_by_quantity()
    kinds = list(dict.fromkeys(kind for errors in budgets.values() for kind in errors))
    arrays = {
        size: np.array([[getattr(errors.get(kind), size, np.nan) for kind in kinds] for errors in budgets.values()])
        for size in ("seen", "bound")
    }
    return dataset(arrays, {"quantity": list(budgets), "kind": kinds}, _report_attributes(report), ["quantity"])
