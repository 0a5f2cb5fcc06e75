"""A quick part of `python -m benchmarks.robustness`, and properties of the same models that need no reference."""

import numpy as np
import pytest

import bigglmm
from benchmarks.generator import SUITES, generate
from benchmarks.robustness import attempts
from bigglmm.findings.estimators import EstimatorBiased
from bigglmm.findings.inference import OnBoundary, Overdispersion
from bigglmm.findings.terms import TooFewKnots
from tests.helpers import may_warn


def seeds(first, step):
    return [(suite, seed) for suite, cases in SUITES.items() for seed in range(first, len(cases), step)]


@pytest.mark.slow
@pytest.mark.parametrize("suite", SUITES)
def test_the_seeds_reach_every_case(suite):
    models = (generate(seed, suite) for seed in range(7, 7 + len(SUITES[suite])))
    assert len({(m.family.title, m.options["link"], m.term) for m in models}) == len(SUITES[suite])


@pytest.mark.slow
@pytest.mark.parametrize(("suite", "seed"), seeds(0, 3))
def test_every_method_converges(suite, seed):
    for outcome in attempts(seed, seed % 4 == 0, suite).values():
        assert outcome.state == "converged", outcome.message


def in_files(rows, folder):
    for j, part in enumerate(np.array_split(np.arange(len(rows)), 3)):
        rows.iloc[part].to_parquet(folder / f"{j}.parquet")
    return folder


@pytest.mark.slow
@pytest.mark.parametrize(("suite", "seed"), seeds(1, 19))
@may_warn(EstimatorBiased, OnBoundary, Overdispersion, TooFewKnots)
def test_what_should_not_matter_does_not(suite, seed, tmp_path):
    model = generate(seed, suite)
    rows, method = (
        model.rows,
        "pql" if (seed % 2 and model.family.is_glm) or not model.family.has_likelihood else "laplace",
    )

    def estimates(data, unit=1):
        fit = bigglmm.fit(model.formula, data, method=method, **model.options)
        scale = np.where(fit.params.index.str.fullmatch("(.*[_:])?x"), unit, 1)
        return np.concatenate([fit.tvalues, fit.bse * scale / base.bse, [np.nan_to_num(fit.llf)]])

    base = bigglmm.fit(model.formula, rows, method=method, **model.options)
    changes = [
        (rows.sample(frac=1, random_state=0), 1),
        (rows.assign(x=rows.x * 1e4), 1e4),
        (in_files(rows, tmp_path), 1),
    ]
    if "|" in model.term:
        changes.append((rows.assign(g=(rows.g * 37 % 61).map("id {}".format)), 1))
    for data, unit in changes:
        np.testing.assert_allclose(estimates(data, unit), estimates(rows), rtol=2e-4, atol=2e-4)
