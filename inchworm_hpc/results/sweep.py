"""The results of a job over a grid of settings. Each combination of settings is a point."""

import functools
import hashlib
import itertools
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from inchworm_hpc.cautions import Caution, as_caution, likeness, logged
from inchworm_hpc.checks.units import column_scales
from inchworm_hpc.errors import InchwormError, InputError, position_of
from inchworm_hpc.job.job import Job, current_columns
from inchworm_hpc.job.model import STATES, occupation_terms
from inchworm_hpc.job.parameters import used_parameters
from inchworm_hpc.job.scan import Scan, describe, is_number
from inchworm_hpc.results import Outcome, statistics
from inchworm_hpc.results.budget import RELATIVE_TOLERANCE
from inchworm_hpc.results.captions import Caption, caption_of, common_caption, shortened, with_texts, with_tolerance
from inchworm_hpc.results.derivative import Derivative, derivative_of
from inchworm_hpc.results.result import Columns, Result
from inchworm_hpc.wording import counted

#: A time, "last" for each point's own t_max, or None for all.
Time = float | str | None


@dataclass(frozen=True, eq=False, kw_only=True)
class Point:
    """What tables and figures need of one point's result, or why it has none.

    A Result takes much longer to read than this does, so it is unpacked only on request.
    """

    settings: dict[str, Any]
    failure: str | None = None  #: the cause. A point that has one has none of the following
    fingerprint: str = ""  #: of the job, before the solver chose anything
    times: list[float] = field(default_factory=list)
    initial_states: list[str] = field(default_factory=list)
    columns: list[str] = field(default_factory=list)
    currents: list[str] = field(default_factory=list)  #: those of the columns that are particle currents
    units: dict[str, float] = field(default_factory=dict)  #: of the columns and the occupations, as `names` of `curves`
    warnings: list[Caution] = field(default_factory=list)
    caption: Caption = field(default_factory=dict)
    accuracy: str = ""  #: its dt and its order
    missed_within: float | None = None  #: the CPU limit, if it has missed its tolerance
    curves: np.ndarray = field(default_factory=lambda: np.empty((0, 0, 0, 0)))  #: [run, time, initial, name]
    result: Callable[[], Result] | None = None

    def __post_init__(self) -> None:
        """Release 2 kept the warnings without their codes, and the caption without its formulas."""
        object.__setattr__(self, "warnings", [as_caution(text) for text in self.warnings])
        caption = {name: dict.fromkeys(own, "") if isinstance(own, list) else own for name, own in self.caption.items()}
        object.__setattr__(self, "caption", caption)

    @property
    def names(self) -> list[str]:
        """The columns, and then the occupations that are sums of them."""
        return list(self.units)


def fingerprint_of(job: Job) -> str:
    text = job.model_dump_json(exclude={"checkpoint"}) + repr(job.solver.left_out)
    return hashlib.sha256(text.encode()).hexdigest()[:32]


def _varied_formulas(job: Job, settings: dict[str, Any]) -> list[str]:
    """How the keys follow the varied parameters. Their values differ between points, and so are in no caption."""
    links = {key: formula for key, formula in job.formulas.items() if key.startswith("parameters.")}
    varied, entries = set(map(str.lower, settings)), []
    for key, formula in job.formulas.items():
        used = used_parameters(job.parameters, links | {"key": formula})
        if isinstance(formula, str) and any(f"parameters.{name.lower()}" in varied for name in used):
            section, _, name = key.partition(".")
            if section == "leads":
                index, _, name = name.partition(".")
                name = f"{job.leads[int(index)].name}.{name}"
            entries.append(f"{name} = {shortened(formula)}")
    return entries


def point_of(settings: dict[str, Any], job: Job, result: Result, packed: Callable[[], Result]) -> Point:
    """`job` is the one that was asked for."""
    units = dict(zip(result.columns, column_scales(result.job).tolist(), strict=True))
    units |= {name: 1.0 for name in occupation_terms(job.model) if name not in units}
    initials = range(len(result.initial_states))
    curves = np.array([[result.runs(name, initial) for name in units] for initial in initials])
    return Point(
        settings=settings,
        fingerprint=fingerprint_of(job),
        times=result.times.tolist(),
        initial_states=result.initial_states,
        columns=list(result.columns),
        currents=list(current_columns(job)),
        units=units,
        warnings=result.all_cautions(),
        caption=with_texts(caption_of(result.job), "varying", *_varied_formulas(job, settings)),
        accuracy=f"dt = {result.job.solver.dt:.12g}, order {result.job.solver.max_order}",
        missed_within=result.budget.cpu_limit if result.budget and not result.budget.met else None,
        curves=curves.transpose(2, 3, 0, 1).copy(),
        result=packed,
    )


def _union(lists: Iterable[Iterable[Any]]) -> list[Any]:
    return list(dict.fromkeys(itertools.chain.from_iterable(lists)))


