"""Two nodes, simulated on the loopback interface. They share no arrays, and their messages go through TCP."""

import pickle
import subprocess
import sys

import numpy as np
import pytest
from stationary import BIASED, steady_job
from support import DRIVEN, MPIRUN, finish, job_of, start

import inchworm_hpc as iw

pytestmark = pytest.mark.slow

LAUNCHER = MPIRUN, "-launcher", "fork", "-iface", "lo", "-hosts", "127.0.0.1:2,127.0.0.2:1", "-n", 3
NETWORK = {"UCX_NET_DEVICES": "lo", "UCX_TLS": "tcp,self,sm", "FI_PROVIDER": "tcp"}
TRANSIENT = job_of(DRIVEN, max_order=2, runs=3, t_max=0.3)
STEADY = steady_job(BIASED, memory_cutoff=1.2, max_order=1)
VARY = {"solver.seed": [1, 2, 3]}
#: The transient is begun by two groups, and extended from its file by one that spans both nodes.
PROGRAM = """
import pathlib, pickle
from mpi4py import MPI
import inchworm_hpc as iw
from inchworm_hpc.parallel.team import open_team

comm = MPI.COMM_WORLD
transient, steady, vary = pickle.loads(pathlib.Path("jobs").read_bytes())
with open_team(comm) as world:
    node_sizes = world.gather(world.node.size)
iw.solve(transient.with_settings({"solver.runs": 2}), "r.h5", comm=comm, groups=2)
found = {
    "nodes": node_sizes,
    "transient": iw.solve(transient, "r.h5", comm=comm, resume=True).curves,
    "green": iw.green_functions("r.h5", samples=64, comm=comm).values,
    "steady": iw.solve(steady, comm=comm).curves,
    "sweep": iw.sweep(transient, vary, comm=comm).runs("current_left"),
}
if comm.rank == 2:
    pathlib.Path("found").write_bytes(pickle.dumps(found))
"""


def test_two_nodes_give_the_bits_of_one_rank(tmp_path):
    version = subprocess.run([MPIRUN, "--version"], capture_output=True, text=True, check=False).stdout
    if "HYDRA" not in version or sys.platform != "linux":
        pytest.skip("it takes MPICH's launcher, and a loopback interface with several addresses")
    transient = iw.solve(TRANSIENT)
    expected = {
        "nodes": [2, 2, 1],
        "transient": transient.curves,
        "green": iw.green_functions(transient, samples=64).values,
        "steady": iw.solve(STEADY).curves,
        "sweep": iw.sweep(TRANSIENT, VARY).runs("current_left"),
    }
    (tmp_path / "jobs").write_bytes(pickle.dumps((TRANSIENT, STEADY, VARY)))
    program = *LAUNCHER, sys.executable, "-m", "mpi4py"
    status, _, err = finish(start("-c", PROGRAM, program=program, env=NETWORK, cwd=tmp_path))
    assert status == 0, err
    found = pickle.loads((tmp_path / "found").read_bytes())
    assert [name for name, values in expected.items() if not np.array_equal(found[name], values)] == []
