"""Solving for the stationary K where nothing is sampled any more: at order 1, or with the final Σ of a run."""

from typing import NamedTuple

import numpy as np

from inchworm_hpc.contour import march
from inchworm_hpc.contour.channels import Measure
from inchworm_hpc.contour.problem import Problem
from inchworm_hpc.contour.scheme import Propagators, Scheme
from inchworm_hpc.contour.startup import started_scheme
from inchworm_hpc.contour.stationary import StationaryEquations
from inchworm_hpc.contour.store import Allocator

_SETTLED, _MOST_SOLVES = 1e-10, 12


class Stationary(NamedTuple):
    """One run's steady state."""

    values: np.ndarray  #: [slot, lag]: G and K
    slopes: np.ndarray  #: [slot, lag]: their D
    sigma_g: np.ndarray  #: [slot of G, lag], with the weights of the whole memory
    growth: float  #: κ
    currents: np.ndarray  #: [flow, 1]
    change: float  #: of K in the last solve
    is_resolved: bool = True  #: whether its slowest relaxation is above rounding


def new_marches(problem: Problem, runs: int, zeros: Allocator) -> list[march.March]:
    """With G still 0. Only the leads' plain tips enter Σ_G."""
    g_slots, lags = problem.layout.g_size, problem.memory + 1
    shapes = [(g_slots, 1, lags), *march.march_shapes(g_slots, problem.leads, lags)]
    no_k = np.zeros((0, 1, lags), complex)
    arrays = zip(*(zeros((runs, *shape), complex) for shape in shapes), strict=True)
    return [march.March(Propagators(g, no_k, slopes), *rest) for g, slopes, *rest in arrays]


def _with_energy_balanced(problem: Problem, currents: np.ndarray) -> np.ndarray:
    """No energy builds up in a steady state. If every lead's heat is measured, the sum is therefore pure noise.

    The leads share most of their noise, so taking that sum from them, by the size of their lines, removes it.
    """
    sizes = problem.lines.tip_sizes[[tip.measure is Measure.HEAT for tip in problem.tips]]
    if len(sizes) < problem.leads or not sizes.any():
        return currents
    particles, heat = np.split(currents, [len(problem.potentials)])
    energy = heat.sum(0) + problem.potentials @ particles
    return np.concatenate([particles, heat - np.outer(sizes / sizes.sum(), energy)])


def settled(
    problem: Problem,
    equations: StationaryEquations,
    finished: march.March,
    k: np.ndarray,
    growth: float,
    sampled: np.ndarray,
) -> Stationary:
    """From a guess of K and κ, for sampled[tip, slot, lag]."""
    change = np.inf
    for _ in range(_MOST_SOLVES):
        before = k
        k, growth = equations.solve(k, growth, sampled, 1e-5)
        if not (change := float(np.abs(k - before).max())) > _SETTLED:
            break
    currents = problem.readout.currents(k[:, 0], lambda tip: equations.diagonal_slope(k, sampled, (tip, tip + 1)))
    currents = _with_energy_balanced(problem, currents)
    g_slots, slopes = problem.layout.g_size, equations.slopes(k, sampled)
    values = np.concatenate([finished.run.g[:, 0], k[g_slots:]])
    slopes[:g_slots] = finished.slopes
    return Stationary(values, slopes, equations.weighted_sigma_g((0, problem.leads)), growth, currents, change)


def first_order_state(problem: Problem, scheme: Scheme | None = None) -> Stationary:
    scheme, layout = scheme or started_scheme(problem).scheme, problem.layout
    (only,) = new_marches(problem, 1, np.zeros)
    only.run.g[:, 0, 0] = problem.start[: layout.g_size]
    march.without_sampling(march.scheme_of_g(scheme, layout.g_size), only)
    nothing = np.zeros((len(problem.tips), layout.size, problem.memory + 1), complex)
    if not np.all(np.abs(only.run.g) < 100):  # the step is too long
        return Stationary(nothing[0] * np.nan, nothing[0], only.slopes, np.nan, np.zeros((0, 1)), np.nan)
    equations = StationaryEquations(problem, scheme, only.run.g[:, 0], nothing[:, : layout.g_size])
    state = settled(problem, equations, only, equations.decaying_from(problem.start), 0.0, nothing)
    return state._replace(is_resolved=equations.resolves_relaxation())


def beyond_memory(scheme: Scheme, values: np.ndarray, slopes: np.ndarray, sigma_g: np.ndarray, lags: int) -> np.ndarray:
    """G and K of a steady state, continued to so many lags."""
    values, slopes = (np.pad(known, ((0, 0), (0, lags - known.shape[1]))) for known in (values, slopes))
    march.continue_beyond_memory(scheme, sigma_g[:, ::-1].copy(), values, slopes, np.zeros(len(values), complex))
    return values
