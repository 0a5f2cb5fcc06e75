"""bigglmm on every shape, and against its peers on the same files.

python -m benchmarks.speed [shapes families smooths spacetime small crossed shortcut nsw daily logit]
"""

import shutil
import sys
import tempfile
import warnings
from functools import partial
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.parquet as pq

import bigglmm
from benchmarks import shapes
from benchmarks.common import DATA, PEERS, bench_dir, best_of, measure, reported, run_parts, timed, workload

SMALL = {
    "glasgow": "observed ~ pm10 + jsa + price + offset(log(expected)) + (1 | area)",
    "nyc": "injuries ~ 1 + offset(log(exposure)) + (1 | tract)",
    "grouseticks": "ticks ~ cheight + (1 | location) + (1 | brood) + (1 | chick)",
    "insteval": "y ~ service + (1 | s) + (1 | d) + (1 | dept)",
}
SHAPES = [(name, {}) for name in ("covariates", "tariff", "slopes", "patients", "nested", "weekly", "crossed")]
SHAPES += [("patients", {"text": True}), ("walks", {"order": 1}), ("walks", {"order": 2})]

_FACTORS = ("area", "group", "dow")
_FURTHER_COLUMNS = {"nsw": [], "daily": ["pm"], "logit": ["x"]}
_MOST_SE_FROM_TRUTH = 5
_MOST_SE_FROM_PEER = 0.25
_LLF_TOLERANCE = 0.01


def r_package(name):
    """Return an R package's name with its version."""
    return f"{name} {measure(['Rscript', '-e', f'cat(format(packageVersion({name!r})))']).stdout}"


def r_name(coefficient):
    """Return the name that R gives a coefficient."""
    if coefficient == "Intercept":
        return "(Intercept)"
    return coefficient.replace("[T.", "").replace("[", "").replace("]", "")


def fit_shape(name, sizes, floor_seconds, n_runs):
    """Time the command on a shape, after one run that compiles what it needs, and check the fit against the truth.

    Return the study, the best measurement and the fit.
    """
    study = shapes.study(name, **sizes)
    out = bench_dir() / "fit-shape"
    ours = best_of(n_runs + 1, study.command("--out", out))
    fit = bigglmm.load(out)
    gap, worst = shapes.farthest(fit, study.study["truth"])
    floors = ours.wall / floor_seconds
    print(f"{study.folder.name}: {ours} ({floors:.0f} floors); {worst} is {gap:.1f} se off", flush=True)
    if not fit.converged or gap > _MOST_SE_FROM_TRUTH:
        raise SystemExit("the fit is wrong")
    return study, ours, fit


def compare_with_peer(peer, theirs, ours, fit, floor_seconds, extra_seconds=0.0):
    """Print a peer's measurement beside ours, and stop unless it reached the same coefficients."""
    figures = reported(theirs.stdout)
    their_beta = [figures["coefficient"][r_name(name)] for name in fit.params.index]
    gap = ((fit.params - their_beta) / fit.bse).abs().max()
    seconds = figures["seconds"] + extra_seconds
    print(
        f"  {peer}: {seconds:.1f} s ({seconds / floor_seconds:.0f} floors), processor {figures['processor']:.0f} s, "
        f"peak {theirs.peak / 1e9:.2f} GB; {seconds / ours.wall:.1f} times our time, {theirs.peak / ours.peak:.1f} "
        f"times our memory; estimates within {gap:.3f} se"
    )
    if gap > _MOST_SE_FROM_PEER:
        raise SystemExit(f"{peer} did not reach the same estimates")


def run_bam(table, study, kind):
    """Return the measurement of mgcv's bam on a workload's rows. It gets raw columns, which need no R package."""
    with tempfile.TemporaryDirectory(dir=bench_dir()) as temporary:
        folder = Path(temporary)
        for name in table.column_names:
            if name in _FACTORS:
                column = pd.Categorical(table[name].to_pandas())
                (column.codes.astype(np.int32) + 1).tofile(folder / name)
                (folder / f"{name}.txt").write_text("".join(f"{level}\n" for level in column.categories))
            else:
                table[name].to_numpy().astype(float).tofile(folder / name)
        del table  # R needs the memory
        shutil.copy(study.folder / "edges.csv", folder)
        return measure(["Rscript", PEERS / "bam.R", folder, kind])


