"""A small job."""

import numpy as np
import pandas as pd

import bigglmm

FORMULA = "y ~ x + (1 | g)"


def study(seed=0, n=600):
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame({"g": rng.integers(20, size=n), "x": rng.normal(size=n).round(3)})
    return rows.assign(y=rng.poisson(np.exp(0.5 + 0.3 * rows.x + 0.5 * rng.normal(size=20)[rows.g])))


def fit(data, **options):
    return bigglmm.fit(FORMULA, data, family="poisson", **options)


def pipeline(out, data, **model):
    return {"out": out, "data": data, "models": {"a": {"formula": FORMULA, "family": "poisson", **model}}}


def in_parts(folder, count=3):
    folder.mkdir()
    for j in range(count):
        study(j).to_csv(folder / f"{j}.csv", index=False)
    return folder
