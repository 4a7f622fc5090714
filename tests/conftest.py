import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def real_data():
    """The folder of real traces, stacks and position lists, which are not ours to ship."""
    default = Path(__file__).parents[2] / "shared" / "data"
    folder = Path(os.environ.get("NAPARI_IPFS_DATA", default))
    if not folder.is_dir():
        pytest.skip("The real data are absent. Set NAPARI_IPFS_DATA to their folder.")
    return folder
