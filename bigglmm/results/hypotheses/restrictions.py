"""Linear hypotheses R beta = q, read from text or taken as matrices.

The text is parsed by recursive descent. Each expression's value is a linear form: an array with a multiplier for each
coefficient, and then a constant.
"""

from __future__ import annotations

import re
from collections import deque
from itertools import pairwise
from typing import Any

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.errors import BigGLMMError, suggest

_NUMBER = re.compile(r"(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_CONTINUES_NAME = re.compile(r"[\w\[:]")
_SYMBOLS = "+-*/=,()"
_MAX_SUGGESTED = 5000  # names, among which the closest to an unknown one is sought


class _NotLinear(Exception):
    """The text is no list of linear equations."""


def _tokenize(text: str, names: list[str]) -> deque[str | Floats]:
    """Return the text's symbols, and the linear forms of its names and numbers. The longest name that fits wins."""
    candidates = sorted((j for j, name in enumerate(names) if name in text), key=lambda j: -len(names[j]))
    tokens: deque[str | Floats] = deque()
    while text := text.lstrip():
        named = [j for j in candidates if text.startswith(names[j]) and not _CONTINUES_NAME.match(text, len(names[j]))]
        number = _NUMBER.match(text)
        form = np.zeros(len(names) + 1)
        if named:
            form[named[0]] = 1
            tokens.append(form)
            text = text[len(names[named[0]]) :]
        elif number:
            form[-1] = float(number[0])
            tokens.append(form)
            text = text[number.end() :]
        elif text[0] in _SYMBOLS:
            tokens.append(text[0])
            text = text[1:]
        else:
            word = re.split(r"[\s=,+*]", text)[0]
            suggestion = suggest(word, names[:_MAX_SUGGESTED])
            raise BigGLMMError(f"The hypothesis has {word!r}, which is no coefficient.{suggestion}")
    return tokens


def _is_constant(form: Floats) -> bool:
    return not form[:-1].any()


class _HypothesisParser:
    """Each method takes one part of the grammar off the front of the tokens, and returns its value."""

    def __init__(self, tokens: deque[str | Floats]) -> None:
        self._tokens = tokens

    def equations(self) -> list[Floats]:
        """Parse equations between commas, into forms that they set to 0. An expression by itself is set to 0."""
        forms = []
        while self._tokens:
            sides = [self._sum()]
            while self._accept("="):
                self._accept("=")  # == means the same
                sides.append(self._sum())
            forms += [left - right for left, right in pairwise(sides)] or sides
            if self._tokens and not self._accept(","):
                raise _NotLinear
        return forms

    def _accept(self, symbols: str) -> str:
        """Take and return the next token if it is one of these symbols, and otherwise return no text."""
        if self._tokens and isinstance(self._tokens[0], str) and self._tokens[0] in symbols:
            return str(self._tokens.popleft())
        return ""

    def _sum(self) -> Floats:
        total = self._product()
        while sign := self._accept("+-"):
            term = self._product()
            total = total + term if sign == "+" else total - term
        return total

    def _product(self) -> Floats:
        """Parse operands between * and /. To stay linear, a product needs a constant factor, or a constant divisor."""
        product = self._operand()
        while symbol := self._accept("*/"):
            operand = self._operand()
            if symbol == "*" and _is_constant(operand):
                product = product * operand[-1]
            elif symbol == "*" and _is_constant(product):
                product = operand * product[-1]
            elif symbol == "/" and _is_constant(operand) and operand[-1]:
                product = product / operand[-1]
            else:
                raise _NotLinear
        return product

    def _operand(self) -> Floats:
        if self._accept("+"):
            return self._operand()
        if self._accept("-"):
            return -self._operand()
        if self._accept("("):
            inner = self._sum()
            if not self._accept(")"):
                raise _NotLinear
            return inner
        if not self._tokens or isinstance(self._tokens[0], str):
            raise _NotLinear
        return np.asarray(self._tokens.popleft())


def _from_texts(texts: list[str], names: list[str]) -> tuple[Floats, Floats]:
    """Return R and q of the equations in some texts. `names` are the coefficients', in the order of R's columns."""
    forms = []
    for text in texts:
        try:
            forms += _HypothesisParser(_tokenize(text, names)).equations()
        except (_NotLinear, RecursionError):
            raise BigGLMMError(f'{text!r} is not a linear hypothesis. Write it as "a = 0, b - 2 * c = 1".') from None
    matrix = np.array(forms).reshape(-1, len(names) + 1)
    return matrix[:, :-1], -matrix[:, -1]


def _from_matrices(hypothesis: Any) -> tuple[Floats, Floats]:
    """Return R and q from the pair (R, q), or from R alone, for which q is 0."""
    try:
        is_pair = isinstance(hypothesis, tuple) and len(hypothesis) == 2 and np.ndim(hypothesis[0]) > 0
        R, q = hypothesis if is_pair else (hypothesis, 0.0)
        return np.atleast_2d(np.asarray(R, float)), np.asarray(q, float)
    except (TypeError, ValueError):
        raise BigGLMMError(
            'A hypothesis is text, as "a = 0, b = c"; a list of such texts; or a matrix of numbers.'
        ) from None


def restrictions(hypothesis: Any, names: list[str]) -> tuple[Floats, Floats]:
    """Return R and q, from text, a list of texts, the matrix R alone, or the pair (R, q)."""
    texts = [hypothesis] if isinstance(hypothesis, str) else hypothesis
    if isinstance(texts, list | tuple) and all(isinstance(text, str) for text in texts):
        R, q = _from_texts(list(texts), names)
    else:
        R, q = _from_matrices(hypothesis)
    if R.shape[1] != len(names) or not len(R) or not R.any(axis=1).all() or np.size(q) not in (1, len(R)):
        raise BigGLMMError(f"A hypothesis needs rows of {len(names)} weights, one for each coefficient, not all 0.")
    return R, np.broadcast_to(np.ravel(q), len(R))
