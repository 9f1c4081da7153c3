"""The result of a job: each observable over time in every independent run, and the reasons to distrust it.

A column is one observable, such as a population or a current, as in the exported table.
"""

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from inchworm_hpc._version import VERSION_OF_RELEASE_2, __version__
from inchworm_hpc.cautions import Caution, as_caution
from inchworm_hpc.checks.regime import regime_warnings
from inchworm_hpc.checks.units import column_scales, observable_ranges
from inchworm_hpc.errors import InputError, position_of
from inchworm_hpc.job.job import Job, column_names, impurity_of
from inchworm_hpc.job.model import STATES, STEADY, initial_labels, is_anderson, occupation_terms
from inchworm_hpc.job.solver import capabilities_of
from inchworm_hpc.physics.steady_state import equilibrium_of
from inchworm_hpc.results import Outcome, statistics
from inchworm_hpc.results.budget import ErrorBudget
from inchworm_hpc.results.green import GreenFunctions
from inchworm_hpc.results.second_law import second_law_warnings
from inchworm_hpc.results.steady import SteadyState, steady_state_of, steady_warnings

if TYPE_CHECKING:
    from inchworm_hpc.io.results.shelf import Shelf

#: One column by its name, several, or None for the usual ones.
Columns = str | Sequence[str] | None
#: All ranks get a result, but only the first gets its propagators.
ON_RANK_ZERO = "on rank 0"
#: A column may leave its range by this much of time-step error. The second serves with one run, which has no error bar.
_SLACK, _SLACK_OF_ONE_RUN = 1e-4, 1e-2
#: Noise has drowned a column beyond this standard error, or this scatter of single runs, each in the column's unit.
_DROWNING_ERROR, _DROWNING_SCATTER = 0.1, 0.3


def error_text(error: float) -> str:
    return "unknown (one run)" if np.isnan(error) else f"{error:.1e}"


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Result(Outcome):
    """What `solve` and `load_result` return. `initial` arguments take a position or a label."""

    job: Job
    curves: np.ndarray  #: [run, time, initial, column]; nan where a run has not arrived
    steps_done: np.ndarray  #: [run]: how many time steps each has taken
    streams: np.ndarray  #: [run, (seed, number)]: which random numbers each has used
    diagnostics: dict[str, np.ndarray]  #: each as [run, time, ...]
    timings: dict[str, float]
    green: GreenFunctions | None = None
    budget: ErrorBudget | None = None  #: of a result that was solved to a tolerance
    version: str = __version__
    cautions: tuple[Caution, ...] = ()  #: the warnings that the curves do not show
    preparation: dict[str, np.ndarray] = field(default_factory=dict)  #: of a steady state, for a warm start
    #: Where they are: the absolute path of the result's file, a Shelf, ON_RANK_ZERO, or None if they were not kept.
    propagators: "Path | Shelf | str | None" = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "cautions", tuple(map(as_caution, self.cautions)))
        if self.green:
            attach_green(self, self.green)

    @property
    def is_steady(self) -> bool:
        return self.job.solver.is_steady

    @property
    def times(self) -> np.ndarray:
        """The grid times that at least one run has reached. A steady state has the one time inf."""
        return np.array([self.job.solver.time_of(row) for row in range(self.curves.shape[1])])

    @property
    def columns(self) -> tuple[str, ...]:
        return column_names(self.job)

    @property
    def initial_states(self) -> list[str]:
        return [STEADY] if self.is_steady else initial_labels(self.job.model)

    @property
    def complete(self) -> bool:
        """Whether every run has reached t_max."""
        if self.is_steady:
            return bool(np.all(self.diagnostics["progress"] == 1))
        return bool(np.all(self.steps_done == self.job.solver.steps))

    @property
    def steady(self) -> SteadyState | None:
        """How the steady state was found. None for a finite t_max."""
        return steady_state_of(self) if self.is_steady else None

    def column_called(self, column: str) -> str:
        """The name of a column, of an occupation that is a sum of columns, or "trace". A column may go by position."""
        if column == "trace":
            return column
        if column.startswith("current") and not capabilities_of(self.job.solver).gives_currents:
            raise InputError(f"the {self.job.solver.method} method gives no currents")
        known = self.columns if column.isdecimal() else (*self.columns, *occupation_terms(self.job.model))
        return known[position_of(column, known, "column")]

    def runs(self, column: str, initial: int | str = 0) -> np.ndarray:
        """[run, time]: a column in every run, or an occupation such as "n". "trace" is that of ρ, undivided."""
        start = position_of(initial, self.initial_states, "initial state")
        name, columns, curves = self.column_called(column), self.columns, self.curves[:, :, start]
        if name == "trace":
            return traces(self)[:, :, start]
        if name in columns:
            return curves[..., columns.index(name)]
        terms = occupation_terms(self.job.model)[name]
        return curves[..., [columns.index(term) for term in terms]].sum(-1)

    def mean(self, column: str, initial: int | str = 0) -> np.ndarray:
        """[time]: the mean over runs."""
        return statistics.mean(self.runs(column, initial))

    def error(self, column: str, initial: int | str = 0) -> np.ndarray:
        """[time]: the standard error of the mean, or nan if there is only one run."""
        return statistics.standard_error(self.runs(column, initial))

    def all_cautions(self) -> list[Caution]:
        """The warnings that it stores, those that its numbers show, and those of its Green's functions."""
        found = _unfinished_warnings(self)
        found += [caution for caution in self.cautions if not caution.awaits_green]
        if not (self.budget and self.budget.met):  # a budget counts what is out of range among its errors
            found += [caution for _, caution in range_violations(self)]
        found += _noise_warnings(self)
        found += steady_warnings(self) + second_law_warnings(self) if self.is_steady else []
        if not (self.budget and self.budget.met and self.version != VERSION_OF_RELEASE_2):  # whose bounds missed it
            found += regime_warnings(self.job)
        found += self.budget.all_cautions() if self.budget else []
        found += self.green.all_cautions() if self.green else []
        if (time := time_of_lost_sign(self)) is not None:
            text = f"a run's average sign is lost in its noise at t = {time:g}: from there on, neither the values nor"
            found.append(Caution("sign-lost", f"{text} their errors can be trusted"))
        return found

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
        return result.plot_result(self, sheet.Sheet(ax, caption, warnings), columns, initial, **style)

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


