"""Systems and jobs for the tests of steady states. Smooth bands and warm leads forget quickly."""

import contextlib

import numpy as np
import pytest
from impurities import HOP

import inchworm_hpc as iw
from inchworm_hpc.runner import checkpoints
from inchworm_hpc.tasks import green


def band(name, **keys):
    return {"name": name, "band": "flat", "gamma": 0.25, "cutoff": 4.0, "nu": 1.0, "beta": 1.0} | keys


BIASED = {
    "model": {"U": 3.0, "epsilon": -1.2, "field": 0.3},
    "leads": [band("left", mu=1.0), band("right", mu=-0.5, beta=0.7)],
}
_PAIR = {"modes": ["a", "b"], "hamiltonian": f"0.5*n(a) - n(b) + 2*n(a)*n(b) + 0.7*{HOP}"}
RING = {
    "model": _PAIR,
    "leads": [
        band("left", mu=1.0, channels=["c(a) + exp(0.6j)*c(b)"], heat=True),
        band("right", mu=-1.0, channels=["c(a) - 0.5*c(b)"]),
    ],
    "observables": {"hop": HOP},
}
VIBRATING = {
    "model": _PAIR,
    "leads": [
        band("left", mu=1.0, gamma=0.4, channels=["c(a)"]),
        band("right", mu=-1.0, gamma=0.4, channels=["c(b)"]),
        {"name": "phonons", "band": "ohmic", "alpha": 0.05, "cutoff": 2, "beta": 1, "channels": [HOP], "heat": True},
    ],
}


def with_model(system, **keys):
    return system | {"model": system["model"] | keys}


def steady_job(system, **solver):
    """A finite t_max makes it a transient."""
    defaults = {"t_max": np.inf, "dt": 0.1, "max_order": 2, "memory_cutoff": 4.0, "samples": 8, "runs": 4}
    return iw.Job(**system, solver=defaults | solver)


def _cooled(system):
    """With a low temperature and a small bias, around a potential that is not 0."""
    leads = [
        lead | {"beta": 8.0} | ({"mu": 0.3 + 0.1 * lead["mu"]} if "mu" in lead else {}) for lead in system["leads"]
    ]
    return system | {"leads": leads}


COLD, COLD_RING, COLD_VIBRATING = map(_cooled, (BIASED, RING, VIBRATING))


def cold_job(system, **solver):
    """One whose gaps are tilted into complex time, if the system is cold."""
    return steady_job(system, **{"max_order": 3, "memory_cutoff": 24.0} | solver)


@contextlib.contextmanager
def gaps(tilted):
    """Overrule the solver's choice between tilted and real gaps."""
    with pytest.MonkeyPatch.context() as patch:
        for module in (checkpoints, green):
            patch.setattr(module, "takes_tilted_gaps", lambda _job: tilted)
        yield


def excess(a, b, sigmas=4):
    """The largest difference between the last rows of two results, beyond so many standard errors."""
    found = [
        abs(a.mean(name)[-1] - b.mean(name)[-1]) - sigmas * np.hypot(a.error(name)[-1], b.error(name)[-1])
        for name in a.columns
    ]
    return np.max(found)
