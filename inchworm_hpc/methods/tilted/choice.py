"""Whether a steady state is better sampled with tilted gaps than with real ones.

A tilt damps what oscillates faster than 1 / its depth, and the cut of the lines limits that depth. So it pays if the
highest frequency lies far above the cut. If the two are near, real gaps have the less noise, since they are ordered in
real time across both branches. In between, both are tried. `python benchmarks/tilt_gains.py` compares them.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy

from inchworm_hpc.contour.problem import Problem, Structure, discretise
from inchworm_hpc.contour.startup import started_scheme
from inchworm_hpc.contour.store import bath_tables
from inchworm_hpc.diagrams.expansion import TooManyTerms
from inchworm_hpc.diagrams.rules import Rules
from inchworm_hpc.diagrams.sums import self_energy_tape
from inchworm_hpc.methods.steady.fixed_point import ALL_SHARES
from inchworm_hpc.methods.steady.self_energy import SteadySampling
from inchworm_hpc.methods.tilted.branches import branches_of
from inchworm_hpc.methods.tilted.continuation import cut_of_lines, highest_frequency
from inchworm_hpc.methods.tilted.pieces import tape_keys
from inchworm_hpc.methods.tilted.self_energy import TiltedSampling
from inchworm_hpc.methods.tilted.start import Start
from inchworm_hpc.parallel.team import Team
from inchworm_hpc.sampling.qmc.strata import TapeKey, Tapes, self_energy_keys
from inchworm_hpc.sampling.streams import Purpose, stream_key
from inchworm_hpc.sampling.tables import one_time_tables

#: Ratios of the highest frequency to the cut, below which a tilt never pays, and above which it always does.
_NEVER, _ALWAYS = 2.0, 25.0
#: By order, what it has to gain in a trial at order 3. The gain grows with the order, and order 2 has little noise.
_LEAST_GAIN = {3: 3.0, 4: 1.0, 5: 0.5, 6: 0.25, 7: 0.1}
_TRIAL_ORDERS, _TRIAL_RUNS, _TRIAL_SAMPLES = (2, 3), 8, 2**16


def _tapes(rules: Rules, keys_of: Callable[[int], list[TapeKey]]) -> Tapes:
    return {key: self_energy_tape(rules, *key) for order in _TRIAL_ORDERS for key in keys_of(order)}


def _gain_in_trial(problem: Problem) -> float:
    """Variance × time of Σ_K with real gaps, over that with tilted ones. Each frequency counts as |G|² does."""
    problem, runs = replace(problem, max_order=_TRIAL_ORDERS[-1], seed=0), range(_TRIAL_RUNS)
    scheme, g_slots = started_scheme(problem).scheme, problem.layout.g_size
    tilted = TiltedSampling(problem, scheme, Team(), _tapes(branches_of(problem).rules, tape_keys), _TRIAL_SAMPLES)
    start = Start(tilted, scheme, Team())
    start.climb()
    values, turning = start.guide.values, tilted.continuation.turning(start.guide.threshold)
    sampler, keys = tilted.pilot.sampler_for(_TRIAL_SAMPLES), [stream_key(0, Purpose.PILOT, 6, run) for run in runs]
    of_tilted = tilted.sigma(sampler, [tilted.continuation.tables_of(values)] * len(runs), keys, runs, bool, range(1))

    real = SteadySampling(problem, scheme, Team(), runs, _tapes(problem.rules, self_energy_keys), _TRIAL_SAMPLES)
    real.prepare(bool)
    tables = bath_tables(problem)._replace(one_time=one_time_tables(values * turning.conj()))
    of_real = real.sigma_k(range(ALL_SHARES), runs, [tables] * len(runs), bool)
    real_seconds = 2 * ALL_SHARES * real.seconds_of_k()  # Σ_G takes about as long
    assert of_real is not None and of_tilted is not None

    def variance(sigma: np.ndarray) -> float:
        weights = np.abs(scipy.fft.fft(values[:g_slots])).max(0) ** 2
        return float(scipy.fft.fft(sigma[:, :, g_slots:]).var(0).sum((0, 1)) @ weights)

    return variance(of_real * turning) * real_seconds / (variance(of_tilted) * sampler.seconds() + 1e-300)


def gain_of_tilt(structure: Structure) -> float:
    """As in the trial, which is left out where the answer is clear. It is the same for any order, samples and seed."""
    problem = discretise(structure)
    ratio = highest_frequency(problem) / cut_of_lines(problem)
    if not _NEVER < ratio <= _ALWAYS:
        return np.inf if ratio > _ALWAYS else 0.0
    try:
        return _gain_in_trial(problem)
    except TooManyTerms:  # the job's own tapes will refuse it
        return 0.0


def tilt_pays(order: int, gain: Callable[[], float]) -> bool:
    """Beyond order 7, real gaps would have too many strata. The `gain` is asked for only if it decides."""
    return gain() > _LEAST_GAIN[order] if order in _LEAST_GAIN else order > max(_LEAST_GAIN)
