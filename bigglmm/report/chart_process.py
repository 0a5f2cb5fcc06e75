"""Drawing a page's charts in a second process, which the command starts before it fits.

Importing matplotlib and drawing a first chart take half a second, a sixth of a large fit, and a second core is idle
while the command imports its own libraries. The process talks over its standard streams, so it ends with its parent
however that ends, which the worker of a process pool does not.
"""

from __future__ import annotations

import gc
import os
import pickle
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from bigglmm.report.drawing import Chart

_SEPARATOR = b"\xff"  # it stands before each chart of the answer, and is in no UTF-8
_ready: list[subprocess.Popen[bytes]] = []


class PendingChart(NamedTuple):
    """A chart of a page that may still be being drawn."""

    number: int
    caption: str


class PageCharts:
    """The charts of one page. If a process is ready, it draws them while the rest of the page is made."""

    def __init__(self) -> None:
        self._charts: list[Chart] = []
        self._process = _ready.pop() if _ready else None

    def add(self, chart: Chart) -> PendingChart:
        """Add a chart, which must be done before any is asked for."""
        self._charts.append(chart)
        if self._process is not None and self._process.stdin is not None:
            with suppress(OSError):  # the process has failed, which shows when it is asked for the charts
                pickle.dump(chart, self._process.stdin)
                self._process.stdin.flush()
        return PendingChart(len(self._charts) - 1, chart.caption)

    def svg_of(self, chart: PendingChart) -> str:
        """Return a chart's SVG element."""
        return self._svgs[chart.number]

    @cached_property
    def _svgs(self) -> list[str]:
        if self._process is not None:
            answer, _ = self._process.communicate()
            svgs = answer.split(_SEPARATOR)[1:]
            if self._process.returncode == 0 and len(svgs) == len(self._charts):
                return [svg.decode() for svg in svgs]
        from bigglmm.report.svg import as_svg

        return [as_svg(chart, number) for number, chart in enumerate(self._charts)]


@contextmanager
def prepared() -> Iterator[None]:
    """Have a process ready for the next page's charts. It does not outlive the block."""
    command = [sys.executable, "-P", "-m", __name__]  # -P keeps the user's folder off its path
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    try:
        process = subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, env=environment
        )
    except OSError:
        yield
        return
    _ready.append(process)
    try:
        yield
    finally:
        _ready.clear()
        with suppress(OSError), process:
            process.kill()


def _draw_all() -> None:
    """Draw the charts that arrive. The answer follows the last, so neither process can wait on the other's pipe."""
    gc.disable()
    from bigglmm.report.drawing import Chart
    from bigglmm.report.svg import as_svg

    as_svg(Chart(lambda ax: ax.errorbar([0], [0], [1], fmt="o"), ""), 0)  # loads the fonts and the backend
    svgs: list[str] = []
    with suppress(EOFError):
        while True:
            svgs.append(as_svg(pickle.load(sys.stdin.buffer), len(svgs)))
    sys.stdout.buffer.write(b"".join(_SEPARATOR + svg.encode(errors="replace") for svg in svgs))
    sys.stdout.flush()
    os._exit(0)  # the parent is waiting, and tearing matplotlib down takes time


if __name__ == "__main__":
    _draw_all()
