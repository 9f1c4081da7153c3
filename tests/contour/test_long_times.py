"""Rows long enough for matrix products and FFTs, and jobs that drop their history."""

import json
import os
import signal

import h5py
import numpy as np
import pytest
import support
from impurities import IMPURITIES, general_job
from stationary import BIASED, steady_job, with_model
from support import DRIVEN, STATIC, job_of, reference_job

import inchworm_hpc as iw
from inchworm_hpc.contour import history
from inchworm_hpc.contour.step import memory_integrals
from inchworm_hpc.contour.step.quadrature import STENCIL
from inchworm_hpc.contour.step.scheme import FUNCTIONS, SAMPLED
from inchworm_hpc.io.results.resultfile import Stored
from inchworm_hpc.methods import differential
from inchworm_hpc.methods.differential import Differential
from inchworm_hpc.parallel.team import Team
from inchworm_hpc.runner.problem import problem_of, ram_need, structure_of

FEW = {"max_order": 2, "samples": 1, "runs": 2}
#: The first has old rows from row 160, and the others are long enough for the guide to drop rows too.
JOBS = {
    "long memory": reference_job("kondo_order3", t_max=13, memory_cutoff=8.5, **FEW),
    "static": job_of(STATIC, t_max=9, memory_cutoff=0.6, **FEW),
    "driven": general_job(IMPURITIES["driven spin valve"], t_max=9, memory_cutoff=0.6, **FEW),
    "steady start": steady_job(
        with_model(BIASED, initial="steady", U="3 + (t > 0)"), t_max=18, dt=0.1, memory_cutoff=1.2, **FEW
    ),
}


def forgetful(job, **solver):
    return job.with_settings({f"solver.{key}": value for key, value in ({"keep_history": False} | solver).items()})


def stop_at(row, job):
    def progress(_fraction, time):
        if round(time / job.solver.dt) == row:
            os.kill(os.getpid(), signal.SIGUSR1)

    return progress


def range_weights(weights, low, high):
    """[function, back − low]."""
    if high - low < STENCIL - 1:
        return weights.short[:, low, high - low, : high - low + 1]
    found = weights.interior[:, low : high + 1].copy()
    found[:, :STENCIL] += weights.lower[:, low]
    found[:, ::-1][:, :STENCIL] += weights.upper[:, high]
    return found


def slow_slopes(method, row, sampled):
    """D as [lag, kind, state, state], from whole matrices, with one sum for each lag."""
    problem, scheme, top = method.problem, method._scheme, min(row, method.problem.memory_steps)
    layout = problem.layout
    rows = [method.store.row(0, row - back, top + 1) for back in range(top + 1)]
    factors = np.zeros((len(sampled), FUNCTIONS, layout.size, top + 1), complex)
    for target, tip, function, source, weight in scheme.links.items.tolist():
        drive = scheme.drives[tip, function, row] * scheme.drives[tip, function, row - np.arange(top + 1)].conj()
        factors[tip, function, target] += weight * rows[0][source] * (drive if target < layout.g_size else drive.conj())
    factors[:, SAMPLED] = sampled
    factors[problem.leads :] = 0
    sigma = layout.matrices(factors.reshape(-1, layout.size, top + 1).swapaxes(1, 2))  # [function, back, kind, ...]
    x = layout.matrices(np.array(rows).swapaxes(1, 2))  # [back, lag, kind, state, state]

    def weighted(low, high, from_bra):
        weights = range_weights(scheme.weights, low, high)
        return np.einsum("fb,fb...->b...", weights.conj() if from_bra else weights, sigma[:, low : high + 1])

    found, whole = np.zeros_like(x[0]), weighted(0, top, False)[:, :1]
    for lag in range(top + 1):
        column, adjoints = x[np.arange(lag + 1), lag - np.arange(lag + 1)], x[lag].conj().swapaxes(-1, -2)
        found[lag, 0] = (weighted(0, lag, False)[:, 0] @ column[:, 0]).sum(0)
        found[lag, 1:] = (whole @ np.concatenate([column, adjoints[1 : top - lag + 1]])[:, 1:]).sum(0)
        found[lag, 1:] += (weighted(lag, top, True)[:, 1:] @ adjoints[: top - lag + 1, :1]).sum(0)
    return found


