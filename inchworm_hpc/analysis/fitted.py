"""The outcome of a fit."""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from inchworm_hpc.analysis.captions import caption_of
from inchworm_hpc.analysis.display import html_card, value_text
from inchworm_hpc.analysis.frames import Attributes, Table, attributes_of, data_frame, dataset
from inchworm_hpc.analysis.result import Result


class FittedCurve(NamedTuple):
    result: Result
    column: str
    initial: int


@dataclass(frozen=True, kw_only=True)
class Fit:
    """`values` and `errors` have the keys A, B and gamma, and with a drive also C and phi.

    A parameter that was held has the error 0. With B held at 0 there is no gamma to fit, and with C at 0 no phi.
    """

    values: dict[str, float]
    errors: dict[str, float]
    omega: float  #: ω₀, which is held fixed; 0 for the undriven form
    window: tuple[float, float]
    residual: float  #: the root mean square deviation of the mean curve from the fit
    _data: ClassVar[FittedCurve]  #: set for each by `fit`. It is no field, so that the fields stay plain numbers

    def curve(self, times: ArrayLike) -> np.ndarray:
        t, p = np.asarray(times), self.values
        decay = p["B"] * np.exp(-p.get("gamma", 0) * t)
        oscillation = p.get("C", 0) * np.sin(self.omega * t + p.get("phi", 0))
        return p["A"] + decay + oscillation

    def plot(self, ax: Any = None, *, caption: bool = True, warnings: bool = True, **style: Any) -> Any:
        """Draw the column and the fit. Returns `ax`, or the axes of a new figure."""
        from inchworm_hpc.analysis import plot, sheet  # matplotlib is slow to load

        return plot.plot_fit(self, self._data, sheet.Options(ax, caption, warnings), **style)

    def to_pandas(self) -> Any:
        """The table of `inchworm fit` as a DataFrame."""
        return data_frame({"parameter": np.array(list(self.values)), **self._table()}, self._attributes())

    def to_xarray(self) -> Any:
        """A Dataset with `value` and `error`, over `parameter`."""
        return dataset(self._table(), {"parameter": list(self.values)}, self._attributes())

    def _table(self) -> Table:
        return {"value": np.array(list(self.values.values())), "error": np.array(list(self.errors.values()))}

    def _attributes(self) -> Attributes:
        result, column, _ = self._data
        return attributes_of(result.job, result.warnings(), column=column, omega=self.omega, residual=self.residual)

    def _repr_html_(self) -> str:
        result, column, _ = self._data
        facts = [
            f"{column} = {form_of(self)}",
            f"{self.window[0]:g} ≤ t ≤ {self.window[1]:g}",
            f"rms residual {self.residual:.1e}",
        ]
        rows = [[name, value_text(value, self.errors[name])] for name, value in self.values.items()]
        table, caption = [["parameter", "value"], *rows], caption_of(result.job)
        return html_card("Fit", facts, caption=caption, tables=[table], warnings=result.warnings())


def form_of(fit: Fit) -> str:
    return "A + B exp(−γt)" + f" + C sin({fit.omega:g} t + φ)" * bool(fit.omega)
