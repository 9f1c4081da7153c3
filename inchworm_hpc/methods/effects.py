"""How much an error in each sampled sum matters, so that the pilot can share out the samples."""

import numpy as np

from inchworm_hpc.contour.problem import Problem
from inchworm_hpc.sampling.pilot import Survey

#: The least effect that the pilot grants any value of Σ, so that all propagators stay usable.
_LEAST_EFFECT = 0.01
#: A Green's function joins each K to the G of other states, so a short-lived state's Σ matters at long lags too.
_SPECTRAL_EFFECT = 4.0


def partner_sizes(problem: Problem, sizes: np.ndarray) -> np.ndarray:
    """From sizes[slot, ...] of G and K, the largest that each slot of Σ is multiplied by in D_K."""
    layout, largest = problem.layout, np.zeros_like(sizes)
    for g_first in (True, False):
        terms = layout.products(g_first)
        pairs = np.unique(terms[terms["target"] >= layout.g_size][["left", "right"]])
        np.maximum.at(largest, pairs["left"], sizes[pairs["right"]])
    return largest


def by_sum(problem: Problem, effect: np.ndarray) -> np.ndarray:
    """From effect[visit, slot, ...], that of each tip's sums. A tip counts by the size of its lead's line."""
    sizes = problem.lines.tip_sizes[[tip.lead for tip in problem.tips]]
    shares = np.outer(sizes / (sizes.max() or 1), problem.layout.copies)
    return np.einsum("ts,vs...->vts...", shares, effect).reshape(len(effect), shares.size, *effect.shape[2:])


def self_energy_survey(problem: Problem, g: np.ndarray, k: np.ndarray, rows: np.ndarray) -> Survey:
    """For one run's g and k. An error in Σ_K enters dρ/dt multiplied by G, and one in Σ_G multiplied by K."""
    in_rows = np.abs(np.concatenate([g[:, np.minimum(rows, g.shape[1] - 1)], k[:, rows]]))
    effect = partner_sizes(problem, in_rows).swapaxes(0, 1) + _LEAST_EFFECT
    # With a constant H, one value of Σ_G serves all later rows.
    fixed = np.zeros(effect.shape[:-1])
    for visit, lag in enumerate(np.minimum(rows, problem.memory)):
        later = np.pad(np.abs(k[:, lag:, lag]), ((len(g), 0), (0, 0)))
        fixed[visit] = (partner_sizes(problem, later) + _LEAST_EFFECT).sum(-1)
    return Survey(rows, problem.grid.steps, problem.memory, by_sum(problem, effect), by_sum(problem, fixed))


def steady_survey(problem: Problem, values: np.ndarray, rows: np.ndarray) -> Survey:
    """The same for a steady state's G and K, as values[slot, lag]. Σ at each lag enters the balance once."""
    sizes, g_slots = np.abs(values), problem.layout.g_size
    effect = partner_sizes(problem, sizes) + _LEAST_EFFECT
    effect[:g_slots] += _SPECTRAL_EFFECT * sizes[g_slots:].max(0)
    effect[g_slots:] += _SPECTRAL_EFFECT * sizes[:g_slots].max(0)
    at_all_lags = by_sum(problem, np.repeat(effect[None], len(rows), 0))
    return Survey(rows, problem.memory, problem.memory, at_all_lags, by_sum(problem, effect[:, rows].T))
