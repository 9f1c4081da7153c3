"""A job's drives in words, so that a user sees how they were understood."""

from inchworm_hpc.job.drives import Curve
from inchworm_hpc.job.job import Job, drives
from inchworm_hpc.physics.drives import is_constant

_MOST_VALUES_LISTED = 6
_JOINS = {"spline": "joined by a spline", "linear": "joined by straight lines", "step": "each held until the next"}


def _describe_curve(curve: Curve) -> str:
    if len(curve.values) <= _MOST_VALUES_LISTED:
        values = "the values " + ", ".join(f"{value:g}" for value in curve.values)
        times = "at t = " + ", ".join(f"{time:g}" for time in curve.times)
    else:
        values = f"{len(curve.values)} values between {min(curve.values):g} and {max(curve.values):g}"
        times = f"from t = {curve.times[0]:g} to {curve.times[-1]:g}"
    return f"{values} {times}, {_JOINS[curve.join]}"


def describe_drives(job: Job) -> list[str]:
    """One line for each key that depends on time."""
    lines = []
    for key, drive in drives(job):
        if not is_constant(drive):
            form = _describe_curve(drive) if isinstance(drive, Curve) else " ".join(drive.split())
            lines.append(f"{key} depends on time: {form}")
    return lines
