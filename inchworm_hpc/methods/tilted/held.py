"""G and K for a sampled Σ that is held fixed, all counted from their threshold.

In the cold, G and Σ_G are sharp at the same energy, to within T. But a new Σ moves the threshold of G by more than
that. So Σ is held relative to the threshold, and moves with it. The iteration then converges, to the same fixed point.
"""

from typing import NamedTuple

import numpy as np

from inchworm_hpc.contour.problem import Problem
from inchworm_hpc.contour.step.scheme import Scheme
from inchworm_hpc.methods.method import RUNAWAY
from inchworm_hpc.methods.steady import march
from inchworm_hpc.methods.steady.balance import size_of
from inchworm_hpc.methods.steady.equilibration import Stationary, first_order_state, new_marches, ran_away, settled
from inchworm_hpc.methods.steady.stationary import StationaryEquations
from inchworm_hpc.methods.tilted.bands import lag_weights
from inchworm_hpc.methods.tilted.continuation import Continuation, cut_of_lines

#: A solve within an iteration that has noise of its own removes all but this share of its error.
ROUGH_ACCURACY = 1e-2
#: A G beyond this is damped, and marched again: at most so many times in all.
_LARGEST_G, _MOST_MARCHES = 1.2, 4


class Guide(NamedTuple):
    """A solution that the pilot has found. Its values and its Σ count from its threshold."""

    values: np.ndarray  #: [slot, lag]: G and K
    sigma: np.ndarray  #: [line, slot, lag], from order 2 up
    threshold: float  #: per step, and counted from μN
    ceiling: float  #: the energy above which order 1 finds K empty, out of equilibrium: see steady/balance.py


def first_guide(problem: Problem, scheme: Scheme) -> tuple[Guide, float, float]:
    """The guide at order 1, the cut that it needs, and the size Γ of its self-energy."""
    state, lines = first_order_state(problem, scheme), Continuation(problem, cut_of_lines(problem))
    values = np.nan_to_num(state.values)
    threshold = lines.threshold(values * lines.turning(0.0))
    values = values * lines.turning(threshold)
    nothing = np.zeros((len(problem.measured_lines), *values.shape), complex)
    return Guide(values, nothing, threshold, state.ceiling), lines.cut_for(values), size_of(state.sigma_g)


def overlap_with_k(problem: Problem, sigma: np.ndarray, values: np.ndarray) -> np.ndarray:
    """[lag]: Tr[Σ_G(τ) K(τ)†], from sigma[line, slot, lag] and values[slot, lag]."""
    layout = problem.layout
    sigma_g = sigma[: problem.leads, : layout.g_size].sum(0)
    return layout.copies @ (layout.in_slots_of_k(sigma_g) * values.conj())


def threshold_for(continuation: Continuation, guide: Guide, sigma: np.ndarray) -> float:
    """To first order, the change of Σ_G moves it by its mean in the state K: Re i ∫ Tr[δΣ_G(τ) K(τ)†] dτ."""
    problem = continuation.problem
    overlap = overlap_with_k(problem, sigma - guide.sigma, guide.values)
    return guide.threshold - float((overlap * lag_weights(len(overlap))).sum().imag) * problem.dt**2


def _false_growth(g: np.ndarray) -> np.ndarray:
    """[slot]: the rate per step by which G has to be damped, to stay within 1.

    A level outside the band hardly decays, so noise can make it grow. The damping enters no mean of Σ.
    """
    sizes = np.abs(g[:, 1:])
    rates = (np.log(np.maximum(sizes, 1)) / np.arange(1, g.shape[1])).max(1, where=sizes > _LARGEST_G, initial=0)
    return np.nan_to_num(rates)


def _marched(
    continuation: Continuation, scheme: Scheme, guide: Guide, sigma: np.ndarray
) -> tuple[march.March, StationaryEquations | None, np.ndarray]:
    """G for a Σ near the guide's; the equations of K, unless G has run away; and the turning to its threshold."""
    problem, turning = continuation.problem, continuation.turning(threshold_for(continuation, guide, sigma))
    g_slots = problem.layout.g_size
    sigma_g = sigma[:, :g_slots] * turning[:g_slots].conj()
    for _ in range(_MOST_MARCHES):
        (own,) = new_marches(problem, 1, np.zeros)
        own.run.g[:, 0, 0], own.sampled[:] = problem.start[:g_slots], sigma_g[: problem.leads]
        march.without_sampling(march.scheme_of_g(scheme, g_slots), own)
        rates = _false_growth(own.run.g[:, 0]) * scheme.is_identity[:g_slots]
        if not np.any(rates > 0):
            break
        sigma_g[0, :, 0] -= rates / (lag_weights(sigma_g.shape[-1])[0] * problem.dt**2)
    if not np.all(np.abs(own.run.g) < RUNAWAY):
        return own, None, turning
    return own, StationaryEquations(problem, scheme, own.run.g[:, 0], sigma_g, guide.ceiling), turning


def _k_alone(values: np.ndarray, g_slots: int) -> np.ndarray:
    return np.pad(values[g_slots:], ((g_slots, 0), (0, 0)))


def solve_held(
    continuation: Continuation,
    scheme: Scheme,
    guide: Guide,
    sigma: np.ndarray,
    near: np.ndarray,
    growth: float,
    accuracy: float,
) -> tuple[np.ndarray, np.ndarray, float]:
    """G and K, the Σ that gave them after detailed balance, and κ; from a guess of the values and of κ."""
    own, equations, turning = _marched(continuation, scheme, guide, sigma)
    if not equations:
        return near * np.nan, sigma, np.nan
    g_slots = len(own.integrals)
    k = _k_alone(near * turning.conj(), g_slots)
    balanced = equations.balanced(k, sigma * turning.conj())
    values, growth = equations.solve(k, growth, balanced, accuracy)
    values[:g_slots] = own.run.g[:, 0]
    return values * turning, np.concatenate([sigma[:, :g_slots], (balanced * turning)[:, g_slots:]], 1), growth


def settle_held(
    continuation: Continuation, scheme: Scheme, guide: Guide, sigma: np.ndarray, near: np.ndarray, growth: float
) -> Stationary:
    """The steady state for a Σ that is balanced already. It no longer counts from the threshold."""
    own, equations, turning = _marched(continuation, scheme, guide, sigma)
    if not equations:
        return ran_away(continuation.problem)
    k = _k_alone(near * turning.conj(), len(own.integrals))
    return settled(continuation.problem, equations, own, k, growth, sigma * turning.conj())
