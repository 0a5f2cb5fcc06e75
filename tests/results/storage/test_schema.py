"""A stored fit whose checksum is right, but whose contents are not a fit's, is refused with the cause."""

import json
import shutil

import numpy as np
import pytest

import bigglmm
from bigglmm.api.result import solution_of
from bigglmm.findings.columns import AliasedColumns
from bigglmm.io.files.serialization import flatten, restore
from bigglmm.results import storage
from bigglmm.system.records import TabulatedT
from tests.conftest import ROOT
from tests.helpers import refused

STORED = ROOT / "tests" / "storage" / "stored"


def altered(name, folder, alter):
    shutil.copytree(STORED / name, folder)
    index = json.loads((folder / storage.INDEX).read_text())
    alter(index["fit"])
    index["sha256"] = storage.checksum(index, (folder / storage.ARRAYS).read_bytes())
    (folder / storage.INDEX).write_text(json.dumps(index))
    return folder


@pytest.mark.parametrize(
    ("name", "alter", "cause"),
    [
        ("v5/robust", lambda fit: fit.pop("setup"), "missing required field `setup`"),
        ("v5/robust", lambda fit: fit["setup"].update(seed="three"), "$.setup.seed"),
        ("v5/robust", lambda fit: fit["setup"].update(sead=3), "unknown field `sead`"),
        ("v5/robust", lambda fit: fit.update(x=[1.0, 2.0]), "$.x"),
        ("v5/robust", lambda fit: fit.update(x=fit["v"]), "its arrays do not fit its model"),
        ("v5/robust", lambda fit: fit["uncertainty"].update(cov_theta=fit["v"]), "its arrays do not fit its model"),
        ("v4/robust", lambda fit: fit["details"].pop("seed"), "it lacks 'seed'"),
        ("v1/terms", lambda fit: fit["variance"][0].update(se=None), "$.variance[0].se"),
    ],
    ids=["absent", "wrong type", "unknown", "no array", "short", "flat", "format 4", "format 1"],
)
def test_a_fit_with_a_wrong_part_is_refused_with_the_cause(name, alter, cause, tmp_path):
    with refused("damaged", cause):
        bigglmm.load(altered(name, tmp_path / "fit", alter))


@pytest.mark.parametrize("name", ["v1/terms", "v5/refined"])
def test_a_loaded_fit_knows_its_finding_on_aliased_columns(name):
    notes = solution_of(bigglmm.load(STORED / name)).notes
    assert [note.warning for note in notes if note.is_a(AliasedColumns)] == [True]


def test_arrays_and_numbers_that_json_lacks_come_back():
    value = {
        "record": TabulatedT(np.arange(3.0), np.ones(3)),
        "words": np.array(["a", "nan"], object),
        "numbers": (np.float64("-inf"), float("inf"), np.int32(2)),
    }
    arrays = {}
    text = json.dumps(flatten(value, arrays), allow_nan=False)
    back = restore(json.loads(text), arrays)
    assert back["record"]["df"].tolist() == [0, 1, 2]
    assert back["words"].tolist() == ["a", "nan"]
    assert back["numbers"] == [-np.inf, np.inf, 2]