@pytest.mark.slow
@pytest.mark.parametrize("cutoff", [None, 8.0, 8.65])
@pytest.mark.parametrize("model", ["static", "driven", "blocks"])
def test_the_memory_integrals_are_the_plain_sums(model, cutoff):
    solver = {"t_max": 11.5, "dt": 0.05, "max_order": 1, "memory_cutoff": cutoff}
    if model == "blocks":
        job = general_job(IMPURITIES["ring with a flux"], **solver)
    else:
        job = job_of(STATIC if model == "static" else DRIVEN, **solver)
    method, random = Differential(problem_of(job), Team(), [0], {}), np.random.default_rng(1)
    problem, layout = method.problem, method.problem.layout
    assert history.has_old_rows(problem, 160) == (model != "driven")

    def noise(*shape):
        return random.normal(size=shape) + 1j * random.normal(size=shape)

    method.store.g[:], method.store.k[:] = noise(*method.store.g.shape), noise(*method.store.k.shape)
    sampled = noise(1, len(problem.measured_lines), layout.size, problem.memory_steps + 1)
    for row in (1, 4, 5, 6, 11, 160, 175, 191, 192, 229):
        sigma = sampled[..., : min(row, problem.memory_steps) + 1].copy()
        method._sum_old_rows(method.team, row, [0], sigma)
        found = method._memory_integrals(method.team, row, [0], sigma)[0]
        expected = slow_slopes(method, row, sigma[0])[(slice(None), *layout.elements)].T
        expected[: layout.g_size, : row * problem.time_invariant] = 0  # earlier rows have found these
        assert np.abs(found - expected).max() < 1e-13 * np.abs(expected).max()


@pytest.mark.parametrize("system", [STATIC, DRIVEN], ids=["static", "driven"])
def test_the_bits_do_not_depend_on_how_a_row_is_shared(system):
    method = Differential(problem_of(job_of(system, t_max=2, max_order=1)), Team(), [0], {})
    for row in range(1, 41):
        method.advance(row, [0], bool)
    sampled = np.zeros((len(method.problem.measured_lines), method.problem.layout.size, 41), complex)

    def slopes(*edges):
        found, leads = np.zeros_like(sampled[0]), (0, method.problem.leads)
        for lags in zip((0, *edges), (*edges, 41), strict=True):
            memory_integrals.add_memory_integrals(
                method._scheme, method._runs[0], sampled, 40, lags, leads, memory_integrals.ALL_ROWS, found
            )
        return found

    assert np.array_equal(slopes(), slopes(3, 14, 37)) and np.array_equal(slopes(), slopes(*range(1, 41)))


def test_matrix_products_change_a_sampled_result_by_rounding_only(monkeypatch):
    job = reference_job("kondo_order3", t_max=10, **FEW)
    quick = iw.solve(job)
    monkeypatch.setattr(history, "LEAST_OLD_ROWS", 10**6)
    assert 0 < np.abs(quick.curves - iw.solve(job).curves).max() < 1e-9


def test_stops_within_a_block_and_more_runs_leave_the_bits(tmp_path):
    job, path = reference_job("kondo_order3", t_max=10, **FEW), tmp_path / "r.h5"
    for row in (159, 170, 191):
        assert not iw.solve(job, path, resume=True, progress=stop_at(row, job)).complete
    larger = job.with_settings({"solver.runs": 3})
    assert np.array_equal(iw.solve(larger, path, resume=True).curves, iw.solve(larger).curves)


@pytest.mark.thorough
@pytest.mark.parametrize("job", JOBS.values(), ids=JOBS)
def test_dropping_the_history_leaves_the_bits(job, tmp_path):
    whole, short, steps = tmp_path / "whole.h5", tmp_path / "short.h5", job.solver.steps
    for row in (2, 46, steps - 37, steps - 5):
        assert not iw.solve(forgetful(job), short, resume=True, progress=stop_at(row, job)).complete
    assert np.array_equal(iw.solve(forgetful(job), short, resume=True).curves, iw.solve(job, whole).curves)
    assert len(Stored(short).state(0)["rows"]) == structure_of(job).memory_steps + history.BLOCK
    assert np.array_equal(*(iw.green_functions(path, samples=16).values for path in (short, whole)))
    later = job.solver.t_max + 3
    extended = iw.solve(job.with_settings({"solver.t_max": later}), whole, resume=True)
    assert np.array_equal(iw.solve(forgetful(job, t_max=later), short, resume=True).curves, extended.curves)


