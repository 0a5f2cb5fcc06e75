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


class Outcome(NamedTuple):
    state: str
    message: str = ""
    llf: float = float("nan")
    passes: int = 0
    ended_on: str = ""


def attempt(model, method, reml=False):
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
    state = "converged" if fit.converged else "not converged"
    return Outcome(state, "" if fit.converged else fit.notes[0], fit.llf, int(fit.history.passes.sum()), fit.method)


def attempts(seed, reml=False, suite="plain"):
    model = generate(seed, suite)
    grouped = model.term in ("(1 | g)", "(x | g)", "(x || g)") and not reml
    named = [method for method in METHODS[1 : 4 if grouped else 3] if suits(method_named(method), model.family)]
    return {method: attempt(model, method, reml) for method in ["auto", *named]}


def peer_maxima(rscript, seeds, suite):
    """By seed and peer, where the peer gave no warning."""
    with tempfile.TemporaryDirectory() as folder:
        listed = []
        for model in (generate(seed, suite) for seed in seeds):
            if TERMS.get(model.term) and model.family.has_likelihood:
                model.rows.to_csv(Path(folder, f"{model.seed}.csv"), index=False, float_format="%.17g")
                listed.append({"seed": model.seed, "term": TERMS[model.term], **model.options})
        Path(folder, "models.json").write_text(json.dumps(listed))
        subprocess.run([rscript, PEERS / "generated.R", folder], check=True)
        return json.loads(Path(folder, "maxima.json").read_text())


def compare(found, maxima, suite):
    gaps = []
    for row in maxima:
        ours = found[row["seed"]]["laplace"]
        gaps.append(row["llf"] - ours.llf)
        if not gaps[-1] <= 0.01:
            print(f"{generate(row['seed'], suite)}: {gaps[-1]:.4f} below {row['peer']}")
    below = sum(not gap <= 0.01 for gap in gaps)
    print(f"{len(gaps)} clean peer fits: {below} above ours by 0.01, {sum(gap < -0.01 for gap in gaps)} below")
    return not below


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0, help="the first")
    parser.add_argument("--suite", choices=SUITES, default="plain")
    parser.add_argument("--reml", action="store_true")
    parser.add_argument("--peers", metavar="RSCRIPT", help="an Rscript that has glmmTMB, lme4 and jsonlite")
    a = parser.parse_args()
    seeds, counts = range(a.seed, a.seed + a.models), {method: Counter() for method in METHODS}
    with ProcessPoolExecutor() as pool:
        found = dict(zip(seeds, pool.map(partial(attempts, reml=a.reml, suite=a.suite), seeds), strict=True))
    for seed, outcomes in found.items():
        for method, outcome in outcomes.items():
            counts[method][outcome.state] += 1
            if outcome.state != "converged":
                print(f"{generate(seed, a.suite)}, {method}, {outcome.state}: {outcome.message}")
    for method, own in counts.items():
        if not own:
            continue
        passes = sorted(outcomes[method].passes for outcomes in found.values() if method in outcomes)
        print(f"{method}: {dict(own)}; median passes {passes[len(passes) // 2]}, most {passes[-1]}")
    print(f"auto ended on {dict(Counter(outcomes['auto'].ended_on for outcomes in found.values()))}")
    good = all(own["converged"] >= 0.995 * own.total() and not own["traceback"] for own in counts.values())
    if a.peers and not a.reml:
        good &= compare(found, peer_maxima(a.peers, seeds, a.suite), a.suite)
    return 0 if good else 1


if __name__ == "__main__":
    raise SystemExit(main())
