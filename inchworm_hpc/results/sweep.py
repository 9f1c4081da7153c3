"""The results of a job over a grid of settings."""

import functools
import itertools
import logging
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from inchworm_hpc.errors import InchwormError, InputError, position_of
from inchworm_hpc.job.scan import Scan, describe, is_number, value_text
from inchworm_hpc.results import statistics
from inchworm_hpc.results.captions import Caption, common_caption
from inchworm_hpc.results.derivative import Derivative, coarseness, slopes_along
from inchworm_hpc.results.point import Point
from inchworm_hpc.results.result import Columns, Result
from inchworm_hpc.views.text.display import html_card, listed, short_repr
from inchworm_hpc.wording import counted

log = logging.getLogger("inchworm_hpc")
#: A time, "last" for each point's own t_max, or None for all.
Time = float | str | None
_NUMBER = re.compile(r"[-+]?\d[\d.,]*(e[-+]?\d+)?")


def _union(lists: Iterable[Iterable[Any]]) -> list[Any]:
    return list(dict.fromkeys(itertools.chain.from_iterable(lists)))


def _by_kind(messages: Iterable[tuple[Point, str]], verb: str) -> list[str]:
    """One line for all messages that differ only in their numbers."""
    kinds: dict[str, list[tuple[Point, str]]] = {}
    for point, message in messages:
        kinds.setdefault(_NUMBER.sub("#", message), []).append((point, message))
    lines = []
    for (first, message), *others in kinds.values():
        count = len({id(point) for point, _ in others} - {id(first)})
        more = f" (and likewise at {counted(count, 'other point')})" if count else ""
        lines.append(f"{verb} {describe(first.settings)}{more}: {message}")
    return lines


class _ByKey(dict[str, np.ndarray]):
    """It also knows a key by its end."""

    def __missing__(self, name: str) -> np.ndarray:
        keys = [key for key in self if key.endswith(f".{name}")]
        if len(keys) != 1:
            raise KeyError(f"{name}: the keys are {', '.join(self)}")
        return self[keys[0]]


