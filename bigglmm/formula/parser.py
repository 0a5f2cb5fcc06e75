"""The parser of formulas, by recursive descent. From the loosest binding to the tightest, the grammar is:

    formula      response ~ sum
    sum          products, joined by + and -
    product      interactions, joined by * and /
    interaction  powers, joined by :
    power        primary, or primary ^ order
    primary      (sum), (sum | sum), 0, 1, a call that makes a term, or an atom of `expressions`

`algebra` says what each operator does to the terms.
"""

from __future__ import annotations

from typing import NamedTuple

from bigglmm.formula import algebra, random, smooths
from bigglmm.formula.algebra import TermList, TermSum
from bigglmm.formula.bands import is_cut
from bigglmm.formula.expressions import CallArguments, is_list, parse_arguments, parse_atom, parse_expression
from bigglmm.formula.functions import Option, bind_options, is_basis, unknown_function
from bigglmm.formula.nodes import Apply, Column, Literal, Node, columns_of
from bigglmm.formula.terms import Choices, Factor, Formula, Kinds, RandomTerm, SmoothTerm, Term
from bigglmm.formula.tokens import FormulaError, Tokens
from bigglmm.limits import MAX_INTERACTION

_REFERENCE_LEVEL = Option(None, lambda value: not isinstance(value, tuple), 'a level, as "a" or 2')


class _FormulaTokens(Tokens):
    """The tokens of a formula, with the kinds of random term that it may name."""

    def __init__(self, text: str, kinds: Kinds) -> None:
        written_as_calls = (keyword for keyword, kind in kinds.items() if kind.arguments or keyword == "iid")
        super().__init__(text, "formula", (*smooths.KEYWORDS, *written_as_calls))
        self.kinds = kinds


class _LeftHandSide(NamedTuple):
    """The response of a formula. `trials` is None unless it is written with cbind()."""

    outcome: Node
    trials: Node | None


def parse(text: str, kinds: Kinds, chosen: Choices | None = None) -> Formula:
    """Read a formula, and give its terms any options that a fit has chosen. Nothing in it is ever executed."""
    chosen = chosen or {}
    tokens = _FormulaTokens(text, kinds)
    first = tokens.peek()
    with tokens.errors_at(first):
        if first.text == "~" or not tokens.has("~"):
            raise FormulaError("A formula needs a response, then ~, then its terms, as y ~ x + (1 | g)")
        outcome, trials = _parse_response(tokens)
        if not columns_of(outcome):
            raise FormulaError("The response must use a column. A name that holds spaces goes in `backquotes`")
    response = outcome.text if isinstance(outcome, Column) and trials is None else tokens.text_since(0)
    if not tokens.accept("~"):
        raise tokens.unexpected()
    right = _parse_sum(tokens)
    tokens.expect_end()

    # Part the smooths from the random terms, and give the smooths the options that a fit has chosen.
    smooth_terms = smooths.without_repeats([term for term in right.penalised if isinstance(term, SmoothTerm)])
    smooth_terms = tuple(smooths.with_choices(term, chosen.get(term.name, {})) for term in smooth_terms)
    random_terms = [term for term in right.penalised if not isinstance(term, SmoothTerm)]

    # Whatever a penalty leaves free is estimated as a fixed term.
    fixed = list(right.with_intercept())
    for term in random_terms:
        fixed += [line for line in term.kind.fixed_terms(term) if set(line) not in map(set, fixed)]
    for smooth in smooth_terms:
        fixed += smooth.lines

    # The response may not also be a covariate of a fixed term, of a smooth or of a structure's slope.
    covariates = [factor.node for term in fixed for factor in term]
    covariates += [margin.arguments[0] for smooth in smooth_terms for margin in smooth.margins]
    covariates += [factor.node for term in random_terms for factor in term.slope]
    if outcome in covariates:
        raise tokens.error(f"The response {response} is also among the terms. Remove it from them", first)
    return Formula(
        text=text,
        response=response,
        random=tuple(random.with_choices(term, chosen) for term in random.without_repeats(random_terms)),
        outcome=outcome,
        trials=trials,
        fixed=tuple(dict.fromkeys(fixed)),
        offsets=tuple(dict.fromkeys(right.offsets)),
        smooths=smooth_terms,
        chosen=chosen,
    )


