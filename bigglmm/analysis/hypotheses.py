"""Wald tests and contrasts, returned as statsmodels' result objects."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING, Any

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.errors import BigGLMMError, suggest
from bigglmm.limits import MAX_DENSE_COEFFICIENTS
from bigglmm.system.solution import Solution

if TYPE_CHECKING:
    from statsmodels.stats.contrast import ContrastResults, WaldTestResults

_NUMBER = re.compile(r"(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")


def _tokens(text: str, names: list[str]) -> list[str | Floats]:
    """Symbols, and linear forms whose last element is their constant."""
    present = sorted((j for j, name in enumerate(names) if name in text), key=lambda j: -len(names[j]))
    tokens: list[str | Floats] = []
    while text := text.lstrip():
        form, size = np.zeros(len(names) + 1), 1
        named = (j for j in present if text.startswith(names[j]) and not re.match(r"[\w\[:]", text[len(names[j]) :]))
        if (j := next(named, None)) is not None:
            form[j], size = 1, len(names[j])
        elif match := _NUMBER.match(text):
            form[-1], size = float(match[0]), match.end()
        elif text[0] not in "+-*/=,()":
            word = re.split(r"[\s=,+*]", text)[0]
            raise BigGLMMError(f"The hypothesis has {word!r}, which is no coefficient.{suggest(word, names[:5000])}")
        tokens.append(form if j is not None or match else text[0])
        text = text[size:]
    return tokens[::-1]


def _accept(tokens: list[str | Floats], symbols: str) -> str:
    return str(tokens.pop()) if tokens and isinstance(tokens[-1], str) and tokens[-1] in symbols else ""


def _operand(tokens: list[str | Floats]) -> Floats:
    if sign := _accept(tokens, "+-"):
        return _operand(tokens) * (1 if sign == "+" else -1)
    if _accept(tokens, "("):
        inner = _sum(tokens)
        if _accept(tokens, ")"):
            return inner
    elif tokens and not isinstance(tokens[-1], str):
        return np.asarray(tokens.pop())
    raise ValueError


def _sum(tokens: list[str | Floats]) -> Floats:
    total, sign = np.zeros(1), "+"
    while sign:
        term = _operand(tokens)
        while symbol := _accept(tokens, "*/"):
            other = _operand(tokens)
            if symbol == "*" and other[:-1].any():
                term, other = other, term
            if other[:-1].any() or (symbol == "/" and not other[-1]):
                raise ValueError
            term = term * other[-1] if symbol == "*" else term / other[-1]
        total, sign = total + term * (1 if sign == "+" else -1), _accept(tokens, "+-")
    return total


def _parse(text: str, names: list[str]) -> list[Floats]:
    tokens, rows = _tokens(text, names), []
    try:
        while tokens:
            sides = [_sum(tokens)]
            while _accept(tokens, "="):
                _accept(tokens, "=")
                sides.append(_sum(tokens))
            rows += [a - b for a, b in zip(sides, sides[1:], strict=False)] or sides
            if tokens and not _accept(tokens, ","):
                raise ValueError
    except (ValueError, RecursionError):
        raise BigGLMMError(f'{text!r} is not a linear hypothesis. Write it as "a = 0, b - 2 * c = 1".') from None
    return rows


def restrictions(hypothesis: Any, names: list[str]) -> tuple[Floats, Floats]:
    """R and q of R beta = q, from text, a matrix, or a pair of them."""
    texts = [hypothesis] if isinstance(hypothesis, str) else hypothesis
    if isinstance(texts, list | tuple) and all(isinstance(text, str) for text in texts):
        rows = np.array([row for text in texts for row in _parse(text, names)]).reshape(-1, len(names) + 1)
        R, q = rows[:, :-1], -rows[:, -1]
    else:
        R, q = (
            hypothesis
            if isinstance(hypothesis, tuple) and len(hypothesis) == 2 and np.ndim(hypothesis[0])
            else (hypothesis, np.zeros(1))
        )
        R = np.atleast_2d(np.asarray(R, float))
    if R.shape[1] != len(names) or not len(R) or not R.any(axis=1).all() or np.size(q) not in (1, len(R)):
        raise BigGLMMError(f"A hypothesis needs rows of {len(names)} weights, one for each coefficient, not all 0.")
    return R, np.broadcast_to(np.ravel(q), len(R))


def _contrast(solution: Solution, R: Floats) -> tuple[Floats, Floats]:
    used = R.any(axis=0)
    if not np.isfinite(solution.params[used]).all():
        raise BigGLMMError("The hypothesis uses an infinite coefficient, which has no Wald test. Leave it out.")
    return R[:, used] @ solution.params[used], R[:, used] @ solution.contrasts(R.T)[used]


def _chi_square(gap: Floats, covariance: Floats) -> tuple[float, int]:
    if not np.isfinite(covariance).all():
        return np.nan, len(gap)
    scale = np.sqrt(covariance.diagonal())
    values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    keep = values > 1e-12 * values.max()
    return float(((vectors.T @ (gap / scale))[keep] ** 2 / values[keep]).sum()), int(keep.sum())


def t_test(solution: Solution, hypothesis: object) -> ContrastResults:
    from statsmodels.stats.contrast import ContrastResults

    R, q = restrictions(hypothesis, solution.names)
    effect, covariance = _contrast(solution, R)
    sd = np.sqrt(covariance.diagonal())
    return ContrastResults(effect=effect, statistic=(effect - q) / sd, sd=sd, df_denom=np.inf, distribution="norm")


def wald_test(solution: Solution, hypothesis: object) -> ContrastResults:
    from statsmodels.stats.contrast import ContrastResults

    R, q = restrictions(hypothesis, solution.names)
    effect, covariance = _contrast(solution, R)
    statistic, df = _chi_square(effect - q, covariance)
    return ContrastResults(chi2=statistic, df_denom=df, statistic=statistic, distribution="chi2", distargs=(df,))


def wald_test_terms(solution: Solution) -> WaldTestResults:
    import pandas as pd
    from scipy.special import chdtrc
    from statsmodels.stats.contrast import WaldTestResults

    rows = {}
    for term, span in solution.model.design.parts.terms.items():
        own = np.flatnonzero(
            (solution.shown >= span.start) & (solution.shown < span.stop) & np.isfinite(solution.params)
        )
        if len(own):
            statistic, df = np.nan, len(own)
            if len(own) <= MAX_DENSE_COEFFICIENTS:
                R = np.zeros((len(own), len(solution.names)))
                R[np.arange(len(own)), own] = 1
                statistic, df = _chi_square(*_contrast(solution, R))
            rows[term] = {"statistic": statistic, "pvalue": float(chdtrc(df, statistic)), "df_constraint": df}
    return WaldTestResults(None, "chi2", None, table=pd.DataFrame.from_dict(rows, orient="index"))
