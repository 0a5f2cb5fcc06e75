"""The parser of arithmetic and conditions: the inside of I(), the response, and `where`.

It climbs by precedence (Pratt, 1973). Each function reads from the cursor, and leaves it after what it has read.
"""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from bigglmm.formula import bands, functions
from bigglmm.formula.functions import is_number
from bigglmm.formula.nodes import Apply, Column, Literal, Node
from bigglmm.formula.tokens import FormulaError, Token, Tokens
from bigglmm.limits import MAX_EXPRESSION_DEPTH

# These are the precedences, as in Python. A higher one binds more tightly.
_OR, _AND, _NOT, _COMPARISON, _SUM, _PRODUCT, _SIGN, _POWER = range(1, 9)
_BINARY_PRECEDENCE = {
    **dict.fromkeys(("or", "|", "||"), _OR),
    **dict.fromkeys(("and", "&", "&&"), _AND),
    **dict.fromkeys(("<", "<=", ">", ">=", "==", "!=", "in", "not"), _COMPARISON),
    **dict.fromkeys(("+", "-"), _SUM),
    **dict.fromkeys(("*", "/", "//", "%"), _PRODUCT),
    **dict.fromkeys(("**", "^"), _POWER),
}
_CANONICAL_OPERATORS = {"|": "or", "||": "or", "&": "and", "&&": "and", "^": "**"}
_TRUTH_VALUES = {"True": True, "TRUE": True, "true": True, "False": False, "FALSE": False, "false": False}
_ISO_DATE = re.compile(r"[0-9]{4}-[0-9]{2}-[0-9]{2}(?:[T ][0-9]{2}:[0-9]{2}(?::[0-9]{2}(?:\.[0-9]{1,6})?)?)?")
_ESCAPE = re.compile(r"\\([\\'\"])")
_MAX_EXACT_DIGITS = 76  # of Arrow's widest decimal, and so of any id that a column can hold


class CallArguments(NamedTuple):
    """The arguments between the brackets of a call."""

    positional: list[Node]
    keywords: dict[str, Node]


def read_date(text: str) -> np.datetime64 | None:
    """Return the date or time that some text gives in ISO form, or None if it gives none."""
    if not _ISO_DATE.fullmatch(text):  # NumPy would also take "today", "NaT" and a bare year
        return None
    try:
        return np.datetime64(text)
    except ValueError:
        return None


def parse_condition(text: str) -> Node:
    """Parse the `where` of a source."""
    tokens = Tokens(text, "where condition")
    node = parse_expression(tokens)
    tokens.expect_end()
    return node


def parse_expression(tokens: Tokens, above: int = 0) -> Node:
    """Parse as far as the operators have a precedence above the given one."""
    with tokens.nested():
        start = tokens.index
        left = _parse_operand(tokens)
        last_compared: Node | None = None
        while _BINARY_PRECEDENCE.get(tokens.peek().text, 0) > above:
            symbol = tokens.take().text
            if symbol in ("in", "not"):
                left = _parse_membership(tokens, start, left, negated=symbol == "not")
                continue
            precedence = _BINARY_PRECEDENCE[symbol]
            # A power groups to the right, and its exponent may have a sign.
            right = parse_expression(tokens, above=_PRODUCT if precedence == _POWER else precedence)
            if precedence == _COMPARISON and last_compared is not None:  # a < x < b means a < x and x < b
                comparison = _apply(tokens, start, symbol, last_compared, right)
                left = _apply(tokens, start, "and", left, comparison)
            else:
                left = _apply(tokens, start, _CANONICAL_OPERATORS.get(symbol, symbol), left, right)
            last_compared = right if precedence == _COMPARISON else None
        return left


def _apply(
    tokens: Tokens, start: int, function: str, *arguments: Node, options: dict[str, object] | None = None
) -> Apply:
    """Return the node of an operation whose text runs from token number `start` to the cursor."""
    depth = 1 + max((argument.depth for argument in arguments if isinstance(argument, Apply)), default=0)
    if depth > MAX_EXPRESSION_DEPTH:
        raise tokens.error(f"It chains more than {MAX_EXPRESSION_DEPTH} operations, which is the limit")
    for argument in arguments:
        if functions.is_basis(argument):
            raise tokens.error(f"{argument.text} gives several columns, so it must be a term of its own")
        if bands.is_cut(argument):
            raise tokens.error(f"{argument.text} is a factor, so it cannot go inside an expression")
        if is_list(argument):
            raise tokens.error(
                "A list can only follow `in` or knots=, or give the breaks of cut()", tokens.items[start]
            )
    return Apply(function, arguments, tuple((options or {}).items()), tokens.text_since(start), depth)


def is_list(node: Node) -> bool:
    return isinstance(node, Literal) and isinstance(node.value, tuple)


def _parse_membership(tokens: Tokens, start: int, left: Node, *, negated: bool) -> Node:
    """Parse the rest of `x in [...]` or `x not in [...]`, whose first word after x has been taken."""
    if negated and not tokens.accept("in"):
        raise tokens.error("'not' goes before a condition, or before 'in'")
    token = tokens.peek()
    listed = _parse_operand(tokens)
    if not isinstance(listed, Literal):
        raise tokens.error('A list of values must follow `in`, as ["a", "b"]', token)
    values = listed.value if is_list(listed) else (listed.value,)
    test = _apply(tokens, start, "in", left, options={"values": values})
    return _apply(tokens, start, "not", test) if negated else test


