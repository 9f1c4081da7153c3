"""The CPU time for an rms error of 1e-3 in the Kondo quench, at orders 2 to 5."""

from common import cost, late_error, reference_job, table, warm_up

import inchworm_hpc as iw

RUNS = 32  # a variance from this many is good to about 25%


def row(order: int, samples: int) -> tuple:
    result = iw.solve(reference_job(max_order=order, samples=samples, runs=RUNS))
    return order, samples, result.timings["cpu"], f"{late_error(result):.1e}", cost(result)


warm_up()
table(
    ["order", "samples", "CPU s", "error", "CPU s for 1e-3"],
    (row(*case) for case in ((2, 32), (3, 128), (4, 512), (5, 512))),
)
