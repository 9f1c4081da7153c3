"""The warnings that follow from a job alone: of its time step, its drives and its memory cutoff.

docs/jobs.md gives the errors that were measured at each threshold.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from inchworm_hpc.cautions import Caution
from inchworm_hpc.checks import roughness
from inchworm_hpc.checks.bose_tables import table_warnings
from inchworm_hpc.checks.cotunnelling import FalseRate, false_rates
from inchworm_hpc.checks.far_band import LARGEST_FAR_PHASE, FarBand, far_band
from inchworm_hpc.checks.memory_time import allowed_share, weight_beyond
from inchworm_hpc.checks.units import green_frequency, impurity_frequency, level_drift, term_size
from inchworm_hpc.expressions import arithmetic
from inchworm_hpc.job.drives import Curve, Drive
from inchworm_hpc.job.job import Job, drives, follows_steady_state, impurity_of, initial_steady_job, remembered
from inchworm_hpc.job.model import is_anderson
from inchworm_hpc.job.solver import (
    DIGITS,
    MAX_LAGS,
    MAX_STEPS,
    Solver,
    allowed_step,
    capabilities_of,
    common_steps,
    cutoff_steps,
)
from inchworm_hpc.physics.drives import is_constant, value_at, values_at
from inchworm_hpc.physics.hybridization import Hybridization
from inchworm_hpc.physics.outline import Outline, outline

#: Above this frequency × Δt, the time-step error of the Kondo quench passes 1e-3.
_LARGEST_PHASE = 0.6
#: An energy's height × duration that may be lost from its phase. A change of 1e-3 in a population takes about this.
_LARGEST_LOST_PHASE = 0.003
#: The same for a coupling, whose height is first multiplied by its lead's fastest rate.
_LARGEST_LOST_COUPLING = 0.005
#: The same for the jump of a coupling at t = 0, from a steady state.
_LARGEST_SWITCH = 0.25
#: Phases are integrated on a grid this much finer than the step, as in sampling/tables.py.
FINE_POINTS = 32
#: The bare method reads the nearest point of that grid, which errs by (frequency × spacing)² / 24 = 1e-3 at this.
_LARGEST_BARE_PHASE = 0.15
#: So many steps before t = 0, a drive without a jump is within the second share of its value at 0.
_INSTANT, _NO_JUMP = 1e-30, 1e-9


def _is_stepless(solver: Solver) -> bool:
    """Whether the method solves each time alone, as the bare one does, and reads only the fine grid."""
    return not capabilities_of(solver).inches


def _largest_phase(solver: Solver) -> float:
    """The frequency × Δt that the method resolves."""
    return FINE_POINTS * _LARGEST_BARE_PHASE if _is_stepless(solver) else _LARGEST_PHASE


@dataclass(frozen=True)
class _Frequency:
    """A band or an energy that the step has to resolve."""

    name: str
    rate: float

    def excess(self, solver: Solver, dt: float) -> float:
        """Above 1 if the step is too long, and by about that factor."""
        return self.rate * dt / _largest_phase(solver)

    def complaint(self, solver: Solver) -> str:
        return f"{self.name}, which has a frequency of {self.rate:.3g}"


@dataclass(frozen=True)
class _Band:
    """A lead's band: its core, and the levels or side bands far from it."""

    core: _Frequency
    far: FarBand

    def _far_excess(self, solver: Solver, dt: float) -> tuple[float, float]:
        """The excess of the far band, and its frequency. The bare method has no steps that a wave resonates with."""
        farthest = self.far.farthest(dt)
        false_phase, resonant = (0.0, 0.0) if _is_stepless(solver) else self.far.resonance(dt)
        return max((farthest * dt / LARGEST_FAR_PHASE, farthest), (false_phase / _LARGEST_LOST_PHASE, resonant))

    def excess(self, solver: Solver, dt: float) -> float:
        """Above 1 if the step is too long."""
        return max(self.core.excess(solver, dt), self._far_excess(solver, dt)[0])

    def complaint(self, solver: Solver) -> str:
        if self.core.excess(solver, solver.dt) > 1:
            return self.core.complaint(solver)
        _, frequency = self._far_excess(solver, solver.dt)
        return f"{self.core.name}, whose weight as far out as |ω| = {frequency:.3g} can pass for a nearer level"


