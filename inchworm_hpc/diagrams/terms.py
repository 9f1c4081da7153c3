"""The non-zero terms of a pairing, found by applying the dot's operators."""

import functools
from collections.abc import Iterator
from typing import NamedTuple

from inchworm_hpc.diagrams.pairings import Pairing, kept_pairings, sign
from inchworm_hpc.model.dot import creation_operators


class Term(NamedTuple):
    """One diagram with its spins and operators chosen. The factors ∓i of the vertices are left out."""

    sign: int  #: crossings and matrix elements
    partners: tuple[int, ...]  #: for each vertex, the other end of its line
    flavours: tuple[int, ...]
    creates: tuple[bool, ...]  #: whether the vertex is a d†
    states: tuple[int, ...]  #: the dot's state before each vertex; after the last it is states[0] again


@functools.cache
def _moves() -> list[dict[tuple[int, bool], tuple[int, int]]]:
    """For each state, (flavour, creates) → (new state, matrix element) for the operators that can act."""
    operators = creation_operators()
    moves: list[dict[tuple[int, bool], tuple[int, int]]] = [{} for _ in operators[0]]
    for flavour, upper, lower in zip(*(axis.tolist() for axis in operators.nonzero()), strict=True):
        element = int(operators[flavour, upper, lower])
        moves[lower][flavour, True] = (upper, element)
        moves[upper][flavour, False] = (lower, element)
    return moves


def terms_of(pairing: Pairing) -> Iterator[Term]:
    ends = {**dict(pairing), **{later: earlier for earlier, later in pairing}}
    partners, moves = tuple(ends[vertex] for vertex in range(len(ends))), _moves()

    def walk(weight: int, operators: tuple[tuple[int, bool], ...], states: tuple[int, ...]) -> Iterator[Term]:
        vertex, allowed = len(operators), moves[states[-1]]
        if vertex == len(partners):
            flavours, creates = zip(*operators, strict=True)
            yield Term(weight, partners, flavours, creates, states[:-1])
            return
        choices = list(allowed)
        if partners[vertex] < vertex:
            flavour, created = operators[partners[vertex]]
            choices = [choice for choice in choices if choice == (flavour, not created)]
        for choice in choices:
            state, element = allowed[choice]
            yield from walk(weight * element, (*operators, choice), (*states, state))

    crossings = sign(pairing)
    for state in range(len(moves)):
        yield from walk(crossings, (), (state,))


@functools.cache
def step_terms(order: int, fresh: int = 1) -> list[Term]:
    """All terms of the pairings that a step keeps; see `kept_pairings`."""
    return [term for pairing in kept_pairings(order, fresh) for term in terms_of(pairing)]
