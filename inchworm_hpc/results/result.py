"""The curves of a job, with their error bars."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from inchworm_hpc._version import __version__
from inchworm_hpc.cautions import Caution, as_caution
from inchworm_hpc.checks.units import column_scales, observable_ranges
from inchworm_hpc.errors import InputError, position_of
from inchworm_hpc.job.job import Job, column_names, impurity_of
from inchworm_hpc.job.model import STATES, STEADY, initial_labels, is_anderson, occupation_terms
from inchworm_hpc.physics.equilibrium import equilibrium_of
from inchworm_hpc.results import statistics
from inchworm_hpc.results.budget import ErrorBudget, budget_cautions
from inchworm_hpc.results.green import GreenFunctions
from inchworm_hpc.results.steady import SteadyState, steady_state_of, steady_warnings

if TYPE_CHECKING:
    from inchworm_hpc.io.results.shelf import Shelf

#: One column by its name, several, or None for the usual ones.
Columns = str | Sequence[str] | None
#: All ranks get a result, but only the first gets its propagators.
ON_RANK_ZERO = "on rank 0"
#: Deviations below this are time-step error, not worth a warning. The second serves if no error is known.
_SLACK, _SLACK_OF_ONE_RUN = 1e-4, 1e-2
_TRACE_ERRORS = 4
#: Noise has drowned a column beyond this standard error, or this scatter of single runs, each in the column's unit.
_DROWNING_ERROR, _DROWNING_SCATTER = 0.1, 0.3


def error_text(error: float) -> str:
    return "unknown (one run)" if np.isnan(error) else f"{error:.1e}"


@dataclass(frozen=True, eq=False, kw_only=True)
class Result:
    """What `solve` and `load_result` return. `initial` arguments take a position or a label."""

    job: Job
    curves: np.ndarray = field(repr=False)  #: [run, time, initial, column]; nan where a run has not arrived
    steps_done: np.ndarray = field(repr=False)  #: [run]
    streams: np.ndarray = field(repr=False)  #: [run, (seed, number)]
    diagnostics: dict[str, np.ndarray] = field(repr=False)  #: each as [run, time, ...]
    timings: dict[str, float]
    green: GreenFunctions | None = None
    budget: ErrorBudget | None = field(default=None, repr=False)  #: of a result that was solved to a tolerance
    version: str = __version__
    cautions: tuple[Caution, ...] = field(default=(), repr=False)  #: the warnings that the curves do not show
    preparation: dict[str, np.ndarray] = field(default_factory=dict, repr=False)  #: of a steady state, for a warm start
    #: Where they are: the absolute path of the result's file, a Shelf, ON_RANK_ZERO, or None if they were not kept.
    propagators: "Path | Shelf | str | None" = field(default=None, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "cautions", tuple(map(as_caution, self.cautions)))
        if self.green:
            attach_green(self, self.green)

    @property
    def times(self) -> np.ndarray:
        """The grid times that at least one run has reached. A steady state has the one time inf."""
        if self.job.solver.is_steady:
            return np.array([np.inf])
        return np.array([float(f"{n * self.job.solver.dt:.14g}") for n in range(self.curves.shape[1])])

    @property
    def columns(self) -> tuple[str, ...]:
        return column_names(self.job)

    @property
    def initial_states(self) -> list[str]:
        return [STEADY] if self.job.solver.is_steady else initial_labels(self.job.model)

    @property
    def complete(self) -> bool:
        """Whether every run has reached t_max."""
        if self.job.solver.is_steady:
            return bool(np.all(self.diagnostics["progress"] == 1))
        return bool(np.all(self.steps_done == self.job.solver.steps))

    @property
    def steady(self) -> SteadyState | None:
        """How the steady state was found. None for a finite t_max."""
        return steady_state_of(self) if self.job.solver.is_steady else None

    def runs(self, column: str, initial: int | str = 0) -> np.ndarray:
        """[run, time]: a column in every run, or an occupation such as "n". "trace" is that of ρ, undivided."""
        start = position_of(initial, self.initial_states, "initial state")
        curves, columns, sums = self.curves[:, :, start], self.columns, occupation_terms(self.job.model)
        if column == "trace":
            return traces(self)[:, :, start]
        if column.startswith("current") and self.job.solver.method != "differential":
            raise InputError(f"the {self.job.solver.method} method gives no currents")
        if column in sums and column not in columns:
            return curves[..., [columns.index(name) for name in sums[column]]].sum(-1)
        known = columns if column.isdecimal() else (*columns, *sums)  # a message lists them all
        return curves[..., position_of(column, known, "column")]

    def mean(self, column: str, initial: int | str = 0) -> np.ndarray:
        """[time]: the mean over runs."""
        return statistics.mean(self.runs(column, initial))

    def error(self, column: str, initial: int | str = 0) -> np.ndarray:
        """[time]: the standard error of the mean, or nan if there is only one run."""
        return statistics.standard_error(self.runs(column, initial))

    def warnings(self) -> list[str]:
        """Reasons to distrust the curves, or the Green's functions."""
        return [caution.text for caution in all_cautions(self)]

    # These load their modules at the first call, since matplotlib is slow to load and files lie above this layer.

    def plot(
        self,
        columns: Columns = None,
        ax: Any = None,
        *,
        initial: int | str | None = None,
        caption: bool = True,
        warnings: bool = True,
        **style: Any,
    ) -> Any:
        """Draw columns with their errors, a panel for each kind. Returns `ax`, or the first panel of a new figure.

        A single `ax` takes all that is named, or else the first panel. `style` goes to matplotlib, as label or color.
        """
        from inchworm_hpc.views.plots import result, sheet

        columns, ax = sheet.axes_last(columns, ax)
        return result.plot_result(self, sheet.Options(ax, caption, warnings), columns, initial, **style)

    def to_pandas(self, columns: Columns = None, *, initial: int | str | None = None) -> Any:
        """The table of `inchworm export` as a DataFrame, with the job and the warnings in its `attrs`."""
        from inchworm_hpc.views.tables import tables

        return tables.result_frame(self, columns, initial)

    def to_xarray(self, columns: Columns = None) -> Any:
        """A Dataset with each column and its `_err`, over `t`, and over `initial` if there are several."""
        from inchworm_hpc.views.tables import tables

        return tables.result_dataset(self, columns)

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False, comm: Any = None) -> None:
        """Write the file that `solve` would have, with any Green's functions. With `comm`, all its ranks call this."""
        from inchworm_hpc.api import checks
        from inchworm_hpc.tasks import saving

        saving.save(self, checks.path("path", path), checks.flag("overwrite", overwrite), comm)

    def __repr__(self) -> str:
        from inchworm_hpc.views.text import summaries

        return summaries.result_repr(self)

    def _repr_html_(self) -> str:
        from inchworm_hpc.views.text import summaries

        return summaries.result_html(self)


