"""The jumps of a job's drives, and whether halving the step shows their error, which falls only as fast as the step.

A grid moves a jump to the middle of its step. If the jump is on the grid, half the step halves that shift. If not,
it changes the shift by a quarter step, one way or the other. That still bounds the error of a single jump. But the
changes of several may cancel while their errors add up, as when both grids round a pulse to the same width.
"""

import math
from fractions import Fraction

import numpy as np

from inchworm_hpc.checks.resolution import is_resolved, missed_by_the_step
from inchworm_hpc.job.drives import Curve, Drive
from inchworm_hpc.job.job import Job, drives, remembered
from inchworm_hpc.job.solver import MAX_STEPS
from inchworm_hpc.physics.drives import is_constant
from inchworm_hpc.physics.outline import JUMP_WIDTH, Outline, outline

#: A change of a drive by less than this share of its range is no jump.
_FAINT = 1e-3
_ROUNDING = 1e-9
#: Times that differ by less than this share of a step are the same.
_SAME_STEP = 1e-6


def _is_jump(shape: Outline) -> np.ndarray:
    """Whether each side of the polygon is a jump."""
    is_sudden = np.diff(shape.times) < JUMP_WIDTH * shape.times[-1]
    return is_sudden & (np.abs(np.diff(shape.values)) > _FAINT * np.ptp(shape.values))


def _jump_times(drive: Drive, job: Job) -> list[float]:
    if is_constant(drive):
        return []
    shape = outline(drive, job.solver.duration)
    return shape.times[:-1][_is_jump(shape)].tolist()


def jump_times(job: Job) -> list[float]:
    return [time for _, drive in drives(job) for time in _jump_times(drive, job)]


def _coupling_jump_times(job: Job) -> list[float]:
    return [time for lead in job.leads for time in _jump_times(lead.coupling, job)]


def has_jumping_coupling(job: Job) -> bool:
    return bool(_coupling_jump_times(job))


def equal_parts(span: float, times: list[float]) -> float:
    """The fewest equal parts of the span whose ends meet all these times, or inf."""
    parts = 1
    for time in times:
        fraction = Fraction(time / span).limit_denominator(MAX_STEPS)
        parts = math.lcm(parts, fraction.denominator)
        if abs(fraction - time / span) > _ROUNDING or parts > MAX_STEPS:
            return math.inf
    return parts


def _without_jumps(drive: Drive, job: Job) -> Drive:
    """A drive with its jumps closed up, and with the same peak. One whose jumps are crowded stays as it is."""
    times = np.array(_jump_times(drive, job)) / job.solver.dt
    gaps = np.diff(times)
    if not times.size or np.any((gaps > _SAME_STEP) & (gaps < 2 - _SAME_STEP)):
        return drive
    shape = outline(drive, job.solver.duration)
    closed = np.append(0, np.cumsum(np.diff(shape.values) * ~_is_jump(shape)))
    # A pulse too short for the polygon's two jumps to be told apart would vanish.
    steps = np.rint(times)
    heights = np.diff(shape.values)[_is_jump(shape)]
    if any(np.ptp(np.sign(heights[steps == step])) for step in steps):
        return drive
    if not np.ptp(closed) > _FAINT * np.ptp(shape.values):
        return shape.peak
    return Curve(times=shape.times, values=closed - closed.max() + shape.peak, join="linear")


def _halving_shows(times: list[float], job: Job) -> bool:
    """Whether jumps at these times are all on the grid, or all at once."""
    steps = np.array(times) / job.solver.dt
    return not times or bool(np.ptp(steps) < _SAME_STEP or np.abs(steps - np.rint(steps)).max() < _SAME_STEP)


@remembered
def unseen_error(job: Job) -> float:
    """What drives may cost, although too faint for a warning, by features that this step and longer ones miss alike."""
    if not _halving_shows(jump_times(job), job):
        return missed_by_the_step(job, lambda drive: drive)
    return missed_by_the_step(job, lambda drive: _without_jumps(drive, job))


def is_measurable(job: Job, green: bool = False) -> bool:
    """Whether the step resolves all but lone jumps of couplings, so that halving it shows the whole error."""
    if is_resolved(job, green):
        return True
    times = _coupling_jump_times(job)
    if not (times and _halving_shows(times, job)):
        return False
    closed = {f"leads.{n}.coupling": _without_jumps(lead.coupling, job) for n, lead in enumerate(job.leads)}
    return is_resolved(job.with_settings(closed), green)