def test_a_job_shorter_than_its_memory_can_be_extended(tmp_path):
    job = forgetful(JOBS["static"], max_order=1)
    iw.solve(forgetful(job, t_max=0.4), tmp_path / "r.h5")
    assert np.abs(iw.solve(job, tmp_path / "r.h5", resume=True).curves - iw.solve(job).curves).max() < 1e-9


@pytest.mark.parametrize("name", ["static", "driven"])
def test_walkers_read_the_same_from_the_rows_that_a_guide_keeps(name):
    problem = problem_of(JOBS[name])
    kept = differential.places_of_guide(problem)
    assert kept.ring and kept.lasting < problem.steps - kept.ring
    whole, guide, resumed = (Differential(problem, Team(), [0], {}, places=places) for places in (None, kept, kept))
    for row in range(1, problem.steps + 1):
        if row == 140:
            resumed.unpack(0, 139, guide.pack(0, 139))
        for method in (whole, guide, resumed) if row >= 140 else (whole, guide):
            method.advance(row, [0], bool)
    visits = differential.survey_rows(np.arange(1, problem.steps + 1))
    for visit in visits:
        rows = np.arange(max(visit - problem.memory_steps - 3, 0), min(visit + 3, problem.steps + 1))
        places = kept.in_tables[visit] + rows - visit
        for method in (guide, resumed):
            assert np.array_equal(method.store.tables[0].two_time[:, places], whole.store.tables[0].two_time[:, rows])
    of_whole, of_guide, of_resumed = (method.survey(visits).effects for method in (whole, guide, resumed))
    assert np.array_equal(of_guide.fleeting, of_whole.fleeting) and np.array_equal(of_guide.lasting, of_whole.lasting)
    assert np.array_equal(of_guide.fixed, of_resumed.fixed)


def test_green_functions_say_which_times_are_gone(tmp_path):
    job, path = forgetful(JOBS["static"], t_max=3), tmp_path / "r.h5"
    iw.solve(job, path)
    for times in (1.0, "all"):
        with pytest.raises(iw.InputError, match="keep_history = false, only the propagators of the last time, 3,"):
            iw.green_functions(path, times)
    iw.solve(forgetful(job, runs=3), path, resume=True, progress=stop_at(4, job))
    with pytest.raises(iw.InputError, match="all runs must have reached the same time"):
        iw.green_functions(path)


@pytest.mark.parametrize(
    ("solver", "message"),
    [
        ({"memory_cutoff": None}, "needs a memory_cutoff"),
        ({"memory_cutoff": None, "method": "bare"}, "differential method"),
        ({"t_max": np.inf}, "steady state has no history"),
        ({"keep_history": 0}, "true or false|boolean"),
    ],
)
def test_the_key_is_refused_where_it_means_nothing(solver, message):
    with pytest.raises(iw.InputError, match=f"solver.keep_history.*({message})"):
        forgetful(JOBS["long memory"], **solver)


def test_a_job_that_was_stored_without_the_key_keeps_its_history():
    data = json.loads(JOBS["static"].model_dump_json())
    del data["solver"]["keep_history"]
    assert iw.Job(**data) == JOBS["static"]


def test_memory_and_files_hardly_grow_without_history(tmp_path):
    job = forgetful(JOBS["long memory"], runs=8)
    short, long = (ram_need(forgetful(job, t_max=t_max), 8).shared for t_max in (100, 1000))
    assert long < 1.3 * short < 0.05 * ram_need(forgetful(job, t_max=1000, keep_history=True), 8).shared
    sizes = []
    for t_max in (4, 16):
        iw.solve(forgetful(JOBS["static"], t_max=t_max, max_order=1), tmp_path / "r.h5", overwrite=True)
        with h5py.File(tmp_path / "r.h5") as file:
            sizes.append(file["state/0/k"].size)
    assert sizes[0] == sizes[1]


@pytest.mark.mpi
@pytest.mark.parametrize("name", ["long memory", "driven"])
def test_any_rank_count_gives_the_same_bits_in_long_rows(name):
    from mpi4py import MPI

    alone = support.solved_by_rank_0(JOBS[name])
    for groups in (1, 2):
        together = iw.solve(forgetful(JOBS[name]), comm=MPI.COMM_WORLD, groups=groups)
        assert np.array_equal(together.curves, alone.curves)


@pytest.mark.thorough
def test_launch_the_mpi_tests():
    support.assert_mpi_tests_pass(__file__, ranks=3)
