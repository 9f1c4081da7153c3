"""The rows of a tabulated band: checking those that are given, and making them from a function Γ(ω).

Wherever they come from, Γ = scale × column, and a complex Δ gives the column −Im Δ.
"""

from collections.abc import Callable, Sequence

import numpy as np

from inchworm_hpc.errors import InputError, log
from inchworm_hpc.job.drives import sample_callable
from inchworm_hpc.job.schema import KeyProblem

MAX_TABLE_ROWS = 200_000
#: A value this small beside the peak of its table is rounding. It covers single precision.
ROUNDING = 1e-6


class RowProblem(KeyProblem):
    """A refusal that belongs to one row, counted from 0, so that the reader of a file can name its line."""

    def __init__(self, key: str, reason: str, row: int = 0) -> None:
        super().__init__(key, reason)
        self.row = int(row)


def real_frequencies(omega: np.ndarray) -> np.ndarray:
    """ω, which an array that also holds Δ stores as complex."""
    if omega.imag.any():
        row = np.flatnonzero(omega.imag)[0]
        raise RowProblem("omega", f"ω = {omega[row]} is not real, and a band needs real frequencies", row)
    return omega.real


def real_column(values: np.ndarray) -> np.ndarray:
    """Real values as they are, and −Im Δ for complex ones."""
    if not np.iscomplexobj(values):
        return values
    if np.abs(values.imag).max() < 1e-14 * np.abs(values.real).max():
        reason = "complex values are Δ(ω), but these have no imaginary part; if they are Γ, give them as real numbers"
        raise RowProblem("gamma", reason)
    return 0.0 - values.imag


def without_rounding(omega: np.ndarray, column: np.ndarray, scale: float) -> np.ndarray:
    """The column, with zero where rounding made Γ negative. Any other negative Γ is refused."""
    gamma = scale * column
    negative = np.flatnonzero(gamma < -ROUNDING * np.abs(gamma).max())
    if not negative.size:
        return np.where(gamma < 0, 0.0, column)
    row = negative[0]
    reason = f"Γ = {gamma[row]} is negative at ω = {omega[row]}"
    if -gamma.min() > gamma.max():
        reason += f"; Γ is scale × a real column, and −scale × Im of a complex one, so try scale = {-scale:.16g}"
    else:
        reason += f", by more than rounding ({ROUNDING:g} of the peak, {gamma.max()})"
    raise RowProblem("gamma", reason, row)


def occupation_without_rounding(omega: np.ndarray, occupation: np.ndarray) -> np.ndarray:
    """f(ω), with 0 or 1 where rounding took it beyond them. Any other value outside [0, 1] is refused."""
    if occupation.size != omega.size:
        raise KeyProblem("occupation", f"has {occupation.size} values for {omega.size} frequencies")
    within = occupation.clip(0, 1)
    for row in np.flatnonzero(~(np.abs(occupation - within) <= ROUNDING))[:1]:
        reason = f"f = {occupation[row]} at ω = {omega[row]} must lie from 0 to 1, up to rounding ({ROUNDING:g})"
        raise RowProblem("occupation", reason, row)
    return within


def first_out_of_order(omega: np.ndarray) -> int | None:
    """The first row at which ω turns round, if there is one."""
    directions = np.sign(np.diff(omega))
    moves = np.flatnonzero(directions)
    turns = moves[directions[moves] != directions[moves[:1]]]
    return int(turns[0]) + 1 if turns.size else None


def ascending_rows(omega: np.ndarray, *columns: np.ndarray) -> np.ndarray:
    """The indices of the rows by rising ω. Equal rows count once, and two values at one ω are a jump."""
    if omega.min() == omega.max():
        raise RowProblem("omega", "a band needs at least two rows with different ω")
    in_order = first_out_of_order(omega) is None
    rows = np.argsort(omega, kind="stable")
    if in_order and omega[0] > omega[-1]:
        rows = np.arange(omega.size)[::-1]  # this turns the two sides of a jump round as well
    differs = np.any([np.diff(values[rows]) != 0 for values in (omega, *columns)], axis=0)
    rows = rows[np.append(True, differs)]

    jumps = np.flatnonzero(np.diff(omega[rows]) == 0)
    if jumps.size and not in_order:
        row = rows[jumps[0] + 1]
        raise RowProblem("omega", f"ω = {omega[row]} is repeated; sort the rows, to show which way Γ jumps", row)
    double_jumps = jumps[:-1][np.diff(jumps) == 1]
    if double_jumps.size:
        row = rows[double_jumps[0] : double_jumps[0] + 3].max()
        reason = f"ω = {omega[row]} is repeated with a third value, and a jump has two; has ω too few digits?"
        raise RowProblem("omega", reason, row)
    return rows


_FIRST_CELLS = 2**11
_SCAN_POINTS = 2**17
#: A cell may be off by this share of the peak, and by this share of the band's weight ∫ Γ dω.
_HEIGHT_TOLERANCE, _WEIGHT_TOLERANCE = 1e-6, 1e-7
#: No halving mends the height at a jump, so only the weight counts in cells below this share of the range.
_NARROW_CELL = 1.5 * 2.0**-30
#: A table that cannot be finished is refused if more than this share of the weight is in doubt.
_LARGEST_DOUBT = 1e-4


