"""How long a memory a steady state needs, from its noiseless solutions at order 1."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from inchworm_hpc.cautions import Caution
from inchworm_hpc.checks.resolution import advised_lags
from inchworm_hpc.errors import InputError, log
from inchworm_hpc.job.job import (
    Job,
    drives,
    held_at,
    impurity_of,
    initial_steady_job,
)
from inchworm_hpc.job.solver import MAX_LAGS
from inchworm_hpc.physics.bound_states import refuse_bound_states
from inchworm_hpc.physics.drives import is_constant
from inchworm_hpc.runner.first_order import (
    COLUMNS,
    CURRENTS,
    HOPELESS,
    LAGS_IN_A_GAP,
    FirstOrder,
    column_changes,
    is_current,
    with_lags,
)

_FIRST_LAGS = 40
#: What twice the memory may change of ∫ |G^R| dτ, relative to itself. first_order.py has the limits for the columns.
_SPECTRA = 2e-3
#: A cutoff of the user's gets a warning beyond this many times those limits.
_WARNING = 5


#: The currents that drives lead to may lengthen the memory of a start by this factor.
_MOST_GROWTH = 8
#: The edge of a band may lengthen the memory by this factor. If that is not enough to resolve it, it is left blurred.
_GROWTH_FOR_EDGES = 4
#: A blurred spectrum resolves this share of a frequency's distance from the nearest Fermi level.
_BLUR = 0.1


class _Change(NamedTuple):
    """What twice the memory time changes, as multiples of what is allowed."""

    columns: float
    currents: float  #: those of the columns alone
    spectra: float
    blurred_spectra: float  #: the same without sharp features far from the Fermi levels, such as the edges of bands


def _blurred_transform(job: Job, retarded: np.ndarray) -> np.ndarray:
    """G^R(ω) as [mode, frequency], but for a factor. Each frequency is blurred in proportion to its distance from μ."""
    dt, lags = job.solver.dt, np.arange(retarded.shape[1])
    leads = [lead for lead in impurity_of(job).leads if lead.is_fermionic]
    fermi_levels = dt * np.unique([lead.initial_potential for lead in leads] or [0.0])
    distances = np.geomspace(1 / len(lags), np.pi, round(np.log(np.pi * len(lags)) / (2 * _BLUR)))
    omega = np.add.outer(fermi_levels, [0, *distances, *-distances]).ravel()
    blurs = _BLUR * np.abs(np.subtract.outer(omega, fermi_levels)).min(1)
    waves = (
        np.exp(1j * frequency * lags - 0.5 * (blur * lags) ** 2) for frequency, blur in zip(omega, blurs, strict=True)
    )
    return np.transpose([retarded @ wave for wave in waves])


def _spectral_changes(job: Job, retarded: np.ndarray, better: np.ndarray) -> tuple[float, float]:
    """The largest change of a mode's spectrum, and of its blurred spectrum, as multiples of what is allowed."""
    change = retarded - better
    sharp = np.abs(change).sum(1) / (np.abs(better).sum(1) + 1e-300)
    blurred_change, blurred_size = np.split(np.abs(_blurred_transform(job, np.vstack([change, better]))).max(1), 2)
    blurred = np.minimum(sharp, blurred_change / (blurred_size + 1e-300))
    return sharp.max(initial=0) / _SPECTRA, blurred.max(initial=0) / _SPECTRA


def _without_edges(change: _Change) -> float:
    return max(change.columns, change.blurred_spectra / _WARNING)


def _warnings(job: Job, change: _Change, remedy: str) -> Iterator[Caution]:
    start = f"the memory of {job.solver.memory_cutoff:g} is too short for"
    if not change.columns <= _WARNING:
        amount = f"{change.columns:.0f} times the {COLUMNS:g}, or {CURRENTS:.1%} of a current, that is aimed at"
        text = f"{start} the steady state: at order 1, twice as long changes it by {amount}. {remedy}"
        yield Caution("steady-memory-short", text)
    if not change.blurred_spectra <= _WARNING:
        text = f"{start} spectra: at order 1, twice as long changes G by {change.spectra * _SPECTRA:.1%}. {remedy}"
        yield Caution("spectra-memory-short", text)
    elif not change.spectra <= _WARNING:
        width = 2 * np.pi / job.solver.duration
        text = f"sharp features of the spectra, as at the edge of a band, are blurred over about {width:.1g} in ω"
        yield Caution("spectra-blurred", f"{text}. A longer solver.memory_cutoff resolves more, but is noisier")


