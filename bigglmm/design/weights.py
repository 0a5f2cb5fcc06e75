"""The arguments `freq_weights` and `var_weights`, each of which is a column's name or an expression.

A column may have any name, even n/2. So a fit decides once which is meant, and keeps an expression as I(...).
"""

from __future__ import annotations

import re

from bigglmm.errors import BigGLMMError
from bigglmm.formula.bands import is_cut
from bigglmm.formula.expressions import parse_expression
from bigglmm.formula.nodes import Column, Node, columns_of, stateful_in
from bigglmm.formula.tokens import Tokens

_OPERATOR = re.compile(r"[-+*/^%<>=(`]")


def may_be_expression(text: str) -> bool:
    """Tell whether some text has an operator, a call or backquotes."""
    return bool(_OPERATOR.search(text))


def _is_marked(text: str) -> bool:
    return text.startswith("I(") and text.endswith(")")


def mark_as_expression(text: str) -> str:
    """Return an expression in the form in which it is kept."""
    return text if _is_marked(text) else f"I({text})"


def parse_weights(text: str) -> Node:
    """Parse an expression that gives each row's weight."""
    tokens = Tokens(text, "expression of the weights")
    node = parse_expression(tokens)
    tokens.expect_end()
    if not columns_of(node) or stateful_in(node) or is_cut(node):
        raise BigGLMMError(f"The weights {text!r} must be numbers that each row's columns give, as 1 / se^2.")
    return node


def weights_node(text: str | None) -> Node | None:
    """Return the expression of weights as they are kept, or None if there are none."""
    if text is None:
        return None
    return parse_weights(text) if _is_marked(text) else Column(text)