def _scan_points(low: float, high: float, centers: Sequence[float]) -> np.ndarray:
    """An even grid that shares no point with the table, and points that close in on each center."""
    even = low + (high - low) * (np.arange(_SCAN_POINTS) + np.sqrt(0.5)) / _SCAN_POINTS
    distances = (high - low) * np.geomspace(1e-12, 1e-4, 200)
    points = np.concatenate([even, *(center + side * distances for center in centers for side in (-1, 1))])
    return np.unique(points[(low < points) & (points < high)])


class _Table:
    """The rows found so far. Once a value is complex all are Δ, and only their imaginary part matters."""

    def __init__(self, omega: np.ndarray, values: np.ndarray) -> None:
        self.omega, self.values = omega, values

    def add(self, omega: np.ndarray, values: np.ndarray) -> None:
        self.omega, order = np.unique(np.append(self.omega, omega), return_index=True)
        self.values = np.append(self.values, values)[order]

    def heights(self, values: np.ndarray) -> np.ndarray:
        return values.imag if np.iscomplexobj(self.values) or np.iscomplexobj(values) else values

    def weight(self) -> float:
        return float(np.trapezoid(np.abs(self.heights(self.values)), self.omega))

    def cells(self, omega: np.ndarray) -> np.ndarray:
        """The row to the left of each point."""
        return np.searchsorted(self.omega, omega).clip(1, self.omega.size - 1) - 1

    def misfit(self, omega: np.ndarray, values: np.ndarray) -> np.ndarray:
        """How far each value lies from the table."""
        return np.abs(self.heights(values - np.interp(omega, self.omega, self.values)))

    def disagrees(self, omega: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Whether each value lies further from the table than its cell may be off."""
        misfit = self.misfit(omega, values)
        width = np.diff(self.omega)[self.cells(omega)]
        peak = np.abs(self.heights(self.values)).max()
        wide = width > _NARROW_CELL * (self.omega[-1] - self.omega[0])
        return (wide & (misfit > _HEIGHT_TOLERANCE * peak)) | (misfit * width > _WEIGHT_TOLERANCE * self.weight())


def _halve(table: _Table, function: Callable[[float], complex], cells: np.ndarray) -> bool:
    """Halve these cells, and their halves, until they are linear. False if the limit on rows comes first."""
    while cells.size:
        if table.omega.size + cells.size > MAX_TABLE_ROWS:
            return False
        left, right = table.omega[cells], table.omega[cells + 1]
        middle = (left + right) / 2
        values = sample_callable(function, middle, may_be_complex=True)
        rough = table.disagrees(middle, values)
        if np.any(stuck := rough & (right - left < 4 * np.spacing(np.abs(middle)))):
            raise InputError(f"cannot resolve Γ near ω = {middle[stuck][0]}, where it diverges or is too sharp")
        table.add(middle, values)
        cells = _cells_beside(table, middle[rough])
    return True


def _cells_beside(table: _Table, omega: np.ndarray) -> np.ndarray:
    rows = np.searchsorted(table.omega, omega)
    return np.union1d(rows - 1, rows)


def _report_row_limit(table: _Table, scan: np.ndarray, values: np.ndarray) -> None:
    doubt = np.trapezoid(table.misfit(scan, values), scan) / table.weight()
    message = (
        f"the limit of {MAX_TABLE_ROWS} rows stops the table of Γ short of {_HEIGHT_TOLERANCE:g} of its peak, "
        f"and {doubt:.3g} of its weight is misplaced"
    )
    if doubt > _LARGEST_DOUBT:
        raise InputError(f"{message}; narrow the range, or smooth the function")
    log.warning(message)


def tabulate(
    function: Callable[[float], complex], low: float, high: float, centers: Sequence[float]
) -> tuple[np.ndarray, np.ndarray]:
    """Frequencies in [low, high] between which the function is linear, and its values there.

    The cells of an even grid are halved until their middles lie on the chord. That misses a peak between two rows, so a
    much finer scan, finest around the `centers`, checks the table. The halving starts again wherever they disagree.
    """
    omega = np.linspace(low, high, _FIRST_CELLS + 1)
    table = _Table(omega, sample_callable(function, omega, may_be_complex=True))
    scan = _scan_points(low, high, centers)
    scanned = sample_callable(function, scan, may_be_complex=True)
    if not (table.values.any() or scanned.any()):
        raise InputError(
            f"cannot find the band: the callable is zero at points {(high - low) / _SCAN_POINTS:.3g} apart from "
            f"{low} to {high}; narrow the range, or say where its peaks are with points=[...]"
        )

    cells = np.arange(_FIRST_CELLS)
    while _halve(table, function, cells):
        missed = np.flatnonzero(table.disagrees(scan, scanned) & ~np.isin(scan, table.omega))
        if not missed.size:
            return table.omega, table.values
        worst_first = missed[np.argsort(-table.misfit(scan[missed], scanned[missed]))]
        _, first_in_cell = np.unique(table.cells(scan[worst_first]), return_index=True)
        added = worst_first[first_in_cell]
        if table.omega.size + added.size > MAX_TABLE_ROWS:
            break
        table.add(scan[added], scanned[added])
        cells = _cells_beside(table, scan[added])
    _report_row_limit(table, scan, scanned)
    return table.omega, table.values
