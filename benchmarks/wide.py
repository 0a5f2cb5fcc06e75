"""Models with very many levels, at full size and at a tenth: python -m benchmarks.wide [areas crossed factor]."""

import json
import sys

import numpy as np
import pandas as pd

import bigglmm
from benchmarks.common import BIGGLMM, bench_dir, floor, machine, measure
from bigglmm.workloads import LAMBDA, SIGMA2, leroux_draw, planar_graph


def areal(rng, folder, areas, rows):
    edges = planar_graph(rng, areas)[1]
    pd.DataFrame(edges, columns=["from", "to"]).to_csv(folder / "edges.csv", index=False)
    area = rng.integers(0, areas, rows)
    return area, leroux_draw(rng, areas, edges, SIGMA2, LAMBDA)[area]


def simulate(kind, share, folder):
    rng, rows = np.random.default_rng(1), int((15e6 if kind == "areas" else 10e6) * share)
    data = pd.DataFrame({"x": rng.normal(size=rows)})
    eta, truth = -1 + 0.3 * data["x"], {"x": 0.3}
    if kind == "crossed":
        for name, levels, sigma2 in (("a", 200_000, 0.5), ("b", 20_000, 0.25)):
            data[name] = rng.integers(0, int(levels * share), rows)
            eta += rng.normal(0, sigma2**0.5, int(levels * share))[data[name]]
            truth[f"sigma2 of (1 | {name})"] = sigma2
        data["y"], model = (
            (rng.logistic(size=rows) < eta).astype(np.int8),
            ["y ~ x + (1 | a) + (1 | b)", "--family=binomial"],
        )
    else:
        data["area"], effect = areal(rng, folder, int(75_000 * share) if kind == "areas" else 591, rows)
        if kind == "factor":
            data["f"] = rng.integers(0, int(50_000 * share), rows)
            effect += rng.normal(0, 0.3, int(50_000 * share))[data["f"]]
        data["y"] = rng.poisson(np.exp(eta + effect))
        model = [
            f"y ~ x + {'C(f) + ' * (kind == 'factor')}leroux(area)",
            "--family=poisson",
            f"--graph={folder / 'edges.csv'}",
        ]
        truth |= {"sigma2 of leroux(area)": SIGMA2, "lambda of leroux(area)": LAMBDA}
    data.to_parquet(folder / "rows.parquet")
    (folder / "study.json").write_text(json.dumps([model, truth]))


if __name__ == "__main__":
    print(machine(), f"\nOne floor: {(unit := floor()):.2f} s")
    for kind in sys.argv[1:] or ("areas", "crossed", "factor"):
        for share in (0.1, 1):
            (folder := bench_dir() / f"{kind}-{share}").mkdir(exist_ok=True)
            if not (folder / "study.json").exists():
                simulate(kind, share, folder)
            (formula, *flags), truth = json.loads((folder / "study.json").read_text())
            run = measure([*BIGGLMM, "fit", formula, folder / "rows.parquet", *flags, "--out", folder / "fit"])
            fit = bigglmm.load(folder / "fit")
            found = {"x": (fit.params["x"], fit.bse["x"])}
            found |= {f"{row.parameter} of {row.term}": (row.estimate, row.se) for row in fit.variance.itertuples()}
            print(f"{kind} at {share}: {run} ({run.wall / unit:.0f} floors), {len(fit.history)} iterations")
            print(
                *(
                    f"  {name}: {found[name][0]:.4f} ({found[name][1]:.4f}), truth {value}"
                    for name, value in truth.items()
                ),
                sep="\n",
                flush=True,
            )
