"""Collective functions for test_local_ranks.py. They import no kernels, so that their ranks start quickly."""

import logging
import os
import signal
import time
import warnings

from inchworm_hpc.io.output import claimed
from inchworm_hpc.parallel.stopping import Stopper
from inchworm_hpc.parallel.team import open_team

log = logging.getLogger("inchworm_hpc")


def talk(text, *, comm, progress, walltime):
    if comm.rank == 0:
        log.debug("too fine to be shown")
        log.warning("100%% %s", text)
        warnings.warn(text, FutureWarning, stacklevel=1)
        progress(0.5, 2.0)
    return comm.allgather(comm.rank), os.environ.get("SLURM_MEM_PER_NODE"), walltime


def fail_alone(how, path, *, comm, progress):
    """Rank 0 holds a file, and waits for rank 1. That fails once the caller has made the file "seen"."""
    with open_team(comm) as world:
        if world.rank == 0:
            with claimed(path, may_exist=True):
                progress(0.0, 0.0)
                world.barrier()
                world.barrier()
        world.barrier()
        while not os.path.exists("seen"):
            time.sleep(0.01)
        os.unlink("seen")
        if how == "killed":
            os.kill(os.getpid(), signal.SIGKILL)
        raise ZeroDivisionError("on rank 1 alone")


def wait_for_stop(path, *, comm, progress):
    with open_team(comm) as world:
        if world.rank == 0:
            progress(0.0, 0.0)
        while not (reason := world.largest(Stopper().reason())[0]):
            time.sleep(0.01)
        world.on_root(lambda: path.write_text(signal.Signals(reason).name))


def ignore_stop(*, comm, progress):
    progress(0.0, 0.0)
    time.sleep(300)
