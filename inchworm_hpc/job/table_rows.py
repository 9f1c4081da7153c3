"""What the rows of a table mean, wherever they come from: Γ = scale × column, where a complex Δ gives −Im Δ."""

import numpy as np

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
