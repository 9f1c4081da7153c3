"""Ranks that a script or notebook starts for itself."""

import logging
import os
import signal
import sys
import tempfile
from pathlib import Path

import collectives
import numpy as np
import psutil
import pytest
import support
from support import DRIVEN, STATIC, job_of

import inchworm_hpc as iw
from inchworm_hpc.api.calling import Caller
from inchworm_hpc.parallel import local
from inchworm_hpc.parallel.local import on_local_ranks

pytestmark = pytest.mark.slow

TABLE = iw.TableLead.from_function(lambda omega: 1 - omega**2 / 9, -3, 3, beta=2, coupling=np.linspace(1, 0.9, 5))
JOB = job_of(DRIVEN, [TABLE], max_order=2, runs=2, samples=64, t_max=0.6)


@pytest.fixture(autouse=True)
def leaves_nothing(tmp_path, monkeypatch):
    """Each test has an empty folder and a PATH without this environment, and leaves no process or temporary file."""
    monkeypatch.chdir(tmp_path)
    others = [folder for folder in os.get_exec_path() if Path(folder) != support.BIN]
    monkeypatch.setenv("PATH", os.pathsep.join(others))
    before = set(psutil.Process().children())
    with tempfile.TemporaryDirectory() as scratch:
        monkeypatch.setenv("TMPDIR", scratch)
        monkeypatch.setattr(tempfile, "tempdir", scratch)
        yield
        assert set(psutil.Process().children()) <= before
        assert not os.listdir(scratch)


def have_ended(processes):
    def runs(process):
        try:
            return process.status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    for _ in range(1200):
        if not psutil.wait_procs(list(filter(runs, processes)), 0.05)[1]:
            return len(processes) >= 3  # the launcher and two ranks
    return False


def press_control_c(*_progress):
    os.kill(os.getpid(), signal.SIGINT)


@pytest.mark.thorough
def test_the_bits_are_those_of_one_rank_and_the_result_is_whole():
    seen, expected = [], []
    alone = iw.solve(JOB, progress=lambda *state: expected.append(state))
    together = iw.solve(JOB, ranks=2, progress=lambda *state: seen.append(state))
    assert together.timings["ranks"] == 2 and np.array_equal(together.curves, alone.curves)
    assert seen == expected and seen[-1] == (1, pytest.approx(0.6))
    green = iw.green_functions(together, samples=4, ranks=2)
    assert together.green is green and np.array_equal(green.values, iw.green_functions(alone, samples=4).values)
    assert not os.listdir()


def test_control_c_keeps_the_checkpoint(caplog):
    job = job_of(STATIC, max_order=2, runs=2, t_max=20)
    handler = signal.getsignal(signal.SIGINT)
    stopped = iw.solve(job, "r.h5", ranks=2, progress=lambda _fraction, time: time > 0 and press_control_c())
    assert not stopped.complete and stopped.steps_done.min() > 0 and "stopped by SIGINT" in caplog.text
    assert "unfinished" in stopped.warnings()[0]
    assert os.listdir() == ["r.h5"] and signal.getsignal(signal.SIGINT) is handler
    assert np.array_equal(iw.load_result("r.h5").curves, stopped.curves)


def test_an_error_keeps_its_type_and_its_text():
    Path("r.h5").write_text("precious")
    with pytest.raises(iw.InputError, match=r"^r\.h5 exists"):
        iw.solve(JOB, "r.h5", ranks=2)
    assert os.listdir() == ["r.h5"] and Path("r.h5").read_text() == "precious"


def test_messages_reach_a_caller_within_a_batch_job_past_a_broken_launcher(monkeypatch, caplog):
    batch = {"SLURM_JOBID": "7", "SLURM_NODELIST": "localhost", "SLURM_MEM_PER_NODE": "9000", "SLURM_NNODES": "1"}
    for name, value in (batch | {"PMI_RANK": "0", "PMI_SIZE": "1", "PMI_FD": "99"}).items():
        monkeypatch.setenv(name, value)
    monkeypatch.setattr(local, "launchers", lambda found=local.launchers: ["/bin/false", *found()])
    caplog.set_level(logging.INFO)
    seen = []
    with pytest.warns(FutureWarning, match="Γ"):
        ranks, memory, walltime = on_local_ranks(
            3, collectives.talk, "Γ", walltime=1e3, progress=lambda *s: seen.append(s)
        )
    assert (ranks, memory, seen) == ([0, 1, 2], "9000", [(0.5, 2.0)]) and 0 < walltime < 1e3
    assert caplog.record_tuples[-1] == ("inchworm_hpc", logging.WARNING, "100% Γ") and "too fine" not in caplog.text


