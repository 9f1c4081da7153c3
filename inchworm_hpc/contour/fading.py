"""How the lines of a steady state fade out towards the end of its memory.

A band with a sharp edge, or a sub-ohmic one, has lines with a long tail. Cutting that tail off makes their spectrum
ring at all frequencies, which acts as a false rate for every transition. Fading it out only blurs the sharp feature,
so a far shorter memory serves, and a short memory has far less noise.
"""

import inspect
from typing import NamedTuple

import numpy as np

from inchworm_hpc.sampling.tables import smooth_step

#: The fade begins where the lines are this many times their size in the last part of the memory. So a line that
#: falls exponentially loses only a few times more than to the cut itself.
_FALL, _LAST_PART = 4.0, 1 / 8
#: The first part of the memory is never faded.
_KEPT_PART = 1 / 4


class Fade(NamedTuple):
    """A factor that falls smoothly from 1 to 0 over the `length` before the lag `end`. Both are in steps."""

    end: int
    length: float

    def at(self, lags: np.ndarray | float) -> np.ndarray:
        if not self.length:
            return np.ones_like(lags, float)
        return inspect.unwrap(smooth_step)(np.clip((self.end - lags) / self.length, 0, 1))


def fade_of(sizes: np.ndarray) -> Fade:
    """The fade for lines that together have these sizes[lag], up to the end of the memory."""
    end = len(sizes) - 1
    envelope = np.maximum.accumulate(sizes[::-1])[::-1]
    last_size = envelope[round((1 - _LAST_PART) * end)]
    start = int(np.count_nonzero(envelope > _FALL * last_size))
    return Fade(end, float(end - max(start, _KEPT_PART * end)))
