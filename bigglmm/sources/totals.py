"""Lines of totals in a text file, which would count every case twice. A word suggests them, and the sums confirm it."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bigglmm.arrays import Bools, Floats
from bigglmm.errors import BigGLMMError, Note, examples
from bigglmm.sources import numerals
from bigglmm.sources.margins import Row, is_number, numeric_columns

Pattern = Mapping[int, tuple[str, ...]]
"""Picks out the rows that have one of these words in each of these columns."""

_WORDS = (
    "(sub-?)?totals?|totale|totaal|totalt|totaux|insgesamt|gesamt(summe|ergebnis)?|zusammen|summe|summa|sum|razem|"
    "ogółem|celkem|összesen|yhteensä|toplam|итого|всего|合計|総数|総計|合计|总计|합계|총계"
)
_TOTAL = rf"(?i)^((grand|overall) )?({_WORDS})( g[eé]n[eé]ral| geral)?[:.]?$"  # nothing but a total is called so
_SUBTOTAL = rf"(?i)(^|[ ,(_-])({_WORDS})($|[ ,:)_-])"
_SUGGESTIVE = rf"{_SUBTOTAL}|^(all|alle|both|overall|ensemble|persons|ambos|todos|tous)($| )"
_GROUPING = re.compile(r"[.,' \u00a0\u202f](?=\d{3}(?!\d))")
_MOST_MEASURES = 30  # columns whose sums are compared
_MOST_WORDS = 20_000


def _numbers(fields: pa.Array) -> Floats:
    """Returns the fields as numbers, by the decimal mark that suits most of them. Any others count as 0."""
    try:
        numbers = fields.cast(pa.float64())
    except pa.ArrowInvalid:
        fits = {mark: pc.match_substring_regex(fields, numerals.FORMS[mark]) for mark in ".,"}
        mark = max(fits, key=lambda mark: fits[mark].true_count)
        numbers = numerals.to_floats(pc.if_else(fits[mark], fields, None), mark)
    return np.nan_to_num(numbers.to_numpy(zero_copy_only=False), posinf=0, neginf=0)


def picked(columns: Mapping[int, pa.Array], patterns: Iterable[Pattern]) -> Bools:
    """Returns which rows any of the patterns picks out."""
    found = np.zeros(len(next(iter(columns.values()))), bool)
    for pattern in patterns:
        matches = [pc.is_in(columns[j].fill_null(""), pa.array(words)) for j, words in pattern.items()]
        found |= np.all([match.to_numpy(zero_copy_only=False) for match in matches], axis=0)
    return found


def _is_named(word: str, where: str) -> bool:
    return bool(word) and (f"'{word}'" in where or f'"{word}"' in where)


def _size(field: str) -> float:
    """Returns a number roughly, for a first look."""
    if field.isdecimal():
        return float(field)
    digits = _GROUPING.sub("", field).replace(",", ".")
    return float(digits) if digits.replace(".", "", 1).isdecimal() else 0.0


def are_suspected(rows: Sequence[Row], missing: Collection[str]) -> bool:
    """Returns whether the first or last rows of a file give reason to add up all its rows. Most files give none."""
    if len(rows) < 3:
        return False
    numeric = numeric_columns(rows, missing)[:_MOST_MEASURES]
    words = {word for row in rows for word in row if not word[-1:].isdigit()}
    suggestive = set(filter(re.compile(_SUGGESTIVE).search, words))
    if any(re.search(_TOTAL, word) for word in suggestive):
        return True
    is_labelled = np.array([not suggestive.isdisjoint(row) for row in rows])
    for j in numeric:
        sizes = np.array([_size(row[j]) for row in rows])
        if len(set(sizes)) > 5 and 2.01 * max(sizes[0], sizes[-1]) > sizes.sum():
            return True
        if is_labelled.any() and (is_labelled.all() or sizes[is_labelled].mean() > 1.3 * sizes[~is_labelled].mean()):
            return True
    return False


@dataclass
class _Sums:
    """Of some rows, for each column of numbers. least, most: show whether the column varies among them."""

    rows: int
    total: Floats
    least: Floats
    most: Floats

    @classmethod
    def of(cls, values: Floats) -> _Sums:
        return cls(len(values), values.sum(0), values.min(0, initial=np.inf), values.max(0, initial=-np.inf))

    def __add__(self, other: _Sums) -> _Sums:
        least, most = np.minimum(self.least, other.least), np.maximum(self.most, other.most)
        return _Sums(self.rows + other.rows, self.total + other.total, least, most)


@dataclass
class Ledger:
    """Adds up a file's columns of numbers: over all its rows, and over those with each word that suggests a total.

    measures: the columns of numbers. filled: how many rows have a value, by column. ends: the first and the last row.
    """

    measures: list[int]
    whole: _Sums | None = None
    by_word: dict[int, dict[str, _Sums]] = field(default_factory=dict)
    filled: dict[int, int] = field(default_factory=dict)
    ends: list[tuple[Row, Floats]] = field(default_factory=list)

    @classmethod
    def for_rows(cls, sample: Sequence[Row], missing: Collection[str]) -> Ledger:
        return cls(numeric_columns(sample, missing)[:_MOST_MEASURES])

    def add(self, columns: Sequence[pa.Array]) -> None:
        n = len(columns[0])
        if not n:
            return
        columns = [column.fill_null("") for column in columns]
        values = np.array([_numbers(columns[j]) for j in self.measures]).reshape(-1, n).T
        self.whole = _Sums.of(values) if self.whole is None else self.whole + _Sums.of(values)
        first, last = (([column[i].as_py() for column in columns], values[i]) for i in (0, n - 1))
        self.ends = [self.ends[0] if self.ends else first, last]
        for j, column in enumerate(columns):
            self.filled[j] = self.filled.get(j, 0) + pc.not_equal(column, "").true_count
            rows = np.asarray(pc.indices_nonzero(pc.match_substring_regex(column, _SUGGESTIVE)))
            sums = self.by_word.setdefault(j, {})
            coded = column.take(rows).dictionary_encode()
            if not len(rows) or len(sums) + len(coded.dictionary) > _MOST_WORDS:
                continue
            codes = np.asarray(coded.indices)
            groups = np.split(rows[np.argsort(codes, kind="stable")], np.cumsum(np.bincount(codes))[:-1])
            for word, group in zip(coded.dictionary.to_pylist(), groups, strict=True):
                sums[word] = sums[word] + _Sums.of(values[group]) if word in sums else _Sums.of(values[group])

    def _ratios(self, part: _Sums) -> Floats:
        """Returns how many times the other rows' sum some rows hold, in each column where that tells anything."""
        assert self.whole is not None
        if part.rows > 0.4 * self.whole.rows:  # a total is over two rows at least
            return np.zeros(0)
        others = self.whole.total - part.total
        # A code that is the same in all these rows may add up by chance, as 1 + 2 = 3 does.
        usable = (others > 0) & (self.whole.least >= 0) & ((part.most > part.least) | (part.rows == 1))
        return part.total[usable] / others[usable]

    def _near_sums(self, part: _Sums) -> int:
        """Counts the columns in which some rows are about the others' sum. Offices round and suppress cells."""
        ratios = self._ratios(part)
        return int(((ratios > 0.99) & (ratios < 1.05)).sum())

    def _add_up(self, part: _Sums, is_called_total: bool) -> bool:
        """Returns whether some rows hold the sum of the others, in any column; or twice it, as with subtotals."""
        if (np.abs(self._ratios(part)[:, None] - [1, 2, 3]) < 1e-3).any():
            return True
        return is_called_total and self._near_sums(part) >= (1 if part.rows == 1 else 2)

    def _doubtful(self, j: int) -> str | None:
        """Returns a column's word for a total if its rows are nearly the sum of the others, or it ends the file."""
        assert self.whole is not None
        for word, part in self.by_word[j].items():
            is_last = part.rows == 1 and self.ends[-1][0][j] == word and self.whole.rows > 5
            if re.search(_TOTAL, word) and (is_last or self._near_sums(part)):
                return word
        return None

    def _labelled(self, j: int) -> tuple[str, ...]:
        """Returns the words that mark totals in one column."""
        sums = self.by_word[j]
        totals = [word for word in sums if re.search(_SUBTOTAL, word)]
        for words in filter(None, [totals, *([word] for word in sums)]):
            part = sum((sums[word] for word in words[1:]), sums[words[0]])
            is_called_total = any(re.search(_TOTAL, word) for word in words)
            assert self.whole is not None
            # In a column of years, or one that is otherwise empty, the word can be no category.
            is_alone = j in self.measures or part.rows == self.filled[j] < self.whole.rows
            if (is_called_total and is_alone) or self._add_up(part, is_called_total):
                return tuple(words)
        return ()

    def _is_unlabelled_total(self, row: Row, values: Floats) -> bool:
        """Returns whether the first or the last row is the sum of the others, under a name such as England or none."""
        assert self.whole is not None
        agree = (np.abs(2 * values - self.whole.total) <= 1e-6 * values) & (values >= 50) & (self.whole.least >= 0)
        return self.whole.rows > 8 and agree.sum() >= (2 if all(map(is_number, row)) else 1)

    def totals(self, names: Sequence[str], where: str, place: str) -> tuple[list[Pattern], list[Note]]:
        """Returns the patterns of the lines of totals, with a note on each.

        where: the user's condition. If it names a total, that is left for it to choose or to leave out.
        """
        if self.whole is None:
            return [], []
        labelled = {j: self._labelled(j) for j in self.by_word}
        found = {j: words for j, words in labelled.items() if words}
        last = self.ends[-1][0]
        has_gaps = any(not word and self.filled[j] == self.whole.rows - 1 for j, word in enumerate(last))
        for j in sorted(labelled.keys() - found.keys()):
            word = self._doubtful(j)
            if word is None or _is_named(word, where):
                continue
            is_summary = word == last[j] and self.by_word[j][word].rows == 1 and (has_gaps or bool(found))
            if not is_summary:
                raise BigGLMMError(
                    f"In {place}, {names[j]!r} has the value {word!r}, whose numbers are not the sum of the others. "
                    f"If it is a summary, give where=\"`{names[j]}` != '{word}'\". If not, rename it."
                )
            found[j] = (word,)
        patterns: list[Pattern] = []
        notes = []
        for j, labels in found.items():
            words = tuple(word for word in labels if j in self.measures or not _is_named(word, where))
            if not words:
                continue
            rows = sum(self.by_word[j][word].rows for word in words)
            what = "A line of totals was" if rows == 1 else f"{rows:,} lines of totals were"
            patterns.append({j: words})
            notes.append(Note(f"{what} set aside: in {place}, {names[j]!r} is {examples(words, 3)}.", rows > 1))
        for row, values in self.ends if not found else ():
            if self._is_unlabelled_total(row, values) and not _is_named(row[0], where):
                patterns.append({j: (word,) for j, word in enumerate(row)})
                notes.append(Note(f"A line of totals was set aside: in {place}, {examples(row, 3)} sums the others."))
        return patterns, notes
