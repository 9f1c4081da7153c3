"""The sum of all diagrams of one order, built vertex by vertex without listing them.

Partial diagrams that agree in their open lines, in the state that they began in and in the state that they have
reached have the same future. So they are added up as one node, and the next vertex extends each node once.
"""

from typing import NamedTuple

import numpy as np

from inchworm_hpc.diagrams.circuit import Layer
from inchworm_hpc.diagrams.open_lines import Choices
from inchworm_hpc.diagrams.rules import LINE, NONE, G, K, Rules
from inchworm_hpc.diagrams.tape import records

#: The most terms in one layer. Building a tape takes about 300 bytes for each.
MAX_TERMS = 4_000_000

LEAF = np.dtype(
    [
        ("earlier", "i4"),  # the two vertices, in contour order; −1 is the start of the contour interval
        ("later", "i4"),
        ("shape", "i4"),  # LINE, G or K
        ("source", "u4"),  # the line, or the propagator's slot
    ]
)


class TooManyTerms(Exception):
    """The partial diagrams of one vertex do not fit in memory."""


class Partials(NamedTuple):
    """Partial diagrams, with one entry for each."""

    pattern: np.ndarray  #: of the open lines: see open_lines.Choices
    opened: np.ndarray  #: the operators at which they began, as digits, with the newest last
    kind: np.ndarray  #: 0 before the diagram has passed ρ(0), and then that of its K
    start: np.ndarray  #: the state before the first vertex
    state: np.ndarray  #: the state now
    operator: np.ndarray  #: the one that the vertex has chosen and is about to apply, else 0

    def only(self, kept: np.ndarray) -> "Partials":
        return Partials(*(values[kept] for values in self))


