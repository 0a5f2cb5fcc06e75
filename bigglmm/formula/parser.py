"""The algebra of terms (Wilkinson and Rogers, 1973), with patsy's rules for the intercept."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace

from bigglmm.formula import random, smooths
from bigglmm.formula.expressions import arguments, atom, expression, located
from bigglmm.formula.functions import Misuse, Option, bind, is_basis, unknown
from bigglmm.formula.nodes import Apply, Column, Literal, Node, columns_of
from bigglmm.formula.terms import Choices, Factor, Formula, Kinds, RandomTerm, SmoothTerm, Term, term_name
from bigglmm.formula.tokens import Token, Tokens
from bigglmm.limits import MAX_INTERACTION, MAX_TERMS

_REFERENCE = {"ref": Option(None, lambda value: not isinstance(value, tuple), 'a level, as "a" or 2')}
_TOO_MANY = f"It expands to more than {MAX_TERMS:,} terms, which is the limit"


class _Tokens(Tokens):
    """With the kinds of random term that the formula may name."""

    def __init__(self, text: str, kinds: Kinds) -> None:
        named = (keyword for keyword, kind in kinds.items() if kind.arguments or keyword == "iid")
        super().__init__(text, "formula", (*smooths.KEYWORDS, *named))
        self.kinds = kinds


@dataclass(frozen=True)
class _Sum:
    """intercept: True for 1, False for 0 or -1, None if neither was written."""

    terms: tuple[Term, ...] = ()
    intercept: bool | None = None
    offsets: tuple[Node, ...] = ()
    random: tuple[RandomTerm, ...] = ()

    def with_intercept(self) -> tuple[Term, ...]:
        return self.terms if self.intercept is False else ((), *self.terms)

    def plain(self, use: str) -> tuple[Term, ...]:
        for term in (term for term in self.random if isinstance(term, SmoothTerm)):
            raise Misuse(f"{term.name} cannot be {use}. Add it on its own with +, and let it vary by s(x, by=g)")
        if self.offsets or self.random:
            name = self.random[0].name if self.random else "An offset"
            raise Misuse(f"{name} cannot be {use}. Add it on its own with +")
        return self.terms


def _unique(terms: Iterable[Term]) -> tuple[Term, ...]:
    found: dict[frozenset[Factor], Term] = {}
    for term in terms:
        found.setdefault(frozenset(term), term)
        if len(found) > MAX_TERMS:
            raise Misuse(_TOO_MANY)
        if len(term) > MAX_INTERACTION:
            raise Misuse(f"An interaction has more than {MAX_INTERACTION} factors, which is the limit")
    return tuple(found.values())


def _interact(left: tuple[Term, ...], right: tuple[Term, ...]) -> tuple[Term, ...]:
    if len(left) * len(right) > 20 * MAX_TERMS:
        raise Misuse(_TOO_MANY)
    return _unique(tuple(dict.fromkeys(a + b)) for a in left for b in right)


def _sum(tokens: _Tokens) -> _Sum:
    terms: dict[frozenset[Factor], Term] = {}
    total = _Sum()
    with tokens.nested():
        sign: Token | None = tokens.accept("+", "-") or tokens.peek()._replace(text="+")
        while sign is not None:
            negative = sign.text == "-"
            while further := tokens.accept("+", "-"):
                negative ^= further.text == "-"
            part = _product(tokens)
            with located(tokens, sign):
                if negative:
                    for term in part.plain("subtracted"):
                        terms.pop(frozenset(term), None)
                else:
                    for term in part.terms:
                        terms.setdefault(frozenset(term), term)
                total = _Sum(
                    (),
                    total.intercept if part.intercept is None else part.intercept != negative,
                    total.offsets + part.offsets,
                    total.random + part.random,
                )
                if len(terms) + len(total.offsets) + len(total.random) > MAX_TERMS:
                    raise Misuse(_TOO_MANY)
            sign = tokens.accept("+", "-")
    return replace(total, terms=tuple(terms.values()))


def _operands(left: _Sum, right: _Sum) -> tuple[tuple[Term, ...], tuple[Term, ...]]:
    """Return the fixed terms on the two sides of an operator, and refuse anything else there."""
    for side, other in ((left, right), (right, left)):
        if side.intercept is not None and not side.terms:
            raise Misuse("0 and 1 cannot be part of an interaction. Arithmetic goes inside I(), as I(1 / x)")
        if side.random and not isinstance(side.random[0], SmoothTerm) and other.terms:
            raise Misuse(_no_slope(side.random[0], term_name(other.terms[0])))
    return left.plain("part of this interaction"), right.plain("part of this interaction")


def _no_slope(term: RandomTerm, covariate: str) -> str:
    """Say what can be written in place of a random term times a fixed one."""
    text = f"{term.name} cannot be part of an interaction with the fixed term {covariate}"
    if term.is_geostatistical:
        return f"{text}. A slope that varies over space is written te({', '.join(term.columns)}, by={covariate})"
    text += (
        f". A slope for each level, without their correlation, is written (0 + {covariate} | {':'.join(term.columns)})"
    )
    if term.has_bar or term.sides:
        return text
    return f"{text}. It can be crossed with another structure, as {term.name}:rw1(t) or {term.name}:iid(g)"


def _intercept(left: _Sum, right: _Sum) -> bool | None:
    """As in R's terms(), a 0 or a 1 within brackets acts on the whole formula, and the last one decides."""
    return left.intercept if right.intercept is None else right.intercept


