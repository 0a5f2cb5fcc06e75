"""Full size, past the memory limit, and on workers: python -m benchmarks.scale [methods predict limit workers]."""

import sys
import tempfile
import time

import numpy as np
import pyarrow.parquet as pq

import bigglmm
from benchmarks.common import BIGGLMM, bench_dir, best_of, floor, machine, measure, workload


def show(name, run, unit):
    print(f"{name}: {run} ({run.wall / unit:.1f} floors)", flush=True)


def methods(unit):
    for kind in ("nsw", "logit"):
        show(f"{kind}, Laplace", best_of(2, workload(kind).command("--method=laplace")), unit)
    show(
        "nsw, negative binomial, 1GB",
        best_of(2, workload("nsw").command("--family=negative_binomial", "--memory-limit=1GB")),
        unit,
    )
    show("daily, support", measure(workload("daily").command("--blocks=support")), unit)


def predict(unit):
    study, fit, out = workload("nsw"), bench_dir() / "fit-nsw", bench_dir() / "predictions"
    measure(study.command("--out", fit))
    run, alone = best_of(2, [*BIGGLMM, "predict", fit, study.rows, "--out", out]), 0.0
    with tempfile.TemporaryDirectory(dir=bench_dir()) as folder:
        for part in sorted(out.glob("*.parquet")):
            table, started = pq.read_table(part), time.perf_counter()
            pq.write_table(table, f"{folder}/part", use_dictionary=False, write_statistics=False)
            alone += time.perf_counter() - started
    show("predicting nsw", run, unit)
    print(
        f"  {run.wall / (alone + unit):.2f} times reading the input and writing the output on one thread "
        f"({alone + unit:.1f} s)"
    )


def limit(unit):
    """The billion rows are the files of nsw, each linked 31 times."""
    for kind, days, copies in (("logit", 10_153, 1), ("nsw", None, 31)):
        study, rates, folder = workload(kind, days=days), [], bench_dir() / f"links-{kind}"
        folder.mkdir(exist_ok=True)
        links = {folder / f"{j:02}-{file.name}": file for j in range(copies) for file in study.rows.glob("*.parquet")}
        for link in (link for link in links if not link.exists()):
            link.hardlink_to(links[link])
        files, command = sorted(links), study.command("--memory-limit=1GB")
        for part in (files[: len(files) // 2], files):
            rows, at = sum(pq.read_metadata(file).num_rows for file in part), command.index(str(study.rows))
            show(f"{kind}, {rows:,} rows, 1GB", run := measure([*command[:at], *part, *command[at + 1 :]]), unit)
            rates.append(run.wall / rows)
        print(f"  time a row, all the files over half of them: {rates[1] / rates[0]:.2f}")


def workers(unit):
    import cloudpickle
    from distributed import Client, LocalCluster

    from bigglmm.runtime.cluster import ClusterStored

    study, seconds, traffic, plain = workload("daily"), {}, [], ClusterStored._apply

    def counted(self, fn, args, combine, label):
        result = plain(self, fn, args, combine, label)
        if label == "Pass" and len(self) > 1:
            traffic.append((len(self), len(cloudpickle.dumps(args[1:])), result.nbytes))
        return result

    ClusterStored._apply = counted
    for count in (1, 2):
        options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
        with LocalCluster(n_workers=count, **options) as cluster, Client(cluster) as client:
            times = []
            for _ in range(3):
                started = time.perf_counter()
                fit = bigglmm.fit(**study.arguments(), client=client)
                times.append(time.perf_counter() - started)
        seconds[count] = min(times)
    print(
        f"daily on 1 and 2 workers: {seconds[1]:.1f} and {seconds[2]:.1f} s, {seconds[1] / seconds[2]:.2f} times "
        "as fast"
    )
    chunks, out, back = traffic[-1]
    print(
        f"  a pass: {chunks} chunks; {out:,} bytes out to each worker; {back:,} bytes from each chunk; "
        f"{np.median(fit.history['seconds'][1:]):.2f} s"
    )


if __name__ == "__main__":
    print(machine(), f"\nOne floor: {(unit := floor()):.2f} s")
    for part in sys.argv[1:] or ("methods", "predict", "limit", "workers"):
        globals()[part](unit)
