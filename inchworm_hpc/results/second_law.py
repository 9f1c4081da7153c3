"""The bounds that the second law puts on the currents of a steady state, whatever the interaction.

Each of a Fermi lead's N channels is a wire, whose fermions come in with a Fermi function and go out with any other.
If the lead loses I of them in a unit of time, at least π β I² / N of entropy is produced in it: that is the relative
entropy of a Fermi function that is only shifted. All leads together produce −Σ β Q, if each loses the heat Q.
At one temperature, the conservation of energy makes that β Σ μ I. So

    Σ μ I ≥ π Σ I² / N

For two leads of N channels each this is 0 ≤ I ≤ N V / 2π: no current flows against the bias, and no channel carries
more than a quantum of conductance. Bose leads of the same temperature only add to the entropy, and change nothing.
A transient has no such bounds, since switching the coupling on does work.
"""

from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from inchworm_hpc.cautions import Caution
from inchworm_hpc.checks.units import exchange_rate, heat_quantum
from inchworm_hpc.job.job import impurity_of
from inchworm_hpc.physics.hybridization import Hybridization
from inchworm_hpc.results import statistics

if TYPE_CHECKING:
    from inchworm_hpc.results.result import Result

#: A bound may be passed by this share of the range that it allows, and by the second share of the column's unit.
_SLACK, _ROUNDING = 0.01, 1e-12
#: Heat below this share of its unit may be an error of the step, where none flows at all.
_NO_HEAT = 1e-6
_REMEDY = "it has not converged, most likely in the order. See `inchworm converge`"


class ImpossibleCurrent(NamedTuple):
    column: str
    value: float
    low: float  #: the least that its channels can carry
    high: float  #: and the most

    @property
    def share(self) -> float:
        """The least relative error that it has."""
        return max(self.low - self.value, self.value - self.high) / (abs(self.value) or np.inf)

    def caution(self) -> Caution:
        limits = f"at this bias its channels can only carry {self.low:.3g} to {self.high:.3g}"
        return Caution("current-impossible", f"{self.column} is {self.value:.3g}, but {limits}: {_REMEDY}")


def _noise(runs: np.ndarray) -> float:
    return statistics.NOISE_ERRORS * float(np.nan_to_num(statistics.standard_error(runs)))


def _thermal_leads(result: "Result") -> list[Hybridization]:
    """The leads that are coupled, if all of them have a temperature and the result is a finished steady state."""
    leads = [lead for lead in impurity_of(result.job).leads if lead.coupling != 0]
    is_thermal = all(lead.distribution.beta is not None for lead in leads)
    return leads if result.is_steady and result.complete and is_thermal else []


def impossible_currents(result: "Result") -> Iterator[ImpossibleCurrent]:
    """The inequality is an ellipsoid around the currents N μ / 2π. Each current has to lie within its shadow."""
    impurity, all_leads = impurity_of(result.job), _thermal_leads(result)
    leads = [lead for lead in all_leads if lead.is_fermionic]
    if not leads or len({lead.distribution.beta for lead in all_leads}) > 1:
        return
    channels = np.array([len(impurity.channels(lead)) for lead in leads])
    potentials, shares = np.array([lead.initial_potential for lead in leads]), channels / channels.sum()
    if impurity.conserves_particles:  # the currents then add up to 0, and only differences of μ count
        potentials -= potentials[0]
        potentials -= shares @ potentials
    centres = channels * potentials / (2 * np.pi)
    radii = np.sqrt(channels * (channels @ potentials**2)) / (2 * np.pi)
    radii *= np.sqrt(1 - shares) if impurity.conserves_particles else 1
    rounding = _ROUNDING * exchange_rate(result.job, fermions_only=True)
    for lead, centre, radius in zip(leads, centres, radii, strict=True):
        runs = result.runs(column := f"current_{lead.name}")[:, 0]
        current = float(statistics.mean(runs))
        if radius and abs(current - centre) > radius * (1 + 2 * _SLACK) + _noise(runs) + rounding:
            low, high = (end if abs(end) > _SLACK * radius else 0 for end in (centre - radius, centre + radius))
            yield ImpossibleCurrent(column, current, low, high)


def _entropy_falls(result: "Result") -> bool:
    """Whether −Σ β Q is negative, as when heat flows from cold to hot. That takes the heat of all leads."""
    leads = _thermal_leads(result)
    betas = np.array([lead.distribution.beta for lead in leads], float)
    if len(set(betas)) < 2 or any(f"heat_{lead.name}" not in result.columns for lead in leads):
        return False
    weights = np.isinf(betas) * 1.0 if np.isinf(betas).any() else betas / betas.max()
    heats = np.array([result.runs(f"heat_{lead.name}")[:, 0] for lead in leads])
    production = -weights @ heats
    slack = _SLACK * np.abs(heats.mean(1)).max() + _NO_HEAT * exchange_rate(result.job) * heat_quantum(result.job)
    return bool(statistics.mean(production) < -slack - _noise(production))


def second_law_warnings(result: "Result") -> list[Caution]:
    """One current stands for all, since what leaves one lead enters another."""
    if _entropy_falls(result):
        return [Caution("entropy-falls", f"the heat currents lower the entropy, against the second law: {_REMEDY}")]
    return [current.caution() for current in impossible_currents(result)][:1]
