"""Zeros, costs and shares: whole fits against dense likelihoods, their boundaries, and their refusals."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import optimize, stats
from scipy.stats import chi2

import bigglmm
from benchmarks.generator import generate
from bigglmm import Control
from bigglmm.estimators.laplace import covariance
from bigglmm.estimators.laplace.likelihood import WarmStartedLaplace
from bigglmm.findings.columns import AliasedColumns
from bigglmm.findings.estimators import EstimatorBiased
from bigglmm.findings.inference import FlatCriterion, HeavyTails, InfiniteCoefficients, Overdispersion
from bigglmm.fitting.reopening import reopen
from bigglmm.io.rows import partitions
from bigglmm.passes import sample
from bigglmm.runtime import open_executor
from tests import dense, laws
from tests.helpers import assert_same, command, flags, lattice, may_warn, noted, refused, watch
from tests.servers import local_cluster

every_model = pytest.mark.parametrize(("name", "part"), laws.MODELS)


def fitted(name, part=None, term=" + (1 | g)", size=400, **more):
    rows, options = laws.drawn(name, part, size)
    return bigglmm.fit(laws.fixed_part(name) + term, rows, **options | more), rows


def dense_laplace(name, part, rows, z, start):
    """With derivatives in the effects by differences of SciPy's densities."""
    k = 6 if part else 4
    sigma2, g, b, h = z[k], rows.g.to_numpy(), start.copy(), 0.02 * np.arange(-2, 3)
    for _ in range(4):
        found = laws.row_densities(name, part, rows, z[:k], z[k + 1 :], b[g] + h[:, None])
        f = np.array([np.bincount(g, row_values) for row_values in found])
        slope, curvature = np.array([[1, -8, 0, 8, -1], [1, -16, 30, -16, 1]]) @ f / [[12 * 0.02], [12 * 0.02**2]]
        value = f[2].sum() - (b @ b / sigma2 + np.log1p(sigma2 * curvature).sum()) / 2
        b += (slope - b / sigma2) / (curvature + 1 / sigma2)
    return value


@every_model
def test_the_fit_is_the_maximum_of_a_dense_likelihood(name, part):
    fit, rows = fitted(name, part, size=250)
    z, se = np.append(fit.params, fit.variance.estimate), np.append(fit.bse, fit.variance.se)

    def llf(u):
        return dense_laplace(name, part, rows, z + se * u, fit.ranef().estimate.to_numpy())

    assert fit.converged and fit.llf == pytest.approx(llf(0 * z), abs=1e-5) and fit.aic == 2 * (len(z) - fit.llf)
    np.testing.assert_allclose(dense.gradient(llf, 0 * z, 0.01), 0, atol=1e-3)
    if name in ("poisson", "beta"):
        np.testing.assert_allclose(np.linalg.inv(-dense.hessian(llf, 0 * z, 0.02)).diagonal(), 1, atol=5e-3)


@every_model
@pytest.mark.parametrize("reml", [False, True])
@may_warn(EstimatorBiased)
def test_gradients_are_those_of_the_criterion(name, part, reml):
    fit, rows = fitted(name, part, " + ar1(g) + (0 + x | n)", reml=reml)
    with open_executor() as executor:
        problem, x = reopen(fit._solution, bigglmm.Source(rows), Control(), executor), fit._solution.coef
        likelihood = WarmStartedLaplace(problem, x, temper=0.3 * (part == "zero_inflation" and name != "poisson"))
        z = likelihood.pack(0.9 * x, problem.space.start * 0.9 + 0.01)
        slopes = dense.gradient(lambda at: likelihood(at).value, z, 1e-5)
        np.testing.assert_allclose(likelihood(z).gradient, slopes, rtol=2e-4, atol=2e-4)


@pytest.mark.parametrize(("name", "part"), [("negative_binomial", "zero_inflation"), ("poisson", "hurdle")])
def test_one_pass_gives_the_hessian_that_differences_do(name, part, monkeypatch):
    fit, _ = fitted(name, part)
    monkeypatch.setattr(WarmStartedLaplace, "has_direct_hessian", lambda *_, **__: False)
    np.testing.assert_allclose(fitted(name, part)[0].cov_params(), fit.cov_params(), rtol=1e-3, atol=1e-6)


