"""The bare propagator U(t, t′) = T exp(−i ∫ H dt) of the isolated impurity, which the step treats exactly."""

from collections.abc import Callable

import numpy as np

from inchworm_hpc.contour.layout import Layout
from inchworm_hpc.contour.step.quadrature import STENCIL
from inchworm_hpc.contour.step.scheme import AHEAD
from inchworm_hpc.diagrams.rules import NONE
from inchworm_hpc.physics.drives import TimeOperator, adjoint
from inchworm_hpc.physics.integration import gauss_panels
from inchworm_hpc.sampling.tables import FINE

#: A drive has jumped after this share of a step.
JUST_AFTER = 1e-6
_NUMBERS_AT_ONCE = 1 << 20


def _exponential(hermitian: np.ndarray, times: np.ndarray | float = 1.0) -> np.ndarray:
    """exp(−i H t)."""
    energies, states = np.linalg.eigh(hermitian)
    return (states * np.exp(-1j * energies * times)[..., None, :]) @ adjoint(states)


def running_integral(function: Callable[[np.ndarray], np.ndarray], edges: np.ndarray) -> np.ndarray:
    """The integral from the first of the even edges to each, from two Gauss points between each two of them."""
    points, _ = gauss_panels(edges[:-1], edges[1:], 2)
    values = function(points)
    parts = values.reshape(*values.shape[:-1], -1, 2).sum(-1) * ((edges[1] - edges[0]) / 2)
    return np.concatenate([np.zeros_like(parts[..., :1]), np.cumsum(parts, -1)], -1)


def phases(hamiltonian: TimeOperator, dt: float, steps: int) -> np.ndarray:
    """[state, fine time]: the integrals of the diagonal of H."""
    edges = np.arange(FINE * steps + 1) * (dt / FINE)
    return np.einsum("nii,nt->it", hamiltonian.matrices, running_integral(hamiltonian.coefficients, edges)).real


def _single_steps(hamiltonian: TimeOperator, dt: float, rows: np.ndarray) -> np.ndarray:
    """U over the step from each row, by the fourth-order Magnus formula on the fine grid."""
    width = dt / FINE
    left = (FINE * rows[:, None] + np.arange(FINE)).ravel() * width
    values = hamiltonian.at(gauss_panels(left, left + width, 2)[0]) * width
    early, late = values[::2], values[1::2]
    factors = _exponential((early + late) / 2 - 1j * np.sqrt(3) / 12 * (late @ early - early @ late))
    while len(factors) > len(rows):
        factors = factors[1::2] @ factors[::2]
    return factors


def _from_the_start(hamiltonian: TimeOperator, dt: float, steps: int) -> np.ndarray:
    """[row, state, state]: U(t, 0), for the H of one block."""
    size = hamiltonian.size
    if hamiltonian.is_constant:
        return _exponential(hamiltonian.at(np.zeros(1))[0], dt * np.arange(steps + 1)[:, None])
    if size == 1:
        return np.exp(-1j * phases(hamiltonian, dt, steps)[0, ::FINE, None, None])
    found = [np.eye(size, dtype=complex)]
    for rows in np.array_split(np.arange(steps), min(steps, 1 + 2 * FINE * steps * size**2 // _NUMBERS_AT_ONCE)):
        for factor in _single_steps(hamiltonian, dt, rows):
            found.append(factor @ found[-1])
    return np.array(found)


def _jump(hamiltonian: TimeOperator, dt: float) -> np.ndarray:
    """The amount by which H jumps where its drives begin."""
    before, after = hamiltonian.at(hamiltonian.delay + dt * np.array([0, JUST_AFTER]))
    return after - before


def bare_propagators(hamiltonian: TimeOperator, layout: Layout, dt: float, steps: int) -> np.ndarray:
    """[row, AHEAD + back, slot of G]: U(row, row − back). Where that leaves the grid, the value means nothing.

    If H jumps by ΔH where its drives begin, every propagator has a kink there. A sum over the grid then misses Δt²/12
    times the change of slope, by the Euler-Maclaurin formula. Multiplying that one node by exp(−iΔH Δt/12) puts it
    back, in all integrals at once. The row itself is then no result.
    """
    _, rows, columns = (values[: layout.g_size] for values in layout.elements)
    found = np.zeros((steps + 1, AHEAD + STENCIL, layout.g_size), complex)
    for block in np.unique(layout.slots[0, rows] != NONE, axis=0):
        states, slots = np.flatnonzero(block), np.flatnonzero(block[rows])
        evolution = _from_the_start(hamiltonian.within(states), dt, steps)
        if zero_row := round(hamiltonian.delay / dt):
            evolution[zero_row] = _exponential(_jump(hamiltonian.within(states), dt), dt / 12) @ evolution[zero_row]
        i, j = np.searchsorted(states, rows[slots]), np.searchsorted(states, columns[slots])
        for back in range(-AHEAD, STENCIL):
            found[:, AHEAD + back, slots] = (evolution @ adjoint(np.roll(evolution, back, 0)))[:, i, j]
        found[:, AHEAD, slots] = i == j
    return found
