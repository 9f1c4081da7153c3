"""Detailed balance, which gives the part of a stationary K at high energies without noise.

In frequency K = G Σ_K G†, so a level of width γ is filled to Σ_K / 2γ. One that lies outside the band has a tiny γ.
Any noise or error of the step in Σ_K is then magnified, until the level holds more than all others together.

But we know what it holds. In equilibrium, with the energy ε = ω − μN and the spectrum A of G,

    K(ω) = f A(ω)        Σ_K(ω) = −f Σ_G(ω)        f = exp(−βε) / Z

where the functions are taken over all lags, with X(−τ) = X(τ)†. The second holds at each order. It cannot serve far
below the lowest level, where f magnifies the noise of A. So it is used above a smooth step S(ω), in two ways:

- The sampled Σ_K becomes (1 − S) Σ_K − S f Σ_G.
- dρ/dt gains the term −η ∫ S (K − f A) dω / 2π. That is 0 for the exact K, and lets any excess relax at the rate η.

Z follows from the trace of that term, which has to be 0. Out of equilibrium f is not known. The step is then put at
a ceiling that the leads cannot lift the impurity to, and above it f = 0. The same is done just above the lowest level
if the leads are so cold that f falls faster than the step can follow.
"""

from collections.abc import Callable

import numpy as np
import scipy

from inchworm_hpc.contour.problem import Problem
from inchworm_hpc.physics.impurity import reachable
from inchworm_hpc.physics.steady_state import Reservoirs, reservoirs_of

#: The step rises over a width σ of this many times 1 / memory, so that its transform ends within the memory.
_SHARPNESS = 6.0
#: S is negligible this many σ below its middle.
_FOOT = 4.5
#: With βσ above this, f falls too steeply for the step to follow. It is then put where f is 0.
_STEEPEST = 4.0
#: As shares of π / Δt: where S falls to 0 again, short of what the grid aliases; over what width; and the highest
#: level that it then covers.
_GRID_EDGE, _GRID_WIDTH, _HIGHEST_LEVEL = 0.75, 0.05, 0.6
#: The lowest peak of A that has this share of the highest marks the lowest level.
_FAINTEST_PEAK = 0.02
#: η, as a multiple of the size Γ of the self-energy.
_RELAXATION = 10.0
#: A weight of K below this, times Γ over the highest level, counts as none. It cannot then rival cotunnelling.
_NO_WEIGHT = 1e-4
#: A level is long-lived if it decays at less than this share of Γ, and keeps at least the second share over the memory.
_SLOW_DECAY, _LEAST_SURVIVAL = 0.05, 0.01


class Spectra:
    """Functions of the lag in the slots of K, as [slot, lag], and their spectra, as [slot, frequency]."""

    def __init__(self, problem: Problem) -> None:
        self._layout, self.lags = problem.layout, problem.memory_steps + 1
        self.omega = 2 * np.pi * scipy.fft.fftfreq(scipy.fft.next_fast_len(3 * self.lags), problem.dt)
        self.width = _SHARPNESS / (problem.memory_steps * problem.dt)  #: σ
        self.reservoirs = reservoirs_of(problem.impurity)
        _, rows, _ = self._layout.elements
        #: ε = ω − μN, as [slot, frequency].
        self.energies = self.omega - self.reservoirs.mu * problem.impurity.occupations.sum(1)[rows, None]
        self.trace = self._layout.trace_weights(np.eye(problem.hamiltonian.size))[0].real

    def of(self, values: np.ndarray) -> np.ndarray:
        """The weight at each frequency. Their sum is the value at lag 0."""
        one_sided = scipy.fft.ifft(values, len(self.omega)) - values[:, :1] / (2 * len(self.omega))
        return one_sided + self._layout.adjoint(one_sided)

    def at_lags(self, spectra: np.ndarray) -> np.ndarray:
        return scipy.fft.fft(spectra)[:, : self.lags]

    def blurred_trace(self, values: np.ndarray) -> np.ndarray:
        """What each slot adds to the trace of the spectrum, blurred by σ so that the last lag does not ring."""
        window = np.exp(-0.5 * np.linspace(0, _SHARPNESS, self.lags) ** 2)
        return self.trace[:, None] * self.of(values * window).real


