"""The search for lines of totals, which would count every case twice. `docs/inputs.md` defines them.

Each step makes claims that some labels mark totals, and `ledger.evidence_for` tests them. A word such as `Total`
only lessens the proof that is asked for. The rows of an accepted claim are removed, and the search begins again.

`ledger` explains cells, parts and tiers. The functions that propose claims all take a column's `name` and what
`Ledger.sums_by` returns for it: `n_rows` (labels,) and `sums` (amounts, labels). "The condition" is the user's `where`.
"""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Iterator, Mapping
from functools import cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from bigglmm.arrays import Bools, Floats, Ints
from bigglmm.errors import BigGLMMError, examples
from bigglmm.io.rows.ledger import MAX_SHARE, Claim, Label, Ledger, Naming, evidence_for
from bigglmm.io.rows.sampling import FILE, FOOT
from bigglmm.values.labels import spell_one

_WORDS = (
    "(sub-?)?totals?|totale|totaal|totalt|totaux|insgesamt|gesamt(summe|ergebnis)?|zusammen|summe|summa|sum|razem|"
    "i alt|ogółem|celkem|összesen|yhteensä|toplam|итого|всего|合計|総数|総計|合计|总计|합계|총계"
)
_FOOTNOTE = r"( ?[*¹²³†]+| ?[(\[]?[0-9a-z][)\]])?"
TOTAL = rf"^((grand|overall) )?({_WORDS})( g[eé]n[eé]ral| geral)?{_FOOTNOTE}[:.]?$"  # only a total is called so
SUBTOTAL = rf"(^|[ ,(_-])({_WORDS})($|[ ,:()*¹²³†_-])"
SUGGESTIVE = rf"{SUBTOTAL}|{TOTAL}|^(all|alle|both|overall|ensemble|persons|ambos|todos|tous)($| )"
STATISTIC = (
    r"^((grand|overall) )?(average|avg|mean|median|min(imum)?|max(imum)?|std|sd|count|(gesamt)?mittelwert|"
    r"durchschnitt|moyenne|media|média|promedio|gemiddelde?|of which|thereof|davon|darunter|dont|di cui|waarvan|heraf|"
    r"varav)($|[ ,:.(*])"
)
_ACCEPTED: dict[Naming, float] = {"total": 0.05, "suggestive": 0.01, "none": 1e-3}  # chances that prove a claim
_ACCEPTED_STRICTLY = 1e-5  # for claims that ordinary rows have many ways of meeting
_TIER_TOLERANCE = 0.1  # relative, by which suppressed cells may leave tiers short of their total
_SEVERAL_TIERS = 1.5  # times the total: halfway between the sum of one tier and that of two
_CERTAIN = 1e-6  # the chance below which the first totals of a table need no telling name
_MAX_LISTED = 20  # labels in a remedy
_MAX_KINDS = 30  # of totals in one table
_MAX_TIERS = 4  # below the highest
_MAX_NAMED = 2000  # labels of a column, the largest, that are read for words such as Total
_MIN_SUM = 50  # below which numbers too often add up by chance


class TotalsRule(NamedTuple):
    """The rows with one of these labels in this column are totals. n_rows: how many of them were seen."""

    column: str
    labels: tuple[Label, ...]
    n_rows: float


@cache
def _compiled(pattern: str) -> re.Pattern[str]:
    return re.compile(pattern, re.IGNORECASE)


def shown_label(column: str, label: Label) -> str:
    """Return a label as it is spelled, and a file's by its name alone."""
    return os.path.basename(str(label)).partition(".")[0] if column == FILE else spell_one(label)


def is_called(pattern: str, column: str, label: Label) -> bool:
    """Return whether a label is text in which a pattern such as `TOTAL` is found, in any case."""
    return isinstance(label, str) and _compiled(pattern).search(shown_label(column, label)) is not None


