"""Bias and the coverage of 95% intervals by the default call: python -m benchmarks.calibrate [settings].

Exits with 1 if an interval covers further from 95% than chance allows, or if a large study's estimates are biased.
"""

import argparse
import warnings
import zlib
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
from scipy import stats

import bigglmm
from benchmarks.calibration import large, small, totals
from bigglmm.api.result import solution_of
from bigglmm.results.tables.smooths import curve_on_grid, find_curves

SMALL = small.SETTINGS | totals.SETTINGS
SETTINGS = SMALL | large.ONE_GROUPING | large.SEVERAL_TERMS
TAIL = stats.norm.sf(3)  # the chance, on either side, that a right method fails one check


def band_coverage(fit, rows, name):
    """The share of a curve that lies within the band that `plot.smooth` draws."""
    solution = solution_of(fit)
    (grid,), estimate, reach = curve_on_grid(solution, find_curves(solution, f"s({name})")[0], 200)
    truth = np.interp(grid, *rows.sort_values(name)[[name, f"f({name})"]].to_numpy().T)
    return (np.abs(estimate - truth) <= reach).mean()


def replicate(setting, seed):
    """Fit one simulated study. Returns how it ended, and a record for each quantity with a known truth."""
    study = SETTINGS[setting](np.random.default_rng([seed, zlib.crc32(setting.encode())]))
    with warnings.catch_warnings(record=True, action="always") as caught:
        fit = bigglmm.fit(data=study.rows, control=bigglmm.Control(threads=1, tol=1e-4), **study.arguments)
    limits, table, records = fit.conf_int(), fit.variance.set_index(["term", "parameter"]), []
    for name, truth in study.coefficients.items():
        covered = limits[0][name] <= truth <= limits[1][name]
        records.append(("coefficient", name, covered, (fit.params[name] - truth) / fit.bse[name]))
    for (term, name), truth in study.parameters.items():
        row = table.loc[term, name]
        covered = np.nan if np.isnan(row.lower) else row.lower <= truth <= row.upper
        records.append(("parameter", f"{name} of {term}", covered, (row.estimate - truth) / row.se))
    if study.effects is not None:
        risks = fit.risks(total=study.with_main_effects) if study.arguments["family"] != "gaussian" else None
        if risks is not None:
            truth = np.exp(study.effects)
            records.append(("average", "risks", ((risks.lower <= truth) & (truth <= risks.upper)).mean(), np.nan))
    for kind, name in zip(("average", "fixed curve"), study.curves, strict=False):
        records.append((kind, f"band of s({name})", band_coverage(fit, study.rows, name), np.nan))
    records += totals.coverage_of_totals(fit, study)
    method = fit.method + (" REML" if solution_of(fit).model.reml else "")
    return method, fit.converged, any("standard errors" in str(warning.message) for warning in caught), records


def is_off(kind, covered):
    """Whether the coverage is further from 95% than chance allows.

    A variance's interval may be too wide, as it cannot reach below 0. A fixed curve's band promises nothing.
    """
    if kind == "average":
        return abs(covered.mean() - 0.95) > 3 * covered.sem()
    if kind == "fixed curve":
        return False
    if covered.count() < 100:  # too few for the normal approximation
        return stats.binom.cdf(covered.sum(), covered.count(), 0.95) < TAIL
    errors = (covered.mean() - 0.95) / np.sqrt(0.95 * 0.05 / covered.count())
    return errors < -3 or (errors > 3 and kind == "coefficient")


def report(setting, results):
    """Print a setting's figures, and return whether it passed."""
    methods, converged, warned, records = zip(*results, strict=True)
    table = pd.DataFrame([row for rows in records for row in rows], columns=["kind", "name", "covered", "z"])
    ended = ", ".join(f"{method} {count}" for method, count in Counter(methods).most_common())
    print(f"{setting}: {ended}; converged {sum(converged)}; warned of an error {sum(warned)}")
    passed = np.mean(converged) >= 0.995
    for (kind, name), part in table.astype({"covered": float}).groupby(["kind", "name"], sort=False):
        off = is_off(kind, part.covered)
        line = f"  {name}: covers {100 * part.covered.mean():.1f} ({100 * part.covered.sem():.1f})"
        if setting not in SMALL and kind != "average":
            off |= abs(part.z.mean()) > 3 / np.sqrt(part.z.count())
            line += f", mean error {part.z.mean():.2f} standard errors"
        # Small groups beside other terms have no exact estimator, and there a fit that is off must say so.
        is_excused = setting in large.SEVERAL_TERMS and all(warned)
        passed &= is_excused or not off
        print(line + ("  OFF" if off else ""), flush=True)
    return passed


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("settings", nargs="*", help=", ".join(SETTINGS))
    parser.add_argument("--sets", type=int, default=400, help="of each small setting")
    parser.add_argument("--large-sets", type=int, default=10, help="of each large setting")
    parser.add_argument("--seed", type=int, default=7000, help="the first")
    parser.add_argument("--processes", type=int)
    arguments, passed = parser.parse_args(), []
    with ProcessPoolExecutor(arguments.processes) as pool:
        for setting in arguments.settings or SETTINGS:
            count = arguments.sets if setting in SMALL else arguments.large_sets
            count //= 4 if setting == "sparse-spacetime" else 1  # its fits take ten times as long as the others
            seeds = range(arguments.seed, arguments.seed + count)
            results = pool.map(partial(replicate, setting), seeds, chunksize=max(count // 80, 1))
            passed.append(report(setting, list(results)))
    return 0 if all(passed) else 1


if __name__ == "__main__":
    raise SystemExit(main())
