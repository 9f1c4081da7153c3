"""The curves of a job, with their error bars."""

from dataclasses import dataclass, field

import numpy as np

from inchworm_hpc._version import __version__
from inchworm_hpc.analysis import statistics
from inchworm_hpc.analysis.green import GreenFunctions
from inchworm_hpc.errors import InputError, position_of
from inchworm_hpc.model.dot import STATES
from inchworm_hpc.model.job import Job, initial_states

#: Deviations below this are time-step error, not worth a warning. The second serves if no error is known.
_SLACK, _SLACK_OF_ONE_RUN = 1e-4, 1e-2
_TRACE_ERRORS = 4


def error_text(error: float) -> str:
    return "unknown (one run)" if np.isnan(error) else f"{error:.1e}"


def column_names(job: Job) -> tuple[str, ...]:
    currents = [f"current_{lead.name}" for lead in job.leads if job.solver.method == "differential"]
    return (*STATES, "magnetization", *currents)


@dataclass(frozen=True, eq=False, kw_only=True)
class Result:
    """What `solve` and `load_result` return. `initial` arguments take a position or a label."""

    job: Job
    curves: np.ndarray = field(repr=False)  #: [run, time, initial, column]; nan where a run has not arrived
    steps_done: np.ndarray = field(repr=False)  #: [run]
    streams: np.ndarray = field(repr=False)  #: [run, (seed, number)]
    diagnostics: dict[str, np.ndarray] = field(repr=False)  #: of the Markov chains, each as [run, time, ...]
    timings: dict[str, float]
    green: GreenFunctions | None = None
    version: str = __version__
    cautions: tuple[str, ...] = field(default=(), repr=False)  #: the warnings that the curves themselves do not show

    @property
    def times(self) -> np.ndarray:
        """The grid times that at least one run has reached."""
        return np.array([float(f"{n * self.job.solver.dt:.14g}") for n in range(self.curves.shape[1])])

    @property
    def columns(self) -> tuple[str, ...]:
        return column_names(self.job)

    @property
    def initial_states(self) -> list[str]:
        return initial_states(self.job)[0]

    @property
    def complete(self) -> bool:
        """Whether every run has reached t_max."""
        return bool(np.all(self.steps_done == self.job.solver.steps))

    def runs(self, column: str, initial: int | str = 0) -> np.ndarray:
        """[run, time]: a column in every run. "trace" is the sum of the populations."""
        curves = self.curves[:, :, position_of(initial, self.initial_states, "initial state")]
        if column == "trace":
            return curves[..., : len(STATES)].sum(-1)
        if column.startswith("current") and self.job.solver.method != "differential":
            raise InputError(f"the {self.job.solver.method} method gives no currents")
        return curves[..., position_of(column, self.columns, "column")]

    def mean(self, column: str, initial: int | str = 0) -> np.ndarray:
        """[time]: the mean over runs."""
        return statistics.mean(self.runs(column, initial))

    def error(self, column: str, initial: int | str = 0) -> np.ndarray:
        """[time]: the standard error of the mean, or nan if there is only one run."""
        return statistics.standard_error(self.runs(column, initial))

    def warnings(self) -> list[str]:
        """Reasons to distrust the curves."""
        found = list(self.cautions)
        for n, label in enumerate(self.initial_states):
            for column in ("trace", *STATES):
                mean, error = self.mean(column, n), self.error(column, n)
                if column == "trace":
                    # It is tested at every time, and few runs can agree by luck: one error bar would always warn.
                    name, beyond, allowed = "the trace", abs(mean - 1), _TRACE_ERRORS * np.fmax.accumulate(error)
                else:
                    name, beyond, allowed = f"the population '{column}'", np.maximum(-mean, mean - 1), error
                excess = beyond - np.where(np.isnan(error), _SLACK_OF_ONE_RUN, allowed + _SLACK)
                if excess[worst := excess.argmax()] > 0:
                    found.append(
                        f"{name} from {label} is {mean[worst]:.5f} ± {error_text(error[worst])} at "
                        f"t = {self.times[worst]:g}, outside its range: check the time step and the samples"
                    )
        if self.job.solver.method == "bare":
            signs = self.diagnostics["average_sign"]
            lost = statistics.mean(signs) < 3 * np.sqrt(len(signs)) * statistics.standard_error(signs)
            if lost.any():
                found.append(
                    f"a run's average sign is lost in its noise at t = {self.times[lost.argmax()]:g}: "
                    "from there on, neither the values nor their errors can be trusted"
                )
        return found


def largest_error(result: Result) -> float:
    """Over all columns, times and initial states; nan with one run."""
    errors = statistics.standard_error(result.curves)
    return float(np.nan if np.isnan(errors).all() else np.nanmax(errors))


def acceptance_rates(result: Result) -> np.ndarray:
    """For each Metropolis move, over all runs and times."""
    proposed, accepted = result.diagnostics["move_counts"].sum((0, 1)).T
    return accepted / np.maximum(proposed, 1)
