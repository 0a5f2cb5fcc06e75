"""Lines of totals in text files, which would count every case twice.

A total is known by its numbers, which are the sums of other rows'. A word such as `Total` only lessens the proof that
is asked for. One kind of total is found at a time, and the remaining rows are then added up again.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bigglmm.arrays import Bools, Floats
from bigglmm.errors import BigGLMMError, examples
from bigglmm.findings import Finding
from bigglmm.findings.files import TotalsSetAside
from bigglmm.formula.expressions import parse_condition
from bigglmm.formula.nodes import columns_of, compared_in
from bigglmm.io.rows.ledger import FOOT, MOST_SHARE, Fields, Ledger, Levels, Line, measures_of
from bigglmm.io.rows.margins import Row, is_number, numeric_columns
from bigglmm.values.labels import spell_one

Pattern = Mapping[int, tuple[str, ...]]
"""Picks out the rows that have one of these words in each of these columns."""

_WORDS = (
    "(sub-?)?totals?|totale|totaal|totalt|totaux|insgesamt|gesamt(summe|ergebnis)?|zusammen|summe|summa|sum|razem|"
    "i alt|ogółem|celkem|összesen|yhteensä|toplam|итого|всего|合計|総数|総計|合计|总计|합계|총계"
)
_FOOTNOTE = r"( ?[*¹²³†]+| ?[(\[]?[0-9a-z][)\]])?"
_TOTAL = rf"(?i)^((grand|overall) )?({_WORDS})( g[eé]n[eé]ral| geral)?{_FOOTNOTE}[:.]?$"  # only a total is called so
_SUBTOTAL = rf"(?i)(^|[ ,(_-])({_WORDS})($|[ ,:()*¹²³†_-])"
_SUGGESTIVE = rf"{_SUBTOTAL}|^(all|alle|both|overall|ensemble|persons|ambos|todos|tous)($| )"
_STATISTIC = (
    r"(?i)^((grand|overall) )?(average|avg|mean|median|min(imum)?|max(imum)?|std|sd|count|(gesamt)?mittelwert|"
    r"durchschnitt|moyenne|media|média|promedio|gemiddelde?|of which|thereof|davon|darunter|dont|di cui|waarvan|heraf|"
    r"varav)($|[ ,:.(*])"
)
_GROUPING = re.compile(r"[.,' \u00a0\u202f](?=\d{3}(?!\d))")
_MOST_KINDS = 30  # of totals in one table
_LEAST_SUM = 50  # below which numbers too often add up by chance
_CHANCE = 1e-3  # that sums would agree as well as they do, below which rows of any name are totals


def picked(fields: Fields | Mapping[int, pa.Array], patterns: Iterable[Pattern], n: int) -> Bools:
    """Returns which of n rows any of the patterns picks out."""
    found = np.zeros(n, bool)
    for pattern in patterns:
        matches = [pc.is_in(fields[j].fill_null(""), pa.array(words)) for j, words in pattern.items()]
        found |= np.all([match.to_numpy(zero_copy_only=False) for match in matches], axis=0)
    return found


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
    words = {word for row in rows for word in row if not word[-1:].isdigit()}
    suggestive = set(filter(re.compile(_SUGGESTIVE).search, words))
    if any(re.search(_TOTAL, word) for word in suggestive):
        return True
    only_at_the_foot = words - {word for row in rows[:-FOOT] for word in row}
    if any(re.search(_STATISTIC, word) for word in only_at_the_foot):
        return True
    is_labelled = np.array([not suggestive.isdisjoint(row) for row in rows])
    for j in numeric_columns(rows, missing)[:30]:
        sizes = np.array([_size(row[j]) for row in rows])
        if len(set(sizes)) > 5 and 2.01 * max(sizes[0], sizes[-1]) > sizes.sum():
            return True
        if is_labelled.any() and (is_labelled.all() or sizes[is_labelled].mean() > 1.3 * sizes[~is_labelled].mean()):
            return True
    return False


def _compared(where: str | None) -> dict[str, set[str]]:
    """Returns the values with which a condition compares each of its columns, by their names in lower case."""
    if where is None:
        return {}
    condition = parse_condition(where)
    found: dict[str, set[str]] = {name.casefold(): set() for name in columns_of(condition)}
    for name, value in compared_in(condition):
        found[name.casefold()].add(spell_one(value))
    return found


def _agree(part: Floats, rest: Floats) -> Bools:
    """Returns where two sums are the same, but for the rounding of large numbers."""
    return np.abs(part - rest) <= 1e-4 * rest


def _chances(part: Floats, rest: Floats) -> Floats:
    """Returns for each measure roughly the chance that all these pairs of sums would agree, or 1 unless they do."""
    chances = np.where(np.abs(part - rest) <= 1e-12 * rest, 1 / np.sqrt(1 + np.abs(rest)), 0.01)
    return np.where(_agree(part, rest).all(0), chances.prod(0), 1.0)


def _has_many_values(ledger: Ledger) -> Bools:
    """Returns which measures have as many different values as counts have, and as codes and doses have not."""
    return ledger.distinct >= min(6, ledger.rows / 2)


class FoundTotals(NamedTuple):
    """Some rows that are totals. label: the column that tells them. line: the row itself, if it was judged alone."""

    label: int
    words: tuple[str, ...]
    rows: int
    line: Line | None = None


class Search:
    """Finds the totals among some rows.

    read: yields the rows, as often as it is called. names: of their columns, of which the last is the file's name.
    where: the user's condition. A total that it names, in that total's column, is left for it to choose or leave out.
    """

    def __init__(self, read: Callable[[], Iterable[Fields]], names: Sequence[str], where: str | None, place: str):
        self._read, self._names, self._place = read, names, place
        self._compared = _compared(where)
        self._found: list[Pattern] = []
        # Where a name and a code both tell a total, the one that the condition uses must be met first.
        self._columns = sorted(range(len(names)), key=lambda j: names[j].casefold() not in self._compared)

    def _is_named(self, j: int, word: str) -> bool:
        return word in self._compared.get(self._names[j].casefold(), ())

    def _remaining(self) -> Iterator[Fields]:
        for fields in self._read():
            if self._found:
                kept = pa.array(~picked(fields, self._found, len(fields[0])))
                fields = [column.filter(kept) for column in fields]
            if len(fields[0]):
                yield fields

    def _add_up(self) -> Ledger | None:
        ledger = None
        for fields in self._remaining():
            ledger = ledger or Ledger(measures_of(fields), f"{_SUGGESTIVE}|{_STATISTIC}")
            ledger.add(fields)
        return ledger

    def run(self, is_one_file: bool) -> tuple[list[Pattern], list[Finding]]:
        """Returns the patterns of the rows to set aside, with a note on each."""
        patterns, notes, lines = list[Pattern](), list[Finding](), list[FoundTotals]()
        for _ in range(_MOST_KINDS):
            ledger = self._add_up()
            if ledger is None:
                break
            findings = self._at_the_foot(ledger) if is_one_file else []
            lines += findings[:1]
            findings = findings or [*filter(None, [self._next(ledger)])]
            if not findings:
                self._refuse_doubts(ledger, lines, is_one_file)
                break
            for j, words, rows, line in findings:
                whole_row = {k: (word,) for k, word in enumerate(line.row)} if line else None
                self._found.append(whole_row or {j: words})
                unnamed = tuple(word for word in words if not self._is_named(j, word))
                if unnamed:
                    patterns.append(whole_row or {j: unnamed})
                    column = self._names[j] if j < len(self._names) - 1 else None
                    notes.append(TotalsSetAside(self._place, column, unnamed, rows))
        return patterns, notes

    def _next(self, ledger: Ledger) -> FoundTotals | None:
        for rule in (self._labelled, self._subtotals, self._of_any_name):
            for j in self._columns:
                found = rule(ledger, j)
                if found is not None:
                    return found
        for line in ledger.largest.values():
            if self._is_sum(ledger, line, ledger.total - line.values, ledger.rows - 1):
                return self._of_line(line, 0)
        return None

    def _of_line(self, line: Line, label: int) -> FoundTotals:
        label = next((j for j, word in enumerate(line.row) if self._is_named(j, word) and not is_number(word)), label)
        return FoundTotals(label, (line.row[label],), 1, line)

    @staticmethod
    def _is_sum(ledger: Ledger, line: Line, others: Floats, count: int) -> bool:
        """Returns whether one row is the sum of `count` others, under a name such as England or none."""
        values = line.values
        agree = (np.abs(values - others) <= 1e-6 * values) & (values > _LEAST_SUM) & ~ledger.has_negatives
        agree &= ledger.distinct >= 6  # of two like amounts among zeros, each is the sum of the rest
        return count >= 8 and agree.sum() >= (2 if all(map(is_number, line.row[:-1])) else 1)

    def _at_the_foot(self, ledger: Ledger) -> list[FoundTotals]:
        """Returns the last lines of a table, from the first that is a summary of all the rows above it."""

        def label(line: Line, pattern: str) -> int | None:
            called = (j for j, word in enumerate(line.row[:-1]) if re.search(pattern, word))
            return next((j for j in called if ledger.levels[j].rows_with(line.row[j]) == 1), None)

        for start, first in enumerate(ledger.foot):
            lines = ledger.foot[start:]
            count, above = ledger.rows - len(lines), ledger.total - sum(line.values for line in lines)
            labels = [label(line, f"{_TOTAL}|{_STATISTIC.removeprefix('(?i)')}") for line in lines]
            if count < 2:
                continue
            if labels[0] is None:
                if len(lines) > 1 and None not in labels[1:] and self._is_sum(ledger, first, above, count):
                    return [self._of_line(line, j or 0) for line, j in zip(lines, labels, strict=True)]
                continue
            j, is_total = labels[0], label(first, _TOTAL) is not None
            usable = (first.values > 0) & ~ledger.has_negatives
            # With subtotals, the rows above hold every case several times.
            layers = [1, 2, 3] if count > 8 else [1]
            agree = _agree(np.outer(layers, first.values), above) & usable
            is_sum = is_total and bool(agree[:, first.values >= (_LEAST_SUM if lines[1:] else 0)].any())
            varies = usable & ledger.levels[len(self._names) - 1].varies[0]
            is_near_mean = np.abs(first.values - above / count) < np.minimum(1, 0.05 * first.values)
            is_mean = not is_total and count > 5 and 2 * (is_near_mean & varies).sum() >= max(varies.sum(), 1)
            has_gaps = count >= 5 and any(
                not word and ledger.levels[k].rows_with("") == sum(not line.row[k] for line in lines)
                for k, word in enumerate(first.row)
            )
            others = [line.row[j] for line, k in zip(lines, labels, strict=True) if k is None and line.row[j]]
            if is_sum and not all(self._is_named(j, word) for word in others):
                condition = " and ".join(f"`{self._names[j]}` != {word!r}" for word in others)
                raise BigGLMMError(
                    f"In {self._place}, {first.row[j]!r} sums the rows above it, but not {examples(others)} below it. "
                    f'If those are no rows, give where="{condition}". If they are, remove the line of totals.'
                )
            if is_sum or ((is_mean or has_gaps) and not others):
                return [self._of_line(line, j if k is None else k) for line, k in zip(lines, labels, strict=True)]
        return []

    @staticmethod
    def _ratios(ledger: Ledger, part: Levels) -> Floats:
        """Returns how many times the other rows' sum each word's rows hold, or NaN where that tells nothing."""
        others = ledger.total - part.sums
        # A code that is the same in all these rows may add up by chance, as 1 + 2 = 3 does.
        usable = (others > 0) & ~ledger.has_negatives & (part.varies | (part.rows == 1)[:, None])
        usable &= ~part.is_binary & (part.rows <= MOST_SHARE * ledger.rows)[:, None]
        return part.sums / np.where(usable, others, np.nan)

    def _near_sums(self, ledger: Ledger, part: Levels) -> int:
        """Counts the columns in which some rows are about the others' sum. Offices round and suppress cells."""
        ratios = self._ratios(ledger, part)
        return int(((ratios > 0.99) & (ratios < 1.05) & _has_many_values(ledger)).sum())

    def _cells(self, ledger: Ledger, j: int, words: Sequence[str]) -> tuple[Bools, list[tuple[int, Floats, Floats]]]:
        """Adds up the rows with these words and the other rows apart, by the words of each other column.

        Returns which measures have many values among those rows, as counts do and the doses of a design do not; and
        for each other column, the two sums for each of its words, where the other rows are the more.
        """
        part, rest = Ledger(ledger.measures, "^$"), Ledger(ledger.measures, "^$")
        for fields in self._remaining():
            is_in = picked(fields, [{j: tuple(words)}], len(fields[0]))
            part.add([column.filter(pa.array(is_in)) for column in fields])
            rest.add([column.filter(pa.array(~is_in)) for column in fields])
        is_rich = (part.distinct >= min(max(part.rows / 2, 2), 6)) & (part.total >= _LEAST_SUM)
        cells = []
        for k in part.levels.keys() & rest.levels.keys() - part.crowded - rest.crowded - {j}:
            ours, theirs = part.levels[k], rest.levels[k]
            found = theirs.find(ours.words)
            if (found >= 0).all() and theirs.rows[found].sum() >= 1.5 * part.rows:
                cells.append((k, ours.sums, theirs.sums[found]))
        return is_rich & ~ledger.has_negatives, cells

    def _are_sums_by_cell(self, ledger: Ledger, j: int, words: Sequence[str], may_exceed: bool = False) -> bool:
        """Returns whether some rows are the others' sums for each word of another column, as for each year.

        may_exceed: whether they may be somewhat more, as where an office suppresses small cells.
        """
        is_rich, cells = self._cells(ledger, j, words)
        for k, part, rest in cells:
            usable = is_rich & (np.array(ledger.measures) != k)
            if _chances(part, rest)[usable].prod() < _CHANCE:
                return True
            is_close = ((part >= 0.99 * rest) & (part <= 1.5 * rest + 10)).all(0)
            if may_exceed and len(part) >= 5 and (is_close & usable & (part.sum(0) < 1.5 * rest.sum(0))).any():
                return True
        return False

    def _is_beyond_chance(self, ledger: Ledger, found: FoundTotals, sums: Floats) -> bool:
        """Returns whether labelled rows are surely totals. Small counts and round amounts often add up by chance.

        sums: of those rows, in the measures in which they add up, and otherwise 0.
        """
        telling = sums[(sums > 0) & _has_many_values(ledger)]
        if found.rows == 1:
            return telling.sum() >= (1 if re.search(_TOTAL, found.words[0]) else _LEAST_SUM)
        if telling.prod() >= 1000:
            return True
        for k, part, rest in self._cells(ledger, found.label, found.words)[1]:
            usable = (np.array(ledger.measures) != k) & (_has_many_values(ledger) | (len(part) > 3))
            if len(part) > 1 and _chances(part, rest)[usable].prod() < 0.05:
                return True
        return False

    def _labelled(self, ledger: Ledger, j: int) -> FoundTotals | None:
        """Finds the rows that a word such as `Total` or `All ages` marks, if they add up."""
        suggestive = ledger.levels[j].matching(_SUGGESTIVE)
        if not len(suggestive.words):
            return None
        totals = suggestive.matching(_SUBTOTAL)
        adds_up = np.abs(self._ratios(ledger, suggestive)[..., None] - [1, 2, 3]) < 1e-3
        is_total = pc.match_substring_regex(suggestive.words, _TOTAL).to_numpy(zero_copy_only=False)
        singles = [suggestive.take(np.array([i])) for i in np.flatnonzero(adds_up.any((1, 2)) | is_total)]
        for levels in [totals, *singles] if len(totals.words) > 1 else singles:
            words, part = tuple(levels.words.to_pylist()), levels.merged()
            found = FoundTotals(j, words, int(part.rows[0]))
            agree = (np.abs(self._ratios(ledger, part)[0, :, None] - [1, 2, 3]) < 1e-3).any(1)
            if agree.any() and (len(words) > 1 or self._is_beyond_chance(ledger, found, part.sums[0] * agree)):
                return found
            if not any(re.search(_TOTAL, word) for word in words) or found.rows > MOST_SHARE * ledger.rows:
                continue
            if self._near_sums(ledger, part) >= (1 if found.rows == 1 else 2):
                return found
            # Among years, or in a column that is otherwise empty, the word is less likely to be a category.
            is_alone = j in ledger.measures or found.rows + ledger.levels[j].rows_with("") == ledger.rows
            if found.rows > 1 and self._are_sums_by_cell(ledger, j, words, may_exceed=is_alone):
                return found
        return None

    @staticmethod
    def _subtotals(ledger: Ledger, j: int) -> FoundTotals | None:
        """Finds a spreadsheet's subtotals in any language: `Bern Ergebnis` sums `Bern`, and so on for each group."""
        levels = ledger.levels[j]
        if j in ledger.measures:
            return None
        longer = levels.matching(" ")
        for form in (r"^(?P<group>.+) (?P<word>\S+)$", r"^(?P<word>\S+) (?P<group>.+)$"):
            parts = pc.extract_regex(longer.words, form)
            groups = levels.find(pc.struct_field(parts, "group"))
            is_fewer = (groups >= 0) & (longer.rows < levels.rows[groups])
            added = pc.struct_field(parts, "word").to_numpy(zero_copy_only=False)
            words, counts = np.unique(added[is_fewer], return_counts=True)
            for word in words[counts > 1][:20]:
                members = np.flatnonzero((groups >= 0) & (added == word))
                chances = _chances(longer.sums[members], levels.sums[groups[members]])
                varies = np.ptp(longer.sums[members], axis=0) > 0
                if chances[varies & ~ledger.has_negatives].prod() < 10 * _CHANCE:
                    return FoundTotals(
                        j, tuple(longer.words.take(members).to_pylist()), int(longer.rows[members].sum())
                    )
        return None

    def _of_any_name(self, ledger: Ledger, j: int) -> FoundTotals | None:
        """Finds a word, a code or a blank whose rows are the sums of those of the column's other words."""
        levels = ledger.levels[j]
        # Weights often balance one group against the others. They have many decimals, unlike counts and money.
        adds_up = (np.abs(self._ratios(ledger, levels) - 1) <= 1e-4) & ~ledger.has_many_decimals
        for i in np.flatnonzero(adds_up.any(1) & (levels.rows > 1))[:5]:
            word = levels.words[i].as_py()
            # A total is over two words at least, or over rows that leave the column empty.
            is_over_several = len(levels.words) > 2 or j in ledger.crowded or levels.rows_with("") > 0
            if is_over_several and self._are_sums_by_cell(ledger, j, [word]):
                return FoundTotals(j, (word,), int(levels.rows[i]))
        return None

    def _refuse_doubts(self, ledger: Ledger, lines: Sequence[FoundTotals], is_one_file: bool) -> None:
        """Refuses what is called a total and is nearly one, and rows that add up to a multiple of their total."""
        labels = {name.casefold() for j, name in enumerate(self._names) if j not in ledger.measures}
        for j, (word,), _, line in lines if labels.isdisjoint(self._compared) else ():
            assert line is not None
            if not re.search(_TOTAL, word) or len(line.values) != len(ledger.total):
                continue
            once, *several = _agree(np.outer([1, 2, 3], line.values), ledger.total) & (line.values >= _LEAST_SUM)
            if np.any(several) and not once.any():
                raise BigGLMMError(
                    f"The rows of {self._place} add up to a multiple of its line {word!r}, so some of them are "
                    f"subtotals. Leave those out with where=, as \"`{self._names[j]}` not in ('North', 'South')\"."
                )
        for j, levels in ledger.levels.items():
            called = levels.matching(_TOTAL)
            for i, word in enumerate(called.words.to_pylist()):
                is_last = is_one_file and called.rows[i] == 1 and ledger.foot[-1].row[j] == word and ledger.rows > 5
                is_in_use = j in ledger.measures or called.rows[i] + levels.rows_with("") < ledger.rows
                is_near = self._near_sums(ledger, called.take(np.array([i]))) > 0
                if self._is_named(j, word) or not (is_near or (is_last and is_in_use)):
                    continue
                if j == len(self._names) - 1:
                    raise BigGLMMError(
                        f"In {self._place}, the file {word!r} holds nearly the sum of the others. If it is a summary, "
                        "list the other files. If not, rename it."
                    )
                raise BigGLMMError(
                    f"In {self._place}, {self._names[j]!r} has the value {word!r}, whose numbers are not the sum of "
                    f"the others. If it is a summary, give where=\"`{self._names[j]}` != '{word}'\". If not, rename it."
                )
