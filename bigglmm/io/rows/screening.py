"""Setting totals aside, in any source.

A small table is searched whole. A large one is screened by samples, which rest on two facts: the row that is largest in
a column of counts is a total if there are any, and totals hold a fixed share of that column's sum. Only a table that
looks so is read once more, for a slice that is small enough to search.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import numpy as np
import pyarrow as pa

from bigglmm.arrays import Array, Bools, Floats, Ints
from bigglmm.findings import Finding
from bigglmm.findings.files import TotalsSetAside
from bigglmm.formula.evaluate import Text
from bigglmm.formula.expressions import parse_condition
from bigglmm.formula.nodes import columns_of, compared_in
from bigglmm.io.rows.ledger import MAX_SHARE, Label, Ledger
from bigglmm.io.rows.partitions import Arrays, RowTable, Selection, Uses
from bigglmm.io.rows.read_options import ColumnOptions
from bigglmm.io.rows.sampling import FILE, FOOT, TableSample, as_numbers, joined, plain_values, sample_of
from bigglmm.io.rows.totals import (
    STATISTIC,
    SUBTOTAL,
    SUGGESTIVE,
    TOTAL,
    TotalsRule,
    TotalsSearch,
    is_called,
    shown_label,
)
from bigglmm.io.rows.types import Cast, Type, is_text
from bigglmm.io.rows.values import to_column
from bigglmm.values.labels import spell_one

Scan = Callable[[list[str]], Iterable[tuple[str, Arrays]]]
"""Reads some columns of all the rows, as batches with the names of their files."""

_ENOUGH = 30  # drawn rows from which a share can be estimated
_TOP = 10  # the largest rows, which a nation's label fills
_RUN_SHARE = 0.1  # of a sample of runs, which one whole run exceeds
_LONE_SHARE = 0.04  # of a large table's sum, which one row holds only if it is among a few totals
_LARGER = 1.4  # times the mean of all rows, which a total of even two usual rows exceeds
_MAX_READ = 200  # labels of a column, the largest, that are read for words such as Total
_MAX_SUSPECTS = 4
_SLICE_ROWS = 2**17


def _has_label(values: Array, labels: Collection[Label]) -> Bools:
    """Return which plain values are among some labels. A file may hold as numbers what another holds as text."""
    if values.dtype == object:
        words = set(map(spell_one, labels))
        return np.fromiter(map(words.__contains__, values), bool, len(values))
    numbers = as_numbers(np.array([spell_one(label) for label in labels], object))
    return np.isin(values, numbers) | (np.isnan(values) & ("" in labels))


def _rows_with(array: pa.Array, labels: Collection[Label]) -> Bools:
    """Return which rows of a column have one of some labels. Each distinct word is compared once."""
    stored = array.type.value_type if pa.types.is_dictionary(array.type) else array.type
    if is_text(stored) and array.null_count < len(array):
        text, missing, _ = to_column(array, Type("text"), "", "the data")
        assert isinstance(text, Text)
        has_label = _has_label(np.array([word.strip() for word in text.words()], object), labels)[text.codes]
        return has_label if missing is None else np.where(missing, "" in labels, has_label)
    values = plain_values(array)
    return np.zeros(len(array), bool) if values is None else _has_label(values, labels)


def rows_of_totals(rules: Iterable[TotalsRule], place: str, arrays: Arrays) -> Bools:
    """Return which rows of a batch the rules set aside."""
    is_total = np.zeros(len(next(iter(arrays.values()))), bool)
    for rule in rules:
        if rule.column in arrays:
            is_total |= _rows_with(arrays[rule.column], rule.labels)
        elif rule.column == FILE and place in rule.labels:
            is_total[:] = True
    return is_total


class _Suspect(NamedTuple):
    """A label that may mark totals in a column.

    keys: a label for each of some other columns. The rows that have all of these are the suspect's slice.
    """

    column: str
    label: Label
    keys: dict[str, Label]


def _holds_a_share(ledger: Ledger, name: str, values: Floats, top: Ints) -> bool:
    """Return whether the rows that are labelled like the largest may hold as much of an amount as totals do.

    name: the column of labels. values: the amount (rows,). top: the rows where it is largest, in rising order.
    """
    codes = ledger.columns[name].codes
    weights = ledger.weights
    has_label = codes == codes[top[-1]]
    whole = weights @ values
    row_share = weights @ has_label / weights.sum()
    if not whole or row_share > MAX_SHARE:
        return False
    # A label with too few drawn rows for an estimate of its share is judged by its name and its largest row.
    is_rare = np.count_nonzero(weights[has_label]) < _ENOUGH
    is_random = ledger.sample.kind == "random"
    largest = values[top[-1]]
    if is_rare and is_random:
        is_subtotal = is_called(SUBTOTAL, name, ledger.columns[name].labels[codes[top[-1]]])
        if is_subtotal or largest > _LONE_SHARE * whole:
            return True
    if np.ptp(values[has_label]) == 0:  # the label is the amount itself, or determines it
        return False
    if is_rare:
        # A nation's rows are the largest, and are as large as those of all other labels together, once for each tier.
        mean_of_one_tier = whole / weights.sum() * len(ledger.columns[name].labels) / 5
        return bool(is_random and has_label[top].sum() >= 3 and largest > mean_of_one_tier)
    share = weights @ (values * has_label) / whole
    size = share / row_share * (1 - row_share) / max(1 - share, 1e-9)  # its mean over the mean of the other rows
    if ledger.sample.kind == "runs":  # which tell shares only roughly, but are needed where totals stand together
        n_stretches = np.count_nonzero(np.diff(has_label, prepend=False) & has_label)
        fills_runs = has_label.mean() / n_stretches > _RUN_SHARE
        return bool(fills_runs and name != FILE and size > 1.5 and share > 0.35)
    # In a random draw, the share is compared with those that totals hold, within 3.5 standard errors: a half above one
    # tier, and a third to a fifth above two to four.
    se = np.sqrt((weights * np.maximum(weights - 1, 0)) @ (values * (has_label - share)) ** 2) / whole
    margin = 3.5 * se + 1e-3
    is_half = -margin < share - 1 / 2 < margin + 0.02  # suppressed cells leave the totals a little more
    is_top_tier = share > 1 / 2 or any(abs(share - 1 / n_tiers) < margin for n_tiers in (3, 4, 5))
    return bool((is_half and size > 1.2) or (is_top_tier and size > 6))


def _spelled_as_totals(ledger: Ledger, name: str, values: Floats, top: Ints) -> Iterator[_Suspect]:
    """Yield the large labels that are spelled as totals are, however small a share of an amount they hold.

    Such is a word as `Total`, or the code of a region that several others extend, as DE11 and DE12 do DE1.
    """
    codes, labels = ledger.columns[name]
    if not isinstance(labels[0], str):
        return
    means = np.bincount(codes, values) / np.bincount(codes)
    largest = np.argsort(-means)[:_MAX_READ]
    for code in largest[means[largest] > _LARGER * values.mean()]:
        if is_called(SUGGESTIVE, name, labels[code]):
            rows = np.flatnonzero(codes == code)
            # One line alone in a slice would be compared with all of it, though it may sum only one year.
            yield _suspect_at(ledger, name, rows[values[rows].argmax()], n_labelled=min(len(rows), 2))

    def is_extended(code: int) -> bool:
        following = labels[code + 1 : code + 3]  # the labels are sorted
        return labels[code] != "" and sum(str(label).startswith(str(labels[code])) for label in following) == 2

    if name != FILE and all(map(is_extended, codes[top])):
        yield _suspect_at(ledger, name, top[-1])


def _suspect_at(ledger: Ledger, name: str, row: int, n_labelled: int = 1) -> _Suspect:
    """Return the suspect for a row's label in the column `name`, with the keys that cut a slice around that row.

    The row's label in another column, such as its year, becomes a key while the slice is still large, provided that
    enough drawn rows without the suspect's label stay in it.
    n_labelled: the fewest sampled rows with the suspect's label that must stay in it too.
    """
    column = ledger.columns[name]
    has_label = column.codes == column.codes[row]
    in_slice = np.ones(len(has_label), bool)
    keys = {}
    is_alone = np.count_nonzero(has_label) == 1  # a grand total, which sums all years whatever its own may say
    for key, other in () if is_alone else ledger.columns.items():
        narrower = in_slice & (other.codes == other.codes[row])
        is_large = ledger.weights @ (in_slice & ~has_label) > _SLICE_ROWS / 4
        has_parts = np.count_nonzero(ledger.weights[narrower & ~has_label]) >= _ENOUGH
        if is_large and key not in (name, FILE) and has_parts and (narrower & has_label).sum() >= n_labelled:
            in_slice = narrower
            keys[key] = other.labels[other.codes[row]]
    return _Suspect(name, column.labels[column.codes[row]], keys)


def _suspects(ledger: Ledger, model_columns: Collection[str]) -> Iterator[_Suspect]:
    """Yield the labels that give reason to read a large table again. Most tables have none."""
    counts = [
        values
        for (name, amount), values in zip(ledger.amounts.items(), ledger.values, strict=True)
        if name in model_columns and amount.is_counted
    ]
    largest_rows = [np.argsort(values)[-_TOP:] for values in counts]
    lone_rows = set()  # which have a label of their own in many columns, and need only one
    for name in sorted(ledger.columns, key=lambda name: name in ledger.amounts):
        column = ledger.columns[name]
        for values, top in zip(counts, largest_rows, strict=True):
            if top[-1] not in lone_rows and _holds_a_share(ledger, name, values, top):
                yield _suspect_at(ledger, name, top[-1])
                if np.count_nonzero(column.codes == column.codes[top[-1]]) == 1:
                    lone_rows.add(top[-1])
            yield from _spelled_as_totals(ledger, name, values, top)
        # A `Total` or a `Mean` among the last rows is a suspect too, if the random draw has no row with its label.
        for code in column.codes[-FOOT:]:
            label = column.labels[code]
            if is_called(f"{TOTAL}|{STATISTIC}", name, label) and ledger.weights @ (column.codes == code) == 0:
                yield _Suspect(name, label, {})


def _added_up(sample: TableSample, rows: Bools, suspect: _Suspect) -> TableSample:
    """Return one row that stands for several, with their sums. It has the suspect's label if they do."""
    columns = {}
    for name, values in sample.columns.items():
        some = values[rows]
        if name == FILE or (name == suspect.column and _has_label(some, [suspect.label]).all()):
            columns[name] = some[:1]
        elif np.isnan(as_numbers(some[:_ENOUGH])).all():
            # Words cannot be added up, so the row gets a placeholder, which unlike "" does not mean a blank label.
            columns[name] = np.array(["\0" if some.dtype == object else np.nan], some.dtype)
        else:
            columns[name] = np.array([np.nansum(as_numbers(some))])
    return TableSample(columns, np.array([float(rows.sum())]))


