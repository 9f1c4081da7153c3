"""The time steps that a job accepts, from which advice is chosen."""

import math

from inchworm_hpc.job.solver import MAX_LAGS, MAX_STEPS, Solver, capabilities_of, cutoff_steps

#: With these digits, a step still divides t_max after 100,000 steps.
DIGITS = 13
#: A step that is easier to type may take this many times the least number of steps.
_PRICE_OF_A_ROUND_STEP = 1.3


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
    return min((float(f"{common_time / parts:.{DIGITS}g}") for parts in choices), key=_significant_digits)