@dataclass(frozen=True, eq=False, repr=False)
class Sweep:
    """What `sweep` and `load_sweep` return.

    Its arrays have an axis for each key, and then one for `times`, unless all points are steady states or one `time`
    is asked for. They hold nan where a point has no value. A key may go by its end alone: V for parameters.V.
    """

    scan: Scan
    points: Sequence[Point | None]  #: in the order of the scan, with None for one that is still to come
    tolerance: float | None = None

    @functools.cached_property
    def solved(self) -> list[Point]:
        return [point for point in self.points if point and not point.failure]

    @property
    def values(self) -> dict[str, np.ndarray]:
        """Those of each varied key."""
        return _ByKey({key: self.scan.coordinates(key) for key in self.scan.values})

    @property
    def shape(self) -> tuple[int, ...]:
        return self.scan.shape

    @property
    def complete(self) -> bool:
        """Whether every point has its result."""
        return len(self.solved) == len(self.points)

    @property
    def failures(self) -> list[tuple[dict[str, Any], str]]:
        """The settings of each point that failed, and the cause."""
        return [(point.settings, point.failure) for point in self.points if point and point.failure]

    @functools.cached_property
    def columns(self) -> tuple[str, ...]:
        return tuple(_union(point.columns for point in self.solved))

    @functools.cached_property
    def times(self) -> np.ndarray:
        """Those that any point has."""
        return np.array(sorted(_union(point.times for point in self.solved)))

    @functools.cached_property
    def initial_states(self) -> list[str]:
        """Their labels, or their positions if the labels differ between points."""
        labels = {tuple(point.initial_states) for point in self.solved}
        return list(*labels) if len(labels) == 1 else list(map(str, range(max(map(len, labels), default=0))))

    @property
    def is_steady(self) -> bool:
        return all(point.times == [np.inf] for point in self.solved)

    def column_called(self, column: str) -> str:
        """Refuses what no point has."""
        if not self.solved:
            raise InchwormError(f"no point is solved: {self.warnings()[0]}")
        names = _union(point.names for point in self.solved)
        return names[position_of(column, names, "column")]

    def time_index(self, time: Any) -> int:
        if not is_number(time) or np.isnan(time):
            raise InputError(f'time must be a number or "last", not {time!r:.60}')
        nearest = len(self.times) - 1 if time >= self.times[-1] else int(np.abs(self.times - time).argmin())
        if not np.isclose(time, self.times[nearest], rtol=1e-9, atol=0):
            raise InputError(f"no point has the time {time:g}; the nearest is {self.times[nearest]:.12g}")
        return nearest

    def _runs_over_time(self, column: str, initial: int | str, time: Time) -> np.ndarray:
        """[run, key, ..., key, time], also for one time."""
        name, start = self.column_called(column), position_of(initial, self.initial_states, "initial state")
        is_last = isinstance(time, str) and time == "last"
        times = self.times if time is None else self.times[[-1 if is_last else self.time_index(time)]]
        runs = np.full((max(len(point.curves) for point in self.solved), len(self.points), len(times)), np.nan)
        for number, point in enumerate(self.points):
            if point and name in point.units and start < len(point.initial_states):
                own = point.curves[:, :, start, point.names.index(name)]
                _, places, rows = ([], [0], [-1]) if is_last else np.intersect1d(times, point.times, True, True)
                runs[: len(own), number, places] = own[:, rows]
        return runs.reshape(len(runs), *self.shape, len(times))

    def _without_single_time(self, values: np.ndarray, time: Time) -> np.ndarray:
        return values[..., 0] if time is not None or self.is_steady else values

    def runs(self, column: str, initial: int | str = 0, *, time: Time = None) -> np.ndarray:
        """A column in every run, which is the first axis. `time` may be "last", for each point's own t_max."""
        return self._without_single_time(self._runs_over_time(column, initial, time), time)

    def mean(self, column: str, initial: int | str = 0, *, time: Time = None) -> np.ndarray:
        """The mean over runs."""
        return statistics.mean(self.runs(column, initial, time=time))

    def error(self, column: str, initial: int | str = 0, *, time: Time = None) -> np.ndarray:
        """The standard error of the mean. The points share their random numbers, so combine them through `runs`."""
        return statistics.standard_error(self.runs(column, initial, time=time))

    def derivative(
        self, column: str, key: str | None = None, initial: int | str = 0, *, time: Time = None
    ) -> Derivative:
        """That of a column by a varied key, such as dI/dV. With one varied key, it need not be named."""
        found = derivative_of(self, column, key, initial, time)
        for message in found.cautions:
            log.warning(message)
        return found

    def at(self, settings: Mapping[str, Any] | None = None, /, **more: Any) -> "Sweep":
        """The part in which some keys have one value each, as in at(V=1). Those keys lose their axes."""
        index: dict[str, Any] = dict.fromkeys(self.scan.values, slice(None))
        for name, value in {**(settings or {}), **more}.items():
            key = self.scan.key_called(name)
            index[key] = self.scan.position(key, value)
        numbers = np.arange(len(self.points)).reshape(self.shape)[tuple(index.values())]
        scan = Scan({key: values for key, values in self.scan.values.items() if isinstance(index[key], slice)})
        return replace(self, scan=scan, points=[self.points[number] for number in np.ravel(numbers)])

    def result(self, settings: Mapping[str, Any] | None = None, /, **more: Any) -> Result:
        """That of one point, as in result(V=1) or result({"model.U": 4})."""
        part = self.at(settings, **more)
        if open_keys := [key for key, values in part.scan.values.items() if len(values) > 1]:
            raise InputError(f"one result needs a value for {' and '.join(open_keys)}")
        if not (part.solved and part.solved[0].result):
            raise InchwormError(f"this point is not solved: {part.warnings()[0]}")
        return part.solved[0].result()

    @functools.cached_property
    def results(self) -> list[Result | None]:
        """Those of all points, with the last key changing fastest. None stands for one that is missing."""
        return [point.result() if point and point.result else None for point in self.points]

    def warnings(self) -> list[str]:
        """What is missing, and the points' warnings, with one line for each kind. Each result has all of its own."""
        waiting = sum(point is None for point in self.points)
        found = [f"the sweep is unfinished: it lacks {waiting} of {counted(len(self.points), 'point')}"] * (waiting > 0)
        failures = ((point, point.failure) for point in self.points if point and point.failure)
        found += _by_kind(failures, "the solver failed at")
        return found + _by_kind(((point, message) for point in self.solved for message in point.warnings), "at")

    # These load their modules at the first call, since matplotlib is slow to load and files lie above this layer.

    def plot(
        self,
        columns: Columns = None,
        ax: Any = None,
        *,
        derivative: str | bool = False,
        time: Time = None,
        kind: str | None = None,
        initial: int | str = 0,
        caption: bool = True,
        warnings: bool = True,
        **style: Any,
    ) -> Any:
        """Draw "curves" or a "map" of columns, or of their `derivative` by a key. Returns `ax`, or the first panel."""
        from inchworm_hpc.views.plots import sheet, sweep

        columns, ax = sheet.axes_last(columns, ax)
        view = sweep.View(columns, derivative, time, kind, initial)
        return sweep.plot_sweep(self, sheet.Options(ax, caption, warnings), view, **style).finish()

    def to_pandas(
        self,
        columns: Columns = None,
        *,
        derivative: str | bool = False,
        time: Time = None,
        initial: int | str | None = None,
    ) -> Any:
        """The table of `inchworm export` as a DataFrame, with the warnings in its `attrs`."""
        from inchworm_hpc.views.tables import sweep_tables

        return sweep_tables.sweep_frame(self, columns, derivative, time, initial)

    def to_xarray(self, columns: Columns = None, *, derivative: str | bool = False) -> Any:
        """A Dataset with each column and its `_err`, over the keys, and over `initial` and `t` if there are several."""
        from inchworm_hpc.views.tables import sweep_tables

        return sweep_tables.sweep_dataset(self, columns, derivative)

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False, comm: Any = None) -> None:
        """Write the file that `sweep` would have. With `comm`, all its ranks call this."""
        from inchworm_hpc.tasks import sweep

        sweep.save(self, path, overwrite, comm)

    def _facts(self) -> list[str]:
        facts = [_range_text(self.scan, key) for key in self.scan.values]
        facts.append(f"{len(self.solved)} of {counted(len(self.points), 'point')} solved")
        if self.solved:
            facts += ["steady state" if self.is_steady else f"to t = {self.times[-1]:g}", listed(self.columns)]
        return facts + tolerance_facts(self)

    def __repr__(self) -> str:
        return short_repr("Sweep", self._facts(), self.warnings())

    def _repr_html_(self) -> str:
        from inchworm_hpc.views.tables import sweep_tables

        tables = [sweep_tables.rows_in_words(self)] if self.solved else []
        return html_card(
            "Sweep", self._facts(), caption=caption_of_sweep(self), tables=tables, warnings=self.warnings()
        )


