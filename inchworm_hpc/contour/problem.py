"""A job put on its time grid: all that the methods need to know."""

from dataclasses import dataclass, field, fields, replace

import numpy as np

from inchworm_hpc.contour import evolution
from inchworm_hpc.contour.channels import Measure
from inchworm_hpc.contour.lines import Bath, SampledLines, sampled_lines, tabulate
from inchworm_hpc.contour.quadrature import STENCIL
from inchworm_hpc.contour.structure import Structure, structure_of
from inchworm_hpc.diagrams.rules import Rules
from inchworm_hpc.model.drive import values_at
from inchworm_hpc.model.energies import from_lowest_level
from inchworm_hpc.model.job import Job, drives
from inchworm_hpc.model.time_operator import TimeOperator

#: The first rows are also solved on a grid this much finer.
REFINEMENT = 8


@dataclass(frozen=True)
class Grid:
    """What depends on the time step."""

    dt: float
    steps: int
    memory: int
    bath: Bath
    turns: np.ndarray  #: see evolution.turns


@dataclass(frozen=True)
class Problem(Structure):
    hamiltonian: TimeOperator  #: see energies.from_lowest_level
    grid: Grid
    opening: Grid  #: the first rows, refined
    lines: SampledLines
    has_jump: bool  #: whether H or a lead jumps at t = 0, after a steady state
    jump_defects: np.ndarray = field(default_factory=lambda: np.zeros(0))  #: see workflow/jump.py

    @property
    def rules(self) -> Rules:
        weights = self.channels.weights[[tip.lead for tip in self.tips]]
        largest = weights.max(1, keepdims=True)
        return Rules(
            operators=self.channels.operators,
            adjoint=self.channels.adjoint,
            fermionic=self.channels.fermionic,
            lines=self.lines.of_operator,
            tip_lines=self.lines.of_tip,
            tip_weights=weights / np.where(largest, largest, 1),
            tip_is_odd=np.array([tip.measure is not Measure.NOTHING for tip in self.tips]),
            parity=self.impurity.parity,
            slots=self.layout.slots,
            signs=self.layout.signs,
        )


def _has_jump(job: Job) -> bool:
    """Beside a jump, a drive changes no more over a short time than over a thousandth of it."""
    times = job.solver.dt * evolution.JUST_AFTER * np.array([0, 1, 1000])
    courses = (values_at(drive, times) for _, drive in drives(job))
    return any(abs(just_after - start) > abs(later - just_after) for start, just_after, later in courses)


def discretise(job: Job) -> Problem:
    structure, solver = structure_of(job), job.solver
    hamiltonian, layout = from_lowest_level(structure.impurity), structure.layout

    def grid(dt: float, steps: int, memory: int, origin: int = 0) -> Grid:
        bath = tabulate(job, structure.tips, dt, origin + steps, memory, origin)
        turns = evolution.turns(replace(hamiltonian, delay=origin * dt), layout, dt, origin + steps)
        return Grid(dt, origin + steps, memory, bath, turns)

    whole = grid(solver.dt, solver.steps, structure.memory, structure.origin)
    fine_steps = REFINEMENT * min(STENCIL - 1, solver.steps)
    return Problem(
        **{part.name: getattr(structure, part.name) for part in fields(structure)},
        hamiltonian=hamiltonian,
        has_jump=bool(structure.origin) and _has_jump(job),
        grid=whole,
        opening=grid(solver.dt / REFINEMENT, fine_steps, fine_steps),
        lines=sampled_lines(whole.bath, structure.channels, structure.tips, solver.dt),
    )
