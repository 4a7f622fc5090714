import pytest

from napari_ipfs.focus.lock import THRESHOLDS


@pytest.fixture
def switch_off(monkeypatch):
    """Give some of the lock's thresholds other values."""

    def switch(**values):
        for name, value in values.items():
            monkeypatch.setitem(vars(THRESHOLDS), name, value)

    return switch


@pytest.fixture
def assert_prevented(switch_off):
    """Assert that the size of a fault passes a bound only with other values of some thresholds."""

    def check(fault, bound, **values):
        assert fault() < bound
        switch_off(**values)
        assert fault() > bound

    return check