def _one_for_each_kind(messages: Iterable[tuple[Point, str]]) -> Iterator[tuple[str, str]]:
    """The first of all messages that differ only in their numbers, after the words for the points that have it."""
    kinds: dict[object, list[tuple[Point, str]]] = {}
    for point, message in messages:
        kinds.setdefault(likeness(message), []).append((point, message))
    for (first, message), *others in kinds.values():
        count = len({id(point) for point, _ in others if point is not first})
        more = f" (and likewise at {counted(count, 'other point')})" if count else ""
        yield f"at {describe(first.settings)}{more}", message


class _ByKey(dict[str, np.ndarray]):
    """It also knows a key by its end."""

    def __missing__(self, name: str) -> np.ndarray:
        try:
            return self[Scan({key: [] for key in self}).key_called(name)]
        except InputError as error:
            raise KeyError(str(error)) from None


@dataclass(frozen=True, eq=False, repr=False)
class Sweep(Outcome):
    """What `sweep` and `load_sweep` return.

    Its arrays have an axis for each key, and then one for `times`, unless all points are steady states or one `time`
    is asked for. They hold nan where a point has no value. A key may go by its end alone: V for parameters.V.
    """

    scan: Scan
    points: Sequence[Point | None]  #: in the order of the scan, with None for one that is still to come
    tolerance: float | None = None
    relative_tolerance: float = RELATIVE_TOLERANCE  #: for each current, if there is a tolerance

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

    @property
    def main_columns(self) -> list[str]:
        """The columns, with the occupation `n` in place of the empty and singly occupied states."""
        if self.columns[: len(STATES)] == STATES and "n" in self.solved[0].names:
            return list(dict.fromkeys(["n", "double", *self.columns[len(STATES) :]]))
        return list(self.columns)

    @property
    def caption(self) -> Caption:
        """What holds for all points."""
        if not self.solved:
            return {}
        is_met = all(point.missed_within is None for point in self.solved)
        return with_tolerance(
            common_caption(point.caption for point in self.solved), self.tolerance if is_met else None
        )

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

    def runs(self, column: str, initial: int | str = 0, *, time: Time = None) -> np.ndarray:
        """A column in every run, which is the first axis. `time` may be "last", for each point's own t_max."""
        name, start = self.column_called(column), position_of(initial, self.initial_states, "initial state")
        is_last = isinstance(time, str) and time == "last"
        times = self.times if time is None else self.times[[-1 if is_last else self.time_index(time)]]
        runs = np.full((max(len(point.curves) for point in self.solved), len(self.points), len(times)), np.nan)
        for number, point in enumerate(self.points):
            if point and name in point.units and start < len(point.initial_states):
                own = point.curves[:, :, start, point.names.index(name)]
                _, places, rows = ([], [0], [-1]) if is_last else np.intersect1d(times, point.times, True, True)
                runs[: len(own), number, places] = own[:, rows]
        runs = runs.reshape(len(runs), *self.shape, len(times))
        return runs if time is None and not self.is_steady else runs[..., 0]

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
        logged(found.cautions)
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

    def all_cautions(self) -> list[Caution]:
        """What is missing, and the points' warnings, with one line for each kind. Each result has all of its own."""
        found = []
        if waiting := sum(point is None for point in self.points):
            text = f"the sweep is unfinished: it lacks {waiting} of {counted(len(self.points), 'point')}"
            found.append(Caution("sweep-unfinished", text))
        failures = _one_for_each_kind((point, point.failure) for point in self.points if point and point.failure)
        found += [Caution("point-failed", f"the solver failed {where}: {cause}") for where, cause in failures]
        warnings = _one_for_each_kind((point, message) for point in self.solved for message in point.warnings)
        return found + [Caution(as_caution(message).code, f"{where}: {message}") for where, message in warnings]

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
        return sweep.plot_sweep(self, sheet.Sheet(ax, caption, warnings), view, **style)

    def to_pandas(
        self,
        columns: Columns = None,
        *,
        derivative: str | bool = False,
        time: Time = None,
        initial: int | str | None = None,
    ) -> Any:
        """The table of `inchworm export` as a DataFrame, with the warnings in its `attrs`."""
        from inchworm_hpc.views.tables import tables

        return tables.sweep_frame(self, columns, derivative, time, initial)

    def to_xarray(self, columns: Columns = None, *, derivative: str | bool = False) -> Any:
        """A Dataset with each column and its `_err`, over the keys, and over `initial` and `t` if there are several."""
        from inchworm_hpc.views.tables import tables

        return tables.sweep_dataset(self, columns, derivative)

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False, comm: Any = None) -> None:
        """Write the file that `sweep` would have. With `comm`, all its ranks call this."""
        from inchworm_hpc.api import checks
        from inchworm_hpc.tasks import sweep

        sweep.save(self, checks.path("path", path), checks.flag("overwrite", overwrite), comm)
