"""What all figures share: their look, and their way into a file and a page."""

import textwrap
import warnings
from collections.abc import Callable
from io import BytesIO
from pathlib import Path
from typing import NamedTuple

from matplotlib import style
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from verl_pepo.analysis.report.page import data_url

# The Okabe-Ito palette, which colour-blind readers can tell apart.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")
BLUE, VERMILION, _, PURPLE, ORANGE = COLOURS[:5]
GREY = "#555d68"
_STYLE = {
    "axes.formatter.useoffset": False,
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlelocation": "left",
    "axes.titlesize": 11,
    "axes.titleweight": "bold",
    "legend.fontsize": 9,
    "legend.frameon": False,
    "svg.fonttype": "none",
    "svg.hashsalt": "verl-pepo",
    "text.parse_math": False,
}


class TooLittleData(Exception):
    """Its message takes the place of the plot."""


class Chart(NamedTuple):
    url: str
    description: str


def draw(out: Path, name: str, title: str, plot: Callable[[Axes], None], legend_columns: int = 2) -> Chart:
    """Writes out/figures/NAME.svg, at a size that a phone can show whole."""
    description = title
    with style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")  # the viewer's own fonts draw the text
        figure = Figure((4.4, 3.3), layout="constrained")
        axes = figure.add_subplot(title=title)
        try:
            plot(axes)
        except TooLittleData as reason:
            description = f"{title}. {reason}"
            axes.set(xticks=[], yticks=[], facecolor="#f3f4f6")
            axes.spines[:].set_visible(False)
            axes.text(0.5, 0.5, textwrap.fill(str(reason), 42), ha="center", va="center", transform=axes.transAxes)
        if labels := axes.get_legend_handles_labels()[1]:
            figure.legend(loc="outside lower center", ncols=legend_columns)
            figure.set_figheight(3.3 + 0.2 * ((len(labels) - 1) // legend_columns))
        svg = BytesIO()
        figure.savefig(svg, format="svg", metadata={"Date": None})
    (out / "figures").mkdir(exist_ok=True)
    (out / "figures" / f"{name}.svg").write_bytes(svg.getvalue())
    return Chart(data_url("image/svg+xml", svg.getvalue()), description)
