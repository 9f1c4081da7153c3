"""The scales of a job: the frequencies of its impurity, the rates of its leads, and the units of its columns."""

import numpy as np

from inchworm_hpc.job.drives import Drive
from inchworm_hpc.job.job import Job, column_names, current_columns, heat_columns, impurity_of
from inchworm_hpc.job.model import starts_steady
from inchworm_hpc.physics.drives import TimeOperator, support, value_at, values_at
from inchworm_hpc.physics.hybridization import Hybridization
from inchworm_hpc.physics.impurity import Impurity, connected_states, from_lowest_level, reachable
from inchworm_hpc.physics.outline import outline

_POINTS_PER_STEP = 8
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


def over_the_run(drive: Drive, job: Job) -> np.ndarray:
    """A drive's values at even times from 0 to t_max, several to a step."""
    return values_at(drive, np.linspace(0, job.solver.duration, _POINTS_PER_STEP * job.solver.steps + 1))


def _golden_rule_and_rabi(lead: Hybridization, job: Job) -> tuple[float, float]:
    """The two rates of one lead at its strongest coupling. The smaller is that at which it exchanges particles.

    A wide band empties a level at the golden-rule rate 2Γ. Discrete levels, or a band narrower than its Γ, exchange
    particles at no more than the Rabi frequency 2 √(Σ V²).
    """
    before = abs(value_at(lead.coupling, 0.0)) if starts_steady(job.model) else 0.0
    coupling = max(outline(lead.coupling, job.solver.duration).peak, before) * impurity_of(job).channel_size(lead)
    rabi = 2 * coupling * float(np.sqrt(lead.scales().weight))
    if not rabi:
        return 0.0, 0.0
    return 2 * coupling**2 * lead.band.height, rabi


def lead_rate(lead: Hybridization, job: Job) -> float:
    """The rate of one lead alone. It is 0 if the lead is never coupled."""
    return min(_golden_rule_and_rabi(lead, job))


def exchange_rate(job: Job, fermions_only: bool = False) -> float:
    """The rate of the leads together. Without any coupling no current flows, and 1/t_max stands in."""
    leads = [lead for lead in impurity_of(job).leads if lead.is_fermionic or not fermions_only]
    rates = np.array([_golden_rule_and_rabi(lead, job) for lead in leads]).reshape(-1, 2)
    summed = rates.min(axis=1).sum()
    joint_rabi = np.linalg.norm(rates[:, 1])
    return float(min(summed, joint_rabi)) or 1 / job.solver.duration


def heat_quantum(job: Job) -> float:
    """The energy that goes with each exchange: that of the impurity's transitions, or their width."""
    return max(impurity_frequency(job), exchange_rate(job))


def observable_ranges(job: Job) -> dict[str, tuple[float, float]]:
    """The least and the largest value that each can have."""
    observables = impurity_of(job).observables
    return {name: eigenvalue_range(operator, job.solver.duration) for name, operator in observables.items()}


def column_scales(job: Job) -> np.ndarray:
    """[column]: the unit in which its errors are judged, so that no verdict depends on the unit of energy."""
    units = {name: max(-least, largest) or 1.0 for name, (least, largest) in observable_ranges(job).items()}
    units |= dict.fromkeys(current_columns(job), exchange_rate(job, fermions_only=True))
    if heat := heat_columns(job):
        units |= dict.fromkeys(heat, exchange_rate(job) * heat_quantum(job))
    return np.array([units[name] for name in column_names(job)])