def _crossings(left: _Sum, right: _Sum) -> tuple[RandomTerm, ...]:
    """Of two operands that hold random terms and nothing else; none for any others."""
    sides = [[term for term in side.random if not isinstance(term, SmoothTerm)] for side in (left, right)]
    if any(side != _Sum(random=tuple(own)) for side, own in zip((left, right), sides, strict=True)):
        return ()
    if len(left.random) * len(right.random) > MAX_TERMS:
        raise Misuse(_TOO_MANY)
    return tuple(random.crossed(a, b) for a in left.random for b in right.random)


def _product(tokens: _Tokens) -> _Sum:
    left = _interaction(tokens)
    while operator := tokens.accept("*", "/"):
        with located(tokens, operator):
            right = _interaction(tokens)
            if operator.text == "*" and (both := _crossings(left, right)):
                left = _Sum(random=left.random + right.random + both)
                continue
            a, b = _operands(left, right)
            if operator.text == "*":
                terms = a + b + _interact(a, b)
            else:
                terms = a + _interact((tuple(factor for term in a for factor in term),), b)
            left = _Sum(_unique(terms), _intercept(left, right))
    return left


def _interaction(tokens: _Tokens) -> _Sum:
    left = _power(tokens)
    while operator := tokens.accept(":"):
        with located(tokens, operator):
            right = _power(tokens)
            if both := _crossings(left, right):
                left = _Sum(random=both)
            else:
                left = _Sum(_interact(*_operands(left, right)), _intercept(left, right))
    return left


def _power(tokens: _Tokens) -> _Sum:
    base = _primary(tokens)
    if not (operator := tokens.accept("**", "^")):
        return base
    with located(tokens, operator):
        terms, _ = _operands(base, base)
        order = tokens.take().text
        if len(terms) < 2 or order not in map(str, range(1, MAX_INTERACTION + 1)):
            raise Misuse("A power of a number goes inside I(), as I(x^2). Outside it, (a + b + c)^2 gives interactions")
        result = terms
        for _order in range(int(order) - 1):
            result = _unique(result + _interact(terms, result))
    return _Sum(result, base.intercept)


def _primary(tokens: _Tokens) -> _Sum:
    start, token = tokens.index, tokens.peek()
    with located(tokens, token):
        if tokens.accept("("):
            inner = _sum(tokens)
            if bar := tokens.accept("|", "||"):
                inner = _grouped(inner, _sum(tokens), bar.text == "|", tokens.kinds)
            tokens.close(token)
            return inner
        if token.text in ("0", "1"):
            return _Sum(intercept=tokens.take().text == "1")
        if token.text in ("C", "offset", *tokens.terms) and tokens.peek(1).text == "(":
            tokens.take()
            if token.text == "C":
                return _Sum(((_categorical(tokens, start),),))
            if token.text in smooths.KEYWORDS:
                return _Sum(random=(_smooth(tokens, token.text),))
            positional, keywords = arguments(tokens)
            if token.text != "offset":
                return _Sum(random=(random.structured(tokens.kinds[token.text], positional, keywords),))
            if len(positional) != 1 or keywords:
                raise Misuse("offset() takes one expression, as offset(log(population))")
            return _Sum(offsets=(_single(positional[0]),))
        node = atom(tokens)
        if not columns_of(node):
            raise Misuse(
                "A constant is not a term. Arithmetic goes inside I(), as I(2 * x), and a column name that "
                "holds spaces or starts with a digit in `backquotes`"
            )
        name = node.text if token.kind == "quoted" else tokens.since(start)
        return _Sum(((Factor(name, node),),))


def _single(node: Node) -> Node:
    if is_basis(node) or (isinstance(node, Literal) and isinstance(node.value, tuple)):
        raise Misuse(f"{node.text} gives several columns, where one is needed")
    return node


def _categorical(tokens: Tokens, start: int) -> Factor:
    opening = tokens.take()
    node = _single(expression(tokens))
    if not columns_of(node):
        raise Misuse("C() needs a column, without quotes")
    reference, treatment = None, False
    if tokens.accept(","):
        if treatment := bool(tokens.accept("Treatment")):
            positional, keywords = arguments(tokens) if tokens.peek().text == "(" else ([], {})
            reference = bind("Treatment", {"reference": _REFERENCE["ref"]}, positional, keywords)["reference"]
        elif tokens.peek(1).text == "=":
            key = tokens.take().text
            tokens.take()
            reference = bind("C", _REFERENCE, (), {key: expression(tokens)})["ref"]
        else:
            raise tokens.fault('Factors have treatment coding, and its reference is chosen as C(x, ref="a")')
    tokens.close(opening)
    return Factor(tokens.since(start), node, True, reference, treatment)


