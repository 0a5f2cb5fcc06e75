"""cut(), minimum() and maximum(), and weights that are expressions, against columns that are made beforehand."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import bigglmm
from bigglmm.covariance import STRUCTURES
from bigglmm.findings.columns import DroppedRows
from bigglmm.formula import parse
from tests.helpers import linear, may_warn, refused


@pytest.fixture
def rows():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"age": rng.integers(1, 110, 400), "claims": rng.poisson(1, 400), "se": rng.uniform(1, 2, 400)})
    return rows.assign(y=rows.age / 30 + rng.normal(size=400), cost=rng.gamma(2, 1, 400) * rows.claims)


@pytest.mark.parametrize("right", [True, False])
def test_bands_are_those_of_pandas_in_their_order(rows, right):
    fit = linear(f"y ~ cut(age, [5, 25, 100], right={right})", rows)
    bands = pd.cut(rows.age, [-np.inf, 5, 25, 100, np.inf], right=right, labels=False)
    np.testing.assert_allclose(fit.params, linear("y ~ C(band)", rows.assign(band=bands)).params)
    assert fit.params.index[1].endswith("[T.(5, 25]]" if right else "[T.[5, 25)]")


def test_a_stored_fit_carries_its_bands_and_caps(rows, tmp_path):
    term = 'cut(age, [25, 65], labels=["young", "middle", "old"])'
    fit = linear(f"y ~ {term} + minimum(maximum(age, 18), 80)", rows)
    made = rows.assign(band=np.searchsorted([25, 65], rows.age), capped=rows.age.clip(18, 80))
    expected = linear("y ~ C(band) + capped", made)
    fit.save(tmp_path / "fit")
    loaded = bigglmm.load(tmp_path / "fit")
    np.testing.assert_allclose(loaded.predict(rows[["age"]]), expected.predict(made))
    assert list(loaded.means(term).index) == ["young", "middle", "old"]


def test_a_cap_has_no_slope_beyond_it(rows):
    fit = linear("y ~ minimum(age, 80)", rows)
    assert fit.margins("age").estimate.iloc[0] == pytest.approx(fit.params.iloc[1] * (rows.age < 80).mean())


def test_dates_and_float32_lie_on_their_breaks(rows):
    rows["day"] = pd.Timestamp("2020-01-01", tz="Asia/Tokyo") + pd.to_timedelta(rows.age, "D")
    rows["tenths"] = (rows.age / 10).astype(np.float32)
    expected = linear("y ~ cut(age, [31])", rows).params
    np.testing.assert_allclose(linear("y ~ cut(tenths, [3.1])", rows).params, expected)
    expected = linear("y ~ cut(age, [31], right=False)", rows).params
    np.testing.assert_allclose(linear("y ~ cut(day, [2020-02-01], right=False)", rows).params, expected)
    with refused("dates at dates"):
        linear("y ~ cut(day, [31])", rows)


@pytest.mark.parametrize(
    ("term", "words"),
    [
        ("cut(x)", "its breaks"),
        ("cut(x, 4)", "a list of rising"),
        ("cut(x, [2, 1])", "a list of rising"),
        ("cut(x, [1, 2], labels=['a'])", "needs 3 labels"),
        ("log(cut(x, [1]))", "is a factor"),
        ("minimum(x)", "two values"),
        ("min(x, 1)", "minimum(x, 80)"),
    ],
)
def test_wrong_arguments_are_refused(term, words):
    with refused(words):
        parse(f"y ~ {term}", STRUCTURES)


def test_weights_may_be_an_expression_unless_a_column_has_that_name(rows, tmp_path):
    expected = linear("y ~ age", rows.assign(w=rows.se**-2), var_weights="w")
    linear("y ~ age", rows, var_weights="1 / se^2").save(tmp_path / "fit")
    loaded = bigglmm.load(tmp_path / "fit")
    np.testing.assert_allclose(loaded.bse, expected.bse)
    limits = expected.predict(rows.assign(w=rows.se**-2), interval="prediction")
    np.testing.assert_allclose(loaded.predict(rows, interval="prediction"), limits)
    named = linear("y ~ age", rows.assign(**{"age/se": rows.se**-2}), var_weights="age/se")
    np.testing.assert_allclose(named.bse, expected.bse)
    stream = pa.table(rows).to_reader()
    np.testing.assert_allclose(linear("y ~ age", stream, var_weights="1 / se^2").bse, expected.bse)
    assert bigglmm.check("y ~ age", rows, family="gaussian", var_weights="1 / se^2").ok
    with refused("expression of the weights", "no function lg"):
        linear("y ~ age", rows, var_weights="lg(se)")


@pytest.mark.parametrize("response", ["I(cost / claims)", "severity"])
@may_warn(DroppedRows)
def test_a_row_of_weight_0_is_dropped_whatever_its_response(rows, response):
    rows["severity"] = rows.cost / rows.claims
    options = {"family": "gamma", "var_weights": "claims", "missing": "raise"}
    fit = bigglmm.fit(f"{response} ~ age", rows, **options)
    expected = bigglmm.fit("severity ~ age", rows[rows.claims > 0], **options)
    assert fit.nobs == expected.nobs
    np.testing.assert_allclose(fit.params, expected.params)
