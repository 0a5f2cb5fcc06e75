"""Each size of each term, tenfold, with the rows: python -m benchmarks.growth [sizes].

Exits with 1 if a step's time grows half as much again as the rows or the factor's arithmetic, whichever grows more.
"""

import sys
import warnings

import pandas as pd

import bigglmm
from benchmarks import shapes
from benchmarks.common import machine, seconds_for, timed
from bigglmm.system.system import System

# For each case: the shape, the sizes that stay, and those that grow, before they have grown.
SIZES = {
    "groups": ("patients", {}, {"groups": 100_000, "rows": 500_000}),
    "groups with slopes": ("slopes", {}, {"groups": 50_000, "rows": 300_000}),
    "nested groups": ("nested", {}, {"groups": 50_000, "rows": 300_000}),
    "series": ("walks", {"order": 2}, {"areas": 1000, "rows": 20_000}),
    "steps": ("walks", {"areas": 20}, {"steps": 1000, "rows": 20_000}),
    "areas": ("maps", {"term": "leroux"}, {"areas": 7500, "rows": 150_000}),
    "areas of bym2": ("maps", {"term": "bym2"}, {"areas": 7500, "rows": 150_000}),
    "components": ("maps", {"term": "icar"}, {"areas": 6000, "components": 300, "rows": 100_000}),
    "fixed levels": ("factor", {}, {"levels": 5000, "rows": 200_000}),
}
_TOO_SHORT = 0.05  # seconds, below which a ratio is noise


def time_steps(study, rows):
    """Return the fit of a study, and the seconds of each step of a user's work."""
    fit, fit_seconds = timed(bigglmm.fit, **study.arguments())
    effects_of = fit.ranef if study.study["family"] == "gaussian" else fit.risks
    return fit, {
        "fit": fit_seconds,
        "summary": seconds_for(lambda: str(fit.summary())),
        "risks": seconds_for(effects_of, fit.variance["term"].iloc[0]),
        "predict": seconds_for(fit.predict, rows),
    }


def cost(study):
    """Return the seconds of each step, at the best of two runs, and the multiplications of one factorization."""
    rows = pd.read_parquet(study.rows / "0.parquet")
    _, first = time_steps(study, rows)
    fit, second = time_steps(study, rows)
    best = {step: min(first[step], second[step]) for step in first}
    if not fit.converged:
        raise SystemExit(f"{study.folder.name} did not converge")
    return best, System(fit._solution.model, fit._solution.gram.sparsity, exact=True).work


def grows_well(name):
    """Print how the time of each step grows in one case, and tell whether all are within what is allowed."""
    shape, constant_sizes, sizes = SIZES[name]
    tenfold = {key: 10 * size for key, size in sizes.items()}
    small, small_work = cost(shapes.study(shape, **constant_sizes, **sizes))
    large, large_work = cost(shapes.study(shape, **constant_sizes, **tenfold))
    work_ratio = large_work / small_work
    allowed_ratio = 1.5 * max(10, work_ratio)
    too_steep = [step for step in small if large[step] > max(allowed_ratio * small[step], _TOO_SHORT)]
    ratios = ", ".join(f"{step} {large[step] / small[step]:.1f} ({large[step]:.2f} s)" for step in small)
    verdict = f"; too steep: {', '.join(too_steep)}" if too_steep else ""
    print(f"{name}: arithmetic {work_ratio:.1f} times; {ratios}{verdict}", flush=True)
    return not too_steep


if __name__ == "__main__":
    print(machine())
    warnings.simplefilter("ignore", bigglmm.BigGLMMWarning)
    passed = [grows_well(name) for name in sys.argv[1:] or SIZES]
    sys.exit(not all(passed))
