"""Saving or showing a figure, whose labels may be in a script that matplotlib's own font lacks."""

import io
import warnings
from typing import Any

from matplotlib import font_manager
from matplotlib.figure import Figure
from matplotlib.text import Text

# With Chinese, Japanese and Korean characters, as Linux, Windows and macOS ship them.
_FALLBACKS = (
    "Noto Sans CJK SC",
    "Noto Sans CJK JP",
    "WenQuanYi Micro Hei",
    "WenQuanYi Zen Hei",
    "Droid Sans Fallback",
    "Microsoft YaHei",
    "Yu Gothic",
    "Malgun Gothic",
    "PingFang SC",
    "Hiragino Sans GB",
    "Arial Unicode MS",
)


class NotebookFigure(Figure):
    """A plain Figure shows in a notebook only once pyplot has drawn something there."""

    def _repr_png_(self) -> bytes:
        picture = io.BytesIO()
        save_figure(self, picture, format="png")
        return picture.getvalue()


def save_figure(figure: Figure, target: Any, **options: Any) -> None:
    """A character that no installed font has is drawn as a box, with no warning."""
    installed = set(font_manager.get_font_names())
    fallbacks = [name for name in _FALLBACKS if name in installed]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"Glyph \d+ .*missing from|Matplotlib currently does not")
        for text in figure.findobj(Text):
            if not text.get_text().isascii():
                text.set_fontfamily([*text.get_fontfamily(), *fallbacks])
        figure.savefig(target, **options)
