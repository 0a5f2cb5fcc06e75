"""The compiled table of words, against Python's dict."""

import numpy as np
import pyarrow as pa
import pytest

from bigglmm.values.labels import Finder
from bigglmm.values.lexicon import MANY_WORDS, Lexicon


@pytest.mark.slow
@pytest.mark.parametrize("kind", [pa.string(), pa.large_string()])
def test_words_are_numbered_as_they_first_come(kind):
    rng, known = np.random.default_rng(0), {"first": 0, "": 1}
    lexicon = Lexicon(list(known))
    for size in (0, 1, 5, 300, 200_000, 10):  # so many that some share the half of a hash that is kept
        words = [f"{'aé患'[j % 3] * (j % 7)}{j or ''}" for j in rng.integers(0, 400_000 if size > 5 else 3, size)]
        array = pa.array(["unseen", *words], kind)[1:]
        assert lexicon.find(array).tolist() == [known.get(word, -1) for word in words]
        assert lexicon.add(array).tolist() == [known.setdefault(word, len(known)) for word in words]
    assert lexicon.words().to_pylist() == list(known)


def test_an_empty_lexicon_finds_nothing():
    assert Lexicon().find(pa.array(["", "a"])).tolist() == [-1, -1]


@pytest.mark.parametrize("count", [10, 3 * MANY_WORDS])
def test_levels_are_found_alike_however_many_there_are(count):
    levels = np.array([f"{'aé'[j % 2]}{j}" for j in range(count)][::-1] + ["a2", "7", "\udce9"], object)
    places = {word: i for i, word in enumerate(levels)}
    values = np.array(["é3", "a2", "a3", "", 7.0, "\udce9"], object)
    expected = [places["é3"], places["a2"], -1, -1, places["7"], places["\udce9"]]
    assert Finder(levels)(values).tolist() == expected
    assert Finder(levels)(pa.array(list(values[:4]))).tolist() == expected[:4]
