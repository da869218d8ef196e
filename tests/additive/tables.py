"""A made-up table with every kind of column, and known effects."""

import numpy as np
import pandas as pd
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
