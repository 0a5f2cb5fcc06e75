"""What the report costs on nsw, and how it bears 75,000 polygons. The latter needs Chromium.

python -m benchmarks.report [cost polygons]
"""

import sys
import time
import warnings
from importlib.metadata import version

import numpy as np
import pandas as pd

import bigglmm
from benchmarks.browser import chromium
from benchmarks.common import bench_dir, floor, machine, measure, workload

# The command, with no rows kept for the checks, so that none are gathered or made.
UNCHECKED = """
import sys; sys.argv[0] = "bigglmm"
from bigglmm.cli import command
from bigglmm.design import scan
scan.sample_size = lambda *sizes: 0
command()
"""
# From each move of the pointer until the frame after the one that shows it.
TIMER = """() => {
  window.delays = [];
  document.querySelector(".frame").addEventListener("pointermove", (event) => requestAnimationFrame(
    () => requestAnimationFrame(() => delays.push(performance.now() - event.timeStamp))));
}"""


def cost(unit):
    whole = workload("nsw").command("--out", bench_dir() / "fit-nsw")
    commands = whole, [*whole, "--no-report"], [sys.executable, "-c", UNCHECKED, *whole[3:], "--no-report"]
    times = np.median([[measure(command).wall for command in commands] for _ in range(12)][1:], axis=0)
    print(
        f"nsw, medians of 11: {times[0]:.2f} s; without the report {times[1]:.2f} s; without the checks too "
        f"{times[2]:.2f} s. Both add {(times[0] - times[2]) / unit:.2f} floors"
    )


def tracts(across=300, down=250, corners=10):
    """Neighbours that share winding borders, with so many corners to a side; and a row for each."""
    rng, u = np.random.default_rng(0), np.arange(corners) / corners
    a, b = np.divmod(np.arange(across * down), down)
    x, y = a[:, None] + np.r_[u, 1 + 0 * u, 1 - u, 0 * u, 0], b[:, None] + np.r_[0 * u, u, 1 + 0 * u, 1 - u, 0]
    rings = np.dstack([x + 0.12 * np.sin(7 * y + x), y + 0.12 * np.sin(6 * x - y)]) / 10 + (-110, 25)
    ids = [f"{48_000_000_000 + 137 * j}" for j in range(len(a))]
    features = [
        {"properties": {"tract": own, "name": f"Census Tract {j / 100:.2f}"}, "geometry": shape}
        for j, own in enumerate(ids)
        for shape in [{"type": "Polygon", "coordinates": [rings[j].tolist()]}]
    ]
    risk = np.exp(0.4 * np.sin(a / 23) * np.cos(b / 17) + rng.normal(0, 0.15, len(a)))
    return pd.DataFrame({"tract": ids, "y": rng.poisson(20 * risk)}), {
        "type": "FeatureCollection",
        "features": features,
    }


def polygons(unit):
    (rows, shapes), path = tracts(), bench_dir() / "tracts.html"
    with warnings.catch_warnings(action="ignore"):
        fit, started = bigglmm.fit("y ~ (1 | tract)", rows, family="poisson"), time.perf_counter()
    fit.report(path, shapes)
    print(f"{len(rows):,} polygons: {path.stat().st_size / 1e6:.1f} MB, in {time.perf_counter() - started:.1f} s")
    with chromium() as browser:
        page, started = browser.new_page(viewport={"width": 1280, "height": 900}), time.perf_counter()
        page.goto(path.as_uri())
        (frame := page.locator(".frame")).scroll_into_view_if_needed()
        print(f"  opens in {time.perf_counter() - started:.1f} s in Chromium {browser.version}")
        page.wait_for_timeout(2000)
        page.evaluate(TIMER)
        box, names = frame.bounding_box(), set()
        for x, y in np.random.default_rng(0).uniform(0.25, 0.75, (100, 2)):
            page.mouse.move(box["x"] + x * box["width"], box["y"] + y * box["height"])
            page.wait_for_timeout(150)
            names.add(page.locator(".tip b").first.text_content())
        delays = page.evaluate("delays")
    print(f"  answers the pointer in {np.median(delays):.0f} ms, at most {max(delays):.0f}, on {len(names)} areas")


PARTS = {"cost": cost, "polygons": polygons}

if __name__ == "__main__":
    print(machine(), f"\nOne floor, with pyarrow {version('pyarrow')}: {(unit := floor()):.2f} s")
    for part in sys.argv[1:] or PARTS:
        PARTS[part](unit)