def _runs(sums: Floats) -> Ints | None:
    """Return each label's group if the labels form two or more runs that each end in their sum, and otherwise None.

    sums: one amount for each label, in the order to be tried.
    The parts of run g get g, and its sum gets ~g, which is negative. A sum that follows another directly, as a nation's
    follows its last region's, gets ~len(sums). So [1, 2, 3, 4, 5, 9, 12] gives [0, 0, ~0, 1, 1, ~1, ~7].
    """
    if not (sums[1:] == sums.cumsum()[:-1]).any():  # no first run ends
        return None
    # `running` adds up the parts alone. `boundaries` has its values at the ends of runs, and `boundary` the latest.
    groups = []
    boundaries = {0.0}
    running = 0.0
    boundary = 0.0
    largest = sums.max()
    for value in sums.tolist():
        # A label is a sum if it equals all the parts since some earlier boundary.
        if value > 0 and running - value in boundaries:
            n_groups = len(boundaries)
            groups.append(~(n_groups - 1) if running > boundary else ~len(sums))
            boundary = running
            boundaries.add(running)
            continue
        groups.append(len(boundaries) - 1)
        running += value
        if running - boundary > largest:  # as ordinary rows soon are
            return None
    return np.array(groups) if running == boundary and len(boundaries) > 2 else None


