"""How a steady state was found, and the reasons to distrust it."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from inchworm_hpc.cautions import Caution
from inchworm_hpc.checks.units import column_scales, exchange_rate
from inchworm_hpc.diagrams.rules import NONE
from inchworm_hpc.results import statistics
from inchworm_hpc.results.budget import Errors, Estimate

if TYPE_CHECKING:
    from inchworm_hpc.results.result import Result

#: The iteration has not settled if its last step changed K, the propagator across the two branches, by more than this.
_UNSETTLED = 1e-3
#: The trace may grow at this share of the rate of exchange with the leads, beyond its noise.
_GROWTH = 1e-3
#: Beyond this scatter of G or K between runs, a run no longer answers in proportion to its noise. In the Kondo regime
#: the errors then grow much faster than 1/√samples, and κ moves away from 0.
LINEAR_SCATTER = 0.03
#: The G of a state does not count for that if the state has less than this share of the largest population.
_EMPTY = 0.01
#: The error of the tilt gets a warning above this, unless the noise is larger.
_LARGE_TILT_ERROR = 1e-3


@dataclass(frozen=True, kw_only=True)
class SteadyState:
    memory: float  #: the longest lag of the self-energy
    iterations: int  #: the most that a run took to its fixed point, before the averaging. Order 1 needs none
    growth_rate: float  #: κ, at which the trace would grow. It is 0 for an exact solution
    growth_rate_error: float
    tilt_error: float = 0.0  #: what the cuts and the tables in complex time may change of any column, in its unit


def steady_state_of(result: "Result") -> SteadyState:
    rates = result.diagnostics["growth_rate"]
    return SteadyState(
        memory=result.job.solver.duration,
        iterations=int(result.diagnostics["iterations"].max()),
        growth_rate=float(statistics.mean(rates)[0]),
        growth_rate_error=float(statistics.standard_error(rates)[0]),
        tilt_error=float(np.mean(result.diagnostics.get("tilt_error", 0.0))),
    )


def has_tilted_gaps(result: "Result") -> bool:
    """Whether its runs were sampled in complex time. Release 2 had only real gaps, and does not say."""
    return bool(np.any(result.diagnostics.get("is_tilted", 0)))


def tilt_errors(results: Iterable["Result"]) -> Errors:
    """The term of an error budget for the largest error of the tilt among these results. Real gaps have none."""
    size = max((result.steady.tilt_error for result in results if result.steady), default=0.0)
    return {"tilt": Estimate(seen=size, bound=size)} if size else {}


def scatter_of(result: "Result") -> float:
    """The largest standard deviation of G or K between runs, relative to their largest elements. nan with one run."""
    runs, (g_slots, k_slots) = result.diagnostics["propagators"][:, 0], result.diagnostics["slots"][0, 0]
    deviations = np.abs(statistics.standard_error(runs)).max(1) * np.sqrt(len(runs))
    populations = np.median(np.abs(runs[:, np.diag(k_slots), 0]), 0) * (np.diag(k_slots) != NONE)
    of_filled_states = g_slots[~(populations < _EMPTY * populations.max())]
    of_g = deviations[of_filled_states[of_filled_states != NONE]].max()
    return float(np.maximum(of_g, deviations[k_slots[k_slots != NONE]].max() / populations.max()))


def steady_warnings(result: "Result") -> list[Caution]:
    if not result.complete:
        return []
    found = []
    if (change := result.diagnostics["last_change"].max()) > _UNSETTLED:
        flaw = f"the iteration for the steady state has not settled, with a last change of {change:.1e}"
        remedy = "raise solver.samples. Something may relax too slowly to be found"
        found.append(Caution("not-settled", f"{flaw}: {remedy}"))
    if (scatter := scatter_of(result)) > LINEAR_SCATTER:
        flaw = f"the propagators of the steady state scatter by {scatter:.0%} between runs"
        remedy = "raise solver.samples. More runs do not help"
        found.append(Caution("propagators-scatter", f"{flaw}, which can bias their mean beyond its error: {remedy}"))
    state, slack = steady_state_of(result), _GROWTH * exchange_rate(result.job)
    noise = 10 * slack if np.isnan(state.growth_rate_error) else state.growth_rate_error
    if abs(state.growth_rate) > statistics.NOISE_ERRORS * noise + slack:
        flaw = f"the trace of the steady state would grow at the rate κ = {state.growth_rate:.2g}, beyond its noise"
        found.append(Caution("trace-grows", f"{flaw}: lower solver.dt, or raise solver.memory_cutoff"))
    largest_error = np.nan_to_num(statistics.standard_error(result.curves) / column_scales(result.job)).max()
    if state.tilt_error > max(_LARGE_TILT_ERROR, largest_error):
        flaw = f"the cuts and the tables in complex time may change a column by {state.tilt_error:.1e} of its unit"
        remedy = "raise solver.memory_cutoff, or lower solver.dt"
        found.append(Caution("tilt-inexact", f"{flaw}, which the error bars leave out: {remedy}"))
    return found
