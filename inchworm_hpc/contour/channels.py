"""The operators through which leads couple, and the ways in which the last line of a diagram is taken."""

import enum
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from inchworm_hpc.model.impurity import Impurity
from inchworm_hpc.model.job import Job


class Measure(enum.Enum):
    """What a line is weighted with, for each quantum that its young end takes from the lead or gives to it."""

    NOTHING = enum.auto()
    PARTICLES = enum.auto()  #: +1 and −1
    HEAT = enum.auto()  #: ω − μ and μ − ω


class Tip(NamedTuple):
    """The last line, from one lead alone. The tips that measure nothing come first, and add up to the whole Σ."""

    lead: int
    measure: Measure


class Flow(NamedTuple):
    """A current, which is Re Tr(operator D), with D from the diagrams of one tip."""

    tip: int
    operator: np.ndarray


@dataclass(frozen=True)
class Channels:
    """Channels that are multiples of each other are one, whichever leads they belong to."""

    operators: np.ndarray  #: [operator, state, state]: O† and O of a Fermi channel, and O of a Bose channel
    adjoint: np.ndarray  #: [operator]
    fermionic: np.ndarray  #: [operator]
    lowers: np.ndarray  #: [operator]: 1 for a Fermi channel's O, which gives a particle to the lead; else 0
    weights: np.ndarray  #: [lead, operator]: the squared size with which the lead has it

    @property
    def distinct(self) -> np.ndarray:
        """One operator for each channel."""
        return self.operators[self.lowers == 0]

    def of_lead(self, lead: int, symmetric: bool) -> np.ndarray:
        """The operators that share a bath function. In a particle-hole symmetric lead, O and O† do."""
        chosen = (self.weights[lead] > 0) & (symmetric | (self.lowers == 0))
        return self.operators[chosen] * np.sqrt(self.weights[lead, chosen])[:, None, None]


def find_channels(job: Job, impurity: Impurity) -> Channels:
    operators: list[np.ndarray] = []
    adjoint: list[int] = []
    weights: dict[tuple[int, int], float] = {}
    for lead, matrices in enumerate(impurity.channels):
        fermionic = job.leads[lead].statistics == "fermi"
        for matrix in matrices:
            size = np.abs(matrix).max()
            if not size:
                continue
            leading = matrix.flat[np.argmax(np.abs(matrix) > 0.999 * size)]
            unit = matrix / (leading if fermionic else size)  # a Bose channel stays Hermitian
            same = [n for n, other in enumerate(operators) if adjoint[n] <= n and np.abs(other - unit).max() < 1e-14]
            if not same:
                count = len(operators)
                operators += [unit.conj().T, unit] if fermionic else [unit]
                adjoint += [count + 1, count] if fermionic else [count]
            index = same[0] if same else len(operators) - 1
            weight = abs(leading) ** 2 if fermionic else size**2
            weights[lead, index] = weights[lead, adjoint[index]] = weights.get((lead, index), 0) + weight
    table, numbers = np.zeros((len(job.leads), len(operators))), np.arange(len(operators))
    for place, weight in weights.items():
        table[place] = weight
    return Channels(
        operators=np.array(operators, complex),
        adjoint=np.array(adjoint),
        fermionic=numbers != adjoint,
        lowers=(numbers > adjoint).astype(int),
        weights=table,
    )


def _counts_particles(impurity: Impurity, lead: int) -> bool:
    """Whether the impurity gains exactly one particle for each that this lead loses."""
    numbers = impurity.occupations.sum(1)
    _, after, before = np.nonzero(impurity.channels[lead])
    return bool(np.all(numbers[before] - numbers[after] == 1))


def find_tips(job: Job, impurity: Impurity) -> tuple[list[Tip], list[Flow]]:
    """The tips, and a flow for each column of particle current and then for each of heat."""
    tips, flows = [Tip(lead, Measure.NOTHING) for lead in range(len(job.leads))], []

    def measured(lead: int, measure: Measure) -> Flow:
        tips.append(Tip(lead, measure))
        return Flow(len(tips) - 1, np.eye(len(impurity.parity)))

    for n, lead in enumerate(job.leads):
        if lead.statistics == "fermi" and job.solver.method == "differential":
            # This is the lead's share of d⟨N⟩/dt = 2 Re Tr(N D), so the currents balance the charge in each run.
            by_charge = Flow(n, np.diag(2.0 * impurity.occupations.sum(1)))
            flows.append(by_charge if _counts_particles(impurity, n) else measured(n, Measure.PARTICLES))
    flows += [measured(n, Measure.HEAT) for n, lead in enumerate(job.leads) if lead.heat]
    return tips, flows
