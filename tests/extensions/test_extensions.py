"""A new family and a new structure, each one file, work throughout once they are registered."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import bigglmm
from bigglmm import covariance as effects
from bigglmm import families
from tests.covariance import test_structures as structures
from tests.extensions.proper import Proper
from tests.extensions.student import Student
from tests.families import test_families as family_contract
from tests.helpers import refused

SIDE = 5
GRID = np.arange(SIDE * SIDE).reshape(SIDE, SIDE)
EDGES = pd.DataFrame(
    {"from": np.append(GRID[:-1], GRID[:, :-1]), "to": np.append(GRID[1:], GRID[:, 1:])},
)
W = np.zeros((SIDE**2, SIDE**2))
W[EDGES["from"], EDGES["to"]] = W[EDGES["to"], EDGES["from"]] = 1
FORMULA = "y ~ x + proper(area, weighted=False)"


@pytest.fixture(autouse=True)
def registered():
    families.register(Student)
    effects.register(Proper)
    yield
    del families.FAMILIES["student"], effects.STRUCTURES["proper"]


@pytest.fixture(scope="module")
def rows():
    rng, area = np.random.default_rng(2), np.repeat(np.arange(SIDE**2), 16)
    root = np.linalg.cholesky(8 * np.linalg.inv(4 * np.eye(SIDE**2) - W))  # unlike eigenvectors, the same everywhere
    b, x = root @ rng.normal(size=SIDE**2), rng.normal(size=400)
    return pd.DataFrame({"area": area, "x": x, "y": 10 + x + b[area] + 2 * rng.standard_t(4, 400)})


def fitted(rows, formula=FORMULA, method="laplace"):
    return bigglmm.fit(formula, rows, family="student", graph=EDGES if "proper" in formula else None, method=method)


def dense_laplace(rows, intercept, slope, sigma2, alpha, scale2, nu):
    """The likelihood, and the least of the rows' observed weights."""
    Q, Z = (4 * np.eye(SIDE**2) - alpha * W) / sigma2, np.eye(SIDE**2)[rows.area]
    left = (rows.y - intercept - slope * rows.x).to_numpy()

    def curvature(b):
        squares = (left - Z @ b) ** 2
        return (nu + 1) * (nu * scale2 - squares) / (nu * scale2 + squares) ** 2

    def score(b):
        r = left - Z @ b
        return Z.T @ ((nu + 1) * r / (nu * scale2 + r * r)) - Q @ b

    b = optimize.root(score, Z.T @ left / 20, jac=lambda b: -Q - np.diag(Z.T @ curvature(b)), tol=1e-13).x
    logdet = np.linalg.slogdet(Q + np.diag(Z.T @ curvature(b)))[1] - np.linalg.slogdet(Q)[1]
    return stats.t.logpdf(left, nu, Z @ b, scale2**0.5).sum() - (b @ Q @ b + logdet) / 2, curvature(b).min()


def test_the_fit_is_the_maximum_of_a_dense_likelihood(rows):
    fit = fitted(rows)
    assert list(fit.variance.parameter) == ["sigma2", "alpha", "scale2", "nu"] and not fit.variance.boundary.any()
    z, se = np.append(fit.params, fit.variance.estimate), np.append(fit.bse, fit.variance.se)
    llf, least = dense_laplace(rows, *z)
    assert fit.converged and least < 0 and fit.llf == pytest.approx(llf, abs=1e-7)
    slopes = [dense_laplace(rows, *z + h)[0] - dense_laplace(rows, *z - h)[0] for h in np.diag(1e-4 * se)]
    assert np.abs(slopes).max() / 2e-4 < 1e-3


@pytest.mark.parametrize("method", ["pql", "la2b"])
def test_other_methods_come_near(rows, method):
    fit, other = fitted(rows), fitted(rows, method=method)
    assert other.converged and (abs(other.params - fit.params) < 0.2 * fit.bse).all()
    assert (abs(other.variance.estimate - fit.variance.estimate) < 0.5 * fit.variance.se).all()


def test_predict_compare_save_and_load(rows, tmp_path):
    fit, smaller = fitted(rows), fitted(rows, "y ~ x + (1 | area)")
    mean = fit.params["Intercept"] + fit.params["x"] * rows.x + fit.ranef().estimate.to_numpy()[rows.area]
    np.testing.assert_allclose(fit.predict(rows)["mean"], mean)
    halved = stats.chi2.sf(2 * (fit.llf - smaller.llf), 1) / 2
    assert bigglmm.compare(smaller, fit).pvalue[1] == pytest.approx(halved)
    fit.save(tmp_path / "fit")
    loaded = bigglmm.load(tmp_path / "fit")
    pd.testing.assert_frame_equal(loaded.predict(rows), fit.predict(rows))
    pd.testing.assert_frame_equal(loaded.simulate(rows, seed=1), fit.simulate(rows, seed=1))
    assert "proper(area)" in str(loaded.summary()) and "student" in str(loaded.summary())


def test_the_parser_learns_the_structure(rows):
    with refused("weighted"):
        fitted(rows, "y ~ proper(area, weighted=2)")
    with refused("'proper'"):
        fitted(rows, "y ~ propper(area)")


def test_both_keep_their_contracts():
    for check in family_contract.CONTRACT:
        check(("student", "identity"))
    structures.test_every_registered_structure_keeps_the_contract("proper")