@dataclass(frozen=True)
class _Variation:
    """A drive that the step has to follow."""

    key: str
    drive: Drive
    shape: Outline
    lead_rate: float | None  #: for a coupling, what turns it into an energy; None for an energy
    size: float  #: the energy that goes with a drive of 1
    after_steady: bool  #: whether its value at t = 0 is that of a steady state before it

    def harmless_area(self) -> float:
        """The height × duration of the drive that may be lost."""
        return _LARGEST_LOST_PHASE / self.size if self.lead_rate is None else _LARGEST_LOST_COUPLING / self.lead_rate

    def _grid(self, solver: Solver, dt: float) -> tuple[np.ndarray, np.ndarray]:
        """The times at which the method meets the drive, and the values that count there."""
        cells = round(solver.duration / dt) * (FINE_POINTS if _is_stepless(solver) else 1)
        grid = np.linspace(0, solver.duration, cells + 1)
        # An energy is integrated, so its value at a single instant does not count. A coupling's does.
        values = self.shape.at(grid) if self.lead_rate is None else values_at(self.drive, grid)
        return grid, np.append(self.shape.values[0], values[1:]) if self.after_steady else values

    def _flaw(self, solver: Solver, dt: float) -> roughness.Flaw:
        largest_phase = _LARGEST_BARE_PHASE if _is_stepless(solver) else _LARGEST_PHASE
        return roughness.rough_steps(self.shape, *self._grid(solver, dt), largest_phase)

    def excess(self, solver: Solver, dt: float) -> float:
        """Above 1 if the step is too long."""
        area = self._flaw(solver, dt).area
        if self.lead_rate is None and not _is_stepless(solver):
            area /= FINE_POINTS  # a rough step misplaces the phase by only one point of the fine grid
        return area / self.harmless_area()

    def complaint(self, solver: Solver) -> str:
        time = self._flaw(solver, solver.dt).time
        return f"the drive {self.key}, which {roughness.describe(self.shape, *self._grid(solver, solver.dt), time)}"


@dataclass(frozen=True)
class _Switch:
    """The jump of a coupling as it leaves a steady state. Its error is far below that of a later jump."""

    key: str
    height: float
    lead_rate: float

    def excess(self, solver: Solver, dt: float) -> float:
        """Above 1 if the step is too long, and by that factor."""
        return abs(self.height) * dt * self.lead_rate / _LARGEST_SWITCH

    def complaint(self, solver: Solver) -> str:
        return (
            f"the drive {self.key}, which jumps by {self.height:.3g} as it leaves the steady state, "
            "with an error in proportion to the step"
        )


_Demand = _Frequency | _Band | _Variation | _Switch | FalseRate


def _frequency_and_weight(job: Job, lead: Hybridization) -> tuple[float, float]:
    """The frequency of a band's core at its largest voltage; and Σ V² with its channel, but without its coupling."""
    frequency, weight = lead.scales()
    return frequency + outline(lead.voltage, job.solver.duration).peak, weight * impurity_of(job).channel_size(
        lead
    ) ** 2


def _frequencies(job: Job) -> list[_Frequency | _Band]:
    """The frequencies of the dot, of each band, and of the coupling."""
    solver = job.solver
    keys = "U, epsilon and field" if is_anderson(job.model) else "model.hamiltonian"
    fastest = max(impurity_frequency(job), level_drift(job))
    found: list[_Frequency | _Band] = [_Frequency(f"the dot's energies ({keys})", fastest)]
    total_weight, memory = 0.0, min(solver.memory_cutoff or solver.duration, solver.duration)
    for lead in impurity_of(job).leads:
        frequency, weight = _frequency_and_weight(job, lead)
        coupling = outline(lead.coupling, solver.duration).peak
        far = far_band(lead, (coupling * impurity_of(job).channel_size(lead)) ** 2, solver.dt, memory)
        found.append(_Band(_Frequency(f"the band of lead {lead.name!r}", frequency), far))
        total_weight += weight * coupling**2
    return [*found, _Frequency("the coupling to the leads", 2 * math.sqrt(total_weight))]


def _coupling_demands(job: Job, key: str, lead: Hybridization, after_steady: bool) -> Iterator[_Demand]:
    shape = outline(lead.coupling, job.solver.duration)
    before = value_at(lead.coupling, 0.0) if after_steady else shape.values[0]
    frequency, weight = _frequency_and_weight(job, lead)
    # The first rate sets the error of the populations, and the second the relative error of the lead's current.
    rate = max(2 * math.sqrt(weight), frequency / (max(shape.peak, abs(before)) or 1.0)) or 1 / job.solver.duration
    yield _Variation(key, lead.coupling, shape, rate, size=1.0, after_steady=after_steady)
    yield _Switch(key, shape.values[0] - before, rate)


