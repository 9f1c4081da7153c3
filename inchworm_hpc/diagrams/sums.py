"""The sums that walkers evaluate, written as products of lines and propagators."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

from inchworm_hpc.diagrams.tape import Product
from inchworm_hpc.diagrams.terms import Term, step_terms

LINE, PROPAGATOR = 0, 1
ALL_LEADS = -1


class Leaf(NamedTuple):
    """A factor between two vertices. Vertex −1 is the start of the contour interval."""

    shape: int  #: LINE or PROPAGATOR
    earlier: int
    later: int
    source: int  #: a line's lead; for a propagator 0 is G, and n is K of initial state n − 1
    detail: int  #: whether a line's later end is the d†; a propagator's state


_leaf = functools.cache(Leaf)  # high orders name the same few leaves millions of times


class Symmetry(NamedTuple):
    """Which factors are equal. Merging them makes the sums much shorter."""

    twins: tuple[tuple[int, ...], ...]  #: [kind][state]: the first state with the same propagator
    lines: bool  #: whether a line is the same in both directions


def _factors(term: Term, kind: int, bra: int, lead: int | None, symmetry: Symmetry) -> tuple[Leaf, ...]:
    """The factors from the last vertex back. The first `bra` vertices are on the bra branch.

    The last line belongs to `lead`. With None it is left out, and the loop is closed by a propagator.
    """
    last, factors = len(term.partners) - 1, []
    for vertex in range(last, -1, -1):
        if term.partners[vertex] < vertex and (vertex < last or lead is not None):
            source = lead if vertex == last and lead is not None else ALL_LEADS
            creates = symmetry.lines or term.creates[vertex]
            factors.append(_leaf(LINE, term.partners[vertex], vertex, source, int(creates)))
        if vertex or lead is None:
            source = kind if vertex == bra else 0
            factors.append(_leaf(PROPAGATOR, vertex - 1, vertex, source, symmetry.twins[source][term.states[vertex]]))
    return tuple(factors)


def _parity(term: Term) -> int:
    return term.states[0].bit_count() % 2


def self_energy_sums(
    order: int, bra: int, parity: int, leads: int, symmetry: Symmetry
) -> dict[tuple[int, int, int], list[Product]]:
    """Σ_G if no vertex is on the bra branch, else Σ_K, by (kind, lead of the last line, state)."""
    sums: dict[tuple[int, int, int], list[Product]] = {}
    for kind in range(1, len(symmetry.twins)) if bra else (0,):
        for term in step_terms(order):
            state = term.states[0]
            if _parity(term) == parity and symmetry.twins[kind][state] == state:
                for lead in range(leads):
                    factors = _factors(term, kind, bra, lead, symmetry)
                    sums.setdefault((kind, lead, state), []).append(((-1) ** (order + bra) * term.sign, factors))
    return sums


def green_sums(
    order: int, bra: int, parity: int, partner: int, symmetry: Symmetry
) -> dict[tuple[int, int, int], list[Product]]:
    """G/i by (initial state, spin, 0 for lesser or 1 for greater).

    The last vertex is d(t), and d†(t′) is the vertex `partner`, where its line would have ended.
    """
    sums: dict[tuple[int, int, int], list[Product]] = {}
    for kind in range(1, len(symmetry.twins)):
        for term in step_terms(order):
            if _parity(term) == parity and term.partners[-1] == partner and not term.creates[-1]:
                product = ((-1) ** (order + bra) * term.sign, _factors(term, kind, bra, None, symmetry))
                sums.setdefault((kind - 1, term.flavours[-1], int(partner >= bra)), []).append(product)
    return sums


def finite_step_sums(order: int, fresh: int, states: int) -> Sequence[list[Product]]:
    """For each outer state, the diagrams of a finite step, without the first and the last propagator."""
    sums: list[list[Product]] = [[] for _ in range(states)]
    plain = Symmetry((tuple(range(states)),), lines=False)
    for term in step_terms(order, fresh):
        sums[term.states[0]].append((term.sign, _factors(term, 0, -1, ALL_LEADS, plain)))
    return sums
