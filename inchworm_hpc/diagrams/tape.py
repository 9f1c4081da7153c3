"""Tapes: sums of diagrams, laid out as a program that a kernel can run on a few numbered registers.

A leaf is one input of the program, which is a line or an element of a propagator between two vertices.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from inchworm_hpc.diagrams.circuit import ROUNDING, Layer, count_of
from inchworm_hpc.diagrams.rules import NONE

#: Registers 0 and 1 hold 1 and i. Register 2 + n starts with leaves[n].
ONE, IMAGINARY, FIRST_LEAF = range(3)

#: A step sets its target to the sum of scale × left × right over its terms, which follow those of the step before.
STEP = np.dtype([("target", "u4"), ("terms", "u4")])
TERM = np.dtype([("left", "u4"), ("right", "u4"), ("scale", "f4")])
#: In the end, the sum with this number is scale × register, whose imaginary part is first multiplied by `flip`.
#: It belongs to the lag of this vertex behind the last one.
OUTPUT = np.dtype([("sum", "i4"), ("register", "i4"), ("scale", "f4"), ("flip", "f4"), ("vertex", "i4")])
#: So many nodes have to share a leaf for it to be left pending.
_LEAST_SHARING = 10


class Tape(NamedTuple):
    leaves: np.ndarray  #: of expansion.LEAF
    steps: np.ndarray  #: of STEP
    terms: np.ndarray  #: of TERM
    outputs: np.ndarray  #: of OUTPUT
    registers: int


def records(dtype: np.dtype, **fields: ArrayLike) -> np.ndarray:
    found = np.zeros(np.size(next(iter(fields.values()))), dtype)
    for name, values in fields.items():
        found[name] = values
    return found


def _numbered(layers: list[Layer], leaves: np.ndarray) -> tuple[list[Layer], int]:
    """The layers with one numbering for constants, leaves and all nodes; and the next number."""
    numbered, before, first = [], ONE, FIRST_LEAF + len(leaves)
    for layer in layers:
        leaf = np.where(layer.leaf == NONE, ONE, FIRST_LEAF + np.searchsorted(leaves, layer.leaf))
        numbered.append(Layer(layer.source + before, layer.target + first, leaf, layer.weight))
        before, first = first, first + count_of(layer.target)
    return numbered, first


def _joined(layers: list[Layer]) -> Layer:
    return Layer(*map(np.concatenate, zip(*layers, strict=True)))


def _is_real(weight: np.ndarray) -> np.ndarray:
    return np.abs(weight.imag) <= ROUNDING * np.abs(weight)


class _Shortener:
    """Rewrites numbered layers with fewer terms. Each node is then factor × pending × original.

    A node with a single term is not computed if it is a copy, or if many such nodes share a few leaves, as after a
    propagator. Its leaf is then pending, and joins those of later terms in a product of leaves that they all share.
    """

    def __init__(self, size: int) -> None:
        self.original, self.factor, self._pending = np.arange(size), np.ones(size, complex), np.full(size, ONE)
        self.layers: list[Layer] = []
        self.size = size

    def _products(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """The node of each first × second. Those that are new become a layer."""
        products, is_new = np.maximum(first, second), (first != ONE) & (second != ONE)
        pairs, index = np.unique(first[is_new] * self.size + second[is_new], return_inverse=True)
        left, right = np.divmod(pairs, self.size)
        products[is_new] = self.size + index
        self.layers.append(Layer(right, self.size + np.arange(len(pairs)), left, np.ones(len(pairs))))
        self.size += len(pairs)
        return products

    def add(self, layer: Layer, is_last: bool) -> None:
        leaf = self._products(layer.leaf, self._pending[layer.source])
        layer = Layer(self.original[layer.source], layer.target, leaf, layer.weight * self.factor[layer.source])
        alone = np.bincount(layer.target)[layer.target] == 1
        skipped = alone & ((leaf == ONE) | (layer.source == ONE))
        sharing = np.bincount(leaf[alone], minlength=self.size)[leaf]
        skipped |= alone & (sharing >= _LEAST_SHARING)
        if is_last:
            skipped &= _is_real(layer.weight) & ((leaf == ONE) | (layer.source == ONE))
        target, source, leaf = layer.target[skipped], layer.source[skipped], leaf[skipped]
        self.original[target] = np.where(source == ONE, leaf, source)
        self._pending[target], self.factor[target] = np.where(source == ONE, ONE, leaf), layer.weight[skipped]
        self.layers.append(self._with_real_weights(layer.only(~skipped)))

    def _with_real_weights(self, terms: Layer) -> Layer:
        """The imaginary part of a weight becomes a term of its own, with i × the leaf."""
        real = terms._replace(weight=terms.weight.real).only(~_is_real(1j * terms.weight))
        imaginary = terms._replace(weight=terms.weight.imag).only(~_is_real(terms.weight))
        turned = self._products(np.full_like(imaginary.leaf, IMAGINARY), imaginary.leaf)
        return _joined([real, imaginary._replace(leaf=turned)])


def _without_single_uses(layers: list[Layer], size: int, outputs: np.ndarray, first_node: int) -> Layer:
    """All terms. Those of a node that is only added to one other node go straight to that one."""
    operands = (operand for layer in layers for operand in (layer.source, layer.leaf))
    uses = np.bincount(np.concatenate([outputs, *operands]), minlength=size)
    sink, factor, kept = np.arange(size), np.ones(size), []
    for layer in layers[::-1]:
        layer = layer._replace(target=sink[layer.target], weight=layer.weight * factor[layer.target])
        passed_on = (layer.leaf == ONE) & (uses[layer.source] == 1) & (layer.source >= first_node)
        sink[layer.source[passed_on]] = layer.target[passed_on]
        factor[layer.source[passed_on]] = layer.weight[passed_on]
        kept.append(layer.only(~passed_on))
    return _joined(kept)


def _registers(terms: Layer, level: np.ndarray, outputs: np.ndarray, inputs: int) -> np.ndarray:
    """A register for each node. One is used again after the level of its last reader, to stay in the cache."""
    last_use = level.copy()
    for operand in (terms.source, terms.leaf):
        np.maximum.at(last_use, operand, level[terms.target])
    last_use[outputs] = last_use[:FIRST_LEAF] = level.max() + 1
    nodes = np.concatenate([np.arange(inputs), np.unique(terms.target)])
    register, free, count = np.arange(len(level)), np.zeros(0, np.int64), inputs
    for now in np.unique(level[terms.target]):
        born = nodes[level[nodes] == now]
        missing = max(len(born) - len(free), 0)
        free, count = np.append(free, np.arange(count, count + missing)), count + missing
        register[born], free = free[: len(born)], free[len(born) :]
        free = np.sort(np.append(free, register[nodes[last_use[nodes] == now]]))
    return register


def compile_tape(layers: list[Layer], describe: Callable[[np.ndarray], np.ndarray]) -> Tape:
    """The program for these layers. `describe` turns the numbers of leaves into their records."""
    leaves = np.setdiff1d(np.concatenate([layer.leaf for layer in layers]), [NONE])
    sums, inputs = np.unique(layers[-1].target), FIRST_LEAF + len(leaves)
    numbered, size = _numbered(layers, leaves)
    ends, short = np.unique(numbered[-1].target), _Shortener(size)
    for layer in numbered:
        short.add(layer, is_last=layer is numbered[-1])
    size, original, factor = short.size, short.original, short.factor.real
    level = np.zeros(size, np.int64)
    for n, layer in enumerate(short.layers, 1):
        level[layer.target] = n
    terms = _without_single_uses(short.layers, size, original[ends], inputs)
    register = _registers(terms, level, original[ends], inputs)

    # Steps of equal length follow each other, so that the processor foresees where each ends.
    lengths = np.bincount(terms.target, minlength=size)
    terms = terms.only(np.lexsort((terms.source, terms.target, lengths[terms.target], level[terms.target])))
    targets = terms.target[np.flatnonzero(np.diff(terms.target, prepend=NONE))]
    return Tape(
        leaves=describe(leaves),
        steps=records(STEP, target=register[targets], terms=lengths[targets]),
        terms=records(TERM, left=register[terms.leaf], right=register[terms.source], scale=terms.weight),
        outputs=records(OUTPUT, sum=sums, register=register[original[ends]], scale=factor[ends], flip=1),
        registers=max(inputs, count_of(register[targets])),
    )
