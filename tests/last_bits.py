"""Changes the tests' data in their last bits, as ``pytest --last-bits=SEED`` asks.

Another processor or another BLAS rounds differently. Data that differ by a few ulps do
the same on any machine, so a test that then fails has rested on luck in rounding.
"""

import functools
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn import datasets

MAX_ULPS = 4
PACKAGE = Path(__file__).parents[1] / "skbilevel"
LOADERS = ["load_breast_cancer", "load_diabetes", "load_iris", "load_wine"]
# These return the caller's own values, or call standard_normal.
LEFT_ALONE = {"choice", "multivariate_normal", "permutation", "permuted", "shuffle"}


def nudge(values, seed):
    """Move each float that is not a whole number by 1 to `MAX_ULPS` ulps.

    The move depends only on the value and the seed, so equal values stay equal, and
    data that are drawn twice are the same.
    """
    if isinstance(values, pd.DataFrame):
        return values.apply(nudge, seed=seed)
    if isinstance(values, pd.Series):
        return pd.Series(nudge(values.to_numpy(), seed), values.index, name=values.name)
    if not isinstance(values, float | np.ndarray):
        return values
    floats = np.array(values, ndmin=1)
    if floats.dtype.kind != "f":
        return values
    bits = floats.view(f"i{floats.itemsize}")
    # The high bits of a product with a random odd number are a hash.
    factor = np.random.SeedSequence(seed).generate_state(1, np.uint64) | np.uint64(1)
    hashes = bits.astype(np.uint64) * factor >> np.uint64(56)
    moves = (hashes % np.uint64(2 * MAX_ULPS)).astype(bits.dtype) - MAX_ULPS
    moves[moves >= 0] += 1
    # A subnormal number could be moved past zero.
    is_free = (floats != np.floor(floats)) & (abs(floats) > np.finfo(floats.dtype).tiny)
    bits += moves * is_free
    return floats if np.ndim(values) else floats.item()


def is_called_by_package():
    frame = sys._getframe()
    while frame.f_globals is globals():
        frame = frame.f_back
    return frame.f_code.co_filename.startswith(str(PACKAGE))


def nudged_class(base, seed):
    """Return a stand-in for Generator or RandomState whose floats are nudged."""

    def wrap(method):
        def draw(self, *args, **kwargs):
            values = method(self, *args, **kwargs)
            # The package must draw here what it draws in the workers of joblib or Dask.
            if is_called_by_package():
                return values
            if not isinstance(values, np.ndarray):
                return nudge(values, seed)
            values[...] = nudge(values, seed)  # it may be the caller's `out`
            return values

        return draw

    class StandIn(type(base)):
        def __instancecheck__(cls, instance):
            return isinstance(instance, base)  # as are NumPy's own, and copies

    methods = {
        name: wrap(getattr(base, name))
        for name in dir(base)
        if callable(getattr(base, name)) and name[0] != "_" and name not in LEFT_ALONE
    }
    return StandIn(base.__name__, (base,), methods)


def nudged_loader(loader, seed):
    @functools.wraps(loader)
    def load(**options):
        data = loader(**options)
        if isinstance(data, tuple):
            return tuple(nudge(part, seed) for part in data)
        data.update({key: nudge(part, seed) for key, part in data.items()})
        return data

    return load


def install(patch, seed):
    """Replace the sources of data through a MonkeyPatch, before they are imported."""
    default_rng = np.random.default_rng
    generator = nudged_class(np.random.Generator, seed)

    def nudged_rng(seed=None):
        rng = default_rng(seed)
        return rng if rng is seed else generator(rng.bit_generator)

    patch.setattr(np.random, "default_rng", nudged_rng)
    patch.setattr(np.random, "Generator", generator)
    patch.setattr(np.random, "RandomState", nudged_class(np.random.RandomState, seed))
    for name in LOADERS:
        patch.setattr(datasets, name, nudged_loader(getattr(datasets, name), seed))
