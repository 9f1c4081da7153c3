"""Which errors in ρ last: a rough model of its relaxation, by the golden rule among the levels of H.

Noise in dρ/dt builds up only in what relaxes slowly, such as a spin in the Coulomb blockade. The pilot spends its
samples there. A poor model costs efficiency, and never biases a result.
"""

from typing import NamedTuple

import numpy as np

from inchworm_hpc.contour.problem import Problem
from inchworm_hpc.sampling.tables import FINE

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
        rough_rates = _golden_rule(problem, energies, vectors, width=problem.lines.tables.unit / problem.dt)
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
