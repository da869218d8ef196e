"""Settings that the tests share with the code in the docstrings and the manual."""

import matplotlib.pyplot as plt
import pytest

plt.switch_backend("agg")


def pytest_configure(config):
    """Register the marker by which the Makefile sorts the tests."""
    config.addinivalue_line(
        "markers",
        "slow: repeats a kind of test that `make test` has too, or waits long for a "
        "cluster; `make test-slow` runs it",
    )


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")
