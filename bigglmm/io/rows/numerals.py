"""Numbers as they are written in text: plain, or formatted as money, shares and accounts."""

from __future__ import annotations

from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

_SPACES = "[ '\u00a0\u202f\u2019]"  # between thousands
_CURRENCY = r"(?:US|R|A|AU|C|CA|NZ|HK|S)?\p{Sc}|USD|EUR|GBP|CHF|JPY|CAD|AUD|SEK|NOK|kr\.?|z\x{142}|\x{5186}"
_CODE = r"^[A-Za-z]{2,3}\d+$"  # as EUR1, which is more likely a name than an amount
_DIGITS = r"[\d.,][\d.,' \x{2019}]*?(?:[eE][+-]?\d+)?|-"
_FORMATTED = (  # a sign or a bracket may stand on either side of a unit
    rf"^(?P<sign1>[-+(]?) *(?P<before>{_CURRENCY})? *(?P<sign2>[-+(]?) *(?P<digits>{_DIGITS})"
    rf" *(?P<sign3>[-)]?) *(?P<after>%|{_CURRENCY})? *(?P<sign4>[-)]?)$"
)


def _number_pattern(decimal_mark: str, thousands_mark: str) -> str:
    """Return the pattern of a number whose thousands may be grouped. Both marks are given as patterns."""
    indian = r"|[1-9]\d?(,\d\d)+,\d{3}" if thousands_mark == "," else ""
    grouped = rf"[1-9]\d{{0,2}}({thousands_mark}\d{{3}})+{indian}"
    whole = rf"(\d+|{grouped}|[1-9]\d{{0,2}}({_SPACES}\d{{3}})+)"
    return rf"^[+-]?(({whole}({decimal_mark}\d*)?|{decimal_mark}\d+)([eE][+-]?\d+)?|(?i:inf|infinity))$"


FORMS = {
    "integer": r"^[+-]?(0|[1-9]\d{0,17})$",
    "digits": r"^\d+$",
    "whole": r"^[+-]?((0|[1-9]\d{0,14})([.,]0+)?|[1-9]([.,]\d+)?[eE]\+\d\d)$",  # R writes 100000 as 1e+05
    ".": _number_pattern(r"\.", ","),
    ",": _number_pattern(",", r"\."),
}
"""The patterns of plain numbers. The last two are named by their decimal marks."""


class StrippedNumbers(NamedTuple):
    """Fields without their units.

    digits: with a plain sign; a field that is no formatted number stays as it was. units: currencies, and %.
    """

    digits: pa.Array
    is_percent: pa.Array
    units: set[str]


def strip_units(fields: pa.Array) -> StrippedNumbers:
    """Turn fields such as `$1,200.50`, `(3.5)`, `3.5-` and `12%` into plain numbers, still as text."""
    fields = pc.replace_substring(pc.utf8_normalize(fields, "NFKC"), "\u2212", "-")
    sign1, before, sign2, digits, sign3, after, sign4 = pc.extract_regex(fields, _FORMATTED).flatten()
    signs = pc.binary_join_element_wise(sign1, sign2, sign3, sign4, "")
    unit = pc.binary_join_element_wise(before, after, "")
    is_dash = pc.equal(digits, "-")  # an accountant's 0, if it has a currency
    is_number = pc.is_in(signs, pa.array(["", "+", "-", "()"]))
    is_number = pc.and_(is_number, pc.invert(pc.match_substring_regex(fields, _CODE)))
    is_number = pc.and_(is_number, pc.or_(pc.invert(is_dash), pc.not_equal(unit, "")))
    is_number = pc.fill_null(is_number, False)
    minus = pc.if_else(pc.is_in(signs, pa.array(["-", "()"])), "-", "")
    signed = pc.binary_join_element_wise(minus, pc.if_else(is_dash, "0", digits), "")
    is_percent = pc.and_kleene(is_number, pc.equal(unit, "%"))
    is_nonzero = pc.and_kleene(is_number, pc.match_substring_regex(signed, "[1-9]"))  # 0 is the same in any unit
    units = set(pc.unique(unit.filter(is_nonzero)).to_pylist())
    return StrippedNumbers(pc.if_else(is_number, signed, fields), is_percent, units)


def to_floats(fields: pa.Array, mark: str, is_percent: pa.Array | None = None) -> pa.Array:
    """Return plain numbers in text, with this decimal mark, as floats. Those in per cent become shares."""
    fields = pc.replace_substring(fields, "," if mark == "." else ".", "")
    if mark == ",":
        fields = pc.replace_substring(fields, ",", ".")
    try:
        numbers = fields.cast(pa.float64())
    except pa.ArrowInvalid:
        numbers = pc.replace_substring_regex(fields, _SPACES, "").cast(pa.float64())
    return numbers if is_percent is None else pc.if_else(is_percent, pc.divide(numbers, 100.0), numbers)
