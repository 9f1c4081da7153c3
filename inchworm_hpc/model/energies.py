"""The sizes of a job's operators, and the frequencies at which its impurity changes."""

import numpy as np

from inchworm_hpc.model.impurity import Impurity, impurity_of
from inchworm_hpc.model.job import Job
from inchworm_hpc.model.leads import Lead
from inchworm_hpc.model.outline import outline
from inchworm_hpc.model.time_operator import TimeOperator, support

#: A matrix element below this share of the largest makes no transition worth resolving.
_FAINT = 1e-3
_EVEN_TIMES = 33


def channel_size(job: Job, lead: Lead) -> float:
    """The norm of the lead's largest channel, which multiplies its V_k."""
    channels = impurity_of(job).channels[[other.name for other in job.leads].index(lead.name)]
    return float(np.linalg.norm(channels, 2, (1, 2)).max())


def term_size(impurity: Impurity, matrix: np.ndarray) -> float:
    """By how much a term of H changes the energy that it takes to add a particle."""
    changes = matrix @ impurity.annihilators - impurity.annihilators @ matrix if impurity.modes else matrix
    return float(np.abs(changes).max())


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


def reachable(impurity: Impurity) -> np.ndarray:
    """The states that any term of H or any channel leads to from ρ(0), whatever the drives do."""
    joined = support(np.concatenate([impurity.hamiltonian.matrices, *impurity.channels]))
    reached = np.diag(support(impurity.densities))
    for _ in range(len(reached)):
        reached = reached | (joined | joined.T)[reached].any(0)
    return np.flatnonzero(reached)


def impurity_frequency(job: Job) -> float:
    """The largest energy of a transition that a lead, a drive or ρ(0) makes, or half the range of all levels.

    The propagators turn with the levels themselves, which is easier to follow.
    """
    impurity = impurity_of(job)
    states = reachable(impurity)
    hamiltonian = impurity.hamiltonian.within(states)
    causes = [matrix[np.ix_(states, states)] for matrix in np.concatenate([*impurity.channels, impurity.densities])]
    if not hamiltonian.is_constant:
        causes += list(hamiltonian.matrices)
    # One sum with unrelated phases has the elements of them all.
    any_cause = sum(np.exp(1j * n) * cause / (np.abs(cause).max() or 1) for n, cause in enumerate(causes))
    levels, vectors = np.linalg.eigh(_telling_values(hamiltonian, job.solver.duration))
    possible = np.abs(vectors.conj().swapaxes(1, 2) @ any_cause @ vectors) > _FAINT
    gaps = np.abs(levels[:, :, None] - levels[:, None, :])
    return float(max((gaps * possible).max(), gaps.max() / 2))
