"""The compiled table of words, against Python's dict."""

import numpy as np
import pyarrow as pa
import pytest

from bigglmm.model.lexicon import Lexicon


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
