"""How every result shows itself. The reports import the results, and so load only when needed."""

from typing import TYPE_CHECKING

from softsense.workflows.files import StrPath

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Shown:
    """A dataclass needs `repr=False`, or it makes a `repr` of its own."""

    def __repr__(self) -> str:
        from softsense.reports.one_line import one_line

        return f"<{one_line(self)}>"

    def _repr_html_(self) -> str:
        from softsense.reports.notebook import as_html

        return as_html(self)

    def plot(self, path: StrPath | None = None, *, run: int = 0) -> "Figure":
        """A Matplotlib figure, which a notebook shows. It is saved if a `path` is given.

        Of several logs, or of several runs that were left out, `run` picks one.
        """
        from softsense.reports.result_plots import plot

        return plot(self, path, run)