def all_cautions(result: Result) -> list[Caution]:
    """The result's warnings as data: those that it stores, and those that its numbers show."""
    is_within_budget = result.budget and result.budget.met  # which counts what is out of range
    violations = [] if is_within_budget else [caution for _, caution in range_violations(result)]
    found = [*unfinished_warnings(result), *result.cautions, *violations, *_noise_warnings(result)]
    if result.job.solver.is_steady:
        found += steady_warnings(result)
    if result.budget:
        found += budget_cautions(result.budget)
    if result.green:
        found += map(as_caution, result.green.warnings())
    if (time := time_of_lost_sign(result)) is not None:
        text = f"a run's average sign is lost in its noise at t = {time:g}: "
        found.append(Caution("sign-lost", text + "from there on, neither the values nor their errors can be trusted"))
    return found


def has_caution(result: Result, *codes: str) -> bool:
    return any(caution.code in codes for caution in all_cautions(result))


def attach_green(result: Result, green: GreenFunctions) -> GreenFunctions:
    """Make them the result's. They get a copy of it, for its job and its warnings, that holds no large arrays alive."""
    green = replace(green, result=replace(result, green=None, propagators=None))
    if result.job.solver.is_steady:
        green = replace(green, equilibrium=equilibrium_of(impurity_of(result.job)))
    else:  # a result that was extended has outrun its Green's functions
        green = replace(green, result_time=float(result.steps_done.min() * result.job.solver.dt))
    object.__setattr__(result, "green", green)
    return green


def chosen_columns(result: Result, columns: Columns) -> list[str]:
    """Their names, each once. Refuses what the result does not have."""
    if columns is None:
        return list(result.columns)
    names = [columns] if isinstance(columns, str) or not np.iterable(columns) else list(columns)
    if not names or not all(isinstance(name, str) for name in names):
        raise InputError(f"columns must be a name or a list of names, not {columns!r:.60}")
    for name in names:
        result.runs(name)
    known = [*result.columns, *occupation_terms(result.job.model), "trace"]
    return list(dict.fromkeys(known[position_of(name, known, "column")] for name in names))


