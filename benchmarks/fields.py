"""Large fields: two real data sets against GPBoost, and half a million simulated sites.

python -m benchmarks.fields [satellite hemlock addresses]
"""

import sys
import warnings
from functools import partial
from importlib.metadata import version
from typing import NamedTuple

import numpy as np
import pandas as pd

import bigglmm
from benchmarks.common import DATA, PEERS, measure, reported, run_parts, timed
from benchmarks.speed import fit_shape

_N_RUNS = 3
_TOLERATED_LOSS = 1.005  # our score over GPBoost's
_NORMAL_QUANTILE = 1.959964  # of a 95% interval


class Case(NamedTuple):
    """A data set's columns, and how it is fitted."""

    response: str
    covariates: list
    coordinates: list
    family: str
    method: str


CASES = {
    "satellite": Case("temp", ["lon", "lat"], ["lon", "lat"], "gaussian", "pql"),
    "hemlock": Case("present", ["MIN", "MAX", "SUP", "WIP", "AET", "DEF"], ["x", "y"], "binomial", "laplace"),
}


class Run(NamedTuple):
    """The seconds to fit and to predict the test rows, and the scores there, of which the first is a loss."""

    fit_seconds: float
    predict_seconds: float
    scores: dict

    @property
    def seconds(self):
        return self.fit_seconds + self.predict_seconds


def run_bigglmm(name):
    case = CASES[name]
    rows = pd.read_parquet(DATA / name / "rows.parquet")
    train = rows[~rows["test"]]
    test = rows[rows["test"]]
    field = f"exponential({', '.join(case.coordinates)}, neighbours=10)"
    formula = f"{case.response} ~ {' + '.join(case.covariates)} + {field}"
    with warnings.catch_warnings(action="ignore"):
        fit, fit_seconds = timed(bigglmm.fit, formula, train, family=case.family, method=case.method)
    if not fit.converged:
        raise SystemExit("the fit did not converge")
    y = test[case.response]
    if case.family == "gaussian":
        predicted, predict_seconds = timed(fit.predict, test, interval="prediction")
        errors = y - predicted["mean"]
        is_covered = np.abs(errors) <= _NORMAL_QUANTILE * predicted["se"]
        scores = {"RMSE": np.sqrt(np.mean(errors**2)), "coverage": np.mean(is_covered)}
    else:
        predicted, predict_seconds = timed(fit.predict, test, kind="expected")
        mu = predicted["mean"]
        scores = {"log loss": -np.mean(np.where(y == 1, np.log(mu), np.log1p(-mu)))}
    return Run(fit_seconds, predict_seconds, scores)


def run_gpboost(name, score_names):
    case = CASES[name]
    columns = (case.response, ",".join(case.covariates), ",".join(case.coordinates))
    command = [sys.executable, PEERS / "gpboost_field.py", DATA / name / "rows.parquet", *columns, case.family]
    figures = reported(measure(command).stdout)
    scores = {score: figures[score.replace(" ", "_")] for score in score_names}
    return Run(figures["seconds"], figures["predicting"], scores)


def describe(scores):
    return ", ".join(f"{score} {value:.4f}" for score, value in scores.items())


def real_data(name, floor_seconds):
    ours = min((run_bigglmm(name) for _ in range(_N_RUNS)), key=lambda run: run.seconds)
    theirs = run_gpboost(name, ours.scores)
    print(
        f"{name}: fit {ours.fit_seconds:.1f} s, predict {ours.predict_seconds:.1f} s "
        f"({ours.seconds / floor_seconds:.0f} floors); {describe(ours.scores)}\n"
        f"  GPBoost {version('gpboost')}: fit {theirs.fit_seconds:.1f} s, {theirs.fit_seconds / ours.fit_seconds:.1f} "
        f"times ours; predict {theirs.predict_seconds:.1f} s; {describe(theirs.scores)}",
        flush=True,
    )
    loss = next(iter(ours.scores))
    if ours.scores[loss] > _TOLERATED_LOSS * theirs.scores[loss]:
        raise SystemExit("GPBoost predicts better")


def addresses(floor_seconds):
    fit_shape("addresses", {}, floor_seconds, n_runs=1)


PARTS = {name: partial(real_data, name) for name in CASES} | {"addresses": addresses}

if __name__ == "__main__":
    run_parts(PARTS)
