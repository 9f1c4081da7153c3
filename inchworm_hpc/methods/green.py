"""Green's functions from finished propagators.

They are the diagrams of dP/dt with the last line removed and its other end held at t′. Order 1 is a product
of two propagators, and the higher orders are sampled like the self-energy.
"""

from collections.abc import Callable, Sequence

import numpy as np

from inchworm_hpc.contour.problem import Problem
from inchworm_hpc.contour.store import Store, symmetry_of
from inchworm_hpc.methods.sampler import Pilot, Sampler, survey_rows
from inchworm_hpc.model.dot import SPINS, creation_operators
from inchworm_hpc.parallel.stopping import Stopper, abandoned
from inchworm_hpc.parallel.team import Team
from inchworm_hpc.sampling.pilot import Survey
from inchworm_hpc.sampling.strata import green_strata
from inchworm_hpc.sampling.streams import Purpose, stream_key
from inchworm_hpc.sampling.walker import Front


def _first_order(store: Store, row: int, lags: int) -> np.ndarray:
    """[run, initial, spin, (lesser, greater), lag]. Here d† takes state a to state b."""
    g, k = store.g_row(row)[..., :lags], store.k[:, :, :, row, :lags]
    links = creation_operators() ** 2
    lesser = 1j * np.einsum("sba,ribl,ral->risl", links, k, g.conj())
    greater = -1j * np.einsum("sba,rial,rbl->risl", links, k.conj(), g)
    return np.stack([lesser, greater], axis=3)


def sample_green(
    problem: Problem,
    store: Store,
    team: Team,
    streams: Sequence[Sequence[int]],
    rows: np.ndarray,
    max_order: int,
    samples: int,
    report: Callable[[float, float], None],
    stopper: Stopper,
) -> np.ndarray:
    """G(t, t − τ) as [run, row, initial, spin, (lesser, greater), lag], and nan for lags that a row lacks.

    `streams` has the seed and number of each run, and `samples` is the mean for each (t, t′) and run.
    A stop raises Abandoned.
    """

    def leave_if_stopped() -> None:
        if reason := team.largest(stopper.reason())[0]:
            raise abandoned(reason)

    reach = np.minimum(rows, problem.memory)
    shape = (len(problem.rho), len(SPINS), 2)
    values = np.full((len(streams), len(rows), *shape, reach.max() + 1), complex(np.nan, np.nan))
    sampler, later = None, rows[rows > 0]
    if max_order > 1 and later.size:
        visits, channels = survey_rows(later), int(np.prod(shape))
        effect = np.ones((len(visits), channels, problem.memory + 1))
        survey = Survey(visits, int(rows.max()), problem.memory, effect, effect[..., 0].copy())
        strata = stopper.interruptibly(lambda: green_strata(max_order, symmetry_of(problem)), team)
        key = stream_key(streams[0][0], Purpose.PILOT, 1)
        pilot = Pilot(team, strata, key, later, samples * float((reach + 1).sum()))
        pilot.train(store.tables[0], survey, stopper)
        leave_if_stopped()
        sampler = Sampler(team, pilot)
    keys = [stream_key(seed, Purpose.GREEN, run) for seed, run in streams]
    report(0.0, 0.0)
    for n, (row, top) in enumerate(zip(rows.tolist(), reach.tolist(), strict=True)):
        found = _first_order(store, row, top + 1)
        if sampler and row:
            sums = sampler.sample(Front(row, int(rows.max()), top), store.tables, keys, stopper)
            if sums is not None:
                found += 1j * sums.reshape(found.shape)
        leave_if_stopped()
        values[:, n, ..., : top + 1] = found
        report(float((reach[: n + 1] + 1).sum() / (reach + 1).sum()), row * problem.dt)
    return values
