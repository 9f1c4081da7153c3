"""Whether two jobs are the same problem, so that one may go on from the other or be merged with it."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from inchworm_hpc.job.drives import SAMPLES_PER_STEP, Curve, Drive
from inchworm_hpc.job.job import Job, as_data, drives
from inchworm_hpc.physics.drives import is_constant, values_at
from inchworm_hpc.physics.outline import JUMP_WIDTH, outline


def first_difference(old: Job, new: Job, ignore: tuple[str, ...]) -> str | None:
    """The first key, other than those ignored, in which the jobs differ, with both values. Formulas count by value.

    If "solver.t_max" is ignored, the new job continues the old one. Its drives may then be written differently,
    but must be the same functions over the times that both jobs cover.
    """
    old_drives = dict(drives(old)) if "solver.t_max" in ignore else {}
    old_drives = {key: drive for key, drive in old_drives.items() if not is_constant(drive)}
    old_data, new_data = as_data(old), as_data(new)
    if list(old.observables) != list(new.observables):  # their order is that of the columns
        return f"observables ({list(old.observables)!r:.40} against {list(new.observables)!r:.40})"
    if difference := next(
        differing_keys("", old_data, new_data, {*ignore, *old_drives, "parameters", "formulas"}), None
    ):
        return difference
    t_max = min(old.solver.duration, new.solver.duration)
    new_drives = dict(drives(new))
    for key, old_drive in old_drives.items():
        if key not in new_drives:
            return f"{key} (it is another kind of term)"
        if change := drive_change(old_drive, new_drives[key], old.solver.dt, t_max):
            return f"{key} ({change})"
    return None


#: Drives agree if they differ by less than this share of their size.
_ROUNDING = 1e-9
#: Further points of a smooth curve may move its spline by this share of its range.
_INTERPOLATION_ERROR = 1e-4


def _are_equally_many(old: Any, new: Any) -> bool:
    return isinstance(old, list) and isinstance(new, list) and len(old) == len(new)


def differing_keys(path: str, old: Any, new: Any, ignore: set[str]) -> Iterator[str]:
    """Each key, other than those ignored, in which the jobs' raw data differ, with both values."""
    if old == new or path in ignore:
        return
    if isinstance(old, dict) and isinstance(new, dict):
        for key in {**old, **new}:
            yield from differing_keys(f"{path}.{key}".lstrip("."), old.get(key), new.get(key), ignore)
    elif path in ("leads", "model.hamiltonian") and _are_equally_many(old, new):
        for index, (old_item, new_item) in enumerate(zip(old, new, strict=True)):
            yield from differing_keys(f"{path}.{index}", old_item, new_item, ignore)
    else:
        yield f"{path} ({old!r:.40} against {new!r:.40})"


def _is_continued_spline(old: Drive, new: Drive) -> bool:
    if not (isinstance(old, Curve) and isinstance(new, Curve) and old.join == new.join == "spline"):
        return False
    count = len(old.times)
    return new.times[:count] == old.times and new.values[:count] == old.values


def drive_change(old: Drive, new: Drive, dt: float, t_max: float) -> str | None:
    """How the new drive departs from the old one, as a function over 0 ≤ t ≤ t_max. None if it does not."""
    if old == new:
        return None
    if is_constant(old) and is_constant(new):
        return f"{old!r} against {new!r}"
    if is_constant(old) or is_constant(new):
        return "a number against a function of time, whose propagators are stored differently"
    continued = _is_continued_spline(old, new)
    if continued and np.diff(old.times).max() < 1.001 * dt / SAMPLES_PER_STEP:
        return None  # further samples of a callable, which move only a fraction of the last step

    old_shape, new_shape = outline(old, t_max), outline(new, t_max)
    corners = np.union1d(old_shape.times, new_shape.times)
    starts, lengths = corners[:-1], np.diff(corners)
    wide = lengths > JUMP_WIDTH * t_max  # at a jump itself, either side's value will do
    times = np.concatenate([starts[wide] + share * lengths[wide] for share in (1 / np.pi, 2 / np.pi)])
    before, after = values_at(old, times), values_at(new, times)
    tolerance = _ROUNDING * old_shape.peak + continued * _INTERPOLATION_ERROR * np.ptp(old_shape.values)
    worst = np.abs(after - before).argmax()
    if abs(after[worst] - before[worst]) <= tolerance:
        return None
    change = f"{before[worst]:.10g} against {after[worst]:.10g} at t = {times[worst]:.6g}"
    if continued:
        return f'{change}: further points bend a spline at earlier times too, unlike join = "linear"'
    return change
