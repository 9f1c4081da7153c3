"""The exact occupation of a level at U = 0 on the flat band of Figure 4, from its one-particle wave function.

The band is a grid of levels ε_k with V_k² = Γ(ε_k) Δε / π. If ψ is the dot's row of the time evolution,
n(t) = |ψ_d|² n(0) + Σ_k |ψ_k|² f(ε_k).
"""

import numpy as np
from scipy.integrate import solve_ivp
from scipy.special import expit

import inchworm_hpc as iw

#: The grid recurs after 2π/Δε, which is 57 for these jobs.
LEVELS = 200


def field(t: float) -> float:
    """That of figure4_U0.toml."""
    return 2 * np.sin(5 * t)


def occupations(job: iw.Job, times: np.ndarray, spin: str, factor: float) -> dict[bool, np.ndarray]:
    """n(t) for one spin, by whether it is occupied at first, with Γ multiplied by the factor."""
    (lead,) = job.leads
    edge = lead.cutoff + 10 / lead.nu
    energies, spacing = np.linspace(-edge, edge, LEVELS, retstep=True)
    gamma = factor * lead.gamma * expit(lead.nu * (lead.cutoff - energies)) * expit(lead.nu * (lead.cutoff + energies))
    couplings = np.sqrt(gamma * spacing / np.pi)
    filling = expit(-lead.beta * (energies - lead.mu))
    sign, size = (1 if spin == "up" else -1), LEVELS + 1

    def slope(t: float, flat: np.ndarray) -> np.ndarray:
        evolution = flat.reshape(size, size)
        dot, band = evolution[0], evolution[1:]
        on_dot = (job.model.epsilon + sign * field(t)) * dot + couplings @ band
        on_band = energies[:, None] * band + np.outer(couplings, dot)
        return -1j * np.vstack([on_dot, on_band]).ravel()

    start = np.eye(size, dtype=complex).ravel()
    solution = solve_ivp(slope, (0, times[-1]), start, "DOP853", times, rtol=1e-7, atol=1e-9)
    weights = np.abs(solution.y[:size]) ** 2
    from_band = filling @ weights[1:]
    return {False: from_band, True: from_band + weights[0]}
