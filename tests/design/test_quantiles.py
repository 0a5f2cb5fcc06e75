"""Quantiles in passes, against NumPy's on all the rows at once."""

from functools import reduce

import numpy as np
import pytest

from bigglmm.design import quantiles

SHARES = np.array([0, 0.01, 0.25, 0.5, 2 / 3, 1])
DRAWS = {
    "normal": lambda rng, n: rng.normal(size=n),
    "far from 0": lambda rng, n: 1e9 + rng.uniform(size=n),
    "over many magnitudes": lambda rng, n: np.sinh(30 * rng.normal(size=n)),
    "mostly zeros of both signs": lambda rng, n: rng.normal(size=n) * (rng.uniform(size=n) < 0.2),
    "ties": lambda rng, n: rng.integers(-2, 3, n) * 1.0,
    "constant": lambda rng, n: np.full(n, -3.0),
}


@pytest.mark.parametrize("few", [0, 50, 10**6])
@pytest.mark.parametrize("draw", DRAWS)
def test_quantiles_are_exact(draw, few, monkeypatch):
    monkeypatch.setattr(quantiles, "_FEW", few)
    rng = np.random.default_rng(0)
    x, count = DRAWS[draw](rng, 3000), rng.integers(0, 4, 3000)
    parts = list(zip(np.array_split(x, 4), np.array_split(count * 1.0, 4), strict=True))

    def over_parts(task, combine):
        return reduce(combine, (task(*part) for part in parts))

    for low, high in ((x.min(), x.max()), np.quantile(x, [0.1, 0.8])):
        inside = (x >= low) & (x <= high)
        for distinct, rows in ((False, x[inside].repeat(count[inside])), (True, np.unique(x[inside]))):
            found = quantiles.quantiles(over_parts, SHARES, low, high, distinct)
            np.testing.assert_allclose(found, np.quantile(rows, SHARES), rtol=1e-12)
