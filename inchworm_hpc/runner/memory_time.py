"""How long a memory a steady state needs, and what else its noiseless solutions at order 1 can tell beforehand."""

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
from inchworm_hpc.physics.bound_states import empties_far_levels, has_only_gapped_leads, refuse_bound_states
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
#: The edge of a band may lengthen the memory by this factor. If that is not enough to resolve it, it is left blurred.
_GROWTH_FOR_EDGES = 4
#: A blurred spectrum resolves this share of a frequency's distance from the nearest Fermi level.
_BLUR = 0.1
#: If all bands have a gap, the search ends at so many lags. What has not settled by then is bound.
_LAGS_IN_A_GAP = 2560
#: Half the time step may change the columns by so many times what twice the memory may.
_STEP_WARNING = 50
_BOUND = (
    "there is no unique steady state: a level is bound in a gap of the bands, and never relaxes. Add a lead with "
    "states there, or propagate from model.initial to a finite t_max"
)
_TOO_SLOW = Caution(
    "slow-relaxation",
    "something relaxes too slowly to be resolved, such as a nearly dark state or a level far outside the band. So its "
    "share of the steady state may be arbitrary, or take very long to arise: couple it more strongly, or not at all "
    "and give model.initial",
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
    blurred_spectra: float  #: the same without sharp features far from the Fermi levels, such as the edges of bands


def with_lags(job: Job, lags: int) -> Job:
    return with_solver(job, memory_cutoff=as_typed(lags * job.solver.dt))


def _trial(job: Job, lags: int, leads_alone: bool = False) -> _Trial:
    job = with_lags(job, lags)
    problem = problem_of(job)
    scheme = started_scheme(problem).scheme
    state = first_order_state(problem, scheme, leads_alone)
    if not np.isfinite(state.growth):
        raise InputError("solver.dt: the propagators run away with this step: lower it")
    columns = problem.readout.records(0, state.values[:, 0], state.currents)["curves"][0] / column_scales(job)
    green = first_order(
        problem, probes_of(problem), beyond_memory(scheme, state.values, state.integrals, state.sigma_g, 2 * lags + 1)
    )
    modes = len(problem.impurity.modes)
    return _Trial(columns, green[0, :modes, 1] - green[0, :modes, 0], problem.layout.size, state.is_resolved)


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


def _is_current(job: Job) -> np.ndarray:
    return np.isin(column_names(job), [*current_columns(job), *heat_columns(job)])


def _column_changes(job: Job, columns: np.ndarray, better: np.ndarray, limit: float = _COLUMNS) -> np.ndarray:
    """The change of each column, as a multiple of what is allowed."""
    for_currents = np.minimum(limit, _CURRENTS * np.maximum(np.abs(better), _NO_CURRENT))
    return np.abs(columns - better) / np.where(_is_current(job), for_currents, limit)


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
        amount = f"{change.columns:.0f} times the {_COLUMNS:g}, or {_CURRENTS:.1%} of a current, that is aimed at"
        text = f"{start} the steady state: at order 1, twice as long changes it by {amount}. {remedy}"
        yield Caution("steady-memory-short", text)
    if not change.blurred_spectra <= _WARNING:
        text = f"{start} spectra: at order 1, twice as long changes G by {change.spectra * _SPECTRA:.1%}. {remedy}"
        yield Caution("spectra-memory-short", text)
    elif not change.spectra <= _WARNING:
        width = 2 * np.pi / job.solver.duration
        text = f"sharp features of the spectra, as at the edge of a band, are blurred over about {width:.1g} in ω"
        yield Caution("spectra-blurred", f"{text}. A longer solver.memory_cutoff resolves more, but is noisier")


class _Search:
    """The solutions at order 1 of one job without drives, by their memory."""

    def __init__(self, job: Job, steady: Job) -> None:
        self._job, self._steady = job, steady
        self._trials: dict[int, _Trial] = {}

    def trial(self, lags: int) -> _Trial:
        if lags not in self._trials:
            self._trials[lags] = _trial(self._steady, lags)
        return self._trials[lags]

    def change(self, lags: int) -> _Change:
        """A job that only starts from a steady state does not wait for its spectra."""
        short, long = self.trial(lags), self.trial(2 * lags)
        limit = min(_COLUMNS, (self._job.solver.target_error or 1) / 2)
        changes = _column_changes(self._job, short.columns, long.columns, limit)
        of_columns = float(changes.max()), float(changes[_is_current(self._job)].max(initial=0))
        if not self._job.solver.is_steady:
            return _Change(*of_columns, 0.0, 0.0)
        longer = long.retarded[:, : short.retarded.shape[1]]
        return _Change(*of_columns, *_spectral_changes(self._steady, short.retarded, longer))

    def most_lags(self, lags: int) -> int:
        return min(MAX_LAGS, _MOST_VALUES // self.trial(lags).slots)

    def long_enough(self, lags: int, excess: Callable[[_Change], float], limit: int = MAX_LAGS) -> int:
        """The first memory from `lags` on whose excess is at most 1, or the last that may be tried."""
        while not (found := excess(self.change(lags))) <= 1:
            if lags >= _LAGS_IN_A_GAP and self._is_gapped(lags):
                break
            # Doubling needs only one new solution. Near the end, the lengths between the powers of two are tried too.
            longer = 2 * lags if found > 10 else lags * 3 // 2
            if 2 * longer > self.most_lags(lags) or longer > limit:
                break
            lags = longer
        return lags

    def _is_gapped(self, lags: int) -> bool:
        return has_only_gapped_leads(impurity_of(self._steady), resolution=1 / (lags * self._steady.solver.dt))

    def _needs_balance(self, lags: int) -> tuple[bool, bool]:
        """Whether the leads alone give a quite different state, and whether its slowest rate is above rounding."""
        alone = _trial(self._steady, lags, leads_alone=True)
        return not np.abs(alone.columns - self.trial(lags).columns).max() <= _HOPELESS * _COLUMNS, alone.is_resolved

    def slowness_warnings(self, lags: int) -> list[Caution]:
        """Detailed balance fills even a level that the leads never would. That is refused in a gap, and else said."""
        needs_balance, is_resolved = self._needs_balance(lags)
        if needs_balance and self._is_gapped(lags):  # a longer memory may yet resolve what its few carriers do
            longest = max(lags, min(_LAGS_IN_A_GAP, self.most_lags(lags)))
            if self._needs_balance(longest)[0]:
                raise InputError(_BOUND)
            needs_balance = False
        may_be_bound = needs_balance and not empties_far_levels(impurity_of(self._steady))
        return [_TOO_SLOW] if may_be_bound or not is_resolved else []

    def step_warnings(self, lags: int) -> list[Caution]:
        """A step that resolves every energy can still be too long for a rate that is far below Γ."""
        job, dt = self._job, self._steady.solver.dt
        finer = with_solver(with_lags(self._steady, lags), dt=dt / 2)
        columns, halved = self.trial(lags).columns, _trial(finer, 2 * lags).columns
        changes = _column_changes(job, columns, halved)
        if changes[worst := np.argmax(changes)] <= _STEP_WARNING:
            return []
        before, after = column_scales(with_lags(self._steady, lags))[worst] * np.array([columns[worst], halved[worst]])
        flaw = f"at order 1, half of it changes {column_names(job)[worst]!r} from {before:.4g} to {after:.4g}"
        return [
            Caution(
                "steady-step-long", f"the time step of {dt:g} is too long for the steady state: {flaw}. Lower solver.dt"
            )
        ]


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
    if not change.columns <= _HOPELESS:
        raise InputError(
            f"solver.t_max: no steady state was found, since a memory of {lags * job.solver.dt:g} still changes much "
            "when it is doubled. A level may be bound outside the band, or relax too slowly to tell"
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
