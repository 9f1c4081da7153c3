"""A sweep as one table, and as arrays over its keys."""

import logging
from typing import Any

import numpy as np

from inchworm_hpc.errors import InputError, position_of
from inchworm_hpc.job import scan
from inchworm_hpc.job.model import STATES
from inchworm_hpc.results.result import Columns
from inchworm_hpc.results.sweep import Sweep, Time, derivative_of
from inchworm_hpc.views.tables.frames import Attributes, Table, attributes_of, data_frame, dataset, with_errors
from inchworm_hpc.views.text.display import value_text

log = logging.getLogger("inchworm_hpc")
_MOST_COLUMNS_IN_WORDS = 8


def chosen_columns(sweep: Sweep, columns: Columns) -> list[str]:
    """Their names, each once. Refuses a sweep with no results."""
    if columns is None:
        columns = sweep.columns or [""]
    names = [columns] if isinstance(columns, str) or not np.iterable(columns) else list(columns)
    if not names or not all(isinstance(name, str) for name in names):
        raise InputError(f"columns must be a name or a list of names, not {columns!r:.60}")
    return list(dict.fromkeys(map(sweep.column_called, names)))


def _arrays(sweep: Sweep, columns: Columns, derivative: str | bool, time: Time) -> tuple[Table, list[str]]:
    """Each as [point, initial, time], and the warnings of the derivatives."""
    names, by_initial, cautions = chosen_columns(sweep, columns), [], list[str]()
    for n in range(len(sweep.initial_states)):
        own = with_errors((name, sweep.mean(name, n, time=time), sweep.error(name, n, time=time)) for name in names)
        for name in names if derivative else ():
            slope = derivative_of(sweep, name, derivative, n, time)
            own |= with_errors([(slope.name, slope.mean, slope.error)]) | {f"{slope.name}_grid_err": slope.grid_error}
            cautions += slope.cautions
        by_initial.append({name: values.reshape(len(sweep.points), -1) for name, values in own.items()})
    for message in (cautions := list(dict.fromkeys(cautions))):
        log.warning(message)
    return {name: np.stack([own[name] for own in by_initial], 1) for name in by_initial[0]}, cautions


def sweep_table(
    sweep: Sweep, columns: Columns, derivative: str | bool, time: Time, initial: int | str | None
) -> tuple[Table, list[str]]:
    """A row for each solved point, initial state and time of its own; and the warnings of the derivatives."""
    arrays, cautions = _arrays(sweep, columns, derivative, time)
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


def _attributes(sweep: Sweep, cautions: list[str]) -> Attributes:
    """The job is that of the first point."""
    job = sweep.solved[0].result().job if sweep.solved[0].result else None
    return attributes_of(job, sweep.warnings() + cautions, complete=sweep.complete)


def sweep_frame(sweep: Sweep, columns: Columns, derivative: str | bool, time: Time, initial: int | str | None) -> Any:
    table, cautions = sweep_table(sweep, columns, derivative, time, initial)
    return data_frame(table, _attributes(sweep, cautions))


def sweep_dataset(sweep: Sweep, columns: Columns, derivative: str | bool) -> Any:
    arrays, cautions = _arrays(sweep, columns, derivative, None)
    # netCDF allows no slash in a name.
    arrays = {
        name.replace(")/d(", ")_d("): values.reshape(*sweep.shape, *values.shape[1:]) for name, values in arrays.items()
    }
    axes = sweep.values | {"initial": np.array(sweep.initial_states), "t": sweep.times}
    return dataset(arrays, axes, _attributes(sweep, cautions), squeeze=["initial", "t"])


def rows_in_words(sweep: Sweep) -> list[list[str]]:
    """A header, and the last values of each solved point."""
    names = list(sweep.columns)
    if names[: len(STATES)] == list(STATES) and "n" in sweep.solved[0].names:
        names = ["n", "double", *names[len(STATES) :]]
    names = list(dict.fromkeys(names))[-_MOST_COLUMNS_IN_WORDS:]
    values = [(sweep.mean(name, time="last").ravel(), sweep.error(name, time="last").ravel()) for name in names]
    rows = [[*sweep.scan.values, "t", *names]]
    for number, (settings, point) in enumerate(zip(sweep.scan, sweep.points, strict=True)):
        if point and not point.failure:
            cells = [value_text(mean[number], error[number]) for mean, error in values]
            rows.append([*map(scan.value_text, settings.values()), f"{point.times[-1]:g}", *cells])
    return rows