def _slices(scan: Scan, names: list[str], suspects: Sequence[_Suspect]) -> list[TableSample]:
    """Read a table once, and return each suspect's slice. Rows that a slice has no room for are added up."""
    pieces: list[list[TableSample]] = [[] for _ in suspects]
    for place, arrays in scan(names):
        for suspect, kept in zip(suspects, pieces, strict=True):
            in_slice = np.ones(len(next(iter(arrays.values()))), bool)
            for key, label in suspect.keys.items():
                if key in arrays:
                    in_slice &= _rows_with(arrays[key], [label])
            piece = sample_of(place, arrays, np.flatnonzero(in_slice))
            is_full = sum(len(earlier.weights) for earlier in kept) > _SLICE_ROWS
            if is_full and suspect.column in piece.columns:
                has_label = _has_label(piece.columns[suspect.column], [suspect.label])
                is_last = np.arange(len(has_label)) >= len(has_label) - FOOT
                groups = [has_label & ~is_last, ~has_label & ~is_last]
                kept += [_added_up(piece, rows, suspect) for rows in groups if rows.any()]
                piece = sample_of(place, arrays, np.flatnonzero(in_slice)[-FOOT:])
            kept.append(piece)
    return list(map(joined, pieces))


def find_totals(
    samples: Iterable[TableSample],
    scan: Scan,
    model_columns: Sequence[str],
    where: str | None,
    options: ColumnOptions,
    place: str,
    *,
    needs_names: bool = False,
) -> list[TotalsRule]:
    """Return the rules that set a table's totals aside, given either all its rows or some samples of them.

    needs_names: see `Source.open`.
    """
    compared: dict[str, set[str]] = {}
    if where is not None:
        condition = parse_condition(where)
        compared = {name.casefold(): set() for name in columns_of(condition)}
        for name, value in compared_in(condition):
            compared[name.casefold()].add(spell_one(value))

    def na_values(name: str) -> Floats:
        return as_numbers(np.array([spell_one(value) for value in options.missing_in(name)], object))

    search = TotalsSearch(compared, place, needs_names=needs_names)
    ledgers = [Ledger(sample, na_values) for sample in samples]
    if ledgers and ledgers[0].sample.kind == "whole":
        return search.run(ledgers[0])
    searched = dict.fromkeys(name for ledger in ledgers for name in ledger.sample.columns)
    names = [name for name in searched if any(name in ledger.columns or name in ledger.amounts for ledger in ledgers)]
    rules: list[TotalsRule] = []
    # Larger totals hide smaller ones, as a nation's hide those of both sexes. So look again once they are gone.
    while chosen := _chosen_suspects(ledgers, model_columns, rules):
        slices = _slices(scan, [name for name in names if name != FILE], chosen)
        further = []
        for suspect, rows in zip(chosen, slices, strict=True):
            further += search.run(Ledger(rows, na_values), suspect.column)
        if not further:
            break
        rules += further
        ledgers = [_without_totals(ledger, further) for ledger in ledgers]
    return rules


