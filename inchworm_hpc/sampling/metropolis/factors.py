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
    slots: np.ndarray  #: [kind, state]: where each propagator is in the tables
    lines: np.ndarray  #: the line that ends in a d†, and the one that ends in a d


@inlined
def _fine(time: float) -> int:
    return int(abs(time) * FINE + 0.5)


@helper
def line(tables: Tables, dot: BareDot, creation: float, annihilation: float) -> complex:
    """The line between a d† and a d, summed over leads."""
    creation_is_young = abs(creation) > abs(annihilation)
    young, old = (creation, annihilation) if creation_is_young else (annihilation, creation)
    lines, total = tables.lines, 0j
    parts = lines.parts[dot.lines[int(creation_is_young == (old < 0))]]
    for part in range(parts["first"], parts["stop"]):
        value = complex(lines.functions[part, _fine(abs(young) - abs(old))])
        if len(lines.drives):
            drive = lines.drives[lines.drive_of[part]]
            value *= drive[_fine(young)] * np.conj(drive[_fine(old)])
        total += value
    return total.conjugate() if old < 0 else total


@inlined
def bare_phase(dot: BareDot, state: int, start: float, end: float) -> complex:
    """The propagator of the isolated dot, without ρ(0)."""
    return dot.rotation[state, _fine(end)] * np.conj(dot.rotation[state, _fine(start)])


@helper
def full_propagator(
    tables: Tables, dot: BareDot, kind: int, state: int, start: float, end: float, known: int
) -> complex:
    """G, or K of this kind if the interval holds ρ(0), from the rows up to `known`."""
    row, lag = max(abs(start), abs(end)), abs(abs(end) - abs(start))
    slot = dot.slots[kind if start < 0 <= end else 0, state]
    if slot < len(tables.one_time):
        value = complex(tables.one_time[slot, _fine(lag)])
    else:
        first, left, value = max(min(int(row) - 1, known - 3), 0), max(int(lag) - 1, 0), 0j
        across = cubic_weights(lag - left)
        for n, weight in enumerate(cubic_weights(row - first)):
            for m in range(4):
                value += weight * across[m] * tables.two_time[slot - len(tables.one_time), first + n, left + m]
    return value if abs(end) >= abs(start) else value.conjugate()
