"""Rows that the fit has not seen."""

import warnings

import numpy as np
import pandas as pd
import pytest

import bigglmm
from bigglmm import BigGLMMError, BigGLMMWarning
from tests.helpers import grouped_counts


@pytest.mark.parametrize("ids", [[1, 2, 3], ["001 ", "002 ", "003 "]])
def test_respelled_ids_are_not_silently_new_groups(ids):
    fit = bigglmm.fit("y ~ (1 | g)", grouped_counts().assign(g=lambda d: d.g.map("{:03d}".format)), family="poisson")
    with pytest.warns(BigGLMMWarning, match="001"):
        fit.predict(pd.DataFrame({"g": ids}))


def test_predict_takes_the_random_terms_to_include():
    rows = grouped_counts()
    fit = bigglmm.fit("y ~ x + (1 | g) + (1 | h)", rows, family="poisson")
    some, none = (fit.predict(rows, kind="link", random=terms)["mean"] for terms in (["g"], False))
    assert list(some - none) == pytest.approx(list(fit.ranef("g").estimate[rows.g]))
    with pytest.raises(BigGLMMError):
        fit.predict(rows, random="none")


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
