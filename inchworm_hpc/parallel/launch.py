"""Finding the MPI world that a launcher has started, and noticing when launcher and library do not match."""

import os
import sys
import time
from typing import Any

from inchworm_hpc.errors import InchwormError

# SLURM_NTASKS is left out: a batch script has it even when it starts one process.
_SIZES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS")
_RANKS = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK", "PALS_RANKID", "ALPS_APP_PE")


def _first_number(names: tuple[str, ...]) -> int | None:
    return next((int(os.environ[name]) for name in names if os.environ.get(name, "").isdigit()), None)


def speaks() -> bool:
    """Whether this is the one process of a launch that prints messages. MPI need not be running."""
    in_step = ("SLURM_PROCID",) if "SLURM_STEP_NUM_TASKS" in os.environ else ()
    return not _first_number(_RANKS + in_step)


def world() -> Any:
    """COMM_WORLD under a launcher, and None for a single process, which then needs no MPI library."""
    launched = _first_number(_SIZES)
    if launched == 1 or (launched is None and _first_number(_RANKS) is None):
        return None
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise InchwormError(
            f"no MPI library could be loaded ({str(error).splitlines()[0]}). Load the cluster's MPI module, "
            'or install one with: pip install ".[mpich]"'
        ) from None
    if launched is not None and MPI.COMM_WORLD.size != launched:
        library = MPI.Get_library_version().replace("\0", "").splitlines()[0]
        raise InchwormError(
            f"the launcher started {launched} processes, but MPI sees {MPI.COMM_WORLD.size}: the launcher belongs "
            f"to another MPI than the library ({' '.join(library.split()):.60}). Use that library's mpirun, "
            "or give srun the matching --mpi option"
        )
    return MPI.COMM_WORLD


def leave_together() -> None:
    """Wait for the other ranks, since a launcher may kill those that are still printing when one exits."""
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi is not None and mpi.Is_initialized() and not mpi.Is_finalized() and mpi.COMM_WORLD.size > 1:
        mpi.COMM_WORLD.Barrier()
    elif not speaks():
        time.sleep(2)  # there is no MPI to wait with
