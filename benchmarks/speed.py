"""bigglmm on every shape, and against its peers on the same files.

python -m benchmarks.speed [shapes families smooths spacetime small crossed shortcut nsw daily logit]
"""

import shutil
import sys
import tempfile
import time
import warnings
from functools import partial
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.parquet as pq

import bigglmm
from benchmarks import shapes
from benchmarks.common import DATA, PEERS, bench_dir, best_of, floor, machine, measure, reported, workload

SMALL = {
    "glasgow": "observed ~ pm10 + jsa + price + offset(log(expected)) + (1 | area)",
    "nyc": "injuries ~ 1 + offset(log(exposure)) + (1 | tract)",
    "grouseticks": "ticks ~ cheight + (1 | location) + (1 | brood) + (1 | chick)",
    "insteval": "y ~ service + (1 | s) + (1 | d) + (1 | dept)",
}
SHAPES = [(name, {}) for name in ("covariates", "tariff", "slopes", "patients", "nested", "weekly", "crossed")]
SHAPES += [("patients", {"text": True}), ("walks", {"order": 1}), ("walks", {"order": 2})]


def in_r(package):
    return f"{package} {measure(['Rscript', '-e', f'cat(format(packageVersion({package!r})))']).stdout}"


def fitted(name, sizes, unit, runs):
    """The command on a shape, after a run that compiles what it needs; checked against the truth."""
    study, out = shapes.study(name, **sizes), bench_dir() / "fit-shape"
    ours, fit = best_of(runs + 1, study.command("--out", out)), bigglmm.load(out)
    gap, worst = shapes.farthest(fit, study.study["truth"])
    print(f"{study.folder.name}: {ours} ({ours.wall / unit:.0f} floors); {worst} is {gap:.1f} se off", flush=True)
    if not fit.converged or gap > 5:
        raise SystemExit("the fit is wrong")
    return study, ours, fit


def every_shape(unit):
    for name, sizes in SHAPES:
        fitted(name, sizes, unit, 2)


def crossed(unit):
    study, ours, fit = fitted("crossed", {"levels": 20_000, "rows": 1_000_000}, unit, 2)
    run = measure([sys.executable, PEERS / "gpboost_crossed.py", study.rows])
    against(f"GPBoost {version('gpboost')}", run, ours, fit, unit)
    theirs = reported(run.stdout)
    gap = np.abs(fit.variance["estimate"].to_numpy() / list(theirs["variance"].values()) - 1).max()
    print(f"  variances within {gap:.2%}, log-likelihood within {abs(fit.llf - theirs['llf']):.2f}")
    if gap > 0.01:
        raise SystemExit("GPBoost did not reach the same variances")


def families(unit):
    for name, sizes in (("tariff", {"amounts": True}), ("patients", {"exact": True})):
        fitted(name, sizes, unit, 2)
    for sizes in ({}, {"amounts": True}):
        study, ours, fit = fitted("zeros", sizes, unit, 3)
        pq.read_table(study.rows).to_pandas().to_csv(path := study.folder / "rows.csv", index=False)
        model = [study.study.get(key, "~ 0") for key in ("formula", "family", "zero_inflation")]
        run = measure(["Rscript", PEERS / "families.R", path, *model])
        against(in_r("glmmTMB"), run, ours, fit, unit)
        if abs(reported(run.stdout)["llf"] - fit.llf) > 0.01:
            raise SystemExit("glmmTMB did not reach the same maximum")


def smooths(unit):
    study, ours, fit = fitted("smooths", {}, unit, 2)
    table = pq.read_table(study.rows)
    with tempfile.TemporaryDirectory(dir=bench_dir()) as folder:
        for name in table.column_names:
            table[name].to_numpy().astype(float).tofile(Path(folder, name))
        run, link = measure(["Rscript", PEERS / "smooths.R", folder]), np.fromfile(Path(folder, "link"))
    theirs, found = reported(run.stdout), fit.predict(table.slice(0, len(link)).to_pandas(), kind="link")
    gaps = np.abs(found["mean"] - link) / found["se"]
    print(
        f"  bam of {in_r('mgcv')}: {theirs['seconds']:.1f} s, processor {theirs['processor']:.0f} s, peak "
        f"{run.peak / 1e9:.2f} GB; {theirs['seconds'] / ours.wall:.1f} times our time, {run.peak / ours.peak:.1f} "
        f"times our memory; predictors {gaps.mean():.3f} se apart, at most {gaps.max():.3f}; edf within "
        f"{np.abs(fit.edf - list(theirs['edf'].values())).max():.2f}"
    )
    if gaps.mean() > 0.25:
        raise SystemExit("bam did not reach the same curves")


def spacetime(unit):
    for areas, periods in ((500, 20), (1000, 20), (2000, 5), (2000, 10), (2000, 20), (4000, 20), (2000, 40)):
        fitted("spacetime", {"areas": areas, "periods": periods}, unit, 0 if areas * periods > 20_000 else 1)


def write_for_r(table, study, folder):
    """Raw columns, which R reads without any package."""
    for name in table.column_names:
        if name in ("area", "group", "dow"):
            column = pd.Categorical(table[name].to_pandas())
            (column.codes.astype(np.int32) + 1).tofile(folder / name)
            (folder / f"{name}.txt").write_text("".join(f"{level}\n" for level in column.categories))
        else:
            table[name].to_numpy().astype(float).tofile(folder / name)
    shutil.copy(study.folder / "edges.csv", folder)


