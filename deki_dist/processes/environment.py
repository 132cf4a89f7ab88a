"""The environment variables that a simulator gets, whether it is a command or Python code in a worker."""

import os
from collections.abc import Mapping

from deki_dist.problem.simulator import Resources

#: Set to 1, it leaves the batch system's variables in place, for a simulator that itself calls `srun`.
KEEP_ALLOCATION = "DEKI_KEEP_ALLOCATION"

# What an MPI launcher above us, or MPI_Init in a parent, leaves behind. A program that inherits these takes
# itself for a rank of that job. The user's own settings, as OMPI_MCA_btl, stay.
_MPI_JOB_PREFIXES = (
    "PMI_",
    "PMIX_",
    "HYDI_",
    "MPI_LOCALRANKID",
    "MPI_LOCALNRANKS",
    "MPIR_CVAR_CH3_INTERFACE_HOSTNAME",
    "OMPI_APP_CTX_",
    "OMPI_COMM_WORLD_",
    "OMPI_UNIVERSE_SIZE",
    "OMPI_MCA_ess",
    "OMPI_MCA_pmix",
    "OMPI_MCA_orte_ess_",
    "OMPI_MCA_orte_hnp_uri",
    "OMPI_MCA_orte_launch",
    "OMPI_MCA_orte_local_daemon_uri",
    "OMPI_MCA_orte_precondition_transports",
    "PRTE_LAUNCHED",
)
# How Slurm, PBS, LSF, Grid Engine, LoadLeveler and Cobalt describe an allocation. An `mpiexec` that sees these
# spreads its ranks over all of it, although a run owns only its worker's cores.
_ALLOCATION_PREFIXES = (
    "SLURM_",
    "SLURMD_",
    "PBS_ENVIRONMENT",
    "PBS_NODEFILE",
    "LSB_JOBID",
    "LSB_HOSTS",
    "LSB_MCPU_HOSTS",
    "LSB_DJOB_",
    "LSB_AFFINITY_HOSTFILE",
    "PE_HOSTFILE",
    "LOADL_HOSTFILE",
    "COBALT_NODEFILE",
)
# These would send `mpiexec` back to the batch system to start its ranks. Newer Slurms set them in every job.
_LAUNCHERS = ("HYDRA_BOOTSTRAP", "HYDRA_LAUNCHER", "I_MPI_HYDRA_BOOTSTRAP")
# Settings and places, which describe no job.
_HARMLESS_PREFIXES = ("PMIX_MCA_", "SLURM_CONF", "SLURM_SUBMIT_DIR", "SLURM_TMPDIR")
# A launcher that binds ranks counts from core 0, and knows nothing of the runs beside it.
_UNBOUND = {
    "OMPI_MCA_hwloc_base_binding_policy": "none",  # Open MPI up to 4
    "PRTE_MCA_hwloc_default_binding_policy": "none",  # Open MPI from 5 on
    "I_MPI_PIN": "0",
    "MV2_ENABLE_AFFINITY": "0",
}


def environment(resources: Resources, extra: Mapping[str, str]) -> dict[str, str]:
    """This process's environment, fit for a simulator that has `resources`, and then the user's own settings."""
    inherited = _outside_any_job(keep_allocation={**os.environ, **extra}.get(KEEP_ALLOCATION) == "1")
    chosen = inherited.keys() | extra.keys()
    has_binding = any(name.endswith("_binding_policy") or name.startswith("I_MPI_PIN") for name in chosen)
    sizes = {"DEKI_CORES": str(resources.cores), "DEKI_RANKS": str(resources.ranks)}
    return {
        **({} if has_binding else _UNBOUND),
        **inherited,
        **resources.thread_variables(),
        **sizes,
        **extra,
    }


def adopt_environment(resources: Resources) -> None:
    """Give that environment to this very process, which something else has started."""
    wanted = environment(resources, {})
    set_variables(dict.fromkeys(os.environ.keys() - wanted.keys()) | wanted)


def set_variables(values: Mapping[str, str | None]) -> None:
    """Change this process's environment. None removes a variable."""
    for name, value in values.items():
        if value is None:
            os.environ.pop(name, None)
        else:
            os.environ[name] = value


def _outside_any_job(*, keep_allocation: bool) -> dict[str, str]:
    dropped: tuple[str, ...] = (
        _MPI_JOB_PREFIXES if keep_allocation else _MPI_JOB_PREFIXES + _ALLOCATION_PREFIXES
    )
    if not keep_allocation and any(os.environ.get(name) in ("slurm", "lsf", "pbs") for name in _LAUNCHERS):
        dropped += _LAUNCHERS
    return {
        name: value
        for name, value in os.environ.items()
        if not name.startswith(dropped) or name.startswith(_HARMLESS_PREFIXES)
    }
