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
_WORDS = ("name", "number", "date", "quoted", "string")
_SPACED = {"+", "-", "*", "/", "//", "**", "^", "%", "&", "&&", "|", "||", "<", ">", "<=", ">=", "==", "!="}
_STRAY = {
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
_CONTEXT = 50


class Token(NamedTuple):
    kind: str
    text: str
    position: int


class Tokens:
    """A cursor over the tokens of `text`. `what` names the text in messages. terms: the keywords of structures."""

    def __init__(self, text: str, what: str, terms: Collection[str] = ()) -> None:
        if not isinstance(text, str):
            raise BigGLMMError(f"The {what} must be text, not {type(text).__name__}.")
        if len(text) > MAX_FORMULA_LENGTH:
            raise BigGLMMError(
                f"The {what} has {len(text):,} characters, and the limit is {MAX_FORMULA_LENGTH:,}. Shorten it."
            )
        self.text, self.what, self.terms = text, what, terms
        self.index = self._depth = 0
        self.items: list[Token] = []
        position = 0
        while position < len(text):
            if (match := _TOKEN.match(text, position)) is None:
                stray = text[position]
                general = f"{stray!r} has no meaning here. Put a column name that holds it in `backquotes`"
                raise self.fault(_STRAY.get(stray, general), Token("symbol", stray, position))
            if match.lastgroup != "space":
                self.items.append(Token(str(match.lastgroup), match.group(), position))
            position = match.end()
        self.items.append(Token("end", "", len(text)))

    def peek(self, ahead: int = 0) -> Token:
        return self.items[min(self.index + ahead, len(self.items) - 1)]

    def take(self) -> Token:
        token = self.peek()
        self.index += token.kind != "end"
        return token

    def accept(self, *texts: str) -> Token | None:
        return self.take() if self.peek().text in texts else None

    def close(self, opening: Token) -> None:
        if not self.accept(")" if opening.text == "(" else "]"):
            if self.peek().kind == "end":
                raise self.fault("This bracket is never closed", opening)
            raise self.unexpected()

    def finish(self) -> None:
        if self.peek().kind != "end":
            raise self.unexpected()

    @contextmanager
    def nested(self) -> Iterator[None]:
        self._depth += 1
        if self._depth > MAX_FORMULA_DEPTH:
            raise self.fault(f"It is nested more than {MAX_FORMULA_DEPTH} deep, which is the limit")
        yield
        self._depth -= 1

    def since(self, start: int) -> str:
        return spell(self.items[start : self.index])

    def fault(self, problem: str, token: Token | None = None) -> BigGLMMError:
        position = (token or self.peek()).position
        start, stop = max(0, position - _CONTEXT), position + _CONTEXT
        lead = "..." if start else ""
        line = "".join(c if c.isprintable() else " " for c in self.text[start:stop])
        return BigGLMMError(
            f"Cannot read the {self.what} at character {position + 1}. "
            f"{problem}{'' if problem.endswith(('.', '?')) else '.'}\n"
            f"    {lead}{line}{'...' if stop < len(self.text) else ''}\n"
            f"    {' ' * (len(lead) + position - start)}^"
        )

    def unexpected(self) -> BigGLMMError:
        token = self.peek()
        if token.kind == "end":
            return self.fault("It ends where a column or a number should follow")
        if token.kind in _WORDS:
            return self.fault(
                f"An operator is missing before {token.text}. A column name that holds spaces or starts "
                "with a digit goes in `backquotes`"
            )
        hints = {
            "%in%": 'For %in%, write a / b to nest terms, or x in ["a", "b"] to test values',
            "%%": "The remainder is written %",
            "=": "Equality is written ==",
            "~": "There can be only one ~, between the response and the terms",
            "|": "A random term goes in its own brackets, as (1 | g)",
            "||": "A random term goes in its own brackets, as (1 + x || g)",
            ":": "An interaction cannot go inside a function or the response. A product is written *",
            **dict.fromkeys(("<", ">", "<=", ">=", "==", "!="), "A comparison goes inside I(), as I(x > 0)"),
        }
        return self.fault(hints.get(token.text, f"{token.text!r} was not expected here"))


def spell(tokens: Sequence[Token]) -> str:
    """The tokens with patsy's spacing, so that coefficients get the names that statsmodels gives them."""
    parts: list[str] = []
    after_word = after_operand = wants_space = False
    for kind, text, _ in tokens:
        word = kind in _WORDS
        spaced = text in _SPACED and (after_operand or text not in ("+", "-"))
        parts.append(" " + text if wants_space or spaced or (word and after_word) else text)
        after_word, after_operand, wants_space = word, word or text == ")", spaced or text == ","
    return "".join(parts)
