"""The time steps and memories among which a tolerance chooses: round ones, if possible with each jump on the grid."""

import math
from collections.abc import Iterator

from inchworm_hpc.checks.allowed_steps import DIGITS
from inchworm_hpc.checks.energies import impurity_frequency
from inchworm_hpc.checks.jumps import equal_parts, jump_times
from inchworm_hpc.checks.memory_time import memory_with_all_returns
from inchworm_hpc.checks.resolution import advised_lags
from inchworm_hpc.checks.units import exchange_rate
from inchworm_hpc.errors import InputError
from inchworm_hpc.job.job import Job, impurity_of, involves_steady_state
from inchworm_hpc.job.solver import MAX_LAGS
from inchworm_hpc.methods.catalogue import MIN_MEMORY_STEPS

#: A curve has at least this many steps.
_FEWEST_STEPS = 20
#: A round step may be shorter than the longest possible one by this factor, and one that meets the jumps by that.
_PRICE_OF_A_ROUND_STEP, _PRICE_OF_JUMPS = 2.6, 4.0
_ROUND, _ROUND_COUNTS = (5, 2.5, 2, 1), (1, 2, 4, 5)
_ROUNDING = 1e-9
#: A cutoff is this many times what the bath functions take to decay, since a diagram is a chain of several lines.
#: It is worth its checks if it is shorter than t_max by the second factor.
_MEMORY_MARGIN, _LEAST_SAVING = 2, 4


def typed(time: float) -> float:
    """Without the traces of rounding."""
    return float(f"{time:.{DIGITS}g}")


def _round_steps(job: Job, largest: float) -> Iterator[float]:
    """1, 2, 2.5 or 5 times a power of ten, from `largest` down to where they become too dear.

    They are round in units of 1/Γ, and not in the user's, on which no choice may depend.
    """
    unit = 2 / exchange_rate(job)
    power = math.floor(math.log10(largest / unit) + _ROUNDING)
    for step in (typed(digits * 10.0**exponent * unit) for exponent in (power, power - 1) for digits in _ROUND):
        if largest / _PRICE_OF_A_ROUND_STEP <= step <= largest * (1 + _ROUNDING):
            yield step


def step_below(job: Job, largest: float) -> float:
    """A step of at most `largest` that divides t_max and any cutoff that the job has."""
    solver = job.solver
    if solver.is_steady and solver.memory_cutoff is None:
        return next(_round_steps(job, largest))
    span, cutoff = solver.duration, [solver.memory_cutoff] if solver.memory_cutoff else []
    largest = min(largest, span / _FEWEST_STEPS, *(time / MIN_MEMORY_STEPS for time in cutoff))
    parts = equal_parts(span, cutoff + jump_times(job))
    if span / parts < largest / _PRICE_OF_JUMPS:
        parts = equal_parts(span, cutoff)
    if parts == math.inf:
        raise InputError("solver.memory_cutoff: no time step divides both it and solver.t_max")
    common = span / parts
    for step in _round_steps(job, min(largest, common)):
        if abs(common / step - round(common / step)) < _ROUNDING * common / step:
            return step
    counts = (digit * 10**power for power in range(40) for digit in _ROUND_COUNTS)
    return typed(common / next(count for count in counts if common / count <= largest * (1 + _ROUNDING)))


def longest_step(job: Job) -> float:
    """One from which to go down, since it is too long to resolve the job, or as long as a curve allows."""
    if not job.solver.is_steady:
        return step_below(job, job.solver.t_max)
    frequencies = [impurity_frequency(job), *(lead.scales().frequency for lead in impurity_of(job).leads)]
    return step_below(job, 1 / max(*frequencies, exchange_rate(job)))


def with_memory_of(job: Job, memory: float | None, dt: float) -> Job:
    """The job on a grid of this step, with at least this memory. A transient drops a cutoff that saves little."""
    if memory is not None:
        memory = typed(dt * max(math.ceil(memory / dt - 1e-6), MIN_MEMORY_STEPS))
        is_needed = involves_steady_state(job) or job.solver.t_max / dt > MAX_LAGS
        memory = memory if is_needed or _LEAST_SAVING * memory <= job.solver.t_max else None
    return job.with_settings({"solver.dt": dt, "solver.memory_cutoff": memory})


def with_first_cutoff(job: Job, dt: float) -> Job:
    """A transient on a grid of this step, with a cutoff if its bath functions decay early and do not return."""
    if job.solver.t_max < _LEAST_SAVING * _MEMORY_MARGIN * MIN_MEMORY_STEPS * dt:
        return with_memory_of(job, None, dt)
    shortest = job.with_settings({"solver.dt": dt, "solver.memory_cutoff": typed(MIN_MEMORY_STEPS * dt)})
    cut = with_memory_of(job, _MEMORY_MARGIN * advised_lags(shortest) * dt, dt)
    return with_memory_of(job, memory_with_all_returns(cut), dt) if cut.solver.memory_cutoff else cut
