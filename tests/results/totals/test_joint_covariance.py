"""Forms and draws of the joint covariance, and the variance of sums over new levels, against dense algebra."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import bigglmm
from bigglmm import limits
from bigglmm.api.result import solution_of
from bigglmm.covariance.joint import draw_given, variances_given
from bigglmm.findings.estimators import EstimatorBiased
from bigglmm.findings.inference import Overdispersion
from bigglmm.kernels.row_sums import add_linear_forms, sum_rows_by_level, sum_rows_in_table
from bigglmm.results.terms import term_theta
from bigglmm.system import normal_draws
from tests.helpers import lattice, may_warn, study


def solved(terms, **options):
    """The solution of a model of `study`. What it says of the model's fit is beside the point."""
    graph = lattice() if "car(" in terms or "bym2" in terms or "leroux" in terms else None
    with may_warn(Overdispersion, EstimatorBiased):
        arguments = {"family": "poisson", "method": "pql", "graph": graph} | options
        return solution_of(bigglmm.fit(f"y ~ x + offset(log(pop)) + {terms}", study(), **arguments))


MODELS = [
    ("(x | h)", {}),
    ("(1 | h)", {"method": "quadrature"}),
    ("bym2(area) + rw1(t) + s(level, k=5)", {}),
    ("icar(area) * rw1(t)", {}),
    ("ar1(t, by=h)", {}),
    ("exponential(east, north) + (1 | h)", {}),
    ("g", {"robust": "h"}),
]


@pytest.mark.parametrize(("terms", "options"), MODELS, ids=[terms for terms, _ in MODELS])
def test_forms_and_draws_have_the_joint_covariance(terms, options, monkeypatch):
    solution = solved(terms, **options)
    size = len(solution.coef)
    covariance = solution.posterior.times(np.eye(size))
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(200, size)) * (rng.random((200, size)) < rng.choice([1, 2, 10], (200, 1)) / size)
    exact = np.einsum("ij,ij->i", rows @ covariance, rows)
    for count in (5, 200):  # few are solved for one by one
        forms = solution.posterior.quadratic_forms(sparse.csr_matrix(rows[:count]))
        np.testing.assert_allclose(forms, exact[:count], rtol=1e-6, atol=1e-12)
    for most_dense in (0, size):
        monkeypatch.setattr(normal_draws, "_MAX_DENSE", most_dense)
        draws = solution.posterior.sampler()(rng, 1500)
        np.testing.assert_allclose((rows @ draws).std(axis=1), np.sqrt(exact), rtol=0.08, atol=1e-5)


def test_conjugate_gradients_give_forms_and_draws_too(monkeypatch):
    monkeypatch.setattr(limits, "DIRECT_WORK", 0)
    monkeypatch.setattr(normal_draws, "_MAX_DENSE", 0)
    solution = solved("(1 | h) + (1 | area) + (1 | t)")
    assert solution.factored.system.is_iterative
    rng = np.random.default_rng(0)
    rows = np.vstack([np.eye(len(solution.coef)), rng.random((50, len(solution.coef)))])
    exact = np.einsum("ij,ji->i", rows, solution.posterior.times(rows.T.copy()))
    np.testing.assert_allclose(solution.posterior.quadratic_forms(sparse.csr_matrix(rows)), exact, rtol=1e-4)
    np.testing.assert_allclose((rows @ solution.posterior.sampler()(rng, 1500)).std(axis=1), exact**0.5, rtol=0.08)


@pytest.mark.parametrize(
    "term", ["ar1(t)", "rw2(t)", "ar1(t, by=h)", "leroux(area):rw1(t)", "icar(area):ar1(t)", "exponential(east, north)"]
)
def test_sums_over_new_levels_have_the_variance_of_their_draws(term):
    solution = solved(term)
    structure, theta = solution.model.structures[0], term_theta(solution, 0)
    new = pd.DataFrame({"t": [8, 9, 11, 8, 9, -2], "area": [1, 1, 1, 2, 7, 7], "h": [0, 0, 0, 1, 99, 99]})
    new["east"], new["north"] = [-1, -1.2, 2.5, 2.6, 6, 0.5], [0, 0.1, 2.5, 2.5, 6, 0.5]
    new = new[list(structure.term.key_columns)].drop_duplicates()
    levels = tuple(new[name].to_numpy() for name in new)
    amounts = np.vstack([np.eye(len(new)), np.ones(len(new)), np.arange(len(new)) - 2])
    extension = structure.extend(theta, levels)
    inherited = sparse.csr_matrix(amounts @ extension.weights)
    variances = variances_given(structure, theta, levels, sparse.csr_matrix(amounts), inherited, 2**30)
    np.testing.assert_allclose(variances[: len(new)], extension.variance, rtol=1e-5)
    draws = draw_given(structure, theta, levels, np.zeros((structure.size, 1500)), np.random.default_rng(0), 2**30)
    np.testing.assert_allclose((amounts @ draws).std(axis=1), np.sqrt(variances), rtol=0.07)


@pytest.mark.parametrize("sum_rows", [sum_rows_by_level, sum_rows_in_table])
def test_the_loops_over_rows_are_products_with_the_design(sum_rows):
    rng = np.random.default_rng(0)
    columns, values = rng.integers(-1, 7, (3, 50)).astype(np.int32), rng.normal(size=(3, 50))
    predictors, levels = np.array([0, 1, 0]), rng.integers(0, 4, 50).astype(np.int32)
    coef, weights = rng.normal(size=7), rng.random((2, 50))
    by_slot = values[:, :, None] * (columns[:, :, None] == np.arange(7))
    design = np.array([by_slot[predictors == k].sum(axis=0) for k in range(2)])

    etas = np.zeros((2, 50))
    add_linear_forms(columns, values, predictors, coef, etas)
    np.testing.assert_allclose(etas, design @ coef)
    starts, indices, sums = np.empty(6, np.int32), np.empty(35, np.int32), np.empty(35)
    sum_rows(columns, values, predictors, weights, levels, 7, starts, indices, sums)
    expected = np.eye(5)[levels].T @ (weights[:, :, None] * design).sum(axis=0)
    np.testing.assert_allclose(sparse.csr_matrix((sums, indices, starts), (5, 7)).toarray(), expected)
