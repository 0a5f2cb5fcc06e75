"""Which single levels a report may show. It is made to be sent, and a level may be a person."""

from __future__ import annotations

import re
from collections.abc import Iterable
from contextlib import suppress
from functools import cached_property
from html import unescape
from typing import NamedTuple

import numpy as np
from markupsafe import escape

from bigglmm.arrays import Bools
from bigglmm.design.group_sizes import areas_and_times
from bigglmm.design.variables import Roles
from bigglmm.errors import BigGLMMError, examples, suggest
from bigglmm.formula.expressions import parse_condition
from bigglmm.formula.nodes import Column, columns_of, compared_in
from bigglmm.formula.terms import term_name
from bigglmm.limits import FEW_LEVELS, MAX_LISTED, MEDIAN_ROWS, MIN_ROWS
from bigglmm.system.parameter_space import same_term
from bigglmm.system.solution import Solution
from bigglmm.values.labels import spell, spell_one

_WITHHELD = "…"
# A message has a level in quotes, and a coefficient's name has it in brackets. A colon joins several.
# A formula may have one as a factor's reference.
_OPENING = re.compile(r"""\[T\.|(?<![=(,\s])\[|['":]|ref\w* *= *|Treatment\(""")
_CLOSING = re.compile(r"""['"\]:,)\\]""")
# Only a text with a bracket, an equals sign or a quote can hold an id. A page has the quotes as entities.
_MARKS = r"(?:[\[(=]|&#39;|&#34;)"
_TEXT_WITH_MARKS = re.compile(rf'(?<=>)[^<>]*{_MARKS}[^<>]*(?=<)|(?<= aria-label=")[^"]*{_MARKS}[^"]*(?=")')
# A quoted word, unless it is the value of an argument, in a list or in a dict.
_QUOTED = re.compile(r"""(?<!\w)(?:'(?:[^'\\]|\\.)*'|(?<![=\[{])"(?:[^"\\]|\\.)*")(?!\w)""")
# The start of an absolute path, of a network share or of a URL.
_PATH = re.compile(r"""(?<![^\s'"])(/\S|\\\\|[A-Za-z]:[\\/]|\w+(://|::))""")
# The line of a fit's call that gives its rows, which follows that of the formula.
_ROWS_IN_CALL = re.compile(r"(?m)\A(fit = bigglmm\.fit\(\n.*\n    ).*,$")
# Five characters or more with three digits in a row, but no date.
_LIKE_AN_ID = re.compile(r"(?!\d{4}-)(?=.{5}).*\d{3}.*")
_LONGEST_ID = 300  # characters
_TELLING = 5  # characters, from which a text id is known as one without its column's name


def named_columns(roles: Roles, show_levels: object) -> set[str]:
    """Return the columns of the terms that the user names, and refuse a name that the model lacks."""
    names = [show_levels] if isinstance(show_levels, str) else show_levels or []
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
        raise BigGLMMError(f"show_levels must be a term or a column, or a list of them, not {show_levels!r}.")
    known = {term.name: list(term.key_columns) for term in roles.formula.random}
    for term in (*roles.formula.fixed, *roles.further_terms):
        known[term_name(term)] = columns_of(*(factor.node for factor in term))
    known |= {column: [column] for column in roles.columns}
    columns: set[str] = set()
    for name in names:
        spelled = next((spelling for spelling in known if same_term(spelling, name)), None)
        if spelled is None:
            raise BigGLMMError(
                f"show_levels names {name!r}, which is no term or column of the model.{suggest(name, known)} "
                f"Choose among {examples(known, 10)}."
            )
        columns.update(known[spelled])
    return columns


class _GroupSizes(NamedTuple):
    """The rows in the smallest level of a grouping, and in its median level."""

    smallest: float
    median: float


