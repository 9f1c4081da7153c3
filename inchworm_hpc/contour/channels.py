"""The operators at the ends of hybridization lines, and the lines that are measured apart to give the currents."""

import enum
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from inchworm_hpc.physics.drives import adjoint
from inchworm_hpc.physics.hybridization import Line
from inchworm_hpc.physics.impurity import Impurity

_ROUNDING = 1e-14


class Measure(enum.Enum):
    """What a line is weighted with, for each quantum that its later end takes from the lead or gives to it."""

    NOTHING = enum.auto()
    PARTICLES = enum.auto()  #: +1 and −1
    HEAT = enum.auto()  #: ω − μ and μ − ω


class MeasuredLine(NamedTuple):
    """The line that ends at a diagram's last vertex, taken from one lead alone.

    Σ is kept apart for each measured line. Those that measure nothing come first, one for each lead, and add up to
    the whole Σ.
    """

    lead: int
    measure: Measure


class Flow(NamedTuple):
    """A current, which is Re Tr(operator D), where the memory integral D has the diagrams of one measured line."""

    line: int
    operator: np.ndarray


@dataclass(frozen=True)
class Channels:
    """The operators at the ends of all lines. Lines whose operators are multiples of each other share them."""

    operators: np.ndarray  #: [operator, state, state]: A† and B of each line, or just O for the Bose line (O, O)
    partner: np.ndarray  #: [operator]: the one at the other end of its line
    fermionic: np.ndarray  #: [operator]
    lowers: np.ndarray  #: [operator]: 1 for a Fermi line's B, which gives a particle to the lead; else 0
    weights: np.ndarray  #: [lead, operator]: the factor with which the lead has its line

    @property
    def partner_adjoints(self) -> np.ndarray:
        """[operator, state, state]. If a line joins an operator to its adjoint, this is the operator itself."""
        return adjoint(self.operators[self.partner])

    @property
    def supports(self) -> np.ndarray:
        """[channel, state, state]: true wherever a line's A† or B† has an element."""
        return ((self.operators != 0) | (self.partner_adjoints != 0))[self.lowers == 0]

    def of_lead(self, lead: int, is_symmetric: bool) -> list[np.ndarray]:
        """Stacks of operators O, for each of which a symmetry has to keep Σ O ⊗ O†.

        The lines (A, B) and (B, A) together are the line of (A + B)/√2 less that of (A − B)/√2. In a particle-hole
        symmetric lead, O and O† have the same function, and so are in one stack.
        """
        chosen = (self.weights[lead] > 0) & (is_symmetric | (self.lowers == 0))
        own, other = self.operators[chosen], self.partner_adjoints[chosen]
        sizes = np.sqrt(self.weights[lead, chosen])[:, None, None]
        return [(own + other) / 2 * sizes, *([(own - other) / 2 * sizes] if np.any(own != other) else [])]


def _normalised(line: Line) -> tuple[list[np.ndarray], float]:
    """The operators at a line's ends, each with a largest element of about 1, and the factor that is left over."""
    size = np.abs(line.right).max()
    ratio = np.abs(line.left).max() / size
    if line.hybridization.is_fermionic:
        leading = line.right.flat[np.argmax(np.abs(line.right) > 0.999 * size)]
        return [(line.left / (leading * ratio)).conj().T, line.right / leading], abs(leading) ** 2 * ratio
    if np.array_equal(line.left, line.right):
        return [line.right / size], size**2
    # Either end of a Bose line may come first, so (A, B) and (B, A) give the same diagrams, and each counts half.
    return [line.left / (size * ratio), line.right / size], size**2 * ratio / 2


def find_channels(impurity: Impurity) -> Channels:
    """List the distinct operators at the ends of the impurity's lines, and the weight that each lead gives them."""
    distinct: list[list[np.ndarray]] = []  # the ends of each distinct line
    is_fermionic: list[bool] = []
    weights = np.zeros((len(impurity.leads), len(impurity.lines)))
    for line in impurity.lines:
        if not (line.left.any() and line.right.any()):
            continue
        ends, weight = _normalised(line)
        is_same = [len(own) == len(ends) and np.abs(np.subtract(own, ends)).max() < _ROUNDING for own in distinct]
        if not any(is_same):
            distinct.append(ends)
            is_fermionic.append(line.hybridization.is_fermionic)
        weights[impurity.leads.index(line.hybridization), [*is_same, True].index(True)] += weight
    line_of = np.repeat(np.arange(len(distinct)), [len(ends) for ends in distinct])  # for each operator
    partner = np.concatenate([np.flatnonzero(line_of == line)[::-1] for line in range(len(distinct))])
    fermionic = np.array(is_fermionic)[line_of]
    return Channels(
        operators=np.concatenate(distinct).astype(complex),
        partner=partner,
        fermionic=fermionic,
        lowers=(fermionic & (np.arange(len(partner)) > partner)).astype(int),
        weights=np.ascontiguousarray(weights[:, line_of]),
    )


def find_measurements(
    impurity: Impurity, currents: Sequence[int], heats: Sequence[int]
) -> tuple[list[MeasuredLine], list[Flow]]:
    """The measured lines, and a flow for the particle current of these leads and then for the heat of those."""
    lines, flows = [MeasuredLine(lead, Measure.NOTHING) for lead in range(len(impurity.leads))], []

    def with_own_line(lead: int, measure: Measure) -> Flow:
        lines.append(MeasuredLine(lead, measure))
        return Flow(len(lines) - 1, np.eye(len(impurity.parity)))

    for lead in currents:
        if impurity.changes_particles_by(impurity.channels(impurity.leads[lead]), -1):
            # This is the lead's share of d⟨N⟩/dt = 2 Re Tr(N D), so the currents balance the charge in each run.
            flows.append(Flow(lead, np.diag(2.0 * impurity.occupations.sum(1))))
        else:
            flows.append(with_own_line(lead, Measure.PARTICLES))
    flows += [with_own_line(lead, Measure.HEAT) for lead in heats]
    return lines, flows
