"""The propagators of several runs, held once for each node, and the walkers' tables of them."""

import math

import numpy as np

from inchworm_hpc.contour.problem import Problem, is_invariant, memory_steps
from inchworm_hpc.diagrams.sums import Symmetry
from inchworm_hpc.model.dot import STATES
from inchworm_hpc.model.job import Job, initial_states
from inchworm_hpc.parallel.team import Team
from inchworm_hpc.sampling.tables import FINE, Tables, line_tables, publish_curve, publish_row, table_shapes


def symmetry_of(problem: Problem) -> Symmetry:
    return Symmetry(tuple(map(tuple, problem.twins.tolist())), problem.symmetric_bath)


def bath_tables(problem: Problem) -> Tables:
    """Tables with the bath alone, and no propagators."""
    lines, line_unit = line_tables(problem.lines, problem.dt)
    drives = problem.drives[: len(problem.drives) if problem.driven_leads else 0].astype(np.complex64)
    return Tables(
        lines, drives, np.zeros((0, 0), np.complex64), np.zeros((0, 0, 0), np.complex64), problem.twins, line_unit
    )


def _shapes(twins: np.ndarray, invariant: bool, steps: int, memory: int) -> list[tuple[tuple[int, ...], type]]:
    """The shapes and types of one run's g, k, curves and sheets."""
    (kinds, states), (_, curves, sheets) = twins.shape, table_shapes(twins, invariant, steps, memory)
    g, k = (states, 1 if invariant else steps + 1, memory + 1), (kinds - 1, states, steps + 1, memory + 1)
    return [(g, np.complex128), (k, np.complex128), (curves, np.complex64), (sheets, np.complex64)]


def propagator_bytes(job: Job) -> int:
    """The memory of one run, if no symmetry helps."""
    if job.solver.method == "bare":
        return 1000 * job.solver.steps
    twins = np.tile(np.arange(len(STATES)), (1 + len(initial_states(job)[0]), 1))
    shapes = _shapes(twins, is_invariant(job), job.solver.steps, memory_steps(job))
    return sum(math.prod(shape) * np.dtype(dtype).itemsize for shape, dtype in shapes)


class Store:
    """g[run, state, row, lag] and k[run, initial, state, row, lag]. A run is written by one rank of the node."""

    def __init__(self, problem: Problem, node: Team, runs: int) -> None:
        self._problem = problem
        shapes = _shapes(problem.twins, problem.invariant, problem.steps, problem.memory)
        self.g, self.k, curves, sheets = (node.zeros((runs, *shape), dtype) for shape, dtype in shapes)
        sheet_of, bath = table_shapes(problem.twins, problem.invariant, 0, 0)[0], bath_tables(problem)
        self.tables = [bath._replace(curves=curves[n], sheets=sheets[n], sheet_of=sheet_of) for n in range(runs)]
        self._distinct = np.argwhere(problem.twins == np.arange(problem.twins.shape[1])).tolist()
        self._turns = np.exp(-1j * problem.phases[:, FINE])
        for n in node.owned(range(runs)):
            self.g[n, :, 0, 0], self.k[n, :, :, 0, 0] = 1, problem.rho
            self.publish(n, 0)
        node.barrier()

    def g_row(self, row: int) -> np.ndarray:
        """A view of G in this row, as [run, state, lag]. With a constant H all rows are one."""
        return self.g[:, :, 0 if self._problem.invariant else row]

    def publish(self, n: int, row: int) -> None:
        """Bring the walkers' tables up to date with a row."""
        tables = self.tables[n]
        for kind, state in self._distinct:
            if kind or not self._problem.invariant:
                values = self.k[n, kind - 1, state, row] if kind else self.g[n, state, row]
                publish_row(tables.sheets[tables.sheet_of[kind, state]], values, row, self._turns[state])
            elif row <= self._problem.memory:
                publish_curve(tables.curves[state], self.g[n, state, 0], row, self._turns[state])

    def _known(self, done: int) -> np.ndarray:
        return np.tri(done + 1, min(done, self._problem.memory) + 1, dtype=bool)

    def pack(self, n: int, done: int) -> dict[str, np.ndarray]:
        """Rows 0..done end to end, each with its lags from 0. A constant H needs only the last row of G."""
        known = self._known(done)
        rows, lags = known.shape
        g = self.g[n, :, 0, :lags] if self._problem.invariant else self.g[n, :, :rows, :lags][:, known]
        return {"g": g, "k": self.k[n, :, :, :rows, :lags][:, :, known]}

    def unpack(self, n: int, done: int, packed: dict[str, np.ndarray]) -> None:
        known = self._known(done)
        rows, lags = known.shape
        if self._problem.invariant:
            self.g[n, :, 0, :lags] = packed["g"]
        else:
            self.g[n, :, :rows, :lags][:, known] = packed["g"]
        self.k[n, :, :, :rows, :lags][:, :, known] = packed["k"]
        for row in range(rows):
            self.publish(n, row)
