"""Several ranks. The tests marked `mpi` are skipped by a plain pytest, whose last test here launches them."""

import functools
import math
import os
import shutil
import signal
from types import SimpleNamespace

import numpy as np
import pytest
from impurities import IMPURITIES, general_job
from stationary import BIASED, COLD, RING, cold_job, steady_job, with_model
from support import DRIVEN, STATIC, assert_mpi_tests_pass, job_of, reference_job, solved_by_rank_0

import inchworm_hpc as iw
from inchworm_hpc import jit
from inchworm_hpc.methods.differential import Differential
from inchworm_hpc.methods.steady.steady import Steady
from inchworm_hpc.parallel import errands
from inchworm_hpc.parallel.team import Team, open_team
from inchworm_hpc.runner import compiling
from inchworm_hpc.runner.problem import ram_need
from inchworm_hpc.sampling.qmc import pilot

pytestmark = pytest.mark.slow

JOBS = {
    "static": job_of(STATIC, max_order=3, runs=3, samples=2048),
    "tilted": reference_job("kondo_order4", t_max=4.0, dt=0.1, samples=1024, runs=3),
    "driven": job_of(DRIVEN, runs=2, t_max=0.6),
    "less work than ranks": job_of(STATIC, max_order=2, runs=1, t_max=0.05, samples=1),
    "order 1": job_of(DRIVEN, max_order=1),
    "general": general_job(IMPURITIES["vibration beside fermions"], max_order=3, runs=2, t_max=0.4),
    "finite-step": job_of(DRIVEN, method="finite-step", max_order=2, runs=2, dt=0.2),
    "bare": job_of(STATIC, method="bare", runs=2, dt=0.6, samples=150000),
    "steady": steady_job(BIASED, memory_cutoff=1.5, runs=3),
    "steady in complex time": cold_job(COLD, samples=2, runs=3),
    "steady at order 1": steady_job(RING, max_order=1, memory_cutoff=None),
    "steady start": steady_job(
        with_model(BIASED, initial="steady", U="3 + (t > 0)"), t_max=0.5, memory_cutoff=1.2, runs=2
    ),
}


@functools.cache
def on_one_rank(name):
    return solved_by_rank_0(JOBS[name])


@pytest.fixture
def comm():
    from mpi4py import MPI

    return MPI.COMM_WORLD


@pytest.mark.mpi
@pytest.mark.parametrize("groups", [1, 2])
@pytest.mark.parametrize("name", JOBS)
def test_any_rank_count_gives_the_same_bits(name, groups, comm):
    together, alone = iw.solve(JOBS[name], comm=comm, groups=groups), on_one_rank(name)
    assert np.array_equal(together.curves, alone.curves)
    assert all(np.array_equal(values, alone.diagnostics[name]) for name, values in together.diagnostics.items())


@pytest.mark.mpi
def test_groups_extend_a_result_and_green_functions_follow(comm, tmp_path):
    shared, job = comm.bcast(tmp_path) / "shared.h5", JOBS["static"]
    iw.solve(job.with_settings({"solver.runs": 1}), shared, comm=comm)
    together, alone = (
        iw.solve(job, shared, comm=comm, resume=True, groups=2),
        iw.solve(job, own := tmp_path / f"{comm.rank}.h5"),
    )
    assert np.array_equal(together.curves, alone.curves)
    assert np.array_equal(
        iw.green_functions(shared, samples=999, comm=comm).values, iw.green_functions(own, samples=999).values
    )


@pytest.mark.mpi
def test_green_functions_in_complex_time_have_the_same_bits(comm):
    result = iw.solve(cold_job(COLD, samples=1, runs=3), comm=comm)
    together, alone = (iw.green_functions(result, max_order=5, samples=32, comm=ranks) for ranks in (comm, None))
    assert np.array_equal(together.values, alone.values) and together.window_error == alone.window_error > 0


@pytest.mark.mpi
@pytest.mark.parametrize("name", ["static", "finite-step", "steady"])
def test_without_shared_memory_each_rank_acts_as_a_node(comm, monkeypatch, name):
    monkeypatch.setattr(shutil, "disk_usage", lambda _path: SimpleNamespace(free=0))
    assert np.array_equal(iw.solve(JOBS[name], comm=comm).curves, on_one_rank(name).curves)


