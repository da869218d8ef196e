"""A made-up table with every kind of column, and known effects."""

import numpy as np
import pandas as pd
import skops.io
from scipy.special import expit, softmax
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline

from skbilevel import AdditiveFeatures, BilevelSearchCV

COLOURS = {"red": -1.0, "green": 0.0, "blue": 1.0}


def mixed_table(n_rows=300, seed=0):
    """Return the table, and the true effect of each column that has one."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(
        {
            "wave": rng.uniform(0, 6, n_rows),
            "income": rng.lognormal(10, 1, n_rows),
            "colour": rng.choice(list(COLOURS), n_rows),
            "flag": rng.random(n_rows) < 0.4,
            "noise": rng.normal(size=n_rows),
        }
    )
    effects = {
        "wave": np.sin(X["wave"]),
        "income": 0.5 * (np.log(X["income"]) - 10),
        "colour": X["colour"].map(COLOURS),
        "flag": 0.6 * X["flag"],
    }
    return X, {name: effect.to_numpy(float) for name, effect in effects.items()}


def regression(n_rows=300, seed=0):
    X, effects = mixed_table(n_rows, seed)
    noise = np.random.default_rng(seed + 1000).normal(0, 0.3, n_rows)
    return X, sum(effects.values()) + noise


def additive_search(model=None, features=None, tune="term_penalty", **options):
    steps = features or AdditiveFeatures(), Ridge() if model is None else model
    return BilevelSearchCV(make_pipeline(*steps), tune, **options)


def draw_classes(margins, rng):
    probabilities = softmax(np.outer(margins, [-2, 0, 2]), axis=1)
    return (probabilities.cumsum(axis=1) < rng.random((len(margins), 1))).sum(axis=1)


TARGETS = {
    "binary": lambda m, rng: rng.random(len(m)) < expit(3 * m),
    "classes": draw_classes,
    "counts": lambda m, rng: rng.poisson(3 * np.exp(m)),
    "positive": lambda m, rng: rng.gamma(5, 1e3 * np.exp(m)),
    "real": lambda m, rng: rng.normal(m, 0.3),
    "targets": lambda m, rng: rng.normal(np.outer(m, [1, -2]), 0.3),
}


def through_skops(model):
    stored = skops.io.dumps(model)
    return skops.io.loads(stored, trusted=skops.io.get_untrusted_types(data=stored))
