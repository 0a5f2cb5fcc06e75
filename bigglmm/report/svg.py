"""A chart as SVG to put in a page."""

from __future__ import annotations

import io
import re
import threading
from typing import Any

import numpy as np

from bigglmm.report.drawing import Chart
from bigglmm.runtime.quiet import ignoring

_SETTINGS_LOCK = threading.Lock()  # matplotlib's settings are global
# Okabe and Ito's colours, which colour-blind readers can tell apart.
_COLOURS = ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000", "#999999"]
_STYLE = {
    "svg.fonttype": "none",
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.titley": 1.0,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": "0.5",
    "axes.formatter.limits": (-4, 6),
}
_NO_METADATA = dict.fromkeys(("Creator", "Date", "Format", "Type"))


def as_svg(chart: Chart, number: int) -> str:
    """Return a chart as an SVG element. `number` keeps its ids apart from those of the page's other charts.

    The user's own settings of matplotlib have no say.
    """
    import matplotlib
    from matplotlib.rcsetup import cycler

    defaults = matplotlib.rcParamsDefault
    style: dict[Any, Any] = {name: value for name, value in defaults.items() if not name.startswith("backend")}
    style |= {**_STYLE, "svg.hashsalt": str(number), "axes.prop_cycle": cycler(color=_COLOURS)}
    # matplotlib warns of glyphs that its font lacks, but the browser sets the text.
    quietly = ignoring(module=r"bigglmm\.report\.(svg|drawing)")
    with _SETTINGS_LOCK, matplotlib.rc_context(style), quietly, np.errstate(all="ignore"):
        file = _svg_file(chart)
    _, view_box, body = re.split(r'<svg [^>]*(viewBox="[^"]*")[^>]*>', file, maxsplit=1)
    # Its sheet of styles would reach the whole page, and its groups' ids would repeat.
    body = re.sub(r'<style [^<]*</style>|(?<=<g) id="[^"]*"|(?<=>)\n *', "", body)
    return f'<svg {view_box} aria-hidden="true">{body}'


def _svg_file(chart: Chart) -> str:
    from matplotlib.figure import Figure

    if chart.has_colour_bar:
        figure = Figure((4.8, 3.6), layout="constrained")
        ax = figure.add_subplot()
    else:  # placing the titles clear of the ticks takes much of the time, so their places are fixed
        figure = Figure((4.8, 3.1))
        ax = figure.add_axes((0.16, 0.15, 0.81, 0.76))
        ax.xaxis.set_label_coords(0.5, -0.12)
        ax.yaxis.set_label_coords(-0.155, 0.5)
    ax.locator_params(nbins=5)  # ticks take most of the rest
    chart.draw(ax)
    file = io.StringIO()
    figure.savefig(file, format="svg", dpi=130, metadata=_NO_METADATA)
    return file.getvalue()
