"""The solution from which all runs with tilted gaps start.

The pilot climbs through the orders, since the high ones would run away on the propagators of order 1. It then iterates
with the same points until nothing changes. That teaches the runs in which directions the iteration is slow.
"""

import numpy as np

from inchworm_hpc.contour.layout import Layout
from inchworm_hpc.contour.step.scheme import Scheme
from inchworm_hpc.contour.store import State
from inchworm_hpc.methods.method import Stop
from inchworm_hpc.methods.steady import fixed_point
from inchworm_hpc.methods.steady.fixed_point import MOST_TRIALS, SETTLED, History
from inchworm_hpc.methods.steady.iteration import SOLVER_ACCURACY
from inchworm_hpc.methods.tilted.held import ROUGH_ACCURACY, Guide, solve_held, threshold_for
from inchworm_hpc.methods.tilted.self_energy import KINDS, TiltedSampling
from inchworm_hpc.parallel.team import Team
from inchworm_hpc.sampling.streams import Purpose, stream_key

#: The samples of the guide's step at each order, and how far that step goes.
_CLIMBING_SAMPLES, _MIXING = 2**16, 0.9
#: The share of a run's samples in each iteration with the same points. They are at least as many as in those steps.
_GUIDE_SHARE = 1 / 32
#: The G of an empty state counts for this much.
_LEAST_WEIGHT = 0.01


def _weights_of(layout: Layout, values: np.ndarray) -> np.ndarray:
    """G counts by the root of its state's population. That of an empty, long-lived level has a noisy phase."""
    kinds, rows, _ = layout.elements
    populations = np.abs(np.diag(layout.matrices(values[:, 0])[1]))
    of_g = np.sqrt(populations[rows] / (populations.max() or 1))
    return np.where(kinds, 1, np.maximum(of_g, _LEAST_WEIGHT))[:, None]


class Start:
    """It is found in steps, and can be saved after any of them. All but `pack` and `unpack` is collective."""

    def __init__(self, sampling: TiltedSampling, scheme: Scheme, team: Team) -> None:
        self._sampling, self._scheme, self._team = sampling, scheme, team
        self.guide, self._orders_done = sampling.first_guide, 0
        #: G and K, their growth rate κ, how much they have last changed, and the iterations that led to them.
        self.values, self.growth, self.last_change = self.guide.values, 0.0, np.inf
        shapes = self.values.shape, self.values.shape, self.guide.sigma.shape
        self.history = History(*(np.zeros((0, *shape), complex) for shape in shapes))
        #: [slot, 1]: what a change counts for.
        self.weights = _weights_of(sampling.continuation.problem.layout, self.values)
        self._saved: State | None = {}

    def _sigma_of(self, values: np.ndarray, samples: float, key: np.uint64) -> np.ndarray:
        """The pilot's own Σ, which only rank 0 gets."""
        tables, owned = [self._sampling.continuation.tables_of(values)], self._team.owned([0])
        sigma = self._sampling.sigma(self._sampling.pilot.sampler_for(samples), tables, [key], owned, bool, range(1))
        assert sigma is not None
        return sigma[0]

    def _improved(self, sigma: np.ndarray) -> Guide:
        """The guide after one step towards this Σ. It stays as it is if that runs away."""
        guide, continuation = self.guide, self._sampling.continuation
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
        self._sampling.pilot.add_order(order, KINDS, self._sampling.survey(self.guide.values))
        sigma = self._sigma_of(self.guide.values, _CLIMBING_SAMPLES, stream_key(0, Purpose.PILOT, 4, order))
        self.guide = self._team.on_root(lambda: self._improved(sigma))
        self._orders_done, self.values = self._orders_done + 1, self.guide.values
        if order == self._sampling.pilot.orders[-1]:
            self._sampling.pilot.retrain(self._sampling.survey(self.guide.values))

    def climb(self) -> None:
        """Through all orders, for a trial that needs no more of `prepare`."""
        for order in self._sampling.pilot.orders:
            self._climb(order)

    def _tried(self, sigma: np.ndarray) -> tuple[tuple[np.ndarray, ...], np.ndarray, float]:
        """The next entries of the history, the next values, and κ."""
        result, sigma, growth = solve_held(
            self._sampling.continuation, self._scheme, self.guide, sigma, self.values, self.growth, SOLVER_ACCURACY
        )
        entries = self.weights * (result - self.values), result, sigma
        return entries, fixed_point.stepped(self.history.followed_by(*entries), *entries, noisy=False)[0], growth

    def _try(self) -> None:
        """An iteration with the same points: see steady/fixed_point.py."""
        samples = max(_GUIDE_SHARE * self._sampling.samples, _CLIMBING_SAMPLES)
        sigma = self._sigma_of(
            self.values, samples, stream_key(self._sampling.continuation.problem.seed, Purpose.PILOT, 5)
        )
        entries, start, self.growth = self._team.on_root(lambda: self._tried(sigma))
        self.last_change = float(np.abs([entries[0], self.weights * (start - self.values)]).max())
        self.history, self.values = self.history.followed_by(*entries), start

    @property
    def _is_ready(self) -> bool:
        return not self.last_change > SETTLED or len(self.history.changes) == MOST_TRIALS

    def prepare(self, stop: Stop) -> bool:
        """Take at least one more step, and the rest unless stopped. Returns whether all are done."""
        if self._saved is not None:
            self._take_up(self._team.node.on_root(lambda: self._saved or {}))
        while not self._is_ready:
            with self._team.clock("pilot"):
                if self._orders_done < len(self._sampling.pilot.orders):
                    self._climb(self._sampling.pilot.orders[self._orders_done])
                else:
                    self._try()
            if self._team.largest(stop())[0] and not self._is_ready:
                return False
        return True

    def _take_up(self, saved: State) -> None:
        self._saved = None
        if "orders_done" in saved:
            self._sampling.pilot.unpack(saved)
            self._orders_done, self.last_change = int(saved["orders_done"]), float(saved["last_change"])
            self.guide = Guide(saved["guide"], saved["guide_sigma"], float(saved["threshold"]), self.guide.ceiling)
            self.values, self.growth = saved["start"], float(saved["growth"])
            self.history = History(*(saved[name] for name in History._fields))

    def pack(self) -> State:
        if self._saved is not None:
            return self._saved
        numbers = {"threshold": self.guide.threshold, "growth": self.growth}
        numbers |= {"orders_done": self._orders_done, "last_change": self.last_change}
        arrays = {"guide": self.guide.values, "guide_sigma": self.guide.sigma}
        arrays |= {"start": self.values, **self.history._asdict(), **self._sampling.pilot.pack()}
        return arrays | {name: np.array(number) for name, number in numbers.items()}

    def unpack(self, state: State) -> None:
        self._saved = state
