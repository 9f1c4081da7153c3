"""Any impurity together with a few levels of its leads, solved in their whole Hilbert space.

It shares no code with the solver, not even the reading of operators: Python itself evaluates the tests' own
expressions, on matrices. A system is a job's data, with `modes` and with leads of the band "levels".
"""

from functools import reduce

import numpy as np
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.special import expit

#: The states of an oscillator that are kept.
QUANTA = 8


class Algebra:
    """A matrix for which * is the product, and to which a number adds a multiple of the identity."""

    __array_ufunc__ = None

    def __init__(self, matrix):
        self.matrix = matrix

    def like(self, other):
        return other.matrix if isinstance(other, Algebra) else other * np.eye(len(self.matrix))

    def __add__(self, other):
        return Algebra(self.matrix + self.like(other))

    def __mul__(self, other):
        return Algebra(self.matrix @ self.like(other))

    def __sub__(self, other):
        return self + -other

    def __rsub__(self, other):
        return -self + other

    def __neg__(self):
        return Algebra(-self.matrix)

    def __truediv__(self, number):
        return Algebra(self.matrix / number)

    def __pow__(self, power):
        return Algebra(np.linalg.matrix_power(self.matrix, power))

    __radd__, __rmul__ = __add__, __mul__


def lowering(count):
    """Jordan-Wigner matrices, with the first mode as the first factor."""
    one, sign = np.array([[0.0, 1], [0, 0]]), np.diag([1.0, -1])
    return [reduce(np.kron, [sign] * n + [one] + [np.eye(2)] * (count - n - 1)) for n in range(count)]


def reader(modes):
    """A function that gives the matrix of an expression at a time."""
    c = dict(zip(modes, lowering(len(modes)), strict=True))
    names = {name: getattr(np, name) for name in ("sin", "cos", "tanh", "exp", "sqrt", "pi")}
    names |= {mode: mode for mode in modes} | {
        "c": lambda mode: Algebra(c[mode]),
        "cdag": lambda mode: Algebra(c[mode].T),
        "n": lambda mode: Algebra(c[mode].T @ c[mode]),
        "dag": lambda value: Algebra(value.matrix.conj().T) if isinstance(value, Algebra) else np.conj(value),
    }
    identity = Algebra(np.eye(2 ** len(modes), dtype=complex))
    return lambda text, t=0.0: (identity * eval(str(text), {"__builtins__": {}, "t": t}, names)).matrix


def density(initial, read):
    if isinstance(initial, dict):
        return sum(weight * density(state, read) for state, weight in initial.items())
    vector = read(1 if initial == "empty" else initial)[:, 0]
    return np.outer(vector, vector.conj()) / np.vdot(vector, vector)


class _Level:
    """One level of one channel of a lead."""

    def __init__(self, lead, channel, energy, amplitude):
        self.lead, self.channel, self.energy, self.amplitude = lead, channel, energy, amplitude
        self.is_boson = lead.get("statistics") == "bose"
        quanta = np.arange(QUANTA if self.is_boson else 2)
        self.lowering, self.parity = np.diag(np.sqrt(quanta[1:]), 1), np.diag((1.0 if self.is_boson else -1) ** quanta)
        if self.is_boson:
            ratio = np.exp(-lead["beta"] * energy)
            self.weights = (1 - ratio) * ratio**quanta
        else:
            self.weights = expit(lead["beta"] * (energy - lead.get("mu", 0)) * np.array([1, -1]))


def solve_whole(system, times, forbidden=0):
    """The job's columns, and the Green's functions "lesser" and "greater" as [a, b, t, t′].

    States for which the expression `forbidden` is 1 are projected out.
    """
    model, leads = system["model"], system["leads"]
    read = reader(model["modes"])
    allowed, usual = read(f"1 - {forbidden}"), [f"c({mode})" for mode in model["modes"]]
    levels = [
        _Level(lead, allowed @ read(channel) @ allowed, energy, amplitude)
        for lead in leads
        for channel in lead.get("channels", usual)
        for energy, amplitude in zip(lead["energies"], lead["couplings"], strict=True)
    ]
    identities = [np.eye(len(level.weights)) for level in levels]
    parity = reduce(np.matmul, [read(f"1 - 2*n({mode})") for mode in model["modes"]])

    def tensor(*factors):
        return reduce(lambda left, right: sparse.kron(left, right, "csr"), map(sparse.csr_matrix, factors))

    # For each lead: its energy, its number of quanta, and its coupling to the impurity.
    energy, number, coupling = ({lead["name"]: 0 for lead in leads} for _ in range(3))
    for k, level in enumerate(levels):
        string = [read(1), *identities[:k]] if level.is_boson else [parity, *(other.parity for other in levels[:k])]
        lower, name = tensor(*string, level.lowering, *identities[k + 1 :]), level.lead["name"]
        giving = level.amplitude * lower.T @ tensor(level.channel, *identities)
        energy[name] += level.energy * lower.T @ lower
        number[name] += lower.T @ lower
        coupling[name] += giving + giving.conj().T

    def drive(lead, key, default, t):
        return read(lead.get(key, default), t)[0, 0].real

    def on_impurity(matrix, vectors):
        return (matrix @ vectors.reshape(len(matrix), -1)).reshape(vectors.shape)

    def slope(t, flat):
        u = flat.reshape(size, size)
        total = on_impurity(allowed @ read(model["hamiltonian"], t) @ allowed, u)
        for lead in leads:
            name, voltage, strength = lead["name"], drive(lead, "voltage", 0, t), drive(lead, "coupling", 1, t)
            total += (energy[name] + voltage * number[name] + strength * coupling[name]) @ u
        return -1j * total.ravel()

    rho = tensor(density(model["initial"], read), *(np.diag(level.weights) for level in levels)).toarray()
    size = len(rho)
    start = np.eye(size, dtype=complex).ravel()
    evolutions = solve_ivp(slope, (0, times[-1]), start, "DOP853", times, rtol=1e-7, atol=1e-8).y.T
    evolutions = evolutions.reshape(-1, size, size)

    observables = {f"n_{mode}": f"n({mode})" for mode in model["modes"]} | system.get("observables", {})
    rows = []
    for t, u in zip(times, evolutions, strict=True):
        state = u @ rho @ u.conj().T
        row = {name: np.trace(on_impurity(read(text, t), state)) for name, text in observables.items()}
        for lead in leads:
            name = lead["name"]
            change = -1j * drive(lead, "coupling", 1, t) * (coupling[name] @ state - state @ coupling[name])
            particles, heat = (-each[name].diagonal() @ change.diagonal() for each in (number, energy))
            row |= {f"current_{name}": particles} if lead.get("statistics") != "bose" else {}
            row |= {f"heat_{name}": heat - lead.get("mu", 0) * particles} if lead.get("heat") else {}
        rows.append(row)
    columns = {name: np.array([row[name].real for row in rows]) for name in rows[0]}

    moving = np.array([[u.conj().T @ on_impurity(allowed @ read(c) @ allowed, u) for u in evolutions] for c in usual])
    lesser = 1j * np.tensordot(moving @ rho, moving.conj(), ((2, 3), (2, 3))).swapaxes(1, 2)
    greater = -1j * np.tensordot(rho @ moving, moving.conj(), ((2, 3), (2, 3))).swapaxes(1, 2)
    return columns, {"lesser": lesser, "greater": greater}
