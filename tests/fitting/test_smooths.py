"""Smooths: whole fits against dense algebra, what is reported of them, and what must not change them."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg

import bigglmm
from bigglmm import Control, limits
from bigglmm.api.result import solution_of
from bigglmm.design import quantiles
from bigglmm.design import sorting as grouping
from bigglmm.estimators.laplace.likelihood import WarmStartedLaplace
from bigglmm.findings.columns import AliasedColumns
from bigglmm.findings.convergence import NotConverged
from bigglmm.findings.inference import FlatCriterion, Overdispersion
from bigglmm.findings.prediction import SmoothExtrapolated
from bigglmm.findings.terms import CrowdedInterval, LevelMeansMissing, TooFewKnots
from bigglmm.fitting.reopening import reopen
from bigglmm.inference.curves import curves
from bigglmm.io.rows import partitions
from bigglmm.passes import passes, sample, tables
from bigglmm.runtime import open_executor
from tests import dense
from tests.helpers import assert_same, command, lattice, linear, may_warn, noted, refused, study
from tests.servers import local_cluster


def bent(n=500, seed=0):
    rng, rows = np.random.default_rng(seed), study(n, seed)
    rows["u"], rows["v"], rows["k"] = rng.random(n), rng.gamma(3, size=n), rng.integers(1, 4, n)
    curve = np.sin(2 * np.pi * rows.u + (rows.g == "b")) * (1 + 0.3 * rows.x) + np.log(rows.v) * rows.u
    rows["w"], rows["y"] = rows.w + curve, rng.poisson(rows["pop"] * np.exp(curve / 2 + rows.level / 3))
    return rows.assign(z=rows.y * (rng.random(n) > 0.2))


ROWS = bent()
WHOLE = 'y ~ g + s(u, by=g, k=6) + te(v, east, k=[4, 3]) + s(north, bs="ps", by=x, k=5) + offset(log(pop)) + (1 | area)'


def columns(term, at):
    """The dense basis of a term at some rows, and its penalties."""
    if term == "te(u, v, k=[5, 4])":
        (a, A), (b, B) = dense.spline("cr", ROWS.u, 5), dense.spline("cr", ROWS.v, 4)
        return linalg.khatri_rao(a(at.u).T, b(at.v).T).T, [np.kron(A, np.eye(4)), np.kron(np.eye(5), B)]
    bs = next((name for name in ("ps", "cc") if name in term), "cr")
    basis, S = dense.spline(bs, ROWS.u, 7, [0, 1] if bs == "cc" else None)
    if "by=g" in term:
        return linalg.khatri_rao(dense.indicators(at.g, list("abc")).T, basis(at.u).T).T, [
            np.kron(np.diag(e), S) for e in np.eye(3)
        ]
    return np.column_stack([at.x**0, basis(at.u) * at[["x"]].to_numpy()]) if "by=x" in term else basis(at.u), [
        np.pad(S, ("by=x" in term, 0))
    ]


@pytest.mark.parametrize(
    "term",
    [
        "s(u, k=7)",
        's(u, k=7, bs="ps")',
        's(u, k=7, bs="cc", period=[0, 1])',
        "g + s(u, k=7, by=g)",
        "s(u, k=7, by=x)",
        "te(u, v, k=[5, 4])",
    ],
)
@may_warn(SmoothExtrapolated)
def test_a_fit_is_the_dense_reml_fit(term):
    y = (ROWS.w + np.cos(ROWS.v / 2)).to_numpy()  # bent in both, as the dense search cannot reach a boundary
    fit, (X, penalties) = linear(f"w ~ {term}", ROWS.assign(w=y), reml=True), columns(term, ROWS)
    penalties = [S / S.max() for S in penalties]
    rank = np.linalg.matrix_rank(sum(penalties), 1e-10)

    def solved(logs):
        S = np.tensordot(np.exp(logs), penalties, 1)
        beta = np.linalg.solve(H := X.T @ X + S, X.T @ y)
        phi = (y @ y - beta @ X.T @ y) / (left := len(y) - len(S) + rank)
        value = np.log(np.linalg.eigvalsh(S)[-rank:]).sum() - np.linalg.slogdet(H)[1] - left * np.log(phi)
        return value / 2, beta, phi * np.linalg.inv(H), np.linalg.solve(H, X.T @ X).trace()

    _, beta, covariance, edf = solved(dense.maximum(lambda logs: solved(logs)[0], np.ones(len(penalties)))[0])
    new = ROWS[:40].assign(u=np.linspace(-0.5, 1.5, 40))
    found, N = fit.predict(new), columns(term, new)[0]
    np.testing.assert_allclose(found["mean"], N @ beta, atol=2e-4)
    np.testing.assert_allclose(found["se"] ** 2, (N @ covariance * N).sum(1), rtol=1e-3)
    assert fit.edf.sum() == pytest.approx(edf - (3 if "by=g" in term else 1), abs=1e-3)


@pytest.mark.parametrize("reml", [False, True])
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (WHOLE, {"family": "negative_binomial"}),
        ("z ~ s(u) + exponential(east, north) + (x | h)", {"family": "poisson", "zero_inflation": "~ x + g"}),
        ("y ~ s(u, k=5) + bym2(area):ar1(t) + icar(area):rw2(t)", {"family": "poisson", "graph": lattice()}),
    ],
)
@may_warn(NotConverged)
def test_gradients_are_those_of_the_criterion(formula, options, reml):
    fit = bigglmm.fit(formula, ROWS, method="laplace", reml=reml, control={"max_iter": 2}, **options)
    with open_executor() as executor:
        problem, x = reopen(fit._solution, bigglmm.Source(ROWS), Control(), executor), fit._solution.coef
        likelihood = WarmStartedLaplace(problem, x)
        z = likelihood.pack(x, problem.space.start * 0.9 + 0.01)
        slopes = dense.gradient(lambda at: likelihood(at).value, z, 1e-6)
        np.testing.assert_allclose(likelihood(z).gradient, slopes, rtol=1e-4, atol=1e-4)


def whole(data=ROWS, **options):
    return bigglmm.fit(WHOLE, data, **{"family": "poisson", "method": "pql", "reml": True} | options)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["pql", "laplace"])
def test_what_spares_a_large_fit_does_not_change_it(method, monkeypatch, tmp_path):
    rows = bent(3000)
    plain = whole(rows, method=method)
    for part in range(3):
        rows[part::3].to_parquet(tmp_path / f"{part}.parquet")
    small = [(partitions, "BATCH", 700), (passes, "MANY_CELLS", 0), (tables, "_LONG", 1), (tables, "_DENSE_CELLS", 50)]
    small += [
        (tables, "_MARGIN_CELLS", 50),
        (grouping, "MIN_CELLS", 0),
        (grouping, "LEVELS_A_COLUMN", 0),
        (grouping, "_NEAR", 0),
    ]
    small += [(sample, "SAMPLE", 700), (sample, "ROWS_AN_EFFECT", 1), (quantiles, "_MAX_DISTINCT", 100)]
    for change in small:
        monkeypatch.setattr(*change)
    assert_same(whole(tmp_path, method=method), plain, 1e-5)


@pytest.mark.slow
@may_warn(Overdispersion, TooFewKnots)
def test_plans_weights_clusters_and_iterative_solves_agree(monkeypatch):
    plain = whole()
    assert_same(whole(blocks="support"), plain, 1e-5)
    assert_same(whole(freq_weights="k"), whole(ROWS.loc[ROWS.index.repeat(ROWS.k)]))
    with local_cluster(2) as client:
        assert_same(there := whole(client=client), plain)
        pd.testing.assert_frame_equal(there.predict(), plain.predict())
    formula = "y ~ s(u) + (1 | area) + (1 | h)"
    exact = bigglmm.fit(formula, ROWS, family="poisson", method="pql")
    monkeypatch.setattr(limits, "DIRECT_WORK", 0)
    rough = bigglmm.fit(formula, ROWS, family="poisson", method="pql")
    assert rough.edf.iloc[0] == pytest.approx(exact.edf.iloc[0], abs=0.02)


def test_units_and_dates_do_not_matter():
    rows = ROWS.assign(u=(ROWS.u * 300).round())
    plain = linear("w ~ s(u) + s(v, by=x)", rows, reml=True)
    rows = rows.assign(u=np.datetime64("2020-01-01") + rows.u.astype(int).to_numpy(), v=rows.v * 1e-7, x=rows.x * 1e6)
    other = linear("w ~ s(u) + s(v, by=x)", rows, reml=True)
    pd.testing.assert_frame_equal(other.predict(), plain.predict(), atol=1e-5)
    assert other.plot.smooth("u").lines[0].get_xdata()[0] == rows.u.min()


def test_the_curve_is_centred_and_its_line_is_that_of_least_squares():
    known = {"s(v)": {"sigma2": 0.1}, "family": {"dispersion": 1.5}}  # so that the band is a normal one
    fit = linear("w ~ s(v, k=6)", ROWS, reml=True, control={"fixed": known})
    np.testing.assert_allclose(np.polyfit(ROWS.v - ROWS.v.mean(), fit.predict()["mean"], 1), fit.params[::-1])
    ax = fit.plot.smooth()
    x, curve = ax.lines[0].get_data()
    predicted = fit.predict(pd.DataFrame({"v": x}))
    np.testing.assert_allclose(curve + fit.params["Intercept"], predicted["mean"], atol=1e-9)
    highest = ax.collections[0].get_paths()[0].vertices[:, 1].max()
    assert highest == pytest.approx((curve + 1.959964 * np.sqrt(predicted.se**2 - fit.bse["Intercept"] ** 2)).max())


def test_a_surface_and_a_varying_coefficient_are_drawn_whole():
    fit = linear("w ~ te(u, v) + s(east, by=x)", ROWS, reml=True)
    corner = ROWS[:2].assign(u=ROWS.u.min(), v=ROWS.v.max(), east=ROWS.east.min(), x=[0, 1])
    low, high = fit.predict(corner)["mean"]
    assert fit.plot.smooth("te(u,v)").collections[0].get_array()[-1, 0] == pytest.approx(low - fit.params["Intercept"])
    assert fit.plot.smooth("s(east):x").lines[0].get_ydata()[0] == pytest.approx(high - low)
    with refused("several smooths"):
        fit.plot.smooth()


@may_warn(SmoothExtrapolated)
def test_smooths_are_part_of_the_fixed_model():
    fit = whole()
    assert list(fit.ranef().index) == list(range(1, 26))
    effects = fit.predict(ROWS, kind="link")["mean"] - fit.predict(ROWS, kind="link", random=False)["mean"]
    np.testing.assert_allclose(effects, fit.ranef().estimate[ROWS.area])
    typical = pd.DataFrame({"g": list("abc")}).assign(**ROWS[["u", "v", "east", "north", "x", "pop"]].mean())
    expected = fit.predict(typical, kind="link", random=False)
    np.testing.assert_allclose(fit.means("g")[["estimate", "se"]], expected[["mean", "se"]])
    for name in ("u", "v", "east", "x"):
        up, down = (fit.predict(ROWS.assign(**{name: ROWS[name] + h}))["mean"].mean() for h in (1e-6, -1e-6))
        assert fit.margins(name).estimate.iloc[0] == pytest.approx((up - down) / 2e-6, rel=1e-5)


def test_a_margin_has_the_curves_error():
    fit, (X, _) = (
        linear("w ~ s(u, k=7)", ROWS, control={"fixed": {"s(u)": {"sigma2": 1e9}}}),
        columns("s(u, k=7)", ROWS),
    )
    slope = dense.gradient(lambda h: columns("s(u, k=7)", ROWS.assign(u=ROWS.u + h))[0].mean(0), np.zeros(1))[0]
    expected = fit.variance.estimate.iloc[-1] * slope @ np.linalg.solve(X.T @ X, slope)
    assert fit.margins("u").se.iloc[0] ** 2 == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(
    ("term", "wave", "larger"),
    [
        ("s(u, k={})", "sin(25 * u)", 30),
        ("te(u, v, k={})", "sin(16 * u) * cos(v)", 14),
        ("s(t, k={})", "cos(2 * t)", 8),
    ],
)
@may_warn(TooFewKnots)
def test_too_few_knots_draw_a_warning(term, wave, larger):
    rows = bent(3000)
    rows["w"] = rows.eval(wave) + np.random.default_rng(1).normal(0, 0.7, len(rows))
    assert noted(linear(f"w ~ {term.format(4)}", rows), "k=4 seems too small")
    assert not noted(linear(f"w ~ {term.format(larger)}", rows), "too small")


@pytest.mark.slow
@may_warn(TooFewKnots)
def test_noise_draws_no_such_warning_and_unmodelled_clusters_seldom_do():
    warned = 0
    for seed in range(30):
        rng = np.random.default_rng(seed)
        u, day = rng.random(100), rng.integers(0, 100, 2000)
        rows = pd.DataFrame({"u": u[day], "y": rng.poisson(np.exp(u + rng.normal(0, 0.3, 100))[day])})
        assert not noted(
            bigglmm.fit("y ~ s(u, k=30)", rows.assign(y=rng.poisson(np.exp(u[day]))), family="poisson"), "k=30"
        )
        warned += noted(bigglmm.fit("y ~ s(u, k=30)", rows, family="quasipoisson"), "k=30")
    assert warned <= 3


@may_warn(AliasedColumns, LevelMeansMissing)
def test_a_doubtful_smooth_draws_a_note_and_an_impossible_one_is_refused():
    assert noted(linear("w ~ s(u, by=g)", ROWS), "Add g")
    assert noted(linear("w ~ u + s(u)", ROWS), "aliased", "s(u)[linear]")
    assert noted(linear('w ~ s(v, bs="cc", period=[0, 2])', ROWS), "wrap round")
    with pytest.warns(bigglmm.BigGLMMWarning, match="1 rows lie outside the range of s"):
        linear("w ~ s(u)", ROWS).predict(pd.DataFrame({"u": [0.5, 2]}))
    for formula, options, words in [
        ("w ~ s(t, k=10)", {}, ["only 8 distinct", "k=8"]),
        ("w ~ s(g)", {}, ["text"]),
        ("w ~ s(u, by=C(v))", {}, ["500 curves"]),
        ("w ~ s(u) + (1 | h)", {"robust": "h"}, ["cr(x"]),
        ("w ~ s(u) + (1 | h)", {"method": "quadrature"}, ["quadrature"]),
        ("w ~ s(exp(v * 9))", {}, ["all but coincide", "logarithm"]),
    ]:
        with refused(*words):
            linear(formula, ROWS, **options)


@pytest.mark.slow
@may_warn(Overdispersion)
def test_a_fit_with_smooths_can_be_compared_profiled_bootstrapped_and_refined():
    small, large = (
        bigglmm.fit(f"y ~ {term} + (1 | area)", ROWS, family="poisson", method="laplace") for term in ("u", "s(u)")
    )
    table = bigglmm.compare(small, large)
    assert table["lr_df"].iloc[1] == 1 and table["pvalue"].iloc[1] < 1e-6
    profile = large.profile(("s(u)", "sigma2"))
    assert profile.lower < large.variance.estimate.iloc[1] < profile.upper
    np.testing.assert_allclose(large.bootstrap(40).se.iloc[1], large.bse.iloc[1], rtol=0.4)
    np.testing.assert_allclose(large.refine("sml").params, large.params, atol=0.01)
    assert len(large.diagnose().table) == 25


@pytest.mark.slow
def test_the_command_stores_reports_and_predicts(tmp_path):
    ROWS.to_parquet(tmp_path / "rows.parquet")
    done = command(
        "fit", WHOLE, "rows.parquet", "--family=poisson", "--method=pql", "--reml", "--out=fit", cwd=tmp_path
    )
    fit, loaded = whole(), bigglmm.load(tmp_path / "fit")
    assert "P>chi2" in done.stdout and "The surface te(v, east)" in (tmp_path / "fit" / "report.html").read_text()
    np.testing.assert_allclose(pd.read_csv(tmp_path / "fit" / "smooths.csv").edf, fit.edf)
    pd.testing.assert_frame_equal(loaded.predict(ROWS), fit.predict(ROWS))
    assert_same(loaded.refine("laplace", data=ROWS), whole(method="laplace"), 1e-4)
    linear("w ~ x", ROWS).save(tmp_path / "fit")
    assert not (tmp_path / "fit" / "smooths.csv").exists()


@pytest.mark.parametrize("method", ["pql", "laplace"])
@may_warn(TooFewKnots)
def test_ripples_are_found_beyond_a_fall_in_the_likelihood(method):
    rng = np.random.default_rng(3)
    rows = pd.DataFrame(rng.random((500, 2)), columns=["u", "v"])
    rows["w"] = 0.7 * np.sin(45 * rows.u) + 0.7 * np.cos(50 * rows.v) + rng.normal(size=len(rows))
    formula = "w ~ s(u, k=35) + s(v, k=35)"
    fit = linear(formula, rows, reml=True, method=method)
    rough = linear(formula, rows, reml=True, control=Control(start={f"s({x})": {"sigma2": 1e3} for x in "uv"}))
    held = linear(formula, rows, reml=True, control=Control(fixed={f"s({x})": {"sigma2": 1} for x in "uv"}))
    straight = linear("w ~ u + v", rows, reml=True)
    assert held.llf < straight.llf < fit.llf - 10
    assert fit.llf == pytest.approx(rough.llf, abs=1e-6) and fit.edf.min() > 18


@pytest.mark.parametrize("bs", ["cr", "ps"])
@may_warn(CrowdedInterval, TooFewKnots)
def test_a_skewed_covariate_hides_no_misfit(bs):
    for seed in range(4):
        rng = np.random.default_rng(seed)
        x = rng.lognormal(0, 2, 3000)
        rows = pd.DataFrame({"x": x, "w": np.sin(4 * np.log(x)) + rng.normal(size=3000)})
        assert noted(linear(f'w ~ s(x, bs="{bs}", k=10)', rows, reml=True), "seems too small")
        assert not noted(linear(f'w ~ s(log(x), bs="{bs}", k=40)', rows, reml=True), "seems too small")


@pytest.mark.slow
@pytest.mark.parametrize(("far", "seed"), [(99, 0), (999, 2), (9999, 0)])
@may_warn(CrowdedInterval, FlatCriterion, Overdispersion, TooFewKnots)
def test_a_far_outlier_is_fitted_by_the_default_basis_and_named_with_a_p_spline(far, seed):
    rng = np.random.default_rng(seed)
    x = np.append(10 * rng.random(999), far)
    rows = pd.DataFrame({"x": x, "y": rng.poisson(np.exp(1 + np.sin(x))) * (x < 99)})
    assert bigglmm.fit("y ~ s(x)", rows, family="poisson", reml=True).edf.iloc[0] > 6

    def summary(data, options):
        return " ".join(str(bigglmm.fit('y ~ s(x, bs="ps")', data, family="poisson", **options).summary()).split())

    for options in ({"method": "pql"}, {"method": "pql", "reml": True}, {"method": "laplace"}):
        assert "far outlier" not in summary(rows[:-1], options)
        if far > 99 and "reml" in options:  # the information is singular to rounding
            with refused("far outlier"):
                summary(rows, options)
        else:
            assert "far outlier" in summary(rows, options)


@may_warn(CrowdedInterval)
def test_a_p_spline_with_nearly_all_its_rows_in_one_interval_warns():
    rows = ROWS.assign(far=np.where(np.arange(len(ROWS)) < 5, 30 + np.arange(len(ROWS)), ROWS.u))
    assert noted(linear('w ~ s(far, bs="ps")', rows), "one of the equal intervals")
    for formula in ('w ~ s(u, bs="ps")', "w ~ s(far)"):
        assert not noted(linear(formula, rows), "one of the equal intervals")


def test_the_ends_of_a_cycle_and_of_a_level():
    rows = ROWS.assign(month=np.arange(len(ROWS)) % 12 + 1, u=np.where(ROWS.g == "b", ROWS.u / 3, ROWS.u))
    assert noted(linear('w ~ s(month, bs="cc", k=5)', rows), "period=[0.5, 12.5]")
    assert not noted(linear('w ~ s(month, bs="cc", k=5, period=[0, 12])', rows), "took a cycle")
    fit = linear("w ~ g + s(u, by=g)", rows)
    with pytest.warns(bigglmm.BigGLMMWarning, match="1 rows lie beyond the rows of their own level"):
        fit.predict(pd.DataFrame({"g": ["a", "b", "b"], "u": [0.8, 0.8, 0.3]}))
    assert 1 / 3 < fit.plot.smooth("s(u):g[b]").lines[0].get_xdata().max() < 0.5


def test_terms_are_tested_whole():
    rng = np.random.default_rng(0)
    rows = ROWS.assign(w=np.cos(2 * np.pi * ROWS.u) + rng.normal(size=len(ROWS)))
    fit = linear("w ~ g + s(u) + s(log(v))", rows, reml=True)
    table = fit.wald_test_terms().table
    assert list(table.index) == ["Intercept", "g", "s(u)", "s(log(v))"]
    assert table.pvalue["s(u)"] < 1e-20 and fit.pvalues["s(u)[linear]"] > 1e-3
    assert fit.plot.smooth("v").get_xlabel() == "log(v)"


def test_what_the_band_adds_is_the_change_over_a_standard_error_of_the_smoothness():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"x": (x := rng.random(300)), "y": np.sin(6 * x) + rng.normal(0, 0.5, 300)})
    fit = bigglmm.fit("y ~ s(x)", rows, family="gaussian", reml=True)
    (sigma2, dispersion), se = fit.variance["estimate"], fit.variance["se"][0]

    def curve(h):
        fixed = {"s(x)": {"sigma2": sigma2 + h * se}, "family": {"dispersion": dispersion}}
        return curves(
            solution_of(bigglmm.fit("y ~ s(x)", rows, family="gaussian", reml=True, control={"fixed": fixed}))
        )[0]

    (fitted_curve,), low, high = curves(solution_of(fit)), curve(-1e-3), curve(1e-3)
    moved = (high.coefficients - low.coefficients) / 2e-3
    np.testing.assert_allclose(fitted_curve.smoothing_covariance, 2 * np.outer(moved, moved), rtol=1e-3, atol=1e-9)
    np.testing.assert_allclose(
        fitted_curve.covariance_changes[0], (high.covariance - low.covariance) / 2e-3, rtol=1e-3, atol=1e-8
    )
    assert not low.smoothing_covariance.any()