@pytest.mark.mpi
def test_a_communicator_of_some_ranks(comm):
    part = comm.Split(comm.rank % 2)
    job = JOBS["driven"].with_settings({"solver.seed": comm.rank % 2})
    assert np.array_equal(iw.solve(job, comm=part).curves, iw.solve(job).curves)
    part.Free()


@pytest.mark.mpi
def test_a_node_holds_an_array_once_and_all_ranks_work(comm):
    with open_team(comm) as team:
        array, counts = team.node.zeros((comm.size,), float), np.zeros(500, np.int64)
        array[comm.rank] = comm.rank + 1
        team.node.barrier()
        assert array.tolist() == list(range(1, comm.size + 1))
        assert team.distribute(500, 1e-3, lambda chunk: np.add.at(counts, list(chunk), 1))
        assert counts.any() or comm.rank == 0
        team.add_up(counts)
        assert np.all(counts == 1)


@pytest.mark.mpi
@pytest.mark.parametrize("groups", [1, 2])
def test_a_preparation_goes_on_with_other_ranks(comm, tmp_path, monkeypatch, groups):
    """Within a group, a signal to one rank is enough. Groups hear from each other only when they meet."""
    path, job = comm.bcast(tmp_path) / "r.h5", job_of(DRIVEN, max_order=3, runs=2, t_max=0.3)

    def stop_in(owner, name, ranks):
        original = getattr(owner, name)

        def interfere(*arguments, **keywords):
            if ranks.rank == ranks.size - 1 or groups > 1:
                os.kill(os.getpid(), signal.SIGUSR1)
            return original(*arguments)

        with monkeypatch.context() as patch:
            patch.setattr(owner, name, interfere)
            assert not iw.solve(job, path, comm=ranks, groups=groups, resume=True).complete

    if comm.rank == 0:
        stop_in(Differential, "advance", comm.Split(0))
    else:
        comm.Split(1)
    comm.Barrier()
    stop_in(Differential, "advance", comm)
    stop_in(pilot, "train", comm)
    assert np.array_equal(iw.solve(job, path, comm=comm, resume=True).curves, iw.solve(job).curves)


@pytest.mark.mpi
@pytest.mark.parametrize("name", ["steady", "steady start"])
def test_a_steady_state_goes_on_with_other_groups(comm, tmp_path, monkeypatch, name):
    """It is stopped in the march, in the iterations and in the averaging. With groups, the others get a step ahead."""
    path, job = comm.bcast(tmp_path) / "r.h5", JOBS[name]
    for groups, work, last in ((2, "_march", 5), (1, "_try", 2), (3, "_average", 4)):

        def interfere(self, step, *rest, last=last, original=getattr(Steady, work)):  # noqa: B008
            if step == last and comm.rank == 0:
                os.kill(os.getpid(), signal.SIGUSR1)
            return original(self, step, *rest)

        with monkeypatch.context() as patch:
            patch.setattr(Steady, work, interfere)
            assert not iw.solve(job, path, comm=comm, groups=groups, resume=True).complete
    assert np.array_equal(iw.solve(job, path, comm=comm, groups=1, resume=True).curves, on_one_rank(name).curves)


@pytest.mark.mpi
def test_a_warm_start_gives_the_same_bits(comm):
    earlier = iw.solve(JOBS["steady"], comm=comm, groups=3)
    job = earlier.job.with_settings({"model.U": 2.5})
    assert np.array_equal(iw.solve(job, comm=comm, start=earlier).curves, iw.solve(job, start=earlier).curves)


@pytest.mark.mpi
def test_a_state_reaches_only_the_rank_that_writes_it(comm, tmp_path, monkeypatch):
    path, job = comm.bcast(tmp_path) / "r.h5", JOBS["static"].with_settings({"solver.t_max": 0.2})
    iw.solve(job, path, comm=comm)
    on_root, deliver, arrived = Team.on_root, Team.deliver, []

    def is_state(value):
        return isinstance(value, dict) and "k" in value

    def watched_on_root(self, action):
        value = on_root(self, action)
        assert not is_state(value)
        return value

    def watched_deliver(self, wanted, load, take):
        deliver(self, wanted, load, lambda run, value: (arrived.extend([run] * is_state(value)), take(run, value)))

    monkeypatch.setattr(Team, "on_root", watched_on_root)
    monkeypatch.setattr(Team, "deliver", watched_deliver)
    iw.solve(job.with_settings({"solver.t_max": 0.25}), path, comm=comm, resume=True)
    iw.green_functions(path, samples=16, comm=comm)
    assert arrived == 2 * list(range(comm.rank, job.solver.runs, comm.size))


