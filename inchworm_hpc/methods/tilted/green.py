"""A steady state's Green's functions, with the gaps of their sampled orders tilted into complex time."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy

from inchworm_hpc.contour.fading import Fade
from inchworm_hpc.contour.problem import Problem
from inchworm_hpc.contour.startup import started_scheme
from inchworm_hpc.errors import InchwormError
from inchworm_hpc.methods.green import Probes, first_order, leave_if_stopped
from inchworm_hpc.methods.tilted.bands import Band
from inchworm_hpc.methods.tilted.continuation import Continuation
from inchworm_hpc.methods.tilted.held import first_guide
from inchworm_hpc.methods.tilted.pieces import Diagrams, Kind
from inchworm_hpc.methods.tilted.pilot import Survey, TiltedPilot
from inchworm_hpc.parallel.stopping import Stopper
from inchworm_hpc.parallel.team import Team
from inchworm_hpc.sampling.qmc.strata import Tapes
from inchworm_hpc.sampling.streams import Purpose, stream_key
from inchworm_hpc.sampling.tilted.walker import TiltedTables

#: How much more an error counts in the lowest band, which holds the Fermi levels.
_WORTH_OF_LOWEST_BAND = 2.5
#: From each further band to the next. High orders add ever less there, and Sobol points gain ever less.
_GROWTH_OF_WORTH = 1.45
#: A loss stands out by so many standard errors, which are averaged over so many frequencies.
_STANDS_OUT, _NEIGHBOURS = 3.0, 9
#: All later orders together are taken to lose this many times what the stand-in does.
_LATER_ORDERS = 4.0


def _effects(problem: Problem, probes: Probes, values: np.ndarray, bands: list[Band]) -> np.ndarray:
    """[kind, band, sum]: 1 / the peak of |G^R(ω)| for the diagrams of order 1."""
    lesser, greater = first_order(problem, probes, values)[0].swapaxes(0, 1)
    peak = np.abs(scipy.fft.ifft((greater - lesser)[: len(problem.impurity.modes)], norm="forward")).max()
    effects = np.full((len(Kind), len(bands), 2 * len(probes.pairs)), 1 / (peak * np.sqrt(len(probes.pairs))))
    effects *= (np.append(_WORTH_OF_LOWEST_BAND, _GROWTH_OF_WORTH ** np.arange(len(bands) - 1)))[:, None]
    return effects


class Tilting(NamedTuple):
    """What the noiseless solution of order 1 says of the continuation into complex time."""

    cut: float
    table_error: float


def tilting_for(problem: Problem) -> Tilting:
    """From the problem of the steady state itself, with its own memory."""
    guide, cut, _ = first_guide(problem, started_scheme(problem).scheme)
    return Tilting(cut, Continuation(problem, cut).error_of(guide.values))


def _tables_of(continuation: Continuation, propagators: np.ndarray, node: Team) -> list[TiltedTables]:
    """Those of each run, which the node shares. All count from the threshold of the first."""
    turning = continuation.turning(continuation.threshold(propagators[0] * continuation.turning(0.0)))
    tables = [
        continuation.tables(own) for own in node.zeros((len(propagators), *continuation.table_shape), np.complex64)
    ]
    for n in node.owned(range(len(propagators))):
        continuation.fill(tables[n], propagators[n] * turning)
    node.barrier()
    return tables


def _as_functions(sums: np.ndarray, continuation: Continuation, team: Team) -> np.ndarray:
    """[run, pair, (lesser, greater), lag] on every rank, from the walkers' sums of the runs that this rank owns."""
    team.add_up(sums)
    sums[:, ::2] = sums[:, ::2].conj()  # the walkers have mirrored the lesser functions
    sums[..., 0] = 0  # at t′ = t order 1 is all
    from_mu = np.exp(-1j * continuation.branches.mu * continuation.problem.dt * np.arange(sums.shape[-1]))
    return (1j * from_mu * sums).reshape(len(sums), -1, 2, sums.shape[-1])


def sample_tilted_green(
    problem: Problem,
    probes: Probes,
    propagators: np.ndarray,
    tilting: Tilting,
    team: Team,
    streams: Sequence[Sequence[int]],
    tapes: Tapes,
    samples: int,
    report: Callable[[float, float], None],
    stopper: Stopper,
) -> tuple[np.ndarray, float]:
    """Collective. As `sample_green`, from propagators[run, slot, lag]; and the error of the windows and the tables.

    What an order loses cannot be measured. In its place stands what its windows would take from the order before.
    """
    continuation, sums, lags = Continuation(problem, tilting.cut), 2 * len(probes.pairs), problem.memory_steps + 1
    tables, owned = _tables_of(continuation, propagators, team.node), team.owned(range(len(streams)))
    diagrams = Diagrams(tapes, sums, Fade(problem.memory_steps, 0.0), are_green=True)
    pilot = TiltedPilot(team, diagrams, continuation, samples * lags, stopper)
    survey = Survey(tables[0], _effects(problem, probes, propagators[0], pilot.bands))
    for order in pilot.orders:
        pilot.add_order(order, [Kind.GREEN], survey)

    sampler, keys = pilot.sampler_for(samples * lags), [stream_key(seed, Purpose.GREEN, run) for seed, run in streams]
    modes = len(problem.impurity.modes)  # their own functions are the first pairs
    total, lost = (np.zeros((len(streams), count, lags), complex) for count in (sums, 2 * modes))
    report(0.0, np.inf)
    for order, following in zip(pilot.orders, [*pilot.orders[1:], 0], strict=True):
        term = sampler.sample(Kind.GREEN, tables, keys, owned, stopper, order=order)
        leave_if_stopped(team, stopper)
        assert term is not None
        total += term
        for n in owned if following else ():
            lost[n] += sampler.within_windows(term[n, : 2 * modes], Kind.GREEN, order)
            lost[n] -= sampler.within_windows(term[n, : 2 * modes], Kind.GREEN, following)
        report(sampler.seconds(order) / sampler.seconds(), np.inf)

    values = np.array([first_order(problem, probes, own)[0] for own in propagators])
    values += _as_functions(total, continuation, team)
    if not np.isfinite(values).all():
        raise InchwormError("the Green's functions ran away: take more samples, or a lower order")
    of_windows = window_error(values[:, :modes], _as_functions(lost, continuation, team))
    return values[:, None, None], of_windows + tilting.table_error


def window_error(values: np.ndarray, lost: np.ndarray) -> float:
    """The most that the windows take of a spectrum, over its peak. Both are [run, mode, (lesser, greater), lag].

    What stands in for the loss is noisy. It counts where it stands out of its noise, which the error bars hold anyway.
    """

    def spectra(functions: np.ndarray) -> np.ndarray:
        retarded = functions[:, :, 1] - functions[:, :, 0]
        retarded[..., 0] /= 2
        return scipy.fft.ifft(retarded, 2 * retarded.shape[-1]).imag

    peaks, losses = np.abs(spectra(values).mean(0)).max(1), spectra(lost)
    variances = losses.var(0) / max(len(losses) - 1, 1)
    noise = np.sqrt(np.abs(scipy.ndimage.uniform_filter1d(variances, _NEIGHBOURS, mode="wrap")))
    seen = np.maximum(np.abs(losses.mean(0)) - _STANDS_OUT * noise, 0).max(1)
    return float(_LATER_ORDERS * np.max(seen / np.where(peaks, peaks, 1)))
