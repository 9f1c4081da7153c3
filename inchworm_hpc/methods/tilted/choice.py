"""Whether a steady state is better sampled with tilted gaps than with real ones.

A tilt damps what oscillates faster than 1 / its depth, and the cut of the lines limits that depth. So it pays if the
highest frequency lies well above the cut. If it does not, real gaps have the less noise, since they are ordered in real
time across both branches. `python benchmarks/tilt_gains.py` compares the two.
"""

from inchworm_hpc.contour.problem import Structure, discretise
from inchworm_hpc.methods.tilted.continuation import cut_of_lines, highest_frequency

#: By order, the least ratio of the highest frequency to the cut. Order 2 has little noise in any case.
_LEAST_RATIO = {3: 6.0, 4: 4.0, 5: 3.0, 6: 2.0, 7: 1.5}


def tilt_pays(structure: Structure) -> bool:
    """Beyond order 7, real gaps would have too many strata."""
    order = structure.max_order or 1
    if order not in _LEAST_RATIO:
        return order > max(_LEAST_RATIO)
    problem = discretise(structure)
    return highest_frequency(problem) >= _LEAST_RATIO[order] * cut_of_lines(problem)
