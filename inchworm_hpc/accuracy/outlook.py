"""What the trials so far say of each demand: how much of it is used up by errors, and how much by mere noise."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from inchworm_hpc.accuracy.bounds import Budget
from inchworm_hpc.accuracy.currents import relative_errors
from inchworm_hpc.accuracy.judge import absolute_errors
from inchworm_hpc.results.budget import NO_ERROR, RELATIVE_TOLERANCE, Errors
from inchworm_hpc.results.result import Result

#: A change less this many standard errors is taken as its likely size.
_LIKELY_ERRORS = 2


@dataclass(frozen=True)
class Demand:
    """The tolerance, or a tenth of one current. Each error is a share of that."""

    errors: Errors

    def likely(self, kind: str) -> float:
        """What more samples would leave of this error."""
        return self.errors.get(kind, NO_ERROR).seen

    def noise(self, kind: str) -> float:
        """The rest of its bound, which falls as 1/√samples."""
        error = self.errors.get(kind, NO_ERROR)
        return error.bound - error.seen if math.isfinite(error.bound) else 0.0

    @property
    def grid(self) -> float:
        """The bounds of the time step and the memory."""
        return sum(self.errors.get(kind, NO_ERROR).bound for kind in ("time step", "memory"))

    @property
    def room(self) -> float:
        """The share that is left for the noise of the orders."""
        return 1 - self.likely("truncation") - self.grid

    @property
    def noise_of_orders(self) -> float:
        """What the noise of the job and of its other orders adds to the bounds."""
        return self.errors["statistical"].bound + self.noise("truncation")


def demands(results: Mapping[str, Result], tolerance: float) -> list[Demand]:
    """`results` are as for a Budget."""
    budget = Budget(results, noise_errors=_LIKELY_ERRORS)
    found = [(absolute_errors(results, budget), tolerance)]
    found += [(errors, RELATIVE_TOLERANCE) for errors in relative_errors(results["job"].job, budget).values() if errors]
    return [Demand({kind: error * (1 / allowed) for kind, error in errors.items()}) for errors, allowed in found]
