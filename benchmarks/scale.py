"""Full size, past the memory limit, and on workers: python -m benchmarks.scale [methods predict billion workers]."""

import math
import shutil
import tempfile

import numpy as np
import pyarrow.parquet as pq

import bigglmm
from benchmarks.common import BIGGLMM, bench_dir, best_of, measure, run_parts, seconds_for, timed, workload

_LOGIT_ROWS_PER_DAY = 591 * 20
_DISK_BYTES_PER_ROW = 45  # of logit, with its encoded copy


def show(name, run, floor_seconds):
    print(f"{name}: {run} ({run.wall / floor_seconds:.1f} floors)", flush=True)


def methods(floor_seconds):
    for kind in ("nsw", "logit"):
        show(f"{kind}, Laplace", best_of(2, workload(kind).command("--method=laplace")), floor_seconds)
    negative_binomial = workload("nsw").command("--family=negative_binomial", "--memory-limit=1GB")
    show("nsw, negative binomial, 1GB", best_of(2, negative_binomial), floor_seconds)
    show("daily, support", measure(workload("daily").command("--blocks=support")), floor_seconds)


def predict(floor_seconds):
    """Predict nsw, and compare that with only reading its rows and writing as many predictions."""
    study = workload("nsw")
    fit = bench_dir() / "fit-nsw"
    out = bench_dir() / "predictions"
    measure(study.command("--out", fit))
    run = best_of(2, [*BIGGLMM, "predict", fit, study.rows, "--out", out])
    io_seconds = floor_seconds
    with tempfile.TemporaryDirectory(dir=bench_dir()) as folder:
        for part in sorted(out.glob("*.parquet")):
            table = pq.read_table(part)
            io_seconds += seconds_for(
                pq.write_table, table, f"{folder}/part", use_dictionary=False, write_statistics=False
            )
    show("predicting nsw", run, floor_seconds)
    print(
        f"  {run.wall / io_seconds:.2f} times reading the input and writing the output on one thread "
        f"({io_seconds:.1f} s)"
    )


def billion(floor_seconds):
    """Fit a billion distinct rows of logit, or as many as the disk holds, and also their first 120 million."""
    cached_days = [int(folder.name.removeprefix("logit-days")) for folder in bench_dir().glob("logit-days*")]
    wanted_days = math.ceil(10**9 / _LOGIT_ROWS_PER_DAY)
    affordable_days = shutil.disk_usage(bench_dir()).free // (_DISK_BYTES_PER_ROW * _LOGIT_ROWS_PER_DAY)
    study = workload("logit", days=max([*cached_days, min(wanted_days, affordable_days)]))
    files = sorted(study.rows.glob("*.parquet"))
    cumulative_rows = np.cumsum([pq.read_metadata(file).num_rows for file in files])
    command = study.command("--memory-limit=1GB")
    data_position = command.index(str(study.rows))

    def seconds_per_row(n_files):
        run = measure([*command[:data_position], *files[:n_files], *command[data_position + 1 :]])
        n_rows = cumulative_rows[n_files - 1]
        show(f"logit, {n_rows:,} rows, 1GB", run, floor_seconds)
        return run.wall / n_rows

    smaller = seconds_per_row(min(np.searchsorted(cumulative_rows, 120e6) + 1, len(files)))
    larger = seconds_per_row(len(files))
    print(f"  time a row, the larger over the smaller: {larger / smaller:.2f}")


def record_traffic():
    """Return a list that gets the chunks, the bytes sent out and the bytes returned of each pass on a cluster."""
    import cloudpickle

    from bigglmm.runtime.cluster import ClusterStored
    from bigglmm.runtime.memory import estimate_nbytes

    traffic = []
    apply = ClusterStored._apply

    def apply_and_record(stored, function, args, combine, label):
        result = apply(stored, function, args, combine, label)
        if label == "Pass" and len(stored) > 1:
            traffic.append((len(stored), len(cloudpickle.dumps(args[1:])), estimate_nbytes(result)))
        return result

    ClusterStored._apply = apply_and_record
    return traffic


def fit_on_workers(study, n_workers):
    """Fit three times on a new cluster, and return the last fit and the seconds of the quickest."""
    from distributed import Client, LocalCluster

    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=n_workers, **options) as cluster, Client(cluster) as client:
        runs = [timed(bigglmm.fit, **study.arguments(), client=client) for _ in range(3)]
    last_fit, _ = runs[-1]
    return last_fit, min(seconds for _, seconds in runs)


def workers(floor_seconds):
    study = workload("daily")
    traffic = record_traffic()
    _, on_one = fit_on_workers(study, 1)
    fit, on_two = fit_on_workers(study, 2)
    print(f"daily on 1 and 2 workers: {on_one:.1f} and {on_two:.1f} s, {on_one / on_two:.2f} times as fast")
    n_chunks, bytes_out, bytes_back = max(traffic, key=sum)  # the start's passes and the report's are lighter
    print(
        f"  a pass: {n_chunks} chunks; {bytes_out:,} bytes out to each worker; {bytes_back:,} bytes from each chunk; "
        f"{np.median(fit.history['seconds'][1:]):.2f} s"
    )


if __name__ == "__main__":
    run_parts({"methods": methods, "predict": predict, "billion": billion, "workers": workers})
