"""A quick, seeded run of the fuzzers."""

from collections import Counter

import pytest

from benchmarks.fuzz import PARSERS, attempt


@pytest.mark.slow
@pytest.mark.parametrize("parser", PARSERS)
def test_damaged_input_raises_nothing_but_a_refusal(parser):
    outcomes = Counter(attempt(parser, seed) for seed in range(400))
    assert outcomes.keys() <= {"read", "refused"} and outcomes["read"] > 20 and outcomes["refused"] > 20


def test_a_fit_whose_categories_are_a_zero_is_refused():
    assert attempt("fits", 5053029) == "refused"