@pytest.mark.parametrize(
    ("how", "kind", "text"),
    [("raises", ZeroDivisionError, "in fail_alone"), ("killed", iw.InchwormError, "was killed")],
)
def test_a_rank_that_fails_alone_ends_the_others(how, kind, text):
    family = []

    def look(*_progress):
        family.extend(psutil.Process().children(recursive=True))
        Path("seen").touch()

    caller = Caller(None, 2, look)
    with pytest.raises(kind, match=text):
        caller.call(collectives.fail_alone, how, Path("r.h5"), writes="r.h5")
    assert not os.listdir() and have_ended([process for process in family if process.pid != os.getpid()])


def test_control_c_ends_even_ranks_that_ignore_it(monkeypatch):
    monkeypatch.setattr(local, "_LEAVING_SECONDS", 1.5)
    before, family = psutil.Process().children(recursive=True), set()

    def interrupt(*_progress):
        family.update(psutil.Process().children(recursive=True))
        press_control_c()

    with pytest.raises(KeyboardInterrupt):
        on_local_ranks(2, collectives.ignore_stop, progress=interrupt)
    assert have_ended(family.difference(before))


def test_the_ranks_of_a_killed_script_save_and_leave():
    """The script has no guard for __main__, and has started MPI for itself."""
    Path("script.py").write_text(
        "import sys, pathlib\n"
        "from mpi4py import MPI\n"
        f"sys.path.append({str(Path(collectives.__file__).parent)!r})\n"
        "import collectives\n"
        "from inchworm_hpc.parallel.local import on_local_ranks\n"
        "report = lambda *_: MPI.Finalize() or print('running', flush=True)\n"
        "on_local_ranks(2, collectives.wait_for_stop, pathlib.Path('saved'), progress=report, saves=True)\n"
    )
    with support.start("script.py", program=[sys.executable], env={"TMPDIR": os.getcwd()}) as script:
        first_line, family = script.stdout.readline(), psutil.Process(script.pid).children(recursive=True)
        script.kill()
        assert first_line == "running\n", script.stderr.read()
    assert have_ended(family) and Path("saved").read_text() == "SIGHUP"
    assert not list(Path().glob("inchworm-*"))


@pytest.mark.parametrize("portless", [True, False])
def test_no_port_is_open_to_other_machines_or_a_warning_says_so(monkeypatch, caplog, portless):
    fitting = [program for program in local.launchers() if program.endswith("gforker") == portless]
    if portless and not (support.BIN / "mpiexec.gforker").exists():
        pytest.skip("only MPICH has a launcher without ports")
    if not portless:
        monkeypatch.setattr(local, "launchers", lambda: fitting)
    monkeypatch.setenv("MPIEXEC_USE_PORT", "1")
    local._warn_once_of_ports.cache_clear()
    before, addresses = psutil.Process().children(recursive=True), set()

    def look(*_progress):
        family = {process.pid for process in psutil.Process().children(recursive=True) if process not in before}
        listening = [found for found in psutil.net_connections() if found.status == psutil.CONN_LISTEN]
        addresses.update(found.laddr.ip for found in listening if found.pid in family)
        assert len(family) >= 3
        press_control_c()

    on_local_ranks(2, collectives.wait_for_stop, Path("saved"), progress=look, saves=True)
    assert not addresses if portless else "0.0.0.0" in addresses
    assert caplog.text.count("keeps a port open") == (not portless)


def test_a_batch_system_may_signal_the_launcher_too():
    """SLURM sends its warning of the time limit to every process of a step."""
    before = psutil.Process().children(recursive=True)

    def signal_all(*_progress):
        (launcher,) = (process for process in psutil.Process().children() if process not in before)
        for process in (launcher, *launcher.children(recursive=True)):
            process.send_signal(signal.SIGUSR1)
        assert launcher.wait(60) == 0

    on_local_ranks(2, collectives.wait_for_stop, Path("saved"), progress=signal_all, saves=True)
    assert Path("saved").read_text() == "SIGUSR1"


def test_without_mpi_the_error_says_what_to_install(monkeypatch):
    monkeypatch.setenv("MPI4PY_LIBMPI", "/no/such/libmpi.so")
    monkeypatch.setattr(local, "launchers", lambda found=local.launchers: found()[:1])
    with pytest.raises(iw.InchwormError, match=r"no MPI library could be loaded.*pip install mpich"):
        iw.solve(JOB, ranks=2)
    monkeypatch.setattr(local, "launchers", list)
    with pytest.raises(iw.InchwormError, match=r"there is no mpirun.*pip install mpich"):
        iw.solve(JOB, ranks=2)
    assert iw.solve(JOB, ranks=1).complete


def test_a_rank_cannot_start_ranks(monkeypatch):
    monkeypatch.setenv("PMI_SIZE", "2")
    with pytest.raises(iw.InputError, match=r"ranks: .* Pass comm="):
        iw.solve(JOB, ranks=2)
