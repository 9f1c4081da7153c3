"""Means and error bars over independent runs, which are the first axis. nan marks a missing value."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

#: A value stands out of the noise beyond this many standard errors.
NOISE_ERRORS = 4


def mean(runs: np.ndarray) -> np.ndarray:
    """It is taken relative to the first run that has a value, so that equal runs give exactly that value."""
    is_present = ~np.isnan(runs)
    first = np.take_along_axis(runs, is_present.argmax(0)[None], 0)[0]
    return first + np.nansum(runs - first, 0) / np.maximum(is_present.sum(0), 1)


def standard_error(runs: np.ndarray) -> np.ndarray:
    """√(Σ (x − mean)² / N(N − 1)), or nan for N < 2 runs. Each part of a complex value has its own error."""
    if np.iscomplexobj(runs):
        error = standard_error(runs.real).astype(complex)
        error.imag = standard_error(runs.imag)
        return error
    count = (~np.isnan(runs)).sum(0)
    squares = np.nansum((runs - mean(runs)) ** 2, 0)
    return np.where(count > 1, np.sqrt(squares / np.maximum(count * (count - 1), 1)), np.nan)


def jackknife(function: Callable[..., np.ndarray], *arrays: np.ndarray) -> np.ndarray:
    """Pseudo-values of a non-linear function of means, such as a ratio, which then serve as its runs.

    With f_i its value when run i of N is left out, they are f + (N − 1)(⟨f_i⟩ − f_i). So their mean is f itself, and
    their standard error is that of the jackknife.
    """
    count = len(arrays[0])
    means = [mean(runs) for runs in arrays]
    value = function(*means)
    if count == 1:
        return value[None]
    means_without_a_run = [own + (own - runs) / (count - 1) for own, runs in zip(means, arrays, strict=True)]
    shifts = np.array([function(*others) - value for others in zip(*means_without_a_run, strict=True)])
    return value + (count - 1) * (shifts.mean(0) - shifts)


class Averaged:
    """Gives `mean` and `error` to a class that has `runs`."""

    runs: np.ndarray

    @property
    def mean(self) -> np.ndarray:
        return mean(self.runs)

    @property
    def error(self) -> np.ndarray:
        """The standard error of the mean."""
        return standard_error(self.runs)


def stack_runs(runs: list[np.ndarray]) -> np.ndarray:
    """Join runs of unequal length. What one lacks is nan, or 0 for counts."""
    missing = np.nan if runs[0].dtype.kind == "f" else 0
    joined = np.full((len(runs), max(map(len, runs)), *runs[0].shape[1:]), missing, runs[0].dtype)
    for row, run in zip(joined, runs, strict=True):
        row[: len(run)] = run
    return joined


def stack_records(records: Sequence[Mapping[str, np.ndarray]]) -> dict[str, np.ndarray]:
    """Join the records of runs by their names. A record that an earlier release did not keep counts as 0."""
    examples = {name: values for record in records for name, values in record.items()}
    blanks = {name: np.zeros_like(values) for name, values in examples.items()}
    return {name: stack_runs([record.get(name, blank) for record in records]) for name, blank in blanks.items()}
