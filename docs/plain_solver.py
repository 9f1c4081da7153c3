"""A plain inchworm solver, to be read beside Cohen, Gull, Reichman and Millis, Phys. Rev. Lett. 115, 266802 (2015).

The paper extends its propagator by a finite step from t_↑ to t_f. In the limit of small steps only the last vertex
of a diagram lies after t_↑, so the diagrams are the connected ones, and the step becomes a differential equation:

    ∂G(t_f, t_i)/∂t_f = −i H(t_f) G(t_f, t_i) + D(t_f, t_i),    D(t_f, t_i) = ∫ Σ(t_f, s) G(s, t_i) ds.

G is the propagator of Eq. (1), H the impurity's Hamiltonian, Σ the self-energy, and D the memory integral, whose s
runs along the Keldysh contour from t_i to t_f. The contour goes back in time on the bra branch, passes ρ(0), and goes
forward on the ket branch. Where G passes ρ(0) it is called K, and the density matrix is ρ(t) = K(t, t).

All integrals use the trapezoid rule, so there is no noise, and the error is of order dt². docs/plain_solver.md is a
guide to this file, and `python docs/plain_solver.py` runs the example at its end.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

Array = np.ndarray
Pair = tuple[int, int]  #: The two vertices of a line, as (earlier, later). Vertices are numbered along the contour.
CORRECTIONS = 3  #: How often a step is repeated with its own result. Three times leave an error of order dt⁴.


class Line(NamedTuple):
    """A hybridization line, a wiggly line of the paper's Fig. 1: the operators at its two ends, and its function.

    Let the bath couple to the operator `later` through X, and to `earlier` through Y. With these at the real times
    t and t′, `hybridization(t, t′, across)` is ⟨X(t) Y(t′)⟩ if both ends lie on one branch of the contour, and
    ⟨Y(t′) X(t)⟩ if the line goes across ρ(0). Its three arguments are arrays that broadcast together.
    """

    later: Array
    earlier: Array
    hybridization: Callable[[Array, Array, Array], Array]
    is_fermion: bool = True


class Solution(NamedTuple):
    """The propagators at the grid's `times`. The last two axes of each array are the impurity's states."""

    times: Array
    G: Array  #: G[n, m] leads from times[m] to times[n] on the ket branch. It is zero for n < m.
    K: Array  #: K[n, m] leads from times[m] on the bra branch, through ρ(0), to times[n] on the ket branch.
    density_matrix: Array  #: density_matrix[n] is ρ(times[n]) = K[n, n].


def dagger(matrices: Array) -> Array:
    """Return the adjoint of a matrix, or of each matrix in an array."""
    return matrices.conj().swapaxes(-1, -2)


def fermi_lines(operator: Array, greater: Callable[[Array], Array], lesser: Callable[[Array], Array]) -> list[Line]:
    """Return the two lines of the coupling Σ_k V_k (a†_k O + O† a_k) in Eq. (2), where the `operator` O is d_σ.

    The bath enters through its empty levels, as greater(t) = C>(t) = Σ_k V_k² (1 − f_k) exp(−iε_k t), and through
    its filled levels, as lesser(t) = C<(t) = Σ_k V_k² f_k exp(−iε_k t). Here f_k is the Fermi function at ε_k.
    """

    def annihilated_first(t: Array, t_prime: Array, across: Array) -> Array:
        return np.where(across, lesser(t - t_prime), greater(t - t_prime))

    def created_first(t: Array, t_prime: Array, across: Array) -> Array:
        return np.where(across, greater(t_prime - t), lesser(t_prime - t))

    adjoint = dagger(operator)
    return [Line(adjoint, operator, annihilated_first), Line(operator, adjoint, created_first)]


def bose_lines(operator: Array, correlation: Callable[[Array], Array]) -> list[Line]:
    """Return the one line of the coupling O X, where X = Σ_k V_k (b_k + b†_k) and correlation(t) = ⟨X(t) X(0)⟩."""

    def hybridization(t: Array, t_prime: Array, across: Array) -> Array:
        return np.where(across, correlation(t_prime - t), correlation(t - t_prime))

    return [Line(operator, operator, hybridization, is_fermion=False)]


def pairings(vertices: Sequence[int]) -> Iterator[list[Pair]]:
    """List all ways to join the vertices in pairs. These are the diagrams of the bare expansion, Fig. 1(a)."""
    if not vertices:
        yield []
    for partner in vertices[1:]:
        others = [vertex for vertex in vertices[1:] if vertex != partner]
        for rest in pairings(others):
            yield [(vertices[0], partner), *rest]


def cross(one: Pair, other: Pair) -> bool:
    """Tell whether two lines cross, which they do if just one end of the other lies between the ends of the one."""
    return (one[0] < other[0] < one[1]) != (one[0] < other[1] < one[1])


def is_connected(pairing: list[Pair]) -> bool:
    """Tell whether crossings tie every line to the line of the last vertex, as in diagram 3 of Fig. 1(c).

    A group of lines that is not tied to it is already part of a known propagator, and must not be counted again.
    """
    tied = {max(pairing, key=lambda pair: pair[1])}
    for _ in pairing:
        tied |= {pair for pair in pairing if any(cross(pair, other) for other in tied)}
    return len(tied) == len(pairing)


def connected_diagrams(max_order: int) -> list[list[Pair]]:
    """List the self-energy's diagrams of up to `max_order` lines. Order 1 is the non-crossing approximation."""
    return [pairing for n in range(1, max_order + 1) for pairing in pairings(range(2 * n)) if is_connected(pairing)]


