"""Kills, signals, full disks, locks, caches and broken MPI set-ups, mostly in real processes."""

import contextlib
import errno
import fcntl
import io
import json
import signal
import socket
import sys
import time

import numpy as np
import pytest
from support import REFERENCE, finish, patched, reference_job, start

import inchworm_hpc as iw
from inchworm_hpc.io.output import claimed

pytestmark = pytest.mark.slow

SOLVER = {"max_order": 3, "runs": 3, "dt": 0.05}
JOB = reference_job("levels", **SOLVER)
RUN = ["run", REFERENCE / "levels.toml", "--resume", "--set", "checkpoint.every_seconds=1e-9"]
RUN += [f"--set=solver.{key}={value}" for key, value in SOLVER.items()]


def at_row(row, action, rank=0):
    """The command, with something done on one rank as a row begins."""
    return patched(
        f"""
import os, resource, signal
from inchworm_hpc.methods.differential import Differential
advance = Differential.advance
def interfere(self, row, *rest):
    if self.sampler and row == {row} and self.team.rank == {rank}:
        {action}
    return advance(self, row, *rest)
Differential.advance = interfere"""
    )


KILL = "os.kill(os.getpid(), signal.SIGKILL)"
KILL_WHILE_WRITING = patched(
    f"""
import os, signal
from inchworm_hpc.io.results import resultfile
write_summary = resultfile.write_summary
def interfere(file, result):
    write_summary(file, result)
    if result.steps_done[0] == 6:
        {KILL}
resultfile.write_summary = interfere"""
)


@pytest.fixture(scope="module")
def uninterrupted():
    return iw.solve(JOB).curves


def resumed(folder):
    return iw.solve(JOB, folder / "levels.h5", resume=True).curves


@pytest.mark.thorough
def test_sigkill_at_several_points(tmp_path, uninterrupted):
    reached = []
    for program, ranks in ((at_row(3, KILL), None), (KILL_WHILE_WRITING, None), (at_row(20, KILL, rank=1), 3)):
        assert finish(start(*RUN, program=program, ranks=ranks, cwd=tmp_path))[0] != 0
        assert (tmp_path / "levels.h5.part").exists() == (program is KILL_WHILE_WRITING)
        reached.append(iw.load_result(tmp_path / "levels.h5").steps_done[0])
    assert reached == [2, 5, 19]
    assert finish(start(*RUN, ranks=2, cwd=tmp_path))[0] == 0
    assert np.array_equal(iw.load_result(tmp_path / "levels.h5").curves, uninterrupted)
    assert [path.name for path in tmp_path.iterdir()] == ["levels.h5"]


@pytest.mark.parametrize(("name", "rank"), [("SIGTERM", 0), ("SIGUSR1", 1)])
def test_a_signal_to_any_rank_saves_and_stops(tmp_path, uninterrupted, name, rank):
    program = at_row(9, f"os.kill(os.getpid(), signal.{name})", rank)
    status, _, err = finish(
        start(*RUN, "--set", "checkpoint.every_seconds=999", program=program, ranks=2, cwd=tmp_path)
    )
    assert status == 75 and f"stopped by {name}" in err
    assert np.array_equal(resumed(tmp_path), uninterrupted)


def test_a_closed_pipe_loses_nothing(tmp_path, uninterrupted):
    """As in `inchworm run ... 2>&1 | head -0`."""
    process = start(*RUN, "--set", "checkpoint.every_seconds=999", cwd=tmp_path)
    process.stdout.close()
    process.stderr.close()
    assert process.wait(400) == 0
    assert np.array_equal(iw.load_result(tmp_path / "levels.h5").curves, uninterrupted)


@pytest.fixture
def full_disk():
    with open("/dev/full", "wb", buffering=0) as file:
        yield io.TextIOWrapper(file, write_through=True)


@pytest.mark.parametrize("progress", ["lines", "bar"])
@pytest.mark.parametrize("closed", [False, True], ids=["full", "closed"])
def test_messages_that_cannot_be_written_lose_nothing(cli, full_disk, closed, progress):
    with contextlib.redirect_stderr(None if closed else full_disk):
        status, out, _ = cli(*RUN, "--set", "solver.max_order=1", "--set", "solver.t_max=0.2", "--progress", progress)
    assert status == 0 and "largest standard error" in out and "inchworm:" not in out
    assert iw.load_result("levels.h5").complete


