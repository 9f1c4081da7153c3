"""The stationary K for a given G, with order 1 of Σ_K solved for and the sampled orders held fixed.

For 0 ≤ τ ≤ the memory, and with K(−τ) = K(τ)†,

    dK/dτ = −iH K + D        D(τ) = ∫ Σ_G(s) K(τ − s) ds + ∫ Σ_K(s) G(s − τ)† ds

and for ρ = K(0), which has the trace 1,

    κρ = −i[H, ρ] + D(0) + D(0)†

That is closed: no lag beyond the memory enters, however slowly G decays. Noise and the time step do not quite conserve
the trace, and the growth rate κ takes that up. It is left out of dK/dτ, where it would rival the slow decay of a
cold K.

The equations are linear in K. They are solved by GMRES, with the integrals by FFT.
"""

import numpy as np
import scipy

from inchworm_hpc.contour import stationary_parts as parts
from inchworm_hpc.contour.problem import Problem
from inchworm_hpc.contour.scheme import Propagators, Scheme
from inchworm_hpc.contour.sector import sector_projector

_MOST_DIRECTIONS, _MOST_RESTARTS = 80, 3
#: The slowest rate is lost in rounding below these shares of the fastest decay, and of 1 / Δt.
_SHARE_OF_DECAY, _SHARE_OF_STEP = 1e-10, 1e-14