def keldysh_contour(points: int, dt: float) -> tuple[Array, Array]:
    """Return the real times t_f, …, dt, 0, 0, dt, …, t_f of the contour's points, and which are on the ket branch."""
    branch = dt * np.arange(points // 2)
    return np.concatenate([branch[::-1], branch]), np.repeat([False, True], len(branch))


def trapezoid_weights(times: Array) -> Array:
    """Return weights[s, start], the weight of the point s in an integral from `start` to the end of the contour."""
    weights = np.zeros((len(times), len(times)))
    for point in range(len(times) - 1):
        length = abs(times[point + 1] - times[point])
        # This interval lies in every integral that starts at or before it, and gives half its length to each end.
        weights[point : point + 2, : point + 1] += length / 2
    return weights


def self_energy(propagator: Array, lines: Sequence[Line], diagrams: list[list[Pair]], dt: float) -> Array:
    """Return Σ(t_f, s) for each point s of the contour, whose last point is t_f.

    A diagram with its vertices at s = s_0 ≤ s_1 ≤ … ≤ s_m = t_f along the contour contributes

        ∫ ds_1 … ds_(m−1)  O_m G(s_m, s_(m−1)) … O_1 G(s_1, s_0) O_0  ×  the hybridization of each line,

    times −i for each ket vertex, +i for each bra vertex, and −1 for each crossing of two Fermi lines. Each pair of
    vertices may be joined by any of the `lines`, which supplies their operators O. We write down each factor with
    its indices, and np.einsum sums over all indices but those of the result. The paper samples this sum instead.
    """
    times, is_ket = keldysh_contour(len(propagator), dt)
    across = is_ket[:, None] != is_ket
    vertex_factor = np.where(is_ket, -1j, 1j)
    hybridization = np.array([line.hybridization(times[:, None], times, across) for line in lines])
    line_value = hybridization * vertex_factor[:, None] * vertex_factor  # [line, later point, earlier point]
    later_operator = np.array([line.later for line in lines])
    earlier_operator = np.array([line.earlier for line in lines])
    crossing_sign = np.array([[-1 if a.is_fermion and b.is_fermion else 1 for a in lines] for b in lines])
    # A vertex is integrated from the vertex before it to t_f, so its weight goes with the propagator between the two.
    weighted_propagator = trapezoid_weights(times)[:, :, None, None] * propagator

    total = np.zeros_like(propagator[-1])
    for pairing in diagrams:
        last = 2 * len(pairing) - 1
        # Each vertex has three indices: its point on the contour, and the impurity's states before and after it.
        point, before, after = np.arange(3 * (last + 1)).reshape(3, -1).tolist()
        # Each pair has one index, which says which of the lines joins it.
        kind = {pair: 3 * (last + 1) + number for number, pair in enumerate(pairing)}

        factors: list[Any] = []
        for vertex in range(1, last):
            factors += [weighted_propagator, [point[vertex], point[vertex - 1], before[vertex], after[vertex - 1]]]
        factors += [propagator[-1], [point[last - 1], before[last], after[last - 1]]]  # The last vertex is at t_f.
        for pair in pairing:
            earlier, later = pair
            factors += [earlier_operator, [kind[pair], after[earlier], before[earlier]]]
            factors += [later_operator, [kind[pair], after[later], before[later]]]
            if later == last:
                factors += [line_value[:, -1], [kind[pair], point[earlier]]]
            else:
                factors += [line_value, [kind[pair], point[later], point[earlier]]]
        for one, other in combinations(pairing, 2):
            if cross(one, other):
                factors += [crossing_sign, [kind[one], kind[other]]]
        # `optimize` lets numpy choose the order of the sums, with at most 10⁸ numbers in a partial result.
        total += np.einsum(*factors, [point[0], after[last], before[0]], optimize=("greedy", 10**8))
    return total


def memory_integral(sigma: Array, propagator: Array, dt: float) -> Array:
    """Return D(t_f, t_i) = ∫ Σ(t_f, s) G(s, t_i) ds for each point t_i of the contour, where `sigma` is Σ(t_f, s)."""
    times, _ = keldysh_contour(len(propagator), dt)
    return np.einsum("si,sab,sibc->iac", trapezoid_weights(times), sigma, propagator)


def bare_propagator(hamiltonian: Array, dt: float) -> Array:
    """Return exp(−i H dt), the propagator of the isolated impurity over one step. It is a thin line of Fig. 1."""
    energies, states = np.linalg.eigh(hamiltonian)
    return states @ np.diag(np.exp(-1j * energies * dt)) @ dagger(states)


def inch(known: Array, bare: Array, old_memory: Array, new_memory: Array, dt: float) -> Array:
    """Return the propagator on a contour that is one step longer at both ends than that of the `known` one.

    With U for the `bare` propagator from t_↑ to t_f = t_↑ + dt, the trapezoid rule gives the new row as

        G(t_f, t_i) = U [G(t_↑, t_i) + dt/2 D(t_↑, t_i)] + dt/2 D(t_f, t_i).

    The two memory integrals are `old_memory` and `new_memory`, each for all t_i of its own contour.
    """
    row = bare @ (known[-1] + dt / 2 * old_memory) + dt / 2 * new_memory[1:-1]

    # In ρ(t) = K(t, t) both ends of the contour move, so dρ/dt = −i[H, ρ] + D + D†.
    old_rate = old_memory[0] + dagger(old_memory[0])
    new_rate = new_memory[0] + dagger(new_memory[0])
    density_matrix = bare @ (known[-1, 0] + dt / 2 * old_rate) @ dagger(bare) + dt / 2 * new_rate

    propagator = np.pad(known, [(1, 1), (1, 1), (0, 0), (0, 0)])
    propagator[-1, 1:-1] = row
    propagator[1:-1, 0] = dagger(row[::-1])  # Exchanging the two branches gives the adjoint.
    propagator[-1, 0] = density_matrix
    propagator[0, 0] = propagator[-1, -1] = np.eye(len(bare))
    return propagator


def solve(
    hamiltonian: Callable[[float], Array], initial: Array, lines: Sequence[Line], dt: float, steps: int, max_order: int
) -> Solution:
    """Inch from the density matrix `initial` at t = 0 to t = steps × dt, with diagrams of up to `max_order` lines."""
    diagrams = connected_diagrams(max_order)
    # propagator[f, i] leads from the point i of the contour to the point f. At first each branch has only t = 0.
    identity = np.eye(len(initial), dtype=complex)
    propagator = np.array([[identity, 0 * identity], [initial, identity]])
    memory = np.zeros_like(propagator[-1])
    for step in range(steps):
        known, old_memory = propagator, memory
        bare = bare_propagator(hamiltonian((step + 0.5) * dt), dt)
        # The new memory integral depends on the new row. So we first guess that it is the old one, and then correct.
        memory = np.pad(old_memory, [(1, 1), (0, 0), (0, 0)], mode="edge")
        propagator = inch(known, bare, old_memory, memory, dt)
        for _ in range(CORRECTIONS):
            sigma = self_energy(propagator, lines, diagrams, dt) if lines else np.zeros_like(memory)
            memory = memory_integral(sigma, propagator, dt)
            propagator = inch(known, bare, old_memory, memory, dt)
    grid = np.arange(steps + 1)
    ket, bra = steps + 1 + grid, steps - grid
    return Solution(dt * grid, propagator[np.ix_(ket, ket)], propagator[np.ix_(ket, bra)], propagator[ket, bra])


def anderson_example(dt: float = 0.05, steps: int = 20, max_order: int = 2) -> Solution:
    """Solve the quench of Fig. 2: Eq. (2) with U = −2ε = 8 and β = 50 in units of Γ, starting with one spin up."""
    # The states are empty, up, down and double, which is d†_↓ d†_↑ |empty⟩.
    d_up = np.array([[0, 1, 0, 0], [0, 0, 0, 0], [0, 0, 0, -1], [0, 0, 0, 0]])
    d_down = np.array([[0, 0, 1, 0], [0, 0, 0, 1], [0, 0, 0, 0], [0, 0, 0, 0]])
    # Closely spaced levels stand for the flat band. Its Γ(ω) is π Σ_k V_k² δ(ω − ε_k), as docs/paper.md explains.
    levels, spacing = np.linspace(-12, 12, 601, retstep=True)
    v_squared = spacing / np.pi / (1 + np.exp(10 * (levels - 10))) / (1 + np.exp(-10 * (levels + 10)))
    filling = 1 / (1 + np.exp(50 * levels))
    lags = dt * np.arange(-steps, steps + 1)  # C> and C< are tabulated once, at every time difference of the grid.
    waves = np.exp(-1j * np.outer(lags, levels))
    greater: Any = partial(np.interp, xp=lags, fp=waves @ (v_squared * (1 - filling)))
    lesser: Any = partial(np.interp, xp=lags, fp=waves @ (v_squared * filling))
    lines = fermi_lines(d_up, greater, lesser) + fermi_lines(d_down, greater, lesser)
    return solve(lambda t: np.diag([0, -4, -4, 0]), np.diag([0, 1, 0, 0]), lines, dt, steps, max_order)


if __name__ == "__main__":
    solution = anderson_example()
    print("   t   empty      up    down  double")
    for time, density_matrix in zip(solution.times, solution.density_matrix, strict=True):
        print(f"{time:4.2f}", *(f"{population:7.4f}" for population in density_matrix.diagonal().real))
