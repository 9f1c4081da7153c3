"""The job whose steady state another one starts from."""

import re
from typing import Any

import numpy as np

from inchworm_hpc.model.dot import is_anderson
from inchworm_hpc.model.drive import Drive, is_constant, values_at
from inchworm_hpc.model.job import Job, as_data

#: A mode may be called t, too.
_LADDER_OR_TIME = re.compile(r"(\b(?:c|cdag|n)\s*\([^()]*\))|\bt\b", re.I)


def _at_zero(drive: Drive) -> float:
    return drive if is_constant(drive) else float(values_at(drive, np.zeros(1))[0])


def _frozen(operator: Any) -> Any:
    return _LADDER_OR_TIME.sub(lambda found: found[1] or "0", operator) if isinstance(operator, str) else operator


def origin_job(job: Job) -> Job:
    """The same model with every drive held at its value for t = 0, and t_max = inf."""
    data, model = as_data(job), job.model
    own = data["model"]
    if is_anderson(model):
        own |= {key: _at_zero(getattr(model, key)) for key in ("U", "epsilon", "field")}
    elif isinstance(model.hamiltonian, tuple):
        for term, stored in zip(model.hamiltonian, own["hamiltonian"], strict=True):
            stored |= {"operator": _frozen(stored["operator"]), "drive": _at_zero(term.drive)}
    else:
        own["hamiltonian"] = _frozen(own["hamiltonian"])
    for lead, stored in zip(job.leads, data["leads"], strict=True):
        stored |= {"voltage": _at_zero(lead.voltage), "coupling": _at_zero(lead.coupling)}
    data["observables"] = {name: _frozen(operator) for name, operator in data["observables"].items()}
    data["solver"] |= {"t_max": np.inf, "target_error": None, "keep_history": True}
    return Job(**data)
