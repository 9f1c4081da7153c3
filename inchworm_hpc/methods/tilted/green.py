"""A steady state's Green's functions, with the gaps of their high orders tilted into complex time.

Far from the Fermi level a tilt has to be shallow. It then has more noise than real gaps, unless it is windowed to short
lags. So the low orders, for which real gaps are quiet enough, keep those and lose nothing. They also show what a window
would lose of the next order, and how noisy real gaps would be there. If they would be better, it keeps them too.
"""

from collections.abc import Callable, Sequence

import numpy as np
import scipy

from inchworm_hpc.contour.fading import Fade
from inchworm_hpc.contour.problem import Problem
from inchworm_hpc.contour.startup import started_scheme
from inchworm_hpc.errors import InchwormError
from inchworm_hpc.methods.green import Probes, first_order, leave_if_stopped
from inchworm_hpc.methods.tilted.continuation import Continuation
from inchworm_hpc.methods.tilted.held import first_guide
from inchworm_hpc.methods.tilted.pieces import Diagrams, Kind
from inchworm_hpc.methods.tilted.pilot import Survey, TiltedPilot
from inchworm_hpc.methods.tilted.sampler import TiltedSampler
from inchworm_hpc.methods.tilted.windows import noise_of, window_error, within_windows
from inchworm_hpc.parallel.stopping import Stopper
from inchworm_hpc.parallel.team import Team
from inchworm_hpc.sampling.qmc.strata import MAX_VERTICES, Tapes
from inchworm_hpc.sampling.streams import Purpose, stream_key
from inchworm_hpc.sampling.tilted.walker import TiltedTables

#: The lower orders always have real gaps.
FIRST_TILTED_ORDER = 4
#: With real gaps, an order has about so many times the noise of the one before.
_GROWTH_OF_NOISE = 7.0
#: Real gaps need a tape for each stratum. They take too long to build if a tilted one has more terms than this.
_MOST_TERMS = 30_000
#: The most that one loss counts for. The terms fall with the order.
_MOST_LOSSES = 4
#: What an error counts for in the lowest band, which holds the Fermi levels, and in the others.
_WORTH_OF_LOWEST_BAND, _WORTH_OF_OTHER_BANDS = 2.5, 1.4

#: Gives the sum of some orders, sampled with real gaps, as [run, pair, (lesser, greater), lag].
RealGaps = Callable[[range], np.ndarray]


def _tables_of(continuation: Continuation, propagators: np.ndarray, node: Team) -> list[TiltedTables]:
    """Those of each run, which the node shares. All count from the threshold of the first."""
    threshold = continuation.threshold(propagators[0] * continuation.turning(0.0))
    turning = continuation.turning(threshold)
    arrays = node.zeros((len(propagators), *continuation.table_shape), np.complex64)
    tables = [continuation.tables(array) for array in arrays]
    for n in node.owned(range(len(propagators))):
        continuation.fill(tables[n], propagators[n] * turning)
    node.barrier()
    return tables


