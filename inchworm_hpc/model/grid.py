"""The time steps that a job accepts, from which advice is chosen."""

import math

from inchworm_hpc.errors import InputError
from inchworm_hpc.model.job import MAX_STEPS, Solver

#: With these digits, a step still divides t_max after 100,000 steps.
DIGITS = 13
#: A step that is easier to type may take this many times the least number of steps.
_PRICE_OF_A_ROUND_STEP = 1.3


def rounded(time: float) -> float:
    """The time as it is printed in advice."""
    return float(f"{time:.{DIGITS}g}")


def _accepts(solver: Solver, dt: float) -> bool:
    keys = solver.model_dump()
    keys["dt"] = dt
    try:
        Solver(**keys)
    except InputError:
        return False
    return True


def allowed_step(solver: Solver, largest: float) -> float | None:
    """A step of at most `largest` that divides t_max and the memory cutoff, or None if the limits leave none."""
    if not largest * MAX_STEPS >= solver.t_max:
        return None
    cutoff_steps = round((solver.memory_cutoff or solver.t_max) / solver.dt)
    common_time = solver.t_max * math.gcd(solver.steps, cutoff_steps) / solver.steps
    fewest = math.ceil(common_time / largest)
    candidates = [rounded(common_time / parts) for parts in range(fewest, int(_PRICE_OF_A_ROUND_STEP * fewest) + 1)]
    shortest_first = sorted(candidates, key=lambda dt: len(f"{dt:.{DIGITS - 1}e}".split("e")[0].rstrip("0")))
    if not _accepts(solver, candidates[0]):  # it has the fewest steps
        return None
    return next(dt for dt in shortest_first if _accepts(solver, dt))
