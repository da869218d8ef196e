"""Settings that the tests share with the code in the docstrings and the manual."""

import matplotlib.pyplot as plt
import pytest

from tests import last_bits

plt.switch_backend("agg")


def pytest_addoption(parser):
    """Add the option that finds tests which rest on luck in rounding."""
    parser.addoption(
        "--last-bits",
        type=int,
        metavar="SEED",
        help="change random and bundled data by a few ulps, in a way that SEED sets",
    )


def pytest_configure(config):
    """Register the marker by which the Makefile sorts the tests; nudge the data."""
    config.addinivalue_line(
        "markers",
        "slow: repeats a kind of test that `make test` has too, or takes "
        "seconds; `make test-slow` runs it",
    )
    if (seed := config.getoption("--last-bits")) is not None:
        patch = pytest.MonkeyPatch()
        config.add_cleanup(patch.undo)
        last_bits.install(patch, seed)


def pytest_collection_modifyitems(items):
    """Mark the page of the manual that starts a cluster, which takes seconds."""
    for item in items:
        if item.path.name == "scaling_out.rst":
            item.add_marker(pytest.mark.slow)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")
