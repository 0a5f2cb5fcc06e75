"""Dates that do not exist, and ids whose accents are written in two ways."""

import unicodedata

import numpy as np
import pyarrow as pa
import pytest

from bigglmm.values import dates
from bigglmm.values.labels import Finder


@pytest.mark.parametrize("count", [10, 6000])
@pytest.mark.parametrize(("stored", "sought"), [("NFC", "NFD"), ("NFD", "NFC")])
def test_accents_match_in_either_form_however_many_the_levels(count, stored, sought):
    levels = np.array([unicodedata.normalize(stored, f"Zürich {j}") for j in range(count)], object)
    words = [unicodedata.normalize(sought, "Zürich 7"), levels[3], "Zurich 7"]
    for values in (np.array(words, object), pa.array(words, pa.large_string())):
        assert Finder(levels)(values).tolist() == [7, 3, -1]


@pytest.mark.parametrize(("real", "unreal"), [("2020-W53", "2021-W53"), ("2021-01-05 24:00:00", "2021-01-05 24:30:00")])
def test_a_time_that_does_not_exist_is_not_read_as_a_later_one(real, unreal):
    assert dates.from_words(np.array([real], object)) is not None
    assert dates.from_words(np.array([real, unreal], object)) is None
