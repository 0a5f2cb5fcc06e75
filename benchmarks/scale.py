"""Full size, past the memory limit, and on workers: python -m benchmarks.scale [methods predict billion workers]."""

import shutil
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


def billion(unit):
    """Distinct rows of logit, as many as the disk holds with their encoded copy; and the first 120 million."""
    each = 591 * 20  # rows a day
    kept = [int(folder.name.removeprefix("logit-days")) for folder in bench_dir().glob("logit-days*")]
    days = max([*kept, min(-(-(10**9) // each), shutil.disk_usage(bench_dir()).free // (45 * each))])
    study, rates = workload("logit", days=days), []
    files, command = sorted(study.rows.glob("*.parquet")), study.command("--memory-limit=1GB")
    ends = np.cumsum([pq.read_metadata(file).num_rows for file in files])
    at = command.index(str(study.rows))
    for n in (min(np.searchsorted(ends, 120e6) + 1, len(files)), len(files)):
        run = measure([*command[:at], *files[:n], *command[at + 1 :]])
        show(f"logit, {ends[n - 1]:,} rows, 1GB", run, unit)
        rates.append(run.wall / ends[n - 1])
    print(f"  time a row, the larger over the smaller: {rates[1] / rates[0]:.2f}")


def workers(unit):
    import cloudpickle
    from distributed import Client, LocalCluster

    from bigglmm.runtime.cluster import ClusterStored
    from bigglmm.runtime.memory import estimate_nbytes

    study, seconds, traffic, plain = workload("daily"), {}, [], ClusterStored._apply

    def counted(self, fn, args, combine, label):
        result = plain(self, fn, args, combine, label)
        if label == "Pass" and len(self) > 1:
            traffic.append((len(self), len(cloudpickle.dumps(args[1:])), estimate_nbytes(result)))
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
    chunks, out, back = max(traffic, key=sum)  # The start's passes and the report's are lighter than the fit's.
    print(
        f"  a pass: {chunks} chunks; {out:,} bytes out to each worker; {back:,} bytes from each chunk; "
        f"{np.median(fit.history['seconds'][1:]):.2f} s"
    )


if __name__ == "__main__":
    print(machine(), f"\nOne floor: {(unit := floor()):.2f} s")
    for part in sys.argv[1:] or ("methods", "predict", "billion", "workers"):
        globals()[part](unit)
