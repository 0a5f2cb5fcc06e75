"""The papers' simulations: python -m benchmarks.studies evangelou|delacruz [data sets] [bootstrap replicates]."""

import argparse
import warnings
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist
from scipy.special import expit, ndtr

import bigglmm


def draw_field(seed, n_sites, sigma2, field_range, nugget=0.0):
    """Return the points that all data sets share, a new exponential field over them, and its generator."""
    points = np.random.default_rng(n_sites).random((n_sites, 2))
    rng = np.random.default_rng([n_sites, seed])
    covariance = sigma2 * np.exp(-cdist(points, points) / field_range) + nugget * np.eye(n_sites)
    field = np.linalg.cholesky(covariance) @ rng.normal(size=n_sites)
    return pd.DataFrame(points, columns=["x", "y"]), field, rng


def errors(method, estimates, truth):
    """Return a record of how far each estimate is from its truth. They are in its order, with the range unlogged."""
    record = {"method": method}
    for (name, true_value), estimate in zip(truth.items(), estimates, strict=True):
        record[name] = (np.log(estimate) if name == "log range" else estimate) - true_value
    return record


def evangelou(seed, n_replicates):
    """Return the errors on one data set of Evangelou, Zhu and Smith (2011), section 6.1."""
    truth = {"beta": -1.5, "sigma2": 0.25, "log range": np.log(0.1), "nugget": 0.1}
    rows, field, rng = draw_field(seed, n_sites=50, sigma2=0.25, field_range=0.1, nugget=0.1)
    rows = rows.assign(n=100, s=rng.binomial(100, expit(-1.5 + field)))
    options = {"family": "binomial", "trials": "n", "control": bigglmm.Control(threads=1, tol=1e-4)}
    records = []
    for method in ("pql", "transform", "laplace", "la1", "la2a", "la2b", "sml"):
        with warnings.catch_warnings(action="ignore"), suppress(bigglmm.BigGLMMError):
            fit = bigglmm.fit("s ~ exponential(x, y, nugget=True)", rows, method=method, **options)
            records.append(errors(method, [*fit.params, *fit.variance["estimate"]], truth))
            if n_replicates and method in ("la1", "la2a", "la2b"):
                corrected = fit.bootstrap(n_replicates, seed=seed)["corrected"]
                records.append(errors(f"{method}, corrected", corrected, truth))
    return records


def delacruz(seed, n_replicates):
    """Return the errors on one data set of De la Cruz and others, section 4, which has 15 sites of 5 binary rows."""
    decay = 13  # the paper's parameter, which is 1 over the range
    truth = {"beta": -1.0, "sigma2": 3.0, "log range": -np.log(decay)}
    rows, field, rng = draw_field(seed, n_sites=15, sigma2=3.0, field_range=1 / decay)
    rows = rows.assign(n=5, s=rng.binomial(5, ndtr(-1 + field)))
    plain = bigglmm.Control(threads=1)
    sampling = bigglmm.Control(threads=1, sampler="laplace", draws=4000)
    estimators = {
        "PQL": {"method": "pql", "reml": False, "control": plain},
        "Laplace": {"method": "laplace", "reml": False, "control": plain},
        "SAEM-ML": {"method": "saem", "reml": False, "control": sampling},
        "SAEM-REML": {"method": "saem", "reml": True, "control": sampling},
    }
    records = []
    for name, options in estimators.items():
        with warnings.catch_warnings(action="ignore"), suppress(bigglmm.BigGLMMError):
            fit = bigglmm.fit("s ~ exponential(x, y)", rows, family="binomial", link="probit", trials="n", **options)
            if fit.converged:
                sigma2, field_range = fit.variance["estimate"]
                record = errors(name, [*fit.params, sigma2, field_range], truth)
                records.append(record | {"decay": 1 / field_range - decay})
    return records


STUDIES = {"evangelou": evangelou, "delacruz": delacruz}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=STUDIES)
    parser.add_argument("data_sets", type=int, nargs="?", default=200)
    parser.add_argument("replicates", type=int, nargs="?", default=20, help="of evangelou's bootstrap")
    args = parser.parse_args()
    with ProcessPoolExecutor() as pool:
        by_data_set = pool.map(STUDIES[args.study], range(args.data_sets), [args.replicates] * args.data_sets)
        table = pd.DataFrame([record for records in by_data_set for record in records])
    by_method = table.groupby("method", sort=False)
    summaries = {
        "bias": by_method.mean(),
        "its Monte Carlo error": by_method.sem(),
        "median error": by_method.median(),
        "RMSE": by_method.agg(lambda error: (error**2).mean() ** 0.5),
        "standard deviation": by_method.std(),
    }
    print(by_method.size().rename("fits").to_string())
    for name, summary in summaries.items():
        print(f"\n{name}\n{summary.round(3)}")


if __name__ == "__main__":
    main()
