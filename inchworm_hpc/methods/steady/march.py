"""With a constant H, G depends on the lag alone, and each lag follows from the shorter ones:

    dG/dτ = −iH G + ∫₀^τ Σ_G(s) G(τ − s) ds

This is the step of stepper.py for one value in each row. Σ_G is kept from lag to lag, so a step is one dot product.
"""

from typing import NamedTuple

import numpy as np

from inchworm_hpc.contour.step.memory_integrals import HIGH, LOW, weigh_ends
from inchworm_hpc.contour.step.quadrature import STENCIL
from inchworm_hpc.contour.step.scheme import AHEAD, FUNCTIONS, SAMPLED, Opening, Propagators, Scheme, Terms, terms_of
from inchworm_hpc.contour.step.stepper import RULES, correct, extrapolate
from inchworm_hpc.jit import helper, lean_kernel
from inchworm_hpc.jit.packs import dot

_CORRECTIONS = 2


class March(NamedTuple):
    """One run's G on its way through the lags."""

    run: Propagators  #: with no K
    sampled: np.ndarray  #: [line, slot, lag]: Σ_G from order 2 up
    factors: np.ndarray  #: [slot, line × FUNCTIONS + function, lag]: the slow factors of Σ_G
    reversed_sigma: np.ndarray  #: [slot, −1 − lag]: Σ_G with the interior weights
    integrals: np.ndarray  #: [slot, lag]: D


def march_shapes(g_slots: int, leads: int, lags: int) -> list[tuple[int, ...]]:
    """The shapes of `run.integrals`, and then of the other arrays of a March."""
    by_slot = g_slots, lags
    return [(g_slots, STENCIL, lags), (leads, *by_slot), (g_slots, leads * FUNCTIONS, lags), by_slot, by_slot]


def scheme_of_g(scheme: Scheme, g_slots: int) -> Scheme:
    """The scheme without its K."""

    def within_g(terms: Terms) -> Terms:
        items = terms.items[terms.items["target"] < g_slots]
        return Terms(items, np.searchsorted(items["left"], np.arange(g_slots + 1)))

    return scheme._replace(
        g_times_x=within_g(scheme.g_times_x),
        x_times_g=within_g(scheme.x_times_g),
        opening=Opening(*(values[:g_slots] for values in scheme.opening)),
        scratch=scheme.scratch._replace(matrices=np.zeros((3, g_slots), complex)),
    )


@helper
def _renew_sigma(scheme: Scheme, march: March, lag: int) -> None:
    """Σ_G at one lag, from G there."""
    leads = len(march.sampled)
    for slot in range(len(march.factors)):
        factors, total = march.factors[slot], 0j
        for lead in range(leads):
            factors[FUNCTIONS * lead, lag] = factors[FUNCTIONS * lead + 1, lag] = 0
            factors[FUNCTIONS * lead + SAMPLED, lag] = march.sampled[lead, slot, lag]
        for link in terms_of(scheme.links, slot):
            if link["line"] < leads:
                factors[FUNCTIONS * link["line"] + link["function"], lag] += (
                    link["weight"] * march.run.g[link["source"], 0, lag]
                )
        for function in range(FUNCTIONS * leads):
            total += scheme.weights.interior[function, lag] * factors[function, lag]
        march.reversed_sigma[slot, -1 - lag] = total


@helper
def _sum_earlier_lags(scheme: Scheme, march: March, lag: int, inside: np.ndarray) -> None:
    """Fill inside[slot] with the part of D that has neither Σ_G nor G at this lag. The corrections leave it alone."""
    for slot in range(len(march.integrals)):
        inside[slot] = 0
    for term in scheme.g_times_x.items:
        sigma, g = march.reversed_sigma[term["left"], -lag:], march.run.g[term["right"], 0, 1:]
        inside[term["target"]] += term["weight"] * dot(sigma, g, lag - 1)


@helper
def _memory_integral(scheme: Scheme, march: March, lag: int, inside: np.ndarray) -> None:
    """Compute D = ∫ Σ_G G at one lag."""
    ends = scheme.scratch.ends[0]
    for slot in range(len(march.integrals)):
        march.integrals[slot, lag] = inside[slot]
    for slot in range(len(march.integrals)):
        weigh_ends(scheme.weights, march.factors[slot], range(len(march.sampled)), 0, lag, False, ends)
        for term in terms_of(scheme.g_times_x, slot):
            g = march.run.g[term["right"], 0]
            integral = march.reversed_sigma[slot, -1 - lag] * g[0] + march.reversed_sigma[slot, -1] * g[lag]
            for n in range(min(STENCIL, lag + 1)):
                integral += ends[LOW, n] * g[lag - n] + ends[HIGH, n] * g[n]
            march.integrals[term["target"], lag] += term["weight"] * integral


@lean_kernel
def predict(scheme: Scheme, march: March, lag: int) -> None:
    """Extrapolate G to this lag."""
    if lag == 1:
        _renew_sigma(scheme, march, 0)
    extrapolate(scheme, march.run, lag, march.integrals)
    correct(scheme, march.run, lag, march.integrals)


@lean_kernel
def settle(scheme: Scheme, march: March, lag: int) -> None:
    """Correct G at this lag, once `sampled` is there."""
    inside = scheme.scratch.sigma[:, 0]
    _sum_earlier_lags(scheme, march, lag, inside)
    for _ in range(_CORRECTIONS):
        _renew_sigma(scheme, march, lag)
        _memory_integral(scheme, march, lag, inside)
        correct(scheme, march.run, lag, march.integrals)
    _renew_sigma(scheme, march, lag)


@lean_kernel
def without_sampling(scheme: Scheme, march: March) -> None:
    """The whole march, with the sampled orders as they stand."""
    for lag in range(1, march.integrals.shape[1]):
        predict(scheme, march, lag)
        settle(scheme, march, lag)


@lean_kernel
def continue_beyond_memory(
    scheme: Scheme, reversed_sigma: np.ndarray, values: np.ndarray, integrals: np.ndarray, newest: np.ndarray
) -> None:
    """Fill values[slot, lag] of G and K, and their D, beyond the memory. There Σ_K has ended, and only Σ_G acts.

    `reversed_sigma` is Σ_G over the whole memory with its weights, and `newest` is room for a value in each slot.
    """
    memory, bare = reversed_sigma.shape[1] - 1, scheme.bare[STENCIL]
    for lag in range(memory + 1, values.shape[1]):
        for slot in range(len(values)):
            integrals[slot, lag] = values[slot, lag] = 0
        for term in scheme.g_times_x.items:  # all but the value that is sought
            past = dot(reversed_sigma[term["left"]], values[term["right"], lag - memory :], memory)
            integrals[term["target"], lag] += term["weight"] * past
        for _ in range(4 * _CORRECTIONS):
            for slot in range(len(values)):
                newest[slot] = 0
            for term in scheme.g_times_x.items:
                left, right = term["left"], term["right"]
                total = bare[AHEAD + 1, left] * values[right, lag - 1]
                total += scheme.dt * RULES[STENCIL, 0] * reversed_sigma[left, memory] * values[right, lag]
                for back in range(STENCIL):
                    total += scheme.dt * RULES[STENCIL, back] * bare[AHEAD + back, left] * integrals[right, lag - back]
                newest[term["target"]] += term["weight"] * total
            for slot in range(len(values)):
                values[slot, lag] = newest[slot]
        for term in scheme.g_times_x.items:
            integrals[term["target"], lag] += (
                term["weight"] * reversed_sigma[term["left"], memory] * values[term["right"], lag]
            )