@pytest.mark.mpi
def test_a_barrier_syncs_every_window(comm):
    with open_team(comm) as team:
        synced = []
        team._windows = [SimpleNamespace(Sync=lambda n=n: synced.append(n)) for n in range(3)]
        team.barrier()
        team._windows = []
    assert synced == [0, 1, 2, 0, 1, 2]


@pytest.mark.mpi
def test_one_rank_compiles_for_each_kind_of_processor(comm, tmp_path, monkeypatch):
    """The last rank has a processor of its own, and the cache is warm for the others."""
    folder, last, compiled = comm.bcast(tmp_path), comm.rank == comm.size - 1, []
    marker = folder / ("rare" if last else "common")
    monkeypatch.setattr(jit, "ready_marker", lambda _method: marker)
    monkeypatch.setattr(compiling, "_compile", lambda method: (compiled.append(method), marker.touch()))
    (folder / "common").touch()
    with open_team(comm) as team:
        compiling.compile_once("bare", team)
    assert compiled == ["bare"] * last


@pytest.mark.mpi
def test_every_rank_counts_against_the_memory_of_its_node(comm, monkeypatch):
    job = JOBS["less work than ranks"]
    need = ram_need(job, 1)
    enough = math.ceil((need.node_bytes + comm.size * need.rank_bytes) / 2**20) + 1  # in SLURM's unit, with the tapes
    monkeypatch.setenv("SLURM_MEM_PER_NODE", str(enough))
    assert iw.solve(job, comm=comm).complete
    monkeypatch.setenv("SLURM_MEM_PER_NODE", str(enough - 2))
    with pytest.raises(iw.InputError, match=f"{comm.size} rank.*SLURM"):
        iw.solve(job, comm=comm)


@pytest.mark.mpi
@pytest.mark.parametrize("root_works", [True, False])
def test_every_errand_is_done_once(comm, monkeypatch, root_works):
    if not root_works:
        monkeypatch.setattr(errands, "_MOST_GROUPS_WITH_WORKING_ROOT", 1)
    done = []
    with open_team(comm) as world:
        reason = errands.Errands(comm, None).run(world, comm.size, range(40), lambda n, _: (n, comm.rank), done.append)
    tasks, ranks = zip(*comm.bcast(done), strict=True)
    assert not reason and sorted(tasks) == list(range(40)) and (0 in ranks) == root_works


@pytest.mark.mpi
def test_no_message_is_pickled_in_the_way_that_ends_at_2_gib(comm):
    """mpi4py's plain methods share one pickler, and pkl5 has another. The sweep gathers tapes, and mails points."""
    from mpi4py import MPI

    MPI.pickle.__init__(dumps=lambda *_: pytest.fail("this message has to go through pkl5"))
    try:
        assert iw.sweep(JOBS["less work than ranks"], {"solver.seed": range(4)}, comm=comm, groups=2).complete
    finally:
        MPI.pickle.__init__()


@pytest.mark.mpi
def test_all_ranks_learn_of_a_refusal(comm, tmp_path):
    with pytest.raises(iw.InputError, match="cannot write"):
        iw.solve(JOBS["order 1"], tmp_path / "missing" / "r.h5", comm=comm)


@pytest.mark.mpi
def test_a_result_without_a_file_gives_green_functions_and_is_saved(comm, tmp_path):
    result, path = iw.solve(JOBS["order 1"], comm=comm, progress=True), comm.bcast(tmp_path) / "saved.h5"
    iw.green_functions(result, samples=8, comm=comm)
    result.save(path, comm=comm)
    assert np.array_equal(iw.green_functions(path, samples=8, comm=comm, overwrite=True).values, result.green.values)


def test_launch_the_mpi_tests():
    """.ci/run repeats them on 3 ranks, which is slow on two cores."""
    assert_mpi_tests_pass(__file__, int(os.environ.get("TEST_RANKS", 2)))
