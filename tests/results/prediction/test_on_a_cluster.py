"""Workers give the predictions, the simulations and the checks that one process gives."""

import pandas as pd
import pytest
from distributed import Client

import bigglmm
from bigglmm.findings.inference import Overdispersion
from tests.helpers import may_warn, study


@pytest.mark.slow
@may_warn(Overdispersion)
def test_new_levels_have_the_same_limits_draws_and_checks(tmp_path):
    rows = study(900)
    for part in range(3):
        rows[part::3].to_parquet(tmp_path / f"{part}.parquet")
    arguments = {"formula": "y ~ x + (1 + x | h) + rw1(t)", "data": rows.query("h < 9 and t < 6"), "family": "poisson"}
    local = bigglmm.fit(**arguments, method="pql")
    with Client(n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as client:
        remote = bigglmm.fit(**arguments, method="pql", client=client)
        found = (
            remote.predict(tmp_path, "expected", exceed=3),
            remote.simulate(tmp_path),
            remote.diagnose(data=tmp_path),
        )
    pd.testing.assert_frame_equal(found[0], local.predict(tmp_path, "expected", exceed=3), rtol=1e-6)
    pd.testing.assert_frame_equal(found[1], local.simulate(tmp_path))
    assert found[2].level == pytest.approx(local.diagnose(data=tmp_path).level, rel=1e-5)
