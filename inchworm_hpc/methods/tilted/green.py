"""The sampled orders of a steady state's Green's functions, with the gaps tilted into complex time."""

from collections.abc import Callable, Sequence

import numpy as np
import scipy

from inchworm_hpc.contour.fading import Fade
from inchworm_hpc.contour.problem import Problem
from inchworm_hpc.methods.green import Probes, first_order
from inchworm_hpc.methods.tilted.bands import Band
from inchworm_hpc.methods.tilted.continuation import Continuation
from inchworm_hpc.methods.tilted.pieces import Diagrams, Kind
from inchworm_hpc.methods.tilted.pilot import Survey, TiltedPilot
from inchworm_hpc.parallel.stopping import Stopper, abandoned
from inchworm_hpc.parallel.team import Team
from inchworm_hpc.sampling.qmc.strata import Tapes

#: How much more an error counts in the lowest band, which holds the Fermi levels.
_WORTH_OF_LOWEST_BAND = 2.5
#: From each further band to the next. High orders add ever less there, and Sobol points gain ever less.
_GROWTH_OF_WORTH = 1.45
#: A loss stands out by so many standard errors, which are averaged over so many frequencies.
_STANDS_OUT, _NEIGHBOURS = 3.0, 9
#: All later orders together are taken to lose this many times what the first of them does.
_LATER_ORDERS = 2.0


def _effects(problem: Problem, probes: Probes, values: np.ndarray, bands: list[Band]) -> np.ndarray:
    """[kind, band, sum]: 1 / the peak of |G^R(ω)| for the diagrams of order 1."""
    lesser, greater = first_order(problem, probes, values)[0].swapaxes(0, 1)
    peak = np.abs(scipy.fft.ifft((greater - lesser)[: len(problem.impurity.modes)], norm="forward")).max()
    effects = np.full((len(Kind), len(bands), 2 * len(probes.pairs)), 1 / (peak * np.sqrt(len(probes.pairs))))
    effects *= (np.append(_WORTH_OF_LOWEST_BAND, _GROWTH_OF_WORTH ** np.arange(len(bands) - 1)))[:, None]
    return effects


def leave_if_stopped(team: Team, stopper: Stopper) -> None:
    if reason := team.largest(stopper.reason())[0]:
        raise abandoned(reason)


class TiltedGreen:
    """Samples orders 2 and up from propagators[run, slot, lag], with so many `samples` a run. It is collective."""

    def __init__(
        self,
        problem: Problem,
        probes: Probes,
        propagators: np.ndarray,
        cut: float,
        team: Team,
        tapes: Tapes,
        samples: int,
    ) -> None:
        self._problem, self._probes, self._team, self._samples = problem, probes, team, samples
        self._continuation = continuation = Continuation(problem, cut)
        turning = continuation.turning(continuation.threshold(propagators[0] * continuation.turning(0.0)))
        arrays = team.node.zeros((len(propagators), *continuation.table_shape), np.complex64)
        self._tables = [continuation.tables(own) for own in arrays]
        for n in team.node.owned(range(len(propagators))):
            continuation.fill(self._tables[n], propagators[n] * turning)
        team.node.barrier()

        diagrams = Diagrams(tapes, 2 * len(probes.pairs), Fade(problem.memory_steps, 0.0), are_green=True)
        self._pilot = TiltedPilot(team, diagrams, continuation, samples)
        self._survey = Survey(self._tables[0], _effects(problem, probes, propagators[0], self._pilot.bands))

    def _as_functions(self, sums: np.ndarray) -> np.ndarray:
        """[run, pair, (lesser, greater), lag] on every rank, from the walkers' sums of the runs that this rank owns."""
        self._team.add_up(sums)
        sums[:, ::2] = sums[:, ::2].conj()
        from_mu = np.exp(-1j * self._continuation.branches.mu * self._problem.dt * np.arange(sums.shape[-1]))
        return (1j * from_mu * sums).reshape(len(sums), -1, 2, sums.shape[-1])

    def sample(
        self, keys: Sequence[np.uint64], report: Callable[[float], None], stopper: Stopper
    ) -> tuple[np.ndarray, np.ndarray]:
        """The functions, and what the windows may lose of them. A stop raises Abandoned.

        What an order loses cannot be measured. In its place stands what its windows would take from the order before.
        """
        team, orders, owned = self._team, self._pilot.orders, self._team.owned(range(len(keys)))
        for order in orders:
            self._pilot.add_order(order, [Kind.GREEN], self._survey)
            leave_if_stopped(team, stopper)
        sampler = self._pilot.sampler_for(self._samples)
        total, lost = np.zeros((2, len(keys), 2 * len(self._probes.pairs), self._problem.memory_steps + 1), complex)
        for order, following in zip(orders, [*orders[1:], 0], strict=True):
            term = sampler.sample(Kind.GREEN, self._tables, keys, owned, stopper, order=order)
            leave_if_stopped(team, stopper)
            assert term is not None
            total += term
            for n in owned if following else ():
                lost[n] += sampler.within_windows(term[n], Kind.GREEN, order)
                lost[n] -= sampler.within_windows(term[n], Kind.GREEN, following)
            report(sampler.seconds(order) / sampler.seconds())
        return self._as_functions(total), self._as_functions(lost)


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
