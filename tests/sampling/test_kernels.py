"""Each fast kernel against a slow evaluation."""

import numba
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from pairings import all_pairings, kept_pairings
from scipy.stats import qmc
from slow_diagrams import diagram_sum
from support import STATIC, job_of

from inchworm_hpc.contour.step.quadrature import STENCIL, product_weights
from inchworm_hpc.contour.store import Store
from inchworm_hpc.jit import simd
from inchworm_hpc.methods.metropolis.chains import bare_dot
from inchworm_hpc.methods.metropolis.finite_step import step_tapes
from inchworm_hpc.runner.problem import problem_of
from inchworm_hpc.sampling.metropolis.bare_chain import bare_weight
from inchworm_hpc.sampling.metropolis.step_chain import Pair, step_weight
from inchworm_hpc.sampling.streams import DIMENSIONS, sobol_block, sobol_directions
from inchworm_hpc.sampling.tables import GHOSTS

DT, ROW, ENERGIES = 0.05, 20, np.array([0, -0.5, -1.1, 0.9])
RHO = np.array([0.1, 0.2, 0.3, 0.4])
LEAD = STATIC["leads"][0]


def correlation(greater, dagger, plain):
    energies = np.array(LEAD["energies"])
    f = 1 / (1 + np.exp(LEAD["beta"] * (energies - LEAD["mu"])))
    return np.sum(
        np.square(LEAD["couplings"]) * (1 - f if greater else f) * np.exp(-1j * energies * (dagger - plain) * DT)
    )


def bare(start, end):
    return np.exp(-1j * (ENERGIES - ENERGIES.min()) * (abs(end) - abs(start)) * DT) * (RHO if start < 0 <= end else 1)


def made_up(start, end):
    """Smooth, with the symmetries of G and K."""
    return bare(start, end) * np.exp(-0.3 * np.arange(1, 5) * ((abs(end) - abs(start)) * DT) ** 2)


def filled_store(field):
    initial = dict(zip(("empty", "up", "down", "double"), RHO.tolist(), strict=True))
    problem = problem_of(job_of(STATIC | {"field": field, "initial": initial}, t_max=ROW * DT))
    store = Store(problem, 1, np.zeros, [0])
    for row in range(ROW + 1):
        for lag in range(row + 1):
            store.g[0, :, min(row, store.g.shape[2] - 1), lag] = made_up(0, lag)
            store.k[0, :, row, lag] = made_up(0, lag) * RHO
        store.publish(0, row)
    for row in range(3):  # these have too few points to continue the made-up curvature past t₂ = 0
        for lag in range(row + 1, row + 1 + GHOSTS):
            store.tables[0].two_time[:, row, lag] = made_up(0, lag) * RHO
    return problem, store.tables[0]


@pytest.fixture(scope="module")
def chain_inputs():
    problem, tables = filled_store(0.3)
    return step_tapes(3), tables, bare_dot(problem)


@numba.njit
def weigh_step(tapes, tables, dot, pair, vertices):
    slots, out = np.zeros(tapes.registers, np.complex128), np.zeros(4, np.complex128)
    slots[0] = 1
    step_weight(tapes, tables, dot, pair, vertices, len(vertices), slots, out)
    return out


@numba.njit
def weigh_bare(tables, dot, initial, vertices):
    work = np.empty((2, 4)), np.empty((4, 4), np.complex128)
    return bare_weight(tables, dot, initial, float(ROW), vertices, len(vertices), *work)


def vertex_sets():
    """On the fine grid, where the tables are exact."""
    points = st.integers(-32 * ROW + 1, 32 * ROW - 1).filter(bool)
    return st.integers(1, 3).flatmap(lambda n: st.lists(points, min_size=2 * n, max_size=2 * n, unique_by=abs))


