"""What the solver returns. Here is what all of it shares: warnings, and a summary for a prompt or a notebook.

Figures, tables and files lie above this layer, and matplotlib is slow to load. So `plot`, `save`, `to_*` and the
summaries import their modules when they are called.
"""

from typing import Any

from inchworm_hpc.cautions import Caution


class Outcome:
    """A result, or something that was computed from results. views/text/summaries.py words each kind."""

    def all_cautions(self) -> list[Caution]:
        """Its warnings as data."""
        raise NotImplementedError

    def warnings(self) -> list[str]:
        """The reasons to distrust it."""
        return [str(caution) for caution in self.all_cautions()]

    def __repr__(self) -> str:
        from inchworm_hpc.views.text import summaries

        return summaries.in_one_line(self)

    def _repr_html_(self) -> str:
        from inchworm_hpc.views.text import summaries

        return summaries.as_html(self)


class OverOneAxis(Outcome):
    """An outcome that is a single table: a function of frequency, or the parameters of a fit."""

    def to_pandas(self) -> Any:
        """The table that the commands print as a DataFrame, with the job and the warnings in its `attrs`."""
        from inchworm_hpc.views.tables import tables

        return tables.data_frame(*tables.series_of(self))

    def to_xarray(self) -> Any:
        """The same as a Dataset over its first column, which is `omega` or `parameter`."""
        from inchworm_hpc.views.tables import tables

        return tables.series_dataset(*tables.series_of(self))
