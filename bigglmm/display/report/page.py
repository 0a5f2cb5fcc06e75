"""One self-contained HTML page for a fit."""

from __future__ import annotations

import base64
import io
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from html import escape
from importlib import resources
from itertools import product
from typing import TYPE_CHECKING

import numpy as np

from bigglmm.analysis import smooths
from bigglmm.analysis.tables import effect_limits
from bigglmm.arrays import Array, Floats
from bigglmm.display import charts, summary
from bigglmm.display.curves import covariates
from bigglmm.display.maps import draw_map, draw_periods
from bigglmm.display.panels import panel_of
from bigglmm.display.plots import main_coefficients, ranked, reaches
from bigglmm.effects import Product
from bigglmm.inference.curves import curves
from bigglmm.model.labels import spell
from bigglmm.model.parameters import Z95
from bigglmm.sites.methods import site_term
from bigglmm.system.solution import Solution
from bigglmm.version import __version__

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data:"


def _list(items: Iterable[str]) -> str:
    return f"<ul>{''.join(f'<li>{escape(item)}</li>' for item in items)}</ul>"


def _pairs(pairs: Iterable[tuple[str, str]]) -> str:
    return f"<dl>{''.join(f'<dt>{escape(name)}</dt><dd>{escape(value)}</dd>' for name, value in pairs)}</dl>"


def _accounts(solution: Solution) -> Iterator[tuple[str, str]]:
    accounts = solution.accounting
    yield "Source", accounts["source"]
    yield "Rows read", f"{accounts['read']:,}"
    yield from ((f"Dropped: {reason}", f"{count:,}") for reason, count in accounts["dropped"].items())
    yield from ((f"Missing in {name}", f"{count:,}") for name, count in accounts["missing"].items())
    yield "Rows used", f"{accounts['used']:,}"
    if accounts["cells"] < accounts["used"]:
        yield "Collapsed to", f"{accounts['cells']:,} cells"


def _whole(tick: float) -> str:
    return f"{tick:,.0f}" if tick == round(tick) else ""


def _along(x: Array, estimate: Floats, se: Floats, caption: str) -> str:
    """A curve over numbers or dates."""
    dated = x.dtype.kind == "M"
    u = (x - np.datetime64(0, "D")) / np.timedelta64(1, "D") if dated else x.astype(float)

    def across(tick: float) -> str:
        if dated:
            return str(np.datetime64(int(tick), "D"))
        return _whole(tick).replace(",", "") if x.dtype.kind == "i" else f"{tick:.6g}"

    return charts.curve(u, estimate, Z95 * se, f"{caption}, with 95% intervals", across, "{:.6g}".format)


def _smooths(solution: Solution) -> Iterator[str]:
    """A surface is shown in three slices."""
    for curve in curves(solution)[:24]:
        _, estimate, se = values = smooths.values(solution, curve, 241 if len(curve.smooth.splines) == 1 else 61)
        (name, x), *other = covariates(solution, curve, values)
        if not other:
            yield _along(x, estimate, se, f"{curve.name}, edf {curve.edf:.1f}")
        for (held, z), j in product(other, (10, 30, 50)):
            where = z[j].astype("datetime64[D]") if z.dtype.kind == "M" else f"{z[j]:.4g}"
            yield _along(x, estimate[:, j], se[:, j], f"{curve.name} along {name}, where {held} is {where}")


def _figures(solution: Solution) -> Iterator[str]:
    shown, terms = main_coefficients(solution, 90), solution.model.design.parts.terms
    reach = reaches(solution)
    # Terms have units of their own, so each of the longer ones gets its own scale.
    groups = {name: [j for j in shown if solution.shown[j] in span] for name, span in terms.items()}
    short = [j for own in groups.values() if len(own) < 4 for j in own]
    for name, own in [
        ("Coefficients", short),
        *((name, own) for name, own in groups.items() if len(own) >= 4),
    ]:
        if own:
            names = [solution.names[j] for j in own]
            yield charts.forest(names, solution.params[own], reach[own], f"{name}, with 95% intervals")
    yield from _smooths(solution)
    for k, structure in enumerate(solution.model.terms[:8]):
        if structure.term.is_temporal and not structure.blocks.any():
            at = np.unique(np.linspace(0, structure.size - 1, 600).astype(int))
            estimate, se = (values[0][at] for values in solution.effects(k))
            yield _along(structure.labels[0][at], estimate, se, f"{structure.name} over time")
        else:
            ranks, _, estimate, se = ranked(solution, k, 300)
            yield charts.curve(
                ranks,
                estimate,
                Z95 * se,
                f"{structure.name} by rank, with 95% intervals",
                _whole,
                "{:.6g}".format,
            )
    scores = np.log10(np.clip([row["score_norm"] for row in solution.history], 1e-12, 1e12))
    if len(scores) > 1:
        caption = "Convergence: the score, in standard errors, by iteration"
        yield charts.curve(
            np.arange(1.0, len(scores) + 1), scores, None, caption, _whole, lambda tick: f"{10**tick:.0e}"
        )


