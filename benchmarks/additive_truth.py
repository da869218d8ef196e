"""Additive models on made-up rows with known curves: their bands, and noise."""

from __future__ import annotations

from typing import Any

import numpy as np
from harness import parse, print_row
from scipy.special import expit

from skbilevel import AdditiveClassifier, AdditiveRegressor

#: The effects of the first columns, which are uniform from 0 to 1. The rest have none.
CURVES = {
    "hump": lambda x: np.sin(np.pi * x),
    "growth": lambda x: np.exp(2 * x) / 4,
    "waves": lambda x: 0.6 * np.sin(3 * np.pi * x),
    "line": lambda x: x,
}
TARGETS = {
    "gaussian": lambda margins, rng: rng.normal(margins),
    "binomial": lambda margins, rng: rng.random(len(margins)) < expit(margins),
    "poisson": lambda margins, rng: rng.poisson(np.exp(margins)),
}
# Those of a two-sided 95% interval.
N_DEVIATIONS = 1.96


def draw(family: str, n_rows: int, n_columns: int, seed: int) -> tuple[Any, Any, list]:
    """Return rows, targets, and the centred effect of each column that has one."""
    rng = np.random.default_rng(seed)
    X = rng.random((n_rows, n_columns))
    effects = [curve(x) for curve, x in zip(CURVES.values(), X.T, strict=False)]
    effects = [effect - effect.mean() for effect in effects]
    return X, TARGETS[family](sum(effects), rng), effects


def fit(family: str, X: Any, y: Any) -> Any:
    """Fit the additive model with no settings."""
    loss = "poisson" if family == "poisson" else "squared_error"
    model = AdditiveClassifier() if family == "binomial" else AdditiveRegressor(loss)
    return model.fit(X, y)


def bands(family: str, n_rows: int, seed: int) -> list[float]:
    """Return each band's coverage, and whether a column of noise has under 1 dof."""
    X, y, effects = draw(family, n_rows, len(CURVES) + 1, seed)
    search = fit(family, X, y)
    found, deviations = search.predict_terms(X, return_std=True)
    covered = [
        np.mean(np.abs(found[f"x{j}"] - effect) <= N_DEVIATIONS * deviations[f"x{j}"])
        for j, effect in enumerate(effects)
    ]
    return [*covered, np.mean(covered), search.term_dof_[f"x{len(CURVES)}"] < 1]


if __name__ == "__main__":
    arguments = parse(__doc__, list(TARGETS), seeds=100)
    print_row("coverage", *CURVES, "mean", "noise < 1 dof")
    for family in arguments.tables:
        for n_rows in (300, 3000):
            draws = [bands(family, n_rows, seed) for seed in range(arguments.seeds)]
            print_row(f"{family} {n_rows}", *(f"{v:.3f}" for v in np.mean(draws, 0)))