def _chosen_suspects(
    ledgers: Sequence[Ledger], model_columns: Collection[str], rules: Sequence[TotalsRule]
) -> list[_Suspect]:
    """Return the first suspect of each of a few columns that no rule covers yet."""
    covered = {rule.column for rule in rules}
    suspects: dict[str, _Suspect] = {}
    for ledger in ledgers:
        for suspect in _suspects(ledger, model_columns):
            if suspect.column not in covered:
                suspects.setdefault(suspect.column, suspect)
    return list(suspects.values())[:_MAX_SUSPECTS]


def _without_totals(ledger: Ledger, rules: Sequence[TotalsRule]) -> Ledger:
    is_total = np.zeros(len(ledger.weights), bool)
    for rule in rules:
        if rule.column in ledger.sample.columns:
            is_total |= _has_label(ledger.sample.columns[rule.column], rule.labels)
    return ledger.without(is_total)


def sampled_words(samples: Sequence[TableSample], columns: Iterable[str]) -> dict[str, set[str]]:
    """Return the words that the search has seen in some columns of text, or nothing if it saw the whole table."""
    words: dict[str, set[str]] = {}
    if not any(sample.kind == "whole" for sample in samples):
        for name in columns:
            parts = [sample.columns[name] for sample in samples if name in sample.columns]
            words[name] = {word for part in parts if part.dtype == object for word in part}
    return words


