"""Refusing a job that cannot fit in memory."""

import os
import socket
from pathlib import Path

import psutil

from inchworm_hpc.errors import InputError
from inchworm_hpc.parallel.team import Team

#: What a rank needs for Python, the libraries and the kernels.
RANK_BYTES = 300e6


def machine_bytes() -> float:
    """The memory that this machine, its control group and SLURM allow."""
    limits = [float(psutil.virtual_memory().total)]
    for name in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        if os.access(name, os.R_OK) and (text := Path(name).read_text().strip()).isdigit():
            limits.append(float(text))
    for names in (("SLURM_MEM_PER_NODE",), ("SLURM_MEM_PER_CPU", "SLURM_CPUS_ON_NODE")):
        values = [os.environ.get(name, "") for name in names]
        if all(value.isdigit() and int(value) for value in values):
            limits.append(2.0**20 * int(values[0]) * (int(values[1]) if values[1:] else 1))
    return min(limits)


def require_memory(world: Team, array_bytes: float) -> None:
    """Collective. Each rank gives the bytes of the arrays that it would allocate."""
    needs: dict[tuple[str, float], float] = {}
    for machine, size in world.gather(((socket.gethostname(), machine_bytes()), array_bytes)):
        needs[machine] = needs.get(machine, 0) + size
    for (_, limit), need in needs.items():
        if need + RANK_BYTES > limit:
            raise InputError(
                f"the job needs {(need + RANK_BYTES) / 1e9:.3g} GB of memory on a node that has {limit / 1e9:.3g} GB: "
                "set solver.memory_cutoff, take fewer steps, or split the runs over several jobs and merge them"
            )
