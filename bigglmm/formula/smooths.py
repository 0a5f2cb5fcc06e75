"""The smooths of a formula, with their options checked."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from bigglmm.errors import BigGLMMError
from bigglmm.formula.functions import Misuse, Option, bind, is_basis, is_point, whole
from bigglmm.formula.nodes import Apply, Literal, Node, columns_of
from bigglmm.formula.terms import Curve, Factor, SmoothTerm
from bigglmm.limits import MAX_BASIS, MAX_MARGIN

KEYWORDS = ("s", "te")
FEWEST = {"cr": 3, "ps": 4, "cc": 4}
_OTHER_BASES = {
    "re": "A random effect is written (1 | g)",
    "mrf": "A field over areas is written icar(area)",
    "fs": "A curve for each level is written s(x, by=g)",
    "cp": 'A cyclic curve takes bs="cc"',
}


def _is_span(value: object) -> bool:
    return isinstance(value, tuple) and len(value) == 2 and all(map(is_point, value)) and _rises(*value)


def _rises(low: Any, high: Any) -> bool:
    return isinstance(low, int | float) == isinstance(high, int | float) and bool(low < high)


def _is_sizes(value: object) -> bool:
    sizes = value if isinstance(value, tuple) and len(value) == 2 else (value,)
    return all(map(whole(None, FEWEST["cr"], MAX_MARGIN).accepts, sizes))


_OPTIONS = {
    "s": {
        "k": whole(10, FEWEST["cr"], MAX_BASIS),
        "bs": Option("cr", lambda value: value in FEWEST, '"cr", "ps" or "cc"'),
        "period": Option(None, _is_span, "its start and then its end, as [0, 366]"),
    },
    "te": {
        "k": Option(5, _is_sizes, f"a whole number from 3 to {MAX_MARGIN}, or one for each margin, as [5, 8]"),
        "bs": Option("cr", lambda value: value in ("cr", ("cr", "cr")), '"cr"'),
    },
}


def _check_arguments(keyword: str, covariates: Sequence[Node]) -> None:
    if keyword == "s" and len(covariates) != 1:
        raise Misuse("s() takes one covariate, with its options by name, as s(x, k=10). A surface is te(x, z)")
    if keyword == "te" and not len(set(covariates)) == len(covariates) == 2:
        raise Misuse("te() takes two different covariates, with its options by name, as te(x, z, k=5)")
    for node in covariates:
        if not columns_of(node) or is_basis(node):
            raise Misuse(f"{keyword}() needs a column of numbers or dates, without quotes, and not {node.text}")


def smooth(keyword: str, covariates: Sequence[Node], keywords: Mapping[str, Node], by: Factor | None) -> SmoothTerm:
    """A term such as s(x, k=20, by=g) or te(x, z)."""
    _check_arguments(keyword, covariates)
    if isinstance(given := keywords.get("bs"), Literal) and given.value in _OTHER_BASES:
        raise Misuse(f"There is no basis {given.text}. {_OTHER_BASES[given.value]}")
    options = bind(keyword, _OPTIONS[keyword] | {"by": Option(None, bool, "a column")}, (), keywords)
    bs, period = options["bs"] if keyword == "s" else "cr", options.get("period")
    sizes = options["k"] if isinstance(options["k"], tuple) else [options["k"]] * len(covariates)
    if min(sizes) < FEWEST[bs]:
        raise Misuse(f'With bs="{bs}", k must be at least {FEWEST[bs]}')
    if period is not None and bs != "cc":
        raise Misuse('period is for a cyclic curve. Add bs="cc"')
    return _assemble(covariates, sizes, bs, period, by, grows="k" not in keywords)


def with_choices(term: SmoothTerm, choices: Mapping[str, Any]) -> SmoothTerm:
    """Return the smooth with the `k`, the `period` or the `ordered` factor that its rows have settled."""
    first = term.margins[0]
    covariates = [margin.arguments[0] for margin in term.margins]
    period = tuple(choices["period"]) if "period" in choices else first.option("period")
    by = replace(term.by, skips_first=True) if term.by and choices.get("ordered") else term.by
    return _assemble(covariates, choices.get("k", term.sizes), first.option("bs"), period, by, term.grows)


def _assemble(
    covariates: Sequence[Node], sizes: Sequence[int], bs: str, period: object, by: Factor | None, grows: bool
) -> SmoothTerm:
    keyword = "s" if len(covariates) == 1 else "te"
    head = f"{keyword}({', '.join(node.text for node in covariates)})"
    name = head + (f":{by.name}" if by else "")
    # With the name among its options, a margin's line belongs to one smooth, even if another spans the same.
    shared = ("grows", grows), ("bs", bs), ("period", period), ("of", name)
    margins = tuple(
        Apply("margin", (node,), (("k", k), *shared), name) for node, k in zip(covariates, sizes, strict=True)
    )
    lines = {"linear": margins[0]} if bs != "cc" else {}
    if keyword == "te":
        x, z = (node.text for node in covariates)
        both = Apply("center", (Apply("*", margins, text=name),), text=name)
        lines = {x: margins[0], z: margins[1], f"{x}:{z}": both}
    terms = tuple((Factor(f"{head}[{part}]", node), *filter(None, [by])) for part, node in lines.items())
    return SmoothTerm(name, Curve, (), basis=Apply("smooth", margins, text=name), by=by, lines=terms, grows=grows)


def distinct(terms: Sequence[SmoothTerm]) -> tuple[SmoothTerm, ...]:
    unique = [term for j, term in enumerate(terms) if term not in terms[:j]]
    for name, count in Counter(term.name for term in unique).items():
        if count > 1:
            raise BigGLMMError(f"The formula has {name} twice, with different options. Keep one.")
    return tuple(unique)
