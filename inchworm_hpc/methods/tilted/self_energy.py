"""The sampled orders of Σ_G and Σ_K with tilted gaps, and the pilot's solution from which all runs start.

The pilot climbs through the orders, since the high ones would run away on the propagators of order 1. It then iterates
with the same points until nothing changes. That teaches the runs in which directions the iteration is slow.
"""

import hashlib
import itertools
from collections.abc import Sequence

import numpy as np
import scipy

from inchworm_hpc.contour.problem import Problem
from inchworm_hpc.contour.step.scheme import Scheme
from inchworm_hpc.contour.store import State
from inchworm_hpc.methods.method import Stop
from inchworm_hpc.methods.steady import fixed_point
from inchworm_hpc.methods.steady.balance import size_of
from inchworm_hpc.methods.steady.fixed_point import MOST_TRIALS, SETTLED, History
from inchworm_hpc.methods.steady.iteration import SOLVER_ACCURACY
from inchworm_hpc.methods.tilted.continuation import Continuation
from inchworm_hpc.methods.tilted.held import ROUGH_ACCURACY, Guide, first_guide, solve_held, threshold_for
from inchworm_hpc.methods.tilted.pieces import Diagrams, Kind
from inchworm_hpc.methods.tilted.pilot import Survey, TiltedPilot
from inchworm_hpc.methods.tilted.sampler import TiltedSampler
from inchworm_hpc.methods.walkers.effects import line_shares
from inchworm_hpc.parallel.team import Team
from inchworm_hpc.sampling.qmc.strata import Tapes
from inchworm_hpc.sampling.streams import Purpose, stream_key
from inchworm_hpc.sampling.tilted.walker import TiltedTables

_KINDS = (Kind.SIGMA_G, Kind.SIGMA_K)
#: A sampled diagram has some eight factors, and a population follows a rate by at most a quarter of its change.
_SENSITIVITY = 2.0
#: The samples of the guide's step at each order, and how far that step goes.
_CLIMBING_SAMPLES, _MIXING = 2**16, 0.9
#: The share of a run's samples in each iteration with the same points. They are at least as many as in those steps.
_GUIDE_SHARE = 1 / 32
#: The height of a sharp peak is this much more sensitive than the mean of |G| over the lowest band says.
_WORTH_OF_LOWEST_BAND = 4.0
#: A short-lived state counts for at least this share of the one that counts most, since spectra need its tail.
_LEAST_EFFECT = 0.1
#: The windows are chosen for at least so many samples, so that they stay longer than those of the Green's functions.
_LEAST_SAMPLES_OF_WINDOWS = 2**21


