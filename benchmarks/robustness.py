"""Does it simply work? python -m benchmarks.robustness [--models 1000] [--suite further] [--reml] [--peers RSCRIPT].

Fits generated models by default, and by PQL, Laplace and quadrature where each applies. Exits with 1 after a
traceback, if one converges on fewer than 99.5%, or if Laplace ends more than 0.01 below an unwarned maximum of glmmTMB
or lme4.
"""

import argparse
import json
import subprocess
import tempfile
import traceback
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import NamedTuple

import bigglmm
from benchmarks.common import PEERS
from benchmarks.generator import SUITES, TERMS, generate
from bigglmm.estimators.catalog import method_named, suits

METHODS = ("auto", "pql", "laplace", "quadrature")
_QUADRATURE_TERMS = ("(1 | g)", "(x | g)", "(x || g)")
_LEAST_CONVERGED = 0.995  # the share of the fits by each method
_LLF_TOLERANCE = 0.01


class Outcome(NamedTuple):
    """What became of a fit. Its state is "converged", "not converged", "refused" or "traceback"."""

    state: str
    message: str = ""
    llf: float = float("nan")
    passes: int = 0
    ended_on: str = ""


def attempt(model, method, reml=False):
    """Fit a generated model by one method, and return the outcome."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        warnings.simplefilter("ignore", bigglmm.BigGLMMWarning)
        try:
            options = {"method": method, "reml": reml or None, "control": {"threads": 1}}
            fit = bigglmm.fit(model.formula, model.rows, **options, **model.options)
            str(fit.summary())
        except bigglmm.BigGLMMError as error:
            return Outcome("refused", str(error))
        except Exception:
            return Outcome("traceback", traceback.format_exc())
    return Outcome(
        state="converged" if fit.converged else "not converged",
        message="" if fit.converged else fit.notes[0],
        llf=fit.llf,
        passes=int(fit.history.passes.sum()),
        ended_on=fit.method,
    )


def attempts(seed, reml=False, suite="plain"):
    """Return the outcome of a seed's model by the default, and by each named method that applies to it."""
    model = generate(seed, suite)
    candidates = ["pql", "laplace"]
    if model.term in _QUADRATURE_TERMS and not reml:
        candidates.append("quadrature")
    named = [method for method in candidates if suits(method_named(method), model.family)]
    return {method: attempt(model, method, reml) for method in ["auto", *named]}


def peer_maxima(rscript, seeds, suite):
    """Return the seed, the peer and the log-likelihood of each fit in R that gave no warning."""
    with tempfile.TemporaryDirectory() as folder:
        listed = []
        for model in (generate(seed, suite) for seed in seeds):
            if TERMS.get(model.term) and model.family.has_likelihood:
                model.rows.to_csv(Path(folder, f"{model.seed}.csv"), index=False, float_format="%.17g")
                listed.append({"seed": model.seed, "term": TERMS[model.term], **model.options})
        Path(folder, "models.json").write_text(json.dumps(listed))
        subprocess.run([rscript, PEERS / "generated.R", folder], check=True)
        return json.loads(Path(folder, "maxima.json").read_text())


def reaches_maxima(outcomes_by_seed, maxima, suite):
    """Print where Laplace ends below a peer's maximum, and tell whether it never does."""
    n_higher = 0
    n_lower = 0
    for peer_fit in maxima:
        gap = peer_fit["llf"] - outcomes_by_seed[peer_fit["seed"]]["laplace"].llf
        if not gap <= _LLF_TOLERANCE:  # also if our fit failed, and the gap is NaN
            n_higher += 1
            print(f"{generate(peer_fit['seed'], suite)}: {gap:.4f} below {peer_fit['peer']}")
        elif gap < -_LLF_TOLERANCE:
            n_lower += 1
    print(f"{len(maxima)} clean peer fits: {n_higher} above ours by {_LLF_TOLERANCE}, {n_lower} below")
    return n_higher == 0


def converges_often_enough(method, outcomes):
    """Print how a method's fits ended, and tell whether that passes."""
    if not outcomes:
        return True
    states = Counter(outcome.state for outcome in outcomes)
    passes = sorted(outcome.passes for outcome in outcomes)
    print(f"{method}: {dict(states)}; median passes {passes[len(passes) // 2]}, most {passes[-1]}")
    return states["converged"] >= _LEAST_CONVERGED * len(outcomes) and not states["traceback"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0, help="the first")
    parser.add_argument("--suite", choices=SUITES, default="plain")
    parser.add_argument("--reml", action="store_true")
    parser.add_argument("--peers", metavar="RSCRIPT", help="an Rscript that has glmmTMB, lme4 and jsonlite")
    args = parser.parse_args()
    seeds = range(args.seed, args.seed + args.models)
    with ProcessPoolExecutor() as pool:
        results = pool.map(partial(attempts, reml=args.reml, suite=args.suite), seeds)
        outcomes_by_seed = dict(zip(seeds, results, strict=True))
    outcomes_by_method = {method: [] for method in METHODS}
    for seed, outcomes in outcomes_by_seed.items():
        for method, outcome in outcomes.items():
            outcomes_by_method[method].append(outcome)
            if outcome.state != "converged":
                print(f"{generate(seed, args.suite)}, {method}, {outcome.state}: {outcome.message}")
    passed = [converges_often_enough(method, outcomes) for method, outcomes in outcomes_by_method.items()]
    print(f"auto ended on {dict(Counter(outcome.ended_on for outcome in outcomes_by_method['auto']))}")
    if args.peers and not args.reml:
        passed.append(reaches_maxima(outcomes_by_seed, peer_maxima(args.peers, seeds, args.suite), args.suite))
    return 0 if all(passed) else 1


if __name__ == "__main__":
    raise SystemExit(main())