class TotalsSearch:
    """Finds the totals in a ledger.

    compared: the values with which the user's condition compares each of its columns, by their names in lower case.
    needs_names: whether the first totals that are found must be called so, or be blank.
    """

    def __init__(self, compared: Mapping[str, set[str]], place: str, *, needs_names: bool) -> None:
        self._compared = compared
        self._place = place
        self._needs_names = needs_names
        self._has_totals = False

    def run(self, ledger: Ledger, only: str | None = None) -> list[TotalsRule]:
        """Return the rules for the rows to set aside. Totals that the condition names are left for it to decide.

        only: the one column in which to look, if the ledger is a slice that was cut for it.
        """
        rules = []
        # These are the accepted claims over several tiers, each with the ledger as it was before their rows went.
        highest: list[tuple[Ledger, Claim]] = []
        for _ in range(_MAX_KINDS):
            tiered = {claim.column for _, claim in highest}
            claim = self._next_claim(ledger, tiered, only) if len(ledger.weights) > 2 else None
            if claim is None:
                break
            self._has_totals = True
            if claim.tiers > 1:
                highest.append((ledger, claim))
            is_total = ledger.rows_with(claim.column, claim.labels)
            labels = self._unnamed(ledger, claim, is_total)
            if labels:
                rules.append(TotalsRule(claim.column, labels, float(ledger.weights @ is_total)))
            ledger = ledger.without(is_total)
        for before, claim in highest:
            self._require_one_tier(before, claim, ledger)
        return rules

    def _is_named(self, column: str, label: Label) -> bool:
        """Return whether the user's condition compares this column with this label."""
        return spell_one(label) in self._compared.get(column.casefold(), ())

    def _unnamed(self, ledger: Ledger, claim: Claim, is_total: Bools) -> tuple[Label, ...]:
        """Return a claim's labels, less those of rows that the condition names, be it by a code or by a name."""
        column = ledger.columns[claim.column]
        named: set[Label] = set()
        for name in ledger.columns:
            if name.casefold() not in self._compared:
                continue
            for label in ledger.columns[name].labels:
                if self._is_named(name, label):
                    rows = ledger.rows_with(name, [label])
                    if is_total[rows].all():
                        named.update(column.labels[code] for code in np.unique(column.codes[rows]))
        return tuple(label for label in claim.labels if label not in named)

    def _next_claim(self, ledger: Ledger, tiered: set[str], only: str | None) -> Claim | None:
        """Return the first claim that the rows bear out, trying the plainest kinds first.

        tiered: the columns that are known to have further tiers, since the rows are a multiple of a total in them.
        """
        names = [name for name, column in ledger.columns.items() if len(column.labels) > 1]
        names = [name for name in names if only in (None, name)]
        names.sort(key=lambda name: name in ledger.amounts)  # a word tells a user more than a number does
        sums = {name: ledger.sums_by(name) for name in names}
        for name in names:
            # First come the lines of summaries at the foot of a file.
            for claim in self._summaries(ledger, name):
                return claim
        doubtful = []
        for name in names:
            # Next come labels such as `Total`, each tested in cells that cover most rows and in cells that need not.
            for claim in _named_claims(ledger, name, *sums[name]):
                chance = min(evidence_for(ledger, claim).chance, evidence_for(ledger, claim, coverage=0).chance)
                if chance < _ACCEPTED[claim.naming]:
                    return claim
                if claim.naming == "total" and chance < 1:
                    doubtful.append(claim)
        # Last come the labels of any name, which their numbers alone must prove.
        claims = (
            claim
            for propose in (_halves, _subtotals, _regions_by_code, _tiers)
            for name in names
            for claim in propose(ledger, name, *sums[name])
        )
        return self._first_sum(ledger, claims, tiered) or self._settle_doubts(ledger, names, doubtful)

    def _first_sum(self, ledger: Ledger, claims: Iterable[Claim], tiered: set[str]) -> Claim | None:
        """Return the first claim that its numbers prove, or else refuse the first that they leave in doubt.

        A design or a coincidence may make an ordinary group the sum of the others. So unless the table has other
        totals, or the label or the user's condition points to them, the proof must be overwhelming.
        """
        doubtful = []
        judged = set()  # rows get no second hearing under another column's labels, such as their own counts
        for claim in claims:
            is_total = ledger.rows_with(claim.column, claim.labels)
            evidence = evidence_for(ledger, claim)
            if evidence.chance >= _accepted_chance(ledger, claim, tiered) or is_total.tobytes() in judged:
                continue
            judged.add(is_total.tobytes())
            if self._has_totals or claim.naming != "none" or claim.labels == ("",):
                return claim
            if self._needs_names or (evidence.is_contradicted and evidence.chance >= _CERTAIN):
                continue
            if evidence.chance < _CERTAIN and not evidence.is_disputed:
                return claim
            if not self._unnamed(ledger, claim, is_total):
                return claim
            doubtful.append(claim)
        if doubtful:
            raise BigGLMMError(self._question_about(ledger, doubtful[0]))
        return None

    def _question_about(self, ledger: Ledger, claim: Claim) -> str:
        """Return the refusal of rows that may or may not be totals, with the remedy for each case."""
        words = [shown_label(claim.column, label) for label in claim.labels]
        if claim.column == FILE:
            return (
                f"In {self._place}, the file {examples(words)} holds about the sum of the others. If it is a summary, "
                "list the other files. If not, read the files into one frame."
            )
        labels = ledger.columns[claim.column].labels
        are_numbers = all(re.fullmatch(r"|0|-?[1-9]\d*", spell_one(label)) for label in labels)  # also in a text file
        literals = words if are_numbers else list(map(repr, words))
        listed = ", ".join(literals if len(literals) <= _MAX_LISTED else [*literals[:_MAX_LISTED], "..."])
        without = f"`{claim.column}` not in ({listed})"
        return (
            f"In {self._place}, the rows in which {claim.column!r} is {examples(words)} hold about the sum of the "
            f'others. If they are totals, give where="{without}". '
            f'If not, give where="{without} or `{claim.column}` in ({listed})".'
        )

    def _summaries(self, ledger: Ledger, name: str) -> Iterator[Claim]:
        """Yield the lines at the foot of a file that are a mean or the like, or that stand below its total.

        A `Total` that sums the rows above it, but has ordinary labels below it, is refused unless the condition names
        those.
        """
        column = ledger.columns[name]
        for rows, start in _foot_lines(ledger, name):
            above = rows[:start]
            first = rows[start]
            labels = [column.labels[code] for code in column.codes[rows[start:]]]
            others = [label for label in labels if label != "" and not is_called(f"{TOTAL}|{STATISTIC}", name, label)]
            if not is_called(TOTAL, name, labels[0]):
                # The line just above may be a total under any name.
                if not others and any(_is_summary(ledger, first, some) for some in (above, above[:-1])):
                    yield Claim(name, tuple(label for label in labels if is_called(STATISTIC, name, label)))
                continue
            # The rows above may hold the total once or, if they are many enough to have subtotals, two or three times.
            multiples = np.outer([1, 2, 3] if len(above) > FOOT else [1], ledger.values[:, first])
            agrees = np.isclose(multiples, ledger.values[:, above].sum(1), rtol=1e-4) & (multiples >= _MIN_SUM)
            below = tuple(label for label in labels[1:] if label != "")
            if not below or not agrees.any() or ledger.rows_with(name, below)[above].any():
                continue
            if not all(self._is_named(name, label) for label in others):
                condition = " and ".join(f"`{name}` != {label!r}" for label in others)
                raise BigGLMMError(
                    f"In {self._place}, {labels[0]!r} sums the rows above it, but not {examples(others)} below it. "
                    f'If those are no rows, give where="{condition}". If they are, remove the line of totals.'
                )
            yield Claim(name, below)

    def _settle_doubts(self, ledger: Ledger, names: list[str], doubtful: list[Claim]) -> Claim | None:
        """Return a claim to rows called `Total` that no sum has proved, if something else shows them to be no data.

        That is a gap in a file's last line, the condition's naming the label, or a single row that is an exact sum. A
        doubtful claim without any of these is refused, and None means that there are no doubts.
        doubtful: the claims that are nearly sums. Any `Total` that ends a file of six rows or more is added to it.
        """
        for name in names:
            column = ledger.columns[name]
            for rows, start in _foot_lines(ledger, name):
                label = column.labels[column.codes[rows[start]]]
                is_in_use = len(set(column.labels) - {"", label}) > 0
                if start == len(rows) - 1 and start >= 5 and is_in_use and is_called(TOTAL, name, label):
                    if _has_gaps(ledger, rows[start], rows[:start]):
                        return Claim(name, (label,))
                    doubtful.append(Claim(name, (label,)))
        for claim in doubtful:
            is_total = ledger.rows_with(claim.column, claim.labels)
            word = shown_label(claim.column, claim.labels[0])
            is_exact = (ledger.values @ is_total == ledger.values @ ~is_total).any()
            if self._is_named(claim.column, word) or (is_exact and is_total.sum() == 1):
                return claim
            if claim.column == FILE:
                raise BigGLMMError(
                    f"In {self._place}, the file {word!r} holds nearly the sum of the others. If it is a summary, "
                    "list the other files. If not, rename it."
                )
            raise BigGLMMError(
                f"In {self._place}, {claim.column!r} has the value {word!r}, whose numbers are not the sum of the "
                f"others. If it is a summary, give where=\"`{claim.column}` != '{word}'\". If not, rename it."
            )
        return None

    def _condition_chooses_a_tier(self, ledger: Ledger, claim: Claim) -> bool:
        """Return whether the user's condition may pick one tier, as `level == 'district'` does.

        It must test a column that has one value for each label of the claim's column, and compare it with something
        other than just the total's own values.
        """
        is_total = ledger.rows_with(claim.column, claim.labels)
        codes, labels = ledger.columns[claim.column]
        for name, column in ledger.columns.items():
            compared = self._compared.get(name.casefold())
            of_the_total = {spell_one(column.labels[code]) for code in np.unique(column.codes[is_total])}
            if compared is None or compared == of_the_total:
                continue
            n_pairs = len(np.unique(codes * len(column.labels) + column.codes))
            if n_pairs == len(labels):  # each of the claim's labels has one value in this column
                return True
        return False

    def _require_one_tier(self, before: Ledger, claim: Claim, remaining: Ledger) -> None:
        """Refuse rows that still add up to a multiple of their total, unless the condition chooses among them.

        before: the ledger in which the claim was accepted. remaining: the ledger without all the totals that were
        found.
        """
        if self._condition_chooses_a_tier(before, claim):
            return
        is_total = before.rows_with(claim.column, claim.labels)
        for name, values in zip(before.amounts, before.values, strict=True):
            total = values @ is_total
            was_a_multiple = np.isclose(claim.tiers * total, values @ ~is_total, rtol=_TIER_TOLERANCE)
            if name not in remaining.amounts or not was_a_multiple:
                continue
            amount = remaining.amounts[name]
            remaining_sum = np.nansum(amount.values) * amount.unit
            if remaining_sum > _SEVERAL_TIERS * total * before.amounts[name].unit:
                word = shown_label(claim.column, claim.labels[0])
                raise BigGLMMError(
                    f"The rows of {self._place} add up to a multiple of its line {word!r}, so some of them are "
                    f"subtotals. Leave those out with where=, as \"`{claim.column}` not in ('North', 'South')\"."
                )


