"""Counts and durations in words. This module loads quickly, since the command line is parsed before slow imports."""

import re

from inchworm_hpc.errors import InputError


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"


def duration(seconds: float) -> str:
    for size, unit in ((31_557_600, "years"), (86400, "days"), (3600, "h"), (60, "min")):
        if seconds >= 2 * size:
            return f"{seconds / size:.1f} {unit}" if seconds < 1000 * size else f"{seconds / size:.0e} {unit}"
    return f"{seconds:.0f} s" if seconds >= 10 else f"{seconds:.1f} s"


def seconds_in(text: str) -> float:
    """Read seconds, a number with the unit s, m, h or d, or SLURM's [[D-]H:]M:S."""
    seconds = 0.0
    if found := re.fullmatch(r"(\d+\.?\d*) ?([smhd]?)", text.lower()):
        seconds = float(found[1]) * {"m": 60, "h": 3600, "d": 86400}.get(found[2], 1)
    elif found := re.fullmatch(r"(?:(?:(\d+)-)?(\d+):)?(\d+):(\d+)", text):
        seconds = sum(int(part or 0) * size for part, size in zip(found.groups(), (86400, 3600, 60, 1), strict=True))
    if not seconds:
        raise InputError(f"{text!r} is no duration like 90, 30m, 2h or 1:30:00")
    return seconds
