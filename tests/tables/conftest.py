"""Where a test saves its scan."""

import h5py
import pytest


@pytest.fixture
def path(tmp_path):
    return tmp_path / "scan"  # With no extension, only its content tells the format.


@pytest.fixture
def file(path):
    with h5py.File(path, "w", locking=False) as opened:
        yield opened