@pytest.mark.parametrize(("name", "part"), [("tweedie", None), ("negative_binomial", "zero_inflation")])
def test_with_many_rows_a_group_the_familys_own_information_will_do(name, part, monkeypatch):
    rows, options = laws.drawn(name, part, 24_000)
    fit = bigglmm.fit("y ~ x + (1 | g)", rows, **options)
    monkeypatch.setattr(covariance, "_MAX_DIFFERENCED", 0)
    slopes = watch(monkeypatch, covariance, "differenced_jacobian")
    other = bigglmm.fit("y ~ x + (1 | g)", rows, **options)
    np.testing.assert_allclose([*other.bse, *other.variance.se], [*fit.bse, *fit.variance.se], rtol=3e-3)
    assert [differenced.shape[1] for differenced in slopes] == [1]


def test_under_reml_a_hurdle_is_still_a_logistic_regression():
    fit, rows = fitted("negative_binomial", "hurdle", reml=True)
    zeros = sm.GLM(rows.y == 0, sm.add_constant(rows.x), sm.families.Binomial()).fit()
    np.testing.assert_allclose([fit.params[-2:], fit.bse[-2:]], [zeros.params, zeros.bse], rtol=1e-4)
    assert fit.variance.estimate[0] > fitted("negative_binomial", "hurdle")[0].variance.estimate[0]


@every_model
def test_collapsing_copies_and_samples_change_nothing(name, part, tmp_path, monkeypatch):
    rows, options = laws.drawn(name, part, 6000, groups=4)
    formula = laws.fixed_part(name) + " + (1 | g)"
    apart = bigglmm.fit(formula, rows, **options, control={"collapse": False})
    for j in range(3):
        rows[j::3].to_parquet(tmp_path / f"{j}.parquet")
    monkeypatch.setattr(partitions, "BATCH", 1000)
    others = [bigglmm.fit(formula, tmp_path, **options, control={"collapse": True})]
    shared = {"beta": [], "poisson": ["pop", "zero"], "gamma": ["pop", "zero"], "beta_binomial": ["n", "y"]}
    kinds = rows.assign(zero=rows.y == 0).groupby(["g", "f", "x", *shared.get(name, ["pop", "y"])]).ngroups
    assert others[0].plan["rows"][0] == kinds
    copies = rows.value_counts().rename("copies").reset_index()
    others.append(bigglmm.fit(formula, copies, **options, freq_weights="copies"))
    monkeypatch.setattr(sample, "SAMPLE", 1400)
    monkeypatch.setattr(sample, "ROWS_AN_EFFECT", 10)
    others.append(bigglmm.fit(formula, rows, **options, control={"collapse": False}))
    for other in others:
        assert_same(other, apart, 1e-5)
        assert (other.llf, other.dispersion) == pytest.approx((apart.llf, apart.dispersion), abs=1e-5)


@pytest.mark.parametrize(("name", "part"), [("tweedie", None), ("gamma", "hurdle")])
@may_warn(HeavyTails)
def test_a_variance_weight_divides_the_dispersion(name, part):
    rows, options = laws.drawn(name, part, 1500)
    fit = bigglmm.fit("y ~ x", rows, **options, var_weights="n", control={"collapse": True})
    mu, zeta = np.exp(fit.params.iloc[0] + fit.params["x"] * rows.x), fit.params.iloc[-2] + fit.params.iloc[-1] * rows.x
    columns = (column.to_numpy() for column in (rows.y, mu, rows.n, fit.variance.estimate, zeta))
    assert fit.converged and fit.llf == pytest.approx(laws.log_density(name, part, *columns).sum(), abs=1e-7)


