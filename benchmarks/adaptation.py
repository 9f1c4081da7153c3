"""What the pilot gains at order 4: variance × sampling time with one fixed map and equal quotas, over that with it."""

from unittest import mock

from common import late_error, reference_job, table, warm_up

import inchworm_hpc as iw
from inchworm_hpc.methods import differential
from inchworm_hpc.sampling.qmc import pilot


def untrained(*arguments: object) -> None:
    tables, (maps, moments) = arguments[2], arguments[-2:]
    maps[:], moments[:] = (1 / tables.lines.unit, 1), 1  # a change as large as the whole leaves nothing to carry


def gain(job: iw.Job) -> float:
    trained = iw.solve(job)
    with mock.patch.object(pilot, "train", untrained):
        plain = iw.solve(job)
    return (late_error(plain) / late_error(trained)) ** 2 * plain.timings["sampling"] / trained.timings["sampling"]


warm_up()
differential.may_pay = lambda *_: False  # tilted gaps have a benchmark of their own
size = {"t_max": 4.0, "dt": 0.05, "samples": 256, "runs": 16}
jobs = {
    "Kondo": reference_job(**size),
    "mixed valence": reference_job(**size).with_settings({"model.epsilon": -0.5}),
    "driven": reference_job(**size).with_settings({"model.field": "2*sin(5*t)"}),
    "biased": reference_job("heom_biased", **size),
}
table(["job", *jobs], [["gain", *map(gain, jobs.values())]])
