import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def real_data():
    folder = os.environ.get("VITALFED_DATA")
    if not folder:
        pytest.skip("VITALFED_DATA does not name a folder of the public data sets")
    return Path(folder)
