"""The report's tables of the fixed terms: the effects, the part for the zeros, and marginal means."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from html import escape

import numpy as np

from bigglmm.arrays import Floats, Ints
from bigglmm.design.parts import Slot
from bigglmm.errors import BigGLMMError
from bigglmm.fitting.reopening import Origin
from bigglmm.formula.functions import is_basis
from bigglmm.formula.terms import Factor, term_name
from bigglmm.report.pages import distributions
from bigglmm.report.pages.disclosure import Disclosure
from bigglmm.report.pages.frame import section
from bigglmm.report.summary import direction, first_levels, ratio_name
from bigglmm.report.text import Markup, Table, by_rows, column, decimals, paragraph, pvalues, ratios
from bigglmm.results.marginal import means
from bigglmm.results.marginal.reference_grid import fixed_factors
from bigglmm.results.tables.coefficients import coefficient_table
from bigglmm.system.solution import Solution
from bigglmm.values.labels import spell

_MOST_ROWS, _SEARCHED = 3000, 25
_MOST_FACTORS, _MOST_LEVELS = 12, 60


def _bars(values: Floats, null: bool) -> list[str]:
    """Each interval as a bar in its cell, on one scale. The few widest run off it. null: whether to mark 0."""
    estimate, lower, upper = np.where(np.isfinite(values), values, np.nan)
    if not (known := np.isfinite(estimate + lower + upper)).any():
        return [""] * len(estimate)
    reach = np.minimum((upper - lower)[known], 4 * np.median((upper - lower)[known]) + np.ptp(estimate[known])) / 2
    low, high = np.sort(estimate[known] - reach), np.sort(estimate[known] + reach)
    ends = np.array([low[len(low) // 100], high[-1 - len(high) // 100], *[0] * null])
    places = (np.array([lower, upper, estimate, 0 * estimate]) - ends.min()) / (np.ptp(ends) or 1)
    return [
        Markup(f'<i class="bar" style="--a:{a:.1f}%;--b:{b:.1f}%;--e:{e:.1f}%{f";--o:{o:.1f}%" * null}"></i>' * shown)
        for shown, (a, b, e, o) in zip(known.tolist(), (3 + 94 * places).clip(0, 100).T.tolist(), strict=True)
    ]


def _between(lower: list[str], upper: list[str]) -> list[str]:
    return [f"{a} to {b}" * bool(a and b) for a, b in zip(lower, upper, strict=True)]


def _baselines(solution: Solution) -> Iterator[tuple[Slot, str, list[str]]]:
    """Of each factor's main effect: its slot, its name, and the levels that have no coefficient."""
    design = solution.model.design
    for slot in (own for own in design.parts.slots if own.key >= 0 and own.value < 0):
        if len(labels := design.parts.keys[slot.key].labels) == 1:
            (levels,) = design.key_levels(slot.key, np.flatnonzero(~np.isin(slot.columns, solution.shown)))
            yield slot, design.variables.labels[labels[0]].text, spell(levels)


def _splines(solution: Solution) -> list[int]:
    formula, terms = solution.model.design.roles.formula, solution.model.design.parts.terms
    curved = (term_name(own) for own in formula.fixed if any(is_basis(factor.node) for factor in own))
    return [j for name in curved for j in terms.get(name, ())]


def _reading(solution: Solution, at: Ints, ratio: bool) -> str:
    """What its rows are comparisons of."""
    design, shown = solution.model.design, solution.shown[at]
    own = [(name, levels) for slot, name, levels in _baselines(solution) if np.isin(slot.columns, shown).any()]
    against = "; ".join(f"{name} = {' or '.join(levels[:3])}" for name, levels in own if levels)
    text = "A number's row is for one unit more of it, with the rest held."
    text += f" A level's is against {against}." * bool(against)
    text += "".join(
        f" The rows of {name} are its levels' own, and no comparisons." for name, levels in own if not levels
    )
    if any(len(term) > 1 for term in design.roles.formula.fixed):
        change = "multiplies the ratio" if ratio else "adds to the effect"
        text += (
            f" An interaction's {change} of one part at a value of the other, so a part's own is at the baseline or 0."
        )
    text += " The columns of a spline or a polynomial mean little alone." * bool(
        np.isin(_splines(solution), shown).any()
    )
    text += f" An interval that crosses the line at {int(ratio)} is consistent with no effect."
    return text + f" The intervals are robust, by {design.roles.cluster}." * (design.roles.cluster is not None)


def _table(solution: Solution, at: Ints, ratio: str | None, footer: str = "") -> str:
    """What is no comparison, as an intercept, has neither a ratio nor a bar."""
    table, parts = coefficient_table(solution), solution.model.design.parts
    bare = [own.columns[0] for own in parts.slots if own.key < 0 and own.value < 0] + _splines(solution)
    bare += [j for slot, _, levels in _baselines(solution) if not levels for j in slot.columns]
    names, errors = [solution.names[j] for j in at], table["se"][at]
    values = np.array([table[name][at] for name in ("estimate", "lower", "upper")])
    effects = np.where(np.isin(solution.shown[at], bare), np.nan, values)
    estimate, lower, upper = (column(own, 4, errors) for own in values)
    more = {"std err": column(errors, 4, errors)}
    if ratio:
        more = {"coefficient": estimate} | more
        places = min(max(decimals(errors[~np.isnan(effects[0])], 1) + 1, 2), 6)
        with np.errstate(over="ignore"):
            estimate, lower, upper = (ratios(own, places) for own in np.exp(effects))
    header = ["", ratio or "effect", "95% interval", "", "p", *more]
    cells = estimate, _between(lower, upper), _bars(effects, True), pvalues(table["pvalue"][at]), *more.values()
    found = Table("", header, by_rows(names, *cells), 1, footer).as_html()
    return f'<div class="estimates{" long" * (len(at) > _SEARCHED)}">{found}</div>'


