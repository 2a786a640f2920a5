from pathlib import Path

import pytest

SHARED = Path(__file__).resolve().parents[2] / "shared"


@pytest.fixture(scope="session")
def shared():
    """The reference data, which is kept beside the checkout and not in it."""
    if not (SHARED / "data").is_dir():
        pytest.skip("the reference data is not in ../shared/data")
    return SHARED