def _extremes(solution: Solution, k: int) -> str:
    structure, (estimate, _, _, reach) = solution.model.structures[k], effect_limits(solution, k)
    order = np.argsort(-estimate)
    order = order if len(order) <= 10 else np.append(order[:5], order[-5:])
    name = solution.model.family.link.ratio or "effect"
    values = np.array([estimate, estimate - reach, estimate + reach])[:, order]
    labels = map(":".join, zip(*(spell(column[order]) for column in structure.labels), strict=True))
    rows = [
        [label, *(summary.number(v, 3) for v in own)]
        for label, own in zip(labels, (values if name == "effect" else np.exp(values)).T, strict=True)
    ]
    table = summary.Table("", [":".join(structure.term.key_columns), name, "[0.025", "0.975]"], rows)
    return f"<h2>Highest and lowest levels of {escape(structure.name)}</h2>{table.as_html()}"


def _image(name: str, draw: Callable[[Figure], object]) -> str:
    from matplotlib.figure import Figure

    draw(figure := Figure((8, 6), layout="constrained"))
    figure.savefig(file := io.BytesIO(), format="png", dpi=130, bbox_inches="tight", metadata={"Software": None})
    return f'<img alt="{escape(name)}" src="data:image/png;base64,{base64.b64encode(file.getvalue()).decode()}">'


def _maps(solution: Solution, geometry: object, ids: object) -> Iterator[str]:
    terms = solution.model.terms
    products = [k for k, own in enumerate(terms) if isinstance(own, Product)][: 0 if geometry is None else 1]
    k = site_term([own.term for own in terms])
    if (
        k is not None
        and (geometry is not None or terms[k].term.is_geostatistical)
        and not (products and terms[k].term.is_temporal)
    ):
        surface = geometry is None and (terms[k].size <= 500 or not terms[k].dense)
        yield _image(f"Map of {terms[k].name}", lambda f: draw_map(f.subplots(), solution, k, geometry, ids, surface))
    for panel in (panel_of(solution, j, True, 0) for j in products):
        yield _image(
            f"Maps of {panel.name}",
            partial(draw_periods, solution=solution, panel=panel, at=None, geometry=geometry, ids=ids),
        )


def render(solution: Solution, geometry: object = None, ids: object = None) -> bytes:
    (_, formula), *facts = summary.facts(solution)
    body = [f"<h1>Model of {escape(solution.model.design.roles.formula.response)}</h1><code>{escape(formula)}</code>"]
    if warnings := [note.text for note in solution.notes if note.warning]:
        body.append(f'<section class="warnings"><h2>Warnings</h2>{_list(warnings)}</section>')
    body += [f"<h2>Model</h2>{_pairs(facts)}<h2>Data</h2>{_pairs(_accounts(solution))}"]
    if notes := [note.text for note in solution.notes if not note.warning]:
        body.append(f"<h2>Notes</h2>{_list(notes)}")
    body += [f"<h2>{escape(table.title)}</h2>{table.as_html()}" for table in summary.parts(solution, 0.05)]
    if (k := site_term(solution.model.design.roles.formula.random)) is not None:
        body.append(_extremes(solution, k))
    if figures := "".join(_figures(solution)):
        body.append(f'<h2>Figures</h2><div class="figures">{figures}</div>')
    if maps := "".join(_maps(solution, geometry, ids)):
        body.append(f"<h2>Map</h2>{maps}")
    style = resources.files(__package__).joinpath("report.css").read_text()
    page = (
        '<!doctype html><html lang="en"><head><meta charset="utf-8"><meta http-equiv="Content-Security-Policy" '
        f'content="{_POLICY}">'
        '<meta name="viewport" content="width=device-width, initial-scale=1"><link rel="icon" href="data:,">'
        f"<title>{escape(formula[:80])}</title><style>{style}</style></head>"
        f"<body><main>{''.join(body)}<footer>bigglmm {__version__}</footer></main></body></html>"
    )
    return page.encode(errors="xmlcharrefreplace")
