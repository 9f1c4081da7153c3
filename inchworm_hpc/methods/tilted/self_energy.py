"""The sampled orders of Σ_G and Σ_K with tilted gaps, and how much an error in each of them matters."""

import itertools
from collections.abc import Sequence

import numpy as np
import scipy

from inchworm_hpc.contour.problem import Problem
from inchworm_hpc.contour.step.scheme import Scheme
from inchworm_hpc.methods.method import Stop
from inchworm_hpc.methods.steady.balance import size_of
from inchworm_hpc.methods.tilted.continuation import Continuation
from inchworm_hpc.methods.tilted.held import first_guide, overlap_with_k
from inchworm_hpc.methods.tilted.pieces import Diagrams, Kind
from inchworm_hpc.methods.tilted.pilot import Survey, TiltedPilot
from inchworm_hpc.methods.tilted.sampler import TiltedSampler
from inchworm_hpc.methods.walkers.effects import line_shares
from inchworm_hpc.parallel.team import Team
from inchworm_hpc.sampling.qmc.strata import Tapes
from inchworm_hpc.sampling.tilted.walker import TiltedTables

KINDS = (Kind.SIGMA_G, Kind.SIGMA_K)
#: A sampled diagram has some eight factors, and a population follows a rate by at most a quarter of its change.
_SENSITIVITY = 2.0
#: In cold jobs with too short a memory, columns were off by at most about this times the share of the late lags in Σ_G.
_SENSITIVITY_TO_THE_END = 4.0
#: The height of a sharp peak is this much more sensitive than the mean of |G| over the lowest band says.
_WORTH_OF_LOWEST_BAND = 4.0
#: A short-lived state counts for at least this share of the one that counts most, since spectra need its tail.
_LEAST_EFFECT = 0.1
#: The pilot works as it would for at least so many samples, since a poor map can make a run run away.
_LEAST_SAMPLES_OF_PILOT = 2**21


class TiltedSampling:
    """Each run gets about so many `samples` in all. Making it and `sigma` are collective over the team."""

    def __init__(self, problem: Problem, scheme: Scheme, team: Team, tapes: Tapes, samples: int) -> None:
        self._problem, self.samples = problem, samples
        self.first_guide, cut, self._gamma = team.on_root(lambda: first_guide(problem, scheme))
        self.continuation = Continuation(problem, cut)
        self._table_error = self.continuation.error_of(self.first_guide.values)
        sums = len(problem.measured_lines) * self.continuation.branches.layout.g_size
        diagrams = Diagrams(tapes, sums, problem.fade)
        self.pilot = TiltedPilot(team, diagrams, self.continuation, max(samples, _LEAST_SAMPLES_OF_PILOT))

    def survey(self, values: np.ndarray) -> Survey:
        """An error in Σ changes G by G δΣ G. At a peak that is narrower than Γ, that counts as a share of the peak."""
        problem, bands, layout = self._problem, self.pilot.bands, self.continuation.branches.layout
        omega, (_, rows, columns) = bands[0].omega, layout.elements
        levels = values[np.diag(problem.layout.slots[0])]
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
        return Survey(self.continuation.tables_of(values), effects.reshape(2, len(bands), -1))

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
        for kind in KINDS:
            if (sums := sampler.sample(kind, tables, keys, owned, stop, shares)) is None:
                return None
            sums = sums.conj() if kind == Kind.SIGMA_K else sums  # its lag is on the bra branch
            parts.append(sums.reshape(len(tables), len(problem.measured_lines), -1, sums.shape[-1]))
        source, sign = problem.layout.taken_from(self.continuation.branches.layout)
        return np.concatenate(parts, 2)[:, :, source] * (sign[:, None] * problem.sampled_lines.sizes[:, None, None])

    def error_of(self, sigma: np.ndarray, values: np.ndarray) -> float:
        """Roughly what the tables and the end of the memory change of a column, in its unit. It takes a run's solution.

        Order 1 has chosen the memory, and the sampled orders may last longer. What they add to the rates in its second
        half stands in for all that its end takes from them. A smooth weight keeps the noise of high frequencies out.
        """
        problem = self._problem
        sampled_share = size_of(sigma[: problem.leads, : problem.layout.g_size].sum(0) * problem.dt) / self._gamma
        late_overlap = overlap_with_k(problem, sigma, values)[problem.memory_steps // 2 :]
        late_share = abs((late_overlap * np.hanning(len(late_overlap))).sum()) * problem.dt / self._gamma
        return _SENSITIVITY * self._table_error * sampled_share + _SENSITIVITY_TO_THE_END * late_share
