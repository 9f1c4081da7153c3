"""A projection, not a measurement: costs timed on this core, replayed through the real scheduler for many ranks.

Every tenth row of kondo_order4 is replayed for one group of ranks, and the others are interpolated.
"""

import heapq
import math
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
from common import fastest, reference_job, table, warm_up
from matplotlib.figure import Figure
from walking import prepared_method, walk_arguments

import inchworm_hpc as iw
from inchworm_hpc.parallel.scheduler import REQUEST_SECONDS, Schedule, group_count
from inchworm_hpc.sampling.qmc import walker

LATENCY, BANDWIDTH = 5e-6, 5e9  # seconds, and bytes a second
NAP, LAUNCH, JITTER = 1.5e-4, 10.0, 0.05  # a sleeping rank's delay; starting the job; the scatter of a chunk's time
CALL = 3e-5  # entering a kernel from Python
PARTS = ("sampling", "stepping", "communication", "waiting", "the rest")
job, random = reference_job(), np.random.default_rng(0)
STEPS, RUNS = job.solver.steps, job.solver.runs


def measure() -> tuple[dict, dict[str, float]]:
    """For some rows, the blocks and seconds of each stratum and the stepping time; and a whole job's timings."""
    warm_up()
    method = prepared_method(job)
    team, sampler, rows = method.team, method.sampler, {}
    for row in range(1, STEPS + 1):
        before = team.clock.totals()["stepping"]
        method.advance(row, [0], bool)
        if row % 10 == 0 or row == 1:
            quota, seconds = sampler.plan.quota(row), []
            even = quota._replace(ends=256 * np.arange(1, len(quota.ends) + 1))
            for end in even.ends.tolist() * 3:
                arguments = walk_arguments(method, sampler.strata, even, row, range(end - 256, end))
                seconds.append(fastest(walker.walk, *arguments, repeats=1) / 256)
            costs = np.reshape(seconds, (3, -1)).min(0)  # interruptions are no property of a stratum
            guess, stepping = sampler.plan.seconds(row) / quota.ends[-1], team.clock.totals()["stepping"] - before
            rows[row] = np.diff(quota.ends, prepend=0), costs, guess, stepping, sampler.plan.levelling(row)
    with tempfile.TemporaryDirectory() as folder:
        result = iw.solve(job, f"{folder}/r.h5")
        start = time.perf_counter()
        iw.merge([f"{folder}/r.h5"], f"{folder}/copy.h5")  # reads and writes all that a checkpoint holds
        return rows, result.timings | {"saving": time.perf_counter() - start}


def replay(schedule: Schedule, ranks: int, seconds: Callable[[range], float]) -> float:
    """When a front ends. A worker asks for its next chunk as it starts on one, as in Team.distribute."""
    if schedule.static:
        return max(seconds(schedule.opening(rank)) for rank in range(ranks))
    requests = [(LATENCY, seconds(schedule.opening(rank))) for rank in range(1, ranks)]
    heapq.heapify(requests)
    master = end = 0.0
    while True:
        if (not requests or requests[0][0] > master) and schedule.master_works and (chunk := schedule.take(True)):
            master += seconds(chunk)
        elif requests:
            arrival, free = heapq.heappop(requests)
            master = max(master, arrival + NAP * (arrival > master + 5e-3)) + REQUEST_SECONDS
            start = max(free, master + LATENCY)
            end = max(end, start)
            if chunk := schedule.take():
                heapq.heappush(requests, (start + LATENCY, start + seconds(chunk)))
        else:
            return max(end, master)


def collective(ranks: int, size: float = 0) -> float:
    return 2 * (math.log2(ranks) * LATENCY + size / BANDWIDTH) + NAP if ranks > 1 else 0.0


def project(hours: float, ranks: int) -> np.ndarray:
    """The seconds of each part."""
    groups = group_count(ranks, RUNS)
    size, runs, found = ranks // groups, RUNS // groups, []
    scale = (
        3600 * hours / (RUNS * np.interp(range(1, STEPS + 1), list(ROWS), [b @ s for b, s, *_ in ROWS.values()]).sum())
    )
    for row, (blocks, costs, guess, stepping, block_at) in ROWS.items():
        ends = np.append(0, np.cumsum(np.tile(blocks, runs)))
        work = scale * np.append(0, np.cumsum(np.tile(blocks * costs, runs)))
        # The job has `scale` times the blocks of the measured one in every stratum.
        units = np.linspace(0, ends[-1], 4000).astype(int).tolist()
        curve = scale * np.array(units), np.interp([block_at(unit) for unit in units], ends, work)

        def seconds(chunk: range, curve: tuple = curve) -> float:
            first, last = np.interp([chunk.start, chunk.stop], *curve)
            return CALL + (last - first) * random.lognormal(-(JITTER**2) / 2, JITTER)

        front = replay(Schedule(int(scale * ends[-1]), guess, size), size, seconds)
        values = 16 * runs * 8 * (row + 1)
        messages = 3 * collective(size, values) + 7 * collective(size) + collective(ranks)
        # Half of the step is taken as shared among the ranks, and half as done by one rank for each run.
        step = stepping / 2 * (runs / size + math.ceil(runs / size))
        pilot = stepping + 7 * collective(size)
        found.append([work[-1] / size, step, messages, front - work[-1] / size, pilot])
    parts = np.array([np.interp(range(1, STEPS + 1), list(ROWS), column).sum() for column in np.transpose(found)])
    checkpoints = 1 + parts.sum() // job.checkpoint.every_seconds
    parts[-1] += LAUNCH + TIMINGS["setup"] + TIMINGS["pilot"] / size + checkpoints * TIMINGS["saving"]
    return parts


ROWS, TIMINGS = measure()
figure, lines, counts = Figure(figsize=(6, 3.6), layout="constrained"), [], (16, 64, 256, 1024, 4096)
axes = figure.subplots()
for hours in (10, 1000):
    times = [project(hours, ranks) for ranks in counts]
    efficiencies = [3600 * hours / ranks / parts.sum() for ranks, parts in zip(counts, times, strict=True)]
    axes.semilogx(counts, efficiencies, "o-", base=2, label=f"strong, {hours} core-hours")
    for ranks, parts, efficiency in zip(counts, times, efficiencies, strict=True):
        if ranks >= 256:
            lines.append((hours, ranks, f"{parts.sum():.0f}", f"{efficiency:.0%}", *(f"{part:.1f}" for part in parts)))
weak = [360 / project(ranks / 10, ranks).sum() for ranks in counts]
axes.semilogx(counts, weak, "s--", base=2, label="weak, 6 minutes a rank")
axes.set(xlabel="ranks", ylabel="efficiency", ylim=(0, 1.02), title="Projection, not a measurement")
axes.legend()
Path("out").mkdir(exist_ok=True)
figure.savefig("out/projection.png", dpi=110)
table(["core-hours", "ranks", "wall s", "efficiency", *PARTS], lines)
