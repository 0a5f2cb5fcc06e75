"""Fields against glmmTMB, at the limit of sites, and the samplers: python -m benchmarks.geostatistics [parts]."""

import sys
import warnings

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

import bigglmm
from benchmarks.common import BIGGLMM, DATA, PEERS, bench_dir, floor, machine, measure, reported, timed, workload
from benchmarks.speed import time_warm_fit

FORMULA = "count ~ 1 + offset(log(time)) + exponential(x, y)"


def simulated(n_sites):
    """Write counts over an exponential field at so many sites, and return the file's path."""
    rng = np.random.default_rng(n_sites)
    points = rng.random((n_sites, 2)) * 1000
    covariance = 0.5 * np.exp(-cdist(points, points) / 100)
    field = np.linalg.cholesky(covariance) @ rng.normal(size=n_sites)
    rows = pd.DataFrame({"x": points[:, 0], "y": points[:, 1], "time": 10, "count": rng.poisson(10 * np.exp(field))})
    path = bench_dir() / f"sites-{n_sites}.csv"
    rows.to_csv(path, index=False)
    return path


def timed_when_warm(function, *args, **kwargs):
    """Return the result and the seconds of a second call, after one that may have compiled kernels."""
    function(*args, **kwargs)
    return timed(function, *args, **kwargs)


def peer():
    formula_in_r = FORMULA.replace("exponential(x, y)", "exp(position + 0 | all)")
    for path in (DATA / "rongelap" / "rows.csv", simulated(500)):
        rows = pd.read_csv(path)
        fit, seconds = time_warm_fit(FORMULA, rows, n_runs=2)
        theirs = reported(measure(["Rscript", PEERS / "mixed.R", "glmmTMB", path, formula_in_r, 1]).stdout)
        print(
            f"{len(rows)} sites: {seconds:.2f} s; glmmTMB {theirs['seconds']:.1f} s; "
            f"{theirs['seconds'] / seconds:.0f} times; log-likelihood within {abs(fit.llf - theirs['llf']):.4f}"
        )


def large():
    print("3,000 sites:", measure([*BIGGLMM, "fit", FORMULA, simulated(3000), "--family=poisson", "--method=laplace"]))


def samplers():
    fit = bigglmm.fit(FORMULA, DATA / "rongelap" / "rows.csv", family="poisson", method="laplace")
    draws_per_second = {}
    for sampler in ("laplace", "zhang"):
        draws, seconds = timed_when_warm(fit.sample, 5000, control=bigglmm.Control(sampler=sampler))
        draws_per_second[sampler] = np.median(draws.ess) / seconds
        print(
            f"rongelap, {sampler}: accepts {draws.acceptance:.2f}; {draws_per_second[sampler]:.0f} effective draws a "
            "second at the median site"
        )
    print(f"  {draws_per_second['laplace'] / draws_per_second['zhang']:.0f} times")
    formula = "infected ~ spherical(x, y, nugget=True)"
    rows = DATA / "rhizoctonia" / "rows.csv"
    floor_seconds = floor()
    for method in ("mcemg", "sml"):
        _, seconds = timed_when_warm(bigglmm.fit, formula, rows, family="binomial", trials="total", method=method)
        print(f"rhizoctonia, {method}: {seconds:.1f} s ({seconds / floor_seconds:.0f} floors)")


def refined():
    """Refine the logit workload, which has 10,000 rows a site, through its problem over the sites."""
    arguments = workload("logit", days=500).arguments()
    full = bigglmm.fit(**arguments, method="laplace")
    first = bigglmm.fit(**arguments)
    fit, seconds = timed(first.refine, "mcemg")
    coefficient_gap = ((fit.params - full.params) / full.bse).abs().max()
    se_gap = (fit.bse / full.bse - 1).abs().max()
    variance_gap = fit.variance["estimate"][0] / full.variance["estimate"][0] - 1
    print(
        f"refine('mcemg') of {fit.variance['term'][0]}: {seconds:.0f} s, {fit.history['passes'].sum() + 1} passes; "
        f"against the full Laplace fit, coefficients within {coefficient_gap:.4f} se, se within {se_gap:.2%}, "
        f"sigma2 {variance_gap:+.2%}"
    )


PARTS = {"peer": peer, "large": large, "samplers": samplers, "refined": refined}

if __name__ == "__main__":
    warnings.simplefilter("ignore", bigglmm.BigGLMMWarning)
    print(machine())
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()
