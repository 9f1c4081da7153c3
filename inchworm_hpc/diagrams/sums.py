"""The sums that walkers evaluate: the self-energy, the Green's functions and the finite step.

The first `bra` vertices are on the bra branch. A vertex gives −i on the ket and +i on the bra, so a diagram of
order n has the sign (−1)^(n + bra).

Exchanging the branches of all vertices but the last gives a diagram's mirror image. That is the adjoint of the diagram
with its last vertex moved to the bra branch, so the two differ only in that vertex and the propagator that leads to it.
"""

import numpy as np

from inchworm_hpc.diagrams.circuit import Layer, side_by_side, simplify, with_fewer_terms
from inchworm_hpc.diagrams.expansion import Expansion, TooManyTerms
from inchworm_hpc.diagrams.open_lines import Choices, choices
from inchworm_hpc.diagrams.rules import NONE, G, Rules, stored_elements
from inchworm_hpc.diagrams.tape import Tape, compile_tape

_MOST_HALVINGS = 2


def _up_to_last_vertex(expansion: Expansion, vertices: list[Choices], allowed: np.ndarray) -> None:
    """Go through all vertices but the last. One line is then open, and `opened` is its operator."""
    for vertex, possible in enumerate(vertices[:-1]):
        if vertex:
            expansion.propagate(vertex)
        expansion.choose(possible, vertex, allowed)
        expansion.apply()


def _tape(expansion: Expansion, layers: list[Layer]) -> Tape:
    return compile_tape(simplify(layers), expansion.describe)


def _close_last_line(expansion: Expansion, last_choices: Choices, order: int, bra: int) -> None:
    """No line is open after this, so `opened` is free to hold the measured line. No operator is applied yet."""
    rules, now = expansion.rules, expansion.partials
    partner, operator = last_choices.partner[now.pattern, 0], rules.partner[now.opened]
    line, source = np.nonzero(rules.last_weights[:, operator])
    leaves = np.array([expansion.line_of(lines, now.opened, partner, 2 * order - 1) for lines in rules.last_lines])
    sign = np.where(rules.last_is_odd[line] & (partner[source] < bra), -1, 1) * (-1) ** (order + bra)
    after = now.only(source)._replace(pattern=np.zeros_like(line), opened=line, operator=operator[source])
    expansion.extend(source, after, leaves[line, source], sign * rules.last_weights[line, after.operator])


def _with_last_vertex(
    expansion: Expansion, rules: Rules, vertex: int, signs: np.ndarray, first_sum: int = 0
) -> list[Layer]:
    """Go to this vertex, apply the last operator, and add signs[line] times each stored element to its sum."""
    expansion.propagate(vertex)
    expansion.apply()
    kinds, rows, columns = stored_elements(rules.slots)
    stored = np.full(rules.slots.shape, NONE)
    stored[kinds, rows, columns] = np.arange(len(kinds))
    now = expansion.partials
    slot = stored[now.kind, now.state, now.start]
    source = np.flatnonzero(slot != NONE)
    sums = first_sum + now.opened[source] * len(kinds) + slot[source]
    return expansion.finish(source, sums, np.full(len(source), NONE), signs[now.opened[source]])


def self_energy_tape(rules: Rules, order: int, bra: int, parity: int, fresh: int = 1) -> Tape:
    """Σ_G if no vertex is on the bra branch, else Σ_K, between states of this parity.

    The sums are [measured line, slot]. If both branches have a vertex beside the last, the mirror image's follow.
    """
    kinds, _, columns = stored_elements(rules.slots)
    last, lines = 2 * order - 1, len(rules.last_lines)
    has_mirror = 0 < bra < last
    starts = np.arange(len(rules.parity)) if has_mirror else np.unique(columns[(kinds > 0) == (bra > 0)])
    expansion, vertices = (
        Expansion(rules, 2 * order, bra, starts[rules.parity[starts] == parity]),
        choices(order, fresh),
    )
    _up_to_last_vertex(expansion, vertices, np.ones(len(rules.operators), bool))
    _close_last_line(expansion, vertices[last], order, bra)
    if not has_mirror:
        return _tape(expansion, _with_last_vertex(expansion, rules, last, np.ones(lines)))

    # On the bra branch the last vertex gives +i in place of −i, and an odd line changes its sign as well.
    shared, sums = len(expansion.layers), lines * len(kinds)
    mirror = _with_last_vertex(expansion.from_the_other_end(), rules, 0, np.where(rules.last_is_odd, 1.0, -1.0), sums)
    direct = _with_last_vertex(expansion, rules, last, np.ones(lines))
    tape = _tape(expansion, direct[:shared] + side_by_side(direct[shared:], mirror))
    is_mirror = tape.outputs["sum"] >= sums
    tape.outputs["sum"] %= sums
    tape.outputs["flip"][is_mirror], tape.outputs["vertex"][is_mirror] = -1, last - 1
    return tape


