"""The fast solver against the plain one, order by order, and the plain one against exact solutions.

The two solvers share no code. At one order they solve the same equations, so they must agree far better than either
agrees with the next order. The plain solver's error is a series in dt², and is removed by Richardson extrapolation.
"""

import functools
import itertools
import runpy
from collections.abc import Callable
from typing import NamedTuple

import exact
import numpy as np
import plain_solver as plain
import pytest
from pairings import kept_pairings
from scipy.linalg import expm
from threadpoolctl import threadpool_limits

import inchworm_hpc as iw

#: The time at which the solvers are compared.
T_MAX = 1.0
#: For each order, the numbers of steps of the plain solver that are extrapolated.
STEPS = {1: (8, 16, 24), 2: (4, 8, 12), 3: (2, 3, 4, 5)}
#: For each order, how far the solvers may differ. It is set by what the extrapolation leaves, and not by the noise.
TOLERANCE = {1: 2e-7, 2: 1e-5, 3: 2.5e-5}

# Two modes, in the basis |0⟩, c†_a|0⟩, c†_b|0⟩, c†_a c†_b|0⟩. In the Anderson model they are up and down.
LOWER = np.array([[0.0, 1], [0, 0]])
C_A, C_B = np.kron(np.diag([1, -1]), LOWER), np.kron(LOWER, np.eye(2))
N_A, N_B, HOP = C_A.T @ C_A, C_B.T @ C_B, C_A.T @ C_B
POPULATIONS = {name: np.diag(row) for name, row in zip(exact.STATES, np.eye(4), strict=True)}

FERMI_LEAD = {"name": "bath", "energies": [-0.6, 0.4], "couplings": [0.6, 0.7], "beta": 2.0, "mu": 0.2}
BOSE_LEAD = {"name": "phonons", "energies": [0.9], "couplings": [0.5], "beta": 1.5}


def waves(weights, energies):
    """The function t → Σ_k weight_k exp(−i energy_k t)."""
    return lambda t: np.exp(-1j * t[..., None] * np.array(energies)) @ weights


def fermi_lines(operator, lead=FERMI_LEAD):
    v_squared, filling = np.square(lead["couplings"]), exact.occupations(lead)
    greater, lesser = (waves(v_squared * weight, lead["energies"]) for weight in (1 - filling, filling))
    return plain.fermi_lines(operator, greater, lesser)


def bose_lines(operator, lead=BOSE_LEAD):
    v_squared, quanta = np.square(lead["couplings"]), 1 / np.expm1(lead["beta"] * np.array(lead["energies"]))
    emission, absorption = (waves(v_squared * weight, lead["energies"]) for weight in (quanta + 1, quanta))
    return plain.bose_lines(operator, lambda t: emission(t) + absorption(-t))


class Case(NamedTuple):
    """One system, written down twice: as matrices for the plain solver, and as sections of a job for the fast one."""

    hamiltonian: Callable
    initial: np.ndarray
    lines: list
    observables: dict
    job: dict


def anderson(field, field_in_job):
    return Case(
        hamiltonian=lambda t: -0.5 * (N_A + N_B) + field(t) * (N_A - N_B) + 1.5 * N_A @ N_B,
        initial=POPULATIONS["up"],
        lines=fermi_lines(C_A) + fermi_lines(C_B),
        observables=POPULATIONS,
        job={
            "model": {"U": 1.5, "epsilon": -0.5, "field": field_in_job, "initial": "up"},
            "leads": [FERMI_LEAD | {"band": "levels"}],
        },
    )


def oscillating_field(t):
    return 0.8 * np.sin(2 * t)


#: Two modes with a driven hopping start in a superposition. They share a Fermi lead, with a flux, and a Bose lead.
GENERAL = Case(
    hamiltonian=lambda t: 0.4 * N_A - 0.3 * N_B + N_A @ N_B + 0.6 * np.cos(t) * (HOP + HOP.T),
    initial=np.outer([0, 1, 1j, 0], [0, 1, -1j, 0]) / 2,
    lines=fermi_lines(C_A + 0.5j * C_B) + bose_lines(N_A - N_B),
    observables={"n_a": N_A, "n_b": N_B, "both": N_A @ N_B, "hop": HOP + HOP.T, "flow": 1j * (HOP - HOP.T)},
    job={
        "model": {
            "modes": ["a", "b"],
            "hamiltonian": "0.4*n(a) - 0.3*n(b) + n(a)*n(b) + 0.6*cos(t)*(cdag(a)*c(b) + cdag(b)*c(a))",
            "initial": "cdag(a) + 1j*cdag(b)",
        },
        "leads": [
            FERMI_LEAD | {"band": "levels", "channels": ["c(a) + 0.5j*c(b)"]},
            BOSE_LEAD | {"band": "levels", "statistics": "bose", "channels": ["n(a) - n(b)"]},
        ],
        "observables": {
            "both": "n(a)*n(b)",
            "hop": "cdag(a)*c(b) + cdag(b)*c(a)",
            "flow": "1j*(cdag(a)*c(b) - cdag(b)*c(a))",
        },
    },
)
CASES = {"static": anderson(lambda t: 0, 0), "driven": anderson(oscillating_field, "0.8*sin(2*t)"), "general": GENERAL}


