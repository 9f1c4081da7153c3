"""The columns of a job's result: the impurity's observables, then the particle currents, and then heat."""

from typing import TYPE_CHECKING

from inchworm_hpc.model.impurity import usual_observables
from inchworm_hpc.model.leads import Lead
from inchworm_hpc.model.schema import KeyProblem

if TYPE_CHECKING:
    from inchworm_hpc.model.job import Job

#: What tables and results have besides.
_RESERVED = ("t", "initial", "trace")


def current_columns(job: "Job") -> dict[str, Lead]:
    """The name of each column that is a particle current, and its lead."""
    has_currents = job.solver.method == "differential"
    return {f"current_{lead.name}": lead for lead in job.leads if has_currents and lead.statistics == "fermi"}


def heat_columns(job: "Job") -> dict[str, Lead]:
    return {f"heat_{lead.name}": lead for lead in job.leads if lead.heat}


def column_names(job: "Job") -> tuple[str, ...]:
    return (*usual_observables(job.model), *job.observables, *current_columns(job), *heat_columns(job))


def refuse_clashes(job: "Job") -> None:
    """Each column has a second one for its error, and all must differ."""

    def is_new(name: str, taken: set[str]) -> bool:
        own = {name, f"{name}_err"}
        clashes = taken & own
        taken |= own
        return not clashes

    lead_names: set[str] = set()
    for index, lead in enumerate(job.leads):
        if not is_new(lead.name, lead_names):
            raise KeyProblem(f"leads.{index}.name", f"{lead.name!r} gives the same column as an earlier lead")
    taken = set(_RESERVED)
    for name in (*usual_observables(job.model), *current_columns(job), *heat_columns(job)):
        if not is_new(name, taken):
            raise KeyProblem("model.modes", f"{name} would be both a column and the error of another")
    for name in job.observables:
        if not is_new(name, taken):
            raise KeyProblem(f"observables.{name}", "the result has such a column already: choose another name")