def time_warm_fit(formula, rows, n_runs, family="poisson"):
    """Return the Laplace fit, and the seconds of the quickest of some calls after a first that may compile."""
    times = []
    with warnings.catch_warnings(action="ignore"):
        for _ in range(n_runs + 1):
            fit, seconds = timed(bigglmm.fit, formula, rows, family=family, method="laplace")
            times.append(seconds)
    return fit, min(times[1:])


def every_shape(floor_seconds):
    for name, sizes in SHAPES:
        fit_shape(name, sizes, floor_seconds, n_runs=2)


def crossed(floor_seconds):
    study, ours, fit = fit_shape("crossed", {"levels": 20_000, "rows": 1_000_000}, floor_seconds, n_runs=2)
    theirs = measure([sys.executable, PEERS / "gpboost_crossed.py", study.rows])
    compare_with_peer(f"GPBoost {version('gpboost')}", theirs, ours, fit, floor_seconds)
    figures = reported(theirs.stdout)
    gap = np.abs(fit.variance["estimate"].to_numpy() / list(figures["variance"].values()) - 1).max()
    print(f"  variances within {gap:.2%}, log-likelihood within {abs(fit.llf - figures['llf']):.2f}")
    if gap > 0.01:
        raise SystemExit("GPBoost did not reach the same variances")


def families(floor_seconds):
    fit_shape("tariff", {"amounts": True}, floor_seconds, n_runs=2)
    fit_shape("patients", {"exact": True}, floor_seconds, n_runs=2)
    for sizes in ({}, {"amounts": True}):
        study, ours, fit = fit_shape("zeros", sizes, floor_seconds, n_runs=3)
        path = study.folder / "rows.csv"
        pq.read_table(study.rows).to_pandas().to_csv(path, index=False)
        model = [study.study["formula"], study.study["family"], study.study.get("zero_inflation", "~ 0")]
        theirs = measure(["Rscript", PEERS / "families.R", path, *model])
        compare_with_peer(r_package("glmmTMB"), theirs, ours, fit, floor_seconds)
        if abs(reported(theirs.stdout)["llf"] - fit.llf) > _LLF_TOLERANCE:
            raise SystemExit("glmmTMB did not reach the same maximum")


def smooths(floor_seconds):
    study, ours, fit = fit_shape("smooths", {}, floor_seconds, n_runs=2)
    table = pq.read_table(study.rows)
    with tempfile.TemporaryDirectory(dir=bench_dir()) as folder:
        for name in table.column_names:
            table[name].to_numpy().astype(float).tofile(Path(folder, name))
        theirs = measure(["Rscript", PEERS / "smooths.R", folder])
        their_eta = np.fromfile(Path(folder, "link"))
    figures = reported(theirs.stdout)
    predicted = fit.predict(table.slice(0, len(their_eta)).to_pandas(), kind="link")
    gaps = np.abs(predicted["mean"] - their_eta) / predicted["se"]
    edf_gap = np.abs(fit.edf - list(figures["edf"].values())).max()
    print(
        f"  bam of {r_package('mgcv')}: {figures['seconds']:.1f} s, processor {figures['processor']:.0f} s, peak "
        f"{theirs.peak / 1e9:.2f} GB; {figures['seconds'] / ours.wall:.1f} times our time, "
        f"{theirs.peak / ours.peak:.1f} times our memory; predictors {gaps.mean():.3f} se apart, at most "
        f"{gaps.max():.3f}; edf within {edf_gap:.2f}"
    )
    if gaps.mean() > _MOST_SE_FROM_PEER:
        raise SystemExit("bam did not reach the same curves")


def spacetime(floor_seconds):
    for areas, periods in ((500, 20), (1000, 20), (2000, 5), (2000, 10), (2000, 20), (4000, 20), (2000, 40)):
        n_runs = 0 if areas * periods > 20_000 else 1  # the smaller ones have compiled all that the larger need
        fit_shape("spacetime", {"areas": areas, "periods": periods}, floor_seconds, n_runs)


