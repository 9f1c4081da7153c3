"""Choosing the samples for a target error, from a trial with few of them."""

import logging
import math

from inchworm_hpc.errors import InputError
from inchworm_hpc.job.job import Job
from inchworm_hpc.job.solver import MAX_SAMPLES, distinct_runs
from inchworm_hpc.results.result import Result, largest_error
from inchworm_hpc.results.steady import LINEAR_SCATTER, scatter_of
from inchworm_hpc.runner.problem import pairs_of
from inchworm_hpc.sampling.streams import Purpose, stream_key

log = logging.getLogger("inchworm_hpc")
_TRIAL_RUNS, _TRIAL_SAMPLES = 16, {"differential": 256, "finite-step": 2048, "bare": 32768}
#: Error bars from a few runs scatter themselves, so the samples aim this much below the target.
_TARGET_MARGIN = 1.4
#: A steady state may take as few samples as this, if its propagators then scatter by at most the second figure.
_LEAST_STEADY_SAMPLES, _SAFE_SCATTER = 16, LINEAR_SCATTER / 3


def needs_trial(job: Job) -> bool:
    return job.solver.target_error is not None and distinct_runs(job.solver) > 1


def trial_job(job: Job) -> Job:
    """It has a stream of its own, so that the choice of samples does not bias the job's runs."""
    seed = int(stream_key(job.solver.seed, Purpose.TARGET)) >> 1
    samples = _TRIAL_SAMPLES[job.solver.method]
    return job.with_settings({"solver.samples": samples, "solver.runs": _TRIAL_RUNS, "solver.seed": seed})


def _least_samples(trial: Result) -> int:
    """Those of the trial. Each sample of a steady state is many configurations, so a quiet one needs fewer."""
    samples = trial.job.solver.samples
    if not trial.job.solver.is_steady:
        return samples
    quiet = math.ceil(samples * (scatter_of(trial) / _SAFE_SCATTER) ** 2)
    return min(samples, max(quiet, _LEAST_STEADY_SAMPLES))


def with_samples_from(trial: Result, job: Job) -> Job:
    """The job with the samples that its finished trial suggests."""
    solver = job.solver
    assert solver.target_error is not None
    drawn, error = trial.timings["samples"] / pairs_of(job), largest_error(trial)
    needed = drawn / solver.runs * (_TARGET_MARGIN * error / solver.target_error) ** 2
    if not needed <= MAX_SAMPLES:
        raise InputError(f"solver.target_error: needs about {needed:.1e} samples, and the limit is {MAX_SAMPLES:.0e}")
    samples = max(math.ceil(needed), _least_samples(trial))
    log.info("a trial reached an error of %.1e, so the target takes %d samples", error, samples)
    return job.with_settings({"solver.samples": samples})
