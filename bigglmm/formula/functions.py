"""The allow-list of functions, with their options, and hints for those that people bring from elsewhere."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple, TypeGuard

import numpy as np

from bigglmm.errors import suggest
from bigglmm.formula.nodes import Apply, Literal, Node, columns_of
from bigglmm.formula.tokens import FormulaError
from bigglmm.limits import MAX_BASIS

_SPLINES_IN_A_ROW = 4  # the cubic B-splines of one margin that are not 0 at a point


class Option(NamedTuple):
    """An option of a call: its default, the test of a given value, and what a message says that it must be."""

    default: object
    accepts: Callable[[object], bool]
    expected: str


def is_number(value: object) -> TypeGuard[float]:
    return isinstance(value, int | float) and not isinstance(value, bool)


def is_number_or_date(value: object) -> bool:
    return is_number(value) or isinstance(value, np.datetime64)


def flag(default: bool) -> Option:
    """Return an option that is True or False."""
    return Option(default, lambda value: isinstance(value, bool), "True or False")


def whole_number(default: int | None, lowest: int, highest: int) -> Option:
    """Return an option that is a whole number from `lowest` to `highest`."""

    def accepts(value: object) -> bool:
        return type(value) is int and lowest <= value <= highest

    return Option(default, accepts, f"a whole number from {lowest} to {highest}")


def _is_list_of_knots(value: object) -> bool:
    return isinstance(value, tuple) and len(value) <= MAX_BASIS and all(map(is_number_or_date, value))


_BOUND = Option(None, is_number_or_date, "a number or a date")
_KNOTS = Option(None, _is_list_of_knots, f"a list of at most {MAX_BASIS} numbers or dates, as [10, 20]")

ELEMENTWISE: dict[str, np.ufunc] = {
    "log": np.log,
    "log2": np.log2,
    "log10": np.log10,
    "log1p": np.log1p,
    "exp": np.exp,
    "expm1": np.expm1,
    "sqrt": np.sqrt,
    "abs": np.abs,
    "sin": np.sin,
    "cos": np.cos,
    "floor": np.floor,
    "ceil": np.ceil,
}

PAIRWISE: dict[str, np.ufunc] = {"minimum": np.minimum, "maximum": np.maximum}

# These functions learn from the data. Their options are in patsy's order, so that they may be given by position.
TRANSFORMS: dict[str, dict[str, Option]] = {
    "center": {},
    "scale": {
        "center": flag(default=True),
        "rescale": flag(default=True),
        "ddof": whole_number(0, lowest=0, highest=1),
    },
    "poly": {"degree": whole_number(1, lowest=1, highest=20), "raw": flag(default=False)},
    "bs": {
        "df": whole_number(None, lowest=1, highest=MAX_BASIS),
        "knots": _KNOTS,
        "degree": whole_number(3, lowest=0, highest=10),
        "include_intercept": flag(default=False),
        "lower_bound": _BOUND,
        "upper_bound": _BOUND,
    },
    "cr": {
        "df": whole_number(None, lowest=1, highest=MAX_BASIS),
        "knots": _KNOTS,
        "lower_bound": _BOUND,
        "upper_bound": _BOUND,
        "constraints": Option(None, lambda value: value == "center", '"center"'),
    },
}
SYNONYMS = {
    "standardize": "scale",
    "pmin": "minimum",
    "pmax": "maximum",
    "pd.cut": "cut",
    **{f"{module}.{name}": name for name in (*ELEMENTWISE, *PAIRWISE) for module in ("np", "numpy")},
}

_HINTS = {
    **dict.fromkeys(("factor", "as.factor", "ordered", "as.character"), "A factor is written C(x)."),
    "relevel": 'The reference level is chosen with C(x, ref="a").',
    **dict.fromkeys(("lo", "pspline"), "A penalised curve is written s(x)."),
    "t2": "A smooth surface is written te(x, z), or s(x) + s(z) + ti(x, z).",
    **dict.fromkeys(("ns", "rcs"), 'A natural cubic spline is written cr(x, df=4, constraints="center").'),
    "f": "Name the structure itself, as (1 | g), bym2(area) or rw2(t).",
    **dict.fromkeys(("besag", "car"), "The intrinsic CAR effect is written icar(area)."),
    "bym": "Use bym2(area).",
    "ln": "The natural logarithm is log(x).",
    "ifelse": "Use arithmetic on a comparison, as I((x > 0) * x).",
    "interaction": "An interaction is written a:b.",
    **dict.fromkeys(("min", "max", "clip", "np.clip"), "A cap is written minimum(x, 80), and a floor maximum(x, 18)."),
    **dict.fromkeys(("as.numeric", "as.integer"), "A comparison becomes a number as I(1 * (x > 0))."),
    "as.Date": 'A date is written date("2020-01-31").',
    **dict.fromkeys(("Sum", "Helmert", "Diff", "Poly"), "Factors have treatment coding only."),
}


def unknown_function(name: str, term_keywords: Collection[str] = ()) -> FormulaError:
    """Return the error for a call that cannot stand inside an expression."""
    if name == "cbind":
        return FormulaError("cbind() can only be the whole response.")
    if name in ("C", "offset", *term_keywords):
        return FormulaError(f"{name}() is a term, and cannot go inside an expression.")
    if name in _HINTS:
        return FormulaError(f"There is no function {name}(). {_HINTS[name]}")
    known = ["C", "I", "offset", "cut", *ELEMENTWISE, *PAIRWISE, *TRANSFORMS, *term_keywords]
    return FormulaError(f"There is no function {name}().{suggest(name, known)} The functions are {', '.join(known)}.")


def bind_options(
    name: str, options: Mapping[str, Option], positional: Sequence[Node], keywords: Mapping[str, Node]
) -> dict[str, Any]:
    """Check the arguments of a call to `name` against its options, and return the value of every option."""
    if len(positional) > len(options):
        raise FormulaError(f"{name}() was given too many arguments")
    given = dict(zip(options, positional, strict=False))
    for key, node in keywords.items():
        if key not in options:
            choice = f"Its options are {', '.join(options)}" if options else "It takes none"
            raise FormulaError(f"{name}() has no option {key}.{suggest(key, options)} {choice}")
        if key in given:
            raise FormulaError(f"{name}() was given {key} twice")
        given[key] = node

    values = {key: option.default for key, option in options.items()}
    for key, node in given.items():
        if not isinstance(node, Literal) or not options[key].accepts(node.value):
            raise FormulaError(f"{key} of {name}() must be {options[key].expected}, not {node.text}")
        values[key] = node.value
    return values


def transform_options(name: str, positional: Sequence[Node], keywords: Mapping[str, Node]) -> dict[str, Any]:
    """Return the options of a call to one of `TRANSFORMS`, whose first positional argument is what it transforms."""
    options = bind_options(name, TRANSFORMS[name], positional[1:], keywords)
    if not columns_of(positional[0]):
        raise FormulaError(f"{name}() needs a column")
    if name in ("bs", "cr"):
        options["df"] = _spline_df(name, options)
    return options


def _spline_df(name: str, options: Mapping[str, Any]) -> int:
    """Return the number of columns of bs() or cr(), from its df or its knots. If both are given, they must agree."""
    df = options["df"]
    knots = options["knots"]
    if df is None and knots is None:
        raise FormulaError(f"{name}() needs df= or knots=, as {name}(x, df=5)")
    least_df = _df_without_knots(name, options)
    if df is not None and df < least_df:
        raise FormulaError(f"df of this {name}() must be at least {least_df}")
    if knots is None:
        return df
    implied_df = least_df + len(knots)
    if df not in (None, implied_df):
        raise FormulaError(f"df={df} means {df - least_df} knots, but {len(knots)} are given. Leave df out")
    if not implied_df:
        raise FormulaError(f"This {name}() has no columns. Give it knots")
    return implied_df


def _df_without_knots(name: str, options: Mapping[str, Any]) -> int:
    """Return the number of columns that bs() or cr() has without any inner knot."""
    if name == "bs":
        return options["degree"] + int(options["include_intercept"])
    return 1 if options["constraints"] else 2


def n_inner_knots(spline: Apply) -> int:
    """Return the number of knots of bs() or cr() between its two bounds."""
    return spline.option("df") - _df_without_knots(spline.function, dict(spline.options))


def is_basis(node: Node) -> TypeGuard[Apply]:
    """Tell whether an expression gives an array of (columns, rows), and not one number for each row."""
    return isinstance(node, Apply) and node.function in ("poly", "bs", "cr", "smooth")


def suffixes(node: Node) -> list[str]:
    """Return what follows the name of a numeric factor in the name of each of its columns."""
    if not is_basis(node):
        return [""]
    if node.function == "poly":
        return [f"[{power}]" for power in range(1, node.option("degree") + 1)]
    if node.function == "smooth":
        return [f"[{j}]" for j in range(_SPLINES_IN_A_ROW ** len(node.arguments))]
    df = node.option("df")
    return [f"[{j}]" for j in range(df)] if df > 1 else [""]
