"""One tape for every way to share a diagram's vertices between the bra and the ket branch.

In a steady state K has nearly the form of G. So the diagrams of Σ_K are those of Σ_G, with K in the place of one G,
and with each line across the branches reversed. Here G and K get equal slots, and each line gets a number that also
tells its reverse. The walker then fills the same tape with other leaves.
"""

from typing import NamedTuple

import numpy as np

from inchworm_hpc.contour.layout import Layout
from inchworm_hpc.contour.problem import Problem
from inchworm_hpc.diagrams.rules import NONE, Rules, stored_elements
from inchworm_hpc.physics.steady_state import reservoirs_of


class Branches(NamedTuple):
    rules: Rules  #: those of Σ_G, for the tapes
    layout: Layout  #: K has the slots of G once more
    lines: np.ndarray  #: [table, (line of the problem, sign, particles that it brings)]
    table_of_line: np.ndarray  #: [whether it is across the branches, line of the rules]
    mu: float  #: energies are counted as H − μN


def _common_layout(layout: Layout) -> Layout:
    """Elements share a slot if they do so in G and in K alike."""
    present = (layout.slots != NONE).any(0)
    names = np.array([*layout.slots, layout.signs.prod(0)])[:, present]
    slots = np.full(present.shape, NONE)
    slots[present] = np.unique(names, axis=1, return_inverse=True)[1].ravel()
    signs = np.where(layout.signs[0], layout.signs[0], layout.signs[1])
    _, rows, columns = stored_elements(slots[None])
    signs = signs * signs[rows, columns][slots]
    return Layout(np.array([slots, np.where(present, slots + len(rows), NONE)]), np.array([signs, signs]))


def _chemical_potential(problem: Problem) -> float:
    """That of the leads; or 0 if a symmetry equates states with different numbers of particles."""
    _, rows, _ = problem.layout.elements
    particles, slots = problem.impurity.occupations.sum(1), problem.layout.slots
    keeps_number = np.all((particles[rows][slots] == particles[:, None]) | (slots == NONE))
    return reservoirs_of(problem.impurity).mu if keeps_number else 0.0


def branches_of(problem: Problem) -> Branches:
    rules, channels, mu = problem.rules, problem.channels, _chemical_potential(problem)
    lines = np.vstack([rules.lines, rules.last_lines])
    brings = np.broadcast_to(channels.fermionic * (1 - 2 * channels.lowers) * bool(mu), lines.shape)
    signs = np.broadcast_to(np.append(1, 1 - 2 * rules.last_is_odd)[:, None], lines.shape)
    along = np.stack([lines, np.ones_like(lines), brings], -1)
    across = np.stack([lines[:, rules.partner], signs, -brings], -1)
    tables, table = np.unique(np.reshape([along, across], (-1, 3)), axis=0, return_inverse=True)
    table_of_line, numbers = np.unique(table.reshape(2, -1), axis=1, return_inverse=True)
    numbers, layout = numbers.reshape(lines.shape), _common_layout(problem.layout)
    rules = rules._replace(lines=numbers[0], last_lines=numbers[1:], slots=layout.slots[:1], signs=layout.signs[:1])
    return Branches(rules, layout, tables, np.ascontiguousarray(table_of_line), mu)
