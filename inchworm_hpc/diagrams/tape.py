"""Sums of products, turned into a list of multiply-adds in which common factors are computed once."""

from collections.abc import Hashable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

#: A coefficient and its factors. Factors that come first are taken out of the sum first.
Product = tuple[int, tuple[Hashable, ...]]
ZERO, ONE, FIRST_LEAF = 0, 1, 2


class Tape(NamedTuple):
    """Slots 0 and 1 hold zero and one, and slot 2 + n holds leaves[n]."""

    leaves: list[Hashable]
    steps: np.ndarray  #: rows (target, a, b, c) for slot[target] = scale × slot[a] × slot[b] + slot[c]
    scales: np.ndarray
    outputs: list[tuple[int, float]]  #: each sum is a slot times a number
    slots: int


def compile_tape(sums: Sequence[Iterable[Product]]) -> Tape:
    """Factorise by Horner's rule, and share every partial sum that recurs up to a constant."""
    leaves: dict[Hashable, int] = {}
    numbered = [
        [
            (weight, tuple(leaves.setdefault(leaf, FIRST_LEAF + len(leaves)) for leaf in factors))
            for weight, factors in s
        ]
        for s in sums
    ]
    first_node = FIRST_LEAF + len(leaves)
    nodes: dict[tuple[int, int, int, float], int] = {}
    depth = [0] * first_node

    def node(a: int, b: int, c: int, scale: float) -> int:
        if (b, c, scale) == (ONE, ZERO, 1):
            return a
        if (a, b, c, scale) not in nodes:
            nodes[a, b, c, scale] = len(depth)
            depth.append(1 + max(depth[a], depth[b], depth[c]))
        return nodes[a, b, c, scale]

    def build(products: list[tuple[int, tuple[int, ...]]], level: int) -> tuple[int, float]:
        groups: dict[int, list[tuple[int, tuple[int, ...]]]] = {}
        for product in products:
            groups.setdefault(product[1][level] if level < len(product[1]) else ONE, []).append(product)
        total, unit = ZERO, 0.0
        for leaf, group in sorted(groups.items()):
            rest, weight = (ONE, float(sum(w for w, _ in group))) if leaf == ONE else build(group, level + 1)
            if weight:
                unit = unit or weight
                total = node(leaf, rest, total, weight / unit)
        return total, unit

    outputs = [build(products, 0) for products in numbered]

    # Independent steps go side by side, and a slot is reused after its last reader, to stay in cache.
    order = sorted(nodes, key=lambda key: depth[nodes[key]])
    last_use = {source: position for position, key in enumerate(order) for source in key[:3]}
    last_use |= {source: len(order) for source, _ in outputs}
    slot, free, slots, steps = {n: n for n in range(first_node)}, [], first_node, []
    for position, key in enumerate(order):
        free += [slot[n] for n in set(key[:3]) if n >= FIRST_LEAF and last_use[n] == position]
        if not free:
            free, slots = [slots], slots + 1
        slot[nodes[key]] = free.pop()
        steps.append([slot[nodes[key]], *(slot[n] for n in key[:3])])
    return Tape(
        leaves=list(leaves),
        steps=np.array(steps, np.int32).reshape(-1, 4),
        scales=np.array([key[3] for key in order]),
        outputs=[(slot[source], weight) for source, weight in outputs],
        slots=slots,
    )