def _green_demand(job: Job) -> _Frequency:
    stages = [job, initial_steady_job(job)] if follows_steady_state(job) else [job]
    return _Frequency("adding or removing a particle in the Green's functions", max(map(green_frequency, stages)))


def _drive_demands(job: Job) -> Iterator[_Demand]:
    impurity, after_steady = impurity_of(job), follows_steady_state(job)
    matrices = dict(zip(impurity.hamiltonian.keys, impurity.hamiltonian.matrices, strict=True))
    couplings = {f"leads.{index}.coupling": lead for index, lead in enumerate(impurity.leads)}
    for key, drive in drives(job):
        if is_constant(drive):
            continue
        if key in couplings:
            yield from _coupling_demands(job, key, couplings[key], after_steady)
        elif size := term_size(impurity, matrices[key]) if key in matrices else 1.0:
            yield _Variation(key, drive, outline(drive, job.solver.duration), None, size, after_steady)


def _demands(job: Job, green: bool = False) -> list[_Demand]:
    """Everything that limits the step, on request also that of the Green's functions."""
    solver, frequencies = job.solver, _frequencies(job)
    if follows_steady_state(job):  # the same step serves before any jump at t = 0
        pairs = zip(frequencies, _frequencies(initial_steady_job(job)), strict=True)
        frequencies = [max(pair, key=lambda demand: demand.excess(solver, solver.dt)) for pair in pairs]
    return [*frequencies, *_drive_demands(job), *false_rates(job), *([_green_demand(job)] if green else [])]


def _resolving_step(solver: Solver, demands: list[_Demand]) -> float | None:
    """Go down through the allowed steps to the first that meets all demands: the job's own, a finer one, or None."""

    def largest_excess(dt: float) -> float:
        return max(demand.excess(solver, dt) for demand in demands)

    dt = solver.dt
    if largest_excess(dt) > 1 and largest_excess(allowed_step(solver, solver.duration / MAX_STEPS)) > 1:
        return None
    while (excess := largest_excess(dt)) > 1:
        # A drive's excess can vanish at once when the step comes to fit it, so no more than halve.
        dt = allowed_step(solver, dt / min(max(excess, 1.05), 2))
    return dt


def is_resolved(job: Job, green: bool = False) -> bool:
    """Whether the job's step resolves all its bands, energies and drives."""
    return all(demand.excess(job.solver, job.solver.dt) <= 1 for demand in _demands(job, green))


def missed_by_the_step(job: Job, part_of: Callable[[Drive], Drive]) -> float:
    """The phase that the grid may lose of this part of each drive, up to the amount that gets a warning."""
    solver, lost = job.solver, 0.0
    for demand in _drive_demands(job):
        if isinstance(demand, _Variation) and not is_constant(part := part_of(demand.drive)):
            variation = replace(demand, drive=part, shape=outline(part, solver.duration))
            lost += _LARGEST_LOST_PHASE * min(variation.excess(solver, solver.dt), 1)
    return lost


def advised_step(job: Job, green: bool = False) -> float | None:
    """A dt that the job accepts and that resolves everything. None if the job's own does, or if no allowed one does."""
    step = _resolving_step(job.solver, _demands(job, green))
    return None if step == job.solver.dt else step


def _step_advice(step: float | None) -> str:
    return (
        f"lower solver.dt to {step:.{DIGITS}g}" if step else "no allowed solver.dt resolves it, so shorten solver.t_max"
    )


def _step_warnings(solver: Solver, demands: list[_Demand]) -> Iterator[Caution]:
    unmet = [demand for demand in demands if demand.excess(solver, solver.dt) > 1]
    step_for_all = _resolving_step(solver, demands) if unmet else None
    for demand in unmet:
        step = step_for_all or _resolving_step(solver, [demand])
        advice = _step_advice(step)
        if isinstance(demand, _Variation | _Switch):
            advice += ", or spread the change over several steps, as a tanh does"
        if not _is_stepless(solver) and step:
            advice += ", or check with `inchworm converge`"
        text = f"a time step of {solver.dt:g} does not resolve {demand.complaint(solver)}: {advice}"
        yield Caution("step-unresolved", text)


@remembered
def green_warnings(job: Job) -> tuple[Caution, ...]:
    """A message if the step does not resolve the Green's functions."""
    solver, demand = job.solver, _green_demand(job)
    if demand.excess(solver, solver.dt) <= 1:
        return ()
    advice = _step_advice(advised_step(job, green=True) or _resolving_step(solver, [demand]))
    complaint = f"{demand.complaint(solver)}, so a spectrum may have false peaks"
    return (Caution("green-step-unresolved", f"a time step of {solver.dt:g} does not resolve {complaint}: {advice}"),)