def size_of(weighted_sigma_g: np.ndarray) -> float:
    """Γ, as the largest that the integral of Σ_G over the lags becomes."""
    return float(np.abs(np.cumsum(weighted_sigma_g, 1)).max())


def highest_level(problem: Problem) -> float:
    """The largest size of an energy that the steady state can reach, counted from the lowest."""
    reached = problem.hamiltonian.within(reachable(problem.impurity))
    return float(np.abs(np.linalg.eigvalsh(reached.at(np.zeros(1))[0])).max())


def _highest_rung(problem: Problem, reservoirs: Reservoirs, heat: float) -> float:
    """The energy ε of the highest level that the bias can climb to, rung by rung, with so much `heat` in all to help.

    It may hold any share of the steady state, however empty the rungs below it are.
    """
    states = reachable(problem.impurity)
    particles = np.diag(problem.impurity.occupations[states].sum(1))
    levels = np.linalg.eigvalsh(problem.hamiltonian.within(states).at(np.zeros(1))[0] - reservoirs.mu * particles)
    heat_needed = np.cumsum(np.maximum(np.diff(levels, prepend=levels[0]) - reservoirs.bias, 0))
    return float(levels[heat_needed <= heat][-1])


def _fits_the_grid(problem: Problem, spectra: Spectra) -> bool:
    """Whether the memory is long enough for a step, and Δt short enough that no level is aliased."""
    highest = np.pi / problem.dt
    return spectra.width <= _GRID_WIDTH * highest and highest_level(problem) <= _HIGHEST_LEVEL * highest


def ceiling_of(problem: Problem, k: np.ndarray, weighted_sigma_g: np.ndarray) -> tuple[float, bool]:
    """Out of equilibrium, the energy ε above which this K of order 1 should be empty, or inf; and whether it is not.

    Beyond the thermal tail, the impurity climbs by at most the bias at a time. So above the last level that it can
    climb to, it cannot pass a range of that height in which K has no weight. What lies beyond that is false.
    """
    spectra, gamma = Spectra(problem), size_of(weighted_sigma_g)
    _, bias, betas = spectra.reservoirs
    is_in_equilibrium = spectra.reservoirs.common_beta is not None
    if is_in_equilibrium or not (gamma and all(betas) and _fits_the_grid(problem, spectra) and np.isfinite(k).all()):
        return np.inf, False
    temperature, no_weight = 1 / min(filter(None, betas)), _NO_WEIGHT * gamma / (gamma + highest_level(problem))
    order = np.argsort(spectra.energies, axis=None)
    energies, weights = spectra.energies.ravel()[order], np.abs(spectra.blurred_trace(k)).ravel()[order]
    weight_below = np.cumsum(weights)
    bulk = np.interp(0.5, weight_below, energies)
    in_range_above = np.interp(energies + bias + spectra.width, energies, weight_below) - weight_below
    thermal_tail = -temperature * np.log(no_weight)
    least = max(bulk + bias + thermal_tail, _highest_rung(problem, spectra.reservoirs, thermal_tail))
    is_empty = (energies > least) & (in_range_above < no_weight)
    margin = spectra.width + gamma  # for the foot of the step, and for what higher orders shift
    ceiling = float(energies[is_empty].min(initial=np.inf)) + margin
    return ceiling, bool(weights[energies > ceiling].sum() > no_weight)


def _lowest_level(spectra: Spectra, g: np.ndarray) -> float:
    """The energy ε of the lowest peak of A. It is never below the true one, so f is at most about 1 there."""
    heights = spectra.blurred_trace(g)
    is_peak = (heights >= np.roll(heights, 1, 1)) & (heights >= np.roll(heights, -1, 1))
    return float(spectra.energies[is_peak & (heights >= _FAINTEST_PEAK * heights.max())].min())


def _long_lived_levels(problem: Problem, g: np.ndarray, gamma: float) -> np.ndarray:
    """The projector on the levels that no single tunnelling can empty, from G in the slots of K."""
    last = problem.layout.matrices(g[:, -1])[1]
    survivals, levels = np.linalg.eigh(last.conj().T @ last)
    least = max(np.exp(-2 * _SLOW_DECAY * gamma * problem.memory_steps * problem.dt), _LEAST_SURVIVAL)
    return levels[:, survivals > least] @ levels[:, survivals > least].conj().T


