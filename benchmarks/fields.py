"""Large fields: two real data sets against GPBoost, and half a million simulated sites.

python -m benchmarks.fields [satellite hemlock addresses]
"""

import sys
import time
import warnings
from functools import partial
from importlib.metadata import version

import numpy as np
import pandas as pd

import bigglmm
from benchmarks.common import DATA, PEERS, floor, machine, measure, reported
from benchmarks.speed import fitted

CASES = {
    "satellite": ("temp", ["lon", "lat"], ["lon", "lat"], {"family": "gaussian"}),
    "hemlock": (
        "present",
        ["MIN", "MAX", "SUP", "WIP", "AET", "DEF"],
        ["x", "y"],
        {"family": "binomial", "method": "laplace"},
    ),
}


def scores(y, mean, sd=None):
    if sd is None:
        return {"log loss": -np.mean(np.where(y == 1, np.log(mean), np.log1p(-mean)))}
    return {"RMSE": np.sqrt(np.mean((y - mean) ** 2)), "coverage": np.mean(np.abs(y - mean) <= 1.959964 * sd)}


def ours(name):
    """Seconds to fit, and to predict the test rows; and the scores there."""
    response, fixed, place, options = CASES[name]
    rows = pd.read_parquet(DATA / name / "rows.parquet")
    train, test, linear = rows[~rows["test"]], rows[rows["test"]], options["family"] == "gaussian"
    started = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        field = f"exponential({', '.join(place)}, neighbours=10)"
        fit = bigglmm.fit(f"{response} ~ {' + '.join(fixed)} + {field}", train, **{"method": "pql"} | options)
    middle = time.perf_counter()
    found = fit.predict(test, interval="prediction") if linear else fit.predict(test, kind="expected")
    if not fit.converged:
        raise SystemExit("the fit did not converge")
    own = scores(test[response], found["mean"], found["se"] if linear else None)
    return middle - started, time.perf_counter() - middle, own


def real(name, unit):
    response, fixed, place, options = CASES[name]
    fitting, predicting, own = min((ours(name) for _ in range(3)), key=lambda run: run[0] + run[1])
    arguments = DATA / name / "rows.parquet", response, ",".join(fixed), ",".join(place), options["family"]
    theirs = reported(measure([sys.executable, PEERS / "gpboost_field.py", *arguments]).stdout)
    print(
        f"{name}: fit {fitting:.1f} s, predict {predicting:.1f} s ({(fitting + predicting) / unit:.0f} floors); "
        + ", ".join(f"{score} {value:.4f}" for score, value in own.items())
        + f"\n  GPBoost {version('gpboost')}: fit {theirs['seconds']:.1f} s, {theirs['seconds'] / fitting:.1f} times "
        + f"ours; predict {theirs['predicting']:.1f} s; "
        + ", ".join(f"{score} {theirs[score.replace(' ', '_')]:.4f}" for score in own),
        flush=True,
    )
    score = next(iter(own))
    if own[score] > 1.005 * theirs[score.replace(" ", "_")]:
        raise SystemExit("GPBoost predicts better")


PARTS = {name: partial(real, name) for name in CASES} | {"addresses": lambda unit: fitted("addresses", {}, unit, 1)}

if __name__ == "__main__":
    print(machine(), f"\nOne floor, with pyarrow {version('pyarrow')}: {(unit := floor()):.2f} s")
    for part in sys.argv[1:] or PARTS:
        PARTS[part](unit)
