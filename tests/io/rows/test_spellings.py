"""Numbers and codes in text."""

import csv

import numpy as np
import pandas as pd
import pytest

import bigglmm
from bigglmm import BigGLMMWarning, Source
from bigglmm.findings.columns import DroppedRows
from bigglmm.io.rows import dialect
from tests.helpers import assert_same, command, grouped, linear, may_warn, noise, refused
from tests.servers import local_cluster


def test_amounts_of_money_are_numbers(tmp_path):
    rows = pd.DataFrame({"price": np.resize(np.arange(1000, 61000, 1000), 240), "y": noise(240)})
    rows.assign(price=rows.price.map("${:,.2f}".format)).to_csv(tmp_path / "rows.csv", index=False)
    assert list(linear("y ~ price", tmp_path / "rows.csv").params) == pytest.approx(
        list(linear("y ~ price", rows).params)
    )


def test_codes_that_are_equal_as_numbers_stay_apart(tmp_path):
    codes = np.resize(["250.0", "250.00", "250.1", "250.10"], 120)
    pd.DataFrame({"code": codes, "y": noise(120)}).to_csv(tmp_path / "rows.csv", index=False, quoting=2)
    assert len(linear("y ~ C(code)", tmp_path / "rows.csv").params) == 4


def test_a_quoted_na_among_codes_is_a_code(tmp_path):
    rows = grouped().assign(country=np.resize(["NA", "ZA", "BW", "AO"], 200))
    rows.to_csv(tmp_path / "rows.csv", index=False, quoting=csv.QUOTE_NONNUMERIC)
    assert linear("y ~ country", tmp_path / "rows.csv").nobs == 200


def test_an_empty_part_of_a_csv_folder_is_passed_over(tmp_path):
    pd.DataFrame({"y": noise(50), "x": range(50)}).to_csv(tmp_path / "part-0.csv", index=False)
    (tmp_path / "part-1.csv").touch()
    assert linear("y ~ x", tmp_path).nobs == 50


WIDE = str.maketrans("0123456789.-", "".join(map(chr, range(0xFF10, 0xFF1A))) + "\uff0e\uff0d")
DRESSES = {
    "accounts": lambda v: f"$({-v:,.2f})" if v < 0 else f"$ {v:,.2f} " if v else " $-   ",
    "brackets": lambda v: f"(\u00a3{-v:,.2f})" if v < 0 else f"\u00a3{v:,.2f}",
    "euros": lambda v: f"{v:,.2f}\u00a0\u20ac".translate(str.maketrans(",.", ".,")),
    "trailing minus": lambda v: f"{abs(v):.2f}" + "-" * (v < 0),
    "per cent": lambda v: f"{100 * v:.0f}%",
    "full width": lambda v: f"{v:.2f}".translate(WIDE),
    "named currency": lambda v: f"CHF {v:,.2f}".replace(",", "'"),
}


@pytest.mark.parametrize("sep", [",", ";"])
@pytest.mark.parametrize("dress", DRESSES)
def test_a_dressed_number_is_the_number(dress, sep, tmp_path, monkeypatch):
    monkeypatch.setattr(dialect, "BLOCK", 700)
    rows = grouped().assign(x=lambda d: (1000 * d.x).round(2).where(d.index != 3, 0)).sort_values("x", ascending=False)
    rows.assign(x=rows.x.map(DRESSES[dress])).to_csv(tmp_path / "rows.csv", sep=sep)
    assert_same(linear("y ~ x", tmp_path / "rows.csv"), linear("y ~ x", rows))


@pytest.mark.parametrize("values", [["$5", "\u20ac6", "$7"], ["5%", "0.06", "7%"]])
def test_mixed_units_are_refused(values, tmp_path):
    grouped().assign(x=np.resize(values, 200)).to_csv(tmp_path / "rows.csv")
    with refused("'x'", "units", "C(x)"):
        linear("y ~ x", tmp_path / "rows.csv")
    assert len(linear("y ~ C(x)", tmp_path / "rows.csv").params) == 3


@may_warn(DroppedRows)
def test_quotes_around_everything_say_nothing(tmp_path):
    rows = grouped().assign(c=np.resize(["north", "south", None], 200), x=lambda d: d.x.where(d.g > 0))
    rows.to_csv(tmp_path / "rows.csv", quoting=csv.QUOTE_ALL, na_rep="NA")
    assert_same(linear("y ~ x + c", tmp_path / "rows.csv"), linear("y ~ x + c", rows))


@pytest.mark.slow
@may_warn(DroppedRows)
def test_namibia_beside_a_missing_country(tmp_path):
    fields = np.resize(['"NA"', '"ZA"', "NA", '"BW"'], 200)
    (path := tmp_path / "rows.csv").write_text("c,y\n" + "".join(map("{},{}\n".format, fields, noise(200))))
    assert (fit := linear("y ~ c", path)).nobs == 150 and "c[T.NA]" in fit.params
    path.write_text(path.read_text().replace('"', ""))
    with refused("Namibia", "keep_default_na=False"):
        linear("y ~ c", path)
    assert linear("y ~ c", Source(path, na_values=["NA"])).nobs == 100
    assert linear("y ~ c", Source(path, keep_default_na=False)).nobs == 200
    done = command("check", "y ~ c", path, "--family=gaussian", "--no-keep-default-na", "--na-values=ZA,BW")
    assert "Rows used: 100" in done.stdout


def test_a_compressed_file_is_unpacked_once(tmp_path, monkeypatch):
    rows, blocks, plain = grouped(), [], dialect.Dialect.blocks
    rows.to_csv(tmp_path / "rows.csv.gz")
    monkeypatch.setattr(dialect, "BLOCK", 300)
    monkeypatch.setattr(dialect.Dialect, "blocks", lambda self: blocks.append(1) or plain(self))
    assert_same(fit := linear("y ~ x + (1 | g)", tmp_path / "rows.csv.gz"), linear("y ~ x + (1 | g)", rows))
    assert len(blocks) == 1
    with local_cluster() as client:
        assert linear("y ~ x + (1 | g)", tmp_path / "rows.csv.gz", client=client).params.equals(fit.params)


def test_new_rows_are_read_as_the_fitted_ones_were(tmp_path):
    rows = grouped().assign(code=np.resize(["250.0", "250.00", "31-Jan-20"], 200), x=lambda d: d.x.where(d.g > 0, -99))
    linear("y ~ x + code", Source(rows, na_values=[-99], dtype={"y": "number"})).save(tmp_path / "fit")
    expected = linear("y ~ x + code", rows[rows.g > 0]).predict(rows.assign(x=rows.x.where(rows.g > 0)))
    for code in ("250.00", "31-Jan-20"):
        rows[rows.code == code].drop(columns="y").to_csv(tmp_path / "new.csv")
        np.testing.assert_allclose(
            bigglmm.load(tmp_path / "fit").predict(tmp_path / "new.csv"), expected[rows.code == code]
        )


def test_grades_are_no_accounts_and_a_word_among_amounts_is_refused(tmp_path):
    rows = grouped().assign(
        grade=np.resize(["1", "1-", "2"], 200), cost=lambda d: d.g.map("${}.50".format).where(d.index > 0, "n.k.")
    )
    rows.to_csv(tmp_path / "rows.csv")
    with pytest.warns(BigGLMMWarning, match="few codes"):
        assert len(linear("y ~ grade", tmp_path / "rows.csv").params) == 3
    with refused("'cost'", "n.k."):
        linear("y ~ cost", tmp_path / "rows.csv")
    assert len(linear("y ~ cost", Source(tmp_path / "rows.csv", na_values="n.k.")).params) == 2