@pytest.mark.parametrize("unit", [1e-6, 1e7])
def test_tweedie_amounts_may_have_any_unit(unit):
    fit, rows = fitted("tweedie")
    other = bigglmm.fit(
        "y ~ x + f + offset(log(pop)) + (1 | g)", rows.assign(y=rows.y * unit), family="tweedie", method="laplace"
    )
    sigma2, phi, p = fit.variance.estimate
    np.testing.assert_allclose(other.variance.estimate, [sigma2, phi * unit ** (2 - p), p], rtol=1e-4)
    np.testing.assert_allclose(other.bse, fit.bse, rtol=1e-3)


def test_tweedie_with_a_fixed_power_is_statsmodels_glm():
    rows, family = laws.drawn("tweedie")[0], sm.families.Tweedie(var_power=1.3)
    theirs = sm.GLM(rows.y, sm.add_constant(rows.x), family).fit(tol=1e-12)
    held = bigglmm.fit("y ~ x", rows, family="tweedie", control={"fixed": {"tweedie": {"power": 1.3}}})
    for fit in (held, bigglmm.fit("y ~ x", rows, family=family)):
        np.testing.assert_allclose([*fit.params, fit.dispersion], [*theirs.params, theirs.scale], rtol=1e-6)
        assert fit.variance.estimate[1] == 1.3
    with refused("power", "[1.01, 1.999]"):
        bigglmm.fit("y ~ x", rows, family="tweedie", control={"fixed": {"family": {"power": 2}}})


@every_model
@may_warn(Overdispersion)
def test_pql_fits_tweedie_with_random_terms_and_names_laplace_for_the_other_families(name, part):
    alone, exact = fitted(name, part, "", method="pql")[0], fitted(name, part, "")[0]
    assert (
        alone.llf == pytest.approx(exact.llf, abs=1e-7) and (abs(alone.params - exact.params) < 1e-4 * exact.bse).all()
    )
    if name != "tweedie":
        with refused('method="laplace"'):
            fitted(name, part, method="pql")
    else:
        fit, exact = fitted(name, method="pql")[0], fitted(name)[0]
        assert fit.converged and (abs(fit.variance.estimate - exact.variance.estimate) < 0.2 * exact.variance.se).all()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["negative_binomial_1", "tweedie", "beta", "beta_binomial"])
def test_the_methods_over_the_sites_agree_with_quadrature(name):
    exact, fit = fitted(name, method="quadrature")[0], fitted(name, method="sml")[0]
    assert (abs(fit.params - exact.params) < 0.1 * exact.bse).all() and fit.llf == pytest.approx(exact.llf, abs=0.05)
    assert len(fit.cross_validate()) == 20


@pytest.mark.slow
@pytest.mark.parametrize("zeros", ["~ 1", "~ f"])
@pytest.mark.parametrize(
    "options", [{"method": "laplace"}, {"method": "quadrature"}, {"method": "laplace", "reml": True}]
)
def test_without_excess_zeros_the_plain_fit_is_on_a_flagged_boundary(zeros, options, tmp_path):
    rows = laws.drawn("poisson", size=900)[0]
    rows["y"] += (rows.y == 0) * (rows.index % 3 == 0)
    formula, options = "y ~ x + offset(log(pop)) + (1 | g)", {"family": "poisson", **options}
    plain = bigglmm.fit(formula, rows, **options)
    with pytest.warns(bigglmm.BigGLMMWarning, match="boundary.*inflate_Intercept.*no excess zeros"):
        fit = bigglmm.fit(formula, rows, **options, zero_inflation=zeros)
    assert fit.converged and fit.params["inflate_Intercept"] == -np.inf and fit.bse[2:].isna().all()
    assert fit.llf == pytest.approx(plain.llf, abs=1e-6) and len(fit.history) < 40
    np.testing.assert_allclose([fit.params[:2], fit.bse[:2]], [plain.params, plain.bse], rtol=1e-4)
    fit.save(tmp_path)
    for kind in ("response", "prob-zero"):
        pd.testing.assert_frame_equal(bigglmm.load(tmp_path).predict(rows, kind), plain.predict(rows, kind), rtol=1e-3)
    assert bigglmm.compare(plain, fit).lr[1] < 1e-5 and fit.profile("sigma2").upper == pytest.approx(
        plain.profile("sigma2").upper, rel=1e-3
    )