def _range_text(scan: Scan, key: str) -> str:
    values = scan.values[key]
    if len(values) > 4 and scan.is_numeric(key):
        return f"{key} = {min(values):g} to {max(values):g} ({len(values)} values)"
    return f"{key} = {listed([value_text(value) for value in values])}"


def describe_scan(scan: Scan) -> str:
    return " × ".join(_range_text(scan, key) for key in scan.values)


def tolerance_facts(sweep: Sweep) -> list[str]:
    """Where the tolerance is met, and what it chose."""
    if not (sweep.tolerance and sweep.solved):
        return []
    met = sum(point.missed_within is None for point in sweep.solved)
    choices = listed([f"({accuracy})" for accuracy in sorted({point.accuracy for point in sweep.solved})])
    return [
        f"the tolerance of {sweep.tolerance:g} is met at {met} of {counted(len(sweep.solved), 'point')}, with {choices}"
    ]


def caption_of_sweep(sweep: Sweep) -> Caption:
    caption = common_caption(point.caption for point in sweep.solved) if sweep.solved else {}
    if caption and sweep.tolerance and all(point.missed_within is None for point in sweep.solved):
        caption = caption | {"solver": [*caption.get("solver", ()), f"within a tolerance of {sweep.tolerance:g}"]}
    return caption


def derivative_key(sweep: Sweep, name: str | bool | None) -> str:
    """The key to differentiate by. True or None stands for the only one that there is."""
    scan = sweep.scan
    usable = [key for key, values in scan.values.items() if scan.is_numeric(key) and len(values) > 1]
    keys = [scan.key_called(name)] if isinstance(name, str) else usable
    if len(keys) > 1:
        raise InputError(f"say by which key to differentiate: {' or '.join(keys)}")
    if not keys or keys[0] not in usable:
        raise InputError("a derivative needs a key with two or more values, which are finite numbers")
    return keys[0]


def derivative_of(sweep: Sweep, column: str, name: str | bool | None, initial: int | str, time: Time) -> Derivative:
    """As `Sweep.derivative`, but its warnings are not logged."""
    key, column = derivative_key(sweep, name), sweep.column_called(column)
    x, axis = sweep.scan.coordinates(key).astype(float), list(sweep.scan.values).index(key)
    slopes, changes = slopes_along(x, sweep._runs_over_time(column, initial, time), axis)
    unit = max(point.units.get(column, 0) for point in sweep.solved)
    title, grid_error, cautions = f"d({column})/d({key})", np.abs(statistics.mean(changes)), []
    if np.isnan(share := coarseness(slopes, changes, float(np.ptp(x)), unit)):
        cautions.append(f"derivatives by {key} rest on two values, so their error from the spacing is unknown")
    elif share:
        worst = x[np.unravel_index(np.nanargmax(grid_error), grid_error.shape)[axis]]
        cautions.append(
            f"the values of {key} are too far apart for {title}, which may be off by {share:.0%} of its largest "
            f"value, beyond its error bars: add values, first near {worst:g}"
        )
    if sweep.tolerance and len({point.accuracy for point in sweep.solved}) > 1:
        cautions.append(
            f"the tolerance chose different steps or orders for different points, so derivatives by {key} may jump by "
            "the tolerance over the spacing, beyond their error bars: give solver.dt and solver.max_order"
        )
    return Derivative(
        name=title,
        runs=sweep._without_single_time(slopes, time),
        grid_error=sweep._without_single_time(grid_error, time),
        cautions=tuple(cautions),
    )