class StationaryEquations:
    """K and its slopes are [slot, lag], where the slots of G are unused. `sampled` is Σ as [tip, slot, lag]."""

    def __init__(self, problem: Problem, scheme: Scheme, g: np.ndarray, sampled_g: np.ndarray) -> None:
        layout, self._scheme, self._problem = problem.layout, scheme, problem
        self._g_slots, self._lags, self._all_leads = layout.g_size, g.shape[1], (0, problem.leads)
        self._g, self._sampled_g = np.ascontiguousarray(g), np.ascontiguousarray(sampled_g)
        self._length = scipy.fft.next_fast_len(2 * self._lags)
        self._g_times_k, self._k_times_g = (
            terms.items[terms.items["target"] >= layout.g_size] for terms in (scheme.g_times_x, scheme.x_times_g)
        )
        self._g_spectrum = self._transformed(g)
        self._g_adjoint_spectrum = self.adjoint(self._g_spectrum)
        self._sigma_g_spectrum = self._transformed(self.weighted_sigma_g(self._all_leads))
        self._nothing_sampled = np.zeros((problem.leads, layout.size, self._lags), complex)
        self._trace = layout.trace_weights(np.eye(problem.hamiltonian.size))[0]
        self._sector = sector_projector(layout, problem.impurity.densities[0])
        self._rates = self._rough_rates()
        self._rates_inverse = np.linalg.pinv(self._rates, rcond=1e-15)

    def resolves_relaxation(self) -> bool:
        """Whether the slowest rate at which ρ relaxes stands out from the rounding of the others."""
        slowest = np.linalg.svd(self._rates, compute_uv=False)[-1]
        rho = self.decaying_from(self._problem.start)
        loss = self._product(self._g_times_k, self.weighted_sigma_g(self._all_leads), self.adjoint(rho)).sum(1)
        decay = self._scheme.dt * np.abs(loss).max() / np.abs(rho[:, 0]).max()
        return bool(slowest > max(_SHARE_OF_DECAY * decay, _SHARE_OF_STEP))

    def adjoint(self, values: np.ndarray) -> np.ndarray:
        transposes = self._scheme.transposes[: len(values)]
        return values[transposes["slot"]].conj() * transposes["sign"][:, None]

    def _in_sector(self, k: np.ndarray) -> np.ndarray:
        return k if self._sector is None else np.einsum("st,t...->s...", self._sector, k)

    def _transformed(self, values: np.ndarray) -> np.ndarray:
        return scipy.fft.fft(values, self._length)

    def _transformed_k(self, values: np.ndarray) -> np.ndarray:
        spectrum = np.zeros((len(values), self._length), complex)
        spectrum[self._g_slots :] = self._transformed(values[self._g_slots :])
        return spectrum

    def _at_lags(self, spectrum: np.ndarray) -> np.ndarray:
        """The inverse, without the slots of G."""
        return scipy.fft.ifft(spectrum[self._g_slots :])[:, : self._lags]

    def _product(self, terms: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        total = np.zeros((len(self._trace), left.shape[1]), complex)
        parts.multiply(terms, np.ascontiguousarray(left), np.ascontiguousarray(right), total)
        return total

    def _run(self, k: np.ndarray) -> Propagators:
        g = self._g.reshape(self._g_slots, 1, -1)
        return Propagators(g, k[self._g_slots :].reshape(-1, 1, self._lags), np.zeros((0, 0, 0), complex))

    def weighted_sigma_g(self, tips: tuple[int, int]) -> np.ndarray:
        sigma, no_k = np.zeros_like(self._g), np.zeros((self._g_slots + 1, self._lags), complex)
        parts.weighted_sigma_g(self._scheme, self._run(no_k), self._sampled_g, tips, sigma)
        return sigma

    def slopes(self, k: np.ndarray, sampled: np.ndarray) -> np.ndarray:
        """D at all lags."""
        sigma_k, slopes = np.zeros_like(k), np.zeros_like(k)
        parts.weighted_sigma_k(self._scheme, self._run(k), sampled, self._all_leads, sigma_k, slopes)
        both_sides = np.zeros((len(k), self._length), complex)
        both_sides[:, : self._lags], both_sides[:, : -self._lags : -1] = k, self.adjoint(k[:, 1:])
        spectrum = self._product(self._g_times_k, self._sigma_g_spectrum, self._transformed_k(both_sides))
        spectrum += self._product(self._k_times_g, self._transformed_k(sigma_k), self._g_adjoint_spectrum)
        slopes[self._g_slots :] += self._at_lags(spectrum)
        return slopes

    def diagonal_slope(self, k: np.ndarray, sampled: np.ndarray, tips: tuple[int, int]) -> np.ndarray:
        """[slot]: D(0) from the diagrams of these tips."""
        sigma_k, slope = np.zeros_like(k), np.zeros((len(k), 1), complex)
        parts.weighted_sigma_k(self._scheme, self._run(k), sampled, tips, sigma_k, slope)
        integrand = self._product(self._g_times_k, self.weighted_sigma_g(tips), self.adjoint(k))
        integrand += self._product(self._k_times_g, sigma_k, self.adjoint(self._g))
        return slope[:, 0] + integrand.sum(1)

    def decaying_from(self, rho: np.ndarray) -> np.ndarray:
        """G(τ) ρ, which K would be at weak coupling."""
        return self._product(self._g_times_k, self._g, np.repeat(rho[:, None], self._lags, 1))

    def first_guess(self, guess: np.ndarray) -> np.ndarray:
        """K from a guess of K, or of ρ alone. One that lies mostly in another sector is of no use."""
        k = self._in_sector(guess if guess.ndim > 1 else self.decaying_from(guess))
        return k if (self._trace @ k[:, 0]).real > 0.5 else self.decaying_from(self._problem.start)

    def _step_defects(self, k: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        defects = np.zeros_like(k)
        parts.step_defects(self._scheme, self._g_slots, k, slopes, defects)
        return defects

    def _hermitian(self, numbers: np.ndarray) -> np.ndarray:
        """The Hermitian matrix whose elements have these sums of their real and imaginary parts."""
        halves = np.pad(numbers * (0.5 + 0.5j), (self._g_slots, 0))[:, None]
        return (halves + self.adjoint(halves))[:, 0]

    def _numbers(self, hermitian: np.ndarray) -> np.ndarray:
        return (hermitian.real + hermitian.imag)[self._g_slots :]

    def _rough_rates(self) -> np.ndarray:
        """The defects of ρ and of its trace, by the numbers of ρ and by κΔt, if K were G ρ.

        Its inverse settles the populations at once, however slowly they relax. What lies outside the sector is
        made to decay in one step.
        """
        count = len(self._trace) - self._g_slots
        rates = np.zeros((count + 1, count + 1))
        for n, numbers in enumerate(np.eye(count)):
            whole = self._hermitian(numbers)
            rho = self._in_sector(whole)
            slope = self.diagonal_slope(self.decaying_from(rho), self._nothing_sampled, self._all_leads)
            defect = self._step_defects(rho[:, None].copy(), slope[:, None].copy())[:, 0]
            rates[:-1, n] = self._numbers(defect - (whole - rho))
            rates[-1, n] = (self._trace @ rho).real
        rates[:-1, -1] = -self._numbers(self._problem.start)
        return rates

    def _correction(self, k: np.ndarray, sampled: np.ndarray, growth: np.ndarray, trace: float) -> np.ndarray:
        """Roughly what to add to K and κΔt to remove their defects, as one vector. `growth` is κρ."""
        defects = self._step_defects(k, self.slopes(k, sampled))
        defects[:, 0] -= self._scheme.dt * growth
        defects = self._in_sector(defects)
        trace_defect = (self._trace @ k[:, 0]).real - trace
        change = -self._rates_inverse @ np.append(self._numbers(defects[:, 0]), trace_defect)
        defects[:, 0] = self._hermitian(change[:-1])
        carried_on = self._at_lags(self._product(self._g_times_k, self._g_spectrum, self._transformed_k(defects)))
        return np.append(carried_on.ravel().view(float), change[-1])

    def _unpacked(self, vector: np.ndarray) -> tuple[np.ndarray, float]:
        k = np.zeros((len(self._trace), self._lags), complex)
        k[self._g_slots :] = vector[:-1].view(complex).reshape(-1, self._lags)
        k[:, :1] = (k[:, :1] + self.adjoint(k[:, :1])) / 2
        return self._in_sector(k), float(vector[-1]) / self._scheme.dt

    def solve(self, near: np.ndarray, growth: float, sampled: np.ndarray, accuracy: float) -> tuple[np.ndarray, float]:
        """K and κ, from a guess of both. κ multiplies the guess of ρ. `accuracy` is relative to the guess's error."""

        def response(vector: np.ndarray) -> np.ndarray:
            k, rate = self._unpacked(np.ascontiguousarray(vector))
            return -self._correction(k, self._nothing_sampled, rate * near[:, 0], trace=0)

        rough = self._correction(near, sampled, growth * near[:, 0], trace=1)
        if not np.isfinite(rough).all():
            return near * np.nan, np.nan
        operator = scipy.sparse.linalg.LinearOperator((rough.size, rough.size), response, dtype=float)
        limits = {"restart": _MOST_DIRECTIONS, "maxiter": _MOST_RESTARTS}
        change, _ = scipy.sparse.linalg.gmres(operator, rough, rtol=accuracy, atol=1e-13, **limits)
        k, rate = self._unpacked(change)
        return near + k, growth + rate