def unfinished_warnings(result: Result) -> list[Caution]:
    if result.complete:
        return []
    goal = "" if result.job.solver.is_steady else f" of {result.job.solver.t_max:g}"
    return [Caution("unfinished", f"the result is unfinished: its slowest run is at {reached(result)}{goal}")]


def reached(result: Result) -> str:
    """How far the slowest run has come, in words."""
    if result.job.solver.is_steady:
        return f"{result.diagnostics['progress'].min():.0%} of the steps to the steady state"
    return f"t = {result.steps_done.min() * result.job.solver.dt:g}"


def traces(result: Result) -> np.ndarray:
    """[run, time, initial]. The differential method has divided its columns by it, and the others have not."""
    is_divided = result.job.solver.method == "differential"
    return result.diagnostics["trace"] if is_divided else result.curves[..., : len(STATES)].sum(-1)


def range_violations(result: Result) -> Iterator[tuple[float, Caution]]:
    """For each trace or observable that leaves its range: by how much beyond its noise, and a message."""
    ranges = {"trace": (1.0, 1.0)} | observable_ranges(result.job)
    if is_anderson(result.job.model):
        del ranges["magnetization"]  # it would only repeat what the populations say
    for n, label in enumerate(result.initial_states):
        for column, (least, largest) in ranges.items():
            mean, error = result.mean(column, n), result.error(column, n)
            kind = "observable" if column in result.job.observables else "population"
            name, allowed = "the trace" if column == "trace" else f"the {kind} '{column}'", error
            if column == "trace" or least == largest:
                # It is tested at every time, and few runs can agree by luck: one error bar would always warn.
                allowed = _TRACE_ERRORS * np.fmax.accumulate(error)
            unit = max(-least, largest) or 1.0
            beyond = np.maximum(least - mean, mean - largest) / unit
            excess = beyond - np.where(np.isnan(error), _SLACK_OF_ONE_RUN, allowed / unit + _SLACK)
            if excess[worst := excess.argmax()] > 0:
                message = (
                    f"{name} from {label} is {mean[worst]:.5f} ± {error_text(error[worst])} at "
                    f"t = {result.times[worst]:g}, outside its range: check the time step and the samples"
                )
                yield float(excess[worst]), Caution("out-of-range", message)


def _noise_warnings(result: Result) -> list[Caution]:
    """Each run has a bias of the size of its variance, which more runs do not lower. `bare` has its sign instead."""
    if result.job.solver.method == "bare":
        return []
    errors = statistics.standard_error(result.curves) / column_scales(result.job)
    scatters = errors * np.sqrt(np.count_nonzero(~np.isnan(result.curves), axis=0))
    drowned = np.argwhere((errors > _DROWNING_ERROR) | (scatters > _DROWNING_SCATTER))
    if not drowned.size:
        return []
    row, _, column = drowned[0]
    place = "in the steady state" if result.job.solver.is_steady else f"first at t = {result.times[row]:g}"
    text = (
        f"noise drowns '{result.columns[column]}' {place}, and the runs scatter by up to {np.nanmax(scatters):.2g} "
        "of a column's unit. Each then has a bias that the error bars leave out: raise solver.samples, not solver.runs"
    )
    return [Caution("noise-drowns", text)]


def time_of_lost_sign(result: Result) -> float | None:
    """The first time at which the bare method divides by an average sign that is lost in its noise."""
    if result.job.solver.method != "bare":
        return None
    signs = result.diagnostics["average_sign"]
    lost = statistics.mean(signs) < 3 * np.sqrt(len(signs)) * statistics.standard_error(signs)
    return float(result.times[lost.argmax()]) if lost.any() else None


def largest_error(result: Result) -> float:
    """Over all columns, each in its own unit, and all times and initial states; nan with one run."""
    errors = statistics.standard_error(result.curves) / column_scales(result.job)
    return float(np.nan if np.isnan(errors).all() else np.nanmax(errors))


def acceptance_rates(result: Result) -> np.ndarray:
    """For each Metropolis move, over all runs and times."""
    proposed, accepted = result.diagnostics["move_counts"].sum((0, 1)).T
    return accepted / np.maximum(proposed, 1)
