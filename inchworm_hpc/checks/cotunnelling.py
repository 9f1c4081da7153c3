"""Whether the time step of a transient lets a current through that is far smaller than Γ.

The first steps of a memory integral take one-sided polynomials. That gives every transition a false rate, in proportion
to Γ and to the seventh power of the step. In a blockade it competes with cotunnelling, which goes as Γ².
A steady state centres those polynomials, and has no such rate.
"""

from dataclasses import dataclass

from inchworm_hpc.checks.memory_time import allowed_share, weight_beyond
from inchworm_hpc.checks.units import impurity_frequency
from inchworm_hpc.job.job import Job, current_columns, impurity_of
from inchworm_hpc.job.solver import Solver

#: The false rate is about this, times Σ V² Δt (frequency × Δt)⁶.
_QUADRATURE_ERROR = 0.005
#: It may be so many times what a memory cutoff may drop, which makes about 5% of the cotunnelling.
_ALLOWANCE = 3.0
#: So many steps hold enough of ∫ |C| dτ for this estimate.
_MOST_STEPS = 256


@dataclass(frozen=True)
class FalseRate:
    """The false rate is (`frequency` × Δt)⁷ times what is allowed."""

    frequency: float

    def excess(self, solver: Solver, dt: float) -> float:
        """Above 1 if the step is too long, and by that factor."""
        return self.frequency * dt

    def complaint(self, solver: Solver) -> str:
        return "cotunnelling at so weak a coupling, so a current in a blockade may be far off"


def false_rates(job: Job) -> list[FalseRate]:
    """The demand on the step of a transient that has currents between two leads, or nothing."""
    solver, leads = job.solver, impurity_of(job).leads
    if solver.is_steady or len(current_columns(job)) < 2:
        return []
    rates = [weight_beyond(lead, solver.dt, min(solver.steps, _MOST_STEPS))[0] for lead in leads]
    band_frequencies = [
        lead.scales().weight / rate for lead, rate in zip(leads, rates, strict=True) if rate and lead.is_fermionic
    ]
    allowed = _ALLOWANCE * allowed_share(job, rates)
    of_band = _QUADRATURE_ERROR * max(band_frequencies, default=0) / allowed
    return [FalseRate(of_band ** (1 / 7) * impurity_frequency(job) ** (6 / 7))]
