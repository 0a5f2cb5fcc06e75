"""What the report costs on nsw, and how it bears 75,000 polygons. The latter needs Chromium.

python -m benchmarks.report [cost polygons]
"""

import sys
import time
import warnings

import numpy as np
import pandas as pd

import bigglmm
from benchmarks.browser import chromium
from benchmarks.common import BIGGLMM, bench_dir, measure, run_parts, seconds_for, workload

# The command, with no rows kept for the checks, so that none are gathered or made.
UNCHECKED = """
import sys; sys.argv[0] = "bigglmm"
from bigglmm.cli import command
from bigglmm.design import scan
scan.sample_size = lambda *sizes: 0
command()
"""
# This times the page from each move of the pointer until the frame after the one that shows it.
TIMER = """() => {
  window.delays = [];
  document.querySelector(".frame").addEventListener("pointermove", (event) => requestAnimationFrame(
    () => requestAnimationFrame(() => delays.push(performance.now() - event.timeStamp))));
}"""


def cost(floor_seconds):
    whole = workload("nsw").command("--out", bench_dir() / "fit-nsw")
    without_report = [*whole, "--no-report"]
    without_checks = [sys.executable, "-c", UNCHECKED, *without_report[len(BIGGLMM) :]]
    rounds = [[measure(command).wall for command in (whole, without_report, without_checks)] for _ in range(12)]
    whole_seconds, unreported_seconds, unchecked_seconds = np.median(rounds[1:], axis=0)  # the first may compile
    print(
        f"nsw, medians of 11: {whole_seconds:.2f} s; without the report {unreported_seconds:.2f} s; without the checks "
        f"too {unchecked_seconds:.2f} s. Both add {(whole_seconds - unchecked_seconds) / floor_seconds:.2f} floors"
    )


def tracts(across=300, down=250, corners=10):
    """Return a row for each cell of a grid, and GeoJSON in which they share winding borders of so many corners."""
    rng = np.random.default_rng(0)
    n_tracts = across * down
    column, row = np.divmod(np.arange(n_tracts), down)
    # These go once around the unit square.
    along = np.arange(corners) / corners
    square_x = np.r_[along, np.ones(corners), 1 - along, np.zeros(corners), 0]
    square_y = np.r_[np.zeros(corners), along, np.ones(corners), 1 - along, 0]
    x = column[:, None] + square_x
    y = row[:, None] + square_y
    rings = np.dstack([x + 0.12 * np.sin(7 * y + x), y + 0.12 * np.sin(6 * x - y)]) / 10 + (-110, 25)
    ids = [f"{48_000_000_000 + 137 * j}" for j in range(n_tracts)]
    features = [
        {
            "properties": {"tract": tract, "name": f"Census Tract {j / 100:.2f}"},
            "geometry": {"type": "Polygon", "coordinates": [rings[j].tolist()]},
        }
        for j, tract in enumerate(ids)
    ]
    risk = np.exp(0.4 * np.sin(column / 23) * np.cos(row / 17) + rng.normal(0, 0.15, n_tracts))
    rows = pd.DataFrame({"tract": ids, "y": rng.poisson(20 * risk)})
    return rows, {"type": "FeatureCollection", "features": features}


def polygons(floor_seconds):
    rows, geojson = tracts()
    path = bench_dir() / "tracts.html"
    with warnings.catch_warnings(action="ignore"):
        fit = bigglmm.fit("y ~ (1 | tract)", rows, family="poisson")
    seconds = seconds_for(fit.report, path, geojson)
    print(f"{len(rows):,} polygons: {path.stat().st_size / 1e6:.1f} MB, in {seconds:.1f} s")
    with chromium() as browser:
        page = browser.new_page(viewport={"width": 1280, "height": 900})
        started = time.perf_counter()
        page.goto(path.as_uri())
        frame = page.locator(".frame")
        frame.scroll_into_view_if_needed()
        print(f"  opens in {time.perf_counter() - started:.1f} s in Chromium {browser.version}")
        time_pointer(page, frame)


def time_pointer(page, frame):
    """Move the pointer to a hundred places on the map, and print how soon the page answers."""
    page.wait_for_timeout(2000)
    page.evaluate(TIMER)
    box = frame.bounding_box()
    names = set()
    for x, y in np.random.default_rng(0).uniform(0.25, 0.75, (100, 2)):
        page.mouse.move(box["x"] + x * box["width"], box["y"] + y * box["height"])
        page.wait_for_timeout(150)
        names.add(page.locator(".tip b").first.text_content())
    delays = page.evaluate("delays")
    print(f"  answers the pointer in {np.median(delays):.0f} ms, at most {max(delays):.0f}, on {len(names)} areas")


if __name__ == "__main__":
    run_parts({"cost": cost, "polygons": polygons})
