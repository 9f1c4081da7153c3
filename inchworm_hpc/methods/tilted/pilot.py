"""The pilot of the tilted walkers, which chooses each piece's depth, its window and the maps of its gaps.

It takes the orders in turn, and starts each from what it chose for the one before. A depth or a map changes only the
noise. A window loses a little, so it is shortened only while the piece would be noisier than what it could add.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from inchworm_hpc.contour.store import State
from inchworm_hpc.jit.simd import LANES
from inchworm_hpc.methods.green import leave_if_stopped
from inchworm_hpc.methods.tilted.bands import bands_between
from inchworm_hpc.methods.tilted.continuation import Continuation, highest_frequency
from inchworm_hpc.methods.tilted.pieces import CLASSES, Diagrams, Kind, Piece, Tilt
from inchworm_hpc.methods.tilted.sampler import TiltedSampler, spreads_of
from inchworm_hpc.parallel.stopping import Stopper
from inchworm_hpc.parallel.team import Team
from inchworm_hpc.sampling.qmc.leaves import vectors
from inchworm_hpc.sampling.streams import Purpose, stream_key
from inchworm_hpc.sampling.tilted.measuring import Effects, measure
from inchworm_hpc.sampling.tilted.walker import BINS, MOST_VERTICES, TiltedTables, tilted_workspace

#: A band's noise is judged at this share of its top. Its first guess of the depth is the second figure over its top.
_TYPICAL_FREQUENCY, _FIRST_DEPTH = 0.7, 2.4
#: The factors that are tried on each part of a tilt, and the share of the variance that one has to leave to be taken.
_FACTORS, _WORTH_A_CHANGE = {"depth": (0.0, 0.65, 1.5), "rise": (0.5, 2.0), "odd_share": (0.5, 2.0)}, 0.9
#: Beyond this order, only the depth is tried again; and beyond the second, nothing.
_LAST_SEARCH, _LAST_DEPTH_SEARCH = 4, 6
#: A window is at least this many depths long, or its weight would grow off the real axis.
_DEPTHS_IN_WINDOW = 8.0
#: Times the highest frequency: the window of the band beyond it, and the shortest window of any band.
_LAST_WINDOW, _SHORTEST_WINDOW = 40.0, 15.0
#: The noise that a high piece may add to a run, relative to the spectrum's peak, with this share of the samples.
_TOLERATED_NOISE, _SHARE_OF_SAMPLES = 0.04, 0.2
#: No band is left out whose top is within this many times the cut, since it holds the flanks of a Kondo peak.
_LASTING_BANDS = 2.0
#: Windows are as long as for at least so many samples. With fewer, a result should show more noise, and not lose more.
_LEAST_SAMPLES_FOR_WINDOWS = 2**23
#: The nanoseconds of a block for which that share is meant, and for which a round takes as many blocks as it may.
_USUAL_COST = 1500.0
_BLOCKS_PER_SAMPLE, _FEWEST_BLOCKS, _MOST_BLOCKS = 2e-5, 48, 256
#: A stratum's own histogram counts as much as that of its class if it has this many effective samples.
_CONVINCING = 200
_SMOOTHING = np.array([1, 2, 3, 2, 1.0])
#: What a new map gets of the old one, and of an even one. Several long gaps together are too rare for a pilot to meet.
_KEPT, _EVEN_SHARE = 0.2, 0.2


class Survey(NamedTuple):
    """What the pilot measures on."""

    tables: TiltedTables
    effects: np.ndarray  #: [kind, band, sum]: what an error in a sum changes, relative to the spectrum's peak


def _normalised(histograms: np.ndarray) -> np.ndarray:
    return histograms / (histograms.sum(-1, keepdims=True) + 1e-300)


class TiltedPilot:
    """Its `pieces` are those of the orders so far, for so many `samples` a run. Training is collective.

    With a `stopper`, a stop raises Abandoned.
    """

    def __init__(
        self, team: Team, diagrams: Diagrams, continuation: Continuation, samples: float, stopper: Stopper | None = None
    ) -> None:
        self._team, self._diagrams, self._samples, self.orders = team, diagrams, samples, diagrams.orders
        self._deepest, self._highest = continuation.depth, highest_frequency(continuation.problem)
        self._cut = continuation.cut
        self.bands = bands_between(self._cut, self._highest, continuation.problem.memory_steps + 1)
        self.pieces: list[Piece] = []
        self._stopper = stopper
        self._space = tilted_workspace(diagrams.programs.registers)

    def sampler_for(self, samples: float, lowest_order: int = 2) -> TiltedSampler:
        pieces = [piece for piece in self.pieces if piece.order >= lowest_order]
        return TiltedSampler(self._team, self._diagrams, self.bands, pieces, samples)

    def _measured(self, pieces: Sequence[Piece], survey: Survey, round_: int) -> list[tuple[np.ndarray, np.ndarray]]:
        """Each piece's mean squares, and its histograms[stratum, gap, bin]. Those add up to their effective samples."""
        diagrams, key = self._diagrams, stream_key(0, Purpose.PILOT, 3, round_)
        strata, counts = diagrams.strata(pieces), [len(piece.squares) for piece in pieces]
        costs = np.concatenate(list(map(diagrams.block_costs, pieces)))
        piece_of = np.repeat(np.arange(len(pieces)), counts)
        blocks = _BLOCKS_PER_SAMPLE * self._samples * np.sqrt(_USUAL_COST / costs)
        blocks = np.clip(blocks, _FEWEST_BLOCKS, _MOST_BLOCKS).astype(int)
        weights, changes = survey.effects[..., None] * diagrams.combinations, vectors(2 * len(diagrams.combinations))
        moments, histograms = np.zeros((len(costs), 2)), np.zeros((len(costs), MOST_VERTICES, BINS))

        def work(chunk: range) -> None:
            for n in chunk:
                piece = pieces[piece_of[n]]
                frequency = _TYPICAL_FREQUENCY * min(self.bands[piece.band].top, self._highest)
                effects = Effects(weights[piece.kind, piece.band], frequency, changes)
                walked = diagrams.programs, strata, n, survey.tables, key, blocks[n], self._space
                moments[n] = measure(*walked, effects, histograms[n])

        with self._team.clock("pilot"):
            self._team.distribute(len(costs), 1e-4 + 1e-9 * float(np.mean(costs * blocks)), work, self._stopper or bool)
            if self._stopper:
                leave_if_stopped(self._team, self._stopper)
            self._team.add_up(moments)
            self._team.add_up(histograms)
        means, squares = moments.T
        effective = LANES * blocks * means**2 / (squares + 1e-300)
        histograms *= effective[:, None, None] / (histograms.sum(2, keepdims=True) + 1e-300)
        ends = np.cumsum(counts)[:-1]
        return list(zip(np.split(squares, ends), np.split(histograms, ends), strict=True))

    def _trained(self, pieces: Sequence[Piece], survey: Survey, round_: int) -> list[Piece]:
        """With better maps, and with the mean squares of the earlier ones."""
        trained = []
        for piece, (squares, histograms) in zip(pieces, self._measured(pieces, survey, round_), strict=True):
            classes, pooled = self._diagrams.gap_classes(piece.kind, piece.order), np.zeros((CLASSES, BINS))
            np.add.at(pooled, classes, histograms)
            seen = histograms + _CONVINCING * _normalised(pooled)[classes]
            found = _normalised(scipy.ndimage.convolve1d(seen, _SMOOTHING, mode="nearest") ** (2 / 3))
            densities = _normalised(found + _KEPT * piece.densities + _EVEN_SHARE / BINS)
            trained.append(piece._replace(densities=densities, squares=squares))
        return trained

    def _allowed(self, tilt: Tilt) -> Tilt:
        return tilt._replace(depth=min(tilt.depth, self._deepest, tilt.window / _DEPTHS_IN_WINDOW))

    def _first_guess(self, kind: Kind, order: int, band: int) -> Piece | None:
        """From the order before. None if that had no such piece any more."""
        classes, top = self._diagrams.gap_classes(kind, order), self.bands[band].top
        densities = np.full((CLASSES, BINS), 1 / BINS)
        if order == self.orders[0]:
            depth = self._deepest / 2 if kind == Kind.SIGMA_K else _FIRST_DEPTH / top
            tilt = self._allowed(Tilt(depth, rise=2 / self._highest, odd_share=1.0, window=np.inf))
            return Piece(kind, order, band, tilt, densities[classes], np.zeros(len(classes)))
        lower = self.orders[self.orders.index(order) - 1]
        before = next((piece for piece in self.pieces if piece[:3] == (kind, lower, band)), None)
        if before is None:
            return None
        tilt, gaps = before.tilt, slice(2 * lower - 1)
        earlier_classes = self._diagrams.gap_classes(kind, lower)[:, gaps]
        for number in np.unique(earlier_classes):
            densities[number] = before.densities[:, gaps][earlier_classes == number].mean(0)
        if kind == Kind.GREEN and top == np.inf and band > 0:
            tilt = tilt._replace(window=min(tilt.window, _LAST_WINDOW / self._highest))
        return Piece(kind, order, band, tilt, densities[classes], np.zeros(len(classes)))

    def _effort(self, piece: Piece) -> float:
        """The noise of a piece, for a given time that is shared out as well as it can be."""
        return float(spreads_of(piece) @ np.sqrt(self._diagrams.block_costs(piece)))

    def _with_best(self, part: str, pieces: list[Piece], survey: Survey) -> list[Piece]:
        """Try other values of one part of each tilt, all with the same points."""
        options = []
        for piece in pieces:
            values = [getattr(piece.tilt, part) * factor for factor in (1, *_FACTORS[part])]
            tilts = dict.fromkeys(self._allowed(piece.tilt._replace(**{part: value})) for value in values)
            options.append([piece._replace(tilt=tilt) for tilt in tilts] if piece.tilt.depth else [])
        if not any(options):
            return pieces
        found = iter(self._measured([option for own in options for option in own], survey, 0))
        best = list(pieces)
        for n, own in enumerate(options):
            if own:
                variances = np.array([self._effort(option._replace(squares=next(found)[0])) ** 2 for option in own])
                variances[0] *= _WORTH_A_CHANGE
                best[n] = own[np.argmin(variances)]
        return best

    def _is_too_noisy(self, piece: Piece) -> bool:
        """Only the loss of a Green's function is measured. Its lowest band is kept whole."""
        if piece.kind != Kind.GREEN or piece.band == 0:
            return False
        if self.bands[piece.band].top <= _LASTING_BANDS * self._cut and not self._shortened(piece):
            return False
        affordable = _SHARE_OF_SAMPLES * max(self._samples, _LEAST_SAMPLES_FOR_WINDOWS) * _USUAL_COST
        return self._effort(piece) > _TOLERATED_NOISE * np.sqrt(affordable)

    def _shortened(self, piece: Piece) -> Piece | None:
        """With a shorter window, or None if that would leave nothing."""
        window = min(piece.tilt.window, 2 * self.bands[0].lags) / 2
        if window * min(self.bands[piece.band].top, self._highest) < _SHORTEST_WINDOW:
            return None
        return piece._replace(tilt=self._allowed(piece.tilt._replace(window=window)))

    def add_order(self, order: int, kinds: Sequence[Kind], survey: Survey) -> None:
        """Choose the pieces of the next order."""
        real_band = len(self.bands) - 1
        names = [
            (kind, band)
            for kind in kinds
            for band in range(len(self.bands))
            if kind != Kind.SIGMA_K or band == real_band
        ]
        guesses = [self._first_guess(kind, order, band) for kind, band in names]
        pieces = self._trained([piece for piece in guesses if piece], survey, 1)
        for part in list(_FACTORS)[: 3 if order <= _LAST_SEARCH else int(order <= _LAST_DEPTH_SEARCH)]:
            pieces = self._with_best(part, pieces, survey)
        pieces = self._trained(pieces, survey, 2)
        while pieces:
            pieces = self._trained(pieces, survey, 3)
            self.pieces += [piece for piece in pieces if not self._is_too_noisy(piece)]
            pieces = list(filter(None, map(self._shortened, filter(self._is_too_noisy, pieces))))

    def retrain(self, survey: Survey) -> None:
        """Fit the maps of all pieces to better propagators."""
        self.pieces = self._trained(self.pieces, survey, 4)

    def pack(self) -> State:
        if not self.pieces:
            return {}
        return {
            "pieces": np.array([[*piece[:3], len(piece.squares), *piece.tilt] for piece in self.pieces]),
            "densities": np.concatenate([piece.densities for piece in self.pieces]),
            "squares": np.concatenate([piece.squares for piece in self.pieces]),
        }

    def unpack(self, state: State) -> None:
        first = 0
        for row in state.get("pieces", np.zeros(0)).tolist():
            kind, order, band, count = map(int, row[:4])
            own = slice(first, first := first + count)
            self.pieces.append(
                Piece(Kind(kind), order, band, Tilt(*row[4:]), state["densities"][own], state["squares"][own])
            )
