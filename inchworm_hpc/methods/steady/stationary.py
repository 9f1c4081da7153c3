"""The stationary K for a given G, with order 1 of Σ_K solved for and the sampled orders held fixed.

For 0 ≤ τ ≤ the memory, and with K(−τ) = K(τ)†,

    dK/dτ = −iH K + D        D(τ) = ∫ Σ_G(s) K(τ − s) ds + ∫ Σ_K(s) G(s − τ)† ds

and for ρ = K(0), which has the trace 1,

    κρ = −i[H, ρ] + D(0) + D(0)†

That is closed: no lag beyond the memory enters, however slowly G decays. Noise and the time step do not quite conserve
the trace, and the growth rate κ takes that up. It is left out of dK/dτ, where it would rival the slow decay of a
cold K. Detailed balance adds a term to the second equation, which is 0 for the exact K: see balance.py.

The equations are linear in K. They are solved by GMRES, with the integrals by FFT.
"""

import numpy as np
import scipy

from inchworm_hpc.contour.layout import Layout
from inchworm_hpc.contour.problem import Problem
from inchworm_hpc.contour.step.memory_integrals import HIGH, LOW, slow_factors, weigh_ends, weigh_interior, weigh_whole
from inchworm_hpc.contour.step.quadrature import CENTRE, STENCIL, centring_weights
from inchworm_hpc.contour.step.scheme import AHEAD, START, Propagators, Scheme, terms_of
from inchworm_hpc.contour.step.stepper import FIRST_STEP, RULES, add_propagated, adjoint_of, reach_of
from inchworm_hpc.jit import lean_kernel
from inchworm_hpc.methods.steady.balance import Balance


@lean_kernel
def multiply(terms: np.ndarray, left: np.ndarray, right: np.ndarray, out: np.ndarray) -> None:
    """Add the matrix product for each point of the last axis to `out`."""
    for term in terms:
        a, b, total, weight = left[term["left"]], right[term["right"]], out[term["target"]], term["weight"]
        for n in range(len(total)):
            total[n] += weight * a[n] * b[n]


@lean_kernel
def weighted_sigma_g(
    scheme: Scheme, run: Propagators, sampled: np.ndarray, line_range: tuple[int, int], out: np.ndarray
) -> None:
    """Σ_G, times the weights of the integral over the whole memory."""
    top, lines = run.g.shape[2] - 1, range(line_range[0], line_range[1])
    for slot in range(len(run.g)):
        slow_factors(scheme, run, sampled, slot, 0, top, lines)
        weigh_interior(scheme, lines, top, False)
        weigh_whole(scheme, lines, top)
        for lag in range(top + 1):
            out[slot, lag] = scheme.scratch.whole[lag]


@lean_kernel
def weighted_sigma_k(
    scheme: Scheme,
    run: Propagators,
    sampled: np.ndarray,
    line_range: tuple[int, int],
    interior: np.ndarray,
    missing: np.ndarray,
) -> None:
    """Σ_K times the interior weights. What those miss of ∫ Σ_K G† is added to `missing`, for as many lags as it has."""
    top, lines, ends = run.g.shape[2] - 1, range(line_range[0], line_range[1]), scheme.scratch.ends[0]
    for slot in range(len(run.g), len(interior)):
        slow_factors(scheme, run, sampled, slot, 0, top, lines)
        weigh_interior(scheme, lines, top, True)
        for lag in range(top + 1):
            interior[slot, lag] = scheme.scratch.interior[lag]
        for lag in range(missing.shape[1]):
            weigh_ends(scheme.weights, scheme.scratch.factors, lines, lag, top, True, ends)
            for term in terms_of(scheme.x_times_g, slot):
                transpose, total = scheme.transposes[term["right"]], 0j
                g = run.g[transpose["slot"], 0]
                for n in range(min(STENCIL, top - lag + 1)):
                    total += ends[LOW, n] * np.conj(g[n]) + ends[HIGH, n] * np.conj(g[top - lag - n])
                missing[term["target"], lag] += term["weight"] * transpose["sign"] * total


