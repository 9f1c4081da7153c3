"""Variance × CPU time of the finite-step method over that of the default, for the Kondo quench."""

from common import cost, late_error, reference_job, table, warm_up

import inchworm_hpc as iw


def row(order: int, t_max: float, samples: int) -> tuple:
    default = iw.solve(reference_job(max_order=order, t_max=t_max, samples=1024, runs=16))
    stepped = iw.solve(reference_job(max_order=order, t_max=t_max, samples=samples, runs=16, method="finite-step"))
    figures = [(result.timings["cpu"], f"{late_error(result):.1e}") for result in (default, stepped)]
    return order, t_max, *figures[0], *figures[1], f"{cost(stepped) / cost(default):,.0f}"


warm_up()
warm_up("finite-step")
header = ["order", "t_max", "differential: CPU s", "error", "finite-step: CPU s", "error", "ratio"]
table(header, (row(*case) for case in ((2, 4.0, 512), (4, 2.0, 4096))))
