"""The papers' simulations: python -m benchmarks.studies evangelou|delacruz [data sets] [bootstrap replicates]."""

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist
from scipy.special import expit, ndtr

import bigglmm


def sites(seed, count, sigma2, scale, nugget=0.0):
    """The same points for every data set, and a new field over them."""
    points, rng = np.random.default_rng(count).random((count, 2)), np.random.default_rng([count, seed])
    covariance = sigma2 * np.exp(-cdist(points, points) / scale) + nugget * np.eye(count)
    return pd.DataFrame(points, columns=["x", "y"]), np.linalg.cholesky(covariance) @ rng.normal(size=count), rng


def errors(method, values, truth):
    values = np.array(values, float)
    values[2] = np.log(values[2])
    return {"method": method, **{name: value - true for (name, true), value in zip(truth.items(), values, strict=True)}}


def evangelou(seed, replicates):
    """Evangelou, Zhu and Smith (2011), section 6.1."""
    truth, records = {"beta": -1.5, "sigma2": 0.25, "log range": np.log(0.1), "nugget": 0.1}, []
    rows, field, rng = sites(seed, 50, 0.25, 0.1, 0.1)
    rows = rows.assign(n=100, s=rng.binomial(100, expit(-1.5 + field)))
    for method in ("pql", "transform", "laplace", "la1", "la2a", "la2b", "sml"):
        with warnings.catch_warnings(action="ignore"), suppress(bigglmm.BigGLMMError):
            options = {
                "family": "binomial",
                "trials": "n",
                "method": method,
                "control": bigglmm.Control(threads=1, tol=1e-4),
            }
            fit = bigglmm.fit("s ~ exponential(x, y, nugget=True)", rows, **options)
            records.append(errors(method, [*fit.params, *fit.variance["estimate"]], truth))
            if replicates and method in ("la1", "la2a", "la2b"):
                records.append(errors(f"{method}, corrected", fit.bootstrap(replicates, seed=seed)["corrected"], truth))
    return records


def delacruz(seed, _):
    """De la Cruz and others, section 4: 15 sites of 5 binary rows."""
    truth, records = {"beta": -1.0, "sigma2": 3.0, "log range": -np.log(13)}, []
    rows, field, rng = sites(seed, 15, 3.0, 1 / 13)
    rows = rows.assign(n=5, s=rng.binomial(5, ndtr(-1 + field)))
    for name, method in (("PQL", "pql"), ("Laplace", "laplace"), ("SAEM-ML", "saem"), ("SAEM-REML", "saem")):
        with warnings.catch_warnings(action="ignore"), suppress(bigglmm.BigGLMMError):
            control = bigglmm.Control(threads=1, **{"sampler": "laplace", "draws": 4000} if method == "saem" else {})
            options = {
                "family": "binomial",
                "link": "probit",
                "trials": "n",
                "reml": "REML" in name,
                "control": control,
            }
            if (fit := bigglmm.fit("s ~ exponential(x, y)", rows, method=method, **options)).converged:
                records.append(errors(name, [*fit.params, *fit.variance["estimate"]], truth))
                records[-1]["decay"] = 1 / fit.variance["estimate"][1] - 13  # the paper's own scale
    return records


if __name__ == "__main__":
    design = {"evangelou": evangelou, "delacruz": delacruz}[sys.argv[1]]
    count, replicates = (int(word) for word in [*sys.argv[2:], *(200, 20)[len(sys.argv) - 2 :]])
    with ProcessPoolExecutor() as pool:
        table = pd.DataFrame(
            [record for records in pool.map(design, range(count), [replicates] * count) for record in records]
        )
    by = table.groupby("method", sort=False)
    found = {
        "bias": by.mean(),
        "its Monte Carlo error": by.sem(),
        "median error": by.median(),
        "RMSE": by.agg(lambda e: (e**2).mean() ** 0.5),
        "standard deviation": by.std(),
    }
    print(
        by.size().rename("fits").to_string(), *(f"\n{name}\n{part.round(3)}" for name, part in found.items()), sep="\n"
    )