@pytest.mark.parametrize("progress", [True, "bar"])
def test_a_script_that_has_closed_its_standard_error_gets_its_result(progress):
    with open("/dev/null", "w") as closed:
        pass
    with contextlib.redirect_stderr(closed):
        assert iw.solve(JOB.with_settings({"solver.max_order": 1}), progress=progress).complete


@pytest.mark.parametrize("words", ["export r.h5", "--help", "run --help", "--version"])
def test_output_that_cannot_be_written_is_an_error(cli, full_disk, words):
    iw.solve(JOB.with_settings({"solver.max_order": 1}), "r.h5")
    with contextlib.redirect_stdout(full_disk):
        status, _, err = cli(*words.split())
    assert status == 1 and "No space left" in err
    assert cli(*words.split())[0] == 0


#: The console script, which gets a signal as it imports numba. Some libraries swallow whatever an import raises.
SIGNAL_WHILE_LOADING = """
import contextlib, os, signal, sys
class Finder:
    def find_spec(name, *_):
        if name == "numba":
            with contextlib.suppress(BaseException):
                os.kill(os.getpid(), signal.SIGUSR1)
sys.meta_path.insert(0, Finder)
from inchworm_hpc.cli.main import command
command()"""


@pytest.mark.parametrize("ranks", [None, 2])
def test_a_signal_during_start_up(tmp_path, uninterrupted, ranks):
    program = sys.executable, "-c", SIGNAL_WHILE_LOADING
    status, _, err = finish(start(*RUN, program=program, ranks=ranks, cwd=tmp_path))
    assert status == 75 and "stopped by SIGUSR1" in err and "Traceback" not in err
    assert np.array_equal(resumed(tmp_path), uninterrupted)


@pytest.mark.parametrize("command", ["green", "converge"])
def test_ctrl_c_under_mpirun_ends_quietly(tmp_path, command):
    iw.solve(JOB.with_settings({"solver.t_max": 0.5}), path := tmp_path / "r.h5")
    before = path.read_bytes()
    program = patched(
        """
import os, signal
from inchworm_hpc.methods.walkers.sampler import Sampler
sample = Sampler.sample
def interfere(*arguments, **keywords):
    os.kill(os.getpid(), signal.SIGINT)
    return sample(*arguments, **keywords)
Sampler.sample = interfere"""
    )
    words = [path] if command == "green" else [REFERENCE / "levels.toml", "--set", "solver.max_order=2"]
    status, _, err = finish(start(command, *words, program=program, ranks=2, cwd=tmp_path))
    assert (status, err.count("stopped by SIGINT"), err.count("Traceback")) == (130, 1, 0)
    assert path.read_bytes() == before and list(tmp_path.iterdir()) == [path]


def test_the_launcher_passes_sigusr1_on(tmp_path):
    process = start(*RUN, "--set", "solver.samples=2000000", ranks=2, cwd=tmp_path)
    while not (tmp_path / "levels.h5").exists() and process.poll() is None:
        time.sleep(0.05)
    process.send_signal(signal.SIGUSR1)
    assert finish(process)[0] == 75
    assert not iw.load_result(tmp_path / "levels.h5").complete


def test_the_wall_time(tmp_path):
    status, _, err = finish(start(*RUN, "--set", "solver.samples=1000000000", "--walltime", "5", cwd=tmp_path))
    assert status == 75 and "wall time" in err
    assert not iw.load_result(tmp_path / "levels.h5").complete


def test_an_exception_on_a_worker_ends_the_job(tmp_path):
    status, _, err = finish(start(*RUN, program=at_row(4, "raise OSError('on fire')", 1), ranks=2, cwd=tmp_path))
    assert status != 0 and "rank 1 failed" in err and "on fire" in err


@pytest.mark.thorough
@pytest.mark.parametrize("ranks", [None, 2])
def test_a_full_disk_leaves_the_last_checkpoint(tmp_path, uninterrupted, ranks):
    program = at_row(8, "resource.setrlimit(resource.RLIMIT_FSIZE, (20000, 20000))")
    status, _, err = finish(start(*RUN, program=program, ranks=ranks, cwd=tmp_path))
    assert status == 1 and "cannot write" in err and "Traceback" not in err
    assert iw.load_result(tmp_path / "levels.h5").steps_done[0] == 7
    assert np.array_equal(resumed(tmp_path), uninterrupted)