def notes_on(rules: Sequence[TotalsRule], place: str) -> list[Finding]:
    """Return a note on each of the first rules."""
    notes: list[Finding] = []
    for rule in rules[:3]:
        words = tuple(shown_label(rule.column, label) for label in rule.labels[:4])
        notes.append(TotalsSetAside(place, None if rule.column == FILE else rule.column, words, int(rule.n_rows)))
    return notes


class SampledTable(RowTable, Protocol):
    """A table with typed columns, which can give what `find_totals` needs."""

    def samples(self, selection: Selection) -> list[TableSample]:
        """Return all the rows of the `searched_columns` if they are few, and otherwise samples of them."""

    def scan(self, columns: list[str]) -> Iterable[tuple[str, Arrays]]:
        """Yield all the rows of those of some columns that can be read."""


@dataclass(frozen=True)
class PartitionWithoutTotals:
    """A partition less its totals, and less any columns that were read only to tell them."""

    partition: Any
    rules: Sequence[TotalsRule]
    columns: Sequence[str]

    @property
    def is_remote(self) -> bool:
        return getattr(self.partition, "is_remote", False)

    def batches(self) -> Iterator[tuple[str, Arrays]]:
        for place, arrays in self.partition.batches():
            is_kept = ~rows_of_totals(self.rules, place, arrays)
            if is_kept.any():
                mask = pa.array(is_kept)
                yield place, {name: _filterable(arrays[name]).filter(mask) for name in self.columns}