class Disclosure:
    """Levels are shown for areas, for times, for the columns in `allowed`, and for groupings of many rows a level."""

    def __init__(self, solution: Solution, allowed: Iterable[str] = ()) -> None:
        self._solution = solution
        design = solution.model.design
        self._design = design
        allowed = set(allowed)
        self._exempt = areas_and_times(design)
        self._exempt |= {j for j, node in enumerate(design.variables.labels) if set(columns_of(node)) <= allowed}
        self._sizes = {
            tuple(labels): _GroupSizes(smallest, median)
            for labels, smallest, median in solution.accounting["groupings"]
        }

    def _has_many_rows(self, labels: tuple[int, ...]) -> bool:
        """Tell whether each level of a grouping has many rows. One that was not counted is taken to have few."""
        sizes = self._sizes.get(labels)
        return sizes is not None and sizes.smallest >= MIN_ROWS and sizes.median >= MEDIAN_ROWS

    def shows_column(self, name: str) -> bool:
        """Tell whether the levels of a column of the random terms are shown, where it is a grouping by itself."""
        label = self._design.label(Column(name))
        return label in self._exempt or self._has_many_rows((label,))

    def _grouping(self, k: int) -> tuple[int, ...]:
        """Return the labels of random term k that could identify people."""
        parts = self._design.parts
        return tuple(label for label in parts.keys[parts.random[k].key].labels if label not in self._exempt)

    def shows_term(self, k: int) -> bool:
        """Tell whether the levels of random term k are shown."""
        return not self._grouping(k) or self._has_many_rows(self._grouping(k))

    @cached_property
    def private_labels(self) -> set[int]:
        """The labels whose values are taken for ids: those of a withheld term, and factors of many small levels."""
        private: set[int] = set()
        for k in range(len(self._design.parts.random)):
            if len(self._grouping(k)) == 1 and not self.shows_term(k):
                private.update(self._grouping(k))
        for label, levels in enumerate(self._design.levels):
            sizes = self._sizes.get((label,))
            typical_size = self._solution.nobs / len(levels) if sizes is None else sizes.median
            if len(levels) > MAX_LISTED or (len(levels) > FEW_LEVELS and typical_size < MEDIAN_ROWS):
                private.add(label)
        return private - self._exempt

    def shows_key(self, key: int) -> bool:
        """Tell whether the levels of a fixed term's or a smooth's key are shown. -1 stands for no key."""
        return key < 0 or self.private_labels.isdisjoint(self._design.parts.keys[key].labels)

    @cached_property
    def withheld_coefficients(self) -> Bools:
        """Which of the solution's coefficients belong to single levels that are not shown."""
        parts = self._design.parts
        flags = np.zeros(len(parts.names), bool)
        for slot in parts.slots:
            sources = [source for source, _ in parts.values[slot.value]] if slot.value >= 0 else []
            if not self.shows_key(slot.key) or not self.private_labels.isdisjoint(sources):
                flags[slot.columns[slot.columns >= 0]] = True
        return flags[self._solution.shown]

    @cached_property
    def _ids(self) -> dict[int, set[str]]:
        return {label: set(spell(self._design.levels[label])) for label in self.private_labels}

    def _mentions(self, text: str, label: int) -> bool:
        """Tell whether a text names any column of a label."""
        columns = columns_of(self._design.variables.labels[label])
        return any(re.search(rf"(?<!\w){re.escape(column)}(?!\w)", text) for column in columns)

    def _is_id(self, word: str, text: str) -> bool:
        """Tell whether a word of a text is a withheld id.

        Small numbers and letters are the levels of many columns, so for those the text must name the column.
        """
        parts = self._design.parts
        curves = {label for smooth in parts.smooths for label in parts.keys[smooth.key].labels}
        unescaped = word.encode("latin-1", "backslashreplace").decode("unicode_escape", "replace")
        is_telling = len(word) >= _TELLING and " " in text
        for label, ids in self._ids.items():
            if (word in ids or unescaped in ids) and (is_telling or label in curves or self._mentions(text, label)):
                return True
        return False

    def _picks_by_id(self) -> bool:
        """Tell whether `where` tests a column outside the model for a value such as P0417, which may be a person's."""
        where = self._solution.accounting.get("source", "").partition(" where ")[2]
        with suppress(BigGLMMError):  # there is no condition
            for column, value in compared_in(parse_condition(where)):
                if column not in self._design.roles.columns and _LIKE_AN_ID.fullmatch(spell_one(value)):
                    return True
        return False

    @cached_property
    def withholds(self) -> bool:
        """Whether the rows may be people's, as when levels are withheld. Anything quoted may then be an id."""
        terms = range(len(self._design.parts.random))
        return bool(self.private_labels) or not all(map(self.shows_term, terms)) or self._picks_by_id()

    @cached_property
    def _public(self) -> set[str]:
        """The words that are known to be no ids: the names in the model, and the levels of its small factors."""
        design, solution = self._design, self._solution
        words = {*design.roles.columns, *design.parts.terms, *design.parts.names}
        words |= {term.name for term in solution.model.terms}
        for label, levels in enumerate(design.levels):
            if label not in self.private_labels and len(levels) <= FEW_LEVELS:
                words.update(spell(levels))
        return words

    @cached_property
    def _literals(self) -> list[re.Pattern[str]]:
        """Patterns for the values with which the formula compares a column, where those could be ids."""
        if not self.withholds:
            return []
        variables = self._design.variables
        private = set(columns_of(*(variables.labels[label] for label in self.private_labels)))
        patterns = []
        for column, value in compared_in(*variables.labels, *variables.covariates):
            word = spell_one(value)
            if isinstance(value, str) and (column in private or word not in self._public):
                spelled = r"\\*".join(["", *map(re.escape, word), ""])  # the call has it with escapes
                patterns.append(re.compile(rf"""(?<=['"]){spelled}(?=['"])"""))
            elif not isinstance(value, str) and (column in private or (word.isdigit() and len(word) >= _TELLING)):
                patterns.append(re.compile(rf"(?<![\w.]){re.escape(word)}(?![\w.]|\s*[|+])"))
        return patterns

    def note(self, text: str) -> str:
        """Return a note up to the first file that it names, and without the words that it quotes from the rows."""
        source = self._solution.accounting.get("source", "").partition(" where ")[0]
        files = [_PATH.search(text), re.search(rf"(?<=in |of ){re.escape(source)}(?!\w)", text)]
        starts = [match.start() for match in files if match]
        if starts:
            text = text[: min(starts)] + _WITHHELD

        def public_or_withheld(quoted: re.Match[str]) -> str:
            word = quoted[0][1:-1]
            return quoted[0] if word in self._public else _WITHHELD

        return _QUOTED.sub(public_or_withheld, text)

    def notes(self, warnings: bool) -> list[str]:
        """Return the fit's warnings, or its other notes, as a report may give them."""
        texts = [note.sentence() for note in self._solution.notes if note.warning == warnings]
        return list(dict.fromkeys(map(self.note, texts))) if self.withholds else texts

    def call(self, text: str) -> str:
        """Return the call that repeats the fit, with `data` for the rows if their paths or options may hold ids."""
        return _ROWS_IN_CALL.sub(r"\1data,", text) if self.withholds else text

    def scrubbed(self, text: str) -> str:
        """Return a formula, a note or a name without the ids in it."""
        has_comparison = re.search(r"[=!]=|\bin\b", text)
        if has_comparison:
            for pattern in self._literals:
                text = pattern.sub(_WITHHELD, text)
        pieces = []
        done = 0
        for opening in _OPENING.finditer(text):
            start = opening.end()
            end = self._end_of_id(text, start)
            if end is not None and start >= done:
                pieces += [text[done:start], _WITHHELD]
                done = end
        return "".join([*pieces, text[done:]])

    def _end_of_id(self, text: str, start: int) -> int | None:
        """Return the end of the longest id that begins at `start`, or None if none does. An id may hold any mark."""
        ends = [closing.start() for closing in _CLOSING.finditer(text, start + 1, start + _LONGEST_ID)]
        return next((end for end in reversed(ends) if self._is_id(text[start:end], text)), None)

    def scrubbed_page(self, markup: str) -> str:
        """Return HTML with all its text scrubbed, so that no note needs to know of this."""
        if not self.withholds:
            return markup
        return _TEXT_WITH_MARKS.sub(lambda text: str(escape(self.scrubbed(unescape(text[0])))), markup)
