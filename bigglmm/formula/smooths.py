"""The smooths of a formula, with their options checked."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from bigglmm.formula.functions import Option, bind_options, is_basis, is_number, is_number_or_date, whole_number
from bigglmm.formula.nodes import Apply, Literal, Node, columns_of
from bigglmm.formula.random import check_names_differ
from bigglmm.formula.terms import Curve, Factor, SmoothTerm, Term
from bigglmm.formula.tokens import FormulaError
from bigglmm.limits import MAX_BASIS, MAX_MARGIN

KEYWORDS = ("s", "te", "ti")
MIN_K = {"cr": 3, "ps": 4, "cc": 4}
"""The bases, by mgcv's names, each with the least k that it allows."""

_HINTS_FOR_OTHER_BASES = {
    "re": "A random effect is written (1 | g)",
    "mrf": "A field over areas is written icar(area)",
    "fs": "A curve for each level is written s(x, by=g)",
    "cp": 'A cyclic curve takes bs="cc"',
}


def _is_period(value: Any) -> bool:
    """Tell whether a value is two numbers, or two dates, in rising order."""
    if not isinstance(value, tuple) or len(value) != 2 or not all(map(is_number_or_date, value)):
        return False
    start, end = value
    return is_number(start) == is_number(end) and bool(start < end)


def _is_tensor_k(value: object) -> bool:
    """Tell whether a value is one k for both margins of te() or ti(), or one for each."""
    sizes = value if isinstance(value, tuple) and len(value) == 2 else (value,)
    return all(map(whole_number(None, lowest=MIN_K["cr"], highest=MAX_MARGIN).accepts, sizes))


# The parser reads `by` itself. It is listed so that messages name it among the options.
_BY = Option(None, bool, "a column")
_OPTIONS = {
    "s": {
        "k": whole_number(10, lowest=MIN_K["cr"], highest=MAX_BASIS),
        "bs": Option("cr", lambda value: value in MIN_K, '"cr", "ps" or "cc"'),
        "period": Option(None, _is_period, "its start and then its end, as [0, 366]"),
        "by": _BY,
    },
    "te": {
        "k": Option(5, _is_tensor_k, f"a whole number from 3 to {MAX_MARGIN}, or one for each margin, as [5, 8]"),
        "bs": Option("cr", lambda value: value in ("cr", ("cr", "cr")), '"cr"'),
        "by": _BY,
    },
}
_OPTIONS["ti"] = _OPTIONS["te"]


def _check_covariates(keyword: str, covariates: Sequence[Node]) -> None:
    """Refuse a smooth with the wrong number of covariates, or with one that is a constant or a basis."""
    if keyword == "s" and len(covariates) != 1:
        raise FormulaError("s() takes one covariate, with its options by name, as s(x, k=10). A surface is te(x, z)")
    if len(covariates) not in (1, 2) or len(set(covariates)) < len(covariates):
        raise FormulaError(
            f"{keyword}() takes one covariate or two different ones, with its options by name, as {keyword}(x, z, k=5)"
        )
    for node in covariates:
        if not columns_of(node) or is_basis(node):
            raise FormulaError(f"{keyword}() needs a column of numbers or dates, without quotes, and not {node.text}")


def smooth_term(
    keyword: str, covariates: Sequence[Node], keywords: Mapping[str, Node], by: Factor | None
) -> SmoothTerm:
    """Return a term such as s(x, k=20, by=g) or te(x, z). `keywords` holds its options apart from `by`."""
    _check_covariates(keyword, covariates)
    given_bs = keywords.get("bs")
    if isinstance(given_bs, Literal) and given_bs.value in _HINTS_FOR_OTHER_BASES:
        raise FormulaError(f"There is no basis {given_bs.text}. {_HINTS_FOR_OTHER_BASES[given_bs.value]}")
    options = bind_options(keyword, _OPTIONS[keyword], (), keywords)
    bs = options["bs"] if keyword == "s" else "cr"
    period = options.get("period")
    sizes = options["k"] if isinstance(options["k"], tuple) else [options["k"]] * len(covariates)
    if len(sizes) != len(covariates):
        raise FormulaError(f"This {keyword}() has one covariate, so k must be one number")
    if min(sizes) < MIN_K[bs]:
        raise FormulaError(f'With bs="{bs}", k must be at least {MIN_K[bs]}')
    if period is not None and bs != "cc":
        raise FormulaError('period is for a cyclic curve. Add bs="cc"')
    return _assemble(keyword, covariates, sizes, bs, period, by, grows="k" not in keywords)


def with_choices(term: SmoothTerm, choices: Mapping[str, Any]) -> SmoothTerm:
    """Return the smooth with the `k`, the `period` or the `ordered` factor that a fit has chosen from its rows."""
    first_margin = term.margins[0]
    covariates = [margin.arguments[0] for margin in term.margins]
    sizes = choices.get("k", term.sizes)
    period = tuple(choices["period"]) if "period" in choices else first_margin.option("period")
    by = term.by
    if by and choices.get("ordered"):
        by = replace(by, skips_first=True)
    return _assemble(term.keyword, covariates, sizes, first_margin.option("bs"), period, by, grows=term.grows)


def _assemble(
    keyword: str,
    covariates: Sequence[Node],
    sizes: Sequence[int],
    bs: str,
    period: object,
    by: Factor | None,
    *,
    grows: bool,
) -> SmoothTerm:
    """Return the smooth of some covariates, with a margin for each and the fixed terms that its penalty leaves free."""
    call = f"{keyword}({', '.join(node.text for node in covariates)})"
    name = f"{call}:{by.name}" if by else call

    # With the smooth's name among its options, a margin's line belongs to one smooth, even if another spans the same.
    common_options = ("grows", grows), ("bs", bs), ("period", period), ("of", name)
    margins = tuple(
        Apply("margin", (node,), (("k", k), *common_options), name) for node, k in zip(covariates, sizes, strict=True)
    )

    lines: list[Term] = []
    for label, node in _unpenalised_functions(keyword, margins, bs, name).items():
        factor = Factor(f"{call}[{label}]", node)
        lines.append((factor, by) if by else (factor,))
    return SmoothTerm(
        name,
        Curve,
        (),
        basis=Apply("smooth", margins, text=name),
        by=by,
        lines=tuple(lines),
        grows=grows,
        keyword=keyword,
    )


def _unpenalised_functions(keyword: str, margins: tuple[Apply, ...], bs: str, name: str) -> dict[str, Apply]:
    """Return the null space of the penalty apart from the constant, by the labels of its coefficients."""
    if len(margins) == 1:
        return {} if bs == "cc" else {"linear": margins[0]}
    x, z = (margin.arguments[0].text for margin in margins)
    product = Apply("*", margins, text=name)
    if keyword == "ti":  # its margins are centred, and their products are not
        return {f"{x}:{z}": product}
    return {x: margins[0], z: margins[1], f"{x}:{z}": Apply("center", (product,), text=name)}


def without_repeats(terms: Sequence[SmoothTerm]) -> tuple[SmoothTerm, ...]:
    """Return each smooth once, and refuse two of one name."""
    unique = [term for j, term in enumerate(terms) if term not in terms[:j]]
    check_names_differ(unique)
    return tuple(unique)
