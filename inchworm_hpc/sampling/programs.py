"""Tapes joined end to end, so that one kernel can run any of them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from inchworm_hpc.diagrams.expansion import LEAF
from inchworm_hpc.diagrams.tape import FIRST_LEAF, OUTPUT, STEP, TERM, Tape, records

# Unsigned fields spare the kernels numba's test for a negative index.
#: The leaves that lie between the same two vertices and have the same shape. They are looked up together.
SPAN = np.dtype(
    [
        ("earlier", "i1"),
        ("later", "u1"),
        ("shape", "u2"),
        ("first", "u4"),  # their range in `sources`
        ("stop", "u4"),
        ("register", "u4"),  # of the first
    ]
)
#: A tape's range in each of the shared arrays.
PROGRAM = np.dtype([(name, "u4", 2) for name in ("spans", "sources", "steps", "terms", "outputs")])


class Programs(NamedTuple):
    table: np.ndarray  #: [tape], of PROGRAM
    spans: np.ndarray
    sources: np.ndarray  #: each leaf's line or slot
    steps: np.ndarray
    terms: np.ndarray
    outputs: np.ndarray
    registers: int


def _spans(leaves: np.ndarray, offset: int) -> np.ndarray:
    places = {name: leaves[name] for name in ("earlier", "later", "shape")}
    first = np.flatnonzero(np.diff(list(places.values()), prepend=-2).any(0))
    stop = np.append(first, len(leaves))[1:]
    places = {name: values[first] for name, values in places.items()}
    return records(SPAN, **places, first=offset + first, stop=offset + stop, register=FIRST_LEAF + first)


def join(tapes: Sequence[Tape]) -> Programs:
    offsets = np.cumsum([0, *(len(tape.leaves) for tape in tapes)])
    parts = {
        "spans": (SPAN, [_spans(tape.leaves, offset) for tape, offset in zip(tapes, offsets, strict=False)]),
        "sources": (LEAF["source"], [tape.leaves["source"] for tape in tapes]),
        "steps": (STEP, [tape.steps for tape in tapes]),
        "terms": (TERM, [tape.terms for tape in tapes]),
        "outputs": (OUTPUT, [tape.outputs for tape in tapes]),
    }
    table, joined = np.zeros(len(tapes), PROGRAM), {}
    for name, (dtype, arrays) in parts.items():
        ends = np.cumsum([0, *map(len, arrays)])
        table[name] = np.stack([ends[:-1], ends[1:]], 1)
        joined[name] = np.concatenate([np.zeros(0, dtype), *arrays])
    return Programs(table, **joined, registers=max((tape.registers for tape in tapes), default=FIRST_LEAF))
