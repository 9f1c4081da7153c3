"""Random streams, keyed by seed, purpose, run and work item, and never by rank.

Sobol points come in blocks of LANES, and any block can be computed on its own. They are scrambled in
Owen's nested way by a hash, after Laine and Karras: on reversed bits, sums and products let each digit
depend only on the digits before it.
"""

import enum
import functools

import numpy as np

from inchworm_hpc.jit import inlined, lean_kernel
from inchworm_hpc.sampling import simd
from inchworm_hpc.sampling.simd import LANES, Lanes

DIMENSIONS = 12
#: A sequence is scrambled afresh after 2^_BITS blocks, so it never repeats.
_BITS = 16
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


class Purpose(enum.IntEnum):
    PILOT = 0
    SELF_ENERGY = 1
    GREEN = 2
    CHAIN = 3
    TARGET = 4


def stream_key(seed: int, purpose: Purpose, *item: int) -> np.uint64:
    """The key of an independent stream."""
    return np.random.SeedSequence(seed, spawn_key=(purpose, *item)).generate_state(1, np.uint64)[0]


@functools.cache
def sobol_directions() -> np.ndarray:
    """[dimension, 0]: the first block. [dimension, 1, b]: what bit b of the block's number adds. Bits reversed."""
    from scipy.stats import qmc  # slow to import, and most commands never sample

    engine = qmc.Sobol(DIMENSIONS, scramble=False, bits=32)
    first, directions = engine.random(LANES), []
    for bit in range(_BITS):  # in Gray-code order, point 2^(k+1) − 1 is direction k alone
        engine.fast_forward((2 * LANES << bit) - 1 - engine.num_generated)
        directions.append(engine.random(1)[0])
    points = (np.array([first, directions]).transpose(2, 0, 1) * 2.0**32).astype(np.uint32)
    flipped = sum(((points >> bit) & 1) << (31 - bit) for bit in range(32))
    return np.ascontiguousarray(flipped).view(np.int32)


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
