"""The environment variables that a simulator's processes get."""

import os
from collections.abc import Mapping

from deki_dist.problem.simulator import Resources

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


def environment(resources: Resources, extra: Mapping[str, str]) -> dict[str, str]:
    """This process's environment, fit for a command that has `resources`, and then the user's own settings."""
    inherited = {
        name: value
        for name, value in os.environ.items()
        if not name.startswith(_MPI_JOB_PREFIXES) or name.startswith("PMIX_MCA_")
    }
    sizes = {"DEKI_CORES": str(resources.cores), "DEKI_RANKS": str(resources.ranks)}
    return {**inherited, **resources.thread_variables(), **sizes, **extra}
