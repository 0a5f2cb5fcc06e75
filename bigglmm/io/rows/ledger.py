"""A table as labels and amounts, and the test of whether some of its rows are the sums of the others.

A cell here is one combination of the labels by which totals are given, such as a year and an age group. The parts of a
total are the other rows of its cell. A tier is a set of rows that holds every case once, as all districts do, and all
regions again.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Collection
from typing import Literal, NamedTuple

import numpy as np

from bigglmm.arrays import Array, Bools, Floats, Ints
from bigglmm.io.rows.sampling import FILE, TableSample, as_numbers, has_two_decimals

Label = str | float
"""A value that marks rows. A missing one is the empty string."""
Naming = Literal["total", "suggestive", "none"]
"""Whether a label is one that only totals have, as `Total`; one that they often have, as `All ages`; or neither."""

MAX_SHARE = 0.45  # of the rows that totals can be, since most are over two rows at least
_MAX_AMOUNTS = 12
_LARGEST_AMOUNT = 1e14  # larger numbers are ids, or times in microseconds
_SUPPRESSED = 10  # the most that an office hides in a cell
_LARGE_BY_CHANCE = 0.05  # that an ordinary row is about as large as many others together
_AGREEMENT = 0.01  # the chance below which an amount counts as a sum by itself
_MAX_CELLS = 0.9  # the share of the cells in which an amount must be a sum, or a mean, to suit a total
_MANY_PARTS = 8  # a row that is as large as so many others is remarkable in itself


class LabelColumn(NamedTuple):
    """A column as each row's position (rows,) in its sorted distinct labels."""

    codes: Ints
    labels: list[Label]


class Amount(NamedTuple):
    """A column that could be added up.

    values: (rows,), as whole multiples of `unit`, with NaN where they are missing.
    is_counted: the column has at most two decimals, as counts and money have.
    """

    values: Floats
    unit: float
    is_counted: bool


def _sums(codes: Ints, values: Array) -> Floats:
    """Return the sum of the values that have each code."""
    return np.asarray(np.bincount(codes, values), float)


def _label_column(values: Array) -> LabelColumn | None:
    """Return a column of text or of whole numbers as labels, or None if it has fractions or numbers from 2**53 up."""
    if values.dtype == object:
        words = sorted(set(values))
        code_of = {word: code for code, word in enumerate(words)}
        return LabelColumn(np.fromiter(map(code_of.__getitem__, values), np.int64, len(values)), words)
    if (np.abs(values) >= 2**53).any() or (values > np.floor(values)).any():
        return None
    numbers, codes = np.unique(values, return_inverse=True)
    labels = numbers.tolist()
    if np.isnan(numbers[-1]):
        labels[-1] = ""
    return LabelColumn(codes, labels)


def _amount(numbers: Floats) -> Amount | None:
    """Return numbers as an amount, unless some are negative, all are at most 1, or they only number the rows."""
    known = numbers[~np.isnan(numbers)]
    if len(known) < 3 or known.min() < 0 or not 1 < known.max() < _LARGEST_AMOUNT or not np.diff(known, 2).any():
        return None
    is_counted = has_two_decimals(known)
    # The unit of counts is their greatest common divisor, found in hundredths. Others keep about seven digits.
    unit = np.gcd.reduce(np.rint(100 * known).astype(np.int64)) / 100 if is_counted else 1e-7 * known.max()
    return Amount(np.rint(numbers / unit), unit, is_counted)


