"""The rate at which a job's leads exchange particles with the dot: the natural unit of its currents.

A wide band empties a level at the golden-rule rate 2Γ. Discrete levels, or a band narrower than its Γ, exchange
particles at no more than the Rabi frequency 2 √(Σ V²). The rate is the smaller of the two.
"""

from collections.abc import Iterable

import numpy as np

from inchworm_hpc.model import bath
from inchworm_hpc.model.dot import starts_steady
from inchworm_hpc.model.drive import Drive, values_at
from inchworm_hpc.model.energies import channel_size, impurity_frequency
from inchworm_hpc.model.job import Job
from inchworm_hpc.model.leads import Lead, OhmicLead, TableLead
from inchworm_hpc.model.outline import outline

_POINTS_PER_STEP = 8


def over_the_run(drive: Drive, job: Job) -> np.ndarray:
    """A drive's values at even times from 0 to t_max, several to a step."""
    return values_at(drive, np.linspace(0, job.solver.duration, _POINTS_PER_STEP * job.solver.steps + 1))


def _height(lead: Lead) -> float:
    """The largest Γ(ω) of a table, or the `gamma` of a band. Discrete levels have no finite one."""
    if isinstance(lead, TableLead):
        return float(np.max(lead.scale * np.array(lead.gamma)))
    if isinstance(lead, OhmicLead):
        return float(lead._strength(np.array(lead.s * lead.cutoff)))
    return getattr(lead, "gamma", np.inf)


def _golden_rule_and_rabi(lead: Lead, job: Job) -> tuple[float, float]:
    """Both rates of one lead, at its strongest coupling."""
    before = abs(values_at(lead.coupling, np.zeros(1))[0]) if starts_steady(job.model) else 0.0
    coupling = max(outline(lead.coupling, job.solver.duration).peak, before) * channel_size(job, lead)
    _, weight = bath.scales(lead)
    rabi = 2 * coupling * float(np.sqrt(weight))
    if not rabi:
        return 0.0, 0.0
    return 2 * coupling**2 * _height(lead), rabi


def lead_rate(lead: Lead, job: Job) -> float:
    """The rate of one lead alone. It is 0 if the lead is never coupled."""
    return min(_golden_rule_and_rabi(lead, job))


def exchange_rate(job: Job, leads: Iterable[Lead]) -> float:
    """The rate of these leads together. Without any coupling no current flows, and 1/t_max stands in."""
    rates = np.array([_golden_rule_and_rabi(lead, job) for lead in leads]).reshape(-1, 2)
    summed = rates.min(axis=1).sum()
    joint_rabi = np.linalg.norm(rates[:, 1])
    return float(min(summed, joint_rabi)) or 1 / job.solver.duration


def heat_quantum(job: Job) -> float:
    """The energy that goes with each exchange: that of the impurity's transitions, or their width."""
    return max(impurity_frequency(job), exchange_rate(job, job.leads))
