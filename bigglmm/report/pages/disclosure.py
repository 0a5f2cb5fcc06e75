"""Which single levels a report may show. It is made to be sent, and a level may be a person."""

from __future__ import annotations

import re
from collections.abc import Iterable
from contextlib import suppress
from functools import cached_property
from html import escape, unescape

import numpy as np

from bigglmm.arrays import Bools
from bigglmm.design.group_sizes import areas_and_times
from bigglmm.design.variables import Roles
from bigglmm.errors import BigGLMMError, examples, suggest
from bigglmm.formula.expressions import parse_condition
from bigglmm.formula.nodes import Column, columns_of, compared_in
from bigglmm.formula.terms import term_name
from bigglmm.limits import FEW_LEVELS, LEAST_ROWS, MAX_LISTED, MEDIAN_ROWS
from bigglmm.system.parameter_space import same_term
from bigglmm.system.solution import Solution
from bigglmm.values.labels import spell, spell_one

_WITHHELD = "…"
# A message has a level in quotes, and a coefficient's name has it in brackets. A colon joins several.
# A formula may have one as a factor's reference.
_OPENING = re.compile(r"""\[T\.|(?<![=(,\s])\[|['":]|ref\w* *= *|Treatment\(""")
_CLOSING = re.compile(r"""['"\]:,)\\]""")
_MARKS = r"(?:[\[(]|&#x27;|&quot;|=)"
_TEXT_WITH_MARKS = re.compile(rf'(?<=>)[^<>]*{_MARKS}[^<>]*(?=<)|(?<= aria-label=")[^"]*{_MARKS}[^"]*(?=")')
_QUOTED = re.compile(r"""(?<!\w)(?:'(?:[^'\\]|\\.)*'|(?<![=\[{])"(?:[^"\\]|\\.)*")(?!\w)""")
_PATH = re.compile(r"""(?<![^\s'"])(/\S|\\\\|[A-Za-z]:[\\/]|\w+(://|::))""")
_ROWS_IN_CALL = re.compile(r"(?m)\A(fit = bigglmm\.fit\(\n.*\n    ).*,$")
_LIKE_AN_ID = re.compile(r"(?!\d{4}-)(?=.{5}).*\d{3}.*")  # but no date
_LONGEST_ID = 300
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


class Disclosure:
    """Levels are shown for areas, for times, for the columns in `allowed`, and for groupings of many rows a level."""

    def __init__(self, solution: Solution, allowed: Iterable[str] = ()) -> None:
        self._solution = solution
        self._design = design = solution.model.design
        allowed = set(allowed)
        self._exempt = areas_and_times(design)
        self._exempt |= {j for j, node in enumerate(design.variables.labels) if set(columns_of(node)) <= allowed}
        self._sizes = {tuple(labels): rows for labels, *rows in solution.accounting.get("groupings", ())}

    def _has_many_rows(self, labels: tuple[int, ...]) -> bool:
        """A grouping of too many levels was not counted, nor was any in a fit that an earlier release stored."""
        smallest, median = self._sizes.get(labels, (0, 0))
        return smallest >= LEAST_ROWS and median >= MEDIAN_ROWS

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
        terms = range(len(self._design.parts.random))
        found = {self._grouping(k)[0] for k in terms if len(self._grouping(k)) == 1 and not self.shows_term(k)}
        for label, levels in enumerate(self._design.levels):
            median = self._sizes.get((label,), (0, self._solution.nobs / len(levels)))[1]
            if len(levels) > MAX_LISTED or (len(levels) > FEW_LEVELS and median < MEDIAN_ROWS):
                found.add(label)
        return found - self._exempt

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
        columns = columns_of(self._design.variables.labels[label])
        return any(re.search(rf"(?<!\w){re.escape(column)}(?!\w)", text) for column in columns)

    def _is_id(self, word: str, text: str) -> bool:
        """Small numbers and letters are the levels of many columns, so for those the text must name the column."""
        parts = self._design.parts
        curves = {label for smooth in parts.smooths for label in parts.keys[smooth.key].labels}
        spellings = word, word.encode("latin-1", "backslashreplace").decode("unicode_escape", "replace")
        for label, ids in self._ids.items():
            is_telling = len(word) >= _TELLING and " " in text
            if not ids.isdisjoint(spellings) and (is_telling or label in curves or self._mentions(text, label)):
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
        variables = self._design.variables
        private = set(columns_of(*(variables.labels[label] for label in self.private_labels)))
        patterns = []
        for column, value in compared_in(*variables.labels, *variables.covariates) if self.withholds else ():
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
        found = [_PATH.search(text), re.search(rf"(?<=in |of ){re.escape(source)}(?!\w)", text)]
        end = min((match.start() for match in found if match), default=None)
        text = text if end is None else text[:end] + _WITHHELD
        return _QUOTED.sub(lambda quoted: quoted[0] if quoted[0][1:-1] in self._public else _WITHHELD, text)

    def notes(self, warnings: bool) -> list[str]:
        """Return the fit's warnings, or its other notes, as a report may give them."""
        texts = [note.sentence() for note in self._solution.notes if note.warning == warnings]
        return list(dict.fromkeys(map(self.note, texts))) if self.withholds else texts

    def call(self, text: str) -> str:
        """Return the call that repeats the fit, with `data` for the rows if their paths or options may hold ids."""
        return _ROWS_IN_CALL.sub(r"\1data,", text) if self.withholds else text

    def scrubbed(self, text: str) -> str:
        """Return a formula, a note or a name without the ids in it."""
        for pattern in self._literals if re.search(r"[=!]=|\bin\b", text) else ():
            text = pattern.sub(_WITHHELD, text)
        pieces, done = [], 0
        for start in (opening.end() for opening in _OPENING.finditer(text)):
            ends = [closing.start() for closing in _CLOSING.finditer(text, start + 1, start + _LONGEST_ID)]
            end = next((end for end in reversed(ends) if self._is_id(text[start:end], text)), None)
            if end is not None and start >= done:
                pieces += [text[done:start], _WITHHELD]
                done = end
        return "".join([*pieces, text[done:]])

    def scrubbed_page(self, markup: str) -> str:
        """Return HTML with all its text scrubbed, so that no note needs to know of this."""
        if not self.withholds:
            return markup
        return _TEXT_WITH_MARKS.sub(lambda found: escape(self.scrubbed(unescape(found[0]))), markup)
