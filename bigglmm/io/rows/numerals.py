"""Numbers as they are written in text: plain, or dressed as money, shares and accounts."""

from __future__ import annotations

from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

_SPACES = "[ '\u00a0\u202f\u2019]"
_CURRENCY = r"(?:US|R|A|AU|C|CA|NZ|HK|S)?\p{Sc}|USD|EUR|GBP|CHF|JPY|CAD|AUD|SEK|NOK|kr\.?|z\x{142}|\x{5186}"
_CODED = r"^[A-Za-z]{2,3}\d+$"  # as EUR1: more likely a name
_DIGITS = r"[\d.,][\d.,' \x{2019}]*?(?:[eE][+-]?\d+)?|-"
_DRESSED = (
    rf"^(?P<a>[-+(]?) *(?P<before>{_CURRENCY})? *(?P<b>[-+(]?) *(?P<digits>{_DIGITS})"
    rf" *(?P<c>[-)]?) *(?P<after>%|{_CURRENCY})? *(?P<d>[-)]?)$"
)


def _number(point: str, group: str) -> str:
    indian = r"|[1-9]\d?(,\d\d)+,\d{3}" if group == "," else ""
    grouped = rf"[1-9]\d{{0,2}}({group}\d{{3}})+{indian}"
    whole = rf"(\d+|{grouped}|[1-9]\d{{0,2}}({_SPACES}\d{{3}})+)"
    return rf"^[+-]?(({whole}({point}\d*)?|{point}\d+)([eE][+-]?\d+)?|(?i:inf|infinity))$"


FORMS = {
    "integer": r"^[+-]?(0|[1-9]\d{0,17})$",
    "digits": r"^\d+$",
    "whole": r"^[+-]?((0|[1-9]\d{0,14})([.,]0+)?|[1-9]([.,]\d+)?[eE]\+\d\d)$",  # R writes 100000 as 1e+05
    ".": _number(r"\.", ","),
    ",": _number(",", r"\."),
}


class Bare(NamedTuple):
    """digits: with a plain sign; a field that is no dressed number stays as it was. units: currencies, and %."""

    digits: pa.Array
    percent: pa.Array
    units: set[str]


def undress(fields: pa.Array) -> Bare:
    fields = pc.replace_substring(pc.utf8_normalize(fields, "NFKC"), "\u2212", "-")
    parts = dict(
        zip(
            ("a", "before", "b", "digits", "c", "after", "d"), pc.extract_regex(fields, _DRESSED).flatten(), strict=True
        )
    )
    signs = pc.binary_join_element_wise(*(parts[name] for name in "abcd"), "")
    unit = pc.binary_join_element_wise(parts["before"], parts["after"], "")
    dash = pc.equal(parts["digits"], "-")  # an accountant's 0, if it has a currency
    good = pc.and_(pc.is_in(signs, pa.array(["", "+", "-", "()"])), pc.invert(pc.match_substring_regex(fields, _CODED)))
    good = pc.fill_null(pc.and_(good, pc.or_(pc.invert(dash), pc.not_equal(unit, ""))), False)
    minus = pc.if_else(pc.is_in(signs, pa.array(["-", "()"])), "-", "")
    digits = pc.binary_join_element_wise(minus, pc.if_else(dash, "0", parts["digits"]), "")
    percent = pc.and_kleene(good, pc.equal(unit, "%"))
    sized = pc.and_kleene(good, pc.match_substring_regex(digits, "[1-9]"))  # 0 is the same in any unit
    return Bare(pc.if_else(good, digits, fields), percent, set(pc.unique(unit.filter(sized)).to_pylist()))


def to_floats(fields: pa.Array, mark: str, percent: pa.Array | None = None) -> pa.Array:
    fields = pc.replace_substring(fields, "," if mark == "." else ".", "")
    if mark == ",":
        fields = pc.replace_substring(fields, ",", ".")
    try:
        numbers = fields.cast(pa.float64())
    except pa.ArrowInvalid:
        numbers = pc.replace_substring_regex(fields, _SPACES, "").cast(pa.float64())
    return numbers if percent is None else pc.if_else(percent, pc.divide(numbers, 100.0), numbers)