class _Search(FirstOrder):
    """Compares the solutions at order 1 with those of twice their memory."""

    def __init__(self, job: Job, steady: Job) -> None:
        """`steady` is the job itself, or the job with its drives held."""
        super().__init__(steady)
        self._job = job

    def change(self, lags: int) -> _Change:
        """A job that only starts from a steady state does not wait for its spectra."""
        short, long = self.trial(lags), self.trial(2 * lags)
        limit = min(COLUMNS, (self._job.solver.target_error or 1) / 2)
        changes = column_changes(self._job, short.columns, long.columns, limit)
        of_columns = float(changes.max()), float(changes[is_current(self._job)].max(initial=0))
        if not self._job.solver.is_steady:
            return _Change(*of_columns, 0.0, 0.0)
        longer = long.retarded[:, : short.retarded.shape[1]]
        return _Change(*of_columns, *_spectral_changes(self.steady, short.retarded, longer))

    def long_enough(self, lags: int, excess: Callable[[_Change], float], limit: int = MAX_LAGS) -> int:
        """The first memory from `lags` on whose excess is at most 1, or the last that may be tried."""
        while not (found := excess(self.change(lags))) <= 1:
            if lags >= LAGS_IN_A_GAP and self.is_gapped(lags):
                break
            # Near the end it takes two steps to double the memory. Either way, each needs only one new solution.
            longer = 2 * lags if found > 10 else (lags * 3 // 2 if lags % 3 else lags * 4 // 3)
            if 2 * longer > self.most_lags(lags) or longer > limit:
                break
            lags = longer
        return lags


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
    if np.linalg.matrix_rank(mixture := impurity_of(steady).densities[0]) < len(mixture):
        log.info("H and the leads leave something conserved, so the steady state depends on model.initial")
    search = _Search(job, steady)
    if job.solver.memory_cutoff is not None:
        lags = min(steady.solver.steps, MAX_LAGS // 2)
        found = _warnings(job, search.change(lags), "Raise solver.memory_cutoff, or leave it out")
        return job, [
            *found,
            *search.slowness_warnings(lags),
            *search.step_warnings(lags),
            *_for_last_currents(job, lags, lags)[1],
        ]
    lags = search.long_enough(at_least or _FIRST_LAGS, _without_edges)
    of_slowness = search.slowness_warnings(lags)
    with_edges = search.long_enough(lags, max, _GROWTH_FOR_EDGES * lags)
    lags = with_edges if max(search.change(with_edges)) <= _WARNING else lags
    change, most_lags = search.change(lags), search.most_lags(lags)
    if not change.columns <= (_WARNING if search.is_gapped(lags) else HOPELESS):
        raise InputError(
            f"solver.t_max: no steady state was found, since a memory of {lags * job.solver.dt:g} still changes much "
            "when it is doubled. A level may be bound outside the band or in a gap, or relax too slowly to tell"
        )
    found = _warnings(
        with_lags(job, lags), change, "It is the longest that is tried: a longer solver.dt would reach further"
    )
    of_step = search.step_warnings(lags)
    lags = max(lags, min(advised_lags(with_lags(job, lags)), most_lags))
    tried = min(lags, most_lags // 2)
    needed, of_currents = _for_last_currents(job, tried, _MOST_GROWTH * tried)
    lags = max(lags, needed)
    job = with_lags(job, lags)
    log.info("the steady state takes a memory of %g", job.solver.memory_cutoff)
    return job, [*found, *of_slowness, *of_step, *of_currents]
