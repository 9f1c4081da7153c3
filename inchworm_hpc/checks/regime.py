"""How far a job lies from warm leads and weak couplings, where a few orders are enough.

What depends on the spectrum at the Fermi level, as a conductance does, is a series in g ln(Γ/T). In the cold its terms
overshoot the sum, come to rest, and only then return to it. If Γ/T = 50 they rest at the orders 4 and 5, up to 30%
off, after changes that look just like those of a warm job that has converged. So only the job can tell the two apart.

The terms of an exponential series Σ Mⁿ/n! fall by the ratio M/n, and so only beyond the order M. We call M the number
of slow orders, and take it as a multiple of that logarithm. benchmarks/verdicts.py tests the constants.
"""

import math
from typing import NamedTuple

import numpy as np

from inchworm_hpc.cautions import Caution
from inchworm_hpc.checks.units import exchange_rate, lead_rate, over_the_run
from inchworm_hpc.job.job import Job, current_columns, impurity_of, involves_steady_state, remembered
from inchworm_hpc.physics.hybridization import Distribution, Hybridization, TabulatedDistribution
from inchworm_hpc.physics.impurity import reachable

_SLOW_ORDERS_PER_LOGARITHM = 1.55
#: The coupling g falls off once the level is so many Γ from the Fermi level: the second if it leaves a local moment.
_RESONANCE, _KONDO_RESONANCE = 1.5, 3.5
#: A Green's function lasts for several 1/Γ however hot it is. That adds this much to Γ/T.
_LIFETIME = 4.0
#: From so many slow orders on, the orders 1 and 2 fall far short, and from the second figure on the next overshoot.
_COOL, _COLD = 2.8, 3.1
#: An order is no longer far off once the terms after it fall faster than by this ratio.
_FAR_OFF_RATIO = 2 / 3
#: From this dressing on, an order is far off if it is below the second figure times the dressing.
_STRONG, _ORDERS_PER_QUANTUM = 1.4, 1.5
#: So many discrete levels are no band, and have no logarithm.
_FEW_LEVELS = 4
_TIMES = 33


class Regime(NamedTuple):
    coldness: float = 0.0  #: Γ/T, where a bias V and the end of the run count as the temperatures V/2π and 1/t_max
    slow_orders: float = 0.0  #: of a lasting current
    slow_orders_of_green: float = 0.0  #: and of Green's functions and their spectra
    is_biased: bool = False  #: whether the Fermi leads end with different chemical potentials or temperatures


def _temperature(distribution: Distribution) -> float:
    """∫ f (1 − f) dω, which is T for a Fermi function."""
    if isinstance(distribution, TabulatedDistribution):
        middle = (distribution.values[1:] + distribution.values[:-1]) / 2
        return float(np.diff(distribution.omega) @ (middle * (1 - middle)))
    return 1 / distribution.beta if distribution.beta else math.inf


def _coupling(job: Job, width: float, fermi_level: float) -> float:
    """g, which is 1 for a level at the Fermi level, and falls as Γ over the energy to add or to remove a particle."""
    impurity = impurity_of(job)
    if not (impurity.modes and impurity.conserves_particles and impurity.hamiltonian.is_constant):
        return 1.0
    hamiltonian = impurity.hamiltonian.at(np.zeros(1))[0] - fermi_level * np.diag(impurity.occupations.sum(1))
    states = reachable(impurity)
    sectors = [states[impurity.parity[states] == parity] for parity in (0, 1)]
    if not all(map(len, sectors)):
        return 0.0  # no particle can come or go
    ground, other = sorted((np.linalg.eigvalsh(hamiltonian[np.ix_(each, each)]) for each in sectors), key=min)
    has_moment = len(ground) > 1 and ground[1] - ground[0] < width
    return 1 / math.hypot(1, (other[0] - ground[0]) / (width * (_KONDO_RESONANCE if has_moment else _RESONANCE)))


def _fermi_leads(job: Job) -> list[Hybridization]:
    return [lead for lead in impurity_of(job).leads if lead.is_fermionic and lead_rate(lead, job)]