@lean_kernel
def step_defects(scheme: Scheme, g_slots: int, values: np.ndarray, integrals: np.ndarray, out: np.ndarray) -> None:
    """What the step makes of K and its integrals, less K. A stationary K has no defect. `out` starts at 0."""
    bare, part, rho = scheme.bare[STENCIL], scheme.scratch.matrices[1], scheme.scratch.matrices[2]
    for term in scheme.g_times_x.items:
        if term["target"] < g_slots:
            continue
        bare_step, k, d = bare[:, term["left"]], values[term["right"]], integrals[term["right"]]
        for lag in range(1, values.shape[1]):
            integral, reach = 0j, reach_of(lag)
            for back in range(min(lag, START) + 1):
                integral += RULES[min(lag, STENCIL), back] * bare_step[AHEAD + back] * d[lag - back]
            for n in range(4 if lag == 1 else 0):
                integral += FIRST_STEP[n] * bare_step[AHEAD + 1 - n] * d[n]
            out[term["target"], lag] += term["weight"] * (
                bare_step[AHEAD + reach] * k[lag - reach] + scheme.dt * integral
            )
    for slot in range(g_slots, len(values)):
        part[slot], rho[slot] = values[slot, 0], -values[slot, 0]
        for lag in range(1, values.shape[1]):
            out[slot, lag] -= values[slot, lag]
    add_propagated(scheme, g_slots, bare[AHEAD + 1], part, rho)  # first, so that slow rates are not lost beside ρ
    for back in range(STENCIL):
        for slot in range(g_slots, len(values)):
            part[slot] = (
                scheme.dt * RULES[STENCIL, back] * (integrals[slot, 0] + adjoint_of(scheme, integrals[:, 0], slot))
            )
        add_propagated(scheme, g_slots, bare[AHEAD + back], part, rho)
    for slot in range(g_slots, len(values)):
        out[slot, 0] = rho[slot]


def sector_projector(layout: Layout, mixture: np.ndarray) -> np.ndarray | None:
    """[slot, slot]: projects K on the sector that has this even mixture. None if that has all the states."""
    projector = mixture / np.linalg.norm(mixture, 2)
    if np.allclose(projector, np.eye(len(projector))):
        return None
    units = np.eye(layout.size)[layout.g_size :]
    overlaps = [layout.trace_weights(projector @ layout.matrices(unit)[1].T @ projector)[0] for unit in units]
    outside = np.diag(layout.copies)[layout.g_size :] - overlaps  # the quadratic form |K − P K P|²
    sizes, vectors = np.linalg.eigh(outside[:, layout.g_size :])
    within = np.pad(vectors[:, sizes < 1e-9], ((layout.g_size, 0), (0, 0)))
    return within @ within.conj().T


_MOST_DIRECTIONS, _MOST_RESTARTS = 80, 3
#: The slowest rate is lost in rounding below these shares of the fastest decay, and of 1 / Δt.
_SHARE_OF_DECAY, _SHARE_OF_STEP = 1e-10, 1e-14


