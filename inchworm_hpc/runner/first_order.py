"""A steady state at order 1, which has no noise, and what it tells beforehand of the step and of slow levels."""

from typing import NamedTuple

import numpy as np

from inchworm_hpc.cautions import Caution
from inchworm_hpc.checks.units import column_scales
from inchworm_hpc.contour.startup import started_scheme
from inchworm_hpc.errors import InputError
from inchworm_hpc.job.job import Job, column_names, current_columns, heat_columns, impurity_of, with_solver
from inchworm_hpc.job.solver import MAX_LAGS, as_typed
from inchworm_hpc.methods.green import first_order, probes_of
from inchworm_hpc.methods.steady.equilibration import beyond_memory, first_order_state
from inchworm_hpc.physics.bound_states import empties_far_levels, has_only_gapped_leads
from inchworm_hpc.runner.problem import problem_of

#: What a finer grid may change: a column in its unit, and a current relative to itself.
COLUMNS, CURRENTS = 1e-4, 3e-3
#: A current below this, in its unit, counts as 0.
_NO_CURRENT = 1e-5
#: Half the time step gets a warning beyond so many times those limits. Beyond the second, nothing is settled.
_STEP_WARNING, HOPELESS = 50, 300
#: No memory is tried for which all slots together would have more values than this.
_MOST_VALUES = 1_000_000
#: Nor one of more lags than this, if all bands have a gap. What has not settled by then is bound.
LAGS_IN_A_GAP = 2560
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


class Trial(NamedTuple):
    columns: np.ndarray  #: each in its unit
    retarded: np.ndarray  #: [mode, lag], over twice the memory
    slots: int
    is_resolved: bool  #: whether its slowest relaxation is


def with_lags(job: Job, lags: int) -> Job:
    return with_solver(job, memory_cutoff=as_typed(lags * job.solver.dt))


def _trial(job: Job, lags: int, leads_alone: bool = False) -> Trial:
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
    return Trial(columns, green[0, :modes, 1] - green[0, :modes, 0], problem.layout.size, state.is_resolved)


def is_current(job: Job) -> np.ndarray:
    return np.isin(column_names(job), [*current_columns(job), *heat_columns(job)])


def column_changes(job: Job, columns: np.ndarray, better: np.ndarray, limit: float = COLUMNS) -> np.ndarray:
    """The change of each column, as a multiple of what is allowed."""
    for_currents = np.minimum(limit, CURRENTS * np.maximum(np.abs(better), _NO_CURRENT))
    return np.abs(columns - better) / np.where(is_current(job), for_currents, limit)


class FirstOrder:
    """The solutions at order 1 of one job without drives, by their memory."""

    def __init__(self, steady: Job) -> None:
        self.steady = steady
        self._trials: dict[int, Trial] = {}

    def trial(self, lags: int) -> Trial:
        if lags not in self._trials:
            self._trials[lags] = _trial(self.steady, lags)
        return self._trials[lags]

    def most_lags(self, lags: int) -> int:
        return min(MAX_LAGS, _MOST_VALUES // self.trial(lags).slots)

    def is_gapped(self, lags: int) -> bool:
        return has_only_gapped_leads(impurity_of(self.steady), resolution=1 / (lags * self.steady.solver.dt))

    def _needs_balance(self, lags: int, alone: Trial) -> bool:
        """Whether the leads alone give a quite different state."""
        return not np.abs(alone.columns - self.trial(lags).columns).max() <= HOPELESS * COLUMNS

    def slowness_warnings(self, lags: int) -> list[Caution]:
        """Detailed balance fills even a level that the leads never would. That is refused in a gap, and else said."""
        alone = _trial(self.steady, lags, leads_alone=True)
        may_be_bound = self._needs_balance(lags, alone)
        if may_be_bound and self.is_gapped(lags):  # a longer memory may yet resolve what its few carriers do
            longest = max(lags, min(LAGS_IN_A_GAP, self.most_lags(lags)))
            if self._needs_balance(longest, _trial(self.steady, longest, leads_alone=True)):
                raise InputError(_BOUND)
        elif may_be_bound and not empties_far_levels(impurity_of(self.steady)):
            return [_TOO_SLOW]
        return [] if alone.is_resolved else [_TOO_SLOW]

    def step_warnings(self, lags: int) -> list[Caution]:
        """A step that resolves every energy can still be too long for a rate that is far below Γ."""
        job = with_lags(self.steady, lags)
        columns = self.trial(lags).columns
        finer = _trial(with_solver(job, dt=job.solver.dt / 2), 2 * lags).columns
        changes = column_changes(job, columns, finer)
        worst = np.argmax(changes)
        if changes[worst] <= _STEP_WARNING:
            return []
        before, after = column_scales(job)[worst] * np.array([columns[worst], finer[worst]])
        flaw = f"the time step of {job.solver.dt:g} is too long for the steady state"
        evidence = f"at order 1, half of it changes {column_names(job)[worst]!r} from {before:.4g} to {after:.4g}"
        return [Caution("steady-step-long", f"{flaw}: {evidence}. Lower solver.dt")]
