"""What spares a large fit work must not change it. Each means is switched on for few rows, beside the plain fit."""

from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest

import bigglmm
from bigglmm import Control, limits
from bigglmm.design import sorting as grouping
from bigglmm.design import words
from bigglmm.estimators import sizing
from bigglmm.estimators.laplace import fit as laplace
from bigglmm.findings.columns import AliasedColumns
from bigglmm.findings.estimators import EstimatorBiased
from bigglmm.findings.inference import Overdispersion
from bigglmm.io.rows import partitions
from bigglmm.passes import passes, tables
from bigglmm.runtime import memory
from bigglmm.runtime.local import LocalStored
from bigglmm.values.lexicon import Lexicon
from tests.helpers import assert_same, may_warn, noted, refused, watch
from tests.servers import local_cluster


def wards(n=6000, seed=0):
    """Patients in wards in hospitals, a crossed term, and three small factors."""
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame({"patient": rng.integers(0, 600, n), "doctor": rng.integers(0, 40, n)})
    rows["ward"], rows["hospital"] = rows.patient // 10, (rows.patient // 60).map("h{}".format)
    rows["a"], rows["b"], rows["c"] = (rng.choice(list(result), n) for result in ("pq", "rst", "uvwx"))
    rows["x"], rows["pop"], rows["k"] = rng.normal(size=n), rng.uniform(1, 3, n), rng.integers(1, 4, n)
    b = rng.normal(0, 0.4, (5, 600))
    eta = 0.3 * rows.x + b[0, rows.patient] + b[1, rows.patient] * rows.x + b[2, rows.ward] + b[3, rows.doctor]
    eta += b[4, rows.patient // 60] + 0.2 * (rows.b == "s")
    mean = rows["pop"] * np.exp(eta)
    return rows.assign(y=rng.poisson(mean * rng.gamma(5, 0.2, n)), w=eta + rng.normal(size=n), s=rng.poisson(mean) > 1)


MODELS = {
    "nested": ("y ~ x + offset(log(pop)) + (1 | hospital) + (1 | ward) + (1 | patient)", "poisson", "laplace", {}),
    "slopes": ("w ~ x + (1 + x | patient)", "gaussian", "laplace", {"reml": True, "var_weights": "k"}),
    "crossed": ("s ~ x + a + (1 | patient) + (1 | doctor)", "binomial", "pql", {"freq_weights": "k"}),
    "factors": ("y ~ a * b + c:x + hospital + (1 | patient)", "negative_binomial", "laplace", {}),
}


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder, rows = tmp_path_factory.mktemp("wards"), wards()
    rows.loc[:1499, "k"] = 1  # so that one file has no column of weights to store
    for part in range(4):
        rows[1500 * part : 1500 * (part + 1)].to_parquet(folder / f"{part}.parquet")
    return folder


def fit(name, data, **more):
    formula, family, method, options = MODELS[name]
    return bigglmm.fit(formula, data, family=family, method=method, **options, **more)


def assert_same_effects(a, b):
    assert_same(a, b)
    assert a.nobs == b.nobs
    pd.testing.assert_frame_equal(a.ranef("patient"), b.ranef("patient"), rtol=1e-4, atol=1e-5)
    if a.method == "laplace":
        assert a.llf == pytest.approx(b.llf, abs=1e-6)


@pytest.fixture
def sorting(monkeypatch):
    def switch_on():
        monkeypatch.setattr(grouping, "MIN_CELLS", 0)
        monkeypatch.setattr(grouping, "LEVELS_A_COLUMN", 1)
        monkeypatch.setattr(tables, "_LONG", 100)

    monkeypatch.setattr(partitions, "BATCH", 1000)  # each file is a partition
    return switch_on


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
@may_warn(EstimatorBiased, Overdispersion)
def test_rows_sorted_by_the_largest_key_give_the_same_fit(name, files, sorting, monkeypatch):
    plain = fit(name, files)
    sorting()
    exchanged = watch(monkeypatch, LocalStored, "exchange")
    assert_same_effects(fit(name, files), plain)
    assert len(exchanged) == 1 and len(exchanged[0]) >= 4
    monkeypatch.setattr(tables, "_DENSE_CELLS", 10)
    monkeypatch.setattr(grouping, "CHUNK_BYTES", 5000)
    sorts = watch(monkeypatch, grouping, "_sorted_chunk")
    assert_same_effects(fit(name, files), plain)
    assert len(sorts) > len(exchanged[0])  # each part became several chunks


@pytest.mark.slow
@may_warn(Overdispersion)
def test_sorting_gives_the_same_bits_on_disk_on_one_thread_and_on_a_cluster(files, sorting, monkeypatch):
    sorting()
    held = fit("nested", files)
    others = [fit("nested", files, control=Control(threads=1))]
    with local_cluster(2) as client:
        others.append(fit("nested", files, client=client))
    monkeypatch.setattr(memory, "resident", lambda: 10**9)
    others.append(fit("nested", files, memory_limit="1GB"))
    assert all(other.params.equals(held.params) and other.variance.equals(held.variance) for other in others)


def test_a_level_with_most_of_the_rows_leaves_parts_empty(files, sorting, tmp_path):
    for file in files.iterdir():
        rows = pd.read_parquet(file)
        rows.assign(patient=rows.patient.where(rows.index % 4 == 0, 599)).to_parquet(tmp_path / file.name)
    plain = fit("slopes", tmp_path)
    sorting()
    assert_same_effects(fit("slopes", tmp_path), plain)


@pytest.mark.parametrize("name", ["nested", "factors"])
@may_warn(Overdispersion)
def test_keys_that_carry_or_join_others_give_the_same_fit(name, files, monkeypatch):
    plain = fit(name, files)
    monkeypatch.setattr(passes, "MANY_CELLS", 0)
    layouts = watch(monkeypatch, passes, "with_fewer_keys")
    assert_same_effects(fit(name, files), plain)
    assert len({place.key for place in layouts[-1].places} - {-1}) == {"nested": 1, "factors": 2}[name]


@may_warn(Overdispersion)
def test_one_row_in_another_file_undoes_a_nesting(files, sorting, tmp_path, monkeypatch):
    for file in files.iterdir():
        rows = pd.read_parquet(file)
        rows.loc[rows.index == 5999, "ward"] = (rows.ward.iloc[-1] + 30) % 60
        rows.to_parquet(tmp_path / file.name)
    plain = fit("nested", tmp_path)
    monkeypatch.setattr(passes, "MANY_CELLS", 0)
    layouts = watch(monkeypatch, passes, "with_fewer_keys")
    assert_same_effects(fit("nested", tmp_path), plain)
    assert len({place.key for place in layouts[-1].places} - {-1}) == 2


@pytest.mark.parametrize(("level", "noise"), [(0, 1), (1e6, 1), (0, 1e-3)])
def test_a_gaussian_fit_from_one_pass_is_that_from_many(level, noise, monkeypatch):
    rows = wards()
    effects = np.random.default_rng(1).normal(size=(2, 600))[:, rows.patient]
    rows["w"] = level + effects[0] + effects[1] * rows.x + noise * np.random.default_rng(2).normal(size=len(rows))
    counted = watch(monkeypatch, passes, "_working_sums")
    plain, many = fit("slopes", rows), len(counted)
    monkeypatch.setattr(passes, "MANY_CELLS", 0)
    assert_same(spared := fit("slopes", rows), plain, 1e-5)
    assert spared.llf == pytest.approx(plain.llf, abs=1e-4) and len(counted) - many < many / 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("response", "family", "reml"),
    [("s", "binomial", False), ("y", "negative_binomial", True), ("w", "gaussian", True)],
)
@may_warn(EstimatorBiased)
def test_laplace_by_conjugate_gradients_is_near_the_exact_fit_and_says_how_near(response, family, reml, monkeypatch):
    rows, options = wards(), {"family": family, "method": "laplace", "reml": reml}
    exact = bigglmm.fit(formula := f"{response} ~ x + (1 | patient) + (1 | doctor)", rows, **options)
    monkeypatch.setattr(limits, "DIRECT_WORK", 0)
    monkeypatch.setattr(limits, "LIKELIHOOD_DIRECT_WORK", 0)
    probed, again = (bigglmm.fit(formula, rows, **options) for _ in range(2))
    assert probed.converged and noted(probed, "probes", "standard error of") and not noted(exact, "probes")
    assert probed.llf == again.llf and probed.params.equals(again.params)
    assert 0 < (error := probed._solution.estimation.llf_se) < 0.3 and abs(probed.llf - exact.llf) < 4 * error
    np.testing.assert_allclose((probed.params - exact.params) / exact.bse, 0, atol=0.05)
    np.testing.assert_allclose(probed.variance["estimate"], exact.variance["estimate"], rtol=0.01)
    np.testing.assert_allclose(probed.variance["se"], exact.variance["se"], rtol=0.1)
    np.testing.assert_allclose(probed.bse, exact.bse, rtol=0.02)
    np.testing.assert_allclose(probed.ranef("doctor")["se"], exact.ranef("doctor")["se"], rtol=0.05)
    with refused("probes", "Wald"):
        probed.profile(("(1 | doctor)", "sigma2"))