def _accepted_chance(ledger: Ledger, claim: Claim, tiered: set[str]) -> float:
    """Return the chance below which a claim is accepted, where its labels' names are no proof."""
    is_a_block = len(claim.labels) > 1 and claim.groups is None
    if is_a_block:
        return _ACCEPTED["total"] if claim.column in tiered else _ACCEPTED_STRICTLY
    are_single_rows = ledger.rows_with(claim.column, claim.labels).sum() == len(claim.labels)
    may_be_outliers = are_single_rows and claim.column in ledger.amounts and claim.labels != ("",)
    is_unnamed_top = claim.tiers > 1 and claim.naming == "none"
    return _ACCEPTED_STRICTLY if may_be_outliers or is_unnamed_top else _ACCEPTED["none"]


def _named_claims(ledger: Ledger, name: str, n_rows: Floats, sums: Floats) -> Iterator[Claim]:
    """Yield the labels such as `Total` or `All ages` whose rows are larger than the others."""
    labels = ledger.columns[name].labels
    if not isinstance(labels[0], str) or not len(sums):
        return
    means = sums / n_rows
    other_means = (sums.sum(1, keepdims=True) - sums) / (n_rows.sum() - n_rows)
    # A label's size is its mean over the mean of all other rows, in the amount where that ratio is largest.
    sizes = (means / np.maximum(other_means, 1e-9)).max(0)
    largest = np.argsort(-sizes, kind="stable")[:_MAX_NAMED]
    named = [code for code in largest if is_called(SUGGESTIVE, name, labels[code])]
    if sum(is_called(SUBTOTAL, name, labels[code]) for code in named) > 1:
        yield Claim(name, tuple(label for label in labels if is_called(SUBTOTAL, name, label)), "suggestive")
    for code in named[:_MAX_KINDS]:
        if sizes[code] > 1.1:
            yield Claim(name, (labels[code],), "total" if is_called(TOTAL, name, labels[code]) else "suggestive")


