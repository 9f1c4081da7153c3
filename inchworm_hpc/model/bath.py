"""Bath correlation functions, as sums over quadrature nodes in frequency.

With J = Γ/π, C>(t) = ∫ J (1 − f) e^{−iωt} dω and C<(t) = ∫ J f e^{−iωt} dω. Gauss-Legendre panels shrink
geometrically towards band edges and the Fermi level. The tails of a Lorentzian are turned into the lower
half plane, where e^{−iωt} decays. For bosons, 1 + n and n take the places of 1 − f and f.
"""

import functools

import numpy as np
from numpy.polynomial import chebyshev
from numpy.polynomial.legendre import leggauss

from inchworm_hpc.model.leads import Lead, LevelsLead, LorentzianLead, OhmicLead, TableLead
from inchworm_hpc.model.waves import sum_of_waves

#: The largest (band width) × (time) that is accepted. The number of nodes grows with it.
MAX_PHASE = 1e6
_PHASE_PER_PANEL = 20.0
_DIRECT_STEPS = 64
_gauss_rule = functools.cache(leggauss)


def gauss_panels(left: np.ndarray, right: np.ndarray, points: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights of a Gauss-Legendre rule on each of the intervals."""
    nodes, weights = _gauss_rule(points)
    half = (right - left)[:, None] / 2
    return (left[:, None] + half * (nodes + 1)).ravel(), (half * weights).ravel()


def _graded(first: float, last: float) -> np.ndarray:
    return np.append(0, first * 2.0 ** np.arange(np.ceil(np.log2(max(last / first, 1))) + 1))


def _nodes(lead: Lead, horizon: float) -> tuple[np.ndarray, np.ndarray]:
    """Frequencies and weights J dω that serve for 0 ≤ t ≤ horizon."""
    if isinstance(lead, LevelsLead):
        return np.array(lead.energies), np.array(lead.couplings) ** 2
    low, high = lead._support()
    cuts = [np.linspace(low, high, int((high - low) * horizon / _PHASE_PER_PANEL) + 2)]
    thermal = [(lead.mu, 1 / lead.beta)] if lead.beta else []
    for position, width in lead._features() + thermal:
        distances = _graded(max(width, 1e-12 * (high - low)), high - low)
        cuts += [position - distances, position + distances]
    if isinstance(lead, TableLead):
        cuts.append(np.array(lead.omega))  # no panel spans a kink or a jump
    edges = np.unique(np.clip(np.concatenate(cuts), low, high))
    left, right = edges[:-1], edges[1:]
    # The many rows of a fine table are linear, so four points do where e^{−iωt} and f barely change.
    smooth = np.maximum(np.abs(left - lead.mu) / 3, 1 / lead.beta if lead.beta else np.inf)
    narrow = (right - left < 0.4 * np.minimum(1 / horizon, smooth)) & isinstance(lead, TableLead)
    parts = [gauss_panels(left[narrow], right[narrow], 4), gauss_panels(left[~narrow], right[~narrow], 16)]
    if isinstance(lead, OhmicLead):  # Γ n goes as ω^(s−1), so the first panel is integrated over ω^s
        x, weight = gauss_panels(np.zeros(1), np.ones(1), 16)
        first = right[0] * x ** (1 / lead.s)
        parts = [(first, weight * first / (lead.s * x)), gauss_panels(left[1:], right[1:], 16)]
    if isinstance(lead, LorentzianLead):
        edges = _graded(min(lead.width, 1 / horizon) / 16, 1e11 * lead.width)
        radius, weight = gauss_panels(edges[:-1], edges[1:], 16)
        down_right, down_left = np.exp(-0.25j * np.pi), np.exp(-0.75j * np.pi)
        parts += [(high + radius * down_right, weight * down_right), (low + radius * down_left, -weight * down_left)]
    omega, weight = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
    return omega, weight * lead._strength(omega) / np.pi


def _fermi(energy: np.ndarray, beta: float) -> np.ndarray:
    if beta > 1e200:
        return np.heaviside(-energy.real, 0.5)
    return 0.5 - 0.5 * np.tanh(0.5 * beta * energy)


def _bose(energy: np.ndarray, beta: float) -> np.ndarray:
    with np.errstate(over="ignore"):
        return 1 / np.expm1(beta * np.where(energy > 0, energy, np.inf))


def _filling(lead: Lead, omega: np.ndarray) -> np.ndarray:
    """f(ω), or n(ω) for bosons."""
    if lead.beta is None:
        assert isinstance(lead, TableLead) and lead.occupation is not None
        return np.interp(omega, lead.omega, lead.occupation)
    return _bose(omega, lead.beta) if lead.statistics == "bose" else _fermi(omega - lead.mu, lead.beta)


def waves(lead: Lead, horizon: float) -> tuple[np.ndarray, np.ndarray]:
    """Frequencies, and their weights in C> and C< as [2, frequency], that serve for 0 ≤ t ≤ horizon."""
    omega, weight = _nodes(lead, horizon)
    filled = _filling(lead, omega)
    vacant = 1 + filled if lead.statistics == "bose" else 1 - filled
    return omega, weight * np.array([vacant, filled])


def correlations(lead: Lead, starts: np.ndarray, offsets: np.ndarray, heat: bool = False) -> np.ndarray:
    """C> and C< at the times starts[a] + offsets[b] ≥ 0, as [2, a, b]. C(−t) is the conjugate of C(t).

    For `heat`, each frequency is weighted with ω − μ.
    """
    omega, weights = waves(lead, max(starts.max() + offsets.max(), 1e-30))
    if heat:
        weights = weights * (omega - lead.mu)
    values = np.zeros((2, starts.size, offsets.size), complex)
    chunk = max(1, 2**19 // max(starts.size, offsets.size))
    for first in range(0, omega.size, chunk):
        part = slice(first, first + chunk)
        coarse = np.exp(-1j * np.outer(starts, omega[part]))
        fine = np.exp(-1j * np.outer(omega[part], offsets))
        values += coarse @ (fine * weights[:, part, None])
    return values


def correlations_on_steps(lead: Lead, dt: float, steps: int, offsets: np.ndarray, heat: bool = False) -> np.ndarray:
    """`correlations` for the starts 0, dt, ..., (steps − 1) dt and offsets within a step, in near linear time.

    Within a step the functions are smooth, so a few Chebyshev points give all its offsets. Only the tails of a
    Lorentzian make the first steps an exception.
    """
    low, high = lead._support()
    first, points = min(steps, _DIRECT_STEPS) * isinstance(lead, LorentzianLead), 12 + int(2 * max(-low, high) * dt)
    if steps < 8 * first or points > len(offsets):
        return correlations(lead, dt * np.arange(steps), offsets, heat)
    nodes = chebyshev.chebpts1(points)
    within_step = (nodes + 1) / 2 * dt
    if steps < _DIRECT_STEPS:
        at_nodes = correlations(lead, dt * np.arange(steps), within_step, heat)
    else:
        omega, weights = waves(lead, steps * dt)
        weights = weights * (omega - lead.mu) if heat else weights
        shifted = weights[:, None] * np.exp(-1j * np.outer(within_step, omega))
        at_nodes = sum_of_waves(omega * dt, shifted, steps).swapaxes(1, 2)
    to_series = np.linalg.inv(chebyshev.chebvander(nodes, points - 1))
    values = at_nodes @ (chebyshev.chebvander(2 * offsets / dt - 1, points - 1) @ to_series).T
    if first:
        values[:, :first] = correlations(lead, dt * np.arange(first), offsets, heat)
    return values


def scales(lead: Lead) -> tuple[float, float]:
    """The rate at which C(t) changes, as the |ω| below which 70% of the band's core lies; and |C>(0)| + |C<(0)|.

    For fermions the second is Σ |V|².
    """
    low, high = lead._support()
    omega, weights = waves(lead, 100 / max(high - low, 1e-30))
    weight = weights.sum(0)
    real = omega.imag == 0
    order = np.argsort(np.abs(omega[real]))
    total = np.cumsum(weight[real].real[order])
    return float(np.abs(omega[real])[order][np.searchsorted(total, 0.7 * total[-1])]), float(weight.sum().real)