@pytest.mark.parametrize("level", "ab")
@may_warn(AliasedColumns, InfiniteCoefficients)
def test_a_level_that_is_all_zeros_or_has_none(level):
    rows, options = laws.drawn("negative_binomial", "hurdle")
    in_level, options = rows.f == level, options | {"hurdle": "~ f"}
    for y, chance in ((rows.y * ~in_level, 1), (rows.y + in_level * (rows.y == 0), 0)):
        fit = bigglmm.fit("y ~ f + x + (1 | g)", rows.assign(y=y), **options)
        assert fit.converged and noted(fit, "boundary", "hurdle_") and np.isfinite(fit.bse["x"])
        shares = np.where(in_level, chance, (y == 0).groupby(rows.f).transform("mean"))
        np.testing.assert_allclose(fit.predict(rows, "prob-zero")["mean"], shares, atol=1e-6)
        assert (fit.predict(rows)["mean"][in_level] < 1e-9).all() == chance and fit.predict(rows)["mean"].notna().all()


@may_warn(FlatCriterion)
def test_without_overdispersion_the_plain_family_is_on_a_flagged_boundary():
    rows = laws.drawn("binomial", sd=0)[0]
    rows["y"] = (rows.n / 2 + rows.x).round()
    for name, plain, value in (("negative_binomial_1", "poisson", 0), ("beta_binomial", "binomial", np.inf)):
        options = {"trials": "n"} if value else {}
        fit, other = (bigglmm.fit("y ~ x", rows, family=family, **options) for family in (name, plain))
        assert (
            fit.converged and fit.variance.boundary[0] and fit.variance.estimate[0] == value and noted(fit, "boundary")
        )
        assert noted(fit, f"are {plain}.".replace("poi", "Poi"))
        np.testing.assert_allclose([*fit.params, *fit.bse, fit.llf], [*other.params, *other.bse, other.llf], atol=1e-6)
    fit = bigglmm.fit("y ~ x", rows.assign(y=rows.y % 2, n=1), family="beta_binomial", trials="n")
    assert noted(fit, "precision") and np.isnan(fit.variance.se[0])


@pytest.mark.parametrize("name", ["negative_binomial", "negative_binomial_1"])
@pytest.mark.parametrize("term", ["", " + (1 | g)"])
def test_positive_counts_heavier_than_the_logarithmic_series_end_on_that_limit(name, term):
    rng, rows = np.random.default_rng(0), laws.drawn("poisson", size=2000)[0]
    rows["y"] = rng.zipf(2.6, 2000) * (rng.random(2000) > 0.4)
    with pytest.warns(bigglmm.BigGLMMWarning, match="boundary"):
        fit = bigglmm.fit(f"y ~ 1{term}", rows, family=name, hurdle="~ 1", method="laplace")
    assert fit.converged and fit.params["Intercept"] == -np.inf and len(fit.history) < 90
    if not term:
        best = optimize.minimize_scalar(lambda p: -stats.logser.logpmf(rows.y[rows.y > 0], p).sum(), bounds=(0.1, 0.99))
        zeros = stats.bernoulli.logpmf(rows.y == 0, (rows.y == 0).mean()).sum()
        assert fit.llf == pytest.approx(zeros - best.fun, abs=2e-3)
        assert fit.predict(rows)["mean"].mean() == pytest.approx(rows.y.mean(), rel=1e-3)
    assert fit.simulate(pd.concat([rows] * 10)).y.mean() == pytest.approx(fit.predict(rows)["mean"].mean(), rel=0.03)


@pytest.mark.parametrize("options", [{"family": "tweedie"}, {"family": "gamma", "link": "log", "hurdle": "~ 1"}])
def test_amounts_with_heavier_tails_than_the_family_draw_a_warning(options):
    rng, rows = np.random.default_rng(0), laws.drawn("gamma", "hurdle", 2000, sd=0)[0]
    assert not noted(bigglmm.fit("y ~ x + f + offset(log(pop))", rows, **options), "Pearson")
    with pytest.warns(bigglmm.BigGLMMWarning, match="heavier tails.*robust="):
        bigglmm.fit(
            "y ~ x", rows.assign(y=(rows.y > 0) * rng.lognormal(0, 1.5, 2000)), **options | {"method": "laplace"}
        )