def _spline_warnings(demands: list[_Demand]) -> Iterator[Caution]:
    for demand in demands:
        if isinstance(demand, _Variation) and isinstance(curve := demand.drive, Curve) and curve.join == "spline":
            flaw = roughness.overshoot(curve, demand.shape)
            if flaw.area > demand.harmless_area():
                yield Caution(
                    "spline-overshoot",
                    f"the spline of {demand.key} swings beyond its neighbouring points, to "
                    f'{demand.shape.at(np.array(flaw.time)):.3g} at t = {flaw.time:.4g}: set its join to "linear" or '
                    '"step", or give more points; write a callable that has jumps or short pulses as an expression',
                )


def _cutoff_advice(job: Job, lags: int) -> str:
    solver = job.solver
    if advised_step(job):  # so that both pieces of advice can be followed together
        lags = math.ceil(lags / common_steps(solver)) * common_steps(solver)
    if lags > MAX_LAGS:
        return f"no allowed solver.memory_cutoff is long enough, since it takes {lags:,} steps of dt = {solver.dt:g}"
    advice = f"raise solver.memory_cutoff to {lags * solver.duration / solver.steps:.{DIGITS}g}"
    if lags == solver.steps and not follows_steady_state(job):
        advice += ", which keeps all memory"
    return f"{advice}, or check with `inchworm converge`"


def _forgotten(job: Job) -> tuple[dict[str, float], int]:
    """The share that the cutoff drops of each lead that loses too much up to t_max, and the lags that they need."""
    solver = job.solver
    kept = cutoff_steps(solver)
    if kept >= solver.steps or solver.is_steady:  # for which the solution itself tells
        return {}, kept
    leads = impurity_of(job).leads
    weights = [weight_beyond(lead, solver.dt, solver.steps) * (lead.coupling != 0) for lead in leads]
    allowed = allowed_share(job, [beyond[0] for beyond in weights])
    shares = {lead.name: beyond / (beyond[0] or 1.0) for lead, beyond in zip(leads, weights, strict=True)}
    too_large = {name: share for name, share in shares.items() if share[kept] > allowed}
    needed = max((int(np.argmax(share <= allowed)) for share in too_large.values()), default=kept)
    return {name: float(share[kept]) for name, share in too_large.items()}, needed


def advised_lags(job: Job) -> int:
    """The job's own memory, or the shortest longer one that gets no warning."""
    return _forgotten(job)[1]


def memory_warnings(job: Job) -> list[Caution]:
    """One message for each lead whose bath function is still large anywhere between the memory cutoff and t_max."""
    dropped, needed = _forgotten(job)
    advice = _cutoff_advice(job, needed) if dropped else ""
    return [
        Caution(
            "memory-drops-bath",
            f"a memory cutoff of {job.solver.memory_cutoff:g} drops {100 * share:.3g}% of the bath function of lead "
            f"{name!r}, which can change populations and swamp a small current: {advice}",
        )
        for name, share in dropped.items()
    ]


def _has_jumped_by_zero(drive: Drive, solver: Solver) -> bool:
    """Whether it has jumped by t = 0, as step(t) has. Points and callables show that only by never changing."""
    if isinstance(drive, Curve):
        return len(set(drive.values)) == 1
    if is_constant(drive):
        return False
    before, at_zero = arithmetic.evaluate(drive, np.array([-_INSTANT * solver.dt, 0]))
    return bool(abs(before - at_zero) > _NO_JUMP * outline(drive, solver.duration).peak)


def _missed_quench_warnings(job: Job) -> Iterator[Caution]:
    for key, drive in drives(job) if follows_steady_state(job) else ():
        if _has_jumped_by_zero(drive, job.solver):
            yield Caution(
                "missed-quench",
                f"the steady state already has the value that {key} takes at t = 0, so a jump up to then is no "
                "quench: write (t > 0), and not step(t) or (t >= 0)",
            )


#: The codes that `resolution_warnings` gives. They follow from the job alone, so they can always be found again.
RESOLUTION_CODES = ("step-unresolved", "spline-overshoot", "missed-quench", "memory-drops-bath")


def resolution_warnings(job: Job) -> list[Caution]:
    """One message for each thing that the step does not resolve, each flawed drive and each long memory."""
    demands = _demands(job)
    return [
        *_step_warnings(job.solver, demands),
        *_spline_warnings(demands),
        *_missed_quench_warnings(job),
        *memory_warnings(job),
        *table_warnings(job),
    ]