def full_workload(kind, floor_seconds):
    """Fit a workload with and without compiled kernels, check it against its truth, and run its peers."""
    study = workload(kind)
    out = bench_dir() / f"fit-{kind}"
    with tempfile.TemporaryDirectory() as empty_cache:
        cold = measure(study.command("--out", out), env={"NUMBA_CACHE_DIR": empty_cache})
    ours = best_of(4, study.command("--out", out))
    fit = bigglmm.load(out)
    variances = fit.variance.set_index("parameter")
    coefficient_gaps = (fit.params - pd.Series(study.study["coefficients"])) / fit.bse
    variance_gaps = (variances["estimate"] - pd.Series(study.study["variance"])) / variances["se"]
    gap = np.abs([*coefficient_gaps, *variance_gaps]).max()
    compiling = cold.wall - ours.wall
    print(
        f"{kind}: {ours} ({ours.wall / floor_seconds:.1f} floors); within {gap:.1f} se of the truth; "
        f"compiling adds {compiling:.1f} s ({compiling / floor_seconds:.0f} floors)"
    )
    columns = [*_FACTORS, "y", "pop", "seifa", "dens", *_FURTHER_COLUMNS[kind]]
    bam = run_bam(pq.read_table(study.rows, columns=columns), study, kind)
    compare_with_peer(f"bam of {r_package('mgcv')}", bam, ours, fit, floor_seconds)
    if kind == "logit":
        glum = measure([sys.executable, PEERS / "glum_logit.py", study.folder, *variances["estimate"]])
        compare_with_peer(f"glum {version('glum')}", glum, ours, fit, floor_seconds)


def shortcut(floor_seconds):
    """Time an expert's way with nsw: group the rows in DuckDB, and give bam the cells."""
    import duckdb

    study = workload("nsw")
    out = bench_dir() / "fit-nsw"
    ours = best_of(3, study.command("--out", out))
    print("nsw:", ours)
    sums = "sum(y)::DOUBLE y, sum(pop)::DOUBLE pop"
    query = f'SELECT area, "group", dow, seifa, dens, {sums} FROM read_parquet(?) GROUP BY ALL'
    cells, seconds = timed(lambda: duckdb.sql(query, params=[f"{study.rows}/*.parquet"]).to_arrow_table())
    bam = run_bam(cells, study, "nsw")
    peer = f"DuckDB ({seconds:.1f} s), then bam"
    compare_with_peer(peer, bam, ours, bigglmm.load(out), floor_seconds, extra_seconds=seconds)


def small(floor_seconds):
    for name, formula in SMALL.items():
        path = DATA / name / "rows.csv"
        if name == "insteval":
            rows = pd.read_parquet(path.with_suffix(".parquet"))
            path = bench_dir() / f"{name}.csv"
            rows.to_csv(path, index=False)
            small_data_set(name, formula, path, "gaussian", ["lme4"], n_runs=3)
        else:
            # lme4's Poisson likelihood is off by its loose inner search, so glmmTMB judges those maxima.
            small_data_set(name, formula, path, "poisson", ["lme4", "glmmTMB"], n_runs=10)


def small_data_set(name, formula, path, family, peers, n_runs):
    """Time a warm fit against some R packages, of which the last must reach the same maximum."""
    fit, seconds = time_warm_fit(formula, pd.read_csv(path), n_runs, family)
    figures = {
        peer: reported(measure(["Rscript", PEERS / "mixed.R", peer, path, formula, n_runs, family]).stdout)
        for peer in peers
    }
    their_times = ", ".join(f"{r_package(peer)} {figures[peer]['seconds']:.3f} s" for peer in peers)
    ratio = min(figures[peer]["seconds"] for peer in peers) / seconds
    judge = peers[-1]
    gap = abs(fit.llf - figures[judge]["llf"])
    print(f"{name}: {seconds:.3f} s; {their_times}; {ratio:.1f} times; log-likelihood within {gap:.4f}")
    if gap > _LLF_TOLERANCE:
        raise SystemExit(f"{judge} did not reach the same maximum")


PARTS = {
    "shapes": every_shape,
    "families": families,
    "small": small,
    "crossed": crossed,
    "shortcut": shortcut,
    "smooths": smooths,
    "spacetime": spacetime,
    **{kind: partial(full_workload, kind) for kind in ("nsw", "daily", "logit")},
}

if __name__ == "__main__":
    run_parts(PARTS)