def _of_predictor(solution: Solution, at: Ints, predictor: int) -> Ints:
    """Return those of some reported coefficients that belong to one linear predictor."""
    columns = [slot.columns for slot in solution.model.design.parts.slots if slot.predictor == predictor]
    return at[np.isin(solution.shown[at], np.concatenate(columns))] if columns else at[:0]


def _of_smooths(solution: Solution, at: Ints) -> Ints:
    parts = solution.model.design.parts
    return at[
        np.isin(solution.shown[at], [j for own in parts.smooths for line in own.lines for j in parts.terms[line]])
    ]


def listed(solution: Solution, disclosure: Disclosure, room: int = _MOST_ROWS) -> tuple[Ints, str]:
    """Return the coefficients that get a row, and a sentence on those for which there is no room."""
    return first_levels(solution, room, ~disclosure.withheld_coefficients)


def lines(solution: Solution, disclosure: Disclosure) -> str:
    """The smooths' straight lines, which would mislead among the effects."""
    at = _of_smooths(solution, listed(solution, disclosure)[0])
    return _table(solution, at, None) if len(at) else ""


def effects(solution: Solution, disclosure: Disclosure) -> str:
    family, (shown, footer) = solution.model.family, listed(solution, disclosure)
    ratio = ratio_name(family)
    if family.link.is_exponential and family.discrete and not family.takes_trials:
        ratio = "rate ratio"
    scale = f"on the scale of the {family.link.name} link"
    how = f"Coefficients, each with its {ratio}" if ratio else f"Coefficients, {scale}"
    at = np.setdiff1d(_of_predictor(solution, shown, 0), _of_smooths(solution, shown))
    text = f"{how}.{direction(family)} {_reading(solution, at, bool(ratio))}"
    text += " They leave aside the part for zeros, which follows." * bool(family.zero_part)
    table = paragraph(text) + _table(solution, at, ratio, footer) if len(at) else ""
    return section("effects", "Effects", table + distributions.of_fixed_terms(solution, disclosure))


def further_predictors(solution: Solution, disclosure: Disclosure) -> str:
    """Return a section for each linear predictor after the first."""
    family = solution.model.family
    shown = listed(solution, disclosure)[0]
    sections = []
    for predictor, formula in enumerate(solution.model.design.roles.further, 1):
        at = _of_predictor(solution, shown, predictor)
        if not len(at):
            continue
        if formula.name == family.zero_part:
            what = "a structural zero, which the rest of the model has no part in" if family.is_mixture else "a zero"
            text = f"From {formula.name}={formula.text!r}: the odds of {what}. A ratio above 1 means more zeros."
            body = paragraph(text) + _table(solution, at, "odds ratio")
            sections.append(section("zeros", "The part for zeros", body))
        else:
            body = paragraph(f"Coefficients of the formula {formula.text!r}.") + _table(solution, at, None)
            sections.append(section(f"predictor-{predictor}", f"The model of the {formula.name}", body))
    return "".join(sections)


def _means(solution: Solution, factors: list[Factor]) -> Iterator[str]:
    for factor in factors:
        with suppress(BigGLMMError):  # as where a stored fit lacks the numbers' means
            numbers = means.column_means(solution, Origin(), None)
            (levels,), found, _ = means.means_of(solution, [factor], numbers, "response", 0.05)
            values = np.array([found[name] for name in ("mean", "lower", "upper")])
            values[1:, ~(found["se"] > 0)] = np.nan  # a level that was set aside has no interval
            mean, lower, upper = (column(own, max(decimals(found["se"], 2), 1)) for own in values)
            rows = by_rows(spell(levels), mean, _between(lower, upper), _bars(values, False))
            table = Table("", [factor.name, "mean", "95% interval", ""], rows).as_html()
            yield f'<div class="estimates" aria-label="Means by {escape(factor.name)}">{table}</div>'


def marginal_means(solution: Solution, disclosure: Disclosure) -> str:
    design = solution.model.design
    factors = [own for own in fixed_factors(design) if design.variables.is_categorical(own)]
    public = [factor for factor in factors if design.label(factor.node) not in disclosure.private_labels]
    few = [factor for factor in public if len(design.levels[design.label(factor.node)]) <= _MOST_LEVELS][:_MOST_FACTORS]
    if not (found := "".join(_means(solution, few))):
        return ""
    text = (
        "The mean response at each level of a factor. The other factors' levels count equally, numbers are at their "
        "means (those in an offset too), and random effects are 0."
    )
    if others := [own.name for own in factors if own not in few]:
        text += f" For {', '.join(others)}, use fit.means."
    return section("means", "Marginal means", f'{paragraph(text)}<div class="figures">{found}</div>')
