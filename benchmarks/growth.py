"""Each size of each term, tenfold, with the rows: python -m benchmarks.growth [sizes].

Exits with 1 if a step's time grows half as much again as the rows or the factor's arithmetic, whichever grows more.
"""

import sys
import time
import warnings

import pandas as pd

import bigglmm
from benchmarks import shapes
from benchmarks.common import machine
from bigglmm.system.system import System

# The shape, what stays, and what grows, at the smaller size.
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


def timed(study):
    """Seconds for each step, the best of two; and the multiplications of one factor."""
    rows, best = pd.read_parquet(study.rows / "0.parquet"), {}
    steps = {
        "summary": lambda fit: str(fit.summary()),
        "risks": lambda fit: (fit.ranef if study.study["family"] == "gaussian" else fit.risks)(
            fit.variance["term"].iloc[0]
        ),
        "predict": lambda fit: fit.predict(rows),
    }
    for _ in range(2):
        started = time.perf_counter()
        fit = bigglmm.fit(**study.arguments())
        times = {"fit": time.perf_counter() - started}
        for name, step in steps.items():
            started = time.perf_counter()
            step(fit)
            times[name] = time.perf_counter() - started
        best = {name: min(seconds, best.get(name, seconds)) for name, seconds in times.items()}
    if not fit.converged:
        raise SystemExit(f"{study.folder.name} did not converge")
    return best, System(fit._solution.model, fit._solution.gram.sparsity, exact=True).work


def grows_well(name):
    shape, same, sizes = SIZES[name]
    (small, less), (large, more) = (
        timed(shapes.study(shape, **same, **{key: size * times for key, size in sizes.items()})) for times in (1, 10)
    )
    allowed = 1.5 * max(10, more / less)
    steep = [step for step in small if large[step] > max(allowed * small[step], _TOO_SHORT)]
    each = ", ".join(f"{step} {large[step] / small[step]:.1f} ({large[step]:.2f} s)" for step in small)
    verdict = f"; too steep: {', '.join(steep)}" * bool(steep)
    print(f"{name}: arithmetic {more / less:.1f} times; {each}{verdict}", flush=True)
    return not steep


if __name__ == "__main__":
    print(machine())
    warnings.simplefilter("ignore", bigglmm.BigGLMMWarning)
    passed = [grows_well(name) for name in sys.argv[1:] or SIZES]
    sys.exit(not all(passed))
