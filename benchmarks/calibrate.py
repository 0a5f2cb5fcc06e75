"""Bias and the coverage of 95% intervals: python -m benchmarks.calibrate [data sets] [settings].

The seeds run on from BIGGLMM_SEED.
"""

import os
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import cache

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist
from scipy.special import expit

import bigglmm
from benchmarks.shapes import costs
from bigglmm.analysis import smooths
from bigglmm.result import solution_of
from bigglmm.workloads import LAMBDA, SIGMA2, leroux_draw, planar_graph

SLOPES = {"level": 0.2, "x": 0.3}
CLASSES = {"Intercept": "intercept", "level": "area-level", "x": "row-level"}
CLASSES |= {"inflate_Intercept": "zeros' intercept", "inflate_x": "zeros' slope"}
REML = {"method": "laplace", "reml": True}
# By setting, the methods: the recommended one first, and marked if they are known to fail.
METHODS = {
    "rare": {"Laplace, REML": REML, "PQL, ML": {}},
    "overdispersed": {"Laplace, REML": REML, "Poisson PQL (fails)": {"family": "poisson"}},
    "binomial": {"PQL, REML": {"reml": True}, "PQL, ML": {}},
    "pairs": {"sml": {"method": "sml"}, "Laplace (fails)": {"method": "laplace"}, "PQL (fails)": {}},
    "matern": {"Laplace, REML": REML, "PQL, ML": {}},
    "inflated": {"Laplace, REML": REML, "Laplace, ML": {"method": "laplace"}},
    "tweedie": {"Laplace, REML": REML, "PQL, ML": {}},
    "patients": {"quadrature": {"method": "quadrature"}, "PQL (fails)": {}},
    "smooth": {"Laplace, REML": REML, "PQL, REML": {"reml": True}},
    "spacetime": {"Laplace, ML": {"method": "laplace"}, "Laplace, REML": REML},
}


@cache
def geography():
    return planar_graph(np.random.default_rng(2006), 150)


def with_smooths(rng):
    """One curve is drawn from its own model, as the effects are: an integrated random walk. The other is fixed.

    The walk has 40 knots, as a tenth of its errors' variance would lie between 20, where no band can allow for it.
    """
    b, area, grid = rng.normal(0, 0.5, 100), np.repeat(np.arange(100), 10), np.linspace(0, 1, 1000)
    rows = pd.DataFrame({"area": area, "level": rng.normal(size=100)[area], "x": rng.normal(size=1000)})
    walk = 25 * rng.normal(size=1000).cumsum().cumsum() / 1000**1.5
    walk -= np.polyval(np.polyfit(grid, walk, 1), grid)
    bump = 0.6 * np.sin(2 * np.pi * grid) + 0.8 * np.exp(-40 * (grid - 0.7) ** 2)
    for name, curve in (("u", walk), ("w", bump)):
        rows[name] = rng.random(1000)
        rows[f"f({name})"] = (own := np.interp(rows[name], grid, curve)) - own.mean()
    rows["y"] = rng.poisson(
        np.exp(0.5 + rows[list(SLOPES)] @ pd.Series(SLOPES) + rows["f(u)"] + rows["f(w)"] + b[area])
    )
    options = {"formula": "y ~ level + x + s(u, k=40) + s(w, k=20) + (1 | area)", "family": "poisson"}
    return rows, options, {"Intercept": 0.5, **SLOPES}, b


def in_space_and_time(rng, edges, q=150, steps=8):
    """Type IV. The effects are its sums with the main effects."""
    (adjacency := np.zeros((q, q)))[tuple(edges.T)] = 1
    differences = np.diff(np.eye(steps), axis=0)
    values, vectors = np.linalg.eigh(np.diag((both := adjacency + adjacency.T).sum(1)) - both)
    space, time = vectors[:, 1:] / np.sqrt(values[1:]), np.linalg.pinv(differences)
    b = 0.6 * space @ rng.normal(size=(q - 1, 1)) + 0.15 * time @ rng.normal(size=steps - 1)
    b = (b + 0.25 * space @ rng.normal(size=(q - 1, steps - 1)) @ time.T).ravel()
    area, t = np.divmod(np.arange(q * steps), steps)
    rows = pd.DataFrame({"area": area, "t": t, "level": rng.normal(size=q)[area], "x": rng.normal(size=len(b))})
    rows["y"] = rng.poisson(np.exp(2 + rows[list(SLOPES)] @ pd.Series(SLOPES) + b))
    options = {"formula": "y ~ level + x + icar(area) * rw1(t)", "family": "poisson", "graph": edges}
    return rows, options, {"Intercept": 2.0, **SLOPES}, b


def band_coverage(fit, rows, name):
    """Of the band that `plot.smooth` draws, averaged over the curve."""
    (grid,), estimate, reach = smooths.values(
        solution := solution_of(fit), smooths.find(solution, f"s({name})")[0], 200
    )
    truth = np.interp(grid, *rows.sort_values(name)[[name, f"f({name})"]].to_numpy().T)
    return (np.abs(estimate - truth) <= reach).mean()


