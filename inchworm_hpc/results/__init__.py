"""What the solver returns. Here is what all of it shares: warnings, and a summary for a prompt or a notebook.

Figures, tables and files lie above this layer, and matplotlib is slow to load. So `plot`, `save`, `to_*` and the
summaries import their modules when they are called.
"""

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
