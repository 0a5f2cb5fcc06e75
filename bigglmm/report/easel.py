"""Charts as SVG for a page. Importing matplotlib takes as long as many fits, so a helper process may do that early."""

from __future__ import annotations

import io
import os
import pickle
import re
import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Any

import numpy as np

from bigglmm.runtime.quiet import ignoring

if TYPE_CHECKING:
    from bigglmm.report.drawing import Chart

_SETTINGS = threading.Lock()  # matplotlib's are global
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
_waiting: list[subprocess.Popen[bytes]] = []


def as_svg(chart: Chart, number: int) -> str:
    """number: keeps its ids apart from those of a page's other charts. The user's own settings have no say."""
    import matplotlib
    from matplotlib.figure import Figure
    from matplotlib.rcsetup import cycler

    style: dict[Any, Any] = {
        name: value for name, value in matplotlib.rcParamsDefault.items() if not name.startswith("backend")
    }
    style |= {**_STYLE, "svg.hashsalt": str(number), "axes.prop_cycle": cycler(color=_COLOURS)}
    # matplotlib warns of glyphs that its font lacks, but the browser sets the text.
    quietly = ignoring(module=r"bigglmm\.display\.(easel|drawing)")
    with _SETTINGS, matplotlib.rc_context(style), quietly, np.errstate(all="ignore"):
        figure = Figure((4.8, 3.6 if chart.beside else 3.1), layout="constrained" if chart.beside else None)
        ax = figure.add_subplot() if chart.beside else figure.add_axes((0.16, 0.15, 0.81, 0.76))
        ax.locator_params(nbins=5)  # ticks, and placing the titles clear of them, take most of the time
        if not chart.beside:
            ax.xaxis.set_label_coords(0.5, -0.12)
            ax.yaxis.set_label_coords(-0.155, 0.5)
        chart.draw(ax)
        none = dict.fromkeys(("Creator", "Date", "Format", "Type"))
        figure.savefig(file := io.StringIO(), format="svg", dpi=130, metadata=none)
    box, body = re.split(r'<svg [^>]*(viewBox="[^"]*")[^>]*>', file.getvalue(), maxsplit=1)[1:]
    # Its sheet of styles would reach the whole page, and its groups' ids would repeat.
    body = re.sub(r'<style [^<]*</style>|(?<=<g) id="[^"]*"|(?<=>)\n *', "", body)
    return f'<svg {box} aria-hidden="true">{body}'


class Easel:
    """Draws in the helper if one is waiting, while the rest of the page is made; and else, or if that fails, here."""

    def __init__(self) -> None:
        self._charts: list[Chart] = []
        self._helper = _waiting.pop() if _waiting else None

    def add(self, chart: Chart) -> int:
        self._charts.append(chart)
        if self._helper is not None and self._helper.stdin is not None:
            with suppress(OSError):
                pickle.dump(chart, self._helper.stdin)
                self._helper.stdin.flush()
        return len(self._charts) - 1

    def drawn(self) -> list[str]:
        if self._helper is not None and self._charts:
            answer = self._helper.communicate()[0]
            if not self._helper.returncode and len(found := answer.split(b"\xff")[1:]) == len(self._charts):
                return [own.decode() for own in found]
        return [as_svg(chart, number) for number, chart in enumerate(self._charts)]


@contextmanager
def prepared() -> Iterator[None]:
    """Has a helper ready for the next easel. It does not outlive the block."""
    command, pipe = [sys.executable, "-P", "-m", __name__], subprocess.PIPE  # -P keeps the user's folder off its path
    try:
        alone = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
        helper = subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL, env=alone)
    except OSError:
        yield
        return
    _waiting.append(helper)
    try:
        yield
    finally:
        _waiting.clear()
        with suppress(OSError), helper:
            helper.kill()


def _serve() -> None:
    """It answers only after the last chart, so neither process can wait on the other's pipe."""
    import gc

    gc.disable()
    from bigglmm.report.drawing import Chart

    as_svg(Chart(lambda ax: ax.errorbar([0], [0], [1], fmt="o"), ""), 0)  # loads fonts and the backend
    found: list[str] = []
    with suppress(EOFError):
        while True:
            found.append(as_svg(pickle.load(sys.stdin.buffer), len(found)))
    sys.stdout.buffer.write(b"".join(b"\xff" + own.encode(errors="replace") for own in found))
    sys.stdout.flush()
    os._exit(0)


if __name__ == "__main__":
    _serve()
