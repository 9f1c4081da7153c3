"""A job with its drives held still: the steady state that it starts from, and the one that it leads to."""

import re
from typing import Any

import numpy as np

from inchworm_hpc.job.job import Job, as_data
from inchworm_hpc.job.model import is_anderson
from inchworm_hpc.physics.drives import value_at

#: A mode may be called t, too.
_LADDER_OR_TIME = re.compile(r"(\b(?:c|cdag|n)\s*\([^()]*\))|\bt\b", re.I)


def _frozen_at(time: float, operator: Any) -> Any:
    number = repr(time) if time else "0"
    return _LADDER_OR_TIME.sub(lambda found: found[1] or number, operator) if isinstance(operator, str) else operator


def initial_steady_job(job: Job) -> Job:
    return held_at(0.0, job)


def held_at(time: float, job: Job) -> Job:
    """The same model with every drive held at its value for this time, and t_max = inf."""
    data, model = as_data(job), job.model
    data.pop("formulas", None)  # they would undo what follows
    own = data["model"]
    if is_anderson(model):
        own |= {key: value_at(getattr(model, key), time) for key in ("U", "epsilon", "field")}
    elif isinstance(model.hamiltonian, tuple):
        for term, stored in zip(model.hamiltonian, own["hamiltonian"], strict=True):
            stored |= {"operator": _frozen_at(time, stored["operator"]), "drive": value_at(term.drive, time)}
    else:
        own["hamiltonian"] = _frozen_at(time, own["hamiltonian"])
    for lead, stored in zip(job.leads, data["leads"], strict=True):
        stored |= {"voltage": value_at(lead.voltage, time), "coupling": value_at(lead.coupling, time)}
    data["observables"] = {name: _frozen_at(time, operator) for name, operator in data["observables"].items()}
    data["solver"] |= {"t_max": np.inf, "target_error": None, "keep_history": True}
    return Job(**data)