def has_caution(result: Result, *codes: str) -> bool:
    return any(caution.code in codes for caution in result.all_cautions())


def attach_green(result: Result, green: GreenFunctions) -> GreenFunctions:
    """Make these the result's Green's functions. They refer back to a copy of it that has no large arrays."""
    green = replace(green, result=replace(result, green=None, propagators=None))
    if result.is_steady:
        green = replace(green, equilibrium=equilibrium_of(impurity_of(result.job)))
    else:  # a result that was extended has outrun its Green's functions
        green = replace(green, result_time=float(result.steps_done.min() * result.job.solver.dt))
    object.__setattr__(result, "green", green)
    return green


def _unfinished_warnings(result: Result) -> list[Caution]:
    if result.complete:
        return []
    goal = "" if result.is_steady else f" of {result.job.solver.t_max:g}"
    return [Caution("unfinished", f"the result is unfinished: its slowest run is at {reached(result)}{goal}")]


def reached(result: Result) -> str:
    """How far the slowest run has come, in words."""
    if result.is_steady:
        return f"{result.diagnostics['progress'].min():.0%} of the steps to the steady state"
    return f"t = {result.steps_done.min() * result.job.solver.dt:g}"


def traces(result: Result) -> np.ndarray:
    """Tr ρ as [run, time, initial]. Unless the method has divided by it, it is the sum of the populations."""
    if capabilities_of(result.job.solver).divides_by_trace:
        return result.diagnostics["trace"]
    return result.curves[..., : len(STATES)].sum(-1)


def range_violations(result: Result) -> Iterator[tuple[float, Caution]]:
    """For Tr ρ and each observable that leaves the range of its eigenvalues: by how much beyond its noise, and why."""
    ranges = {"trace": (1.0, 1.0)} | observable_ranges(result.job)
    if is_anderson(result.job.model):
        del ranges["magnetization"]  # it would only repeat what the populations say
    for initial, label in enumerate(result.initial_states):
        for column, (least, largest) in ranges.items():
            mean, error = result.mean(column, initial), result.error(column, initial)
            # What is conserved is tested at every time, and few runs can agree by luck: one error bar would warn.
            noise = statistics.NOISE_ERRORS * np.fmax.accumulate(error) if least == largest else error
            unit = max(-least, largest) or 1.0
            allowed = np.where(np.isnan(error), _SLACK_OF_ONE_RUN, noise / unit + _SLACK)
            excess = np.maximum(least - mean, mean - largest) / unit - allowed
            worst = excess.argmax()
            if excess[worst] > 0:
                kind = "observable" if column in result.job.observables else "population"
                name = "the trace" if column == "trace" else f"the {kind} '{column}'"
                text = (
                    f"{name} from {label} is {mean[worst]:.5f} ± {error_text(error[worst])} at "
                    f"t = {result.times[worst]:g}, outside its range: check the time step and the samples"
                )
                yield float(excess[worst]), Caution("out-of-range", text)


def _noise_warnings(result: Result) -> list[Caution]:
    """Inching feeds a run's noise back into it, so each has a bias that more runs do not lower."""
    if not capabilities_of(result.job.solver).inches:
        return []
    errors = statistics.standard_error(result.curves) / column_scales(result.job)
    scatters = errors * np.sqrt(np.count_nonzero(~np.isnan(result.curves), axis=0))
    drowned = np.argwhere((errors > _DROWNING_ERROR) | (scatters > _DROWNING_SCATTER))
    if not drowned.size:
        return []
    row, _, column = drowned[0]
    place = "in the steady state" if result.is_steady else f"first at t = {result.times[row]:g}"
    text = (
        f"noise drowns '{result.columns[column]}' {place}, and the runs scatter by up to {np.nanmax(scatters):.2g} "
        "of a column's unit. Each then has a bias that the error bars leave out: raise solver.samples, not solver.runs"
    )
    return [Caution("noise-drowns", text)]


def time_of_lost_sign(result: Result) -> float | None:
    """The first time at which the bare method divides by an average sign that is lost in its noise."""
    if capabilities_of(result.job.solver).inches:
        return None
    signs = result.diagnostics["average_sign"]
    lost = statistics.mean(signs) < 3 * np.sqrt(len(signs)) * statistics.standard_error(signs)
    return float(result.times[lost.argmax()]) if lost.any() else None


def largest_error(result: Result) -> float:
    """The largest standard error of any column, in the column's unit, at any time. It is nan with one run."""
    errors = statistics.standard_error(result.curves) / column_scales(result.job)
    return float(np.nan if np.isnan(errors).all() else np.nanmax(errors))


def acceptance_rates(result: Result) -> np.ndarray:
    """The share of each kind of Metropolis move that was accepted, over all runs and times."""
    proposed, accepted = result.diagnostics["move_counts"].sum((0, 1)).T
    return accepted / np.maximum(proposed, 1)