def test_tweedie_amounts_of_one_size_draw_a_warning():
    rows = laws.drawn("poisson", sd=0)[0]
    with pytest.warns(bigglmm.BigGLMMWarning, match="multiples of one size"):
        bigglmm.fit(laws.fixed_part("poisson"), rows.assign(y=500 * rows.y), family="tweedie")


@pytest.mark.parametrize("part", ["zero_inflation", "hurdle"])
def test_the_zeros_do_not_hide_that_large_counts_are_overdispersed(part):
    rng, rows = np.random.default_rng(0), laws.drawn("poisson")[0]
    rows["y"] = rng.poisson(rng.gamma(200, 5, 400)) * (rng.random(400) > 0.3)
    with pytest.warns(bigglmm.BigGLMMWarning, match="overdispersed"):
        fit = bigglmm.fit("y ~ x", rows, family="poisson", **{part: "~ 1"})
    assert fit.dispersion == pytest.approx(6, rel=0.2) and fit.diagnose().dispersion["ratio"] == pytest.approx(
        fit.dispersion
    )


@pytest.mark.slow
@pytest.mark.parametrize(("name", "part"), [("poisson", "zero_inflation"), ("beta", None), ("tweedie", None)])
@may_warn(EstimatorBiased)
def test_laplace_warns_where_quadrature_would_move_it(name, part):
    rows, options = laws.drawn(name, part, 4000, groups=3000, sd=1)
    fit = bigglmm.fit(laws.fixed_part(name) + " + (1 | g)", rows, **options)
    exact = fit.refine("quadrature")
    assert not noted(exact, "Pearson")
    moves = [
        *(fit.params - exact.params) / exact.bse,
        *(fit.variance.estimate - exact.variance.estimate) / exact.variance.se,
    ]
    assert noted(fit, "biased, by about", "quadrature") == (np.abs(moves).max() > 0.25)
    assert not noted(fitted(name, part)[0], "biased")


@pytest.mark.slow
@may_warn(EstimatorBiased, FlatCriterion)
def test_a_mixture_whose_approximation_has_a_pole_is_tempered_and_says_so():
    model = generate(555, "further")
    with pytest.warns(bigglmm.BigGLMMWarning, match="tempered"):
        assert bigglmm.fit(model.formula, model.rows, method="laplace", **model.options).converged


@pytest.mark.parametrize(
    ("family", "value", "words"),
    [
        ("beta", 0, ["beta_binomial"]),
        ("beta", 1.5, ["gamma"]),
        ("beta_binomial", 0.5, ["'beta'"]),
        ("tweedie", -2, ["gaussian"]),
        ("gamma", 0, ["tweedie", "hurdle"]),
        ("negative_binomial_1", 2.5, ["tweedie"]),
    ],
)
def test_a_response_out_of_range_is_refused_with_a_family_that_takes_it(family, value, words):
    rows, options = laws.drawn(family)
    with refused(f"the value {value},", *words):
        bigglmm.fit("y ~ x", rows.assign(y=np.where(rows.index == 7, value, rows.y)), **options)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"zero_inflation": "~ x", "hurdle": "~ 1"}, ["Keep one"]),
        ({"zero_inflation": True}, ["~ 1"]),
        ({"zero_inflation": "y ~ x"}, ["no response"]),
        ({"zero_inflation": "~ 0"}, ["no terms"]),
        ({"hurdle": "~ (1 | g)"}, ["fixed terms only"]),
        ({"hurdle": "~ offset(x)"}, ["fixed terms only"]),
        ({"hurdle": "~ y"}, ["response"]),
        ({"hurdle": "~ absent"}, ["absent"]),
        ({"hurdle": "~ 1", "var_weights": "n"}, ["freq_weights"]),
        ({"zero_inflation": "~ 1", "family": "gamma"}, ["hurdle="]),
        ({"hurdle": "~ 1", "family": "tweedie"}, ["poisson", "gamma"]),
        ({"hurdle": "~ 1", "method": "sml"}, ["laplace, quadrature"]),
        ({"family": "beta_binomial"}, ["trials="]),
    ],
)
def test_options_that_make_no_sense_are_refused_by_fit_and_by_check(options, words):
    arguments = "y ~ x + (1 | g)", laws.drawn("poisson", "hurdle")[0]
    options = {"family": "poisson", "method": "laplace"} | options
    with refused(*words):
        bigglmm.fit(*arguments, **options)
    assert any(words[0] in problem for problem in bigglmm.check(*arguments, **options).problems)


