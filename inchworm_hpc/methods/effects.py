"""How much an error in each sampled sum matters, so that the pilot can share out the samples."""

import numpy as np

from inchworm_hpc.contour.problem import Problem
from inchworm_hpc.contour.scheme import Products
from inchworm_hpc.methods.persistence import Relaxation
from inchworm_hpc.sampling.survey import Effects, Lifetimes, Survey, Visits, by_size

#: The least effect that the pilot grants any value of Σ, so that all propagators stay usable.
_LEAST_EFFECT = 0.01
#: What an error counts for by its size alone, beside a lasting one: without currents, and with them.
_FLEETING_SHARE, _SHARE_WITH_CURRENTS = 0.15, 0.4
#: The same for a Σ_G that serves all later rows.
_FIXED_SHARE = 0.3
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


def _tip_shares(problem: Problem) -> np.ndarray:
    """A tip counts by the size of its lead's line."""
    sizes = problem.lines.tip_sizes[[tip.lead for tip in problem.tips]]
    return sizes / (sizes.max() or 1)


def by_sum(problem: Problem, effect: np.ndarray) -> np.ndarray:
    """From effect[visit, slot, ...], that of each tip's sums."""
    shares = np.outer(_tip_shares(problem), problem.layout.copies)
    return np.einsum("ts,vs...->vts...", shares, effect).reshape(len(effect), shares.size, *effect.shape[2:])


def _lasting_effect(problem: Problem, products: Products, weights: np.ndarray, row: np.ndarray) -> np.ndarray:
    """[slot, lag, response] of Σ, from weights[response, slot] of D = ∫ Σ_G K† + Σ_K G†. `row` has G and K."""
    effect = np.zeros((problem.layout.size, row.shape[1], len(weights)), np.complex64)
    for term in np.concatenate([products.g_k_adjoint, products.k_g_adjoint]):
        effect[term["left"]] += np.outer(row[term["right"]].conj(), term["weight"] * weights[:, term["target"]])
    return effect


def self_energy_survey(
    problem: Problem, products: Products, g: np.ndarray, k: np.ndarray, rows: np.ndarray, places: np.ndarray
) -> Survey:
    """For the g and k of a run that holds these rows, and some others, at places[row].

    An error in Σ_K enters dρ/dt multiplied by G, and one in Σ_G multiplied by K.
    """
    held, has_currents = places[rows], problem.readout.has_currents
    in_rows = np.concatenate([g[:, np.minimum(held, g.shape[1] - 1)], k[:, held]])
    fleeting = partner_sizes(problem, np.abs(in_rows)).swapaxes(0, 1) + _LEAST_EFFECT
    fleeting *= _SHARE_WITH_CURRENTS if has_currents else _FLEETING_SHARE

    relaxation = Relaxation(problem, problem.dt * rows)
    responses = [relaxation.responses(rho) for rho in in_rows[..., 0].T]
    lasting = [
        _lasting_effect(problem, products, each.weights, row)
        for each, row in zip(responses, in_rows.swapaxes(0, 1), strict=True)
    ]

    # With a constant H, one value of Σ_G serves all later rows, for which those that are held stand.
    fixed = np.zeros(fleeting.shape[:-1])
    for visit, lag in enumerate(np.minimum(rows, problem.memory)):
        later = np.pad(np.abs(k[:, lag:, lag]), ((len(g), 0), (0, 0)))
        fixed[visit] = (partner_sizes(problem, later) + _LEAST_EFFECT).mean(-1) * (len(places) - lag) * _FIXED_SHARE

    lifetimes = Lifetimes(relaxation.shortest_life, responses[-1].lifetime, has_currents)
    in_sigma = np.repeat(_tip_shares(problem) * (np.arange(len(problem.tips)) < problem.leads), problem.layout.size)
    effects = Effects(by_sum(problem, fleeting), by_sum(problem, fixed), np.array(lasting), in_sigma)
    visits = Visits(rows, problem.memory, effects.fixed.shape[1], lifetimes if problem.invariant else None)
    return Survey(visits, problem.grid.steps, effects)


def steady_survey(problem: Problem, values: np.ndarray, rows: np.ndarray) -> Survey:
    """The same for a steady state's G and K, as values[slot, lag]. Σ at each lag enters the balance once."""
    sizes, g_slots = np.abs(values), problem.layout.g_size
    effect = partner_sizes(problem, sizes) + _LEAST_EFFECT
    effect[:g_slots] += _SPECTRAL_EFFECT * sizes[g_slots:].max(0)
    effect[g_slots:] += _SPECTRAL_EFFECT * sizes[:g_slots].max(0)
    at_all_lags = by_sum(problem, np.repeat(effect[None], len(rows), 0))
    visits = Visits(rows, problem.memory, at_all_lags.shape[1])
    return Survey(visits, problem.memory, by_size(at_all_lags, by_sum(problem, effect[:, rows].T)))
