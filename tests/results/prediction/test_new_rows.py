"""Rows that the fit has not seen."""

import warnings

import numpy as np
import pandas as pd
import pytest

import bigglmm
from bigglmm import BigGLMMError, BigGLMMWarning
from bigglmm.findings.columns import AliasedColumns
from bigglmm.findings.estimators import EstimatorBiased
from bigglmm.findings.prediction import InestimableRows
from tests.helpers import grouped_counts, may_warn, refused


def with_ids(spelling):
    rows = grouped_counts()
    return rows.assign(g=(rows["g"] + 1).map(spelling))


def test_an_id_that_lost_its_leading_zero_is_no_new_group():
    """The reference is the prediction for "079", the only fitted id that 79 can stand for."""
    rng, g = np.random.default_rng(0), np.repeat(np.arange(1, 151), 20)
    rows = pd.DataFrame({"g": [f"{i:03d}" for i in g], "y": rng.poisson(np.exp(2 + rng.normal(0, 1, 151)[g]))})
    fit = bigglmm.fit("y ~ (1 | g)", rows, family="poisson")
    with pytest.warns(BigGLMMWarning, match="'79' as '079'"):
        given = fit.predict(pd.DataFrame({"g": [79, 120]}))
    pd.testing.assert_frame_equal(given, fit.predict(pd.DataFrame({"g": ["079", "120"]})))


@pytest.mark.parametrize(
    ("spelling", "ids"),
    [
        ("{:03d}".format, [1, 2, 99]),
        ("{:03d}".format, [1.0, 2.0, 99.0]),
        ("{:03d}".format, ["001 ", " 002", "099"]),
        ("{:03d}".format, ["1.0", "0002", "99"]),
        (int, ["001", "2.0", "099"]),
        ("Wärd {}".format, ["WÄRD 1", "Wa\u0308rd 2\u00a0", "Wärd 99"]),
    ],
)
def test_respelled_ids_are_read_as_the_fitted_ones(spelling, ids):
    fit = bigglmm.fit("y ~ (1 | g)", with_ids(spelling), family="poisson", method="pql")
    with pytest.warns(BigGLMMWarning, match="were read as the fit's"):
        found = fit.predict(pd.DataFrame({"g": ids}))
    pd.testing.assert_frame_equal(found, fit.predict(pd.DataFrame({"g": list(map(spelling, (1, 2, 99)))})))


@pytest.mark.parametrize("term", ["(1 + x | g)", "(1 | g:h)", "ar1(h, by=g)", "iid(g):rw1(h)"])
@may_warn(EstimatorBiased)
def test_every_term_and_every_use_of_new_rows_reads_respelled_ids(term, tmp_path):
    rows, stripped = with_ids("{:03d}".format), with_ids(int)
    bigglmm.fit(f"y ~ x + {term}", rows, family="poisson", method="pql").save(tmp_path)
    fit = bigglmm.load(tmp_path)
    for use in (fit.predict, fit.simulate, lambda data: fit.margins("x", data[:300])):
        with pytest.warns(BigGLMMWarning, match="were read as the fit's"):
            pd.testing.assert_frame_equal(use(stripped), use(rows))
    with pytest.warns(BigGLMMWarning, match="were read as the fit's"):
        assert fit.diagnose(data=stripped[:300]).level == pytest.approx(fit.diagnose(data=rows[:300]).level)


@pytest.mark.parametrize(
    ("spelling", "given", "words"),
    [
        (lambda i: f"{i:03d}" if i > 1 else "02", 2, ["'002'", "'02'", "could stand for any"]),
        ("A{:02d}".format, "A2", ["'A2'", "'A02'", "may be the same"]),
        ("{}.10".format, 2.1, ["'2.1'", "'2.10'", "may be the same"]),
        ("AB {}".format, "AB2", ["'AB2'", "'AB 2'", "may be the same"]),
    ],
)
def test_an_id_that_may_or_may_not_be_a_fitted_one_is_refused(spelling, given, words):
    fit = bigglmm.fit("y ~ (1 | g)", with_ids(spelling), family="poisson", method="pql")
    with refused("'g'", *words):
        fit.predict(pd.DataFrame({"g": [given]}))


def test_predict_takes_the_random_terms_to_include():
    rows = grouped_counts()
    fit = bigglmm.fit("y ~ x + (1 | g) + (1 | h)", rows, family="poisson")
    some, none = (fit.predict(rows, kind="link", random=terms)["mean"] for terms in (["g"], False))
    assert list(some - none) == pytest.approx(list(fit.ranef("g").estimate[rows.g]))
    with pytest.raises(BigGLMMError):
        fit.predict(rows, random="none")


@may_warn(AliasedColumns, InestimableRows)
def test_an_empty_cell_has_no_prediction():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(
        {"a": rng.choice(list("abc"), 300), "b": rng.choice(list("AB"), 300), "y": rng.normal(100, 1, 300)}
    )
    fit = bigglmm.fit("y ~ 0 + a:b", rows.query("a != 'a' or b != 'B'"), family="gaussian")
    assert fit.predict(pd.DataFrame({"a": ["a"], "b": ["B"]}))["mean"].isna().all()


def test_new_groups_warn_only_if_none_is_known():
    fit = bigglmm.fit("y ~ (1 | g)", grouped_counts(), family="poisson")
    with pytest.warns(BigGLMMWarning, match="No id of 'g'"):
        fit.predict(pd.DataFrame({"g": [100, 101]}))
    with warnings.catch_warnings(action="error"):
        fit.predict(pd.DataFrame({"g": [1, 100]}))


@may_warn(AliasedColumns, InestimableRows)
def test_a_row_that_breaks_an_alias_has_no_prediction():
    rows = grouped_counts().assign(twice=lambda d: 2 * d.x + 1, half=lambda d: d.h // 4)
    fit = bigglmm.fit("y ~ x + twice + C(h) + C(half) + (1 | g)", rows, family="poisson")
    plain = bigglmm.fit("y ~ x + C(h) + (1 | g)", rows, family="poisson")
    pd.testing.assert_frame_equal(fit.predict(rows), plain.predict(rows), rtol=1e-5)
    new = pd.DataFrame({"x": 1.0, "twice": [3, 4, 3], "h": 1, "half": [0, 0, 1], "g": 1})
    with pytest.warns(BigGLMMWarning, match="2 rows"):
        found = fit.predict(new, exceed=1, kind="expected")
    assert found.iloc[0].notna().all() and found.iloc[1:].isna().all(axis=None)
    assert list(fit.simulate(new).y.isna()) == [False, True, True]


def test_the_terms_that_are_left_out_need_no_column():
    rows = grouped_counts()
    fit = bigglmm.fit("y ~ x + (x | g) + (1 | h)", rows, family="poisson")
    some, none = (fit.predict(rows[["x", "h"]], kind="link", random=terms)["mean"] for terms in ("(1|h)", []))
    assert list(some - none) == pytest.approx(list(fit.ranef("h").estimate[rows.h]))
    pd.testing.assert_frame_equal(fit.predict(rows, random=["h", "g"]), fit.predict(rows))


@pytest.mark.parametrize(("family", "link"), [("gamma", "inverse"), ("poisson", "identity")])
def test_a_mean_outside_the_familys_range_draws_a_warning(family, link):
    fit = bigglmm.fit("I(y + 5) ~ x", grouped_counts(), family=family, link=link)
    with pytest.warns(BigGLMMWarning, match="1 rows have a mean"):
        found = fit.predict(pd.DataFrame({"x": [-100, 0, 100]}))
    assert not (found.lower > found.upper).any()
