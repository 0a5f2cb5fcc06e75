"""The contract of every registered structure, against its definition as a dense covariance."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, special
from scipy.spatial.distance import cdist

from bigglmm.covariance import STRUCTURES, Setting, make_structure
from bigglmm.covariance.clock import Clock
from bigglmm.families.parameters import VARIANCE
from bigglmm.formula import parse
from bigglmm.io.graphs.graph import Graph, read_graph
from tests import dense
from tests.helpers import refused

IDS = np.arange(1, 9)
EDGES = pd.DataFrame([(1, 2), (2, 3), (3, 4), (1, 3), (5, 6), (6, 7)], columns=["from", "to"])  # 8 is an island
R = dense.laplacian(EDGES, IDS)
TIMES, BY = np.array([0, 1, 4, 6, 2, 3, 6]), np.array([0, 0, 0, 0, 1, 1, 1])
POINTS = np.random.default_rng(0).random((8, 2))
H = cdist(POINTS, POINTS)


def scaled(matrix):
    return matrix / np.exp(np.log(matrix.diagonal()).mean())


SCALED = linalg.block_diag(scaled(np.linalg.pinv(R[:4, :4])), scaled(np.linalg.pinv(R[4:7, 4:7])), 1)


def slopes(theta):
    a, b, partial = theta[3:]
    c = a * b + partial * np.sqrt((1 - a * a) * (1 - b * b))
    return np.kron(np.sqrt(np.outer(theta[:3], theta[:3])) * [[1, a, b], [a, 1, c], [b, c, 1]], np.eye(8))


def matern(nu, h):
    with np.errstate(invalid="ignore"):
        return np.where(h > 0, 2 ** (1 - nu) / special.gamma(nu) * h**nu * special.kv(nu, h), 1)


CASES = {
    "(1 | a)": ([0.7], lambda t: t[0] * np.eye(8)),
    "(1 + x + z | a)": ([0.7, 0.3, 0.5, 0.4, -0.2, 0.6], slopes),
    "(1 + x + z || a)": ([0.7, 0.3, 0.5], lambda t: np.kron(np.diag(t), np.eye(8))),
    "leroux(a)": ([0.7, 0.6], dense.leroux(R)),
    "icar(a)": ([0.7], lambda t: t[0] * (np.linalg.pinv(R) + np.diag(R.diagonal() == 0))),
    'icar(a, islands="zero")': ([0.7], lambda t: t[0] * np.linalg.pinv(R)),
    "icar(a, scale=True)": ([0.7], lambda t: t[0] * SCALED),
    "bym2(a)": ([0.7, 0.6], lambda t: t[0] * (t[1] * SCALED + (1 - t[1]) * np.eye(8))),
    "ar1(t, by=g)": ([0.7, -0.6], lambda t: t[0] * t[1] ** np.abs(TIMES[:, None] - TIMES) * (BY[:, None] == BY)),
    "rw1(t, by=g)": ([0.7], lambda t: t[0] * np.kron(np.eye(2), dense.walk(7, 1))),
    "rw2(t, by=g)": ([0.7], lambda t: t[0] * np.kron(np.eye(2), dense.walk(7, 2))),
    "rw2(t, by=g, scale=True)": ([0.7], lambda t: t[0] * np.kron(np.eye(2), scaled(dense.walk(7, 2)))),
    "exponential(x, z, nugget=True)": ([0.7, -1, 0.2], lambda t: t[0] * np.exp(-H / np.exp(t[1])) + t[2] * np.eye(8)),
    "spherical(x, z)": ([0.7, -0.5], lambda t: t[0] * (1 - 1.5 * (h := np.minimum(H / np.exp(t[1]), 1)) + 0.5 * h**3)),
    **{
        f"matern(x, z, nu={nu})": ([0.7, -1], lambda t, nu=nu: t[0] * matern(nu, H / np.exp(t[1])))
        for nu in (1, 1.5, 2.5)
    },
}


def build(text, rows=slice(None)):
    (term,) = parse(f"y ~ {text}", STRUCTURES).random
    levels = (BY, TIMES) if term.is_temporal else tuple(POINTS.T) if term.is_geostatistical else (IDS,)
    effects = ("Intercept", "x", "z")[: len(term.effects)]
    options = read_graph(Graph(EDGES, IDS)), effects, np.zeros(len(effects)), np.ones(len(effects))
    return make_structure(Setting(term, tuple(column[rows] for column in levels), 1.0, *options))


def test_every_structure_has_a_case():
    assert {build(text).keyword for text in CASES} == set(STRUCTURES)


@pytest.mark.parametrize("keyword", STRUCTURES)
def test_every_registered_structure_keeps_the_contract(keyword):
    kind = STRUCTURES[keyword]
    written = f"{keyword}({', '.join(kind.arguments)}{', by=g' * ('by' in kind.options)})"
    structure = build(written if kind.arguments else next(text for text in CASES if build(text).keyword == keyword))
    theta, identity = np.array([p.start for p in structure.parameters]), np.eye(structure.size * structure.width)
    assert all(p.lower < p.start < p.upper for p in structure.parameters) and set(kind.contains) <= set(STRUCTURES)
    D, slopes = structure.prior(theta).times(identity), structure.prior(theta).derivatives_times(identity)
    np.testing.assert_allclose(slopes, dense.gradient(lambda t: structure.prior(t).times(identity), theta), atol=1e-7)
    weights = [value * (p.scale is VARIANCE) for value, p in zip(theta, structure.parameters, strict=True)]
    np.testing.assert_allclose(np.tensordot(weights, slopes, 1), D, atol=1e-12)
    np.testing.assert_allclose(D, D.T, atol=1e-12)
    values = np.linalg.eigvalsh(D)
    assert values[0] > -1e-12 and kind.intrinsic == (values[0] < 1e-12)
    assert kind.independent == np.array_equal(D != 0, identity != 0)
    assert list(structure.locate(structure.labels)) == list(range(structure.size))
    assert kind.becomes(structure.term, structure.term) == 0


@pytest.mark.parametrize("text", CASES)
def test_the_covariance_its_derivatives_and_its_draws_agree_with_dense_algebra(text):
    structure, theta, covariance = build(text), np.array(CASES[text][0], float), CASES[text][1]
    prior, identity = structure.prior(theta), np.eye(structure.size * structure.width)
    np.testing.assert_allclose(prior.times(identity), covariance(theta), atol=1e-10)
    np.testing.assert_allclose(prior.derivatives_times(identity), dense.gradient(covariance, theta), atol=1e-7)

    class Basis:
        """In place of normal draws, each unit vector in turn, which gives a root of the covariance."""

        j, size = 0, 1

        def normal(self, size):
            self.j, self.size = self.j + 1, size
            return np.eye(size)[self.j - 1]

    basis, root = Basis(), []
    while basis.j < basis.size:
        root.append(prior.draw(basis))
    np.testing.assert_allclose(np.array(root).T @ root, covariance(theta), atol=1e-8)


@pytest.mark.parametrize(
    ("text", "left_out"), [("ar1(t, by=g)", [1, 4, 6]), ("exponential(x, z, nugget=True)", [2, 5])]
)
def test_new_levels_are_conditional_normals(text, left_out):
    theta, whole = np.array(CASES[text][0], float), build(text)
    kept, D = np.setdiff1d(np.arange(whole.size), left_out), CASES[text][1](theta)
    weights, variance = build(text, kept).extend(theta, tuple(column[left_out] for column in whole.labels))
    expected = D[np.ix_(left_out, kept)] @ np.linalg.inv(D[np.ix_(kept, kept)])
    np.testing.assert_allclose(weights @ np.eye(len(kept)), expected, atol=1e-9)
    np.testing.assert_allclose(
        variance, D.diagonal()[left_out] - (expected * D[np.ix_(left_out, kept)]).sum(1), atol=1e-9
    )


def test_a_walk_goes_on_from_its_end():
    weights, variance = build("rw2(t, by=g)").extend(np.array([0.7]), (np.array([1, 5]), np.array([8, 3])))
    np.testing.assert_allclose(weights @ np.arange(14.0) ** 2, [169 + 2 * (169 - 144), 0])
    np.testing.assert_allclose(variance, [0.7 * 5, 0.7 * dense.walk(7, 2)[3, 3]])


@pytest.mark.parametrize(
    ("dates", "name", "steps"),
    [
        (["2019-07-01", "2020-07-01", "2023-07-01"], "year", [0, 1, 4]),
        (["2020-01-31", "2020-02-29", "2020-06-30"], "month", [0, 1, 5]),
        (["2020-01-15", "2020-03-15", "2021-01-15"], "month", [0, 2, 12]),
        (["2020-01-06", "2020-01-13", "2020-02-03"], "week", [0, 1, 4]),
        (["2020-01-06", "2020-01-08", "2020-02-03"], "day", [0, 2, 28]),
    ],
)
def test_the_step_of_dates_is_the_longest_that_fits(dates, name, steps):
    clock = Clock.fit("t", dates := np.array(dates, "datetime64[us]"), None)
    assert (clock.name, list(clock.steps(dates))) == (name, steps)


def test_times_off_the_steps_are_refused():
    with refused("2.5", "step"):
        Clock.fit("t", times := np.array([1, 2.5]), None).steps(times)