@remembered
def regime_of(job: Job) -> Regime:
    """Each lead counts with its share of Γ, so that a weak probe neither warms nor biases the impurity."""
    leads = [lead for lead in _fermi_leads(job) if lead.band.is_continuous or len(lead.waves(1)[0]) > _FEW_LEVELS]
    if not leads:
        return Regime()
    width, rates = exchange_rate(job, fermions_only=True) / 2, np.array([lead_rate(lead, job) for lead in leads])
    shares = rates / rates.sum()
    temperatures = np.array([_temperature(lead.distribution) for lead in leads])
    potentials = np.array([lead.distribution.mu + over_the_run(lead.voltage, job)[-1] for lead in leads])
    fermi_level = shares @ potentials
    bias = 2 * math.sqrt(shares @ (potentials - fermi_level) ** 2)
    brevity = 0.0 if involves_steady_state(job) else 1 / job.solver.t_max
    coupling = _coupling(job, width, fermi_level)
    # A warm lead dephases the impurity, so no other lead can seem colder than this.
    temperatures_felt = np.maximum(temperatures, coupling**2 * shares @ np.minimum(temperatures, width) / math.pi)
    with np.errstate(divide="ignore"):
        coldness = float(width * shares @ (1 / np.hypot(temperatures_felt, math.hypot(bias / (2 * math.pi), brevity))))
    logarithm = coupling * math.log1p(coldness)
    lifetime = 1 / math.hypot(1 / _LIFETIME, brevity / width)
    return Regime(
        coldness=coldness,
        slow_orders=_SLOW_ORDERS_PER_LOGARITHM * logarithm,
        slow_orders_of_green=_SLOW_ORDERS_PER_LOGARITHM * math.log(math.exp(logarithm) + lifetime),
        is_biased=len(set(zip(temperatures, potentials, strict=True))) > 1,
    )


def is_cold_steady_state(job: Job) -> bool:
    """Whether it is so cold that its series overshoots. That of the populations then does too, if far less."""
    return job.solver.is_steady and regime_of(job).slow_orders >= _COOL


def _dressing(job: Job, lead: Hybridization, channel: np.ndarray) -> float:
    """The quanta of a Bose lead that are shaken up when the channel's operator jumps between its extreme values.

    That is the Huang-Rhys factor Σ (ΔO V_k / ω_k)², of the modes that are faster than the jumps, the temperature and
    the run. It fades if the run is too short for a jump, and so is 0 for pure dephasing.
    """
    spread = float(np.ptp(np.linalg.eigvalsh(channel)))
    if not spread:
        return 0.0
    hamiltonians = impurity_of(job).hamiltonian.at(np.linspace(0, job.solver.duration, _TIMES))
    tunnelling = 2 * np.linalg.norm(hamiltonians @ channel - channel @ hamiltonians, 2, (1, 2)).max() / spread
    jump_rate = tunnelling + (exchange_rate(job, fermions_only=True) if _fermi_leads(job) else 0)
    if not jump_rate:
        return 0.0
    slowest = max(jump_rate / (2 * math.pi), math.pi * _temperature(lead.distribution), 1 / job.solver.t_max)
    omega, (emitted, absorbed) = lead.waves(1 / slowest)
    quanta = np.sum((emitted - absorbed) / (omega**2 + slowest**2)).real
    strength = spread * np.abs(over_the_run(lead.coupling, job)).max()
    return float(strength**2 * quanta * min(jump_rate * job.solver.t_max / math.pi, 1))


def _far_off(order: int | None, what: str, cause: str) -> list[Caution]:
    flaw = f"order {order} may leave {what} 10% off or more, since {cause}"
    return [Caution("order-far-off", f"{flaw}: the error bars leave that out. See `inchworm converge`")]


def cold_warnings(job: Job, what: str, order: int | None = None) -> list[Caution]:
    """For currents or spectra. Populations come from all energies, and are good at a low order even in the cold."""
    regime, order = regime_of(job), order or job.solver.max_order
    if order is None or regime.slow_orders < max(_COLD if order > 2 else _COOL, _FAR_OFF_RATIO * order):
        return []
    return _far_off(order, what, f"the leads are cold against their coupling, with Γ/T = {regime.coldness:.3g}")


@remembered
def regime_warnings(job: Job) -> list[Caution]:
    """Whether the columns lie where the job's order is known to be far off."""
    impurity = impurity_of(job)
    for lead in (lead for lead in impurity.leads if not lead.is_fermionic):
        quanta = sum(_dressing(job, lead, channel) for channel in impurity.channels(lead))
        if quanta >= _STRONG and (job.solver.max_order or math.inf) < _ORDERS_PER_QUANTUM * quanta:
            cause = f"lead {lead.name!r} is coupled strongly, with a Huang-Rhys factor of {quanta:.2g}"
            return _far_off(job.solver.max_order, "the columns", cause)
    return cold_warnings(job, "the currents") if current_columns(job) and regime_of(job).is_biased else []