def parse_terms(text: str, kinds: Kinds, outcome: Node) -> tuple[Term, ...]:
    """Read the formula for the zeros, which has fixed terms and no response, as ~ x + g."""
    tokens = _FormulaTokens(text, kinds)
    first = tokens.peek()
    if not tokens.accept("~") and tokens.has("~"):
        raise tokens.error("The formula for the zeros has no response. Write it as ~ x", first)
    right = _parse_sum(tokens)
    tokens.expect_end()
    if right.penalised or right.offsets:
        raise tokens.error(
            "The zeros take fixed terms only. Keep offsets, smooths and random terms in the main formula", first
        )
    terms = right.with_intercept()
    if not terms:
        raise tokens.error("The formula for the zeros has no terms. Write ~ 1, or leave the argument out", first)
    if any(factor.node == outcome for term in terms for factor in term):
        raise tokens.error("The response is among the terms for its own zeros. Remove it from them", first)
    return terms


def _parse_response(tokens: Tokens) -> _LeftHandSide:
    """Parse an expression, or cbind(successes, failures)."""
    if tokens.peek().text != "cbind" or tokens.peek(1).text != "(":
        return _LeftHandSide(_one_column(parse_expression(tokens)), None)
    tokens.take()
    positional, keywords = parse_arguments(tokens)
    if len(positional) != 2 or keywords:
        raise FormulaError("cbind() takes successes and failures, as cbind(y, n - y)")
    if tokens.peek().text != "~":
        raise unknown_function("cbind")
    successes, failures = map(_one_column, positional)
    # In cbind(y, n - y) the trials are n itself, so that new rows need no response.
    if isinstance(failures, Apply) and failures.function == "-" and failures.arguments[1] == successes:
        return _LeftHandSide(successes, failures.arguments[0])
    return _LeftHandSide(successes, Apply("+", (successes, failures), text=f"{successes.text} + {failures.text}"))


def _parse_sum(tokens: _FormulaTokens) -> TermList:
    """Parse products that are joined by + and -. Each may have several signs, and two minuses cancel."""
    total = TermSum()
    with tokens.nested():
        while True:
            first = tokens.peek()
            is_subtracted = False
            while sign := tokens.accept("+", "-"):
                if sign.text == "-":
                    is_subtracted = not is_subtracted
            terms = _parse_product(tokens)
            with tokens.errors_at(first):
                if is_subtracted:
                    total.subtract(terms)
                else:
                    total.add(terms)
            if tokens.peek().text not in ("+", "-"):
                return total.result()


def _parse_product(tokens: _FormulaTokens) -> TermList:
    left = _parse_interaction(tokens)
    while operator := tokens.accept("*", "/"):
        with tokens.errors_at(operator):
            right = _parse_interaction(tokens)
            left = algebra.cross(left, right) if operator.text == "*" else algebra.nest(left, right)
    return left


def _parse_interaction(tokens: _FormulaTokens) -> TermList:
    left = _parse_power(tokens)
    while operator := tokens.accept(":"):
        with tokens.errors_at(operator):
            left = algebra.interact(left, _parse_power(tokens))
    return left


def _parse_power(tokens: _FormulaTokens) -> TermList:
    base = _parse_primary(tokens)
    operator = tokens.accept("**", "^")
    if not operator:
        return base
    with tokens.errors_at(operator):
        terms, _ = algebra.fixed_operands(base, base)
        order = tokens.take().text
        if len(terms) < 2 or order not in map(str, range(1, MAX_INTERACTION + 1)):
            raise FormulaError(
                "A power of a number goes inside I(), as I(x^2). Outside it, (a + b + c)^2 gives interactions"
            )
        return TermList(algebra.power(terms, int(order)), base.intercept)


def _parse_primary(tokens: _FormulaTokens) -> TermList:
    """Parse a bracket, 0 or 1, a call that makes a term, or else a covariate."""
    token = tokens.peek()
    with tokens.errors_at(token):
        if token.text == "(":
            return _parse_brackets(tokens)
        if tokens.accept("0", "1"):
            return TermList(intercept=token.text == "1")
        if tokens.peek(1).text == "(":
            if token.text == "C":
                return _main_effect(_parse_categorical(tokens))
            if token.text == "offset":
                return TermList(offsets=(_parse_offset(tokens),))
            if token.text in smooths.KEYWORDS:
                return TermList(penalised=(_parse_smooth(tokens),))
            if token.text in tokens.term_keywords:
                return TermList(penalised=(_parse_structure(tokens),))
        return _main_effect(_parse_covariate(tokens))


def _main_effect(factor: Factor) -> TermList:
    term = (factor,)
    return TermList(fixed=(term,))


