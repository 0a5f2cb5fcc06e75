"""Studies whose truths are totals: of a country and its areas, a forecast, attributable cases and hospitals' ratios."""

import numpy as np
import pandas as pd
from scipy.special import expit

from benchmarks.calibration import Study
from bigglmm.workloads import LAMBDA, SIGMA2, leroux_draw, planar_graph

AREAS = 60
YEARS = 12
HOSPITALS = 40


def polluted_map(rng):
    """About two cases for each area and year, with a walk over the years. The year after the last is forecast."""
    edges = planar_graph(np.random.default_rng(2006), AREAS)[1]
    rows = pd.DataFrame({"area": np.tile(np.arange(AREAS), YEARS + 1), "year": np.repeat(np.arange(YEARS + 1), AREAS)})
    rows["expected"] = rng.uniform(0.5, 2.5, AREAS)[rows.area]
    rows["pm10"] = rng.uniform(10, 25, len(rows))
    effects = leroux_draw(rng, AREAS, edges, SIGMA2, LAMBDA)[rows.area]
    effects += rng.normal(0, 0.15, YEARS + 1).cumsum()[rows.year]
    unpolluted = rows.expected * np.exp(effects)
    mean = unpolluted * np.exp(0.03 * (rows.pm10 - 10))
    rows["y"] = rng.poisson(mean)

    is_past = rows.year < YEARS
    totals = {
        "national total": ({}, mean[is_past].sum()),
        "areas' totals": ({"by": "area"}, mean[is_past].groupby(rows.area).sum()),
        "forecast": ({"data": rows[~is_past]}, mean[~is_past].sum()),
        "attributable cases": ({"versus": {"pm10": 10}}, (mean - unpolluted)[is_past].sum()),
    }
    formula = "y ~ pm10 + offset(log(expected)) + leroux(area) + rw1(year)"
    return Study(rows[is_past], {"formula": formula, "family": "poisson", "graph": edges}, {}, totals=totals)


def hospitals(rng):
    """From 20 to 200 patients a hospital, of whom about one in seven dies."""
    rows = pd.DataFrame({"hospital": np.repeat(np.arange(HOSPITALS), rng.integers(20, 201, HOSPITALS))})
    rows["age"] = rng.normal(size=len(rows))
    without_effects = -2 + 0.6 * rows.age
    risk = expit(without_effects + rng.normal(0, 0.4, HOSPITALS)[rows.hospital])
    rows["y"] = rng.binomial(1, risk)
    ratios = risk.groupby(rows.hospital).sum() / expit(without_effects).groupby(rows.hospital).sum()
    totals = {"standardised ratios": ({"by": "hospital", "versus": {"hospital": None}, "ratio": True}, ratios)}
    return Study(rows, {"formula": "y ~ age + (1 | hospital)", "family": "binomial"}, {}, totals=totals)


def coverage_of_totals(fit, study):
    """A record for each of a study's totals: whether its interval covers, or the share of its levels whose do."""
    records = []
    for name, (arguments, truth) in study.totals.items():
        table = fit.totals(**arguments)
        covered = (table.lower <= truth) & (truth <= table.upper)
        records.append(("average" if "by" in arguments else "coefficient", name, covered.mean(), np.nan))
    return records


SETTINGS = {"map-totals": polluted_map, "hospital-ratios": hospitals}
