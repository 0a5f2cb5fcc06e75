"""A rating table's rows multiply to the predictions."""

import numpy as np
import pandas as pd
import pytest

import bigglmm
from bigglmm.findings.analysis import ArbitraryRelativities, ExposureUnknown
from bigglmm.findings.columns import AliasedColumns, InfiniteLevels
from bigglmm.values.labels import spell_one
from tests.helpers import may_warn, refused, warns_of
from tests.results.pricing.tariffs import policies

ROWS = policies().assign(young=lambda rows: rows.age < 30, t=lambda rows: rows.zone % 8)
BANDS = "cut(age, [25, 45, 65])"


def product(table, risk):
    """The product of the rows of a table that a risk has."""
    columns = {"Intercept": [], "(1 | zone)": ["zone"], "rw2(t)": ["t"]}
    rate = 1.0
    for term in table.index.unique("term"):
        level = ":".join(spell_one(risk[name]) for name in columns.get(term, term.split(":")))
        rate *= table.estimate[term][level]
    return rate


@pytest.mark.parametrize(
    "terms",
    [
        "fuel * use + log(power) + bs(age, df=4) + (1 | zone)",
        "C(fuel, Treatment('petrol')) + s(age, by=use, k=5) + use + I(power > 100) + power",
        "0 + fuel + te(age, power, k=3) + fuel:power",
        f"age + {BANDS} + I(young * power) + rw2(t)",
        "s(age, by=power, k=4) + minimum(power, 150)",
    ],
)
@may_warn(AliasedColumns)
def test_the_product_of_a_risks_rows_is_its_prediction(terms):
    fit = bigglmm.fit(f"claims ~ {terms} + offset(log(years))", ROWS, family="poisson", method="pql")
    table = fit.relativities()
    risks = ROWS[:25].assign(age=np.resize([20, 35, 50, 80], 25), power=np.resize([50, 120, 190], 25))
    rates = [product(table, risk) for risk in risks.to_dict("records")]
    np.testing.assert_allclose(rates, fit.predict(risks, offset=False)["mean"], rtol=1e-9)
    np.testing.assert_allclose(table.exposure.groupby("term").sum(), ROWS.years.sum())
    bases = table[table.base].drop("Intercept")
    np.testing.assert_allclose(bases[["estimate", "lower", "upper"]], 1)


def test_factors_bands_and_random_terms_are_the_fits_other_tables(tmp_path):
    formula = f"claims ~ C(fuel, Treatment('petrol')) + {BANDS} + log(power) + offset(log(years)) + (1 | zone)"
    fit = bigglmm.fit(formula, ROWS, family="poisson")
    table = fit.relativities(alpha=0.1)
    limits = ["estimate", "lower", "upper"]
    ratios = fit.ratios(0.1)
    np.testing.assert_allclose(table.loc["fuel"][limits][:2], ratios.filter(like="fuel", axis=0).iloc[:, :3], 1e-6)
    np.testing.assert_allclose(table.loc[BANDS][limits][1:], ratios.filter(like="cut", axis=0).iloc[:, :3], 1e-6)
    np.testing.assert_allclose(table.loc["(1 | zone)"][limits], fit.risks(alpha=0.1).iloc[:, :3])
    np.testing.assert_allclose(table.exposure["fuel"], ROWS.groupby("fuel").years.sum())
    np.testing.assert_allclose(table.exposure["(1 | zone)"], ROWS.groupby("zone").years.sum())
    assert list(table.base["fuel"]) == [False, False, True]

    chosen = fit.relativities(at={"power": [50, 150]}, reference={"power": 100, "fuel": "diesel"}, random=False)
    curve = np.exp(fit.curve("power", [50, 100, 150], 100))
    np.testing.assert_allclose(chosen.loc["power"][limits], curve[limits])
    assert chosen.exposure["power"]["50"] == pytest.approx(ROWS.years[ROWS.power < 75].sum())
    assert chosen.estimate["fuel"]["diesel"] == 1 and "(1 | zone)" not in chosen.index

    fit.save(tmp_path)
    loaded = bigglmm.load(tmp_path)
    pd.testing.assert_frame_equal(loaded.relativities(ROWS, alpha=0.1), table)
    with warns_of(ExposureUnknown):
        pd.testing.assert_frame_equal(loaded.relativities(alpha=0.1), table.assign(exposure=np.nan))


def test_a_part_for_zeros_and_random_slopes_have_blocks():
    fit = bigglmm.fit("many ~ fuel", ROWS, family="negative_binomial", hurdle="~ use")
    assert fit.relativities().estimate["hurdle_use"]["work"] == pytest.approx(np.exp(fit.params["hurdle_use[T.work]"]))
    fit = bigglmm.fit("wins ~ years + (years | zone)", ROWS, family="binomial", trials="trials", method="pql")
    table = fit.relativities()
    slopes = fit.ranef().estimate.xs("years", level="effect")
    np.testing.assert_allclose(table.estimate[f"{fit.variance.term[0]}[years]"], np.exp(slopes))
    assert table.exposure.iloc[0] == ROWS.trials.sum()


def test_a_level_without_claims_and_aliased_factors():
    rows = ROWS.assign(claims=ROWS.claims * (ROWS.fuel != "diesel"), twin=ROWS.use)
    with may_warn(AliasedColumns, InfiniteLevels):
        fit = bigglmm.fit("claims ~ fuel + offset(log(years))", rows, family="poisson")
        aliased = bigglmm.fit("claims ~ use + twin", rows, family="poisson")
    table = fit.relativities().loc["fuel"]
    assert list(table.estimate[:2]) == [0, 1] and list(table.base) == [False, True, False]
    with warns_of(ArbitraryRelativities):
        aliased.relativities()


def test_refusals():
    with refused("Relativities need a log"):
        bigglmm.fit("w ~ fuel", ROWS, family="gaussian").relativities()
    fit = bigglmm.fit(f"cost ~ fuel + {BANDS} + log(power)", ROWS, family="gamma", link="log")
    for arguments, words in [
        ({"at": {"age": [30]}}, "only in bands"),
        ({"at": {"power": [0, 50]}}, "undefined"),
        ({"at": {"fuel": "diesel"}}, "reference="),
        ({"reference": {"fuel": "steam"}}, "whose levels are"),
        ({"reference": {"power": [50, 60]}}, "one base"),
        ({"reference": {"powr": 50}}, "Did you mean"),
    ]:
        with refused(words):
            fit.relativities(**arguments)