def _halves(ledger: Ledger, name: str, n_rows: Floats, sums: Floats) -> Iterator[Claim]:
    """Yield the labels of any name whose few rows hold about as much as all the others."""
    holds_half = (sums > 0.9 * (sums.sum(1, keepdims=True) - sums)).any(0)
    for code in np.flatnonzero(holds_half & (n_rows <= MAX_SHARE * n_rows.sum())):
        yield Claim(name, (ledger.columns[name].labels[code],))


def _orders(ledger: Ledger, name: str) -> list[Ints]:
    """Return a column's codes as they first appear and as they sort, and both backwards.

    Sorting puts a region before its districts if they extend its code, as DE1 and DE11, or 1000 and 1001.
    """
    codes = ledger.columns[name].codes
    first_row = np.empty(codes.max() + 1, np.int64)
    # The last assignment to a code stands, so going backwards leaves its first row.
    first_row[codes[::-1]] = np.arange(len(codes))[::-1]
    orders = [np.argsort(first_row), np.arange(len(first_row))]
    return [*orders, *(order[::-1] for order in orders)]


def _subtotals(ledger: Ledger, name: str, n_rows: Floats, sums: Floats) -> Iterator[Claim]:
    """Yield the labels that each sum a run of labels next to them, if such runs cover the whole column."""
    column = ledger.columns[name]
    for order in _orders(ledger, name) if len(n_rows) > 3 else ():
        for amount in sums:
            runs = _runs(amount[order])
            if runs is not None:
                # Back in the labels' own order, each sum joins the group of its parts, and a higher tier gets -1.
                marks = runs[np.argsort(order)]
                groups = np.where(marks < 0, ~marks, marks)
                groups[groups == len(marks)] = -1
                labels = tuple(column.labels[code] for code in np.flatnonzero(marks < 0))
                yield Claim(name, labels, groups=groups[column.codes])


def _regions_by_code(ledger: Ledger, name: str, n_rows: Floats, sums: Floats) -> Iterator[Claim]:
    """Yield the codes that others extend, as DE11 and DE12 do DE1, if each of the other codes extends one.

    Unlike runs of exact sums, these survive suppressed cells, and districts that happen to have equal counts.
    """
    codes, labels = ledger.columns[name]
    if name == FILE or not isinstance(labels[0], str) or labels[0] == "":
        return
    words = list(map(str, labels))
    is_region = np.array([following.startswith(word) for word, following in pairwise(words)] + [False])
    if not (sums @ is_region > 0.9 * sums @ ~is_region).any():
        return
    groups = np.full(len(words), -1)
    enclosing: list[int] = []  # the regions that hold the present code, from the largest
    for code, word in enumerate(words):
        enclosing = [region for region in enclosing if word.startswith(words[region])]
        if is_region[code]:
            enclosing.append(code)
        elif enclosing:
            groups[[code, enclosing[-1]]] = enclosing[-1]
        else:
            return
    yield Claim(name, tuple(labels[code] for code in np.flatnonzero(is_region)), groups=groups[codes])


