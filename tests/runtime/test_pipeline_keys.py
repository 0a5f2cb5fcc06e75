"""The types of a pipeline's values."""

import numpy as np
import pytest

from bigglmm.pipeline.reading import read_pipeline
from tests.helpers import refused
from tests.runtime.jobs import pipeline, study


@pytest.fixture
def rows(tmp_path):
    study(n=30).to_parquet(tmp_path / "rows.parquet")
    return str(tmp_path / "rows.parquet")


@pytest.mark.parametrize(
    ("key", "value", "remedy"),
    [
        ("alpha", "0.1", "a number"),
        ("offset", 0, "true or false"),
        ("keep", ["x", 2], "name in quotes"),
        ("random", "g", "list of names"),
    ],
)
def test_a_value_of_the_wrong_type_is_refused_with_its_key_and_the_right_type(key, value, remedy, rows, tmp_path):
    with refused(f"{key} of predict of [models.a]", remedy, repr(value)):
        read_pipeline(pipeline(tmp_path / "out", {"path": rows}, predict={"data": rows, key: value}))


def test_a_dict_may_have_numpys_numbers(rows, tmp_path):
    predict = {"data": rows, "alpha": np.float64(0.1), "exceed": np.float64(2.5)}
    [model] = read_pipeline(pipeline(tmp_path / "out", {"path": rows}, predict=predict)).models
    assert (model.predict["alpha"], model.predict["exceed"]) == (0.1, 2.5)
