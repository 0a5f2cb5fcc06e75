"""Fields against glmmTMB, at the limit of sites, and the samplers: python -m benchmarks.geostatistics [parts]."""

import sys
import time
import warnings

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

import bigglmm
from benchmarks.common import BIGGLMM, DATA, PEERS, bench_dir, floor, machine, measure, reported, workload
from benchmarks.speed import warm

FORMULA = "count ~ 1 + offset(log(time)) + exponential(x, y)"


def simulated(sites):
    rng, path = np.random.default_rng(sites), bench_dir() / f"sites-{sites}.csv"
    points = rng.random((sites, 2)) * 1000
    field = np.linalg.cholesky(0.5 * np.exp(-cdist(points, points) / 100)) @ rng.normal(size=sites)
    pd.DataFrame({"x": points[:, 0], "y": points[:, 1], "time": 10, "count": rng.poisson(10 * np.exp(field))}).to_csv(
        path, index=False
    )
    return path


def peer():
    for path in (DATA / "rongelap" / "rows.csv", simulated(500)):
        seconds, fit = warm(FORMULA, rows := pd.read_csv(path), 2)
        formula = FORMULA.replace("exponential(x, y)", "exp(position + 0 | all)")
        theirs = reported(measure(["Rscript", PEERS / "mixed.R", "glmmTMB", path, formula, 1]).stdout)
        gap = abs(fit.llf - theirs["llf"])
        print(
            f"{len(rows)} sites: {seconds:.2f} s; glmmTMB {theirs['seconds']:.1f} s; "
            f"{theirs['seconds'] / seconds:.0f} times; log-likelihood within {gap:.4f}"
        )


def large():
    print("3,000 sites:", measure([*BIGGLMM, "fit", FORMULA, simulated(3000), "--family=poisson", "--method=laplace"]))


def timed(action):
    action()
    started = time.perf_counter()
    return action(), time.perf_counter() - started


def samplers():
    fit, rates = bigglmm.fit(FORMULA, DATA / "rongelap" / "rows.csv", family="poisson", method="laplace"), {}
    for sampler in ("laplace", "zhang"):
        draws, seconds = timed(lambda sampler=sampler: fit.sample(5000, control=bigglmm.Control(sampler=sampler)))
        rates[sampler] = np.median(draws.ess) / seconds
        print(
            f"rongelap, {sampler}: accepts {draws.acceptance:.2f}; {rates[sampler]:.0f} effective draws a second "
            "at the median site"
        )
    print(f"  {rates['laplace'] / rates['zhang']:.0f} times")
    rows, unit = DATA / "rhizoctonia" / "rows.csv", floor()
    for method in ("mcemg", "sml"):
        options = {"family": "binomial", "trials": "total", "method": method}
        seconds = timed(
            lambda options=options: bigglmm.fit("infected ~ spherical(x, y, nugget=True)", rows, **options)
        )[1]
        print(f"rhizoctonia, {method}: {seconds:.1f} s ({seconds / unit:.0f} floors)")


def refined():
    """The logit workload, with 10,000 rows a site, through its small problem."""
    arguments = workload("logit", days=500).arguments()
    full, start = bigglmm.fit(**arguments, method="laplace"), bigglmm.fit(**arguments)
    started, fit = time.perf_counter(), start.refine("mcemg")
    print(
        f"refine('mcemg') of {fit.variance['term'][0]}: {time.perf_counter() - started:.0f} s, "
        f"{fit.history['passes'].sum() + 1} passes; "
        "against the full Laplace fit, coefficients within "
        f"{((fit.params - full.params) / full.bse).abs().max():.4f} se, "
        f"se within {(fit.bse / full.bse - 1).abs().max():.2%}, sigma2 "
        f"{fit.variance['estimate'][0] / full.variance['estimate'][0] - 1:+.2%}"
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", bigglmm.BigGLMMWarning)
    print(machine())
    for part in sys.argv[1:] or ("peer", "large", "samplers", "refined"):
        globals()[part]()
