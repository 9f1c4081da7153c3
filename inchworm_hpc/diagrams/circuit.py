"""Sums of products as layers of nodes, in which equal partial sums are found and computed once.

Each node is Σ weight × leaf × (a node of the layer before). Nodes are compared by their values for random leaves:
two polynomials that are proportional at two random points are proportional everywhere.
"""

from typing import NamedTuple

import numpy as np

from inchworm_hpc.diagrams.rules import NONE

#: Relative differences below this are rounding. The walkers' single precision could not tell them anyway.
ROUNDING = 1e-11
_TRIALS = 2
#: The least size of a node that stands for its multiples, beside the largest of them.
_LEAST_LEADER = 0.3


class Layer(NamedTuple):
    """One entry for each term. The first layer has the one source 0, and the last one's targets are the sums."""

    source: np.ndarray
    target: np.ndarray
    leaf: np.ndarray  #: NONE for a factor of 1
    weight: np.ndarray

    def only(self, kept: np.ndarray) -> "Layer":
        return Layer(*(values[kept] for values in self))


def add_by(index: np.ndarray, values: np.ndarray, size: int) -> np.ndarray:
    """The sums of the complex values that have each index."""
    return np.bincount(index, values.real, size) + 1j * np.bincount(index, values.imag, size)


def count_of(nodes: np.ndarray) -> int:
    return int(nodes.max(initial=-1)) + 1


def side_by_side(first: list[Layer], second: list[Layer]) -> list[Layer]:
    """Two ways on from the same nodes, in equally many layers, as one. The sums keep their numbers."""
    joined, earlier = [], 0
    for left, right in zip(first, second, strict=True):
        later = 0 if left is first[-1] else count_of(left.target)
        right = right._replace(source=right.source + earlier, target=right.target + later)
        joined.append(Layer(*map(np.concatenate, zip(left, right, strict=True))))
        earlier = later
    return joined


def _reversed(layers: list[Layer]) -> list[Layer]:
    return [layer._replace(source=layer.target, target=layer.source) for layer in layers[::-1]]


def _without_dead_ends(layers: list[Layer]) -> list[Layer]:
    kept = [layers[-1]]
    for layer in layers[-2::-1]:
        used = np.zeros(max(count_of(layer.target), count_of(kept[-1].source)), bool)
        used[kept[-1].source] = True
        kept.append(layer.only(used[layer.target]))
    return kept[::-1]


def _collected(layer: Layer) -> Layer:
    """The layer with one term for each source, target and leaf, and none that has cancelled."""
    key = (layer.target * count_of(layer.source) + layer.source) * (count_of(layer.leaf) + 1) + layer.leaf + 1
    _, first, index = np.unique(key, return_index=True, return_inverse=True)
    weight = add_by(index, layer.weight, len(first))
    survives = np.abs(weight) > ROUNDING * np.bincount(index, np.abs(layer.weight), len(first))
    return layer.only(first)._replace(weight=weight).only(survives)


def _multiples(values: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Group nodes by values[trial, node]. Gives each group's leader, and each node's group and factor to it.

    A node that vanishes beside the `sizes` of its terms has the factor 0. The leader is the first that is not much
    smaller than any other, since large factors would overflow the walkers' single precision.
    """
    nodes = np.flatnonzero(np.abs(values).min(0) > ROUNDING * sizes)
    ratio = values[1, nodes] / values[0, nodes]
    order = np.argsort(np.angle(ratio), kind="stable")
    nodes, ratio = nodes[order], ratio[order]
    begins = np.ones(len(nodes), bool)
    begins[1:] = np.abs(ratio[1:] / ratio[:-1] - 1) > ROUNDING
    starts, family, magnitude = np.flatnonzero(begins), np.cumsum(begins) - 1, np.abs(values[0, nodes])
    may_lead = magnitude > _LEAST_LEADER * np.maximum.reduceat(magnitude, starts)[family]
    first = np.minimum.reduceat(np.where(may_lead, nodes, len(sizes)), starts)
    leaders, number = np.unique(first, return_inverse=True)
    group, factor = np.zeros(len(sizes), np.int64), np.zeros(len(sizes), complex)
    group[nodes] = number[family]
    factor[nodes] = values[0, nodes] / values[0, leaders[group[nodes]]]
    return leaders, group, factor


def _merged(layers: list[Layer], random: np.random.Generator) -> list[Layer]:
    """Replace every node that is a multiple of another by that one. The last layer's targets stay."""

    def draw(count: int) -> np.ndarray:
        return random.uniform(0.5, 1.5, (_TRIALS, count)) * np.exp(2j * np.pi * random.random((_TRIALS, count)))

    leaves = draw(max(count_of(layer.leaf) for layer in layers) + 1)
    leaves[:, NONE] = 1
    values = draw(count_of(layers[0].source))
    group, factor = np.arange(values.shape[1]), np.ones(values.shape[1])
    merged = []
    for layer, following in zip(layers, [*layers[1:], None], strict=True):
        layer = _collected(layer._replace(source=group[layer.source], weight=layer.weight * factor[layer.source]))
        if following is not None:
            size = max(count_of(layer.target), count_of(following.source))
            terms = layer.weight * leaves[:, layer.leaf] * values[:, layer.source]
            values = np.array([add_by(layer.target, trial, size) for trial in terms])
            leaders, group, factor = _multiples(values, np.bincount(layer.target, np.abs(terms[0]), size))
            leads = np.zeros(size, bool)
            leads[leaders] = True
            layer = layer.only(leads[layer.target])
            layer, values = layer._replace(target=group[layer.target]), values[:, leaders]
        merged.append(layer)
    return _without_dead_ends(merged)


def _with_common_leaves_first(layers: list[Layer]) -> list[Layer]:
    """A leaf that all terms of a layer have multiplies the one first node instead."""
    common, rest, zero = [], [], np.zeros(1, np.int64)
    for layer in layers:
        if len(layer.leaf) > 1 and layer.leaf[0] != NONE and not np.ptp(layer.leaf):
            common.append(Layer(zero, zero, layer.leaf[:1], np.ones(1, complex)))
            layer = layer._replace(leaf=np.full_like(layer.leaf, NONE))
        rest.append(layer)
    return common + rest


def with_fewer_terms(layers: list[Layer]) -> list[Layer]:
    """The same sums, in as many layers. Nodes merge if their values are alike, or if all that follows them is."""
    random = np.random.default_rng(0)
    layers = _merged(_without_dead_ends(layers), random)
    layers = _reversed(_merged(_reversed(layers), random))
    return _merged(layers, random)


def simplify(layers: list[Layer]) -> list[Layer]:
    return _with_common_leaves_first(with_fewer_terms(layers))
