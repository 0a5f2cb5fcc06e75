"""Formula text as tokens, and errors that point at one."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

from bigglmm.errors import BigGLMMError
from bigglmm.limits import MAX_FORMULA_DEPTH, MAX_FORMULA_LENGTH

_TOKEN = re.compile(
    r"""(?P<space>\s+)
    |(?P<date>[0-9]{4}-[0-9]{2}-[0-9]{2}(?![\w.]))
    |(?P<number>(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)
    |(?P<name>[^\W\d][\w.]*)
    |(?P<quoted>`[^`]+`)
    |(?P<string>"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')
    |(?P<symbol>%in%|%%|\*\*|//|\|\||&&|[<>=!]=|[-+*/:^~|&!%<>=(),\[\]])""",
    re.VERBOSE,
)
_OPERAND_KINDS = ("name", "number", "date", "quoted", "string")
_SPACED_OPERATORS = {"+", "-", "*", "/", "//", "**", "^", "%", "&", "&&", "|", "||", "<", ">", "<=", ">=", "==", "!="}
_STRAY_CHARACTER_HINTS = {
    ".": "'.' does not stand for all other columns here. Name each column",
    "$": "Name the column alone, without its data frame",
    "`": "This backquote is never closed, or holds no name",
    '"': "This quote is never closed",
    "'": "This quote is never closed",
    "\N{MINUS SIGN}": "This is a typographic minus. Type a plain -",
    "\N{EN DASH}": "This is a dash. Type a plain -",
    "\N{TILDE OPERATOR}": "This is a typographic tilde. Type a plain ~",
    **dict.fromkeys("\u2018\u2019\u201c\u201d", 'This is a typographic quote. Type a plain "'),
}
_MISPLACED_SYMBOL_HINTS = {
    "%in%": 'For %in%, write a / b to nest terms, or x in ["a", "b"] to test values',
    "%%": "The remainder is written %",
    "=": "Equality is written ==",
    "~": "There can be only one ~, between the response and the terms",
    "|": "A random term goes in its own brackets, as (1 | g)",
    "||": "A random term goes in its own brackets, as (1 + x || g)",
    ":": "An interaction cannot go inside a function or the response. A product is written *",
    **dict.fromkeys(("<", ">", "<=", ">=", "==", "!="), "A comparison goes inside I(), as I(x > 0)"),
}
_EXCERPT_CHARACTERS = 50  # on each side of the place that an error points at


class FormulaError(Exception):
    """A mistake in a formula whose place is not yet known. `Tokens.errors_at` adds the place."""


class Token(NamedTuple):
    """One token. Its kind is a group of `_TOKEN`, or "end", and its position counts characters from 0."""

    kind: str
    text: str
    position: int


