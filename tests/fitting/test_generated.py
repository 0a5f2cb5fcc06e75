"""A quick part of `python -m benchmarks.robustness`, and properties of the same models that need no reference."""

import numpy as np
import pytest

import bigglmm
from benchmarks.generator import CASES, generate
from benchmarks.robustness import attempts


def test_the_seeds_reach_every_case():
    found = {(m.options["family"], m.options["link"], m.term) for m in map(generate, range(7, 7 + len(CASES)))}
    assert len(found) == len(CASES)


@pytest.mark.parametrize("seed", range(0, len(CASES), 3))
def test_every_method_converges(seed):
    for outcome in attempts(seed, reml=seed % 4 == 0).values():
        assert outcome.state == "converged", outcome.message


def in_files(rows, folder):
    for j, part in enumerate(np.array_split(np.arange(len(rows)), 3)):
        rows.iloc[part].to_parquet(folder / f"{j}.parquet")
    return folder


@pytest.mark.parametrize("seed", range(1, len(CASES), 19))
def test_what_should_not_matter_does_not(seed, tmp_path):
    model = generate(seed)
    rows, method = model.rows, "pql" if seed % 2 or "quasi" in model.options["family"] else "laplace"

    def estimates(data, unit=1):
        fit = bigglmm.fit(model.formula, data, method=method, **model.options)
        scale = np.where(fit.params.index == "x", unit, 1)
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