@pytest.mark.parametrize(
    "damage", [lambda data: data[: len(data) // 2], lambda data: b"", lambda data: data[:-3000] + b"x" * 3000]
)
def test_a_damaged_checkpoint_is_refused_and_kept(tmp_path, damage):
    path = tmp_path / "r.h5"
    iw.solve(JOB, path)
    path.write_bytes(damaged := damage(path.read_bytes()))
    with pytest.raises(iw.InputError, match="truncated, damaged"):
        iw.solve(JOB.with_settings({"solver.runs": 4}), path, resume=True)
    assert path.read_bytes() == damaged


def test_two_jobs_on_one_file(tmp_path):
    with claimed(tmp_path / "levels.h5", may_exist=False):
        status, _, err = finish(start(*RUN, ranks=2, cwd=tmp_path))
    assert status == 2 and err.count("another job is writing") == 1


def test_a_file_system_without_locks(tmp_path, monkeypatch, uninterrupted):
    def unsupported(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(fcntl, "flock", unsupported)
    with claimed(tmp_path / "levels.h5", may_exist=False), pytest.raises(iw.InputError, match="another job"):
        resumed(tmp_path)
    ended = start("--version")
    finish(ended)
    (tmp_path / "levels.h5.lock").write_text(json.dumps({"host": socket.gethostname(), "pid": ended.pid}))
    assert np.array_equal(resumed(tmp_path), uninterrupted)


@pytest.mark.parametrize(
    ("note", "restarts", "free"),
    [
        ({"host": socket.gethostname(), "pid": 1}, 0, True),  # here the flock proves that it has ended
        ({"host": "elsewhere", "pid": 1, "slurm_job": "6", "slurm_restarts": 0}, 1, False),
        ({"host": "elsewhere", "pid": 1, "slurm_job": "7", "slurm_restarts": 0}, 0, False),  # another step of this job
        ({"host": "elsewhere", "pid": 1, "slurm_job": "7", "slurm_restarts": 0}, 1, True),  # requeued
    ],
)
def test_a_lock_that_another_host_holds(tmp_path, monkeypatch, note, restarts, free):
    monkeypatch.setenv("SLURM_JOB_ID", "7")
    monkeypatch.setenv("SLURM_RESTART_COUNT", str(restarts))
    (lock := tmp_path / "r.h5.lock").write_text(json.dumps(note))
    refusal = pytest.raises(iw.InputError, match="process 1 on elsewhere")
    with contextlib.nullcontext() if free else refusal, claimed(tmp_path / "r.h5", may_exist=False):
        pass
    assert not lock.exists() if free else json.loads(lock.read_text()) == note


def test_a_cold_a_damaged_and_an_unwritable_cache(tmp_path):
    cache, words = tmp_path / "cache", [*RUN, "--set", "solver.method=bare"]
    expected = iw.solve(JOB.with_settings({"solver.method": "bare"})).curves

    def run(folder, ranks=None):
        status, _, err = finish(start(*words, ranks=ranks, env={"NUMBA_CACHE_DIR": str(folder)}, cwd=tmp_path))
        assert status == 0 and np.array_equal(iw.load_result(tmp_path / "levels.h5").curves, expected)
        (tmp_path / "levels.h5").unlink()
        return err

    assert run(cache, 2).count("compiling") == 1
    for entry in (entries := list(cache.rglob("*.nb?"))):
        entry.write_bytes(entry.read_bytes()[:40])
    assert entries and "compiling" not in run(cache)
    assert "not writable" in run(entries[0] / "below a file")


def test_without_an_mpi_library(tmp_path):
    missing = {"MPI4PY_LIBMPI": str(tmp_path / "libmpi.so")}
    status, _, err = finish(start(*RUN, ranks=2, env=missing, cwd=tmp_path))
    assert status != 0 and "no MPI library" in err and "Traceback" not in err
    assert finish(start(*RUN, env=missing, cwd=tmp_path))[0] == 0


def test_a_launcher_of_another_mpi(tmp_path):
    status, _, err = finish(start(*RUN, env={"SLURM_STEP_NUM_TASKS": "4"}, cwd=tmp_path))
    assert status == 1 and "started 4 processes, but MPI sees 1" in err
    assert not list(tmp_path.iterdir())


def test_bad_input_under_mpirun_gets_one_message(tmp_path):
    status, _, err = finish(start(*RUN, "--set", "leads.0.beta=-1", ranks=3, cwd=tmp_path))
    assert (status, err.count("beta"), err.count("Traceback")) == (2, 1, 0)
