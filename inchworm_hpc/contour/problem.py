"""A job put on its time grid: phases, lead drives, bath functions and symmetries."""

from dataclasses import dataclass

import numpy as np

from inchworm_hpc.contour.quadrature import STENCIL
from inchworm_hpc.model import bath, dot
from inchworm_hpc.model.drive import is_constant, values_at
from inchworm_hpc.model.job import Job, drives, initial_states
from inchworm_hpc.sampling.tables import FINE


@dataclass(frozen=True)
class Problem:
    """All that the methods need to know of the physics. `fine` axes have FINE points for each step."""

    dt: float
    steps: int
    memory: int  #: the largest lag t₁ − t₂ that is kept, in steps
    invariant: bool  #: whether H is constant, so that G depends on the lag alone
    driven_leads: bool
    symmetric_bath: bool  #: whether C>(t) = C<(t)* for each lead
    rho: np.ndarray  #: [initial, state]
    phases: np.ndarray  #: [state, fine time]: ∫ E_α dt, counted from the lowest level at t = 0
    drives: np.ndarray  #: [lead, fine time]: coupling × exp(−i ∫ voltage dt)
    lines: np.ndarray  #: [lead, 2, fine lag]: C>(τ) and C<(τ)*
    moments: np.ndarray  #: [lead, 2, step, power]: their integrals against x^power over each step
    twins: np.ndarray  #: [G and each K, state]: the first state that symmetry gives the same propagator


def memory_steps(job: Job) -> int:
    cutoff = job.solver.memory_cutoff
    return job.solver.steps if cutoff is None else min(job.solver.steps, round(cutoff / job.solver.dt))


def is_invariant(job: Job) -> bool:
    return all(is_constant(drive) for _, drive in drives(job))


def _integral(values: np.ndarray, spacing: float) -> np.ndarray:
    """The running integral, from values at the two Gauss points of each interval."""
    parts = values.reshape(*values.shape[:-1], -1, 2).sum(-1) * (spacing / 2)
    return np.concatenate([np.zeros_like(parts[..., :1]), np.cumsum(parts, -1)], -1)


def _bath_tables(job: Job, dt: float, memory: int) -> tuple[np.ndarray, np.ndarray]:
    """The lines on the fine grid and their moments. Constant lead drives are folded in."""
    nodes, weights = bath.gauss_panels(np.array([0, 1 / 64, 1 / 8]), np.array([1 / 64, 1 / 8, 1]), 16)
    starts = dt * np.arange(memory + STENCIL)
    offsets = dt * np.concatenate([np.arange(FINE) / FINE, nodes])
    values = np.array([bath.correlations(lead, starts, offsets) for lead in job.leads])
    for lead, functions in zip(job.leads, values, strict=True):
        if is_constant(lead.voltage):
            functions *= np.exp(-1j * lead.voltage * np.add.outer(starts, offsets))
        if is_constant(lead.coupling):
            functions *= lead.coupling**2
    values[:, 1] = values[:, 1].conj()
    moments = values[..., FINE:] @ (dt * weights[:, None] * nodes[:, None] ** np.arange(STENCIL))
    return np.ascontiguousarray(values[..., :FINE].reshape(len(job.leads), 2, -1)), moments


def discretise(job: Job, dt: float | None = None, steps: int | None = None) -> Problem:
    """The job on its own grid, or on the start of another one."""
    dt = dt or job.solver.dt
    memory = steps or memory_steps(job)
    steps = steps or job.solver.steps
    edges = np.arange(FINE * steps + 1) * (dt / FINE)
    gauss, _ = bath.gauss_panels(edges[:-1], edges[1:], 2)
    model = job.model
    energies = dot.energies(*(values_at(drive, gauss) for drive in (model.U, model.epsilon, model.field)))
    start = dot.energies(*(values_at(drive, edges[:1]) for drive in (model.U, model.epsilon, model.field)))

    lead_drives = np.ones((len(job.leads), edges.size), complex)
    for lead, factor in zip(job.leads, lead_drives, strict=True):
        if not is_constant(lead.voltage):
            factor *= np.exp(-1j * _integral(values_at(lead.voltage, gauss), dt / FINE))
        if not is_constant(lead.coupling):
            factor *= values_at(lead.coupling, edges)
    lines, moments = _bath_tables(job, dt, memory)
    symmetric_bath = bool(
        np.abs(lines[:, 0] - lines[:, 1]).max() <= 1e-9 * np.abs(lines).max() and not lead_drives.imag.any()
    )

    rho = initial_states(job)[1]
    twins = np.tile(np.arange(len(dot.STATES)), (1 + len(rho), 1))
    for first, second, allowed in ((1, 2, True), (0, 3, symmetric_bath)):  # spin flip, particle-hole
        if allowed and np.abs(energies[first] - energies[second]).max() <= 1e-13 * np.abs(energies).max():
            twins[np.append(True, rho[:, first] == rho[:, second]), second] = first
    return Problem(
        dt=dt,
        steps=steps,
        memory=memory,
        invariant=is_invariant(job),
        driven_leads=bool(np.any(lead_drives != 1)),
        symmetric_bath=symmetric_bath,
        rho=rho,
        phases=_integral(energies - start.min(), dt / FINE),
        drives=lead_drives,
        lines=lines,
        moments=moments,
        twins=twins,
    )
