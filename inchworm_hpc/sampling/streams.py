"""Random streams, keyed by seed, purpose, run and work item, and never by rank.

Sobol points come in blocks of LANES, and any block can be computed on its own. They are scrambled in
Owen's nested way by a hash, after Laine and Karras: on reversed bits, sums and products let each digit
depend only on the digits before it.
"""

import enum
import functools

import numpy as np

from inchworm_hpc.jit import inlined, lean_kernel, simd
from inchworm_hpc.jit.simd import LANES, Lanes

#: Primitive polynomials and first direction numbers, from S. Joe and F. Y. Kuo as distributed with SciPy.
_JOE_KUO = (
    (1, (1,)),
    (3, (1,)),
    (7, (1, 3)),
    (11, (1, 3, 1)),
    (13, (1, 1, 1)),
    (19, (1, 1, 3, 3)),
    (25, (1, 3, 5, 13)),
    (37, (1, 1, 5, 5, 17)),
    (41, (1, 1, 5, 5, 5)),
    (47, (1, 1, 7, 11, 19)),
    (55, (1, 1, 5, 1, 1)),
    (59, (1, 1, 1, 3, 11)),
    (61, (1, 3, 5, 5, 31)),
    (67, (1, 3, 3, 9, 7, 49)),
    (91, (1, 1, 1, 15, 21, 21)),
    (97, (1, 3, 1, 13, 27, 49)),
    (103, (1, 1, 1, 15, 7, 5)),
    (109, (1, 3, 1, 15, 13, 25)),
    (115, (1, 1, 5, 5, 19, 61)),
)
DIMENSIONS = len(_JOE_KUO)
#: A sequence is scrambled afresh after 2^_BITS blocks, so it never repeats.
_BITS = 16
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


class Purpose(enum.IntEnum):
    PILOT = 0
    SELF_ENERGY = 1
    GREEN = 2
    CHAIN = 3
    TARGET = 4
    STEADY = 5


def stream_key(seed: int, purpose: Purpose, *item: int) -> np.uint64:
    """The key of an independent stream."""
    return np.random.SeedSequence(seed, spawn_key=(purpose, *item)).generate_state(1, np.uint64)[0]


@functools.cache
def sobol_directions() -> np.ndarray:
    """[dimension, 0]: the first block. [dimension, 1, b]: what bit b of the block's number adds. Bits reversed.

    They equal scipy's, which a test checks; importing scipy.stats would add a second to every launch.
    """
    table, lane_bits = np.zeros((DIMENSIONS, 2, LANES), np.uint32), LANES.bit_length() - 1
    for row, (polynomial, first) in zip(table, _JOE_KUO, strict=True):
        numbers, degree = list(first), len(first)
        while len(numbers) < lane_bits + _BITS:
            new = numbers[-degree] if polynomial > 1 else 1
            for back in range(1, degree + 1):
                if polynomial > 1 and polynomial >> (degree - back) & 1:
                    new ^= numbers[-back] << back
            numbers.append(new)
        flipped = [int(f"{number:0{bit + 1}b}"[::-1], 2) for bit, number in enumerate(numbers)]
        for bit in range(lane_bits):
            row[0, np.arange(LANES) >> bit & 1 == 1] ^= flipped[bit]
        row[1, :_BITS] = flipped[lane_bits:]
    return table.view(np.int32)


@inlined
def mix(key: np.uint64, item: int | np.int64) -> np.uint64:
    """A new key from a key and a number: the SplitMix64 generator of Steele, Lea and Flood."""
    z = np.uint64(key) + np.uint64(item + 1) * _GOLDEN
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@inlined
def uniform(state: np.ndarray) -> float:
    """The next number in (0, 1) of the pseudo-random stream state = [key, count]."""
    state[1] += np.uint64(1)
    return (float(mix(state[0], np.int64(state[1])) >> np.uint64(12)) + 0.5) * 2.0**-52


@inlined
def sobol_block(directions: np.ndarray, key: np.uint64, block: int, dimension: int) -> Lanes:
    """One coordinate, in (0, 1), of the points of a block."""
    scramble = mix(key, (block >> _BITS) * DIMENSIONS + dimension)
    common = np.int32(0)
    for bit in range(_BITS):
        common ^= directions[dimension, 1, bit] & -np.int32((block >> bit) & 1)
    x = simd.load(directions, 2 * dimension) ^ common
    x = x ^ (x * 0x4F1BBCDA)
    x = (x + scramble) * ((scramble >> np.uint64(32)) | np.uint64(1))
    x = x ^ (x * 0x2C9277B6)
    x = x ^ (x * 0x6A09E664)
    return (simd.floats(simd.reverse_bits(x) >> 9) + 0.5) * 2.0**-23


@lean_kernel
def chain_key(key: np.uint64, chain: int) -> np.uint64:
    """The key of one chain of a front."""
    return mix(key, chain)