class TiltedSampling:
    """Each run gets about so many `samples` in all. All that samples is collective over the team."""

    def __init__(self, problem: Problem, scheme: Scheme, team: Team, tapes: Tapes, samples: int) -> None:
        self._problem, self._scheme, self._team, self._samples = problem, scheme, team, samples
        self.guide, cut, self._gamma = team.on_root(lambda: first_guide(problem, scheme))
        self.continuation = continuation = Continuation(problem, cut)
        self._table_error = continuation.error_of(self.guide.values)
        sums = len(problem.measured_lines) * continuation.branches.layout.g_size
        self._pilot = TiltedPilot(
            team, Diagrams(tapes, sums, problem.fade), continuation, max(samples, _LEAST_SAMPLES_OF_WINDOWS)
        )
        self._orders_done, sigma = 0, self.guide.sigma
        #: Where the runs start, how much that has last changed, and the iterations that led there.
        self.start, self.last_change = self.guide.values, np.inf
        self.history = History(*(np.zeros((0, *like.shape), complex) for like in (self.start, self.start, sigma)))
        self._saved: State | None = {}
        task = hashlib.sha256()
        for part in (
            problem.sampled_lines.tables.functions,
            problem.grid.bare,
            problem.max_order,
            problem.seed,
            samples,
        ):
            task.update(np.asarray(part).tobytes())
        self._fingerprint = np.frombuffer(task.digest(), np.uint8)

    def _survey(self) -> Survey:
        """An error in Σ changes G by G δΣ G. At a peak that is narrower than Γ, that counts as a share of the peak."""
        problem, bands, layout = self._problem, self._pilot.bands, self.continuation.branches.layout
        omega, (_, rows, columns) = bands[0].omega, layout.elements
        levels = self.guide.values[np.diag(problem.layout.slots[0])]
        g = problem.dt * np.abs(scipy.fft.ifft(levels, len(omega), norm="forward"))
        changes = g * np.minimum(self._gamma * g, 1)
        edges = itertools.pairwise([-bands[0].top, *(band.top for band in bands)])
        by_state = np.sqrt([np.mean(changes[:, (low < omega) & (omega <= high)] ** 2, 1) for low, high in edges])
        by_state[0] *= _WORTH_OF_LOWEST_BAND
        by_state[-1] = by_state[-2:].max(0)  # the short lags of real gaps leak into all frequencies
        by_state = np.maximum(by_state, _LEAST_EFFECT * by_state.max(1, keepdims=True))
        of_g = np.sqrt(by_state[:, rows] * by_state[:, columns])[:, : layout.g_size]
        of_k = np.broadcast_to(of_g.max(0), of_g.shape)
        unit_of_sums = problem.dt * problem.sampled_lines.sizes[: problem.leads].max()
        effects = np.einsum("kbs,l->kbls", [of_g, of_k], unit_of_sums * line_shares(problem))
        return Survey(self.continuation.tables_of(self.guide.values), effects.reshape(2, len(bands), -1))

    def sampler_for(self, samples: float) -> TiltedSampler:
        return self._pilot.sampler_for(samples)

    def sigma(
        self,
        sampler: TiltedSampler,
        tables: Sequence[TiltedTables],
        keys: Sequence[np.uint64],
        owned: Sequence[int],
        stop: Stop,
        shares: range,
    ) -> np.ndarray | None:
        """[run, line, slot, lag], counted from the threshold, for the `owned` of these runs. None if stopped."""
        problem, parts = self._problem, []
        for kind in _KINDS:
            if (sums := sampler.sample(kind, tables, keys, owned, stop, shares)) is None:
                return None
            sums = sums.conj() if kind == Kind.SIGMA_K else sums  # its lag is on the bra branch
            parts.append(sums.reshape(len(tables), len(problem.measured_lines), -1, sums.shape[-1]))
        source, sign = problem.layout.taken_from(self.continuation.branches.layout)
        return np.concatenate(parts, 2)[:, :, source] * (sign[:, None] * problem.sampled_lines.sizes[:, None, None])

    def _sigma_of(self, values: np.ndarray, samples: float, key: np.uint64) -> np.ndarray:
        """The pilot's own Σ, which only rank 0 gets."""
        tables, owned = [self.continuation.tables_of(values)], self._team.owned([0])
        sigma = self.sigma(self.sampler_for(samples), tables, [key], owned, bool, range(1))
        assert sigma is not None
        return sigma[0]

    def _improved(self, sigma: np.ndarray) -> Guide:
        """The guide after one step towards this Σ. It stays as it is if that runs away."""
        guide, continuation = self.guide, self.continuation
        sigma = guide.sigma + _MIXING * (sigma - guide.sigma)
        values, sigma, _ = solve_held(continuation, self._scheme, guide, sigma, guide.values, 0.0, ROUGH_ACCURACY)
        if not np.all(np.abs(values) < 2):
            return guide
        shift = continuation.threshold(values)
        turning = np.exp(1j * shift * np.arange(values.shape[1]))
        return Guide(
            values * turning, sigma * turning, threshold_for(continuation, guide, sigma) + shift, guide.ceiling
        )

    def _climb(self, order: int) -> None:
        """Train the pilot for the next order, and bring the guide up to it."""
        self._pilot.add_order(order, _KINDS, self._survey())
        sigma = self._sigma_of(self.guide.values, _CLIMBING_SAMPLES, stream_key(0, Purpose.PILOT, 4, order))
        self.guide = self._team.on_root(lambda: self._improved(sigma))
        self._orders_done, self.start = self._orders_done + 1, self.guide.values
        if order == self._pilot.orders[-1]:
            self._pilot.retrain(self._survey())

    def climb(self) -> None:
        """Through all orders, for a trial that needs no more of `prepare`."""
        for order in self._pilot.orders:
            self._climb(order)

    def _tried(self, sigma: np.ndarray) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
        """The next entries of the history, and the next start."""
        result, sigma, _ = solve_held(
            self.continuation, self._scheme, self.guide, sigma, self.start, 0.0, SOLVER_ACCURACY
        )
        entries = result - self.start, result, sigma
        return entries, fixed_point.stepped(self.history.followed_by(*entries), *entries, noisy=False)[0]

    def _try(self) -> None:
        """An iteration with the same points: see steady/fixed_point.py."""
        samples = max(_GUIDE_SHARE * self._samples, _CLIMBING_SAMPLES)
        sigma = self._sigma_of(self.start, samples, stream_key(self._problem.seed, Purpose.PILOT, 5))
        entries, start = self._team.on_root(lambda: self._tried(sigma))
        self.last_change = float(np.abs([entries[0], start - self.start]).max())
        self.history, self.start = self.history.followed_by(*entries), start

    @property
    def _is_ready(self) -> bool:
        return not self.last_change > SETTLED or len(self.history.changes) == MOST_TRIALS

    def prepare(self, stop: Stop) -> bool:
        """Take at least one more step, and the rest unless stopped. Returns whether all are done."""
        if self._saved is not None:
            self._take_up(self._team.node.on_root(lambda: self._saved or {}))
        while not self._is_ready:
            with self._team.clock("pilot"):
                if self._orders_done < len(self._pilot.orders):
                    self._climb(self._pilot.orders[self._orders_done])
                else:
                    self._try()
            if self._team.largest(stop())[0] and not self._is_ready:
                return False
        return True

    def error_of(self, sigma: np.ndarray) -> float:
        """Roughly what the errors of the tables change of a column, in its unit, in a run that has this Σ."""
        problem = self._problem
        sampled_share = size_of(sigma[: problem.leads, : problem.layout.g_size].sum(0) * problem.dt) / self._gamma
        return _SENSITIVITY * self._table_error * sampled_share

    def _take_up(self, saved: State) -> None:
        self._saved = None
        if np.array_equal(saved.get("tilted_fingerprint", ()), self._fingerprint):
            self._pilot.unpack(saved)
            self._orders_done, self.last_change = int(saved["orders_done"]), float(saved["last_change"])
            self.guide = Guide(saved["guide"], saved["guide_sigma"], float(saved["threshold"]), self.guide.ceiling)
            self.start, self.history = saved["start"], History(*(saved[name] for name in History._fields))

    def pack(self) -> State:
        if self._saved is not None:
            return self._saved
        numbers = {"threshold": self.guide.threshold, "orders_done": self._orders_done, "last_change": self.last_change}
        arrays = {"tilted_fingerprint": self._fingerprint, "guide": self.guide.values, "guide_sigma": self.guide.sigma}
        arrays |= {"start": self.start, **self.history._asdict(), **self._pilot.pack()}
        return arrays | {name: np.array(number) for name, number in numbers.items()}

    def unpack(self, state: State) -> None:
        self._saved = state
