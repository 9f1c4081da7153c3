"""Reading KEY=VALUES from the command line: lists and ranges."""

import contextlib
import math
import re
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from inchworm_hpc.errors import InputError
from inchworm_hpc.io.jobs.jobfile import parse_setting
from inchworm_hpc.job.scan import MAX_POINTS, is_number
from inchworm_hpc.job.schema import KeyProblem, as_real, blaming

_QUOTED_OR_MARK = re.compile(r"""\"[^"]*"|'[^']*'|[][(){},]""")
_RANGE = re.compile(r"[^\"'\[{]*:[^\"'\[{]*")


def _items(text: str) -> Iterator[str]:
    """The parts between those commas that are in no brackets or quotes."""
    depth = start = 0
    for found in _QUOTED_OR_MARK.finditer(text):
        depth += (found[0] in ("(", "[", "{")) - (found[0] in (")", "]", "}"))
        if found[0] == "," and not depth:
            yield text[start : found.start()].strip()
            start = found.end()
    yield text[start:].strip()


def parse_value(text: str) -> Any:
    """As for --set. A bare word such as .5 or pi/2 is a number too."""
    value = parse_setting(f"value={text}")[1]
    if value == text.strip():
        with contextlib.suppress(ValueError):
            return as_real(value)
    return value


def _range(text: str) -> list[float]:
    """FIRST:LAST:COUNT in even steps, or with :log in even ratios."""
    parts = [parse_value(part) for part in text.split(":")]
    is_log = len(parts) == 4 and str(parts[3]).lower() == "log"
    if not (len(parts) == 3 + is_log and all(is_number(part) and math.isfinite(part) for part in parts[:3])):
        raise InputError(f"a range is FIRST:LAST:COUNT, as in 0:2:21, or FIRST:LAST:COUNT:log, not {text!r:.60}")
    first, last, count = parts[:3]
    if not (isinstance(count, int) and 2 <= count <= MAX_POINTS):
        raise InputError(f"the third part of {text!r:.60} is no step, but the count of values: 2 to {MAX_POINTS:,}")
    if is_log and not first * last > 0:
        raise InputError(f"the ends of {text!r:.60} must have one sign, and cannot be 0")
    if is_log:
        return [float(f"{value:.12g}") for value in np.geomspace(first, last, count)]
    digits = 13 - math.floor(math.log10(max(abs(first), abs(last)) or 1))  # 0.3, and not 0.30000000000000004
    values = [round(value, digits) + 0.0 for value in np.linspace(first, last, count).tolist()]
    are_whole = isinstance(first, int) and isinstance(last, int) and (last - first) % (count - 1) == 0
    return list(map(round, values)) if are_whole else values


def _values(text: str) -> list[Any]:
    items = list(_items(text))
    if len(items) == 1 and text.startswith("[") and text.endswith("]"):
        items = list(_items(text[1:-1]))
    if not all(items):
        raise InputError(f"a value is missing in {text!r:.60}")
    return [value for item in items for value in (_range(item) if _RANGE.fullmatch(item) else [parse_value(item)])]


def parse_vary(texts: Iterable[str]) -> dict[str, list[Any]]:
    """The values of each key."""
    vary: dict[str, list[Any]] = {}
    for text in texts:
        key, equals, values = (part.strip() for part in text.partition("="))
        if not (key and equals):
            raise InputError(f"--vary takes KEY=VALUES, as in model.U=0,2,4 or model.U=0:4:9, not {text!r:.60}")
        if key in vary:
            raise KeyProblem(key, "is varied twice")
        with blaming(key):
            vary[key] = _values(values)
    return vary
