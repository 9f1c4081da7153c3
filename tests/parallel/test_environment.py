"""What the solver reads from its surroundings: limits on its RAM, and the launcher."""

import os
import resource
from pathlib import Path

import psutil
import pytest
from support import REFERENCE, STATIC, job_of

import inchworm_hpc as iw
from inchworm_hpc.parallel import launch, ram
from inchworm_hpc.parallel.team import Team
from inchworm_hpc.runner.problem import ram_need, require_room

#: Its arrays take about 0.4 GB. The tests only ask whether it may start.
JOB = job_of(STATIC, t_max=50, runs=2)
NEED = ram_need(JOB, 2)
TOTAL = int(NEED.node_bytes + NEED.rank_bytes)


def refusal():
    try:
        require_room(JOB, Team())
    except iw.InputError as error:
        return str(error)
    return ""


def test_the_need_covers_the_propagators():
    assert NEED.shared > 2 * 4 * 1001**2 * 16  # K of two runs and four states, in complex numbers


@pytest.mark.parametrize("limited", ["", "slurm", "slurm/job_7", "slurm/job_7/step_0"])
@pytest.mark.parametrize(
    ("membership", "kind", "name", "unlimited"),
    [
        ("0::", "cgroup2 cgroup2 rw", "memory.max", "max"),
        ("3:cpu:/other\n4:memory:", "cgroup cgroup rw,memory", "memory.limit_in_bytes", 2**63 - 4096),
    ],
    ids=["v2", "v1"],
)
@pytest.mark.parametrize("top", ["/", "/container"])
def test_a_control_group_at_any_depth(tmp_path, monkeypatch, top, membership, kind, name, unlimited, limited):
    mount, own = tmp_path / "mount", Path("slurm/job_7/step_0")
    (mount / own).mkdir(parents=True)
    for folder in (own, *own.parents):
        (mount / folder / name).write_text(f"{unlimited}\n")
    (tmp_path / "cgroup").write_text(f"{membership}{top / own}\n")
    (tmp_path / "mountinfo").write_text(
        f"1 0 0:1 / / rw - ext4 /dev/a rw\n2 1 0:2 {top} {mount} rw shared:4 - {kind}\n"
    )
    monkeypatch.setattr(ram, "_PROCESS", tmp_path)
    (mount / limited / name).write_text(f"{TOTAL}\n")
    assert not refusal()
    (mount / limited / name).write_text(f"{TOTAL - 1}\n")
    assert f"the control group {mount / limited} allows" in refusal()


@pytest.mark.parametrize(
    ("kind", "field", "flag"), [(resource.RLIMIT_AS, "vms", "v"), (resource.RLIMIT_DATA, "data", "d")]
)
def test_ulimit(kind, field, flag):
    before, used = resource.getrlimit(kind), getattr(psutil.Process().memory_info(), field)
    try:
        resource.setrlimit(kind, (used + TOTAL + 50_000_000, before[1]))
        assert not refusal()
        resource.setrlimit(kind, (used + TOTAL - 50_000_000, before[1]))
        assert f"ulimit -{flag}" in refusal()
    finally:
        resource.setrlimit(kind, before)


def test_slurm_memory_for_each_cpu(monkeypatch):
    monkeypatch.setenv("SLURM_MEM_PER_CPU", str(TOTAL // 2**21 + 1))
    monkeypatch.setenv("SLURM_CPUS_ON_NODE", "2")
    assert not refusal()
    monkeypatch.setenv("SLURM_CPUS_ON_NODE", "1")
    assert "SLURM allows" in refusal()


def test_plan_run_and_green_heed_the_same_limit(cli, monkeypatch):
    job = REFERENCE / "levels.toml", "--set", "solver.max_order=1", "--set", "solver.t_max=10"
    need = ram_need(iw.load_job(job[0], {"solver.max_order": 1, "solver.t_max": 10}), 1)
    for spare, status in ((0, 0), (-1, 2)):
        limit = ram.Limit("here", "the test", need.node_bytes + need.rank_bytes + spare)
        monkeypatch.setattr(ram, "node_limits", lambda limit=limit: [limit])
        assert cli("plan", *job)[0] == cli("run", *job, "--overwrite")[0] == status
    with pytest.raises(iw.InputError, match="the test allows"):
        iw.green_functions("levels.h5", "all")


def test_plan_counts_every_rank_on_the_node(monkeypatch):
    monkeypatch.setattr(ram, "node_limits", lambda: [ram.Limit("here", "the test", TOTAL + NEED.rank_bytes)])
    assert [ram.fits_here(NEED, ranks, 1) for ranks in (2, 3)] == [True, False]


SHELL = {"SLURM_STEP_NUM_TASKS": 4, "SLURM_PROCID": 0, "SLURM_PTY_PORT": 40000, "SLURM_TASK_PID": os.getppid()}


@pytest.mark.parametrize(
    ("variables", "terminal", "is_rank"),
    [
        pytest.param({}, True, False, id="typed in the shell"),
        pytest.param({"PMI_SIZE": 4, "PMI_RANK": 0}, True, False, id="the same with pmi2"),
        pytest.param({"PMIX_RANK": 0}, True, False, id="the same with pmix"),
        pytest.param({"PMI_SIZE": 4, "PMI_RANK": 0, "MPI_LOCALNRANKS": 4}, True, True, id="MPICH's mpirun in it"),
        pytest.param({"OMPI_COMM_WORLD_SIZE": 4}, True, True, id="Open MPI's mpirun in it"),
        pytest.param({}, False, True, id="srun of a script in it"),
        pytest.param({"SLURM_PROCID": 1}, True, True, id="another task"),
        pytest.param({"SLURM_TASK_PID": os.getpid()}, True, True, id="srun --pty inchworm"),
    ],
)
def test_the_shell_of_srun_pty(monkeypatch, variables, terminal, is_rank):
    for name, value in (SHELL | variables).items():
        monkeypatch.setenv(name, str(value))
    monkeypatch.setattr(launch, "_has_terminal", lambda: terminal)
    assert launch.is_rank() == is_rank
    assert is_rank or launch.world() is None
