"""Calibrate the verdicts: hold their bounds against the true errors of jobs whose answers are known.

Each job is solved once at every order, with half its step, and with twice its memory. It then gets every verdict that
these solves allow: at its highest order so far, as from a tolerance, and at the orders below, as from `converge`.
A bound that is never below the true error makes no false verdict at any tolerance. It fails if one is below.
"""

import argparse
import logging
import pickle
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from common import table
from known_jobs import Known, known_jobs
from series import PEAK_ERRORS, kondo_job, truncation_bound

import inchworm_hpc as iw
from inchworm_hpc.accuracy.variants import LEAST_ORDERS, grid_changes, order_changes
from inchworm_hpc.accuracy.verdict import judge
from inchworm_hpc.results.budget import total
from inchworm_hpc.results.convergence import comparable_greens, comparable_runs, comparable_spectra
from inchworm_hpc.results.green import ESTIMATORS

RUNS = 6


class Claim(NamedTuple):
    """What one verdict says of one quantity, and the truth."""

    family: str
    job: str
    order: int
    highest: int  #: the highest order that the verdict knows
    quantity: str
    bound: float
    error: float
    warnings: tuple[str, ...] = ()  #: the codes of those on the order that a plain run has


def _solved(known: Known, job: iw.Job, order: int, seed: int, **keys: float) -> iw.Result:
    samples = 16 if job.solver.is_steady else min(2 ** (order + 6), 1024) * min(30 / job.solver.steps, 1) ** 1.5
    keys = {"max_order": order, "seed": seed, "samples": int(known.effort * samples), "runs": RUNS} | keys
    result = iw.solve(job.with_settings({f"solver.{key}": value for key, value in keys.items()}))
    if known.has_green:
        iw.green_functions(result, samples=known.effort * 2 ** (15 + min(order, 4)) // result.job.solver.steps)
    return replace(result, propagators=None)


def variants_of(known: Known) -> dict[str, iw.Result]:
    """The orders, up to any that runs away. The step and the memory are varied at order 2, as for a tolerance."""
    results = {"order 1": _solved(known, known.job, 1, seed=1)}
    job = results["order 1"].job  # it has any memory time
    for order in range(2, known.job.solver.max_order + 1):
        try:
            results[f"order {order}"] = _solved(known, job, order, seed=order)
        except iw.InchwormError:
            break
    results["baseline"] = results["order 2"]
    for seed, (name, keys) in enumerate(grid_changes(results["baseline"].job).items(), 20):
        results[name] = _solved(known, job, 2, seed, **keys)
    return results


def exact_result(known: Known, variants: dict[str, iw.Result]) -> iw.Result:
    """The answer, as a result of one run. Its Green's functions are as long as those of any order."""
    orders = (result for name, result in variants.items() if name.startswith("order"))
    like = max(orders, key=lambda result: len(result.green.lags) if result.green else 0)
    answer, curves = known.answer(like), np.full_like(like.curves[:1], np.nan)
    for position, column in enumerate(like.columns):
        curves[0, :, 0, position] = answer.get(column, np.nan)
    if not (like.green and "green" in answer):
        return replace(like, curves=curves, green=None)
    green = replace(like.green, values=answer["green"][None, None, None], interaction=None)
    return replace(like, curves=curves, green=green)


def _distance(runs: np.ndarray, exact: np.ndarray) -> float:
    return float(np.fmax.reduce(np.abs(runs.mean(0) - exact[0]), axis=None))


def _relative_error(result: iw.Result, exact: iw.Result, current: str) -> float:
    """Over the whole run; and over its last quarter, if the leads differ in temperature or chemical potential."""
    is_sustained = len({(lead.beta, lead.mu) for lead in result.job.leads if lead.statistics == "fermi"}) > 1
    starts = (0, int(0.75 * (len(result.times) - 1))) if is_sustained else (0,)
    parts = [(result.runs(current)[:, start:], exact.runs(current)[:, start:]) for start in starts]
    return max(_distance(runs, truth) / np.abs(runs.mean(0)).max() for runs, truth in parts)


def _bounds_and_errors(results: dict[str, iw.Result], exact: iw.Result) -> Iterator[tuple[str, float, float]]:
    report, job = judge(results, 1, {}), results["job"]
    if not np.isnan(exact.curves).all():
        yield "columns", total(report.errors).bound, _distance(comparable_runs(job, job), comparable_runs(exact, job))
    for current, error in report.relative_errors.items():
        if error and not np.isnan(exact.runs(current)).all():
            yield "currents", error.bound, _relative_error(job, exact, current)
    if exact.green:
        both = {"job": job, "exact": exact}
        yield "Green's functions", total(report.green_errors).bound, _distance(*comparable_greens(both).values())
        yield "spectra", total(report.spectrum_errors).bound, _distance(*comparable_spectra(both)[1].values())


def _peak_weight(result: iw.Result, estimator: str) -> tuple[float, float]:
    """The mean of −G(τ) under sin⁸(πτ/β); and what it would be if the spectrum had its peak value everywhere."""
    beta = result.job.leads[0].beta
    tau, (omega, spacing) = np.linspace(0, beta, 201), np.linspace(-60 / beta, 60 / beta, 601, retstep=True)
    probe = np.sin(np.pi * tau / beta) ** 8
    kernel = spacing * probe / probe.sum() @ np.exp(-np.outer(tau, omega) - np.logaddexp(0, -beta * omega))
    spectrum = result.green.spectrum(omega, estimator=estimator).mean
    return kernel @ spectrum, kernel.sum() * spectrum.max()


def _bounds_on_the_peak(results: dict[str, iw.Result], exact_weight: float) -> Iterator[tuple[str, float, float]]:
    """Only a mean of the spectrum is known. Its error is the least that the largest error can be."""
    for estimator in ESTIMATORS:
        weight, unit = _peak_weight(results["job"], estimator)
        bound = total(judge(results, 1, {}, estimator=estimator).spectrum_errors).bound
        yield f"spectra, {estimator}", bound, abs(weight - exact_weight) / unit


def _orders_and_highest(count: int) -> Iterator[tuple[int, int]]:
    """The orders that get a verdict, each with the highest order that this knows."""
    for highest in range(LEAST_ORDERS, count + 1):
        for order in range(1 if highest == LEAST_ORDERS else highest - 1, highest + 1):
            yield order, highest


def claims_on(known: Known, variants: dict[str, iw.Result], exact: iw.Result) -> Iterator[Claim]:
    orders = [result for name, result in variants.items() if name.startswith("order")]
    of_grid = {name: result for name, result in variants.items() if not name.startswith("order")}
    for order, highest in _orders_and_highest(len(orders)):
        job = orders[order - 1]
        names = [f"order {n}" for n in range(1, highest + 1)] if order == highest else order_changes(job.job)
        results = {name: variants[name] for name in names} | of_grid | {"job": job}
        warnings = tuple(caution.code for caution in job.all_cautions() if caution.kind == "truncation")
        on_peak = _bounds_on_the_peak(results, known.peak_weight) if known.peak_weight and order == highest else ()
        for found in (*_bounds_and_errors(results, exact), *on_peak):
            yield Claim(known.family, known.name, order, highest, *found, warnings)


def claims_on_the_peak() -> Iterator[Claim]:
    """The orders of the Kondo peak are known to higher orders than are solved here, and without noise."""
    for (interaction, beta), percents in PEAK_ERRORS.items():
        job, errors = kondo_job(interaction, beta), np.array(percents) / 100
        for order, highest in _orders_and_highest(len(errors)):
            bound, name = truncation_bound(job, errors[:highest], order), f"peak U={interaction} beta={beta}"
            yield Claim("Kondo peak", name, order, highest, "its weight", bound, abs(errors[order - 1]))


def solved_once(known: Known, folder: Path | None) -> tuple[dict[str, iw.Result], iw.Result]:
    """The job's variants and its exact result. They are kept in the folder, if there is one."""
    path = folder and folder / f"{known.name}.pickle"
    if path and path.exists():
        return pickle.loads(path.read_bytes())
    variants = variants_of(known)
    solved = variants, exact_result(known, variants)
    if path:
        path.write_bytes(pickle.dumps(solved))
    return solved


def bound_rows(claims: list[Claim]) -> Iterator[list[object]]:
    """The ratios are those at the highest order. Below it, most of a bound is a distance that has been measured."""
    families = list(dict.fromkeys(claim.family for claim in claims))
    groups = dict.fromkeys((claim.family, claim.quantity) for claim in claims)
    for family, quantity in sorted(groups, key=lambda group: families.index(group[0])):
        own = [claim for claim in claims if (claim.family, claim.quantity) == (family, quantity)]
        finite = [claim for claim in own if claim.order == claim.highest and claim.bound < np.inf]
        ratios = [claim.bound / claim.error for claim in finite if claim.error]
        counts = len({claim.job for claim in own}), len(own), sum(claim.bound == np.inf for claim in own)
        spread = (f"{ratio:.1f}" for ratio in np.percentile(ratios, [0, 50, 90]))
        yield [family, quantity, *counts, sum(not claim.bound >= claim.error for claim in own), *spread]


def warning_rows(claims: list[Claim]) -> Iterator[list[object]]:
    """For each warning of a plain run: the largest true error of each solve that has it."""
    for code in sorted({code for claim in claims for code in claim.warnings}):
        errors: dict[tuple[str, int], float] = {}
        for claim in (claim for claim in claims if code in claim.warnings):
            errors[claim.job, claim.order] = max(errors.get((claim.job, claim.order), 0), claim.error)
        yield [code, len(errors), *(f"{error:.1%}" for error in np.percentile(list(errors.values()), [0, 50]))]


def _aitken(values: np.ndarray) -> float:
    earlier, last = np.diff(values[-3:])
    return values[-1] + last**2 / (earlier - last)


def _shanks(values: np.ndarray) -> float:
    """The sum, if each change goes on to be the same combination of the two before it."""
    first, second, third, last = np.diff(values[-5:])
    of_last, of_earlier = np.linalg.solve([[second, first], [third, second]], [third, last])
    return values[-1] + ((of_last + of_earlier) * last + of_earlier * third) / (1 - of_last - of_earlier)


def quiet_series(known: Known, variants: dict[str, iw.Result], exact: iw.Result) -> Iterator[np.ndarray]:
    """The relative errors from order 1 up of a Kondo peak, or of a steady current whose noise is below 1.5%."""
    orders = [result for name, result in variants.items() if name.startswith("order")]
    if known.peak_weight:
        yield np.array([_peak_weight(result, "direct")[0] for result in orders]) / known.peak_weight - 1
    elif known.family.startswith("free") and exact.is_steady:
        current = exact.mean("current_left")[0]
        if orders[-1].error("current_left")[0] < 0.015 * current:
            yield np.array([result.mean("current_left")[0] for result in orders]) / current - 1


def extrapolation_rows(series: list[np.ndarray]) -> Iterator[list[object]]:
    """Would a sum of the series be closer than its last order, where that is off by over 0.5%?"""
    cases = [errors[:order] for errors in series for order in range(5, len(errors) + 1)]
    cases = [errors for errors in cases if abs(errors[-1]) > 0.005]
    for name, extrapolated in {"Aitken": _aitken, "Shanks": _shanks}.items() if cases else ():
        ratios = np.array([abs(extrapolated(errors) / errors[-1]) for errors in cases])
        yield [name, len(cases), sum(ratios < 0.5), sum(ratios > 1), f"{ratios.max():.0f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", help="only the jobs whose names have one of these")
    parser.add_argument("--keep", type=Path, help="a folder of your own for the solves, so that a new rule needs none")
    arguments, claims = parser.parse_args(), list(claims_on_the_peak())
    series = []
    logging.disable(logging.WARNING)
    if arguments.keep:
        arguments.keep.mkdir(exist_ok=True)
    for known in known_jobs():
        if not arguments.words or any(word in known.name for word in arguments.words):
            solved = solved_once(known, arguments.keep)
            claims += claims_on(known, *solved)
            series += quiet_series(known, *solved)
    header = ["jobs of", "quantity", "jobs", "bounds", "infinite", "too low", "bound / error: least", "median", "90%"]
    table(header, bound_rows(claims))
    table(["warning", "solves", "least true error", "median"], warning_rows(claims))
    table(["extrapolation", "cases", "error halved", "error raised", "largest factor"], extrapolation_rows(series))
    if wrong := [claim for claim in claims if not claim.bound >= claim.error]:
        raise SystemExit("\n".join(["these bounds are below the true error:", *map(str, wrong)]))


if __name__ == "__main__":
    main()
