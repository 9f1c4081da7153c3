"""Starting a steady state from that of a similar job, as a DMFT loop does."""

import numpy as np

from inchworm_hpc.analysis.result import Result
from inchworm_hpc.contour.store import State
from inchworm_hpc.contour.structure import structure_of
from inchworm_hpc.errors import InputError
from inchworm_hpc.model.job import Job


def warm_preparation(earlier: Result, job: Job) -> State:
    """The earlier pilot, which is used only if it fits, and the earlier K as the first guess."""
    records = earlier.diagnostics
    if records["slots"].shape[2:] != structure_of(job).layout.slots.shape or earlier.job.solver.dt != job.solver.dt:
        raise InputError("start must have the same states and the same solver.dt as the job")
    guess = {"guess": np.mean(records["propagators"][:, 0], 0), "slots": records["slots"][0, 0]}
    return earlier.preparation | guess | {"signs": records["signs"][0, 0]}
