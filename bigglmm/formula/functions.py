"""The allow-list of functions, with their options, and hints for those that people bring from elsewhere."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple, TypeGuard

import numpy as np

from bigglmm.errors import suggest
from bigglmm.formula.nodes import Apply, Literal, Node, columns_of
from bigglmm.limits import MAX_BASIS


class Misuse(Exception):
    """A fault in a call. The parser adds where it is."""


class Option(NamedTuple):
    default: object
    accepts: Callable[[object], bool]
    expected: str


def is_number(value: object) -> TypeGuard[float]:
    return isinstance(value, int | float) and not isinstance(value, bool)


def flag(default: bool) -> Option:
    return Option(default, lambda value: isinstance(value, bool), "True or False")


def whole(default: int | None, least: int, most: int) -> Option:
    return Option(default, lambda v: type(v) is int and least <= v <= most, f"a whole number from {least} to {most}")


def is_point(value: object) -> bool:
    return is_number(value) or isinstance(value, np.datetime64)


_BOUND = Option(None, is_point, "a number or a date")
_KNOTS = Option(
    None,
    lambda value: isinstance(value, tuple) and len(value) <= MAX_BASIS and all(map(is_point, value)),
    f"a list of at most {MAX_BASIS} numbers or dates, as [10, 20]",
)

ELEMENTWISE: dict[str, np.ufunc] = {
    name: getattr(np, name)
    for name in (
        "log",
        "log2",
        "log10",
        "log1p",
        "exp",
        "expm1",
        "sqrt",
        "abs",
        "sin",
        "cos",
        "floor",
        "ceil",
    )
}

# Options are in patsy's order, so that they may be given by position.
TRANSFORMS: dict[str, dict[str, Option]] = {
    "center": {},
    "scale": {"center": flag(True), "rescale": flag(True), "ddof": whole(0, 0, 1)},
    "poly": {"degree": whole(1, 1, 20), "raw": flag(False)},
    "bs": {
        "df": whole(None, 1, MAX_BASIS),
        "knots": _KNOTS,
        "degree": whole(3, 0, 10),
        "include_intercept": flag(False),
        "lower_bound": _BOUND,
        "upper_bound": _BOUND,
    },
    "cr": {
        "df": whole(None, 1, MAX_BASIS),
        "knots": _KNOTS,
        "lower_bound": _BOUND,
        "upper_bound": _BOUND,
        "constraints": Option(None, lambda value: value == "center", '"center"'),
    },
}
SYNONYMS = {
    "standardize": "scale",
    **{f"{np_}.{name}": name for name in ELEMENTWISE for np_ in ("np", "numpy")},
}

_HINTS = {
    **dict.fromkeys(("factor", "as.factor", "ordered", "as.character"), "A factor is written C(x)."),
    "relevel": 'The reference level is chosen with C(x, ref="a").',
    **dict.fromkeys(("lo", "pspline"), "A penalised curve is written s(x)."),
    **dict.fromkeys(("ti", "t2"), "A smooth surface is written te(x, z), which holds its own main effects."),
    **dict.fromkeys(("ns", "rcs"), 'A natural cubic spline is written cr(x, df=4, constraints="center").'),
    "f": "Name the structure itself, as (1 | g), bym2(area) or rw2(t).",
    **dict.fromkeys(("besag", "car"), "The intrinsic CAR effect is written icar(area)."),
    "bym": "Use bym2(area).",
    "ln": "The natural logarithm is log(x).",
    "ifelse": "Use arithmetic on a comparison, as I((x > 0) * x).",
    "interaction": "An interaction is written a:b.",
    "cut": "Make the classes a column of the data, or use comparisons, as I(x > 10).",
    **dict.fromkeys(("as.numeric", "as.integer"), "A comparison becomes a number as I(1 * (x > 0))."),
    "as.Date": 'A date is written date("2020-01-31").',
    **dict.fromkeys(("Sum", "Helmert", "Diff", "Poly"), "Factors have treatment coding only."),
}


def unknown(name: str, structures: Collection[str] = ()) -> str:
    if name == "cbind":
        return "cbind() can only be the whole response."
    if name in ("C", "offset", *structures):
        return f"{name}() is a term, and cannot go inside an expression."
    if name in _HINTS:
        return f"There is no function {name}(). {_HINTS[name]}"
    known = ["C", "I", "offset", *ELEMENTWISE, *TRANSFORMS, *structures]
    return f"There is no function {name}().{suggest(name, known)} The functions are {', '.join(known)}."


def bind(
    name: str, known: Mapping[str, Option], positional: Sequence[Node], keywords: Mapping[str, Node]
) -> dict[str, Any]:
    """The value of every option."""
    if len(positional) > len(known):
        raise Misuse(f"{name}() was given too many arguments")
    given = dict(zip(known, positional, strict=False))
    for key, node in keywords.items():
        if key not in known:
            choice = f"Its options are {', '.join(known)}" if known else "It takes none"
            raise Misuse(f"{name}() has no option {key}.{suggest(key, known)} {choice}")
        if key in given:
            raise Misuse(f"{name}() was given {key} twice")
        given[key] = node
    values = {key: option.default for key, option in known.items()}
    for key, node in given.items():
        if not isinstance(node, Literal) or not known[key].accepts(node.value):
            raise Misuse(f"{key} of {name}() must be {known[key].expected}, not {node.text}")
        values[key] = node.value
    return values


def transform_options(name: str, positional: Sequence[Node], keywords: Mapping[str, Node]) -> dict[str, Any]:
    options = bind(name, TRANSFORMS[name], positional[1:], keywords)
    if not columns_of(positional[0]):
        raise Misuse(f"{name}() needs a column")
    if name in ("bs", "cr"):
        df, knots = options["df"], options["knots"]
        if df is None and knots is None:
            raise Misuse(f"{name}() needs df= or knots=, as {name}(x, df=5)")
        least = _columns_without_knots(name, options)
        if df is not None and df < least:
            raise Misuse(f"df of this {name}() must be at least {least}")
        if knots is not None:
            if df not in (None, least + len(knots)):
                raise Misuse(f"df={df} means {df - least} knots, but {len(knots)} are given. Leave df out")
            if not least + len(knots):
                raise Misuse(f"This {name}() has no columns. Give it knots")
            options["df"] = least + len(knots)
    return options


def _columns_without_knots(name: str, options: Mapping[str, Any]) -> int:
    if name == "bs":
        return options["degree"] + options["include_intercept"]
    return 1 if options["constraints"] else 2


def inner_knots(spline: Apply) -> int:
    return spline.option("df") - _columns_without_knots(spline.function, dict(spline.options))


def suffixes(node: Node) -> list[str]:
    """What follows the name in each column of a numeric factor."""
    if isinstance(node, Apply) and node.function in ("bs", "cr"):
        return [f"[{j}]" for j in range(node.option("df"))] if node.option("df") > 1 else [""]
    if isinstance(node, Apply) and node.function == "smooth":
        return [f"[{j}]" for j in range(4 ** len(node.arguments))]
    if isinstance(node, Apply) and node.function == "poly":
        return [f"[{degree + 1}]" for degree in range(node.option("degree"))]
    return [""]


def is_basis(node: Node) -> bool:
    return isinstance(node, Apply) and node.function in ("poly", "bs", "cr", "smooth")
