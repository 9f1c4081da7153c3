"""The size of an error, and the error budget that a result to a tolerance carries."""

import math
from dataclasses import dataclass, field

from inchworm_hpc.cautions import Caution

#: The bounds of a current may add up to this fraction of it, unless the user says otherwise.
RELATIVE_TOLERANCE = 0.1


@dataclass(frozen=True, kw_only=True)
class Estimate:
    """The size of an error."""

    seen: float  #: the least that the variants suggest: from their changes less the noise
    bound: float  #: what it may be: from their changes plus the noise

    def __add__(self, other: "Estimate") -> "Estimate":
        return Estimate(seen=self.seen + other.seen, bound=self.bound + other.bound)

    def __mul__(self, factor: float) -> "Estimate":
        return Estimate(seen=self.seen * factor, bound=self.bound * factor)

    def or_larger(self, other: "Estimate") -> "Estimate":
        return Estimate(seen=max(self.seen, other.seen), bound=max(self.bound, other.bound))

    def at_least(self, least: float) -> "Estimate":
        return self.or_larger(Estimate(seen=least, bound=least))


NO_ERROR = Estimate(seen=0.0, bound=0.0)
UNBOUNDED = Estimate(seen=math.inf, bound=math.inf)
#: By their kind: "statistical", "time step", "truncation"; with a cutoff "memory"; and with gaps in complex time
#: "tilt", and for Green's functions "window".
Errors = dict[str, Estimate]
#: The total error of each current over its own size, or None if it cannot be told from zero.
RelativeErrors = dict[str, Estimate | None]


def total(errors: Errors) -> Estimate:
    return sum(errors.values(), NO_ERROR)


def uncertain_currents(relative_errors: RelativeErrors, relative_tolerance: float) -> list[str]:
    return [name for name, error in relative_errors.items() if error and not error.bound <= relative_tolerance]


def verdict_on_currents(relative_errors: RelativeErrors, relative_tolerance: float) -> str:
    """The end of a verdict, which names the relative tolerance. It is empty if no current flows."""
    allowed = f"the relative tolerance of {100 * relative_tolerance:g}%"
    if currents := uncertain_currents(relative_errors, relative_tolerance):
        return f"; {', '.join(currents)} may be off by more than {allowed}"
    bounds = [error.bound for error in relative_errors.values() if error]
    return f"; each current is good to {100 * max(bounds):.2g}%, within {allowed}" if bounds else ""


@dataclass(frozen=True, kw_only=True)
class ErrorBudget:
    """What `solve(job, tolerance=...)` chose, and how far its columns may be off, each in its unit."""

    tolerance: float
    cpu_limit: float  #: the seconds of the cost model that the trials and the run were allowed
    relative_tolerance: float = RELATIVE_TOLERANCE  #: for each current, as a fraction of it
    chosen: dict[str, float] = field(default_factory=dict)  #: the keys of [solver] that the job left out
    errors: Errors = field(default_factory=dict)  #: the largest over all times and columns; none until it is finished
    relative_errors: RelativeErrors = field(default_factory=dict)
    obstacles: tuple[str, ...] = ()  #: why the tolerance is out of reach, each with its remedy

    @property
    def bound(self) -> float:
        """The sum of the bounds."""
        return total(self.errors).bound if self.errors else math.inf

    @property
    def uncertain_currents(self) -> list[str]:
        """Those that may be off by more than the relative tolerance."""
        return uncertain_currents(self.relative_errors, self.relative_tolerance)

    @property
    def met(self) -> bool:
        """Whether the bounds add up to no more than the tolerance, and those of each current to the relative one."""
        return self.bound <= self.tolerance and not self.uncertain_currents

    def verdict(self) -> str:
        """In one line."""
        start = f"the tolerance of {self.tolerance:g}"
        if not self.errors:
            return f"{start} is not shown to be met, since the work is unfinished: resume it with that tolerance"
        if not math.isfinite(self.bound):
            unknown = " or ".join(kind for kind, error in self.errors.items() if not math.isfinite(error.bound))
            return f"{start} is NOT met: there is no bound on the {unknown} error"
        text = f"{start} is {'met' if self.met else 'NOT met'}: the bounds add up to {self.bound:.1e}"
        return text + verdict_on_currents(self.relative_errors, self.relative_tolerance)

    def all_cautions(self) -> list[Caution]:
        """A warning with the verdict and the obstacles, unless the tolerance is met."""
        code = "tolerance-missed" if self.errors else "tolerance-unjudged"
        return [] if self.met else [Caution(code, ". ".join([self.verdict(), *self.obstacles]))]

    def warnings(self) -> list[str]:
        return [caution.text for caution in self.all_cautions()]
