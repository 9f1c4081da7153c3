"""The sizes of a job's operators, and the frequencies at which its impurity changes."""

import numpy as np

from inchworm_hpc.job.job import Job, impurity_of
from inchworm_hpc.physics.impurity import Impurity, connected_states, from_lowest_level, reachable
from inchworm_hpc.physics.outline import outline
from inchworm_hpc.physics.time_operator import TimeOperator, support

#: A matrix element below this share of the largest makes no transition worth resolving.
_FAINT = 1e-3
_EVEN_TIMES = 33


def term_size(impurity: Impurity, matrix: np.ndarray) -> float:
    """By how much a term of H changes the energy that it takes to add a particle."""
    if not impurity.modes:
        return float(np.abs(matrix - np.diag(matrix).mean() * np.eye(len(matrix))).max())
    return float(np.abs(matrix @ impurity.annihilators - impurity.annihilators @ matrix).max())


def _telling_values(operator: TimeOperator, t_max: float) -> np.ndarray:
    """The operator at even times, and wherever one of its drives, or the sum or difference of two, is extreme."""
    if operator.is_constant:
        return operator.at(np.zeros(1))
    shapes = [outline(drive, t_max) for drive in operator.drives]
    times = np.unique(np.concatenate([shape.times for shape in shapes]))
    values = np.array([shape.at(times) for shape in shapes])
    chosen = np.linspace(0, len(times) - 1, _EVEN_TIMES).astype(int).tolist()
    for n, drive in enumerate(values):
        for course in (drive, *(drive + sign * other for other in values[:n][:3] for sign in (1, -1))):
            chosen += [int(course.argmin()), int(course.argmax())]
    return operator.combined(values[:, np.unique(chosen)])


def eigenvalue_range(operator: TimeOperator, t_max: float) -> tuple[float, float]:
    eigenvalues = np.linalg.eigvalsh(_telling_values(operator, t_max))
    return float(eigenvalues.min()), float(eigenvalues.max())


def level_drift(job: Job) -> float:
    """How far the drives take the lowest level from 0. All propagators oscillate that much faster."""
    impurity = impurity_of(job)
    if impurity.hamiltonian.is_constant:
        return 0.0
    hamiltonian = from_lowest_level(impurity).within(reachable(impurity))
    lowest = np.linalg.eigvalsh(_telling_values(hamiltonian, job.solver.duration))[:, 0]
    return float(np.abs(lowest).max())


def _fastest_transition(job: Job, states: np.ndarray, operators: np.ndarray) -> float:
    """The largest energy of a transition that these operators or a drive make, or half the range of the levels.

    The propagators oscillate with the levels themselves, which is easier to follow.
    """
    hamiltonian = impurity_of(job).hamiltonian.within(states).relative_to(0)
    causes = [matrix[np.ix_(states, states)] for matrix in operators]
    if not hamiltonian.is_constant:
        causes += list(hamiltonian.matrices)
    # One sum with unrelated phases has the elements of them all.
    any_cause = sum(np.exp(1j * n) * cause / (np.abs(cause).max() or 1) for n, cause in enumerate(causes))
    levels, vectors = np.linalg.eigh(_telling_values(hamiltonian, job.solver.duration))
    possible = np.abs(vectors.conj().swapaxes(1, 2) @ any_cause @ vectors) > _FAINT
    gaps = np.abs(levels[:, :, None] - levels[:, None, :])
    return float(max((gaps * possible).max(), gaps.max() / 2))


def impurity_frequency(job: Job) -> float:
    """The highest frequency of the transitions which a lead, a drive or ρ(0) makes."""
    impurity = impurity_of(job)
    return _fastest_transition(job, reachable(impurity), np.concatenate([impurity.channels(), impurity.densities]))


def green_frequency(job: Job) -> float:
    """The highest frequency in the Green's functions, whose c and c† can lead to states that the job never reaches."""
    impurity = impurity_of(job)
    reached = np.isin(np.arange(len(impurity.parity)), reachable(impurity))
    probes = impurity.annihilators * (reached[:, None] | reached)
    touched = support(probes).any(0) | support(probes).any(1)
    states = connected_states(impurity, reached | touched)
    return _fastest_transition(job, states, np.concatenate([impurity.channels(), probes]))
