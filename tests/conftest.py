import os
from pathlib import Path

import pytest

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


@pytest.fixture(scope="session")
def shared():
    """The folder of real data sets and reference fits, which lies beside the checkout."""
    if not (DATA / "references.json").exists():
        if os.environ.get("BIGGLMM_REQUIRE_DATA"):
            pytest.fail(f"{DATA} is missing")
        pytest.skip("../shared/data is not here")
    return DATA