def _with_modes(rules: Rules, annihilators: np.ndarray) -> Rules:
    """The rules with each mode's c† and then each c as further operators, which no line ends in."""
    count, modes = len(rules.operators), len(annihilators)
    return rules._replace(
        operators=np.concatenate([rules.operators, annihilators.conj().swapaxes(1, 2), annihilators]),
        partner=np.append(rules.partner, count + np.roll(np.arange(2 * modes), modes)),
        fermionic=np.append(rules.fermionic, np.ones(2 * modes, bool)),
    )


def _as_channel(rules: Rules, channels: int, operator: int) -> int:
    """An equal one among the first so many operators, if there is one. Their partial diagrams are then the same."""
    is_equal = np.all(rules.operators[:channels] == rules.operators[operator], (1, 2)) & rules.fermionic[:channels]
    return int(np.argmax(is_equal)) if is_equal.any() else operator


def _green_layers(expansion: Expansion, modes: int, pairs: np.ndarray, order: int, bra: int) -> list[Layer]:
    """The sums are [vertex of the partner, mirror, initial state, pair, whether it is the greater function]."""
    rules, last = expansion.rules, 2 * order - 1
    channels = len(rules.operators) - 2 * modes
    # Each of these is by [mirror × pair].
    lasts = channels + np.concatenate([modes + pairs[:, 0], pairs[:, 0]])
    partners = channels + np.concatenate([pairs[:, 1], modes + pairs[:, 1]])
    partners = np.array([_as_channel(rules, channels, partner) for partner in partners])
    may_open = np.isin(np.arange(len(rules.operators)), [*range(channels), *partners])
    _up_to_last_vertex(expansion, choices(order), may_open)
    expansion.propagate(last)

    # From here on, `pattern` holds the partner's vertex.
    source, way = np.nonzero(expansion.partials.opened[:, None] == partners)
    before = expansion.partials.only(source)
    after = before._replace(pattern=choices(order)[last].partner[before.pattern, 0], opened=way, operator=lasts[way])
    expansion.extend(source, after, np.full(len(source), NONE), np.full(len(source), (-1.0) ** (order + bra)))
    expansion.apply()

    source = np.flatnonzero(rules.slots[0, expansion.partials.start, expansion.partials.state] != NONE)
    now = expansion.partials.only(source)
    is_mirror, pair = np.divmod(now.opened, len(pairs))
    is_greater = (now.pattern >= bra) ^ is_mirror
    shape = last, 2, max(len(rules.slots) - 1, 1), len(pairs), 2
    sums = np.ravel_multi_index((now.pattern, is_mirror, np.maximum(now.kind - 1, 0), pair, is_greater), shape)
    leaf = expansion.leaf(-1, 0, G, rules.slots[0, now.start, now.state])
    return expansion.finish(source, sums, leaf, rules.signs[0, now.start, now.state] * (1 - 2 * is_mirror))


def green_tape(rules: Rules, annihilators: np.ndarray, pairs: np.ndarray, order: int, bra: int, parity: int) -> Tape:
    """G_ab/i for pairs[n] = (a, b). The sums are [initial state, pair, 0 for lesser or 1 for greater].

    The last vertex is c_a(t), and c†_b(t′) is its partner, where its line would have ended. That may be any vertex. A
    propagator from the start of the contour closes the loop. The mirror image is minus the
    conjugate of the diagram with c†_a(t) and c_b(t′).
    """
    rules, modes = _with_modes(rules, annihilators), len(annihilators)

    def expansion_from(starts: np.ndarray) -> Expansion:
        return Expansion(rules, 2 * order, bra, starts, probes=2 * modes)

    def layers_from(starts: np.ndarray, halvings: int) -> list[Layer]:
        """If the trace over all these states does not fit in memory, it is taken in two parts."""
        try:
            return _green_layers(expansion_from(starts), modes, pairs, order, bra)
        except TooManyTerms:
            if not halvings or len(starts) < 2:
                raise
        return side_by_side(*(with_fewer_terms(layers_from(part, halvings - 1)) for part in np.array_split(starts, 2)))

    starts = np.flatnonzero(rules.parity == parity)
    tape = _tape(expansion_from(starts), layers_from(starts, _MOST_HALVINGS))
    place, tape.outputs["sum"] = np.divmod(tape.outputs["sum"], max(len(rules.slots) - 1, 1) * len(pairs) * 2)
    tape.outputs["vertex"], tape.outputs["flip"] = place // 2, 1 - 2 * (place % 2)
    return tape