def _smooth(tokens: _Tokens, keyword: str) -> SmoothTerm:
    by: list[Factor] = []

    def read_by() -> Node:
        start = tokens.index
        if tokens.peek(1).text == "(" and tokens.accept("C"):
            by.append(_categorical(tokens, start))
        else:
            node = _single(expression(tokens))
            node = Column(node.value) if isinstance(node, Literal) and isinstance(node.value, str) else node
            by.append(Factor(node.text if isinstance(node, Column) else tokens.since(start), node))
        if not columns_of(by[0].node):
            raise Misuse(f"by of {keyword}() must be a column")
        return by[0].node

    positional, keywords = arguments(tokens, {"by": read_by})
    return smooths.smooth(keyword, positional, {k: v for k, v in keywords.items() if k != "by"}, next(iter(by), None))


def _grouped(effects: _Sum, groups: _Sum, correlated: bool, kinds: Kinds) -> _Sum:
    effects.plain("inside a random term")
    if not groups.plain("inside a random term") or groups.intercept is not None:
        raise Misuse("A column of groups must follow the bar, as (1 | g)")
    if any(not set(a) < set(b) for a, b in zip(groups.terms, groups.terms[1:], strict=False)):
        raise Misuse("Crossed groups each need their own term, as (1 | a) + (1 | b)")
    return _Sum(random=tuple(random.grouped(effects.with_intercept(), g, correlated, kinds) for g in groups.terms))


def _response(tokens: Tokens) -> tuple[Node, Node | None]:
    if tokens.peek().text != "cbind" or tokens.peek(1).text != "(":
        return _single(expression(tokens)), None
    tokens.take()
    positional, keywords = arguments(tokens)
    if len(positional) != 2 or keywords:
        raise Misuse("cbind() takes successes and failures, as cbind(y, n - y)")
    if tokens.peek().text != "~":
        raise Misuse(unknown("cbind"))
    successes, failures = map(_single, positional)
    # With n itself as the trials, new rows need no response.
    if isinstance(failures, Apply) and failures.function == "-" and failures.arguments[1] == successes:
        return successes, failures.arguments[0]
    return successes, Apply("+", (successes, failures), text=f"{successes.text} + {failures.text}")


def parse(text: str, kinds: Kinds, chosen: Choices | None = None) -> Formula:
    """Read a formula, and give its terms any options that a fit has chosen. Nothing in it is ever executed."""
    chosen = chosen or {}
    tokens = _Tokens(text, kinds)
    first = tokens.peek()
    with located(tokens, first):
        if first.text == "~" or all(token.text != "~" for token in tokens.items):
            raise Misuse("A formula needs a response, then ~, then its terms, as y ~ x + (1 | g)")
        outcome, trials = _response(tokens)
        if not columns_of(outcome):
            raise Misuse("The response must use a column. A name that holds spaces goes in `backquotes`")
    response = outcome.text if isinstance(outcome, Column) and trials is None else tokens.since(0)
    if not tokens.accept("~"):
        raise tokens.unexpected()
    right = _sum(tokens)
    tokens.finish()
    fixed, offsets = right.with_intercept(), tuple(dict.fromkeys(right.offsets))
    curves = smooths.distinct([term for term in right.random if isinstance(term, SmoothTerm)])
    curves = tuple(smooths.with_choices(term, chosen.get(term.name, {})) for term in curves)
    others = [term for term in right.random if not isinstance(term, SmoothTerm)]
    brought = [*(own for term in others for own in term.kind.fixed_terms(term)), *(t for s in curves for t in s.lines)]
    fixed = tuple(dict.fromkeys([*fixed, *brought]))
    smoothed = [node for term in curves for margin in term.margins for node in margin.arguments]
    if outcome in smoothed or any(factor.node == outcome for term in fixed for factor in term):
        raise tokens.fault(f"The response {response} is also among the terms. Remove it from them", first)
    terms = tuple(random.with_choices(term, chosen) for term in random.distinct(others))
    return Formula(text, response, terms, outcome, trials, fixed, offsets, curves, chosen)


def parse_terms(text: str, kinds: Kinds, outcome: Node) -> tuple[Term, ...]:
    """A formula of fixed terms without a response, as ~ x + g."""
    tokens = _Tokens(text, kinds)
    first = tokens.peek()
    if not tokens.accept("~") and any(token.text == "~" for token in tokens.items):
        raise tokens.fault("The formula for the zeros has no response. Write it as ~ x", first)
    right = _sum(tokens)
    tokens.finish()
    if right.random or right.offsets:
        raise tokens.fault(
            "The zeros take fixed terms only. Keep offsets, smooths and random terms in the main formula", first
        )
    if not (terms := right.with_intercept()):
        raise tokens.fault("The formula for the zeros has no terms. Write ~ 1, or leave the argument out", first)
    if any(factor.node == outcome for term in terms for factor in term):
        raise tokens.fault("The response is among the terms for its own zeros. Remove it from them", first)
    return terms
