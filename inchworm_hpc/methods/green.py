"""Green's functions from finished propagators.

They are the diagrams of dP/dt with the last line removed and its other end held at t′. Order 1 is a product
of two propagators, and the higher orders are sampled like the self-energy.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from inchworm_hpc.contour.problem import Problem, Structure
from inchworm_hpc.diagrams.rules import NONE
from inchworm_hpc.errors import InchwormError
from inchworm_hpc.methods.walkers.sampler import Pilot, Sampler, survey_rows
from inchworm_hpc.parallel.stopping import Stopper, abandoned
from inchworm_hpc.parallel.team import Team
from inchworm_hpc.physics.dyson import one_particle_levels, why_no_self_energy
from inchworm_hpc.physics.impurity import Impurity
from inchworm_hpc.sampling.qmc.pilot import INSTANT, Lifetimes, Survey, Visits, by_size
from inchworm_hpc.sampling.qmc.strata import Tapes, green_strata, node_values
from inchworm_hpc.sampling.streams import Purpose, stream_key
from inchworm_hpc.sampling.tables import Front, Tables


class Probes(NamedTuple):
    """Pair (a, b) stands for ⟨⟨operators[a]; operators[b]†⟩⟩. Each operator is at most 1 in size."""

    operators: np.ndarray
    pairs: np.ndarray
    interaction_size: float | None = None  #: what the [c, H_int] were divided by, if the second half of pairs has them


def interaction_commutators(impurity: Impurity) -> np.ndarray | None:
    """[mode, state, state]: [c_a, H_int], where H_int is what a constant H has beyond its one-particle terms.

    None unless they give the whole self-energy, which they do not beside a Bose lead.
    """
    if why_no_self_energy(impurity) or impurity.amplitudes(impurity.channels()) is None:
        return None
    lowering, hamiltonian = impurity.annihilators, impurity.hamiltonian.at(np.zeros(1))[0]
    whole = lowering @ hamiltonian - hamiltonian @ lowering
    commutators = whole - np.einsum("ab,bij->aij", one_particle_levels(impurity), lowering)
    return np.where(np.abs(commutators) > 1e-14 * np.abs(hamiltonian).max(), commutators, 0)


def probes_of(structure: Structure, with_interaction: bool = False) -> Probes:
    """The c of each mode, and on request also its [c, H_int], which gives the self-energy."""
    lowering, pairs = structure.impurity.annihilators + 0j, structure.mode_pairs
    commutators = interaction_commutators(structure.impurity) if with_interaction else None
    if commutators is None:
        return Probes(lowering, pairs)
    size = float(np.abs(commutators).max())
    operators = np.concatenate([lowering, commutators / (size or 1)])
    return Probes(operators, np.concatenate([pairs, pairs + np.array([len(lowering), 0])]), size)


class Source(NamedTuple):
    """The finished propagators of the runs."""

    tables: Sequence[Tables]
    row: Callable[[int, int, int], np.ndarray]  #: of (run, row, lags): G and K as [slot, lag]


def first_order(problem: Problem, probes: Probes, propagators: np.ndarray) -> np.ndarray:
    """[initial, pair, (lesser, greater), lag], from G and K as [slot, lag].

    G<_ab = i Tr(c_a K c†_b G†) and G>_ab = −i Tr(c_a G c†_b K†).
    """
    layout, lowering, pairs = problem.layout, probes.operators, probes.pairs
    values = np.zeros((len(layout.slots) - 1, len(pairs), 2, propagators.shape[1]), complex)
    for pair, (a, b) in enumerate(pairs):
        (i, k), (j, m) = np.nonzero(lowering[a]), np.nonzero(lowering[b])
        elements = np.outer(lowering[a][i, k], lowering[b][j, m].conj())
        for initial, greater in np.ndindex(len(values), 2):
            inner_kind, outer_kind = (0, initial + 1) if greater else (initial + 1, 0)
            inner, outer = (inner_kind, *np.ix_(k, m)), (outer_kind, *np.ix_(i, j))
            present = (layout.slots[inner] != NONE) & (layout.slots[outer] != NONE)
            weights = (elements * layout.signs[inner] * layout.signs[outer])[present]
            terms = propagators[layout.slots[inner][present]] * propagators[layout.slots[outer][present]].conj()
            values[initial, pair, greater] = (-1j if greater else 1j) * (weights[:, None] * terms).sum(0)
    return values


def leave_if_stopped(team: Team, stopper: Stopper) -> None:
    """Collective. Raise Abandoned on all ranks if any of them has been stopped."""
    if reason := team.largest(stopper.reason())[0]:
        raise abandoned(reason)


def sample_green(
    problem: Problem,
    probes: Probes,
    source: Source,
    team: Team,
    streams: Sequence[Sequence[int]],
    rows: np.ndarray,
    times: np.ndarray,
    tapes: Tapes,
    samples: int,
    report: Callable[[float, float], None],
    stopper: Stopper,
) -> np.ndarray:
    """G(t, t − τ) as [run, row, initial, pair, (lesser, greater), lag], and nan for lags that a row lacks.

    The `rows` are those of the `times`. `streams` has the seed and number of each run, and `samples` is the mean
    for each (t, t′) and run. A stop raises Abandoned.
    """

    reach = np.minimum(rows, problem.memory_steps)
    shape = (len(problem.impurity.densities), len(probes.pairs), 2)
    values = np.full((len(streams), len(rows), *shape, reach.max() + 1), complex(np.nan, np.nan))
    sampler, later, strata = None, rows[rows > 0], green_strata(tapes)
    if len(strata.table) and later.size:
        visits, sums = survey_rows(later), int(np.prod(shape))
        effect = np.ones((len(visits), sums, problem.memory_steps + 1))
        may_carry = problem.time_invariant and len(later) > 1 and np.all(np.diff(later) == 1)
        lifetimes = Lifetimes(INSTANT, INSTANT, has_currents=False) if may_carry else None
        survey = Survey(
            Visits(visits, problem.memory_steps, sums, lifetimes), int(rows.max()), by_size(effect, effect[..., 0])
        )
        key = stream_key(streams[0][0], Purpose.PILOT, 1)
        pilot = Pilot(team, strata, key, later, samples * float((reach + 1).sum()))
        pilot.train(source.tables[0], survey, stopper)
        leave_if_stopped(team, stopper)
        sampler = Sampler(team, pilot)
    keys = [stream_key(seed, Purpose.GREEN, run) for seed, run in streams]
    report(0.0, 0.0)
    earlier = np.zeros(0)  # the sums of the row before: see sampling/qmc/plan.py
    for n, (row, time, top) in enumerate(zip(rows.tolist(), times.tolist(), reach.tolist(), strict=True)):
        found = np.array([first_order(problem, probes, source.row(run, row, top + 1)) for run in range(len(streams))])
        if sampler and row:
            carry = sampler.plan.carry(row) if earlier.size else 0.0
            sampled = sampler.sample(Front(row, int(rows.max()), top, carry), source.tables, keys, stopper)
            if sampled is not None:
                if carry:
                    sampled[..., : earlier.shape[-1]] += carry * earlier
                earlier = sampled
                found[..., 1:] += 1j * node_values(sampled).reshape(found.shape)[..., 1:]  # at t′ = t order 1 is all
        leave_if_stopped(team, stopper)
        if not np.isfinite(found).all():
            raise InchwormError(f"the Green's functions ran away at t = {time:g}: take more samples or an earlier time")
        values[:, n, ..., : top + 1] = found
        report(float((reach[: n + 1] + 1).sum() / (reach + 1).sum()), time)
    return values


def without_kink_correction(values: np.ndarray, steps: np.ndarray) -> None:
    """Mend the values[run, time, ..., lag] at t′ = 0 of a job that starts from a steady state.

    That node has been changed, to make sums over a jump right: see evolution.bare_propagators. Its fourth difference is
    then −18 times what was added to it. At the ends of the lags, the neighbours on one side are extrapolated instead.
    """
    lags = values.shape[-1]
    for time, step in enumerate(steps.tolist()):
        own = values[:, time]
        if 2 <= step < lags - 2:
            own[..., step] += own[..., step - 2 : step + 3] @ np.array([1, -4, 6, -4, 1]) / 18
        elif 0 < step < lags:
            own[..., step] = own[..., step + np.arange(1, 5) * (1 if step < 2 else -1)] @ np.array([4, -6, 4, -1])
