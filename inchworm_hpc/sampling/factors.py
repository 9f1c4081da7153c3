"""Lines and propagators between two contour times, for the Markov chains.

A contour time is in steps: negative on the bra branch, and from zero up on the ket branch.
"""

from typing import NamedTuple

import numpy as np

from inchworm_hpc.jit import helper, inlined
from inchworm_hpc.sampling.tables import FINE, Tables, cubic_weights


class BareDot(NamedTuple):
    rotation: np.ndarray  #: [state, fine time]: exp(−i ∫ E dt)
    rho: np.ndarray  #: [initial, state]


@inlined
def _fine(time: float) -> int:
    return int(abs(time) * FINE + 0.5)


@helper
def line(tables: Tables, creation: float, annihilation: float) -> complex:
    """The line between a d† and a d, summed over leads."""
    creation_is_younger = abs(creation) > abs(annihilation)
    on_bra = (annihilation if creation_is_younger else creation) < 0
    function, lag = int(creation_is_younger == on_bra), _fine(abs(creation) - abs(annihilation))
    if not len(tables.drives):
        value = complex(tables.lines[-1, function, lag])
        return value.conjugate() if on_bra else value
    total = 0j
    for lead in range(len(tables.drives)):
        value = complex(tables.lines[lead, function, lag])
        drive = tables.drives[lead, _fine(creation)] * np.conj(tables.drives[lead, _fine(annihilation)])
        total += (value.conjugate() if on_bra else value) * drive
    return total


@inlined
def bare_phase(dot: BareDot, state: int, start: float, end: float) -> complex:
    """The propagator of the isolated dot, without ρ(0)."""
    return dot.rotation[state, _fine(end)] * np.conj(dot.rotation[state, _fine(start)])


@helper
def full_propagator(tables: Tables, kind: int, state: int, start: float, end: float, known: int) -> complex:
    """G, or K of this kind if the interval holds ρ(0), from the rows up to `known`."""
    source = kind if start < 0 <= end else 0
    row, lag = max(abs(start), abs(end)), abs(abs(end) - abs(start))
    sheet = tables.sheet_of[source, state]
    if source == 0 and len(tables.curves):
        value = complex(tables.curves[sheet, _fine(lag)])
    else:
        first, left, value = max(min(int(row) - 1, known - 3), 0), max(int(lag) - 1, 0), 0j
        across = cubic_weights(lag - left)
        for n, weight in enumerate(cubic_weights(row - first)):
            for m in range(4):
                value += weight * across[m] * tables.sheets[sheet, first + n, left + m]
    return value if abs(end) >= abs(start) else value.conjugate()
