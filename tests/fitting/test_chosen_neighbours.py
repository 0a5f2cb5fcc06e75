"""A large field that is given no neighbours takes as many as the answer needs."""

import numpy as np
import pandas as pd
import pytest

import bigglmm
from bigglmm.api.result import solution_of
from bigglmm.covariance import geostatistical
from bigglmm.findings.terms import NeighboursUnsettled
from bigglmm.fitting import neighbours
from tests.helpers import assert_same, linear, may_warn, noted


def smooth_field(n, reach=0.07):
    rng = np.random.default_rng(0)
    sites = rng.uniform(0, 1, (n, 2))
    waves = rng.normal(size=(2, 500)) / np.sqrt(rng.chisquare(5, 500)) / reach  # the spectrum of Matern 2.5
    field = np.cos(sites @ waves + rng.uniform(0, 2 * np.pi, 500)).sum(1) * np.sqrt(2 / 500)
    return pd.DataFrame({"a": sites[:, 0], "b": sites[:, 1], "y": field + rng.normal(0, 0.3, n)})


def taken(fit):
    return solution_of(fit).model.terms[0].neighbours


@pytest.fixture
def few_sites(monkeypatch):
    monkeypatch.setattr(geostatistical, "MAX_SITES", 100)


@pytest.mark.slow
def test_the_default_neighbours_give_a_smooth_fields_standard_errors():
    """The reference is neighbours=30, which at 700 sites was within 1% of the exact field's errors."""
    rows = smooth_field(5100)
    found, right = (linear(f"y ~ a + matern(a, b, nu=2.5{k})", rows) for k in ("", ", neighbours=30"))
    assert found.bse["a"] == pytest.approx(right.bse["a"], rel=0.04)
    assert noted(found, f"neighbours={taken(found)}") and not noted(found, "stopped at")


@pytest.mark.slow
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@may_warn(NeighboursUnsettled)
def test_the_foreseen_move_is_that_of_a_fit(family, few_sites, monkeypatch):
    rows, moves, foresee = smooth_field(1100, 0.15), [], neighbours.foreseen_move
    if family == "poisson":
        rows["y"] = np.random.default_rng(1).poisson(np.exp(1 + rows.y))
    monkeypatch.setattr(neighbours, "foreseen_move", lambda *given: moves.append(foresee(*given)) or moves[-1])
    monkeypatch.setattr(neighbours, "MAX_NEIGHBOURS", 20)
    few, more, _ = (
        bigglmm.fit(f"y ~ a + matern(a, b, nu=2.5{k})", rows, family=family, method="pql")
        for k in (", neighbours=10", ", neighbours=20", "")
    )
    changes = [
        *(more.params - few.params) / few.bse,
        *(more.variance.estimate - few.variance.estimate) / few.variance.se,
    ]
    assert moves[0].estimates == pytest.approx(np.abs(changes).max(), rel=0.25)
    assert moves[0].errors == pytest.approx((more.bse / few.bse - 1).abs().max(), rel=0.25)


@pytest.mark.slow
def test_a_loaded_and_a_refined_fit_keep_the_neighbours(few_sites, tmp_path):
    rows = smooth_field(1100, 0.15)
    fit = linear("y ~ a + matern(a, b, nu=2.5)", rows, method="pql")
    assert taken(fit) > 10 and list(fit.variance.term[:2]) == ["matern(a, b)"] * 2
    assert_same(fit, linear(f"y ~ a + matern(a, b, nu=2.5, neighbours={taken(fit)})", rows, method="pql"), 1e-3)
    fit.save(tmp_path)
    loaded, places = bigglmm.load(tmp_path), rows[:20] + 0.01
    pd.testing.assert_frame_equal(loaded.predict(places), fit.predict(places))
    assert taken(loaded.refine("laplace", data=rows)) == taken(fit)


@pytest.mark.slow
@may_warn(NeighboursUnsettled)
def test_a_limit_that_is_reached_while_the_answer_moves_is_named(few_sites, monkeypatch):
    rows = smooth_field(1100, 0.15)
    monkeypatch.setattr(neighbours, "MAX_LINKS", 25_000)
    assert noted(linear("y ~ a + matern(a, b, nu=2.5)", rows), "stopped at neighbours=20", "still moved")
    monkeypatch.setattr(neighbours, "MAX_LINKS", 15_000)
    assert noted(linear("y ~ a + matern(a, b, nu=2.5)", rows), "stopped at neighbours=10", "not measured")
