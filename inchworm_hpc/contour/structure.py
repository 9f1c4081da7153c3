"""The shape of a job's problem, which is quick to find and decides how much memory it takes."""

import functools
from dataclasses import dataclass

import numpy as np

from inchworm_hpc.contour.blocks import coupled_modes
from inchworm_hpc.contour.channels import Channels, Tip, find_channels, find_tips
from inchworm_hpc.contour.layout import Layout, find_layout
from inchworm_hpc.contour.lines import is_symmetric
from inchworm_hpc.contour.quadrature import STENCIL
from inchworm_hpc.contour.readout import Readout
from inchworm_hpc.model.drive import is_constant, values_at
from inchworm_hpc.model.impurity import Impurity, impurity_of
from inchworm_hpc.model.job import MIN_MEMORY_STEPS, Job, Solver, is_about_steady_state
from inchworm_hpc.model.leads import Lead
from inchworm_hpc.model.remembering import remembered
from inchworm_hpc.model.time_operator import support
from inchworm_hpc.sampling.tables import FINE

#: A steady state has no pairs of times. Its `samples` count for this many, so that they cost about as much.
STEADY_PAIRS = 1 << 15


@dataclass(frozen=True)
class Structure:
    solver: Solver
    memory: int  #: the largest lag t₁ − t₂ that is kept, in steps
    origin: int  #: the rows before t = 0, which hold the steady state that the job starts from
    invariant: bool  #: whether H is constant, so that G depends on the lag alone
    impurity: Impurity
    channels: Channels
    leads: int
    potentials: np.ndarray  #: [Fermi lead]: μ + the voltage at t = 0
    tips: list[Tip]
    layout: Layout
    readout: Readout

    @property
    def dt(self) -> float:
        return self.solver.dt

    @property
    def steps(self) -> int:
        return self.solver.steps

    @property
    def start(self) -> np.ndarray:
        """[slot]: G and K at t = 0."""
        identity = np.eye(len(self.impurity.parity))[None]
        return np.concatenate([identity, self.impurity.densities])[self.layout.elements]

    @functools.cached_property
    def mode_pairs(self) -> np.ndarray:
        """[pair, (a, b)]: the elements of the Green's functions that need not vanish."""
        mixing = self.impurity.hamiltonian.elements | support(self.impurity.densities)
        return coupled_modes(self.impurity.occupations, mixing, self.channels.distinct)

    @property
    def pairs(self) -> int:
        """The (t_f, t_i) pairs that are sampled in one run."""
        steps, memory = self.solver.steps, self.memory
        if self.solver.is_steady:
            return STEADY_PAIRS
        if self.origin:
            return steps * (2 * memory + 1)
        if self.solver.method == "bare":
            return steps * int(self.impurity.densities.any((0, 1)).sum())
        sheet = (steps + 1) * (memory + 1) - memory * (memory + 1) // 2 - 1
        return sheet + (memory if self.invariant else sheet - steps)


def _memory_steps(job: Job) -> int:
    solver = job.solver
    cutoff = round((solver.memory_cutoff or solver.duration) / solver.dt)
    return max(cutoff, MIN_MEMORY_STEPS) if is_about_steady_state(job) else min(solver.steps, cutoff)


def _potential(lead: Lead) -> float:
    return lead.mu + float(values_at(lead.voltage, np.zeros(1))[0])


@remembered
def structure_of(job: Job) -> Structure:
    solver, impurity, memory = job.solver, impurity_of(job), _memory_steps(job)
    channels, (tips, flows) = find_channels(job, impurity), find_tips(job, impurity)
    mixable = []
    for n, lead in enumerate(job.leads):
        measures = [tip.measure for tip in tips if tip.lead == n]
        mixable.append(channels.of_lead(n, is_symmetric(lead, measures, solver.dt, memory)))
    hamiltonians = impurity.hamiltonian.span(np.arange(2 * FINE * solver.steps + 1) * (solver.dt / FINE / 2))
    constant_leads = all(is_constant(lead.voltage) and is_constant(lead.coupling) for lead in job.leads)
    layout = find_layout(impurity, hamiltonians, channels.distinct, mixable)
    origin = memory + STENCIL if is_about_steady_state(job) and not solver.is_steady else 0
    return Structure(
        solver=solver,
        memory=memory,
        origin=origin,
        invariant=impurity.hamiltonian.is_constant and constant_leads and not origin,
        impurity=impurity,
        channels=channels,
        leads=len(job.leads),
        potentials=np.array([_potential(lead) for lead in job.leads if lead.statistics == "fermi"]),
        tips=tips,
        layout=layout,
        readout=Readout(
            impurity,
            layout,
            flows,
            len(job.leads),
            solver.dt * np.arange(solver.steps + 1),
            solver.method == "differential",
        ),
    )