@pytest.mark.slow
def test_robust_errors_are_statsmodels():
    rows = laws.drawn("poisson", "zero_inflation")[0]
    fit, X = bigglmm.fit("y ~ x", rows, family="poisson", zero_inflation="~ x", robust="g"), sm.add_constant(rows.x)
    theirs = sm.ZeroInflatedPoisson(rows.y, X, X)
    at = np.roll(fit.params.to_numpy(), 2)
    bread, scores = np.linalg.inv(dense.hessian(theirs.loglike, at, 1e-3)), pd.DataFrame(theirs.score_obs(at))
    sums = scores.groupby(rows.g).sum().to_numpy() @ bread
    np.testing.assert_allclose(np.roll(fit.bse, 2) ** 2, (sums**2).sum(0) * 20 / 19 * 399 / 396, rtol=1e-3)


@pytest.mark.slow
def test_further_families_can_be_compared_profiled_and_bootstrapped():
    fit, rows = fitted("negative_binomial", "zero_inflation")
    formula, options = laws.fixed_part("poisson") + " + (1 | g)", {"family": "negative_binomial", "method": "laplace"}
    plain, constant, hurdle = (
        bigglmm.fit(formula, rows, **options, **more) for more in ({}, {"zero_inflation": "~ 1"}, {"hurdle": "~ x"})
    )
    table = bigglmm.compare(plain, constant, fit, hurdle)
    np.testing.assert_allclose(table.pvalue, [np.nan, chi2.sf(table.lr[1], 1) / 2, chi2.sf(table.lr[2], 1), np.nan])
    assert list(table.family[1:]) == ["zero-inflated negative_binomial"] * 2 + ["negative_binomial with a hurdle"]
    profile = hurdle.profile("hurdle_x")
    np.testing.assert_allclose([profile.lower, profile.upper], hurdle.conf_int().loc["hurdle_x"], atol=0.02)
    for one in (hurdle, fitted("beta")[0], fitted("beta_binomial")[0]):
        assert 0.6 < (one.bootstrap(30).se / one.bse).median() < 1.4
    with refused("zero_inflation"):
        fit.sample()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "part"), [("negative_binomial_1", "zero_inflation"), ("beta", None), ("tweedie", None)]
)
def test_the_command_a_pipeline_and_a_cluster_give_the_same_fit(name, part, tmp_path):
    rows, options = laws.drawn(name, part)
    rows.to_parquet(tmp_path / "rows.parquet")
    lattice().sub(1).to_csv(tmp_path / "edges.csv", index=False)
    options |= {
        "formula": "y ~ x + leroux(g)",
        "data": str(tmp_path / "rows.parquet"),
        "graph": str(tmp_path / "edges.csv"),
    }
    fit = bigglmm.fit(**options)
    done = command(
        "fit", *flags({key.replace("_", "-"): value for key, value in options.items()}), "--out", tmp_path / "fit"
    )
    assert done.returncode == 0 and name in (tmp_path / "fit" / "report.html").read_text(), done.stderr
    piped = bigglmm.run({"out": str(tmp_path / "out"), "models": {"a": options}})["a"]
    with local_cluster() as client:
        clustered = bigglmm.fit(**options, client=client)
        pd.testing.assert_frame_equal(clustered.margins("x"), fit.margins("x"))
    for other in (bigglmm.load(tmp_path / "fit"), piped, clustered):
        assert_same(other, fit)
        pd.testing.assert_frame_equal(other.predict(rows), fit.predict(rows))
