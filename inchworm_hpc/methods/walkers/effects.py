"""How much an error in each sampled sum matters, so that the pilot can share out the samples.

Noise in dρ/dt builds up only in what relaxes slowly, such as a spin in the Coulomb blockade. A rough model of the
relaxation, by the golden rule among the levels of H, tells which errors last. A poor model costs efficiency, and never
biases a result.
"""

from typing import NamedTuple

import numpy as np

from inchworm_hpc.contour.problem import Problem
from inchworm_hpc.contour.step.scheme import Products
from inchworm_hpc.sampling.qmc.pilot import Effects, Lifetimes, Survey, Visits, by_size
from inchworm_hpc.sampling.tables import FINE

#: The least effect that the pilot grants any value of Σ, so that all propagators stay usable.
_LEAST_EFFECT = 0.01
#: What an error counts for by its size alone, beside a lasting one: without currents, and with them.
_FLEETING_SHARE, _SHARE_WITH_CURRENTS = 0.15, 0.4
#: The same for a Σ_G that serves all later rows.
_FIXED_SHARE = 0.3
#: A Green's function joins each K to the G of other states, so a short-lived state's Σ matters at long lags too.
_SPECTRAL_EFFECT = 4.0


#: Points a step at which the lines are transformed, and times at which the relaxation is looked at.
_POINTS, _TIMES = 4, 12
_MOST_RESPONSES = 4
_ROUNDING = 1e-20


