"""Refusing a job that cannot fit in RAM."""

import resource
import socket
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import psutil

from inchworm_hpc.errors import InputError
from inchworm_hpc.parallel.launch import number_in
from inchworm_hpc.parallel.team import Team

#: What a rank needs for Python, the libraries and the kernels.
RANK_BYTES = 300e6
_PROCESS = Path("/proc/self")


class Need(NamedTuple):
    """The bytes of a task's arrays."""

    shared: float  #: once for the ranks of a group that share a node
    private: float  #: on every rank
    transit: float  #: on their way to or from a file, counted once for each set of shared arrays
    tapes: float = 0  #: on every rank too. Their size is known only once they are built

    @property
    def node_bytes(self) -> float:
        return self.shared + self.transit

    @property
    def rank_bytes(self) -> float:
        return self.private + self.tapes + RANK_BYTES


class Limit(NamedTuple):
    """All ranks that report an equal Limit draw on it together."""

    host: str
    name: str
    size: float


def _lines(path: Path) -> list[str]:
    try:
        return path.read_text(errors="replace").splitlines()
    except OSError:
        return []


def _control_group_files() -> Iterator[Path]:
    """The files that may limit this process's control group and each group above it, in versions 1 and 2."""
    groups: dict[str, Path] = {}
    for line in _lines(_PROCESS / "cgroup"):
        _, controllers, group = line.split(":", 2)
        groups |= dict.fromkeys(controllers.split(","), Path(group))
    for line in _lines(_PROCESS / "mountinfo"):
        fields = line.split(" ")
        top, mount_point, kind, options = Path(fields[3]), Path(fields[4]), fields[-3], fields[-1].split(",")
        if kind == "cgroup2":
            own, name = groups.get("", top), "memory.max"
        elif kind == "cgroup" and "memory" in options:
            own, name = groups.get("memory", top), "memory.limit_in_bytes"
        else:
            continue
        below = own.relative_to(top) if own.is_relative_to(top) else Path()  # a container may mount only its part
        for folder in (below, *below.parents):
            yield mount_point / folder / name


def _slurm_bytes() -> float | None:
    node, cpu, cpus = (number_in(f"SLURM_{name}") or 0 for name in ("MEM_PER_NODE", "MEM_PER_CPU", "CPUS_ON_NODE"))
    return min((2.0**20 * megabytes for megabytes in (node, cpu * cpus) if megabytes), default=None)


def node_limits() -> list[Limit]:
    """What the machine, the control groups and SLURM allow."""
    host = socket.gethostname()
    limits = [Limit(host, "the machine", psutil.virtual_memory().total)]
    for path in _control_group_files():
        if (text := "".join(_lines(path))).isdigit():
            limits.append(Limit(host, f"the control group {path.parent}", int(text)))
    if size := _slurm_bytes():
        limits.append(Limit(host, "SLURM", size))
    return limits


def _process_excess(need: Need) -> str | None:
    """`ulimit` holds for each process alone. Every rank maps the shared arrays, beside what it has mapped so far."""
    used = psutil.Process().memory_info()
    for name, kind, taken in (
        ("ulimit -v", resource.RLIMIT_AS, used.vms),
        ("ulimit -d", resource.RLIMIT_DATA, getattr(used, "data", 0)),
    ):
        allowed, total = resource.getrlimit(kind)[0], taken + need.node_bytes + need.rank_bytes
        if allowed != resource.RLIM_INFINITY and total > allowed:
            return f"{total / 1e9:.4g} GB of RAM in each process, and `{name}` allows {allowed / 1e9:.4g} GB"
    return None


def _node_excess(claims: Sequence[tuple[list[Limit], float]]) -> str | None:
    """`claims` has the limits and the bytes of each rank."""
    drawn: dict[Limit, list[float]] = {}
    for limits, size in claims:
        for limit in limits:
            drawn.setdefault(limit, []).append(size)
    for limit in sorted(drawn, key=lambda limit: limit.size):
        if (total := sum(drawn[limit])) > limit.size:
            return (
                f"{total / 1e9:.4g} GB of RAM for {len(drawn[limit])} rank(s) on a node, "
                f"and {limit.name} allows {limit.size / 1e9:.4g} GB"
            )
    return None


def _claim(need: Need, holds_shared: bool) -> tuple[list[Limit], float]:
    return node_limits(), need.rank_bytes + (need.node_bytes if holds_shared else 0)


def fits_here(need: Need, ranks: int, groups: int) -> bool:
    """Whether `require_ram` would let this many ranks, in this many groups, start on this machine."""
    claims = [_claim(need, True)] * groups + [_claim(need, False)] * (ranks - groups)
    return not (_process_excess(need) or _node_excess(claims))


def require_ram(world: Team, need: Need, node: Team) -> None:
    """Collective. `node` has the ranks with which this one shares its arrays."""
    own_excesses, claims = zip(*world.gather((_process_excess(need), _claim(need, node.rank == 0))), strict=True)
    if excess := _node_excess(claims) or next(filter(None, own_excesses), None):
        message = (
            f"the job needs {excess}: raise that limit, set solver.memory_cutoff and keep_history = false, take fewer "
            "steps or fewer ranks a node, or split the runs over several jobs and merge them"
        )
        if need.tapes:
            message += f". The tapes take {need.tapes / 1e9:.3g} GB on each rank, and less at a lower solver.max_order"
        raise InputError(message)