class _Columns:
    """The non-zero elements of matrices[matrix, row, column], to be looked up by column."""

    def __init__(self, matrices: np.ndarray) -> None:
        self.counts = np.count_nonzero(matrices, axis=1)
        self._starts = np.cumsum(self.counts).reshape(self.counts.shape) - self.counts
        self._rows = np.nonzero(matrices.swapaxes(1, 2))[2]

    def elements(self, matrix: np.ndarray, column: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For every element of the given columns: which of them it is in, and its row."""
        counts = self.counts[matrix, column]
        if counts.sum() > MAX_TERMS:
            raise TooManyTerms
        which = np.repeat(np.arange(len(counts)), counts)
        within = np.arange(len(which)) - (np.cumsum(counts) - counts)[which]
        return which, self._rows[self._starts[matrix, column][which] + within]


class Expansion:
    """Extends partial diagrams, and records each extension as a layer. The first `bra` vertices are on the bra.

    The last `probes` operators open a line that stays open, and only one of them does.
    """

    def __init__(self, rules: Rules, vertices: int, bra: int, starts: np.ndarray, probes: int = 0) -> None:
        self.rules, self._bra = rules, bra
        self._is_probe = np.arange(len(rules.operators)) >= len(rules.operators) - probes
        self._operators, self._propagators = _Columns(rules.operators), _Columns(rules.slots != NONE)
        sources = max(rules.slots.max(), rules.lines.max(), rules.last_lines.max(initial=0)) + 1
        self._leaf_ranges = (vertices + 1, vertices, 3, sources)
        zeros = np.zeros_like(starts)
        self.partials = Partials(zeros, zeros, zeros, starts, starts, zeros)
        self.layers = [Layer(zeros, np.arange(len(starts)), zeros + NONE, zeros + 1.0 + 0j)]

    def from_the_other_end(self) -> "Expansion":
        """An expansion that extends these partial diagrams backwards from their first vertex. It has no layers yet."""
        matrices = {name: getattr(self.rules, name).swapaxes(1, 2) for name in ("operators", "slots", "signs")}
        other = Expansion(self.rules._replace(**matrices), self._leaf_ranges[1], self._bra, self.partials.start)
        other.partials, other.layers = self.partials._replace(start=self.partials.state, state=self.partials.start), []
        return other

    def leaf(self, earlier: np.ndarray | int, later: int, shape: int, source: np.ndarray) -> np.ndarray:
        """A number for each leaf, in the order of the fields of LEAF."""
        return np.ravel_multi_index((earlier + 1, later, shape, source), self._leaf_ranges)

    def extend(self, source: np.ndarray, after: Partials, leaf: np.ndarray, weight: np.ndarray) -> None:
        """Add a layer, in which each term leads from a present partial diagram to a new one."""
        key = np.zeros(len(source), np.int64)
        for values in after:
            size = int(values.max(initial=0)) + 1
            if int(key.max(initial=0)) * size > 2**62:
                key = np.unique(key, return_inverse=True)[1]
            key = key * size + values
        _, first, target = np.unique(key, return_index=True, return_inverse=True)
        self.partials = after.only(first)
        self.layers.append(Layer(source, target, leaf, weight + 0j))

    def _into_each_kind(self) -> tuple[np.ndarray, Partials]:
        """The partial diagrams as they pass ρ(0), once for each initial state, and where each came from."""
        initials = len(self.rules.slots) - 1
        source = np.repeat(np.arange(len(self.partials.state)), initials)
        return source, self.partials.only(source)._replace(kind=1 + np.arange(len(source)) % initials)

    def propagate(self, vertex: int) -> None:
        """Multiply by the propagator from the vertex before to this one."""
        if vertex == self._bra:
            (source, before), shape = self._into_each_kind(), K
        else:
            source, before, shape = np.arange(len(self.partials.state)), self.partials, G
        kind = before.kind * (shape == K)
        which, state = self._propagators.elements(kind, before.state)
        element = kind[which], state, before.state[which]
        leaf = self.leaf(vertex - 1, vertex, shape, self.rules.slots[element])
        self.extend(source[which], before.only(which)._replace(state=state), leaf, self.rules.signs[element])

    def line_of(self, lines: np.ndarray, first: np.ndarray, partner: np.ndarray, vertex: int) -> np.ndarray:
        """The leaf of a line from the operator `first` to its partner. Across the branches the two change places."""
        across = (partner < self._bra) & (vertex >= self._bra)
        return self.leaf(partner, vertex, LINE, lines[np.where(across, first, self.rules.partner[first])])

    def _openings(self, choices: Choices, allowed: np.ndarray) -> tuple[np.ndarray, Partials, np.ndarray, np.ndarray]:
        now, base = self.partials, len(self.rules.operators)
        acts = (self._operators.counts.T > 0) & allowed
        has_probe = np.zeros(len(now.state), bool)
        for age in range(choices.closing.shape[1] if self._is_probe.any() else 0):
            has_probe |= self._is_probe[now.opened // base**age % base]
        may_open = (choices.opening[now.pattern] != NONE)[:, None] & ~(has_probe[:, None] & self._is_probe)
        source, operator = np.nonzero(acts[now.state] & may_open)
        before = now.only(source)
        opened = before.opened * base + operator
        after = before._replace(pattern=choices.opening[before.pattern], opened=opened, operator=operator)
        return source, after, np.full(len(source), NONE), np.ones(len(source))

    def _closings(self, choices: Choices, vertex: int, age: int) -> tuple[np.ndarray, Partials, np.ndarray, np.ndarray]:
        now, rules, base = self.partials, self.rules, len(self.rules.operators)
        operator = rules.partner[now.opened // base**age % base]
        acts = (self._operators.counts[operator, now.state] > 0) & ~self._is_probe[operator]
        source = np.flatnonzero(acts & (choices.closing[now.pattern, age] != NONE))
        before, operator = now.only(source), operator[source]
        older, newer = before.opened // base ** (age + 1), before.opened % base**age
        crossings = sum(rules.fermionic[newer // base**digit % base] for digit in range(age))
        sign = np.where(rules.fermionic[operator] & (crossings % 2 == 1), -1.0, 1.0)
        leaf = self.line_of(rules.lines, rules.partner[operator], choices.partner[before.pattern, age], vertex)
        pattern, opened = choices.closing[before.pattern, age], older * base**age + newer
        return source, before._replace(pattern=pattern, opened=opened, operator=operator), leaf, sign

    def choose(self, choices: Choices, vertex: int, allowed: np.ndarray) -> None:
        """Let the vertex close a line, or open one with any `allowed` operator."""
        moves = [self._openings(choices, allowed)]
        ages = np.flatnonzero((choices.closing != NONE).any(0)).tolist()
        moves += [self._closings(choices, vertex, age) for age in ages]
        sources, afters, leaves, weights = zip(*moves, strict=True)
        if sum(map(len, sources)) > MAX_TERMS:
            raise TooManyTerms
        after = Partials(*map(np.concatenate, zip(*afters, strict=True)))
        self.extend(np.concatenate(sources), after, np.concatenate(leaves), np.concatenate(weights))

    def apply(self) -> None:
        """Act with the chosen operator."""
        source, state = self._operators.elements(self.partials.operator, self.partials.state)
        before = self.partials.only(source)
        after = before._replace(state=state, operator=np.zeros_like(state))
        element = self.rules.operators[before.operator, state, before.state]
        self.extend(source, after, np.full(len(source), NONE), element)

    def finish(self, source: np.ndarray, sums: np.ndarray, leaf: np.ndarray, weight: np.ndarray) -> list[Layer]:
        """All layers, with these terms added to the sums of the given numbers."""
        numbers, target = np.unique(sums, return_inverse=True)
        naming = Layer(np.arange(len(numbers)), numbers, np.full(len(numbers), NONE), np.ones(len(numbers), complex))
        return [*self.layers, Layer(source, target, leaf, weight + 0j), naming]

    def describe(self, leaves: np.ndarray) -> np.ndarray:
        """The records of LEAF for these numbers."""
        earlier, later, shape, source = np.unravel_index(leaves, self._leaf_ranges)
        return records(LEAF, earlier=earlier - 1, later=later, shape=shape, source=source)