def _parse_operand(tokens: Tokens) -> Node:
    """Parse a negation, a signed expression, a list, an expression in brackets, or an atom."""
    start = tokens.index
    token = tokens.peek()
    if tokens.accept("not", "!"):
        return _apply(tokens, start, "not", parse_expression(tokens, above=_NOT))
    if tokens.accept("+"):
        return parse_expression(tokens, above=_SIGN)
    if tokens.accept("-"):
        inner = parse_expression(tokens, above=_SIGN)
        if isinstance(inner, Literal) and is_number(inner.value):
            return Literal(-inner.value)
        return _apply(tokens, start, "negative", inner)
    if tokens.accept("["):
        return _parse_list(tokens, token, [])
    if tokens.accept("("):
        inner = parse_expression(tokens)
        if tokens.accept(","):
            return _parse_list(tokens, token, [inner])
        tokens.close(token)
        return inner
    return parse_atom(tokens)


def _parse_list(tokens: Tokens, opening: Token, items: list[Node]) -> Literal:
    """Parse the rest of a list of constants, whose opening bracket and first `items` have been taken."""
    while tokens.peek().text not in ("]", ")"):
        items.append(parse_expression(tokens))
        if not tokens.accept(","):
            break
    tokens.close(opening)
    values = [item.value for item in items if isinstance(item, Literal) and not is_list(item)]
    if len(values) < len(items):
        raise tokens.error("A list can hold only numbers, dates or quoted text", opening)
    return Literal(tuple(values))


def parse_atom(tokens: Tokens) -> Node:
    """Parse a column, a constant or a call."""
    if tokens.peek().kind in ("symbol", "end"):
        raise tokens.unexpected()
    start = tokens.index
    token = tokens.take()
    with tokens.errors_at(token):
        if token.kind == "number":
            return _number_literal(token.text)
        if token.kind == "date":
            return _date_literal(token.text)
        if token.kind == "string":
            return Literal(_ESCAPE.sub(r"\1", token.text[1:-1]))
        if token.kind == "quoted":
            return Column(token.text[1:-1])
        if tokens.peek().text == "(":
            return _parse_call(tokens, start, functions.SYNONYMS.get(token.text, token.text))
    if token.text == "np.pi":
        return Literal(math.pi)
    if token.text in _TRUTH_VALUES:
        return Literal(_TRUTH_VALUES[token.text])
    return Column(token.text)


def _number_literal(text: str) -> Literal:
    """Return a number, which stays an integer if it is written as one, so that a long id compares exactly."""
    if not math.isfinite(float(text)):
        raise FormulaError("This number is too large")
    if text.isdigit() and len(text) <= _MAX_EXACT_DIGITS:
        return Literal(int(text))
    return Literal(float(text))


def _date_literal(text: str) -> Literal:
    date = read_date(text)
    if date is None:
        raise FormulaError(f"{text!r} is not a date. Dates are written 2020-01-31")
    return Literal(date)


def parse_arguments(tokens: Tokens, parsers: Mapping[str, Callable[[], Node]] | None = None) -> CallArguments:
    """Parse the bracketed arguments of a call. `parsers` reads, by name, those that are no plain expression."""
    opening = tokens.take()
    positional: list[Node] = []
    keywords: dict[str, Node] = {}
    while tokens.peek().text != ")":
        if tokens.peek().kind == "name" and tokens.peek(1).text == "=":
            key = tokens.peek().text
            if key in keywords:
                raise tokens.error(f"{key} is given twice")
            tokens.take()
            tokens.take()
            keywords[key] = parsers[key]() if parsers and key in parsers else parse_expression(tokens)
        elif keywords:
            raise tokens.error("An argument without a name cannot follow one with a name")
        else:
            positional.append(parse_expression(tokens))
        if not tokens.accept(","):
            break
    tokens.close(opening)
    return CallArguments(positional, keywords)


def _parse_call(tokens: Tokens, start: int, name: str) -> Node:
    """Parse a call whose name has been taken."""
    if name == "c":  # R's spelling of a list
        return _parse_list(tokens, tokens.take(), [])
    if name not in (*functions.ELEMENTWISE, *functions.PAIRWISE, *functions.TRANSFORMS, "cut", "I", "Q", "date"):
        raise functions.unknown_function(name, tokens.term_keywords)
    positional, keywords = parse_arguments(tokens)
    if not positional:
        hint = " Equality is written ==" if keywords else ""
        raise FormulaError(f"{name}() needs something to work on, as {name}(x).{hint}")

    argument = positional[0]
    if name in functions.TRANSFORMS:
        options = functions.transform_options(name, positional, keywords)
        return _apply(tokens, start, name, argument, options=options)
    if name == "cut":
        return _apply(tokens, start, name, argument, options=bands.cut_options(positional, keywords))
    if name in functions.PAIRWISE:
        if len(positional) != 2 or keywords:
            raise FormulaError(f"{name}() takes two values, as {name}(x, 50)")
        return _apply(tokens, start, name, *positional)
    functions.bind_options(name, {}, positional[1:], keywords)  # the others have no options, so this refuses any
    if name == "I":
        return argument
    if name in functions.ELEMENTWISE:
        return _apply(tokens, start, name, argument)
    if not isinstance(argument, Literal) or not isinstance(argument.value, str):
        raise FormulaError(f"{name}() takes quoted text")
    return Column(argument.value) if name == "Q" else _date_literal(argument.value)