def simulate(setting, seed):
    """The rows, the arguments of the fit, the true parameters and the true effects."""
    rng, (points, edges) = np.random.default_rng([seed, len(setting)]), geography()
    if setting in ("smooth", "spacetime"):
        return with_smooths(rng) if setting == "smooth" else in_space_and_time(rng, edges)
    sizes = {"pairs": (400, 2), "patients": (400, 4), "binomial": (150, 100), "matern": (100, 4), "inflated": (150, 20)}
    q, each = sizes.get(setting, (150, 10))
    truth, options, term = {"sigma2": SIGMA2, "lambda": LAMBDA}, {"graph": edges}, "leroux(area)"
    if setting in ("pairs", "patients"):
        truth, options, term, b = {"sigma2": 2.0}, {}, "(1 | area)", rng.normal(0, 2**0.5, q)
    elif setting == "matern":
        truth, options, term = {"sigma2": 0.5, "range": 8.0}, {}, "matern(east, north)"
        h = cdist(points[:q], points[:q]) / 8
        b = np.linalg.cholesky(0.5 * (1 + h) * np.exp(-h)) @ rng.normal(size=q)
    else:
        b = leroux_draw(rng, q, edges, SIGMA2, LAMBDA)
    area, intercept = (
        np.repeat(np.arange(q), each),
        {"rare": -0.7, "overdispersed": 1.5, "inflated": 1.0}.get(setting, -0.5),
    )
    rows = pd.DataFrame({"area": area, "level": rng.normal(size=q)[area], "x": rng.normal(size=len(area))})
    eta = intercept + rows[list(SLOPES)] @ pd.Series(SLOPES) + b[area]
    if setting in ("rare", "overdispersed"):
        rows["y"] = rng.poisson(np.exp(eta) * (1 if setting == "rare" else rng.gamma(2, 1 / 2, len(rows))))
        options["family"] = "poisson" if setting == "rare" else "negative_binomial"
    elif setting == "inflated":
        counts = rng.poisson(np.exp(eta) * rng.gamma(2, 1 / 2, len(rows)))
        rows["y"] = counts * (rng.logistic(size=len(rows)) > -1 + 0.5 * rows.x)
        options |= {"family": "negative_binomial", "zero_inflation": "~ x"}
        truth |= {"size": 2.0, "inflate_Intercept": -1.0, "inflate_x": 0.5}
    elif setting == "tweedie":
        rows["y"], options["family"] = costs(rng, np.exp(eta), 2.0), "tweedie"
        truth |= {"dispersion": 2.0, "power": 1.5}
    else:
        rows["n"] = 15 if setting == "matern" else 1
        rows["y"], options = rng.binomial(rows["n"], expit(eta)), options | {"family": "binomial", "trials": "n"}
    if setting == "matern":
        rows[["east", "north"]], b = points[area], b[np.argsort(points[:q, 0])]
    return rows, options | {"formula": f"y ~ level + x + {term}"}, {"Intercept": intercept, **SLOPES, **truth}, b


def replicate(setting, seed):
    rows, options, truth, b = simulate(setting, seed)
    records = []
    for method, own in METHODS[setting].items():
        with warnings.catch_warnings(record=True, action="always") as caught:
            fit = bigglmm.fit(data=rows, control=bigglmm.Control(threads=1, tol=1e-4), **options | own)
        limits, risks = fit.conf_int(), fit.risks(total=setting == "spacetime")
        record = {"method": method, "warned": bool(caught), "converged": fit.converged}
        for name, kind in (pair for pair in CLASSES.items() if pair[0] in truth):
            record |= {
                kind: limits[0][name] <= truth[name] <= limits[1][name],
                f"bias {name}": fit.params[name] - truth[name],
            }
        record["risks"] = ((risks["lower"] <= np.exp(b)) & (np.exp(b) <= risks["upper"])).mean()
        if setting == "smooth":
            record |= {"band": band_coverage(fit, rows, "u"), "a fixed curve's band": band_coverage(fit, rows, "w")}
        for row in fit.variance[fit.variance["parameter"].isin(list(truth))].itertuples():
            record[f"bias {row.parameter}"] = row.estimate - truth[row.parameter]
            record[row.parameter] = np.nan if row.boundary else float(row.lower <= truth[row.parameter] <= row.upper)
        records.append(record)
    return records


def report(setting, records):
    """Whether the recommended method covers, and those that are known to fail warn."""
    passed = True
    for j, (method, table) in enumerate(pd.DataFrame(records).groupby("method", sort=False)):
        table = table.drop(columns="method").astype(float)
        mean, error = table.mean(), table.std() / np.sqrt(table.count())
        error[classes := [kind for kind in CLASSES.values() if kind in table]] = np.sqrt(0.95 * 0.05 / len(table))
        off = [
            kind for kind in (*classes, "risks", "band") if kind in table and abs(mean[kind] - 0.95) > 3 * error[kind]
        ]
        passed &= not (j == 0 and off) and ("fails" not in method or mean["warned"] > 0.95)
        print(
            f"{setting}, {method}: warned {mean['warned']:.0%}, converged {mean['converged']:.1%}; off: "
            f"{', '.join(off) or 'none'}"
        )
        print(
            "  coverage:",
            ", ".join(f"{k} {100 * mean[k]:.1f} ({100 * error[k]:.1f})" for k in table.columns[2:] if "bias" not in k),
        )
        print("  bias:", ", ".join(f"{k[5:]} {mean[k]:.3f} ({error[k]:.3f})" for k in table if "bias" in k), flush=True)
    return passed


if __name__ == "__main__":
    count, results = int(sys.argv[1]) if len(sys.argv) > 1 else 400, []
    first = int(os.environ.get("BIGGLMM_SEED", 1000))
    with ProcessPoolExecutor() as pool:
        for setting in sys.argv[2:] or METHODS:
            found = pool.map(replicate, [setting] * count, range(first, first + count), chunksize=5)
            results.append(report(setting, [record for records in found for record in records]))
    sys.exit(not all(results))
