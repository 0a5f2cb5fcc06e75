"""The report's small charts as SVG. Importing matplotlib would take longer than many fits."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from html import escape

import numpy as np

from bigglmm.arrays import Floats

_WIDTH, _ROW = 460, 17


def _ticks(low: float, high: float) -> Floats:
    rough = (high - low) / 4
    step = 10 ** np.floor(np.log10(rough))
    step *= next(factor for factor in (1, 2, 5, 10) if step * factor >= rough * 0.8)
    return np.arange(np.ceil(low / step), np.floor(high / step) + 1) * step + 0.0


def _scale(values: Sequence[Floats], start: float, stop: float) -> tuple[Callable[[Floats], Floats], Floats]:
    low, high = min(v.min() for v in values), max(v.max() for v in values)
    margin = 0.04 * (high - low) or max(abs(low), 1) * 0.1
    low, high = low - margin, high + margin
    return lambda v: start + (v - low) / (high - low) * (stop - start), _ticks(low, high)


def _text(x: float, y: float, words: str, anchor: str = "middle") -> str:
    return f'<text x="{x:.1f}" y="{y:.1f}" text-anchor="{anchor}">{escape(words)}</text>'


def _segments(kind: str, x1: Floats, y1: Floats, x2: Floats, y2: Floats) -> str:
    ends = zip(*np.broadcast_arrays(x1, y1, x2, y2), strict=True)
    return f'<path class="{kind}" d="{"".join("M{:.1f} {:.1f}L{:.1f} {:.1f}".format(*e) for e in ends)}"/>'


def _figure(height: float, parts: list[str], caption: str) -> str:
    svg = f'<svg viewBox="0 0 {_WIDTH} {height:.0f}" role="img" aria-label="{escape(caption)}">{"".join(parts)}</svg>'
    return f"<figure>{svg}<figcaption>{escape(caption)}</figcaption></figure>"


def forest(names: Sequence[str], estimate: Floats, reach: Floats, caption: str) -> str:
    names = [name if len(name) <= 30 else f"{name[:14]}…{name[-15:]}" for name in names]
    left, bottom, y = (
        12 + 6.4 * max(map(len, names)),
        _ROW * len(names) + 6,
        _ROW * (np.arange(len(names)) + 0.7),
    )
    x, ticks = _scale([estimate - reach, estimate + reach, np.zeros(1)], left, _WIDTH - 14)
    zero = x(np.zeros(1))
    parts = [
        _segments("grid", x(ticks), np.zeros(1), x(ticks), np.array(bottom)),
        _segments("zero", zero, 0 * zero, zero, np.array(bottom)),
    ]
    parts += [
        _segments("bar", x(estimate - reach), y, x(estimate + reach), y),
        _segments("dot", x(estimate), y, x(estimate), y),
    ]
    parts += [_text(left - 6, at + 4, name, "end") for name, at in zip(names, y, strict=True)]
    parts += [_text(at, bottom + 14, f"{tick:.6g}") for tick, at in zip(ticks, x(ticks), strict=True)]
    return _figure(bottom + 22, parts, caption)


def curve(
    u: Floats,
    v: Floats,
    reach: Floats | None,
    caption: str,
    across: Callable[[float], str],
    up: Callable[[float], str],
) -> str:
    """A line with its band, or with dots if it has none. `across` and `up` spell the ticks."""
    low, high = (v, v) if reach is None else (v - reach, v + reach)
    (x, x_ticks), (y, y_ticks) = _scale([u], 52, _WIDTH - 14), _scale([low, high], 226, 8)

    def points(a: Floats, b: Floats) -> str:
        return " ".join(f"{p:.1f},{q:.1f}" for p, q in zip(x(a), y(b), strict=True))

    parts = [_segments("grid", np.array(52), y(y_ticks), np.array(_WIDTH - 14), y(y_ticks))]
    if reach is None:
        parts.append(_segments("dot", x(u), y(v), x(u), y(v)))
    else:
        parts.append(f'<polygon class="band" points="{points(u, low)} {points(u[::-1], high[::-1])}"/>')
    parts.append(f'<polyline class="bar" points="{points(u, v)}"/>')
    parts += [_text(at, 242, across(tick)) for tick, at in zip(x_ticks, x(x_ticks), strict=True)]
    parts += [_text(46, at + 4, up(tick), "end") for tick, at in zip(y_ticks, y(y_ticks), strict=True)]
    return _figure(250, parts, caption)