def _tiers(ledger: Ledger, name: str, n_rows: Floats, sums: Floats) -> Iterator[Claim]:
    """Yield a label of which the other rows hold a multiple, and then a block of labels that is a tier by itself."""
    labels = ledger.columns[name].labels
    whole = sums.sum(1, keepdims=True)
    # The other labels must hold from 0.9 to 1.01 times `tiers` times the label's sum, in at least two rows of each tier
    # for each of its own.
    for tiers in range(2, _MAX_TIERS + 1):
        fits = ((whole - sums <= 1.01 * tiers * sums) & (whole - sums > 0.9 * tiers * sums)).any(0)
        for code in np.flatnonzero(fits & (2 * tiers * n_rows <= n_rows.sum() - n_rows)):
            naming: Naming = "suggestive" if is_called(SUGGESTIVE, name, labels[code]) else "none"
            yield Claim(name, (labels[code],), naming, tiers)
    for order in _orders(ledger, name) if len(n_rows) > 3 else ():
        # A block is the first labels in some order, if they hold exactly a half or a third of an amount.
        running = sums[:, order].cumsum(1)
        for tiers in (1, 2):
            for end in np.flatnonzero(((tiers + 1) * running == whole).any(0))[:1]:
                if end > 0:
                    yield Claim(name, tuple(labels[code] for code in order[: end + 1]), tiers=tiers)


def _foot_lines(ledger: Ledger, name: str) -> Iterator[tuple[Ints, int]]:
    """Yield each line such as `Total` or `Mean` whose label stands only in the last `FOOT` rows of files.

    A line comes as the ledger's row numbers of its whole file, and its own position among those. It has at least two
    rows above it, and is the only one with its label in that file.
    """
    column = ledger.columns[name]
    if name == FILE or not isinstance(column.labels[0], str):
        return
    files = ledger.columns[FILE].codes
    stops = np.append(np.flatnonzero(np.diff(files)) + 1, len(files))
    positions = np.arange(len(files))
    file_of_row = np.searchsorted(stops, positions, side="right")
    is_elsewhere = np.bincount(column.codes, positions < stops[file_of_row] - FOOT) > 0
    for row in np.flatnonzero(~is_elsewhere[column.codes])[:_MAX_NAMED]:
        if is_called(f"{TOTAL}|{STATISTIC}", name, column.labels[column.codes[row]]):
            rows = np.flatnonzero(file_of_row == file_of_row[row])
            if row - rows[0] >= 2 and (column.codes[rows] == column.codes[row]).sum() == 1:
                yield rows, row - rows[0]


def _has_gaps(ledger: Ledger, row: int, above: Ints) -> bool:
    """Return whether a row is empty in a column that all the rows above it fill."""
    for column in ledger.columns.values():
        code = column.codes[row]
        if len(above) >= 5 and column.labels[code] == "" and code not in column.codes[above]:
            return True
    return False


def _is_summary(ledger: Ledger, row: int, above: Ints) -> bool:
    """Return whether a row holds the means of the rows above it, or has gaps where they have none.

    Only the amounts that vary above the row and are positive in it are compared. One matches if it differs from the
    mean by less than 1 and by less than 5% of itself. There must be more than five rows above, and at least half of
    the compared amounts, and at least one, must match.
    """
    values = ledger.values[:, row]
    means = ledger.values[:, above].sum(1) / ledger.weights[above].sum()
    # A mean may be cut to a whole number, so it may be off by 1, which is this much in each amount's unit.
    whole_number = np.array([1 / amount.unit for amount in ledger.amounts.values()])
    varies = (np.ptp(ledger.values[:, above], axis=1) > 0) & (values > 0)
    is_mean = varies & (np.abs(values - means) < np.minimum(whole_number, 0.05 * values))
    return (len(above) > 5 and 2 * is_mean.sum() >= max(varies.sum(), 1)) or _has_gaps(ledger, row, above)
