"""Solving for the stationary K where nothing is sampled any more: at order 1, or with the final Σ of a run."""

from functools import partial
from typing import NamedTuple

import numpy as np

from inchworm_hpc.contour.channels import Measure
from inchworm_hpc.contour.problem import Problem
from inchworm_hpc.contour.step.scheme import Propagators, Scheme
from inchworm_hpc.contour.store import Allocator
from inchworm_hpc.methods.method import RUNAWAY
from inchworm_hpc.methods.steady import march
from inchworm_hpc.methods.steady.balance import ceiling_of
from inchworm_hpc.methods.steady.stationary import StationaryEquations

_SETTLED, _MOST_SOLVES = 1e-10, 12


class Stationary(NamedTuple):
    """One run's steady state."""

    values: np.ndarray  #: [slot, lag]: G and K
    integrals: np.ndarray  #: [slot, lag]: their memory integrals D
    sigma_g: np.ndarray  #: [slot of G, lag], with the weights of the whole memory
    growth: float  #: κ
    currents: np.ndarray  #: [flow, 1]
    change: float  #: of K in the last solve
    is_resolved: bool = True  #: whether its slowest relaxation is above rounding
    ceiling: float = np.inf  #: the energy above which K is empty out of equilibrium: see balance.py


def new_marches(problem: Problem, runs: int, zeros: Allocator) -> list[march.March]:
    """Make a March for each run, with G still 0. Only the lines that measure nothing enter Σ_G."""
    g_slots, lags = problem.layout.g_size, problem.memory_steps + 1
    shapes = [(g_slots, 1, lags), *march.march_shapes(g_slots, problem.leads, lags)]
    no_k = np.zeros((0, 1, lags), complex)
    arrays = zip(*(zeros((runs, *shape), complex) for shape in shapes), strict=True)
    return [march.March(Propagators(g, no_k, integrals), *rest) for g, integrals, *rest in arrays]


def ran_away(problem: Problem) -> Stationary:
    """What stands for a state whose G has grown beyond all bounds."""
    nothing = np.zeros((problem.layout.size, problem.memory_steps + 1), complex)
    return Stationary(nothing * np.nan, nothing, nothing[: problem.layout.g_size], np.nan, np.zeros((0, 1)), np.nan)


def _with_energy_balanced(problem: Problem, currents: np.ndarray) -> np.ndarray:
    """No energy builds up in a steady state. If every lead's heat is measured, the sum is therefore pure noise.

    The leads share most of their noise, so taking that sum from them, by the size of their lines, removes it.
    """
    sizes = problem.sampled_lines.sizes[[line.measure is Measure.HEAT for line in problem.measured_lines]]
    if len(sizes) < problem.leads or not sizes.any():
        return currents
    potentials = np.array([lead.initial_potential for lead in problem.impurity.leads if lead.is_fermionic])
    particles, heat = np.split(currents, [len(potentials)])
    energy = heat.sum(0) + potentials @ particles
    return np.concatenate([particles, heat - np.outer(sizes / sizes.sum(), energy)])


def settled(
    problem: Problem,
    equations: StationaryEquations,
    finished: march.March,
    k: np.ndarray,
    growth: float,
    sampled: np.ndarray,
) -> Stationary:
    """Solve for K until it stays the same, from a guess of K and κ, with sampled[line, slot, lag] held fixed."""
    change = np.inf
    for _ in range(_MOST_SOLVES):
        before = k
        k, growth = equations.solve(k, growth, sampled, 1e-5)
        if not (change := float(np.abs(k - before).max())) > _SETTLED:
            break
    currents = problem.readout.currents(k[:, 0], lambda line: equations.diagonal_integral(k, sampled, (line, line + 1)))
    currents = _with_energy_balanced(problem, currents)
    g_slots, integrals = problem.layout.g_size, equations.integrals(k, sampled)
    values = np.concatenate([finished.run.g[:, 0], k[g_slots:]])
    integrals[:g_slots] = finished.integrals
    return Stationary(values, integrals, equations.sigma_g, growth, currents, change)


def first_order_state(problem: Problem, scheme: Scheme, leads_alone: bool = False) -> Stationary:
    """The steady state in the non-crossing approximation, which needs no samples.

    With `leads_alone`, detailed balance does not help to fill the levels.
    """
    layout = problem.layout
    (only,) = new_marches(problem, 1, np.zeros)
    only.run.g[:, 0, 0] = problem.start[: layout.g_size]
    march.without_sampling(march.scheme_of_g(scheme, layout.g_size), only)
    nothing = np.zeros((len(problem.measured_lines), layout.size, problem.memory_steps + 1), complex)
    if not np.all(np.abs(only.run.g) < RUNAWAY):  # the step is too long
        return ran_away(problem)
    equations_for = partial(StationaryEquations, problem, scheme, only.run.g[:, 0], nothing[:, : layout.g_size])
    equations = equations_for(None if leads_alone else np.inf)
    state = settled(problem, equations, only, equations.decaying_from(problem.start), 0.0, nothing)
    ceiling, holds_false_weight = ceiling_of(problem, state.values, state.sigma_g)
    if holds_false_weight and not leads_alone:
        equations = equations_for(ceiling)
        state = settled(problem, equations, only, equations.decaying_from(problem.start), 0.0, nothing)
    return state._replace(is_resolved=equations.resolves_relaxation(), ceiling=ceiling)


def beyond_memory(
    scheme: Scheme, values: np.ndarray, integrals: np.ndarray, sigma_g: np.ndarray, lags: int
) -> np.ndarray:
    """G and K of a steady state, continued to so many lags."""
    values, integrals = (np.pad(known, ((0, 0), (0, lags - known.shape[1]))) for known in (values, integrals))
    march.continue_beyond_memory(scheme, sigma_g[:, ::-1].copy(), values, integrals, np.zeros(len(values), complex))
    return values
