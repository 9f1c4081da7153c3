"""The sections [solver] and [checkpoint]: the method, the statistics, and the time grids that are allowed."""

import math
from typing import TYPE_CHECKING, Annotated, Any, Self, cast

from pydantic import BeforeValidator, Field, StrictBool, model_validator

from inchworm_hpc.errors import LARGEST
from inchworm_hpc.job.schema import Count, KeyProblem, Number, Part, Positive, Section, word
from inchworm_hpc.methods.catalogue import MIN_MEMORY_STEPS, STEADY_METHODS, TRANSIENT_METHODS, Capabilities

MAX_STEPS = 100_000
MAX_LAGS = 40_000  # the walkers index a run's propagators with 32 bits
MAX_RUNS = 10_000
MAX_SAMPLES = 10**10
#: The keys of [solver] that a tolerance may choose.
CHOOSABLE = ("dt", "max_order", "samples", "memory_cutoff")
#: Until dt is chosen, drives and operators are checked on this many steps.
_PROVISIONAL_STEPS = 256


if TYPE_CHECKING:
    Step = float  # None never reaches the solver: see `require_grid_and_order`
else:
    Step = Positive | None


def whole_steps(key: str, time: float, dt: float) -> int:
    """time / dt, which has to be a whole number."""
    if not time / dt < MAX_STEPS + 0.5:
        raise KeyProblem(key, f"takes {time / dt:,.10g} steps of dt = {dt:.12g}, and the limit is {MAX_STEPS:,}")
    steps = round(time / dt)
    if abs(time / dt - steps) > 1e-6 or (time > 0 and steps == 0):
        nearest = max(steps, 1) * dt
        raise KeyProblem(key, f"{time:.13g} is no multiple of dt = {dt:.13g}; the nearest is {nearest:.13g}")
    return steps


class Solver(Part):
    """The method, the grid and the statistics."""

    method: Annotated[str, BeforeValidator(lambda value: word(value, tuple(TRANSIENT_METHODS)))] = "differential"
    t_max: Annotated[Number, Field(gt=0)]
    dt: Step = Field(default_factory=lambda: cast(Step, None))
    max_order: Annotated[Count, Field(ge=1)] | None = None
    samples: Annotated[Count, Field(ge=1, le=MAX_SAMPLES)] = 1024
    runs: Annotated[Count, Field(ge=1, le=MAX_RUNS)] = 8
    seed: Annotated[Count, Field(ge=0, lt=2**63)] = 1
    inch_steps: Annotated[Count, Field(ge=1, le=2 * MAX_STEPS)] = 1
    memory_cutoff: Positive | None = None
    memory_fade: StrictBool | None = None
    target_error: Positive | None = None
    keep_history: StrictBool = True

    @model_validator(mode="before")
    @classmethod
    def _leave_out_none(cls, keys: Any) -> Any:
        if not isinstance(keys, dict):
            return keys
        return {key: value for key, value in keys.items() if value is not None or key not in CHOOSABLE}

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.is_steady and self.method not in STEADY_METHODS:
            raise KeyProblem("t_max", "a steady state needs the differential method")
        method = capabilities_of(self)
        if (self.max_order or 0) > method.highest_order:
            raise KeyProblem("max_order", f"the limit for the {self.method} method is {method.highest_order}")
        if self.memory_cutoff is not None and not method.takes_memory_cutoff:
            raise KeyProblem("memory_cutoff", "works with the differential method only")
        if self.memory_fade and not self.is_steady:
            raise KeyProblem("memory_fade", "works with t_max = inf only")
        if not self.keep_history and self.is_steady:
            raise KeyProblem("keep_history", "a steady state has no history to drop, so leave this key out")
        if not self.keep_history and self.memory_cutoff is None:
            raise KeyProblem("keep_history", "false needs a memory_cutoff, and with it the differential method")
        if self.target_error is not None and self.runs < 2:
            raise KeyProblem("target_error", "needs at least 2 runs, to measure the error")
        if self.dt is not None:
            self._check_grid()
        elif not (self.is_steady or self.t_max < LARGEST):
            raise KeyProblem("t_max", f"must be inf, or below {LARGEST:g}")
        return self

    def _check_grid(self) -> None:
        if not self.is_steady:
            whole_steps("t_max", self.t_max, self.dt)
        if self.memory_cutoff and whole_steps("memory_cutoff", self.memory_cutoff, self.dt) < MIN_MEMORY_STEPS:
            raise KeyProblem("memory_cutoff", f"must span at least {MIN_MEMORY_STEPS} steps of dt = {self.dt:.12g}")
        lags = min(self.steps, cutoff_steps(self))
        if capabilities_of(self).inches and lags > MAX_LAGS:
            excess = f"takes {lags:,} steps of dt = {self.dt:.12g}, and the limit"
            if lags < self.steps or self.is_steady:
                raise KeyProblem("memory_cutoff", f"{excess} is {MAX_LAGS:,}")
            raise KeyProblem("t_max", f"{excess} with full memory is {MAX_LAGS:,}")

    @property
    def left_out(self) -> tuple[str, ...]:
        """Those of dt, max_order, samples and memory_cutoff that were not given, and that a tolerance may choose."""
        return tuple(key for key in CHOOSABLE if key not in self.model_fields_set)

    @property
    def is_steady(self) -> bool:
        """Whether t_max is inf."""
        return self.t_max == math.inf

    @property
    def duration(self) -> float:
        """t_max; or for a steady state its memory, which is the shortest possible until one is chosen."""
        return (self.memory_cutoff or MIN_MEMORY_STEPS * (self.dt or 1.0)) if self.is_steady else self.t_max

    @property
    def steps(self) -> int:
        """The number of time steps in the duration, which is provisional while dt is left out."""
        return round(self.duration / self.dt) if self.dt else _PROVISIONAL_STEPS

    def time_of(self, row: int) -> float:
        """The time of a row, free of rounding. A steady state has the one time inf."""
        return math.inf if self.is_steady else float(f"{row * self.dt:.14g}")