@pytest.mark.slow
@given(vertex_sets(), st.integers(-ROW + 1, ROW - 1))
@example([1, 2, 3, 4, 5, -6], 0)
def test_the_weight_of_a_finite_step(chain_inputs, points, turn):
    times = np.sort(points) / 32

    def propagator(start, end):
        middle = min(max(turn + 1 / 64, start), end)
        middle = turn if start < middle < end else middle
        return made_up(start, middle) * bare(middle, end)

    pairings = kept_pairings(len(times) // 2, int(np.sum(times > turn)))
    expected = diagram_sum(pairings, times, correlation, propagator) * DT ** len(times)
    expected *= propagator(-ROW, times[0]) * propagator(times[-1], ROW)
    found = weigh_step(
        *chain_inputs, Pair(1, -float(ROW), float(turn), float(ROW), ROW), np.stack([times, 0 * times], 1)
    )
    assert np.abs(found - expected).max() <= 1e-3 * (0.5 * DT) ** len(times)


@given(vertex_sets())
def test_a_step_from_the_start_is_the_bare_expansion(chain_inputs, points):
    """With t_↑ = t_i, the tables give the determinants, and both give the sum over all pairings."""
    (_, tables, dot), times = chain_inputs, np.sort(points) / 32
    expected = diagram_sum(list(all_pairings(len(times) // 2)), times, correlation, bare) * DT ** len(times)
    expected *= bare(-ROW, times[0]) * bare(times[-1], ROW)
    stepped = weigh_step(
        *chain_inputs, Pair(1, -float(ROW), -float(ROW), float(ROW), ROW), np.stack([times, 0 * times], 1)
    )
    determinants = np.zeros(4, complex)
    for spins in np.ndindex((2,) * len(times)):
        for initial in range(4) if sum(spins) % 2 == 0 else ():
            weight, outer = weigh_bare(tables, dot, initial, np.stack([times, spins], 1))
            determinants[outer] += RHO[initial] * weight * tables.lines.unit ** len(times)
    assert np.abs(np.array([stepped, determinants]) - expected).max() <= 1e-4 * (0.5 * DT) ** len(times)


@numba.njit
def sobol_points(directions, key, blocks):
    points = np.empty((DIMENSIONS, blocks * simd.LANES), np.float32)
    for dimension in range(DIMENSIONS):
        for block in range(blocks):
            simd.store(points, dimension * blocks + block, sobol_block(directions, key, block, dimension))
    return points.T


def test_the_directions_are_scipys():
    engine = qmc.Sobol(DIMENSIONS, scramble=False)
    table = sobol_directions()
    for bit, ours in enumerate(np.hstack([table[:, 0, [1, 2, 4, 8, 16]], table[:, 1, :16]]).T):
        engine.fast_forward(2 ** (bit + 1) - 1 - engine.num_generated)  # this Gray code has the one bit alone
        assert [int(f"{number:032b}"[::-1], 2) / 2**32 for number in ours] == engine.random(1)[0].tolist()


def test_scrambled_points_are_as_even_as_sobols():
    points = sobol_points(sobol_directions(), np.uint64(3), 1024 // simd.LANES).astype(float)
    assert np.all(np.sort((points * 1024).astype(int), 0) == np.arange(1024)[:, None])
    assert qmc.discrepancy(points) < 1.2 * qmc.discrepancy(qmc.Sobol(DIMENSIONS, seed=0).random(1024))


def test_scrambles_are_uniform_and_independent():
    first = np.array([sobol_points(sobol_directions(), np.uint64(key), 1)[5] for key in range(4000)])
    assert np.abs(first.mean(0) - 0.5).max() < 4 / np.sqrt(12 * 4000)
    assert np.abs(np.corrcoef(np.hstack([first[1:], first[:-1]]).T) - np.eye(2 * DIMENSIONS)).max() < 4.5 / np.sqrt(
        4000
    )


@given(st.integers(0, 12), st.integers(1, 14), st.floats(0.1, 9))
def test_product_weights_are_exact_for_polynomials(low, length, omega):
    x, w = np.polynomial.legendre.leggauss(24)
    x, w, high = (x + 1) / 2, w / 2, low + length
    values = np.exp(1j * omega * (np.arange(40)[:, None] + x))
    found = product_weights((values @ (w[:, None] * x[:, None] ** np.arange(STENCIL)))[None], 30)
    weights = found.interior[0, low : high + 1].copy()
    if length < STENCIL - 1:
        weights = found.short[0, low, length, : length + 1]
    else:
        weights[:STENCIL] += found.lower[0, low]
        weights[::-1][:STENCIL] += found.upper[0, high]
    power = min(length, STENCIL - 1)
    expected = np.sum(values[low:high] * w * ((np.arange(length)[:, None] + x) / length) ** power)
    assert weights @ (np.arange(length + 1) / length) ** power == pytest.approx(expected, abs=1e-11)
