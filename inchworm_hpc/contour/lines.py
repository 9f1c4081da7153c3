"""The hybridization lines on the time grid.

Between an old time on the ket branch and a young one, a lead's line is F(young − old) u(young) u(old)*. If its young
end is an A†, F is C> of physics/hybridization.py, and u is the lead's drive. If it is a B, they are C<* and the
conjugate drive. A Bose line is the sum of the two. If the old end is on the bra branch, the line is the conjugate of
the one that ends in the partner operator.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from inchworm_hpc.contour.channels import Channels, Measure, MeasuredLine
from inchworm_hpc.contour.evolution import JUST_AFTER, running_integral
from inchworm_hpc.contour.step.quadrature import STENCIL
from inchworm_hpc.diagrams.tape import records
from inchworm_hpc.physics.drives import is_constant, values_at
from inchworm_hpc.physics.hybridization import Hybridization
from inchworm_hpc.physics.integration import gauss_panels
from inchworm_hpc.sampling.tables import FINE, PARTS, Lines, single_precision

#: Functions that differ by less than this, each beside its own size, are the same but for rounding.
_ROUNDING = 1e-12

#: A line, as a function of the lag for each drive that it has, by the drive's number.
_Parts = dict[int, np.ndarray]


def _functions(lead: Hybridization, measure: Measure, lags: np.ndarray, correlations: np.ndarray) -> np.ndarray:
    """F as [whether it ends in a B, ...], from C> and C< at these lags. Constant drives are folded in."""
    greater, lesser = correlations
    phase = np.exp(-1j * lead.voltage * lags) if is_constant(lead.voltage) else 1
    strength = lead.coupling**2 if is_constant(lead.coupling) else 1
    taking = strength * greater * phase
    giving = strength * np.conj(lesser * phase) * (1 if measure is Measure.NOTHING else -1)
    return np.array([taking, giving] if lead.is_fermionic else [taking + giving, 0 * giving])


def _same(a: np.ndarray, b: np.ndarray) -> bool:
    return bool(np.abs(a - b).max() <= _ROUNDING * np.abs(a).max())


def is_symmetric(lead: Hybridization, measures: list[Measure], dt: float, memory_steps: int) -> bool:
    """Whether the lead has the same lines in both directions. It is judged by itself, however weak it is."""
    lags = np.append(0, np.geomspace(dt / FINE, dt * memory_steps, 128))

    def is_even(measure: Measure) -> bool:
        correlations = lead.correlations(lags, np.zeros(1), heat=measure is Measure.HEAT)[..., 0]
        return _same(*_functions(lead, measure, lags, correlations))

    return is_constant(lead.voltage) and all(map(is_even, measures))


def _drive(lead: Hybridization, dt: float, steps: int, zero_row: int) -> np.ndarray:
    """coupling × exp(−i ∫ voltage dt) on the fine grid, short of whichever is constant. t = 0 is the row `zero_row`."""
    times = np.arange(-FINE * zero_row, FINE * (steps - zero_row) + 1) * (dt / FINE)
    drive, around_zero = np.ones(times.size, complex), dt * np.array([0, JUST_AFTER])
    if not is_constant(lead.voltage):
        phase = running_integral(lambda points: values_at(lead.voltage, np.maximum(points, 0)), times)
        if zero_row:  # as in evolution.bare_propagators
            phase[FINE * zero_row] += np.diff(values_at(lead.voltage, around_zero))[0] * dt / 12
        drive *= np.exp(-1j * phase)
    if not is_constant(lead.coupling):
        coupling = values_at(lead.coupling, np.maximum(times, 0))
        if zero_row:  # a sum over the grid needs the middle of a jump
            coupling[FINE * zero_row] = values_at(lead.coupling, around_zero).mean()
        drive *= coupling
    return drive


@dataclass(frozen=True)
class Bath:
    """The second axis is 0 for a line that ends in an A†, and 1 for one that ends in a B."""

    functions: np.ndarray  #: [measured line, 2, fine lag]: F
    moments: np.ndarray  #: [measured line, 2, step, power]: its integrals against x^power over each step
    drives: np.ndarray  #: [measured line, 2, fine time]: u, scaled to a largest size of 1, with its square in F instead


def tabulate_lines(
    leads: list[Hybridization],
    measured: list[MeasuredLine],
    dt: float,
    steps: int,
    memory_steps: int,
    zero_row: int = 0,
    fading: Callable[[np.ndarray], np.ndarray] = np.ones_like,
) -> Bath:
    """F for the lags of the memory, times `fading` of the lag, and u for all rows. t = 0 is the row `zero_row`."""
    nodes, weights = gauss_panels(np.array([0, 1 / 64, 1 / 8]), np.array([1 / 64, 1 / 8, 1]), 16)
    starts = dt * np.arange(memory_steps + STENCIL)
    offsets = dt * np.concatenate([np.arange(FINE) / FINE, nodes])

    def functions(lead: Hybridization, measure: Measure) -> np.ndarray:
        correlations = lead.correlations_on_steps(dt, len(starts), offsets, heat=measure is Measure.HEAT)
        return _functions(lead, measure, np.add.outer(starts, offsets), correlations)

    values = np.array([functions(leads[line.lead], line.measure) for line in measured])
    drives = np.array([_drive(lead, dt, steps, zero_row) for lead in leads])[[line.lead for line in measured]]
    sizes = np.abs(drives).max(1)
    values *= (sizes**2)[:, None, None, None] * fading(np.add.outer(starts, offsets))
    drives /= np.where(sizes, sizes, 1)[:, None]
    return Bath(
        functions=values[..., :FINE].reshape(len(measured), 2, -1),
        moments=values[..., FINE:] @ (dt * weights[:, None] * nodes[:, None] ** np.arange(STENCIL)),
        drives=np.stack([drives, drives.conj()], 1),
    )


class _Catalogue:
    """The distinct drives and lines."""

    def __init__(self) -> None:
        self.drives: list[np.ndarray] = []
        self.lines: list[_Parts] = []

    def drive(self, values: np.ndarray) -> int:
        known = [n for n, other in enumerate(self.drives) if np.array_equal(other, values)]
        self.drives += [] if known else [values]
        return known[0] if known else len(self.drives) - 1

    def line(self, parts: _Parts) -> int:
        for n, other in enumerate(self.lines):
            if other.keys() == parts.keys() and all(_same(other[drive], parts[drive]) for drive in parts):
                return n
        self.lines.append(parts)
        return len(self.lines) - 1

    def for_walkers(self, unit: float) -> Lines:
        ends = np.cumsum([0, *map(len, self.lines)])
        driven = any(np.any(drive != 1) for drive in self.drives)
        return Lines(
            functions=single_precision(np.array([function for line in self.lines for function in line.values()])),
            drives=single_precision(np.array(self.drives)[: len(self.drives) * driven]),
            drive_of=np.array([drive for line in self.lines for drive in line]),
            parts=records(PARTS, first=ends[:-1], stop=ends[1:]),
            unit=unit,
        )


@dataclass(frozen=True)
class SampledLines:
    """The lines as the walkers have them, each at most 1 in size, so that their sums cannot overflow."""

    tables: Lines
    of_operator: np.ndarray  #: [operator]: the line of all leads together
    of_measured: np.ndarray  #: [measured line, operator]
    sizes: np.ndarray  #: [measured line]: what it has been divided by


def sampled_lines(tabulated: Bath, channels: Channels, measured: list[MeasuredLine], dt: float) -> SampledLines:
    """Add up the leads that share an operator, scale each line to 1, and keep equal ones once."""
    catalogue = _Catalogue()
    drives = [[catalogue.drive(drive) for drive in both] for both in tabulated.drives]
    totals: list[_Parts] = [{} for _ in channels.operators]
    for lead, operator in np.argwhere(channels.weights).tolist():
        lowers, parts = channels.lowers[operator], totals[operator]
        function = channels.weights[lead, operator] * tabulated.functions[lead, lowers]
        parts[drives[lead][lowers]] = parts.get(drives[lead][lowers], 0) + function
    largest = max(float(np.abs(list(parts.values())).sum(0).max()) for parts in totals) or 1.0
    of_operator = [catalogue.line({drive: part / largest for drive, part in parts.items()}) for parts in totals]

    sizes = np.abs(tabulated.functions).max((1, 2))
    of_measured = [
        [catalogue.line({drive: function / (size or 1)}) for drive, function in zip(*both, strict=True)]
        for size, *both in zip(sizes, drives, tabulated.functions, strict=True)
    ]
    return SampledLines(
        tables=catalogue.for_walkers(dt * largest**0.5 if sizes.any() else 1.0),
        of_operator=np.array(of_operator),
        of_measured=np.array(of_measured)[:, channels.lowers],
        sizes=sizes * channels.weights[[line.lead for line in measured]].max(1),
    )
