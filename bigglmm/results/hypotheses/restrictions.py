"""Linear hypotheses, read from text or taken as matrices."""

from __future__ import annotations

import re
from typing import Any

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.errors import BigGLMMError, suggest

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
        try:
            is_pair = isinstance(hypothesis, tuple) and len(hypothesis) == 2 and np.ndim(hypothesis[0])
            matrix, values = hypothesis if is_pair else (hypothesis, 0.0)
            R, q = np.atleast_2d(np.asarray(matrix, float)), np.asarray(values, float)
        except (TypeError, ValueError):
            raise BigGLMMError(
                'A hypothesis is text, as "a = 0, b = c"; a list of such texts; or a matrix of numbers.'
            ) from None
    if R.shape[1] != len(names) or not len(R) or not R.any(axis=1).all() or np.size(q) not in (1, len(R)):
        raise BigGLMMError(f"A hypothesis needs rows of {len(names)} weights, one for each coefficient, not all 0.")
    return R, np.broadcast_to(np.ravel(q), len(R))