@pytest.fixture(autouse=True, scope="module")
def one_thread():
    """The plain solver's matrices are so small that more threads only wait for each other."""
    with threadpool_limits(1):
        yield


def distance(one, other):
    return np.abs(one - other).max()


@functools.cache
def plain_values(name, order):
    """The plain solver's observables at T_MAX, from the polynomial in dt² through its results, at dt = 0."""
    case, values = CASES[name], []
    for steps in STEPS[order]:
        solution = plain.solve(case.hamiltonian, case.initial, case.lines, T_MAX / steps, steps, order)
        values.append([np.trace(operator @ solution.density_matrix[-1]).real for operator in case.observables.values()])
    return np.polynomial.polynomial.polyfit(1 / np.square(STEPS[order]), values, len(values) - 1)[0]


@functools.cache
def fast_values(name, order):
    """The fast solver's observables at T_MAX, and their standard errors."""
    case, solver = CASES[name], {"t_max": T_MAX, "dt": 0.025, "max_order": order, "samples": 256, "seed": 1}
    result = iw.solve(iw.Job(**case.job, solver=solver))
    return [np.array([read(column)[-1] for column in case.observables]) for read in (result.mean, result.error)]


@pytest.mark.parametrize("order", [1, 2, pytest.param(3, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", CASES)
def test_the_fast_solver_agrees_at_the_same_order_and_at_no_other(name, order):
    mean, error = fast_values(name, order)
    assert distance(plain_values(name, order), mean) < TOLERANCE[order]
    assert error.max() < TOLERANCE[order] / 10
    for neighbour in {order - 1, order + 1} - {0}:
        assert distance(plain_values(name, order), fast_values(name, neighbour)[0]) > 20 * TOLERANCE[order]


@pytest.mark.slow
def test_the_orders_converge_to_the_exact_solution():
    """The driven Anderson model, whose lead has two levels for each spin, is solved in its whole Fock space."""
    system = {"U": 1.5, "epsilon": -0.5, "field": oscillating_field, "initial": "up", "leads": [FERMI_LEAD]}
    columns, _ = exact.full_diagonalisation(system, np.array([0, T_MAX]))
    truth = np.array([columns[state][-1] for state in POPULATIONS])
    first, second, third = (distance(plain_values("driven", order), truth) for order in (1, 2, 3))
    assert first > second > third and third < 1e-3


@pytest.mark.parametrize("order", [1, 2, 3, 4, 5])
def test_the_listed_diagrams_are_the_connected_ones(order):
    listed = [tuple(pairing) for pairing in plain.connected_diagrams(order) if len(pairing) == order]
    assert sorted(listed) == sorted(kept_pairings(order))
    assert len(listed) == {1: 1, 2: 1, 3: 4, 4: 27, 5: 248}[order]


def test_a_line_may_join_two_different_operators():
    """The two lines of the channel c_a + 0.5i c_b are the sum of eight lines between single modes."""
    parts = [C_A, 0.5j * C_B]
    expanded = []
    for one, other in itertools.product(parts, parts):
        annihilated_first, created_first = fermi_lines(one)
        expanded.append(annihilated_first._replace(later=plain.dagger(other)))
        expanded.append(created_first._replace(earlier=plain.dagger(other)))
    whole, summed = (
        plain.solve(GENERAL.hamiltonian, GENERAL.initial, lines, 0.25, 4, 2).K
        for lines in (fermi_lines(sum(parts)), expanded)
    )
    assert distance(whole, summed) < 1e-12


def test_an_isolated_impurity_has_the_bare_propagators():
    hamiltonian = GENERAL.hamiltonian(0)
    solution = plain.solve(lambda t: hamiltonian, GENERAL.initial, [], 0.25, 4, 2)
    evolution = [expm(-1j * hamiltonian * t) for t in solution.times]
    for n, m in np.ndindex(5, 5):
        assert distance(solution.G[n, m], evolution[n - m] if n >= m else 0) < 1e-12
        assert distance(solution.K[n, m], evolution[n] @ GENERAL.initial @ evolution[m].conj().T) < 1e-12


@pytest.mark.slow
def test_the_example_prints_the_populations_of_the_papers_quench(capsys):
    runpy.run_path(plain.__file__, run_name="__main__")
    header, *rows = capsys.readouterr().out.splitlines()
    printed = dict(zip(header.split(), np.loadtxt(rows).T, strict=True))
    job = iw.Job(
        model=iw.Model(U=8, epsilon=-4, initial="up"),
        leads=[iw.FlatLead(gamma=1, cutoff=10, nu=10, beta=50)],
        solver=iw.Solver(t_max=1, dt=0.025, max_order=2, samples=256, seed=1),
    )
    result = iw.solve(job)
    coarse = plain.anderson_example(dt=0.1, steps=10).density_matrix
    for n, state in enumerate(POPULATIONS):
        extrapolated = (4 * printed[state][::2] - coarse[:, n, n].real) / 3
        assert distance(extrapolated, result.mean(state)[::4]) < 1e-3
