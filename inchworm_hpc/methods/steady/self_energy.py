"""The sampled orders of a steady state: Σ_G lag by lag, and Σ_K at all lags at once."""

from collections.abc import Sequence

import numpy as np

from inchworm_hpc.contour.problem import Problem
from inchworm_hpc.contour.step.scheme import Scheme
from inchworm_hpc.contour.store import State, bath_tables, in_layout
from inchworm_hpc.methods.method import Stop
from inchworm_hpc.methods.steady.equilibration import Stationary, first_order_state
from inchworm_hpc.methods.steady.fixed_point import ALL_SHARES
from inchworm_hpc.methods.walkers.effects import steady_survey
from inchworm_hpc.methods.walkers.sampler import Pilot, Sampler, survey_rows
from inchworm_hpc.parallel.team import Team
from inchworm_hpc.physics.steady_state import reservoirs_of
from inchworm_hpc.sampling.qmc.strata import Tapes, node_values, self_energy_strata
from inchworm_hpc.sampling.streams import Purpose, stream_key
from inchworm_hpc.sampling.tables import Front, Tables, one_time_tables

_PARTS = ("g", "k")
#: In equilibrium most of Σ_K comes from Σ_G, so its own noise counts for only this share: see balance.py.
_SHARE_OF_K_IN_EQUILIBRIUM = 0.25


class SteadySampling:
    """The two samplers, of Σ_G and of Σ_K. All but `pack` and `unpack` are collective over the team."""

    def __init__(
        self, problem: Problem, scheme: Scheme, team: Team, runs: Sequence[int], tapes: Tapes, samples: int
    ) -> None:
        """Each run gets about so many `samples` in all."""
        self._problem, self._scheme, self._team, self._samples = problem, scheme, team, samples
        key = stream_key(0, Purpose.PILOT, 2)
        self._pilots = {}
        for part, rows in zip(
            _PARTS, (np.arange(1, problem.memory_steps + 1), np.array([problem.memory_steps])), strict=True
        ):
            own = {name: tape for name, tape in tapes.items() if (name[1] > 0) == (part == "k")}
            strata = self_energy_strata(own, True)
            if len(strata.table):  # a spinless level has no diagram of order 2
                self._pilots[part] = Pilot(team, strata, key, rows, self._samples / 2)
        self._keys = {
            part: [stream_key(problem.seed, Purpose.STEADY, run, number) for run in runs]
            for number, part in enumerate(_PARTS)
        }
        self._samplers: dict[str, Sampler] = {}
        self._saved: State | None = {}
        self._guide: Stationary | None = None
        self._count = 0
        #: What K starts from: ρ at order 1 as [slot], or an earlier solution's K as [slot, lag].
        self.guess = np.zeros(0)
        #: The energy above which order 1 finds K empty, out of equilibrium: see balance.py.
        self.ceiling = np.inf

    def prepare(self, stop: Stop) -> bool:
        """Train the walkers on the noiseless solution of order 1. Returns False if stopped."""
        if self._saved is not None:
            self._take_up(self._team.node.on_root(lambda: self._saved or {}))
        for pilot in self._pilots.values():
            if not pilot.finished:
                guide = self._first_order().values
                tables = bath_tables(self._problem)._replace(one_time=one_time_tables(guide))
                pilot.train(tables, steady_survey(self._problem, guide, survey_rows(pilot.rows)), stop)
                if not pilot.finished:
                    return False
        if not self.guess.size:
            self.guess = self._first_order().values[:, 0]
        is_in_equilibrium = reservoirs_of(self._problem.impurity).common_beta is not None
        if not is_in_equilibrium:
            self.ceiling = self._first_order().ceiling
        if not self._samplers:
            shares = {"g": 1.0, "k": _SHARE_OF_K_IN_EQUILIBRIUM if is_in_equilibrium else 1.0}
            needs = {part: shares[part] * pilot.plan().need for part, pilot in self._pilots.items()}
            for part, pilot in self._pilots.items():
                samples = self._samples * needs[part] / sum(needs.values())
                self._samplers[part] = Sampler(self._team, pilot, samples / ALL_SHARES if part == "k" else samples)
        return True

    def _first_order(self) -> Stationary:
        if self._guide is None:
            state = self._team.on_root(lambda: first_order_state(self._problem, self._scheme))
            self._guide = state._replace(values=np.nan_to_num(state.values))
        return self._guide

    def _take_up(self, saved: State) -> None:
        self._saved, layout, lags = None, self._problem.layout, self._problem.memory_steps + 1
        for part, pilot in self._pilots.items():
            pilot.unpack({name[2:]: values for name, values in saved.items() if name.startswith(f"{part}_")})
        if "guess" in saved:
            guess = in_layout(layout, saved, "guess")
            self.guess = np.pad(guess, ((0, 0), (0, lags)))[:, :lags] if guess.ndim > 1 else guess

    def pack(self) -> State:
        if self._saved is not None:
            return self._saved
        state = {
            f"{part}_{name}": values for part, pilot in self._pilots.items() for name, values in pilot.pack().items()
        }
        layout = self._problem.layout
        return state | {"guess": self.guess, "slots": layout.slots, "signs": layout.signs} if self.guess.size else state

    def unpack(self, state: State) -> None:
        self._saved = state

    def take_count(self) -> int:
        """The time configurations since the last call."""
        count, self._count = self._count, 0
        return count

    def _in_units(self, sums: np.ndarray) -> np.ndarray:
        problem = self._problem
        by_line = sums.reshape(len(sums), len(problem.measured_lines), problem.layout.size, -1)
        return by_line * problem.sampled_lines.sizes[:, None, None]

    def _nothing(self, runs: Sequence[int], *lags: int) -> np.ndarray:
        return np.zeros((len(runs), len(self._problem.measured_lines), self._problem.layout.size, *lags), complex)

    def sigma_g(self, lag: int, runs: Sequence[int], tables: Sequence[Tables], stop: Stop) -> np.ndarray | None:
        """[run, line, slot] at one lag, or None if stopped."""
        if "g" not in self._samplers:
            return self._nothing(runs)
        sampler, keys = self._samplers["g"], self._keys["g"]
        own = [tables[n] for n in runs], [keys[n] for n in runs]
        sums = sampler.sample(Front(lag, lag, lag), *own, stop, first_lag=lag)
        self._count += len(runs) * sampler.samples(lag)
        return None if sums is None else self._in_units(sums)[..., 0] * self._problem.fade.at(lag)

    def sigma_k(self, shares: range, runs: Sequence[int], tables: Sequence[Tables], stop: Stop) -> np.ndarray | None:
        """[run, line, slot, lag] from these shares of the points."""
        if "k" not in self._samplers:
            return self._nothing(runs, self._problem.memory_steps + 1)
        sampler, keys, memory = self._samplers["k"], self._keys["k"], self._problem.memory_steps
        own = [tables[n] for n in runs], [keys[n] for n in runs]
        front = Front(memory, memory, memory, fade=self._problem.fade.length)
        sums = sampler.sample(front, *own, stop, shares=shares)
        self._count += len(runs) * len(shares) * sampler.samples(memory)
        return None if sums is None else node_values(self._in_units(sums))

    def seconds_of_g(self, lag: int) -> float:
        """A rough figure for one run."""
        return self._samplers["g"].plan.seconds(lag) if "g" in self._samplers else 0.0

    def seconds_of_k(self) -> float:
        """A rough figure for one share of one run."""
        return self._samplers["k"].plan.seconds(self._problem.memory_steps) if "k" in self._samplers else 0.0
