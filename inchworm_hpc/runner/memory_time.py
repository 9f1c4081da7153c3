"""How long a memory a steady state needs, from its noiseless solutions at order 1."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from inchworm_hpc.cautions import Caution
from inchworm_hpc.checks.resolution import advised_lags
from inchworm_hpc.checks.units import column_scales
from inchworm_hpc.contour.startup import started_scheme
from inchworm_hpc.errors import InputError, log
from inchworm_hpc.job.job import (
    Job,
    column_names,
    current_columns,
    drives,
    heat_columns,
    held_at,
    impurity_of,
    initial_steady_job,
    with_solver,
)
from inchworm_hpc.job.solver import MAX_LAGS, as_typed
from inchworm_hpc.methods.green import first_order, probes_of
from inchworm_hpc.methods.steady.equilibration import beyond_memory, first_order_state
from inchworm_hpc.physics.bound_states import refuse_bound_states
from inchworm_hpc.physics.drives import is_constant
from inchworm_hpc.runner.problem import problem_of

_FIRST_LAGS = 40
#: The search ends where all slots together would have more values than this.
_MOST_VALUES = 1_000_000
#: What twice the memory may change: a column in its unit, a current relative to itself, and ∫ |G^R| dτ likewise.
_COLUMNS, _CURRENTS, _SPECTRA = 1e-4, 3e-3, 2e-3
#: A current below this, in its unit, counts as 0.
_NO_CURRENT = 1e-5
#: A cutoff of the user's gets a warning beyond this many times those limits. Far beyond them nothing is settled.
_WARNING, _HOPELESS = 5, 300
#: The currents that drives lead to may lengthen the memory of a start by this factor.
_MOST_GROWTH = 8
_TOO_SLOW = Caution(
    "slow-relaxation",
    "something relaxes too slowly to be told from rounding, such as a nearly dark state, so its share of the "
    "steady state may be arbitrary: couple it more strongly, or not at all and give model.initial",
)


class _Trial(NamedTuple):
    columns: np.ndarray  #: each in its unit
    retarded: np.ndarray  #: [mode, lag], over twice the memory
    slots: int
    is_resolved: bool  #: whether its slowest relaxation is


class _Change(NamedTuple):
    """What twice the memory time changes, as multiples of what is allowed."""

    columns: float
    currents: float  #: those of the columns alone
    spectra: float


def with_lags(job: Job, lags: int) -> Job:
    return with_solver(job, memory_cutoff=as_typed(lags * job.solver.dt))


def _trial(job: Job, lags: int, precedes_transient: bool) -> _Trial:
    job = with_lags(job, lags)
    problem = problem_of(job, precedes_transient)
    scheme = started_scheme(problem).scheme
    state = first_order_state(problem, scheme)
    if not np.isfinite(state.growth):
        raise InputError("solver.dt: the propagators run away with this step: lower it")
    columns = problem.readout.records(0, state.values[:, 0], state.currents)["curves"][0] / column_scales(job)
    green = first_order(
        problem, probes_of(problem), beyond_memory(scheme, state.values, state.integrals, state.sigma_g, 2 * lags + 1)
    )
    modes = len(problem.impurity.modes)
    return _Trial(columns, green[0, :modes, 1] - green[0, :modes, 0], problem.layout.size, state.is_resolved)


def _change(job: Job, short: _Trial, long: _Trial) -> _Change:
    is_current = np.isin(column_names(job), [*current_columns(job), *heat_columns(job)])
    limit = min(_COLUMNS, (job.solver.target_error or 1) / 2)
    allowed = np.where(is_current, np.minimum(limit, _CURRENTS * np.maximum(np.abs(long.columns), _NO_CURRENT)), limit)
    longer = long.retarded[:, : short.retarded.shape[1]]
    spectra = np.abs(short.retarded - longer).sum(1) / (np.abs(longer).sum(1) + 1e-300)
    columns = np.abs(short.columns - long.columns) / allowed
    return _Change(float(columns.max()), float(columns[is_current].max(initial=0)), spectra.max(initial=0) / _SPECTRA)


def _warnings(job: Job, change: _Change, remedy: str) -> Iterator[Caution]:
    start = f"the memory of {job.solver.memory_cutoff:g} is too short for"
    if not change.columns <= _WARNING:
        amount = f"{change.columns:.0f} times the {_COLUMNS:g}, or {_CURRENTS:.1%} of a current, that is aimed at"
        text = f"{start} the steady state: at order 1, twice as long changes it by {amount}. {remedy}"
        yield Caution("steady-memory-short", text)
    if not change.spectra <= _WARNING:
        text = f"{start} spectra: at order 1, twice as long changes G by {change.spectra * _SPECTRA:.1%}. {remedy}"
        yield Caution("spectra-memory-short", text)


class _Search:
    """The solutions at order 1 of one job without drives, by their memory."""

    def __init__(self, job: Job, steady: Job) -> None:
        self._job, self._steady = job, steady
        self._trials: dict[int, _Trial] = {}

    def trial(self, lags: int) -> _Trial:
        if lags not in self._trials:
            self._trials[lags] = _trial(self._steady, lags, not self._job.solver.is_steady)
        return self._trials[lags]

    def change(self, lags: int) -> _Change:
        """A job that only starts from a steady state does not wait for its spectra."""
        change = _change(self._job, self.trial(lags), self.trial(2 * lags))
        return change if self._job.solver.is_steady else change._replace(spectra=0.0)

    def most_lags(self, lags: int) -> int:
        return min(MAX_LAGS, _MOST_VALUES // self.trial(lags).slots)

    def long_enough(self, lags: int, excess: Callable[[_Change], float], limit: int = MAX_LAGS) -> int:
        """The first memory from `lags` on whose excess is at most 1, or the last that may be tried."""
        while not (found := excess(self.change(lags))) <= 1:
            # Doubling needs only one new solution. Near the end, the lengths between the powers of two are tried too.
            longer = 2 * lags if found > 3 else lags * 3 // 2
            if 2 * longer > self.most_lags(lags) or longer > limit:
                break
            lags = longer
        return lags


def _slowness_warnings(trial: _Trial) -> list[Caution]:
    return [] if trial.is_resolved else [_TOO_SLOW]


def _for_last_currents(job: Job, lags: int, limit: int) -> tuple[int, list[Caution]]:
    """The memory, from `lags` to `limit`, for the steady currents at the last values of the drives, and any warning.

    A lead that was coupled before t = 0 has lags beyond t_max. A current feels their loss at once, however short the
    run, and a start without a current does not show that.
    """
    if job.solver.is_steady or all(is_constant(drive) for _, drive in drives(job)):
        return lags, []
    try:
        last = held_at(job.solver.t_max, job)
        refuse_bound_states(impurity_of(last))
        search = _Search(job, last)
        lags = search.long_enough(lags, lambda change: change.currents, limit)
        excess = search.change(lags).currents
    except InputError:  # the drives need not lead to a steady state
        return lags, []
    message = (
        f"the memory of {lags * job.solver.dt:g} is too short for the currents that the drives lead to: at order 1, "
        f"twice as long changes their steady values by {excess:.0f} times what is aimed at. Raise solver.memory_cutoff"
    )
    return lags, [Caution("currents-memory-short", message)] if excess > _WARNING else []


def with_memory(job: Job, at_least: int = 0) -> tuple[Job, list[Caution]]:
    """The job with a memory that is long enough, unless it has its own, and any warnings about its steady state.

    The search starts at `at_least` steps.
    """
    steady = job if job.solver.is_steady else initial_steady_job(job)
    refuse_bound_states(impurity_of(steady))
    search = _Search(job, steady)
    if job.solver.memory_cutoff is not None:
        lags = min(steady.solver.steps, MAX_LAGS // 2)
        found = _warnings(job, search.change(lags), "Raise solver.memory_cutoff")
        return job, [*found, *_slowness_warnings(search.trial(lags)), *_for_last_currents(job, lags, lags)[1]]
    lags = search.long_enough(at_least or _FIRST_LAGS, max)
    change, trial, most_lags = search.change(lags), search.trial(lags), search.most_lags(lags)
    if not change.columns <= _HOPELESS:
        raise InputError(
            f"solver.t_max: no steady state was found, since a memory of {lags * job.solver.dt:g} still changes much "
            "when it is doubled. A level may be bound outside the band, or relax too slowly to tell"
        )
    found = _warnings(
        with_lags(job, lags), change, "It is the longest that is tried: a longer solver.dt would reach further"
    )
    lags = max(lags, min(advised_lags(with_lags(job, lags)), most_lags))
    tried = min(lags, most_lags // 2)
    needed, of_currents = _for_last_currents(job, tried, _MOST_GROWTH * tried)
    lags = max(lags, needed)
    job = with_lags(job, lags)
    log.info("the steady state takes a memory of %g", job.solver.memory_cutoff)
    return job, [*found, *_slowness_warnings(trial), *of_currents]
