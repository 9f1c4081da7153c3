"""Finding the MPI world that a launcher has started, and noticing when launcher and library do not match."""

import os
import sys
import time
from typing import Any

from inchworm_hpc.errors import InchwormError

# SLURM_NTASKS is left out: a batch script has it even when it starts one process.
_SIZES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS")
_RANKS = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK", "PALS_RANKID", "ALPS_APP_PE")
#: Set by an mpirun, and never by srun.
_OF_MPIRUN = ("OMPI_COMM_WORLD_SIZE", "MPI_LOCALNRANKS", "PALS_RANKID")


def number_in(*names: str) -> int | None:
    """The value of the first of these environment variables that holds a whole number."""
    return next((int(os.environ[name]) for name in names if os.environ.get(name, "").isdigit()), None)


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _typed_in_srun_shell() -> bool:
    """Whether this is a plain command in the shell of `srun -n 4 --pty bash`, which has the variables of a task.

    A further srun from that shell passes SLURM_PTY_PORT on, but its tasks have no terminal.
    """
    if "SLURM_PTY_PORT" not in os.environ or number_in("SLURM_PROCID", *_RANKS):
        return False
    if any(name in os.environ for name in _OF_MPIRUN):
        return False
    if number_in(*_SIZES) != number_in("SLURM_STEP_NUM_TASKS"):
        return False
    task = number_in("SLURM_TASK_PID")
    return task is None or (task != os.getpid() and _has_terminal())


def _has_terminal() -> bool:
    try:
        os.close(os.open("/dev/tty", os.O_RDONLY | os.O_NONBLOCK))
    except OSError:
        return False
    return True


def is_rank() -> bool:
    """Whether a launcher has started this process as one of several. MPI need not be running."""
    launched = number_in(*_SIZES)
    alone = launched == 1 or (launched is None and number_in(*_RANKS) is None)
    return not (alone or _typed_in_srun_shell())


def speaks() -> bool:
    """Whether this is the one process of a launch that prints messages. MPI need not be running."""
    in_step = ("SLURM_PROCID",) if "SLURM_STEP_NUM_TASKS" in os.environ else ()
    return not number_in(*_RANKS, *in_step)


def world() -> Any:
    """COMM_WORLD under a launcher, and None for a single process, which then needs no MPI library."""
    if not is_rank():
        return None
    launched = number_in(*_SIZES)
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise InchwormError(
            f"no MPI library could be loaded ({str(error).splitlines()[0]}). Load the cluster's MPI module, "
            "or install one with: pip install mpich"
        ) from None
    if launched is not None and MPI.COMM_WORLD.size != launched:
        library = MPI.Get_library_version().replace("\0", "").splitlines()[0]
        raise InchwormError(
            f"the launcher started {launched} processes, but MPI sees {MPI.COMM_WORLD.size}: the launcher belongs "
            f"to another MPI than the library ({' '.join(library.split()):.60}). Use that library's mpirun, "
            "or give srun the matching --mpi option, which the scripts in jobs/slurm take from INCHWORM_PMI"
        )
    return MPI.COMM_WORLD


def _running_mpi() -> Any:
    mpi = sys.modules.get("mpi4py.MPI")
    return mpi if mpi is not None and mpi.Is_initialized() and not mpi.Is_finalized() else None


def leave_together() -> None:
    """Wait for the other ranks, since a launcher may kill those that are still printing when one exits."""
    if (mpi := _running_mpi()) and mpi.COMM_WORLD.size > 1:
        mpi.COMM_WORLD.Barrier()
    elif not speaks():
        time.sleep(2)  # there is no MPI to wait with


def finalise() -> None:
    """End MPI, for a process that leaves without Python's own clean-up."""
    if mpi := _running_mpi():
        mpi.Finalize()
