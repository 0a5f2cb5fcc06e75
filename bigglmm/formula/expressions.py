"""The parser of arithmetic and conditions: the inside of I(), the response, and `where`."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager

import numpy as np

from bigglmm.formula import functions
from bigglmm.formula.functions import Misuse, is_number
from bigglmm.formula.nodes import Apply, Column, Literal, Node
from bigglmm.formula.tokens import Token, Tokens
from bigglmm.limits import MAX_EXPRESSION_DEPTH

COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")

_NOT, _COMPARE, _SIGN, _POWER = 3, 4, 7, 8
_BINDING = {
    **dict.fromkeys(("or", "|", "||"), 1),
    **dict.fromkeys(("and", "&", "&&"), 2),
    **dict.fromkeys((*COMPARISONS, "in", "not"), _COMPARE),
    **dict.fromkeys(("+", "-"), 5),
    **dict.fromkeys(("*", "/", "//", "%"), 6),
    **dict.fromkeys(("**", "^"), _POWER),
}
_CANONICAL = {"|": "or", "||": "or", "&": "and", "&&": "and", "^": "**"}
_TRUTH = {"True": True, "TRUE": True, "true": True, "False": False, "FALSE": False, "false": False}
_DATE = re.compile(r"[0-9]{4}-[0-9]{2}-[0-9]{2}(?:[T ][0-9]{2}:[0-9]{2}(?::[0-9]{2}(?:\.[0-9]{1,6})?)?)?")


def read_date(text: str) -> np.datetime64 | None:
    try:
        return np.datetime64(text) if _DATE.fullmatch(text) else None
    except ValueError:
        return None


@contextmanager
def located(tokens: Tokens, token: Token) -> Iterator[None]:
    try:
        yield
    except Misuse as error:
        raise tokens.fault(str(error), token) from None


def _apply(
    tokens: Tokens, start: int, function: str, *arguments: Node, options: dict[str, object] | None = None
) -> Apply:
    depth = 1 + max((a.depth for a in arguments if isinstance(a, Apply)), default=0)
    if depth > MAX_EXPRESSION_DEPTH:
        raise tokens.fault(f"It chains more than {MAX_EXPRESSION_DEPTH} operations, which is the limit")
    for argument in arguments:
        if functions.is_basis(argument):
            raise tokens.fault(f"{argument.text} gives several columns, so it must be a term of its own")
        if isinstance(argument, Literal) and isinstance(argument.value, tuple):
            raise tokens.fault("A list can only follow `in` or knots=", tokens.items[start])
    return Apply(function, arguments, tuple((options or {}).items()), tokens.since(start), depth)


def expression(tokens: Tokens, binding: int = 0) -> Node:
    """Everything whose operators bind more tightly than `binding`."""
    with tokens.nested():
        start = tokens.index
        left = _operand(tokens)
        compared: Node | None = None
        while _BINDING.get(tokens.peek().text, 0) > binding:
            symbol = tokens.take().text
            if symbol in ("in", "not"):
                left = _membership(tokens, start, left, negated=symbol == "not")
                continue
            level = _BINDING[symbol]
            right = expression(tokens, _SIGN - 1 if level == _POWER else level)
            if level == _COMPARE and compared is not None:  # a < x < b
                left = _apply(tokens, start, "and", left, _apply(tokens, start, symbol, compared, right))
            else:
                left = _apply(tokens, start, _CANONICAL.get(symbol, symbol), left, right)
            compared = right if level == _COMPARE else None
        return left


def _membership(tokens: Tokens, start: int, left: Node, negated: bool) -> Node:
    if negated and not tokens.accept("in"):
        raise tokens.fault("'not' goes before a condition, or before 'in'")
    token = tokens.peek()
    values = _operand(tokens)
    if not isinstance(values, Literal):
        raise tokens.fault('A list of values must follow `in`, as ["a", "b"]', token)
    listed = values.value if isinstance(values.value, tuple) else (values.value,)
    test = _apply(tokens, start, "in", left, options={"values": listed})
    return _apply(tokens, start, "not", test) if negated else test


def _operand(tokens: Tokens) -> Node:
    start, token = tokens.index, tokens.peek()
    if tokens.accept("not", "!"):
        return _apply(tokens, start, "not", expression(tokens, _NOT))
    if tokens.accept("-", "+"):
        inner = expression(tokens, _SIGN)
        if token.text == "+":
            return inner
        if isinstance(inner, Literal) and is_number(inner.value):
            return Literal(-inner.value)
        return _apply(tokens, start, "negative", inner)
    if tokens.accept("["):
        return _listed(tokens, token, [])
    if tokens.accept("("):
        inner = expression(tokens)
        if tokens.accept(","):
            return _listed(tokens, token, [inner])
        tokens.close(token)
        return inner
    return atom(tokens)


def _listed(tokens: Tokens, opening: Token, items: list[Node]) -> Literal:
    while tokens.peek().text not in ("]", ")"):
        items.append(expression(tokens))
        if not tokens.accept(","):
            break
    tokens.close(opening)
    values = [item.value for item in items if isinstance(item, Literal) and not isinstance(item.value, tuple)]
    if len(values) < len(items):
        raise tokens.fault("A list can hold only numbers, dates or quoted text", opening)
    return Literal(tuple(values))


def atom(tokens: Tokens) -> Node:
    """A column, a constant or a call."""
    if tokens.peek().kind in ("symbol", "end"):
        raise tokens.unexpected()
    start, token = tokens.index, tokens.take()
    with located(tokens, token):
        if token.kind == "number":
            if not math.isfinite(float(token.text)):
                raise Misuse("This number is too large")
            return Literal(int(token.text) if token.text.isdigit() and len(token.text) <= 76 else float(token.text))
        if token.kind == "date":
            return _date(token.text)
        if token.kind == "string":
            return Literal(re.sub(r"\\([\\'\"])", r"\1", token.text[1:-1]))
        if token.kind == "quoted":
            return Column(token.text[1:-1])
        if tokens.peek().text == "(":
            return _call(tokens, start, functions.SYNONYMS.get(token.text, token.text))
    if token.text == "np.pi":
        return Literal(math.pi)
    return Literal(_TRUTH[token.text]) if token.text in _TRUTH else Column(token.text)


def _date(text: str) -> Literal:
    if (date := read_date(text)) is None:
        raise Misuse(f"{text!r} is not a date. Dates are written 2020-01-31")
    return Literal(date)


def arguments(
    tokens: Tokens, readers: Mapping[str, Callable[[], Node]] | None = None
) -> tuple[list[Node], dict[str, Node]]:
    """The bracketed arguments of a call. readers: by name, for those that are no plain expression."""
    opening = tokens.take()
    positional: list[Node] = []
    keywords: dict[str, Node] = {}
    while tokens.peek().text != ")":
        token = tokens.peek()
        if token.kind == "name" and tokens.peek(1).text == "=":
            if token.text in keywords:
                raise tokens.fault(f"{token.text} is given twice")
            tokens.index += 2
            keywords[token.text] = readers[token.text]() if readers and token.text in readers else expression(tokens)
        elif keywords:
            raise tokens.fault("An argument without a name cannot follow one with a name")
        else:
            positional.append(expression(tokens))
        if not tokens.accept(","):
            break
    tokens.close(opening)
    return positional, keywords


def _call(tokens: Tokens, start: int, name: str) -> Node:
    if name == "c":  # R's spelling of a list
        return _listed(tokens, tokens.take(), [])
    if name not in (*functions.ELEMENTWISE, *functions.TRANSFORMS, "I", "Q", "date"):
        raise Misuse(functions.unknown(name, tokens.terms))
    positional, keywords = arguments(tokens)
    if not positional:
        equality = " Equality is written ==" if keywords else ""
        raise Misuse(f"{name}() needs something to work on, as {name}(x).{equality}")
    first = positional[0]
    if name in functions.TRANSFORMS:
        return _apply(tokens, start, name, first, options=functions.transform_options(name, positional, keywords))
    functions.bind(name, {}, positional[1:], keywords)
    if name in ("Q", "date"):
        if not isinstance(first, Literal) or not isinstance(first.value, str):
            raise Misuse(f"{name}() takes quoted text")
        return Column(first.value) if name == "Q" else _date(first.value)
    return first if name == "I" else _apply(tokens, start, name, first)


def parse_condition(text: str) -> Node:
    tokens = Tokens(text, "where condition")
    node = expression(tokens)
    tokens.finish()
    return node
