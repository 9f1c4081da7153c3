"""Exact solutions that share no code with the solver.

A system is a dict with U, epsilon, field, initial and leads. A lead has energies, couplings, beta, mu, and
optionally voltage and coupling. Anything that may be driven is a number or a function of t.
"""

from functools import reduce

import numpy as np
from scipy.integrate import solve_ivp
from scipy.special import expit

STATES = ("empty", "up", "down", "double")


def at(value, t):
    return value(t) if callable(value) else value


def occupations(lead):
    energy = np.array(lead["energies"]) - lead.get("mu", 0)
    return (energy < 0) * 1.0 if np.isinf(lead["beta"]) else expit(-lead["beta"] * energy)


def discretised(gamma, edges, points=60):
    """Levels that stand for the band gamma(ω): a Gauss-Legendre grid between each two edges."""
    x, w = np.polynomial.legendre.leggauss(points)
    half, middle = np.diff(edges)[:, None] / 2, (np.array(edges[1:]) + edges[:-1])[:, None] / 2
    energies = (middle + half * x).ravel()
    return {"energies": energies, "couplings": np.sqrt(gamma(energies) * (half * w).ravel() / np.pi)}


def evolution(hamiltonian, size, times):
    def slope(t, u):
        return -1j * (hamiltonian(t) @ u.reshape(size, size)).ravel()

    start = np.eye(size, dtype=complex).ravel()
    found = solve_ivp(slope, (0, times[-1]), start, "DOP853", times, rtol=1e-10, atol=1e-11)
    return found.y.T.reshape(-1, size, size)


def full_diagonalisation(system, times):
    """Columns as in the export, and lesser and greater as [spin, t, t′], from the whole Fock space."""
    leads = system["leads"]
    modes = 2 + 2 * sum(len(lead["energies"]) for lead in leads)
    lower, parity = np.array([[0.0, 1], [0, 0]]), np.diag([1.0, -1])
    c = [reduce(np.kron, [parity] * m + [lower] + [np.eye(2)] * (modes - m - 1)) for m in range(modes)]
    n = [op.T @ op for op in c]
    one = np.eye(2**modes)
    projectors = dict(zip(STATES, [a @ b for b in (one - n[1], n[1]) for a in (one - n[0], n[0])], strict=True))
    initial = system["initial"] if isinstance(system["initial"], dict) else {system["initial"]: 1}
    rho, mode, parts = sum(weight * projectors[name] for name, weight in initial.items()), 2, []
    for lead in leads:
        levels = count = hopping = 0 * one
        for energy, amplitude, f in zip(lead["energies"], lead["couplings"], occupations(lead), strict=True):
            for spin in range(2):
                levels, count = levels + energy * n[mode], count + n[mode]
                hopping = hopping + amplitude * (c[mode].T @ c[spin] + c[spin].T @ c[mode])
                rho, mode = rho @ (f * n[mode] + (1 - f) * (one - n[mode])), mode + 1
        parts.append((levels, count, hopping))

    def hamiltonian(t):
        h = at(system["epsilon"], t) * (n[0] + n[1]) + at(system.get("field", 0), t) * (n[0] - n[1])
        h = h + at(system["U"], t) * projectors["double"]
        for lead, (levels, count, hopping) in zip(leads, parts, strict=True):
            h = h + levels + at(lead.get("voltage", 0), t) * count + at(lead.get("coupling", 1), t) * hopping
        return h

    u = evolution(hamiltonian, len(one), times)
    back = u.conj().swapaxes(1, 2)
    states = u @ rho @ back
    found = {name: np.einsum("tab,ba->t", states, op).real for name, op in projectors.items()}
    for lead, (_, _, hopping) in zip(leads, parts, strict=True):
        flow = 1j * (hopping @ (n[0] + n[1]) - (n[0] + n[1]) @ hopping)
        strength = np.array([at(lead.get("coupling", 1), t) for t in times])
        found[f"current_{lead['name']}"] = strength * np.einsum("tab,ba->t", states, flow).real
    moving = [back @ c[spin] @ u for spin in range(2)]
    lesser = [1j * np.einsum("tab,sab->ts", d @ rho, d.conj()) for d in moving]
    greater = [-1j * np.einsum("tab,sab->ts", rho @ d, d.conj()) for d in moving]
    return found, {"lesser": np.array(lesser), "greater": np.array(greater)}


def free_fermions(system, times):
    """The same for U = 0 and a pure initial state, from one-particle wave functions."""
    leads = system["leads"]
    owner = np.concatenate([[k] * len(lead["energies"]) for k, lead in enumerate(leads)])
    energies, couplings = (np.concatenate([lead[key] for lead in leads]) for key in ("energies", "couplings"))

    def per_level(key, default, t):
        return np.array([at(lead.get(key, default), t) for lead in leads])[owner]

    filling, green = [], {"lesser": [], "greater": []}
    found = {f"current_{lead['name']}": 0 for lead in leads}
    for sign, name in ((1, "up"), (-1, "down")):

        def hamiltonian(t, sign=sign):
            level = at(system["epsilon"], t) + sign * at(system.get("field", 0), t)
            h = np.diag(np.append(level, energies + per_level("voltage", 0, t)))
            h[0, 1:] = h[1:, 0] = couplings * per_level("coupling", 1, t)
            return h

        u = evolution(hamiltonian, len(energies) + 1, times)
        f = np.concatenate([[system["initial"] in (name, "double")], *map(occupations, leads)])
        green["lesser"].append(1j * (u[:, 0] * f) @ u[:, 0].conj().T)
        green["greater"].append(-1j * (u[:, 0] * (1 - f)) @ u[:, 0].conj().T)
        coherence = np.einsum("tkm,tm->tk", u, f * u[:, 0].conj())  # ⟨d† c_k⟩
        filling.append(coherence[:, 0].real)
        flows = 2 * np.array([hamiltonian(t)[0, 1:] for t in times]) * coherence[:, 1:].imag
        for k, lead in enumerate(leads):
            found[f"current_{lead['name']}"] += flows[:, owner == k].sum(1)
    up, down = filling
    found |= {"empty": (1 - up) * (1 - down), "up": up * (1 - down), "down": (1 - up) * down, "double": up * down}
    return found, {name: np.array(values) for name, values in green.items()}
