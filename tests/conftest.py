import os
from pathlib import Path

import pytest

SHARED = Path(__file__).resolve().parents[2] / "shared" / "data"


@pytest.fixture(scope="session")
def shared():
    """The folder of real data sets and reference fits, which lies beside the checkout."""
    if not (SHARED / "references.json").exists():
        if os.environ.get("BIGGLMM_REQUIRE_DATA"):
            pytest.fail(f"{SHARED} is missing")
        pytest.skip("../shared/data is not here")
    return SHARED