class StationaryEquations:
    """K and its integrals are [slot, lag], where the slots of G are unused. `sampled` is Σ as [line, slot, lag]."""

    def __init__(
        self, problem: Problem, scheme: Scheme, g: np.ndarray, sampled_g: np.ndarray, ceiling: float | None
    ) -> None:
        """Out of equilibrium, K is taken to be empty above the energy `ceiling`. None turns all balance off."""
        layout, self._scheme, self._problem = problem.layout, scheme, problem
        self._g_slots, self._lags, self._all_leads = layout.g_size, g.shape[1], (0, problem.leads)
        self._g, self._sampled_g = np.ascontiguousarray(g), np.ascontiguousarray(sampled_g)
        self._adjoint, self._centring = layout.adjoint, centring_weights(problem.grid.bath.moments)
        self._length = scipy.fft.next_fast_len(2 * self._lags)
        self._g_times_k, self._k_times_g = (
            terms.items[terms.items["target"] >= layout.g_size] for terms in (scheme.g_times_x, scheme.x_times_g)
        )
        self._g_spectrum = self._transformed(g)
        self._g_adjoint_spectrum = self._adjoint(self._g_spectrum)
        self.sigma_g = self._weighted_sigma_g(self._all_leads)  #: with the weights of the whole memory
        self._sigma_g_spectrum = self._transformed(self.sigma_g)
        self._nothing_sampled = np.zeros((problem.leads, layout.size, self._lags), complex)
        self._trace = layout.trace_weights(np.eye(problem.hamiltonian.size))[0]
        self._sector = sector_projector(layout, problem.impurity.densities[0])
        self._balance = Balance(problem, g, self.sigma_g, self._in_sector, ceiling)
        #: What detailed balance adds is shared among the leads by the size of their lines, so that currents add up.
        sizes = problem.sampled_lines.sizes[: problem.leads]
        self._shares = np.pad(sizes / (sizes.sum() or 1), (0, len(problem.measured_lines) - problem.leads))
        self._rates = self._rough_rates()
        self._rates_inverse = np.linalg.pinv(self._rates, rcond=1e-15)

    def resolves_relaxation(self) -> bool:
        """Whether the slowest rate at which ρ relaxes stands out from the rounding of the others."""
        slowest = np.linalg.svd(self._rates, compute_uv=False)[-1]
        rho = self.decaying_from(self._problem.start)
        loss = self._product(self._g_times_k, self.sigma_g, self._adjoint(rho)).sum(1)
        decay = self._scheme.dt * np.abs(loss).max() / np.abs(rho[:, 0]).max()
        return bool(slowest > max(_SHARE_OF_DECAY * decay, _SHARE_OF_STEP))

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
        multiply(terms, np.ascontiguousarray(left), np.ascontiguousarray(right), total)
        return total

    def _run(self, k: np.ndarray) -> Propagators:
        g = self._g.reshape(self._g_slots, 1, -1)
        return Propagators(g, k[self._g_slots :].reshape(-1, 1, self._lags), np.zeros((0, 0, 0), complex))

    def _weighted_sigma_g(self, lines: tuple[int, int]) -> np.ndarray:
        sigma, no_k = np.zeros_like(self._g), np.zeros((self._g_slots + 1, self._lags), complex)
        weighted_sigma_g(self._scheme, self._run(no_k), self._sampled_g, lines, sigma)
        return sigma

    def _centring_term(self, k: np.ndarray, lines: tuple[int, int]) -> np.ndarray:
        """[slot]: what order 1 of D(0) gains if its first steps take centred polynomials, as all later ones do.

        One-sided polynomials give every transition a false rate, a small share of Γ. In a blockade that rivals the true
        rates, of order Γ². Centred ones only change each rate by a small share of itself.
        """
        links = self._scheme.links.items
        links = links[(lines[0] <= links["line"]) & (links["line"] < lines[1])]
        from_zero = np.concatenate([self._g[:, :STENCIL], k[self._g_slots :, :STENCIL]])
        values = np.hstack([self._adjoint(from_zero[:, CENTRE:0:-1]), from_zero])
        weights = self._centring[links["line"], links["function"]]
        weights = np.where(links["target"][:, None] < self._g_slots, weights, weights.conj())
        sigma, adjoints = np.zeros_like(values), self._adjoint(values)
        np.add.at(sigma, links["target"], links["weight"][:, None] * weights * values[links["source"]])
        integrand = self._product(self._g_times_k, sigma, adjoints) + self._product(self._k_times_g, sigma, adjoints)
        return integrand.sum(1)

    def _added_at_lag_zero(self, k: np.ndarray, lines: tuple[int, int]) -> np.ndarray:
        """[slot]: what D(0) of these lines has beyond the formulas of the other lags."""
        share = self._shares[slice(*lines)].sum()
        return self._centring_term(k, lines) + share * self._balance.relaxation(k) / 2

    def balanced(self, k: np.ndarray, sampled: np.ndarray) -> np.ndarray:
        """The Σ_K that was sampled from this K, with its high energies taken from detailed balance."""
        leads = self._problem.leads
        change = self._balance.change_of_sigma_k(k, sampled[:leads].sum(0), self._sampled_g[:leads].sum(0))
        return sampled + self._shares[:, None, None] * change

    def integrals(self, k: np.ndarray, sampled: np.ndarray) -> np.ndarray:
        """D at all lags."""
        sigma_k, integrals = np.zeros_like(k), np.zeros_like(k)
        weighted_sigma_k(self._scheme, self._run(k), sampled, self._all_leads, sigma_k, integrals)
        both_sides = np.zeros((len(k), self._length), complex)
        both_sides[:, : self._lags], both_sides[:, : -self._lags : -1] = k, self._adjoint(k[:, 1:])
        spectrum = self._product(self._g_times_k, self._sigma_g_spectrum, self._transformed_k(both_sides))
        spectrum += self._product(self._k_times_g, self._transformed_k(sigma_k), self._g_adjoint_spectrum)
        integrals[self._g_slots :] += self._at_lags(spectrum)
        integrals[:, 0] += self._added_at_lag_zero(k, self._all_leads)
        return integrals

    def diagonal_integral(self, k: np.ndarray, sampled: np.ndarray, lines: tuple[int, int]) -> np.ndarray:
        """[slot]: D(0) from the diagrams of these lines."""
        sigma_k, integral = np.zeros_like(k), np.zeros((len(k), 1), complex)
        weighted_sigma_k(self._scheme, self._run(k), sampled, lines, sigma_k, integral)
        integrand = self._product(self._g_times_k, self._weighted_sigma_g(lines), self._adjoint(k))
        integrand += self._product(self._k_times_g, sigma_k, self._adjoint(self._g))
        return integral[:, 0] + integrand.sum(1) + self._added_at_lag_zero(k, lines)

    def decaying_from(self, rho: np.ndarray) -> np.ndarray:
        """G(τ) ρ, which K would be at weak coupling."""
        return self._product(self._g_times_k, self._g, np.repeat(rho[:, None], self._lags, 1))

    def first_guess(self, guess: np.ndarray) -> np.ndarray:
        """K from a guess of K, or of ρ alone. One that lies mostly in another sector is of no use."""
        k = self._in_sector(guess if guess.ndim > 1 else self.decaying_from(guess))
        return k if (self._trace @ k[:, 0]).real > 0.5 else self.decaying_from(self._problem.start)

    def _step_defects(self, k: np.ndarray, integrals: np.ndarray) -> np.ndarray:
        defects = np.zeros_like(k)
        step_defects(self._scheme, self._g_slots, k, integrals, defects)
        return defects

    def _hermitian(self, numbers: np.ndarray) -> np.ndarray:
        """The Hermitian matrix whose elements have these sums of their real and imaginary parts."""
        halves = np.pad(numbers * (0.5 + 0.5j), (self._g_slots, 0))[:, None]
        return (halves + self._adjoint(halves))[:, 0]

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
            integral = self.diagonal_integral(self.decaying_from(rho), self._nothing_sampled, self._all_leads)
            defect = self._step_defects(rho[:, None].copy(), integral[:, None].copy())[:, 0]
            rates[:-1, n] = self._numbers(defect - (whole - rho))
            rates[-1, n] = (self._trace @ rho).real
        rates[:-1, -1] = -self._numbers(self._problem.start)
        return rates

    def _correction(self, k: np.ndarray, sampled: np.ndarray, growth: np.ndarray, trace: float) -> np.ndarray:
        """Roughly what to add to K and κΔt to remove their defects, as one vector. `growth` is κρ."""
        defects = self._step_defects(k, self.integrals(k, sampled))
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
        k[:, :1] = (k[:, :1] + self._adjoint(k[:, :1])) / 2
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
