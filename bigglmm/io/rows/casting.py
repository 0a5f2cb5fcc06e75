"""Applying `na_values` and `dtype` to a column."""

from __future__ import annotations

from contextlib import suppress
from datetime import UTC, datetime

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bigglmm.errors import BigGLMMError
from bigglmm.io.rows import numerals
from bigglmm.io.rows.text import MISSING
from bigglmm.io.rows.types import Cast
from bigglmm.values import dates
from bigglmm.values.labels import spell_one

_LAST_EXCEL_DAY = 3e6  # about the year 10000


def without(array: pa.Array, missing: tuple[object, ...]) -> pa.Array:
    """Return an array with nulls in place of some values, whether they were named as numbers or as text."""
    if not missing or pa.types.is_null(array.type):
        return array
    words = [spell_one(value) for value in missing]
    if pa.types.is_dictionary(array.type):
        is_missing = pc.is_in(array.dictionary, pa.array(words, array.dictionary.type)).take(array.indices)
        codes = pc.if_else(is_missing, pa.scalar(None, array.indices.type), array.indices)
        return pa.DictionaryArray.from_arrays(codes, array.dictionary, ordered=array.type.ordered)
    for word in words:
        with suppress(pa.ArrowException):  # a word that this column cannot hold
            if pa.types.is_timestamp(array.type):
                is_missing = pc.equal(pc.local_timestamp(array), pa.scalar(word).cast(pa.timestamp("us")))
            else:
                is_missing = pc.equal(array, pa.scalar(word).cast(array.type))
            array = pc.if_else(is_missing, pa.scalar(None, array.type), array)
    return array


def cast(array: pa.Array, wanted: Cast, place: str) -> pa.Array:
    """Return an array as the dtype that the user named. Each distinct value is spelled as text, and parsed once."""
    if wanted.to == "text" and pa.types.is_dictionary(array.type):
        return array
    if pa.types.is_floating(array.type):
        array = pc.if_else(pc.is_nan(array), pa.scalar(None, array.type), array)
    if array.null_count == len(array):
        return pa.nulls(len(array))
    coded = array if pa.types.is_dictionary(array.type) else array.dictionary_encode()
    used_codes = pc.drop_null(pc.unique(coded.indices))  # a dictionary may hold words that no row has
    distinct = coded.dictionary.take(used_codes)
    if "string" in str(distinct.type):
        words = distinct.cast(pa.string())
    else:
        words = pa.array(map(spell_one, distinct.to_pylist()), pa.string())
    values = words if wanted.to == "text" else _parsed(words, wanted, place)
    return values.take(pc.index_in(coded.indices, used_codes))


def _parsed(words: pa.Array, wanted: Cast, place: str) -> pa.Array:
    """Return words as numbers or dates, with nulls for the usual marks of a missing value."""
    words = pc.utf8_trim_whitespace(words)
    words = pc.if_else(pc.is_in(words, pa.array(MISSING)), None, words)
    known = pc.drop_null(words)
    parse = {"number": _numbers, "excel": _excel_dates, "date": _dates}.get(wanted.to, _formatted_dates)
    values = parse(known, wanted, place) if len(known) else pa.nulls(0)
    return values.take(pc.index_in(words, known))


def _unreadable(words: pa.Array, is_good: object, what: str, place: str) -> BigGLMMError:
    """Return the refusal of the first word that is not good."""
    word = words[int(np.argmin(np.asarray(is_good)))].as_py()
    return BigGLMMError(f"In {place}, {word[:80]!r} is not {what}. Correct it, or name it in na_values=.")


def _numbers(words: pa.Array, wanted: Cast, place: str) -> pa.Array:
    """Return words as floats, without their units, or refuse the first that is no number."""
    amounts = numerals.strip_units(words)
    mark = wanted.decimal or "."
    is_number = np.asarray(pc.match_substring_regex(amounts.digits, numerals.FORMS[mark]))
    if not is_number.all():
        raise _unreadable(words, is_number, f"a number with the decimal mark {mark!r}", place)
    return numerals.to_floats(amounts.digits, mark, amounts.is_percent)


def _excel_dates(words: pa.Array, wanted: Cast, place: str) -> pa.Array:
    """Return Excel's day numbers, whose fraction is the time of day, as timestamps."""
    days = np.asarray(_numbers(words, wanted, place))
    is_day = np.abs(days) < _LAST_EXCEL_DAY
    if not is_day.all():
        raise _unreadable(words, is_day, "one of Excel's day numbers", place)
    exact = days * 86_400
    seconds = exact
    # Round to the millisecond, the second and the minute in turn, wherever the time is close to a whole one.
    for unit in (0.001, 1, 60):  # five decimals miss a minute by up to half a second, and more a second by less
        rounded = np.rint(exact / unit) * unit
        seconds = np.where(np.abs(rounded - exact) < min(0.05 * unit + 0.001, 0.5), rounded, seconds)
    return pa.array(dates.EXCEL_EPOCH + np.rint(seconds * 1000).astype("timedelta64[ms]"))


def _no_date(words: pa.Array, place: str) -> BigGLMMError:
    """Return the refusal of words that have no one form of date."""
    first = words[0].as_py()
    if not dates.matches_form(words, "packed month").any() and first.partition(".")[0].isdigit():
        return BigGLMMError(
            f'In {place}, {first!r} is no packed date such as 20200131. For Excel\'s day numbers the dtype is "excel".'
        )
    best_matches = max((dates.matches_form(words, form) for form in dates.FORMS), key=np.sum)
    what = 'a date in one spelling that is known; dtype also takes a form such as "%d/%m/%y"'
    return _unreadable(words, best_matches, what, place)


def _dates(words: pa.Array, wanted: Cast, place: str) -> pa.Array:
    """Return words as dates in the first known form that fits them all, and refuse an order that is in doubt."""
    forms = dates.forms_of(words, dates.FORMS)
    if not forms:
        raise _no_date(words, place)
    # Other batches may hold other days, so the order cannot be left to these. With stops, the day comes first.
    if forms[0].startswith(("dmy", "mdy")) and "." not in words[0].as_py()[:6]:
        if wanted.dayfirst is None:
            raise BigGLMMError(f"Say whether the day comes first in {place}, with dayfirst=True or False.")
        forms = [form for form in forms if form.startswith("dmy") == wanted.dayfirst]
        if not forms:
            raise BigGLMMError(f"The dates in {place} contradict dayfirst={wanted.dayfirst}. Correct one of them.")
    parsed = dates.parse(words, forms[0])
    if parsed.bad.any():
        raise _unreadable(words, ~parsed.bad, "a date", place)
    return pa.array(parsed.instants)


def _formatted_dates(words: pa.Array, wanted: Cast, place: str) -> pa.Array:
    """Return words as dates by the `strptime` format that the user gave. Those with an offset become UTC."""

    def parse(word: str) -> datetime:
        try:
            time = datetime.strptime(word, wanted.to)
            return time if time.tzinfo is None else time.astimezone(UTC).replace(tzinfo=None)
        except (ValueError, OverflowError):
            raise _unreadable(pa.array([word]), [False], f"a date of the form {wanted.to}", place) from None

    return pa.array(map(parse, words.to_pylist()), pa.timestamp("us"))