def _log_step(spectra: Spectra, middle: float, dt: float) -> np.ndarray:
    """ln S as [slot, frequency], for a step around the energy `middle`. It ends short of both ends of the grid."""
    place_in_grid = spectra.omega * dt / np.pi
    lower_end = scipy.special.log_ndtr((_GRID_EDGE + place_in_grid) / _GRID_WIDTH)
    upper_end = scipy.special.log_ndtr((_GRID_EDGE - place_in_grid) / _GRID_WIDTH)
    return scipy.special.log_ndtr((spectra.energies - middle) / spectra.width) + lower_end + upper_end


class Balance:
    """The step S and the function f of one run. Where they cannot be placed, S is 0, and nothing changes."""

    def __init__(
        self, problem: Problem, g: np.ndarray, weighted_sigma_g: np.ndarray, in_sector: Callable, ceiling: float | None
    ) -> None:
        """`in_sector` projects on the states of the steady state. With no `ceiling` there is no step."""
        self._layout, self._in_sector = problem.layout, in_sector
        self._spectra = spectra = Spectra(problem)
        gamma, g = size_of(weighted_sigma_g), in_sector(problem.layout.in_slots_of_k(g))
        beta, lowest = spectra.reservoirs.common_beta, _lowest_level(spectra, g)
        self._eta = _RELAXATION * gamma

        log_f = None  # but for ln Z; and None where f counts as 0
        if ceiling is None or not _fits_the_grid(problem, spectra):
            middle = np.inf
        elif beta is None:
            middle = ceiling
        elif beta * spectra.width > _STEEPEST:
            middle = lowest + _FOOT * spectra.width
        else:  # as low as it can be while S f stays below e
            middle = lowest + beta * spectra.width**2 / 2 - 1 / beta if beta else -np.inf
            log_f = -beta * (spectra.energies - lowest)
        log_step = _log_step(spectra, middle, problem.dt)
        self._step = np.exp(log_step)
        #: The weights of the lags in ∫ S K dω / 2π, short of those before 0.
        self._lag_weights = scipy.fft.ifft(self._step)[:, : spectra.lags]
        self._lag_weights[:, 0] /= 2

        #: S f, for the Z that gives ∫ S f A the trace 1; and that integral, as [slot].
        self._thermal_step, self._thermal = np.zeros_like(self._step), np.zeros(len(g), complex)
        #: With f = 0, the matrix that picks out the long-lived levels above the step.
        self._frozen_levels = None
        if log_f is None:
            high_levels = self._layout.matrices((self._step * spectra.of(g)).sum(1))[1]
            self._frozen_levels = high_levels @ _long_lived_levels(problem, g, gamma)
        else:
            thermal_step = np.exp(log_step + log_f)
            thermal = (thermal_step * spectra.of(g)).sum(1)
            trace = (spectra.trace @ thermal).real
            self._thermal_step, self._thermal = thermal_step / trace, thermal / trace

    def _above_step(self, k: np.ndarray) -> np.ndarray:
        """[slot]: ∫ S K dω / 2π."""
        one_sided = np.einsum("sl,sl->s", self._lag_weights, k)[:, None]
        return (one_sided + self._layout.adjoint(one_sided))[:, 0]

    def relaxation(self, k: np.ndarray) -> np.ndarray:
        """[slot]: the term that is added to dρ/dt."""
        weights, frozen = self._above_step(k), self._frozen_levels
        if frozen is None:
            return -self._eta * (weights - self._thermal * (self._spectra.trace @ weights).real)
        # Other levels need no help. Draining them of what the step gets wrong would act as a false rate.
        kinds, rows, columns = self._layout.elements
        of_frozen_levels = frozen @ self._layout.matrices(weights)[1] @ frozen.conj().T
        return -self._eta * of_frozen_levels[rows, columns] * (kinds > 0)

    def change_of_sigma_k(self, k: np.ndarray, sigma_k: np.ndarray, sigma_g: np.ndarray) -> np.ndarray:
        """−S (Σ_K + f Σ_G), from the sampled orders of both. Z is that of this K."""
        spectra = self._spectra
        weight = (spectra.trace @ self._above_step(k)).real
        thermal = weight * self._thermal_step * spectra.of(self._in_sector(self._layout.in_slots_of_k(sigma_g)))
        return -spectra.at_lags(self._step * spectra.of(sigma_k) + thermal)
