"""The sums that walkers evaluate: the self-energy, the Green's functions and the finite step.

The first `bra` vertices are on the bra branch. A vertex gives −i on the ket and +i on the bra, so a diagram of
order n has the sign (−1)^(n + bra).
"""

from collections.abc import Callable

import numpy as np

from inchworm_hpc.diagrams.circuit import Layer, simplify
from inchworm_hpc.diagrams.open_lines import Choices, choices
from inchworm_hpc.diagrams.rules import NONE, G, K, Rules, stored_elements
from inchworm_hpc.diagrams.sweep import Sweep
from inchworm_hpc.diagrams.tape import Tape, compile_tape


def _up_to_the_tip(sweep: Sweep, vertices: list[Choices], allowed: Callable[[int], np.ndarray]) -> None:
    """After this one line is open, and `opened` is its operator. allowed(vertex) may open lines."""
    for vertex, possible in enumerate(vertices[:-1]):
        sweep.choose(possible, vertex, allowed(vertex))
        sweep.apply()
        sweep.propagate(vertex + 1)


def _tape(sweep: Sweep, layers: list[Layer]) -> Tape:
    return compile_tape(simplify(layers), sweep.describe)


def self_energy_tape(rules: Rules, order: int, bra: int, parity: int, fresh: int = 1) -> Tape:
    """Σ_G if no vertex is on the bra branch, else Σ_K, between states of this parity. The sums are [tip, slot]."""
    kinds, rows, columns = stored_elements(rules.slots)
    stored = np.full(rules.slots.shape, NONE)
    stored[kinds, rows, columns] = np.arange(len(kinds))
    starts = np.unique(columns[((kinds > 0) == (bra > 0)) & (rules.parity[columns] == parity)])
    sweep, vertices, last = Sweep(rules, 2 * order, bra, starts), choices(order, fresh), 2 * order - 1
    _up_to_the_tip(sweep, vertices, lambda _vertex: np.ones(len(rules.operators), bool))

    now = sweep.partials
    partner, operator = vertices[last].partner[now.pattern, 0], rules.adjoint[now.opened]
    tip, source = np.nonzero(rules.tip_weights[:, operator])
    leaves = np.array([sweep.line_of(lines, now.opened, partner, last) for lines in rules.tip_lines])
    sign = np.where(rules.tip_is_odd[tip] & (partner[source] < bra), -1, 1) * (-1) ** (order + bra)
    # No line is open any more, so `opened` is free to hold the tip.
    after = now.only(source)._replace(pattern=np.zeros_like(tip), opened=tip, operator=operator[source])
    sweep.extend(source, after, leaves[tip, source], sign * rules.tip_weights[tip, after.operator])
    sweep.apply()

    now = sweep.partials
    slot = stored[now.kind, now.state, now.start]
    source = np.flatnonzero(slot != NONE)
    sums = now.opened[source] * len(kinds) + slot[source]
    return _tape(sweep, sweep.finish(source, sums, np.full(len(source), NONE), np.ones(len(source))))


def _with_modes(rules: Rules, annihilators: np.ndarray) -> Rules:
    """The rules with each mode's c† and then each c as further operators, which no line ends in."""
    count, modes = len(rules.operators), len(annihilators)
    return rules._replace(
        operators=np.concatenate([rules.operators, annihilators.conj().swapaxes(1, 2), annihilators]),
        adjoint=np.append(rules.adjoint, count + np.roll(np.arange(2 * modes), modes)),
        fermionic=np.append(rules.fermionic, np.ones(2 * modes, bool)),
    )


def green_tape(
    rules: Rules,
    annihilators: np.ndarray,
    pairs: np.ndarray,
    order: int,
    bra: int,
    parity: int,
    partner: int,
) -> Tape:
    """G_ab/i for pairs[n] = (a, b). The sums are [initial state, pair, 0 for lesser or 1 for greater].

    The tip is c_a(t), and c†_b(t′) is the vertex `partner`, where its line would have ended. A propagator from the
    start of the contour closes the loop.
    """
    channels, modes = len(rules.operators), len(annihilators)
    rules = _with_modes(rules, annihilators)
    operators = np.arange(len(rules.operators))
    creators = (operators >= channels) & (operators < channels + modes)
    sweep = Sweep(rules, 2 * order, bra, np.flatnonzero(rules.parity == parity))
    _up_to_the_tip(sweep, choices(order, 1, partner), lambda n: creators if n == partner else operators < channels)

    source, pair = np.nonzero(sweep.partials.opened[:, None] == channels + pairs[:, 1])
    after = sweep.partials.only(source)._replace(opened=pair, operator=channels + modes + pairs[pair, 0])
    sweep.extend(source, after, np.full(len(source), NONE), np.full(len(source), (-1.0) ** (order + bra)))
    sweep.apply()

    source, now = (np.arange(len(sweep.partials.kind)), sweep.partials) if bra else sweep.into_each_kind()
    element = now.kind * (bra == 0), now.start, now.state
    closes = rules.slots[element] != NONE
    leaf = sweep.leaf(-1, 0, G if bra else K, rules.slots[element][closes])
    sums = 2 * ((now.kind - 1) * len(pairs) + now.opened) + (partner >= bra)
    return _tape(sweep, sweep.finish(source[closes], sums[closes], leaf, rules.signs[element][closes]))