@pytest.mark.slow
@pytest.mark.parametrize("cluster", [False, True])
def test_very_many_text_ids_give_the_fit_of_few(cluster, tmp_path, monkeypatch):
    rows = wards()
    rows["patient"] = rows.patient.map(lambda j: f"{'éZ患a'[j % 4]}{'0' * (j % 11)}{j * 7 % 600}")
    small = rows.patient < "a"  # one file with few ids, which Python numbers, and others with many
    for part, some_rows in enumerate([rows[small][:30], rows[small][30:], rows[~small][:2000], rows[~small][2000:]]):
        some_rows.to_parquet(tmp_path / f"{part}.parquet", use_dictionary=part != 2, row_group_size=700)
    monkeypatch.setattr(partitions, "BATCH", 500)
    plain = fit("slopes", tmp_path)
    monkeypatch.setattr(words, "MANY_WORDS", 20)
    found = watch(monkeypatch, Lexicon, "find")
    with local_cluster(2, processes=False) if cluster else nullcontext() as client:
        assert_same_effects(many := fit("slopes", tmp_path, client=client), plain)
    assert found and list(many.ranef("patient").index.unique(0)) == sorted(set(rows.patient))


@pytest.mark.slow
@pytest.mark.parametrize("aliased", ["", " + I(f % 2)"])
@may_warn(AliasedColumns, EstimatorBiased, Overdispersion)
def test_a_factor_beside_very_many_groups_is_the_same_in_the_sparse_part(aliased, monkeypatch):
    rows, formula = wards().assign(f=np.arange(6000) % 60), f"y ~ x + C(f){aliased} + (1 | patient)"
    plain = bigglmm.fit(formula, rows, family="poisson", method="pql")
    monkeypatch.setattr(sizing, "_DENSE_NUMBERS", 1)
    sparse = bigglmm.fit(formula, rows, family="poisson", method="pql")
    assert sparse._solution.model.wide.any() != bool(aliased)
    assert_same_effects(sparse, plain)
    assert_same(sparse.refine("laplace"), plain.refine("laplace"), 1e-5)


@pytest.mark.slow
@may_warn(EstimatorBiased)
def test_conjugate_gradients_may_find_the_way_for_an_exact_factor(monkeypatch):
    arguments = {"formula": "s ~ x + (1 | patient) + (1 | doctor)", "data": wards(), "family": "binomial"}
    plain = bigglmm.fit(**arguments, method="laplace")
    monkeypatch.setattr(limits, "DIRECT_WORK", 0)
    monkeypatch.setattr(limits, "EXPENSIVE_WORK", 0)
    cheap = watch(monkeypatch, laplace, "_cheaper")
    assert_same_effects(bigglmm.fit(**arguments, method="laplace"), plain)
    assert cheap[0].system.is_iterative