def against(name, run, ours, fit, unit, extra=0.0):
    figures = reported(run.stdout)
    theirs = pd.Series(figures["coefficient"])
    gaps = (fit.params - theirs[[r_name(name) for name in fit.params.index]].to_numpy()) / fit.bse
    seconds = figures["seconds"] + extra
    print(
        f"  {name}: {seconds:.1f} s ({seconds / unit:.0f} floors), processor {figures['processor']:.0f} s, peak "
        f"{run.peak / 1e9:.2f} GB; {seconds / ours.wall:.1f} times our time, {run.peak / ours.peak:.1f} times our "
        f"memory; estimates within {gaps.abs().max():.3f} se"
    )
    if gaps.abs().max() > 0.25:
        raise SystemExit(f"{name} did not reach the same estimates")


def r_name(name):
    return "(Intercept)" if name == "Intercept" else name.replace("[T.", "").replace("[", "").replace("]", "")


def large(kind, unit):
    study, out = workload(kind), bench_dir() / f"fit-{kind}"
    with tempfile.TemporaryDirectory() as cache:
        cold = measure(study.command("--out", out), env={"NUMBA_CACHE_DIR": cache})
    ours = best_of(4, study.command("--out", out))
    fit, truth = bigglmm.load(out), study.study
    variances = fit.variance.set_index("parameter")
    gaps = [*((fit.params - pd.Series(truth["coefficients"])) / fit.bse)]
    gaps += [*((variances["estimate"] - pd.Series(truth["variance"])) / variances["se"])]
    print(
        f"{kind}: {ours} ({ours.wall / unit:.1f} floors); within {np.abs(gaps).max():.1f} se of the truth; "
        f"compiling adds {cold.wall - ours.wall:.1f} s ({(cold.wall - ours.wall) / unit:.0f} floors)"
    )
    columns = ["area", "group", "dow", "y", "pop", "seifa", "dens", *{"daily": ["pm"], "logit": ["x"]}.get(kind, [])]
    with tempfile.TemporaryDirectory(dir=bench_dir()) as temporary:
        write_for_r(pq.read_table(study.rows, columns=columns), study, folder := Path(temporary))
        against(f"bam of {in_r('mgcv')}", measure(["Rscript", PEERS / "bam.R", folder, kind]), ours, fit, unit)
    if kind == "logit":
        against(
            f"glum {version('glum')}",
            measure([sys.executable, PEERS / "glum_logit.py", study.folder, *variances["estimate"]]),
            ours,
            fit,
            unit,
        )


def shortcut(unit):
    """An expert's way with nsw: group the rows in DuckDB, and give bam the cells."""
    import duckdb

    study, out = workload("nsw"), bench_dir() / "fit-nsw"
    print("nsw:", ours := best_of(3, study.command("--out", out)))
    sums = "sum(y)::DOUBLE y, sum(pop)::DOUBLE pop"
    query = f'SELECT area, "group", dow, seifa, dens, {sums} FROM read_parquet(?) GROUP BY ALL'
    started = time.perf_counter()
    cells = duckdb.sql(query, params=[f"{study.rows}/*.parquet"]).to_arrow_table()
    grouping = time.perf_counter() - started
    with tempfile.TemporaryDirectory(dir=bench_dir()) as folder:
        write_for_r(cells, study, Path(folder))
        run = measure(["Rscript", PEERS / "bam.R", folder, "nsw"])
    against(f"DuckDB ({grouping:.1f} s), then bam", run, ours, bigglmm.load(out), unit, grouping)


def warm(formula, rows, repeats, family="poisson", **options):
    """The quickest of some calls, and the fit."""
    times = []
    with warnings.catch_warnings(action="ignore"):
        for _ in range(repeats + 1):
            started = time.perf_counter()
            fit = bigglmm.fit(formula, rows, family=family, method="laplace", **options)
            times.append(time.perf_counter() - started)
    return min(times[1:]), fit


def small(unit):
    """lme4's Poisson likelihood is off by its loose inner search, so glmmTMB judges those maxima."""
    for name, formula in SMALL.items():
        linear, path = name == "insteval", DATA / name / "rows.csv"
        if linear:
            pd.read_parquet(path.with_suffix(".parquet")).to_csv(path := bench_dir() / f"{name}.csv", index=False)
        family, peers = ("gaussian", ["lme4"]) if linear else ("poisson", ["lme4", "glmmTMB"])
        seconds, fit = warm(formula, pd.read_csv(path), 3 if linear else 10, family)
        runs = [measure(["Rscript", PEERS / "mixed.R", p, path, formula, 3 if linear else 10, family]) for p in peers]
        found = [reported(run.stdout) for run in runs]
        each = ", ".join(f"{in_r(peer)} {own['seconds']:.3f} s" for peer, own in zip(peers, found, strict=True))
        gap = abs(fit.llf - found[-1]["llf"])
        print(
            f"{name}: {seconds:.3f} s; {each}; {min(own['seconds'] for own in found) / seconds:.1f} times; "
            f"log-likelihood within {gap:.4f}"
        )
        if gap > 0.01:
            raise SystemExit(f"{peers[-1]} did not reach the same maximum")


PARTS = {"shapes": every_shape, "families": families, "small": small, "crossed": crossed, "shortcut": shortcut}
PARTS |= {"smooths": smooths, "spacetime": spacetime}
PARTS |= {kind: partial(large, kind) for kind in ("nsw", "daily", "logit")}

if __name__ == "__main__":
    print(machine(), f"\nOne floor, with pyarrow {version('pyarrow')}: {(unit := floor()):.2f} s")
    for part in sys.argv[1:] or PARTS:
        PARTS[part](unit)