def _golden_rule(problem: Problem, energies: np.ndarray, vectors: np.ndarray, width: float) -> np.ndarray:
    """The rates [to, from] between levels that are broadened to Gaussians of this width. Columns add up to 0."""
    channels, spacing = problem.channels, problem.dt / _POINTS
    lines = problem.grid.bath.functions[: problem.leads, :, :: FINE // _POINTS]
    lags = spacing * np.arange(lines.shape[-1])
    lines = lines * np.exp(-0.5 * (max(width, 3 / lags[-1]) * lags) ** 2)
    spectra = 2 * spacing * (np.fft.fft(lines, 2 * len(lags)) - lines[..., :1] / 2).real
    frequencies = 2 * np.pi * np.fft.fftfreq(2 * len(lags), spacing)
    cost = np.subtract.outer(energies, energies)
    rates = np.zeros_like(cost)
    for operator, lowers, weights in zip(channels.operators, channels.lowers, channels.weights.T, strict=True):
        spectrum = np.maximum(weights @ spectra[:, lowers], 0)
        elements = vectors.conj().T @ operator.conj().T @ vectors
        rates += np.abs(elements) ** 2 * np.interp(cost, frequencies, spectrum, period=2 * np.pi / spacing)
    return rates - np.diag(rates.sum(0))


class Responses(NamedTuple):
    weights: np.ndarray  #: [response, slot]: the real part of their sum with an error in ρ. The largest is 1
    lifetime: float  #: in steps, on average


def _in_levels(problem: Problem, vectors: np.ndarray) -> np.ndarray:
    """[term of an observable, level]: its expectation value, over its largest element."""
    terms = [matrix for each in problem.impurity.observables.values() for matrix in each.matrices if matrix.any()]
    values = [(vectors.conj() * (matrix @ vectors)).sum(0).real / np.abs(matrix).max() for matrix in terms]
    return np.reshape(values, (len(terms), len(vectors)))


class Relaxation:
    """An observable O at the time τ after an error δρ is off by Tr[(O(τ) − ⟨O(τ)⟩) δρ]."""

    def __init__(self, problem: Problem, times: np.ndarray) -> None:
        """H is averaged over these times. An error is followed for half the job's length."""
        layout, horizon = problem.layout, problem.steps * problem.dt / 2
        energies, vectors = np.linalg.eigh(problem.hamiltonian.at(times).mean(0))
        rough_rates = _golden_rule(problem, energies, vectors, width=problem.sampled_lines.tables.unit / problem.dt)
        rates = _golden_rule(problem, energies, vectors, width=-rough_rates.min() / 4)
        #: In steps: how long the shortest-lived level remembers an error.
        self.shortest_life = 1 / max(-2 * problem.dt * rates.min(), 1 / problem.steps)

        populations = np.array([layout.trace_weights(np.outer(vector, vector.conj())) for vector in vectors.T])
        spans, values, later = horizon * 2.0 ** np.arange(-_TIMES, 0), _in_levels(problem, vectors), []
        for span in spans:  # implicit steps are stable at any rate
            values = np.linalg.solve(np.eye(len(rates)) - span * rates.T, values.T).T
            later.append(np.sqrt(span) * np.tensordot(values, populations, 1))
        self._weights = np.array(later)  #: [τ, observable, initial, slot]
        self._ages, self._trace = np.cumsum(spans) / problem.dt, populations.sum(0)
        self._count = min(_MOST_RESPONSES, len(values) * len(self._trace), layout.size - layout.g_size - 1)

    def responses(self, rho: np.ndarray) -> Responses:
        """The few combinations of errors in rho[slot] that matter most, summed over the observables and over τ."""
        with np.errstate(all="ignore"):  # order 1 may have run away
            means = (self._weights @ rho).real / (self._trace @ rho).real
            weights = self._weights - means[..., None] * self._trace
            by_age = (np.abs(weights) ** 2).sum((1, 2, 3))
        if not (self._count and _ROUNDING * (np.abs(self._weights) ** 2).sum() < by_age.sum() < np.inf):
            return Responses(np.zeros((self._count, len(rho)), complex), self.shortest_life)
        _, sizes, directions = np.linalg.svd(weights.reshape(-1, len(rho)).view(float), full_matrices=False)
        found = np.ascontiguousarray((sizes[:, None] * directions)[: self._count]).view(complex)
        return Responses(found / np.abs(found).max(), float(np.average(self._ages, weights=by_age)))


def partner_sizes(problem: Problem, sizes: np.ndarray) -> np.ndarray:
    """From sizes[slot, ...] of G and K, the largest that each slot of Σ is multiplied by in D_K."""
    layout, largest = problem.layout, np.zeros_like(sizes)
    for g_first in (True, False):
        terms = layout.products(g_first)
        pairs = np.unique(terms[terms["target"] >= layout.g_size][["left", "right"]])
        np.maximum.at(largest, pairs["left"], sizes[pairs["right"]])
    return largest


def line_shares(problem: Problem) -> np.ndarray:
    """A measured line counts by the size of its lead's plain one."""
    sizes = problem.sampled_lines.sizes[[line.lead for line in problem.measured_lines]]
    return sizes / (sizes.max() or 1)


def by_sum(problem: Problem, effect: np.ndarray) -> np.ndarray:
    """Turn effect[visit, slot, ...] into the effect of the walkers' sums, which are [measured line, slot]."""
    shares = np.outer(line_shares(problem), problem.layout.copies)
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
    """The effect of an error in each sum at these rows, from the g and k of a run that holds them at places[row].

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
    for visit, lag in enumerate(np.minimum(rows, problem.memory_steps)):
        later = np.pad(np.abs(k[:, lag:, lag]), ((len(g), 0), (0, 0)))
        fixed[visit] = (partner_sizes(problem, later) + _LEAST_EFFECT).mean(-1) * (len(places) - lag) * _FIXED_SHARE

    lifetimes = Lifetimes(relaxation.shortest_life, responses[-1].lifetime, has_currents)
    in_sigma = np.repeat(
        line_shares(problem) * (np.arange(len(problem.measured_lines)) < problem.leads), problem.layout.size
    )
    effects = Effects(by_sum(problem, fleeting), by_sum(problem, fixed), np.array(lasting), in_sigma)
    visits = Visits(rows, problem.memory_steps, effects.fixed.shape[1], lifetimes if problem.time_invariant else None)
    return Survey(visits, problem.grid.steps, effects)


def steady_survey(problem: Problem, values: np.ndarray, rows: np.ndarray) -> Survey:
    """The effects in a steady state whose G and K are values[slot, lag]. Σ at each lag enters the balance once."""
    sizes, g_slots = np.abs(values), problem.layout.g_size
    effect = partner_sizes(problem, sizes) + _LEAST_EFFECT
    effect[:g_slots] += _SPECTRAL_EFFECT * sizes[g_slots:].max(0)
    effect[g_slots:] += _SPECTRAL_EFFECT * sizes[:g_slots].max(0)
    at_all_lags = by_sum(problem, np.repeat(effect[None], len(rows), 0))
    visits = Visits(rows, problem.memory_steps, at_all_lags.shape[1])
    return Survey(visits, problem.memory_steps, by_size(at_all_lags, by_sum(problem, effect[:, rows].T)))