class Tokens:
    """A cursor over the tokens of a formula or a condition.

    items: the tokens, of which the last is of the kind "end".
    index: the number of the next token.
    description: what messages call the text, such as "formula".
    term_keywords: the names of the calls that make a smooth or a random term.
    """

    def __init__(self, text: str, description: str, term_keywords: Collection[str] = ()) -> None:
        if not isinstance(text, str):
            raise BigGLMMError(f"The {description} must be text, not {type(text).__name__}.")
        if len(text) > MAX_FORMULA_LENGTH:
            raise BigGLMMError(
                f"The {description} has {len(text):,} characters, and the limit is {MAX_FORMULA_LENGTH:,}. Shorten it."
            )
        self.text = text
        self.description = description
        self.term_keywords = term_keywords
        self.index = 0
        self._depth = 0
        self.items = list(self._tokenize())

    def _tokenize(self) -> Iterator[Token]:
        position = 0
        while position < len(self.text):
            match = _TOKEN.match(self.text, position)
            if match is None:
                stray = self.text[position]
                general_hint = f"{stray!r} has no meaning here. Put a column name that holds it in `backquotes`"
                raise self.error(_STRAY_CHARACTER_HINTS.get(stray, general_hint), Token("symbol", stray, position))
            if match.lastgroup != "space":
                yield Token(str(match.lastgroup), match.group(), position)
            position = match.end()
        yield Token("end", "", len(self.text))

    def peek(self, ahead: int = 0) -> Token:
        """Return the next token, or one further ahead, without moving."""
        return self.items[min(self.index + ahead, len(self.items) - 1)]

    def take(self) -> Token:
        """Return the next token and move past it, unless it is the end."""
        token = self.peek()
        if token.kind != "end":
            self.index += 1
        return token

    def accept(self, *texts: str) -> Token | None:
        """Take the next token if it is one of these, and return None otherwise."""
        return self.take() if self.peek().text in texts else None

    def close(self, opening: Token) -> None:
        """Take the bracket that closes `opening`, which must come next."""
        if self.accept(")" if opening.text == "(" else "]"):
            return
        if self.peek().kind == "end":
            raise self.error("This bracket is never closed", opening)
        raise self.unexpected()

    def expect_end(self) -> None:
        """Refuse any token that is left."""
        if self.peek().kind != "end":
            raise self.unexpected()

    def has(self, text: str) -> bool:
        """Tell whether any token, before the cursor or after it, is this one."""
        return any(token.text == text for token in self.items)

    @contextmanager
    def nested(self) -> Iterator[None]:
        """Count one more level of recursion, so that no text can exhaust Python's stack."""
        self._depth += 1
        if self._depth > MAX_FORMULA_DEPTH:
            raise self.error(f"It is nested more than {MAX_FORMULA_DEPTH} deep, which is the limit")
        yield
        self._depth -= 1

    @contextmanager
    def errors_at(self, token: Token) -> Iterator[None]:
        """Turn a FormulaError that is raised within into an error that points at this token."""
        try:
            yield
        except FormulaError as error:
            raise self.error(str(error), token) from None

    def text_since(self, start: int) -> str:
        """Return the text of the tokens from number `start` up to the cursor, with standard spacing."""
        return _join(self.items[start : self.index])

    def error(self, problem: str, token: Token | None = None) -> BigGLMMError:
        """Return an error that shows the text with a caret under a token, which by default is the next one."""
        position = (token or self.peek()).position
        start = max(0, position - _EXCERPT_CHARACTERS)
        stop = position + _EXCERPT_CHARACTERS
        before = "..." if start else ""
        after = "..." if stop < len(self.text) else ""
        excerpt = "".join(character if character.isprintable() else " " for character in self.text[start:stop])
        indent = " " * (len(before) + position - start)
        sentence = problem if problem.endswith((".", "?")) else f"{problem}."
        return BigGLMMError(
            f"Cannot read the {self.description} at character {position + 1}. {sentence}\n"
            f"    {before}{excerpt}{after}\n"
            f"    {indent}^"
        )

    def unexpected(self) -> BigGLMMError:
        """Return the error for a next token that cannot stand where it does."""
        token = self.peek()
        if token.kind == "end":
            return self.error("It ends where a column or a number should follow")
        if token.kind in _OPERAND_KINDS:
            return self.error(
                f"An operator is missing before {token.text}. A column name that holds spaces or starts "
                "with a digit goes in `backquotes`"
            )
        return self.error(_MISPLACED_SYMBOL_HINTS.get(token.text, f"{token.text!r} was not expected here"))


def _join(tokens: Sequence[Token]) -> str:
    """Join tokens with patsy's spacing, so that coefficients get the names that statsmodels gives them."""
    parts: list[str] = []
    follows_word = False
    follows_operand = False
    space_is_due = False
    for token in tokens:
        is_word = token.kind in _OPERAND_KINDS
        is_sign = token.text in ("+", "-") and not follows_operand
        is_spaced = token.text in _SPACED_OPERATORS and not is_sign
        if space_is_due or is_spaced or (is_word and follows_word):
            parts.append(" ")
        parts.append(token.text)
        follows_word = is_word
        follows_operand = is_word or token.text == ")"
        space_is_due = is_spaced or token.text == ","
    return "".join(parts)
