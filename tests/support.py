"""Systems, jobs and command runners that several test files use."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np

import inchworm_hpc as iw
from inchworm_hpc.parallel.team import open_team

ROOT = Path(__file__).parents[1]
REFERENCE = ROOT / "tests" / "reference"
BIN = Path(sys.executable).parent
MPIRUN = shutil.which("mpirun", path=f"{BIN}{os.pathsep}{os.environ['PATH']}")
#: Lets Open MPI run as root and on few cores, and keeps either MPI on the loopback interface.
MPI_SETTINGS = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "OMPI_MCA_btl": "self,sm",
    "HYDRA_IFACE": "lo",
    "FI_TCP_IFACE": "lo",
    "UCX_TLS": "self,sm",
}

STATIC = {
    "U": 2.5,
    "epsilon": -0.8,
    "initial": "down",
    "leads": [{"name": "bath", "energies": [-0.9, 1.2], "couplings": [0.55, 0.45], "beta": 1.5, "mu": 0.2}],
}
DRIVEN = {
    "U": lambda t: 3 + np.cos(2 * t),
    "epsilon": -1.0,
    "field": lambda t: 1.5 * np.sin(4 * t),
    "initial": {"empty": 0.3, "up": 0.7},
    "leads": [
        {
            "name": "left",
            "energies": [-0.6],
            "couplings": [0.55],
            "beta": 2.0,
            "mu": 0.5,
            "voltage": lambda t: 2 * np.sin(3 * t),
        },
        {
            "name": "right",
            "energies": [0.9],
            "couplings": [0.6],
            "beta": 0.8,
            "voltage": -0.4,
            "coupling": lambda t: np.tanh(2 * t) + 0.2,
        },
    ],
}

_LEAD = '[[leads]]\nname = "{}"\nband = "flat"\ngamma = "g"\ncutoff = 4\nnu = 1\ntemperature = 1\nmu = "{}V/2"\n'
#: A job file with parameters to sweep.
SWEPT_JOB = f"""
[parameters]
V = 1.0
g = 0.1
idle = 0
[model]
U = 0
epsilon = 0.5
initial = "up"
{_LEAD.format("left", "")}{_LEAD.format("right", "-")}
[solver]
t_max = 0.4
dt = 0.1
max_order = 1
samples = 16
runs = 4
"""


def job_of(system, leads=None, **solver):
    """The job for a system of exact.py, with its levels or with other leads."""
    return iw.Job(
        model=iw.Model(**{key: value for key, value in system.items() if key != "leads"}),
        leads=leads or [iw.LevelsLead(**lead) for lead in system["leads"]],
        solver=iw.Solver(**{"t_max": 1.2, "dt": 0.05, "max_order": 4, "samples": 512} | solver),
    )


def reference_job(name, **solver):
    return iw.load_job(REFERENCE / f"{name}.toml", {f"solver.{key}": value for key, value in solver.items()})


def largest(arrays):
    """The largest entry of several arrays. Python's max would drop a nan, and a test would pass on it."""
    entries = np.concatenate([np.ravel(array) for array in arrays] or [[]])
    assert entries.size, "there is nothing to compare"
    assert np.isfinite(entries).all(), "a value or an error bar is not finite"
    return entries.max()


def deviation(result, exact, sigmas=0, initial=0):
    """The largest distance from the exact columns, beyond so many standard errors.

    The result must have each of them, except for the currents if its method gives none.
    """
    has_currents = any(name.startswith("current_") for name in result.columns)
    distances = []
    for name, values in exact.items():
        if has_currents or not name.startswith("current_"):
            allowed = sigmas * result.error(name, initial) if sigmas else 0
            distances.append(np.abs(result.mean(name, initial) - values) - allowed)
    return largest(distances)


def start(*words, ranks=None, program=(BIN / "inchworm",), env=None, **options):
    launcher = [MPIRUN, "-n", ranks] if ranks else []
    return subprocess.Popen(
        [str(word) for word in (*launcher, *program, *words)],
        env=os.environ | MPI_SETTINGS | (env or {}),
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        **options,
    )


def finish(process):
    """The status, output and messages. The time limit only turns a hang into a failure."""
    try:
        out, err = process.communicate(timeout=400)
    except subprocess.TimeoutExpired:
        process.terminate()
        raise
    return process.returncode, out, err


def assert_mpi_tests_pass(file, ranks):
    """Launch the tests of a file that are marked `mpi`. Every rank has to run as many, and to pass them all."""
    program = sys.executable, "-m", "mpi4py", "-m", "pytest"
    status, out, err = finish(start("-xq", "--only-mpi", "-p", "no:cacheprovider", file, program=program, ranks=ranks))
    counts = re.findall(r"(\d+) passed", out)
    assert status == 0 and len(counts) == ranks and len(set(counts)) == 1, out + err


def patched(code):
    """A program that is the inchworm command after this code has run."""
    return sys.executable, "-c", f"import sys\n{code}\nfrom inchworm_hpc.cli.main import main\nsys.exit(main())"


def solved_by_rank_0(job):
    """Collective over the MPI world. The other ranks sleep, since there may be more of them than cores."""
    from mpi4py import MPI

    with open_team(MPI.COMM_WORLD) as world:
        return world.on_root(lambda: iw.solve(job))