def _parse_brackets(tokens: _FormulaTokens) -> TermList:
    """Parse (a + b), (1 + x | g) or (1 + x || g)."""
    opening = tokens.take()
    terms = _parse_sum(tokens)
    bar = tokens.accept("|", "||")
    if bar:
        groups = _parse_sum(tokens)
        terms = algebra.group_by(terms, groups, tokens.kinds, correlated=bar.text == "|")
    tokens.close(opening)
    return terms


def _parse_covariate(tokens: Tokens) -> Factor:
    """Parse a column, or a function of columns such as log(x) or I(a * b)."""
    start = tokens.index
    is_backquoted = tokens.peek().kind == "quoted"
    node = parse_atom(tokens)
    if not columns_of(node):
        raise FormulaError(
            "A constant is not a term. Arithmetic goes inside I(), as I(2 * x), and a column name that "
            "holds spaces or starts with a digit in `backquotes`"
        )
    return Factor(node.text if is_backquoted else tokens.text_since(start), node, categorical=is_cut(node))


def _parse_offset(tokens: Tokens) -> Node:
    tokens.take()
    positional, keywords = parse_arguments(tokens)
    if len(positional) != 1 or keywords:
        raise FormulaError("offset() takes one expression, as offset(log(population))")
    return _one_column(positional[0])


def _one_column(node: Node) -> Node:
    """Return the expression, unless it is a basis or a list."""
    if is_basis(node) or is_list(node):
        raise FormulaError(f"{node.text} gives several columns, where one is needed")
    return node


def _parse_categorical(tokens: Tokens) -> Factor:
    """Parse C(x), C(x, ref="a"), or patsy's C(x, Treatment("a"))."""
    start = tokens.index
    tokens.take()
    opening = tokens.take()
    node = _one_column(parse_expression(tokens))
    if not columns_of(node):
        raise FormulaError("C() needs a column, without quotes")

    reference = None
    has_treatment = False
    if tokens.accept(","):
        if tokens.accept("Treatment"):
            has_treatment = True
            if tokens.peek().text == "(":
                options = bind_options("Treatment", {"reference": _REFERENCE_LEVEL}, *parse_arguments(tokens))
                reference = options["reference"]
        elif tokens.peek(1).text == "=":
            key = tokens.take().text
            tokens.take()
            reference = bind_options("C", {"ref": _REFERENCE_LEVEL}, (), {key: parse_expression(tokens)})["ref"]
        else:
            raise tokens.error('Factors have treatment coding, and its reference is chosen as C(x, ref="a")')
    tokens.close(opening)
    return Factor(tokens.text_since(start), node, categorical=True, reference=reference, by_position=has_treatment)


def _parse_structure(tokens: _FormulaTokens) -> RandomTerm:
    """Parse a random term that is written as a call, such as leroux(area, slope=x)."""
    keyword = tokens.take().text
    arguments, slope = _parse_arguments_with_factor(tokens, keyword, "slope")
    term = random.structured_term(tokens.kinds[keyword], *arguments)
    return random.with_slope(term, (slope,)) if slope else term


def _parse_smooth(tokens: Tokens) -> SmoothTerm:
    """Parse s(...), te(...) or ti(...)."""
    keyword = tokens.take().text
    arguments, by = _parse_arguments_with_factor(tokens, keyword, "by")
    return smooths.smooth_term(keyword, *arguments, by)


def _parse_arguments_with_factor(tokens: Tokens, keyword: str, option: str) -> tuple[CallArguments, Factor | None]:
    """Parse the arguments of a call, and return apart from them the factor that one of its options gives, if any."""
    factor: Factor | None = None

    def parse_option() -> Node:
        nonlocal factor
        factor = _parse_factor_option(tokens)
        if not columns_of(factor.node):
            raise FormulaError(f"{option} of {keyword}() must be a column")
        return factor.node

    arguments = parse_arguments(tokens, {option: parse_option})
    arguments.keywords.pop(option, None)
    return arguments, factor


def _parse_factor_option(tokens: Tokens) -> Factor:
    """Parse the value of `by` or `slope`: C(g), an expression, or a column's name in quotes."""
    if tokens.peek().text == "C" and tokens.peek(1).text == "(":
        return _parse_categorical(tokens)
    start = tokens.index
    node = _one_column(parse_expression(tokens))
    if isinstance(node, Literal) and isinstance(node.value, str):
        node = Column(node.value)
    name = node.text if isinstance(node, Column) else tokens.text_since(start)
    return Factor(name, node, categorical=is_cut(node))
