import csv
import json
import os
import pickle
import shutil

import numpy as np
import pandas as pd
import pytest

import bigglmm
from bigglmm.findings.inference import Overdispersion
from bigglmm.findings.prediction import NewLevelsAtZero, SmoothExtrapolated
from bigglmm.results.storage import FORMAT_VERSION
from bigglmm.results.tables import csv_files
from tests.conftest import ROOT
from tests.helpers import fit_car, may_warn, refused, study

ROWS, STORED = study(), ROOT / "tests" / "storage" / "stored"


@pytest.fixture
@may_warn(Overdispersion)
def saved(tmp_path):
    fit_car(ROWS).save(tmp_path / "fit")
    return tmp_path / "fit"


def test_every_format_has_stored_fits():
    assert {folder.parent.name for folder in STORED.glob("v*/*")} == {f"v{j + 1}" for j in range(FORMAT_VERSION)}


@pytest.mark.parametrize("folder", sorted(STORED.glob("v*/*")), ids=lambda path: f"{path.parent.name}-{path.name}")
@may_warn(SmoothExtrapolated)
def test_a_fit_of_every_format_predicts_as_it_did(folder):
    version = int(folder.parent.name[1:])
    assert json.loads((folder / "fit.json").read_text())["format_version"] == version
    fit, expected = bigglmm.load(folder), pd.read_csv(folder / "expected.csv", parse_dates=["day"])
    np.testing.assert_allclose(
        fit.predict(expected, kind="expected"), expected[["mean", "se", "lower", "upper"]], rtol=1e-8
    )
    np.testing.assert_allclose(fit.conf_int(), pd.read_csv(folder / "coefficients.csv")[["lower", "upper"]], rtol=1e-8)


@pytest.mark.parametrize("name", ["v1/terms", "v2/hurdle", "v3/smooths"])
@may_warn(NewLevelsAtZero, SmoothExtrapolated)
def test_an_older_fit_saved_over_itself_is_of_the_newest_format_and_gives_the_same(name, tmp_path):
    folder, before = shutil.copytree(STORED / name, tmp_path / "fit"), bigglmm.load(STORED / name)
    before.save(folder)
    assert json.loads((folder / "fit.json").read_text())["format_version"] == FORMAT_VERSION
    rows = pd.read_csv(folder / "expected.csv", parse_dates=["day"])
    pd.testing.assert_frame_equal(bigglmm.load(folder).predict(rows), before.predict(rows))


@may_warn(Overdispersion)
def test_a_loaded_fit_gives_the_same_figures(tmp_path):
    rows = ROWS.assign(day=np.datetime64("2020-01-06") + 7 * ROWS["t"].to_numpy(), flag=ROWS["h"] > 5)
    fit = fit_car(
        rows, "y ~ flag * bs(x, df=4) + bym2(area) + rw2(day) + (1 + x | g:flag)", method="laplace", reml=True
    )
    fit.save(tmp_path)
    for other in (bigglmm.load(tmp_path), pickle.loads(pickle.dumps(fit))):
        assert str(other.summary()) == str(fit.summary()) and other.notes == fit.notes
        for member in (
            lambda f: f.predict(rows),
            lambda f: f.ranef("day"),
            lambda f: f.ranef("g:flag"),
            lambda f: f.cov_params(),
            lambda f: f.plan,
        ):
            pd.testing.assert_frame_equal(member(other), member(fit), rtol=1e-10)
    with refused("data="):
        bigglmm.load(tmp_path).diagnose()
    with refused("not those that were fitted"):
        bigglmm.load(tmp_path).refine("laplace", data=rows.assign(y=rows["y"] + 1))
    with pytest.raises(AttributeError):
        fit.params = 0


@may_warn(Overdispersion)
def test_the_size_does_not_grow_with_the_rows(saved, tmp_path):
    fit_car(study(200_000)).save(tmp_path / "large")
    assert (tmp_path / "large" / "arrays.npz").stat().st_size == (saved / "arrays.npz").stat().st_size
    assert (tmp_path / "large" / "fit.json").stat().st_size < 2 * (saved / "fit.json").stat().st_size
    assert all(array.dtype != object for array in np.load(saved / "arrays.npz", allow_pickle=False).values())


@pytest.mark.parametrize("name", ["fit.json", "arrays.npz"])
@pytest.mark.parametrize(
    "damage", [lambda data: data[:-40], lambda data: data[:900] + data[900:].replace(b"1", b"2", 1), lambda data: b"[]"]
)
@may_warn(Overdispersion)
def test_damage_is_refused(saved, name, damage):
    (saved / name).write_bytes(damage((saved / name).read_bytes()))
    with refused("damaged"):
        bigglmm.load(saved)


@may_warn(Overdispersion)
def test_a_newer_format_is_refused(saved):
    (saved / "fit.json").write_text(json.dumps({"format_version": FORMAT_VERSION + 1}))
    with refused("newer", "Upgrade"):
        bigglmm.load(saved)


@may_warn(Overdispersion)
def test_save_is_all_or_nothing_and_spares_other_folders(saved, monkeypatch):

    before, other, moves = (
        {path.name: path.read_bytes() for path in saved.iterdir()},
        fit_car(ROWS[:300]),
        iter(range(99)),
    )

    def failing(_):
        if next(moves) == 3:
            raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", failing)
    with refused("No space"):
        other.save(saved)
    assert {path.name: path.read_bytes() for path in saved.iterdir()} == before
    with refused("not a saved fit"):
        other.save(saved.parent)
    other.save(saved)
    assert bigglmm.load(saved).nobs == 300


@may_warn(Overdispersion)
def test_users_text_stays_text(tmp_path):
    rows = ROWS.assign(
        g=ROWS["g"].replace({"a": "!", "b": "=1+1", "c": "<script>x</script>"}), h=ROWS["h"].map("@{}$^$".format)
    )
    fit = bigglmm.fit("y ~ g + (1 | h)", rows, family="poisson")
    fit.save(tmp_path)
    fit.report(tmp_path / "report.html")
    for page in ((tmp_path / "report.html").read_text(), fit.summary()._repr_html_()):
        assert "<script>x" not in page and "x</script>" not in page and "&lt;script&gt;x" in page
    with open(tmp_path / "random_effects.csv") as file:
        assert {row["level"][:2] for row in csv.DictReader(file)} == {"'@"}


@may_warn(Overdispersion)
def test_the_table_of_effects_has_every_level_to_the_last_bit(tmp_path, monkeypatch):
    monkeypatch.setattr(csv_files, "_BLOCK_LINES", 5)
    rows = ROWS.assign(h=ROWS["h"].replace({0: 'a,"b"', 1: "two\nlines", 2: "nan", 3: "-4", 4: "é"}).astype(str))
    fit = bigglmm.fit("y ~ x + (1 + x | h) + (1 | area) + (1 | g:t)", rows, family="poisson")
    fit.save(tmp_path)
    with open(tmp_path / "random_effects.csv", newline="", encoding="utf-8") as file:
        lines = list(csv.DictReader(file))
    expected = {}
    for term in ("(1 + x | h)", "(1 | area)", "(1 | g:t)"):
        for key, row in fit.ranef(term).iterrows():
            level, effect = key if "x" in term else (":".join(map(str, key)) if ":" in term else str(key), "Intercept")
            expected[term, level, effect] = row["estimate"], row["se"]
    assert len(lines) == len(expected)
    assert {tuple(line.values())[:3]: (float(line["estimate"]), float(line["se"])) for line in lines} == expected
