"""Which mpirun starts ranks on this machine, and in what environment."""

import os
import shutil
import site
import socket
import sys
import sysconfig
from pathlib import Path

#: Debian's names, which also reach the launcher that is not the system's default.
_DEBIAN_NAMES = ("mpiexec.openmpi", "mpiexec.mpich")
#: With these an mpirun would spread over the nodes of a batch job.
_OF_BATCH_SYSTEMS = ("SLURM_", "PBS_", "LSB_", "SGE_", "PE_HOSTFILE", "HYDRA_HOST_FILE")
#: With these it would take itself for a part of the launch, or of the lone MPI process, that set them.
_OF_EARLIER_LAUNCH = (
    *("PMI_", "PMIX_", "PALS_", "ALPS_", "MPI_LOCAL", "OMPI_COMM_", "OMPI_UNIVERSE_", "OMPI_APP_", "PRTE_LAUNCHED"),
    *("OMPI_MCA_ess", "OMPI_MCA_orte_", "OMPI_MCA_pmix", "HYDRA_BOOTSTRAP", "HYDRA_LAUNCHER", "I_MPI_HYDRA_BOOTSTRAP"),
)
#: Each MPI rejects the flags of the others, but ignores their variables.
_DEFAULTS = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    # Open MPI 4 and 5: allow more ranks than cores, and do not pin those of every notebook to the same cores.
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "OMPI_MCA_hwloc_base_binding_policy": "none",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "PRTE_MCA_hwloc_default_binding_policy": "none",
    # Shared memory is all that local ranks need.
    "OMPI_MCA_pml": "ob1",
    "OMPI_MCA_btl": "self,vader",
    "UCX_TLS": "self,sm",
    "OMP_NUM_THREADS": "1",
}


def launchers() -> list[str]:
    """The candidates, each once. Those of this Python come first, since mpi4py prefers their library too."""
    folders = [os.path.dirname(sys.executable), sysconfig.get_path("scripts")]
    folders += [os.path.join(site.getuserbase(), "bin")] if site.ENABLE_USER_SITE else []
    found: dict[str, str] = {}
    for folder in (*folders, *os.get_exec_path()):
        usual = shutil.which("mpiexec", path=folder) or shutil.which("mpirun", path=folder)
        for program in filter(None, [usual, *(shutil.which(name, path=folder) for name in _DEBIAN_NAMES)]):
            found.setdefault(os.path.realpath(program), program)
    return list(found.values())


def batch_variables() -> dict[str, str]:
    """What the launcher must not see. The ranks get them back, for the batch job's memory limit."""
    return {name: value for name, value in os.environ.items() if name.startswith(_OF_BATCH_SYSTEMS)}


def _import_path() -> str:
    """This process's, so that the ranks run the same code even after a change of `sys.path` or of the folder."""
    folders = [os.path.abspath(folder) for folder in sys.path if folder]
    home = os.path.abspath(Path(__file__).parents[2])
    return os.pathsep.join(folders if home in folders else [home, *folders])


def local_environment() -> dict[str, str]:
    """That in which any launcher keeps its ranks, and their messages, on this machine."""
    hidden = _OF_BATCH_SYSTEMS + _OF_EARLIER_LAUNCH
    kept = {name: value for name, value in os.environ.items() if not name.startswith(hidden) or "PMIX_MCA_" in name}
    loopback = "lo0" if "lo0" in dict(socket.if_nameindex()).values() else "lo"
    interfaces = {"HYDRA_IFACE": loopback, "FI_TCP_IFACE": loopback}
    return _DEFAULTS | kept | interfaces | {"PYTHONPATH": _import_path()}
