import json
import os
import shutil
import subprocess

import matplotlib.pyplot as plt
import numpy as np
import pytest

import bigglmm
from tests.graphs.test_graphs import squares
from tests.helpers import fit_car, refused, study

ROWS = study()


@pytest.fixture(scope="module")
def fit():
    return fit_car(ROWS, "y ~ x + g + I(2 * x) + leroux(area) + rw1(t) + (1 | h)")


def test_figures_return_axes_with_the_fits_numbers(fit):
    assert list(fit.plot().lines[1].get_xdata()) == list(fit.params[1:])
    assert list(fit.plot.ranef("h").lines[1].get_ydata()) == sorted(fit.ranef("h")["estimate"])
    assert list(fit.plot.time().lines[0].get_ydata()) == list(fit.ranef("t")["estimate"])
    assert len(fit.plot.convergence().lines[0].get_ydata()) == len(fit.history)
    assert len(fit.plot("residuals").lines[1].get_ydata()) == 600
    for geometry in (squares(), ROWS[["area", "east", "north"]].drop_duplicates().sort_values("area")):
        assert list(fit.plot.map(geometry).collections[0].get_array()) == list(fit.ranef("area")["estimate"])
    bar = fit.plot.map(squares()).child_axes[0]
    assert [float(label.get_text()) for label in bar.get_yticklabels()] == pytest.approx(np.exp(bar.get_yticks()))
    field = bigglmm.fit("y ~ matern(east, north, nugget=True)", ROWS, family="poisson")
    assert len(field.plot.surface().collections) == 2 and len(field.plot.variogram().lines) == 2
    with refused("polygons or coordinates"):
        fit.plot.map()
    plt.close("all")


def test_the_report_opens_in_chromium_without_any_request(fit, tmp_path):
    if not (browser := shutil.which("chromium")):
        (pytest.fail if os.environ.get("BIGGLMM_NO_SKIPS") else pytest.skip)("chromium is not installed")
    fit.report(page := tmp_path / "report.html", squares())
    options = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"]
    options += ["--disable-component-update", "--disable-sync", "--host-resolver-rules=MAP * ~NOTFOUND"]
    options += [
        f"--user-data-dir={tmp_path / 'profile'}",
        f"--log-net-log={tmp_path / 'net.json'}",
        *["--no-sandbox"] * (os.geteuid() == 0),
    ]
    done = subprocess.run(
        [browser, *options, "--enable-logging=stderr", "--dump-dom", page.as_uri()],
        capture_output=True,
        text=True,
        timeout=120,
    )
    assert (
        done.stdout.index("Warnings")
        < done.stdout.index("Coefficients")
        < done.stdout.index("<svg")
        < done.stdout.index("<img")
    )
    assert "Content Security Policy" not in done.stderr and page.stat().st_size < 5e6
    # The browser's own requests have no initiator; the page's would have its file.
    started = [
        event["params"]
        for event in json.loads((tmp_path / "net.json").read_text())["events"]
        if "initiator" in event.get("params", {})
    ]
    assert not [request for request in started if request["initiator"].startswith(("file", "null"))]
