"""The user's own word on a column: which values are missing, and what its type is."""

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


def without(array: pa.Array, missing: tuple[object, ...]) -> pa.Array:
    """A value is missing whether it was named as a number or as text."""
    if not missing or pa.types.is_null(array.type):
        return array
    words = [spell_one(value) for value in missing]
    if pa.types.is_dictionary(array.type):
        gone = pc.is_in(array.dictionary, pa.array(words, array.dictionary.type)).take(array.indices)
        codes = pc.if_else(gone, pa.scalar(None, array.indices.type), array.indices)
        return pa.DictionaryArray.from_arrays(codes, array.dictionary, ordered=array.type.ordered)
    for word in words:
        with suppress(pa.ArrowException):  # a word that this column cannot hold
            if pa.types.is_temporal(array.type) and hasattr(array.type, "tz"):
                same = pc.equal(pc.local_timestamp(array), pa.scalar(word).cast(pa.timestamp("us")))
            else:
                same = pc.equal(array, pa.scalar(word).cast(array.type))
            array = pc.if_else(same, pa.scalar(None, array.type), array)
    return array


def cast(array: pa.Array, wanted: Cast, place: str) -> pa.Array:
    if wanted.to == "text" and pa.types.is_dictionary(array.type):
        return array
    if pa.types.is_floating(array.type):
        array = pc.if_else(pc.is_nan(array), pa.scalar(None, array.type), array)
    if array.null_count == len(array):
        return pa.nulls(len(array))
    coded = array if pa.types.is_dictionary(array.type) else array.dictionary_encode()
    used = pc.drop_null(pc.unique(coded.indices))  # a dictionary may hold words that no row has
    values = coded.dictionary.take(used)
    if "string" in str(values.type):
        words = values.cast(pa.string())
    else:
        words = pa.array(map(spell_one, values.to_pylist()), pa.string())
    if wanted.to != "text":
        words = pc.utf8_trim_whitespace(words)
        words = pc.if_else(pc.is_in(words, pa.array(MISSING)), None, words)
        known = pc.drop_null(words)
        read = _numbers if wanted.to in ("number", "excel") else _dates if wanted.to == "date" else _formatted
        made = read(known, wanted, place) if len(known) else pa.nulls(0)
        if wanted.to == "excel" and len(known):
            if not (np.abs(days := np.asarray(made)) < 3e6).all():
                raise _unreadable(known, np.abs(days) < 3e6, "one of Excel's day numbers", place)
            seconds = days * 86_400
            for unit in (0.001, 1, 60):  # five decimals miss a minute by up to half a second, and more a second by less
                near = np.rint(days * 86_400 / unit) * unit
                seconds = np.where(np.abs(near - days * 86_400) < min(0.05 * unit + 0.001, 0.5), near, seconds)
            made = pa.array(dates.EXCEL_EPOCH + np.rint(seconds * 1000).astype("timedelta64[ms]"))
        words = made.take(pc.index_in(words, known))
    return words.take(pc.index_in(coded.indices, used))


def _unreadable(words: pa.Array, good: object, what: str, place: str) -> BigGLMMError:
    word = words[int(np.argmin(np.asarray(good)))].as_py()
    return BigGLMMError(f"In {place}, {word[:80]!r} is not {what}. Correct it, or name it in na_values=.")


def _numbers(words: pa.Array, wanted: Cast, place: str) -> pa.Array:
    bare, mark = numerals.undress(words), wanted.decimal or "."
    if not (good := np.asarray(pc.match_substring_regex(bare.digits, numerals.FORMS[mark]))).all():
        raise _unreadable(words, good, f"a number with the decimal mark {mark!r}", place)
    return numerals.to_floats(bare.digits, mark, bare.percent)


def _dates(words: pa.Array, wanted: Cast, place: str) -> pa.Array:
    if not (forms := dates.forms_of(words, dates.FORMS)):
        if dates.matches_form(words, "packed month").sum() == 0 and words[0].as_py().partition(".")[0].isdigit():
            raise BigGLMMError(
                f"In {place}, {words[0].as_py()!r} is no packed date such as 20200131. For Excel's day numbers the "
                'dtype is "excel".'
            )
        best = max((dates.matches_form(words, form) for form in dates.FORMS), key=np.sum)
        raise _unreadable(
            words, best, 'a date in one spelling that is known; dtype also takes a form such as "%d/%m/%y"', place
        )
    # Other batches may hold other days, so the order cannot be left to these.
    if forms[0].startswith(("dmy", "mdy")) and "." not in words[0].as_py()[:6]:
        if wanted.dayfirst is None:
            raise BigGLMMError(f"Say whether the day comes first in {place}, with dayfirst=True or False.")
        if not (forms := [form for form in forms if form.startswith("dmy") == wanted.dayfirst]):
            raise BigGLMMError(f"The dates in {place} contradict dayfirst={wanted.dayfirst}. Correct one of them.")
    if (parsed := dates.parse(words, forms[0])).bad.any():
        raise _unreadable(words, ~parsed.bad, "a date", place)
    return pa.array(parsed.instants)


def _formatted(words: pa.Array, wanted: Cast, place: str) -> pa.Array:
    def read(word: str) -> datetime:
        try:
            time = datetime.strptime(word, wanted.to)
            return time if time.tzinfo is None else time.astimezone(UTC).replace(tzinfo=None)
        except (ValueError, OverflowError):
            raise _unreadable(pa.array([word]), [False], f"a date of the form {wanted.to}", place) from None

    return pa.array(map(read, words.to_pylist()), pa.timestamp("us"))
