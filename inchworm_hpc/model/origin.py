"""The job whose steady state another one starts from, and the one that its drives lead to."""

import re
from typing import Any

import numpy as np

from inchworm_hpc.model.dot import is_anderson
from inchworm_hpc.model.drive import Drive, is_constant, values_at
from inchworm_hpc.model.job import Job, as_data

#: A mode may be called t, too.
_LADDER_OR_TIME = re.compile(r"(\b(?:c|cdag|n)\s*\([^()]*\))|\bt\b", re.I)


def _at(time: float, drive: Drive) -> float:
    return drive if is_constant(drive) else float(values_at(drive, np.array([time]))[0])


def _frozen_at(time: float, operator: Any) -> Any:
    number = repr(time) if time else "0"
    return _LADDER_OR_TIME.sub(lambda found: found[1] or number, operator) if isinstance(operator, str) else operator


def origin_job(job: Job) -> Job:
    return held_at(0.0, job)


def held_at(time: float, job: Job) -> Job:
    """The same model with every drive held at its value for this time, and t_max = inf."""
    data, model = as_data(job), job.model
    data.pop("formulas", None)  # they would undo what follows
    own = data["model"]
    if is_anderson(model):
        own |= {key: _at(time, getattr(model, key)) for key in ("U", "epsilon", "field")}
    elif isinstance(model.hamiltonian, tuple):
        for term, stored in zip(model.hamiltonian, own["hamiltonian"], strict=True):
            stored |= {"operator": _frozen_at(time, stored["operator"]), "drive": _at(time, term.drive)}
    else:
        own["hamiltonian"] = _frozen_at(time, own["hamiltonian"])
    for lead, stored in zip(job.leads, data["leads"], strict=True):
        stored |= {"voltage": _at(time, lead.voltage), "coupling": _at(time, lead.coupling)}
    data["observables"] = {name: _frozen_at(time, operator) for name, operator in data["observables"].items()}
    data["solver"] |= {"t_max": np.inf, "target_error": None, "keep_history": True}
    return Job(**data)