def capabilities_of(solver: Solver) -> Capabilities:
    return (STEADY_METHODS if solver.is_steady else TRANSIENT_METHODS)[solver.method]


def cutoff_steps(solver: Solver) -> int:
    """The steps in the memory cutoff, or without one in the whole duration."""
    return round((solver.memory_cutoff or solver.duration) / solver.dt)


def distinct_runs(solver: Solver) -> int:
    """Where there is no noise, one run stands for all."""
    return solver.runs if capabilities_of(solver).has_noise(solver.max_order) else 1


#: With these digits, a step still divides t_max after 100,000 steps.
DIGITS = 13
#: A step that is easier to type may take this many times the least number of steps.
_PRICE_OF_A_ROUND_STEP = 1.3


def as_typed(time: float) -> float:
    """The time as a user would type it, without the traces of rounding."""
    return float(f"{time:.{DIGITS}g}")


def common_steps(solver: Solver) -> int:
    """The steps in the longest time that divides both t_max and the memory cutoff. Any allowed dt divides it."""
    return math.gcd(solver.steps, cutoff_steps(solver))


def _most_parts(solver: Solver) -> int:
    """The most steps into which the limits let that common time be cut."""
    common = common_steps(solver)
    most = MAX_STEPS * common // max(solver.steps, cutoff_steps(solver))
    if not capabilities_of(solver).inches:
        return most
    return min(most, MAX_LAGS * common // min(solver.steps, cutoff_steps(solver)))


def _significant_digits(number: float) -> int:
    mantissa, _ = f"{number:.{DIGITS - 1}e}".split("e")
    return len(mantissa.replace(".", "").rstrip("0"))


def allowed_step(solver: Solver, largest: float) -> float:
    """A step of at most `largest` that the solver's other keys allow; or else the finest that they allow."""
    common_time = solver.duration * common_steps(solver) / solver.steps
    most = _most_parts(solver)
    fewest = math.ceil(min(common_time / largest, most))
    choices = range(fewest, min(int(_PRICE_OF_A_ROUND_STEP * fewest), most) + 1)
    return min((as_typed(common_time / parts) for parts in choices), key=_significant_digits)


class Checkpoint(Section):
    """How often an unfinished result is saved."""

    every_seconds: Positive = Field(default=300.0)