def _filterable(array: pa.Array) -> pa.Array:
    return array.cast(pa.large_string()) if str(array.type) == "string_view" else array  # Arrow filters no views


@dataclass(frozen=True)
class _DeferredWithoutTotals(PartitionWithoutTotals):
    """A partition of a dask frame less its totals. A cluster computes `lazy` itself, and calls `resolved`."""

    lazy: object

    def resolved(self, frame: object) -> PartitionWithoutTotals:
        return PartitionWithoutTotals(self.partition.resolved(frame), self.rules, self.columns)

    def __reduce__(self) -> tuple[object, ...]:
        return type(self), (replace(self.partition, lazy=None), self.rules, self.columns, self.lazy)


def kept_rows(selection: Selection) -> Bools:
    """Return which of a frame's rows remain in a selection from which totals were set aside."""
    partitions = [partition for partition in selection.partitions if isinstance(partition, PartitionWithoutTotals)]
    masks = [rows_of_totals(outer.rules, *batch) for outer in partitions for batch in outer.partition.batches()]
    return ~np.concatenate(masks)


class TableWithoutTotals:
    """A typed table less its totals. Text files do this themselves, since a total may hide a column's type."""

    def __init__(self, table: SampledTable, where: str | None, options: ColumnOptions, *, needs_names: bool) -> None:
        self.description = table.description
        self._table = table
        self._where = where
        self._options = options
        self._needs_names = needs_names

    def names(self, wanted: Collection[str] = ()) -> list[str]:
        return self._table.names(wanted)

    def select(self, columns: Sequence[str], uses: Uses | None = None) -> Selection:
        """Return some columns in partitions that leave out the totals, with notes on what was set aside."""
        selection = self._table.select(columns, uses)
        samples = self._table.samples(selection)
        rules = find_totals(
            samples,
            self._table.scan,
            columns,
            self._where,
            self._options,
            self.description,
            needs_names=self._needs_names,
        )
        words = sampled_words(samples, columns)
        if not rules:
            return replace(selection, sampled_words=words)
        # The columns that tell the totals must be read too, though the model does not use them.
        marks: Uses = {rule.column: "mark" for rule in rules if rule.column not in (FILE, *columns)}
        if marks:
            selection = self._table.select([*columns, *marks], {**(uses or {}), **marks})
        types = {name: selection.types[name] for name in columns}
        for name in types.keys() & {rule.column for rule in rules}:
            is_number = (uses or {}).get(name) == "number" and types[name].kind == "text"
            if is_number and _are_whole_numbers(samples[0], name, rules):
                types[name] = Type("float", cast=Cast("number", None, None))
        partitions = [
            _DeferredWithoutTotals(partition, rules, columns, partition.lazy)
            if hasattr(partition, "lazy")
            else PartitionWithoutTotals(partition, rules, columns)
            for partition in selection.partitions
        ]
        stamp = None if selection.stamp is None else (selection.stamp, rules)
        return Selection(types, partitions, stamp, [*notes_on(rules, self.description), *selection.notes], words)


def _are_whole_numbers(sample: TableSample, name: str, rules: Sequence[TotalsRule]) -> bool:
    """Return whether a column is text only for its totals, as years with a `Total` among them are."""
    of_totals = {label for rule in rules if rule.column == name for label in rule.labels}
    words = set(sample.columns.get(name, ())) - of_totals - {""}
    has_words = not all(spell_one(label).isdecimal() for label in of_totals)
    return has_words and bool(words) and all(re.fullmatch(r"0|[1-9]\d{0,14}", str(word)) for word in words)