class Ledger:
    """The columns of a sample that could mark totals, and those that could be added up. Whole numbers are both.

    na_values: gives the numbers that stand for none in a column.
    """

    def __init__(self, sample: TableSample, na_values: Callable[[str], Collection[float]]) -> None:
        self.sample = sample
        self.weights = sample.weights
        self.columns: dict[str, LabelColumn] = {}
        self.amounts: dict[str, Amount] = {}
        self._na_values = na_values
        for name, values in sample.columns.items() if len(sample.weights) else ():
            column = _label_column(values)
            if column is not None:
                self.columns[name] = column
            if name != FILE and len(self.amounts) < _MAX_AMOUNTS:
                self._add_amount(name, values, column)
        known = [np.nan_to_num(amount.values) for amount in self.amounts.values()]
        self.values = np.array(known).reshape(len(known), len(self.weights))  # (amounts, rows), 0 where missing

    def _add_amount(self, name: str, values: Array, column: LabelColumn | None) -> None:
        """Enter a column among the amounts if it can be one. A column of text must consist mostly of numbers."""
        if values.dtype == object and column is not None:
            words = np.array(column.labels, object)
            # At most 40 evenly spaced words are tried before all are parsed.
            if np.isnan(as_numbers(words[:: len(words) // 40 + 1])).mean() > 0.5:
                return
            values = as_numbers(words)[column.codes]
        amount = _amount(np.where(np.isin(values, list(self._na_values(name))), np.nan, values))
        if amount is not None:
            self.amounts[name] = amount

    def rows_with(self, name: str, labels: Collection[Label]) -> Bools:
        """Return which rows have one of some labels in a column."""
        column = self.columns[name]
        wanted = set(labels)
        return np.array([label in wanted for label in column.labels])[column.codes]

    def without(self, rows: Bools) -> Ledger:
        """Return a new ledger of the rows where the mask `rows` is false."""
        columns = {name: values[~rows] for name, values in self.sample.columns.items()}
        return Ledger(TableSample(columns, self.weights[~rows], self.sample.kind), self._na_values)

    def sums_by(self, name: str) -> tuple[Floats, Floats]:
        """Return the weighted number of rows with each label (labels,), and their plain sums (amounts, labels)."""
        codes = self.columns[name].codes
        n_rows = _sums(codes, self.weights)
        sums = [_sums(codes, values) for values in self.values]
        return n_rows, np.array(sums, float).reshape(len(sums), len(n_rows))


class Claim(NamedTuple):
    """That the rows with some labels in a column are the sums of the other rows.

    tiers: how many times over the other rows hold each case.
    groups: for subtotals, the group of each row, or -1 for the rows of a higher tier.
    """

    column: str
    labels: tuple[Label, ...]
    naming: Naming = "none"
    tiers: int = 1
    groups: Ints | None = None


class Evidence(NamedTuple):
    """What the rows say of a claim.

    chance: roughly, that ordinary rows would bear it out as well as these do; 1 if they do not.
    is_disputed: at most one amount is a sum, and another is neither the sum of its parts nor among them, as a mean is.
        So it is where the controls of a study are as many as its cases, and their events are not.
    is_contradicted: that other amount is a count of about the size of the sum, so it is no code or confidence limit.
    """

    chance: float
    is_disputed: bool = False
    is_contradicted: bool = False


def _cells(ledger: Ledger, claim: Claim, is_total: Bools, coverage: float) -> tuple[Ints, set[str]]:
    """Return each row's cell as a code (rows,), and the names of the columns that make up the cells.

    The columns are tried in turn. One divides the cells further if more than the share `coverage` of the other rows
    then still has a total in its cell. A column in which the totals come to over three quarters of the rest holds
    counts, and is passed over.
    """
    cells = np.zeros(len(is_total), np.int64) if claim.groups is None else claim.groups + 1
    part_weights = ledger.weights * ~is_total
    is_additive = claim.tiers * ledger.values @ is_total > 0.75 * ledger.values @ ~is_total
    counts = {name for name, adds_up in zip(ledger.amounts, is_additive, strict=True) if adds_up}
    keys = set()
    for name, column in ledger.columns.items():
        if name == claim.column or name in counts:
            continue
        # Where little coverage is asked for, the cells are divided only until none has more than one total.
        if coverage < 0.5 and np.bincount(cells[is_total]).max() == 1:
            break
        finer = np.unique(cells * len(column.labels) + column.codes, return_inverse=True)[1]
        has_total = np.bincount(finer, is_total) > 0
        if part_weights @ has_total[finer] > coverage * part_weights.sum():
            cells = finer
            keys.add(name)
    return cells, keys


def _are_few(n_totals: float, n_parts: float) -> bool:
    """Return whether the claimed totals are a small enough share of the rows to be totals."""
    return n_totals < MAX_SHARE * (n_totals + n_parts)


def evidence_for(ledger: Ledger, claim: Claim, coverage: float = 0.9) -> Evidence:
    """Compare the rows that are claimed to be totals with the sums of the others, in each amount and cell.

    coverage: the share of the other rows that the totals must cover.
    """
    is_total = ledger.rows_with(claim.column, claim.labels)
    n_totals = float(ledger.weights @ is_total)
    n_parts = float(ledger.weights @ ~is_total)
    if not _are_few(claim.tiers * n_totals, n_parts) or n_parts < 2 * claim.tiers:
        return Evidence(1.0)
    cells, keys = _cells(ledger, claim, is_total, coverage)
    totals_by_cell = _sums(cells, ledger.weights * is_total)
    parts_by_cell = _sums(cells, ledger.weights * ~is_total)
    has_both = (totals_by_cell > 0) & (parts_by_cell > 0)
    if not _are_few(claim.tiers * totals_by_cell[has_both].sum(), parts_by_cell[has_both].sum()):
        return Evidence(1.0)
    # The claim is remarkable if no cell has more than one total, and the parts far outnumber the totals.
    has_one_total = bool(totals_by_cell[has_both].max() <= 1)
    is_remarkable = has_one_total and n_parts >= _MANY_PARTS * n_totals
    # Multiply the chances of the distinct agreements in all amounts. `n_sums` counts the amounts whose own new
    # agreements are unlikely enough to show a sum.
    chances: dict[tuple[float, float], float] = {}
    n_sums = 0
    is_disputed = False
    is_contradicted = False
    for name, amount in ledger.amounts.items():
        is_label = name in keys or (name == claim.column and n_totals > 1)
        # Weights often balance one group against the others. They have many decimals, unlike counts and money.
        may_be_weights = not amount.is_counted and claim.naming == "none" and n_totals > 1
        is_a_code = n_totals > 2 and np.ptp(amount.values[is_total]) == 0  # which may add up, as 1 + 2 = 3 does
        if is_label or is_a_code:
            continue
        sums = _AmountByCell.of(amount.values, ledger.weights, cells, is_total, claim.tiers)
        if not may_be_weights:
            agreements = sums.chances(claim.naming, has_one_total=has_one_total, is_remarkable=is_remarkable)
            n_sums += math.prod(chance for key, chance in agreements.items() if key not in chances) < _AGREEMENT
            chances |= agreements
        if name != claim.column and not sums.suits_a_total(claim.tiers, has_one_total=has_one_total):
            is_disputed = True
            is_contradicted |= amount.unit >= 1 and 0.5 * sums.parts.sum() < sums.total.sum() < 2 * sums.parts.sum()
    chance = math.prod(chances.values())
    if is_remarkable and chance < 1:
        chance *= _LARGE_BY_CHANCE
    return Evidence(chance) if n_sums > 1 else Evidence(chance, is_disputed, is_contradicted)


class _AmountByCell(NamedTuple):
    """One amount in the cells that have both a total and other rows, which are its parts. Each field is (cells,).

    total: the claimed total, times the number of tiers. parts: the sum of the parts.
    n_hidden: the number of parts that are missing, or that the fullest cell has and this one lacks.
    """

    total: Floats
    parts: Floats
    smallest_part: Floats
    largest_part: Floats
    n_parts: Floats
    n_hidden: Floats

    @classmethod
    def of(cls, values: Floats, weights: Floats, cells: Ints, is_total: Bools, tiers: int) -> _AmountByCell:
        """Sum an amount by cell, leaving out the cells where it is 0 throughout. The four arrays are (rows,)."""
        is_shown = ~is_total & ~np.isnan(values)
        shown = np.where(is_shown, values, 0)
        total = tiers * _sums(cells, np.where(is_total, values, 0))
        parts = _sums(cells, shown)
        n_parts = _sums(cells, weights * ~is_total)
        largest_part = np.zeros(len(total))
        np.maximum.at(largest_part, cells, shown)
        smallest_part = largest_part.copy()
        np.minimum.at(smallest_part, cells[is_shown], values[is_shown])
        usable = (_sums(cells, is_total) > 0) & (n_parts > 0) & (total + parts > 0)
        n_hidden = n_parts[usable].max(initial=0) - _sums(cells, weights * is_shown)
        return cls(*(field[usable] for field in (total, parts, smallest_part, largest_part, n_parts, n_hidden)))

    def suits_a_total(self, tiers: int, *, has_one_total: bool) -> bool:
        """Return whether the totals are the sums of their parts, or else lie among them, as means and rates do.

        Cells in which the total is empty or a part is hidden say nothing.
        """
        is_known = (self.total > 0) & ((self.n_hidden == 0) | (not has_one_total))
        is_sum = np.abs(self.total - self.parts) <= self._rounding()
        is_mean = (tiers * self.smallest_part <= self.total) & (self.total <= tiers * self.largest_part)
        return bool(max(is_sum[is_known].sum(), is_mean[is_known].sum()) >= _MAX_CELLS * is_known.sum())

    def _rounding(self) -> Floats:
        """Return by how much a total may differ from its parts because each was rounded."""
        return np.minimum(np.sqrt(self.n_parts + 1), 0.01 * self.total)

    def chances(self, naming: Naming, *, has_one_total: bool, is_remarkable: bool) -> dict[tuple[float, float], float]:
        """Return the chance of each agreement between a total and its parts, or none if the amount is no sum.

        A key is a cell's (total, largest part), so that an agreement which is only repeated counts once.
        """
        # A total agrees if it exceeds its parts by no more than rounding and the hidden parts can explain.
        excess = self.total - self.parts
        rounding = self._rounding()
        is_complete = (self.n_hidden == 0) | (not has_one_total)
        agrees = excess <= rounding + np.where(is_complete, 0, _SUPPRESSED * self.n_hidden)
        is_close = np.zeros(len(excess), bool)
        if naming != "none":  # an office may also count cases of unknown age or place in its totals
            rounding = 0.01 * self.total
            is_close = excess <= 0.05 * self.parts
        if naming == "total" and has_one_total:
            is_close |= agrees | (excess <= 0.05 * self.parts + _SUPPRESSED)
        agrees |= is_close
        # The amount is no sum if any total falls short of its parts, or if most complete cells disagree.
        if (excess < -rounding).any() or 2 * agrees[is_complete].sum() < is_complete.sum():
            return {}
        if len(excess) >= (2 if naming == "none" else 3) and self._is_by_design():
            return {}
        # Two counts differ by the noise of a Poisson at least, and a row that dwarfs the others could be any size.
        scatter = self.total if is_remarkable else np.sqrt(1 + 4 * self.total)
        # The chance is the number of whole differences as small as the one seen, over that scatter.
        chances = np.minimum((1 + 2 * np.abs(excess)) / np.maximum(scatter, 1), np.where(is_close, 0.5, 1))
        numbers = zip(self.total[agrees].tolist(), self.largest_part[agrees].tolist(), strict=True)
        return dict(zip(numbers, chances[agrees].tolist(), strict=True))

    def _is_by_design(self) -> bool:
        """Return whether all cells have one total, or divide it in one proportion, as doses and weights may."""
        shares = self.largest_part / np.maximum(self.total, 1)
        rounding = min(2e-3, 2 / max(self.total.min(), 1))
        return bool(np.ptp(self.total) == 0 or np.ptp(shares) < rounding)