class TiltedGreen:
    """The Green's functions of propagators[run, slot, lag], with so many `samples` for each lag. It is collective.

    Functions and their terms are [run, pair, (lesser, greater), lag], and every rank has those of all runs.
    """

    def __init__(
        self,
        problem: Problem,
        probes: Probes,
        propagators: np.ndarray,
        team: Team,
        streams: Sequence[Sequence[int]],
        tapes: Tapes,
        samples: int,
        stopper: Stopper,
    ) -> None:
        """`streams` has the seed and the number of each run."""
        self._team, self._stopper, self._tapes = team, stopper, tapes
        self._keys = [stream_key(seed, Purpose.GREEN, run) for seed, run in streams]
        self._modes, lags = len(problem.impurity.modes), problem.memory_steps + 1
        self._samples, self._owned = samples * lags, team.owned(range(len(propagators)))
        guide, cut, _ = team.on_root(lambda: first_guide(problem, started_scheme(problem).scheme))
        continuation = Continuation(problem, cut)  # noise would hide where the spectra end, and order 1 has none
        self._table_error = continuation.error_of(guide.values)
        self._tables = _tables_of(continuation, propagators, team.node)
        diagrams = Diagrams(tapes, 2 * len(probes.pairs), Fade(problem.memory_steps, 0.0), are_green=True)
        self._pilot = TiltedPilot(team, diagrams, continuation, self._samples, stopper)
        #: [lag]: a function is this times the walkers' sum, which counts its frequencies from μ.
        self._phases = 1j * np.exp(-1j * continuation.branches.mu * problem.dt * np.arange(lags))
        self._values = np.array([first_order(problem, probes, of_run)[0] for of_run in propagators])

    def _as_functions(self, sums: np.ndarray) -> np.ndarray:
        """From the walkers' sums[run, sum, lag] of the runs that this rank owns. They have mirrored the lesser ones."""
        self._team.add_up(sums)
        sums[:, ::2] = sums[:, ::2].conj()
        sums[..., 0] = 0  # at t′ = t order 1 is all
        return (self._phases * sums).reshape(len(sums), -1, 2, sums.shape[-1])

    def _as_sums(self, functions: np.ndarray) -> np.ndarray:
        """The reverse, for one run."""
        sums = functions.reshape(-1, functions.shape[-1]) / self._phases
        sums[::2] = sums[::2].conj()
        return sums

    def _survey(self) -> Survey:
        """An error counts beside the peak of |G^R(ω)|."""
        lesser, greater = self._values[0, : self._modes].swapaxes(0, 1)
        peak = np.abs(scipy.fft.ifft(greater - lesser, norm="forward")).max()
        bands, pairs = len(self._pilot.bands), self._values.shape[1]
        worths = np.append(_WORTH_OF_LOWEST_BAND, np.full(bands - 1, _WORTH_OF_OTHER_BANDS))
        effects = np.ones((len(Kind), bands, 2 * pairs)) * worths[:, None] / (peak * np.sqrt(pairs))
        return Survey(self._tables[0], effects)

    def _loss(self, term: np.ndarray, order: int) -> np.ndarray:
        """What the windows of this order would take from a term, in the functions of the modes themselves."""
        pieces = [piece for piece in self._pilot.pieces if piece.order == order]
        lost = np.zeros((len(term), 2 * self._modes, term.shape[-1]), complex)
        for n in self._owned:
            sums = self._as_sums(term[n, : self._modes])
            lost[n] = sums - within_windows(sums, pieces, self._pilot.bands)
        return self._as_functions(lost)

    def _sampled(self, order: int, sampler: TiltedSampler) -> np.ndarray:
        """The term of one order, with tilted gaps."""
        sums = sampler.sample(Kind.GREEN, self._tables, self._keys, self._owned, self._stopper, order=order)
        leave_if_stopped(self._team, self._stopper)
        assert sums is not None
        return self._as_functions(sums)

    def _real_gaps_are_better(self, order: int, term: np.ndarray, real_term_before: np.ndarray) -> bool:
        """Whether the noise and the loss of a tilted term exceed the noise that real gaps are expected to have."""
        terms = max(len(tape.terms) for key, tape in self._tapes.items() if key[0] == order)
        if terms > _MOST_TERMS or 2 * order > MAX_VERTICES:
            return False
        values, lost = self._values[:, : self._modes], self._loss(real_term_before, order)
        noise, noise_before = (noise_of(values, each[:, : self._modes]) for each in (term, real_term_before))
        error = noise + window_error(values, lost)
        return self._team.on_root(lambda: not error <= _GROWTH_OF_NOISE * noise_before)

    def _error_of_windows(self, orders: list[int], terms_before: list[np.ndarray]) -> float:
        """An order's loss cannot be measured. In its place stands what its windows take from the order before.

        That counts twice, and once more for each later order, which loses the same part and has no term to show it.
        """
        lost = np.zeros_like(self._values[:, : self._modes])
        for order, term in zip(orders, terms_before, strict=True):
            newly_lost = self._loss(term, order)
            if order > orders[0]:  # the term has windows of its own, whose loss is counted already
                newly_lost -= self._loss(term, order - 1)
            lost += min(2 + orders[-1] - order, _MOST_LOSSES) * newly_lost
        return window_error(self._values[:, : self._modes], lost)

    def sample(self, with_real_gaps: RealGaps, report: Callable[[float, float], None]) -> tuple[np.ndarray, float]:
        """The functions, and the error of the windows and the tables."""
        pilot, survey = self._pilot, self._survey()
        report(0.0, np.inf)
        for order in pilot.orders:  # it learns on the low orders too
            pilot.add_order(order, [Kind.GREEN], survey)

        real_term = with_real_gaps(range(2, FIRST_TILTED_ORDER))
        self._values += real_term
        orders = [order for order in pilot.orders if order >= FIRST_TILTED_ORDER]
        while orders:
            sampler = pilot.sampler_for(self._samples, lowest_order=orders[0])
            terms = [self._sampled(orders[0], sampler)]
            if not self._real_gaps_are_better(orders[0], terms[0], real_term):
                break
            order = orders.pop(0)
            real_term = with_real_gaps(range(order, order + 1))
            self._values += real_term
        if not orders:
            report(1.0, np.inf)
            return self._values, 0.0

        for order in orders[1:]:
            report(sampler.seconds(order - 1) / sampler.seconds(), np.inf)
            terms.append(self._sampled(order, sampler))
        report(1.0, np.inf)
        self._values += sum(terms)
        if not np.isfinite(self._values).all():
            raise InchwormError("the Green's functions ran away: take more samples, or a lower order")
        return self._values, self._error_of_windows(orders, [real_term, *terms[:-1]]) + self._table_error
