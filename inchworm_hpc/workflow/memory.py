"""How long a memory a steady state needs, from its noiseless solutions at order 1."""

import logging
from typing import NamedTuple

import numpy as np

from inchworm_hpc.analysis.result import column_scales
from inchworm_hpc.contour.equilibration import beyond_memory, first_order_state
from inchworm_hpc.contour.probes import probes_of
from inchworm_hpc.contour.problem import discretise
from inchworm_hpc.contour.startup import started_scheme
from inchworm_hpc.errors import InputError
from inchworm_hpc.methods.green import first_order
from inchworm_hpc.model.columns import column_names, current_columns, heat_columns
from inchworm_hpc.model.grid import DIGITS
from inchworm_hpc.model.job import MAX_LAGS, Job
from inchworm_hpc.model.origin import origin_job

log = logging.getLogger("inchworm_hpc")
_FIRST_LAGS = 40
#: The search ends where all slots together would have more values than this.
_MOST_VALUES = 1_000_000
#: What twice the memory may change: a column in its unit, a current relative to itself, and ∫ |G^R| dτ likewise.
_COLUMNS, _CURRENTS, _SPECTRA = 1e-4, 3e-3, 2e-3
#: A current below this, in its unit, counts as 0.
_NO_CURRENT = 1e-5
#: A cutoff of the user's gets a warning beyond this many times those limits. Far beyond them nothing is settled.
_WARNING, _HOPELESS = 5, 300


class _Trial(NamedTuple):
    columns: np.ndarray  #: each in its unit
    retarded: np.ndarray  #: [mode, lag], over twice the memory
    slots: int


class _Change(NamedTuple):
    """As multiples of what is allowed."""

    columns: float
    spectra: float


def with_lags(job: Job, lags: int) -> Job:
    return job.with_settings({"solver.memory_cutoff": float(f"{lags * job.solver.dt:.{DIGITS}g}")})


def _trial(job: Job, lags: int) -> _Trial:
    job = with_lags(job, lags)
    problem = discretise(job)
    scheme = started_scheme(problem).scheme
    state = first_order_state(problem, scheme)
    if not np.isfinite(state.growth):
        raise InputError("solver.dt: the propagators run away with this step: lower it")
    columns = problem.readout.records(0, state.values[:, 0], state.currents)["curves"][0] / column_scales(job)
    green = first_order(
        problem, probes_of(problem), beyond_memory(scheme, state.values, state.slopes, state.sigma_g, 2 * lags + 1)
    )
    modes = len(problem.impurity.modes)
    return _Trial(columns, green[0, :modes, 1] - green[0, :modes, 0], problem.layout.size)


def _change(job: Job, short: _Trial, long: _Trial) -> _Change:
    is_current = np.isin(column_names(job), [*current_columns(job), *heat_columns(job)])
    limit = min(_COLUMNS, (job.solver.target_error or 1) / 2)
    allowed = np.where(is_current, np.minimum(limit, _CURRENTS * np.maximum(np.abs(long.columns), _NO_CURRENT)), limit)
    longer = long.retarded[:, : short.retarded.shape[1]]
    spectra = np.abs(short.retarded - longer).sum(1) / (np.abs(longer).sum(1) + 1e-300)
    return _Change(float((np.abs(short.columns - long.columns) / allowed).max()), spectra.max(initial=0) / _SPECTRA)


def _warnings(job: Job, change: _Change, remedy: str) -> list[str]:
    start, found = f"the memory of {job.solver.memory_cutoff:g} is too short for", []
    if not change.columns <= _WARNING:
        amount = f"{change.columns:.0f} times the {_COLUMNS:g}, or {_CURRENTS:.1%} of a current, that is aimed at"
        found.append(f"{start} the steady state: at order 1, twice as long changes it by {amount}. {remedy}")
    if not change.spectra <= _WARNING:
        found.append(
            f"{start} spectra: at order 1, twice as long changes G by {change.spectra * _SPECTRA:.1%}. {remedy}"
        )
    return found


def with_memory(job: Job, at_least: int = 0) -> tuple[Job, list[str]]:
    """The job with a memory that is long enough, unless it has its own, and any warnings about that memory.

    The search starts at `at_least` steps. A job that only starts from a steady state does not wait for its spectra.
    """
    steady = job if job.solver.is_steady else origin_job(job)
    trials: dict[int, _Trial] = {}

    def change_at(lags: int) -> _Change:
        short, long = (trials.get(n) or trials.setdefault(n, _trial(steady, n)) for n in (lags, 2 * lags))
        change = _change(job, short, long)
        return change if job.solver.is_steady else change._replace(spectra=0.0)

    if job.solver.memory_cutoff is not None:
        return job, _warnings(job, change_at(min(steady.solver.steps, MAX_LAGS // 2)), "Raise solver.memory_cutoff")
    lags = at_least or _FIRST_LAGS
    while not max(change := change_at(lags)) <= 1:
        # Doubling needs only one new solution. Near the end, the lengths between the powers of two are tried too.
        longer = 2 * lags if max(change) > 3 else lags * 3 // 2
        if 2 * longer > min(MAX_LAGS, _MOST_VALUES // trials[lags].slots):
            break
        lags = longer
    if not change.columns <= _HOPELESS:
        raise InputError(
            f"solver.t_max: no steady state was found, since a memory of {lags * job.solver.dt:g} still changes much "
            "when it is doubled. A level may be bound outside the band, or relax too slowly to tell"
        )
    job = with_lags(job, lags)
    log.info("the steady state takes a memory of %g", job.solver.memory_cutoff)
    return job, _warnings(job, change, "It is the longest that is tried: a longer solver.dt would reach further")
