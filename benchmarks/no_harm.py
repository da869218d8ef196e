"""What learned row weights do to a regression, with clean targets and gross errors."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import tables
from harness import parse, print_row
from sklearn.base import clone
from sklearn.linear_model import (
    GammaRegressor,
    PoissonRegressor,
    Ridge,
    TweedieRegressor,
)
from sklearn.metrics import mean_tweedie_deviance
from sklearn.model_selection import train_test_split

from skbilevel import BilevelSearchCV

MAX_TRAINING_ROWS = 2000
WRONG_SHARE = 0.1
_NEWTON = {"alpha": 1e-3, "solver": "newton-cholesky"}
#: Each model, with the Tweedie power of its deviance.
MODELS = {
    "Ridge": (Ridge(10.0), 0.0),
    "Poisson1": (PoissonRegressor(solver="newton-cholesky"), 1.0),
    "Poisson": (PoissonRegressor(**_NEWTON), 1.0),
    "Tweedie": (TweedieRegressor(power=1.5, **_NEWTON), 1.5),
    "Gamma": (GammaRegressor(**_NEWTON), 2.0),
}
#: Made-up targets, from a generator and a signal with a deviation of about 0.5.
MADE_UP: dict[str, Callable[[Any, Any], Any]] = {
    "rare_counts": lambda rng, s: rng.poisson(np.exp(s - 2.4)),
    "counts": lambda rng, s: rng.poisson(np.exp(s + 1)),
    "overdispersed": lambda rng, s: rng.poisson(rng.gamma(0.5, 6 * np.exp(s))),
    "lognormal": lambda rng, s: rng.lognormal(s),
    "gamma": lambda rng, s: rng.gamma(2, np.exp(s)),
    "claims": lambda rng, s: rng.gamma(rng.poisson(np.exp(s - 2)), 1000),
    "ratings": lambda rng, s: np.clip(np.round(rng.normal(4.5 + s)), 1, 5),
    "zero_one": lambda rng, s: rng.logistic(2 * s) > 3,
    "rare_category": lambda rng, s: rng.normal(s),
}
CASES = (
    *("ames/Ridge", "Hitters/Ridge", "diabetes/Ridge", "meats/Ridge"),
    *("concrete/Ridge", "ames_price/Ridge", "ames_price/Gamma"),
    *("Wage/Ridge", "NMES1988/Poisson"),
    *("wages/Ridge", "wages/Gamma", "DoctorVisits/Poisson1", "DoctorVisits/Poisson"),
    *("rare_counts/Poisson", "counts/Poisson", "overdispersed/Poisson"),
    *("lognormal/Ridge", "lognormal/Gamma", "gamma/Gamma", "claims/Tweedie"),
    *("ratings/Ridge", "zero_one/Ridge", "rare_category/Ridge"),
)
ERRORS = ("one-sided", "two-sided", "wide", "far", "sentinel", "units", "1e6")


def load(name: str, folder: Path | None, seed: int) -> tables.Table:
    """Return a real table with standardised columns, or a made-up one."""
    if name not in MADE_UP:
        return tables.load(name, folder).standardised()
    rng = np.random.default_rng([seed, 1])
    X = rng.normal(size=(20_000, 6))
    X[:, -1] = rng.random(len(X)) < 0.01
    y = np.asarray(MADE_UP[name](rng, X[:, :3] @ [0.4, -0.25, 0.15]), float)
    return tables.Table(X, y + 30 * X[:, -1] * (name == "rare_category"), False)


def corrupt(y: Any, errors: str, is_positive: bool, seed: int) -> Any:
    """Return the target with gross errors, which a GLM's must keep positive."""
    rng = np.random.default_rng([seed, 2])
    sizes = y.std() * rng.uniform(5, 20, len(y))
    wrong = {
        "one-sided": y + sizes,
        "two-sided": y + sizes * rng.choice([-1, 1], len(y)),
        "wide": y + y.std() * rng.normal(0, 10, len(y)),
        "far": y + 10 * sizes,
        "sentinel": np.full(len(y), -999 * 10 ** np.ceil(np.log10(y.std()))),
        "units": y * 1000,
        "1e6": y * 10 ** rng.uniform(1, 6, len(y)),
    }[errors]
    is_wrong = rng.random(len(y)) < WRONG_SHARE
    return np.where(is_wrong, np.abs(wrong) if is_positive else wrong, y)


def measure(case: str, folder: Path | None, seed: int) -> list[float]:
    """Return the clean mean prediction and each test deviance, over an oracle's.

    The oracle is the plain model on the rows that are right.
    """
    name, model_name = case.split("/")
    (model, power), table = MODELS[model_name], load(name, folder, seed)
    n_rows = min(int(0.7 * len(table.y)), MAX_TRAINING_ROWS)
    X, X_test, y, y_test = train_test_split(
        table.X, table.y, train_size=n_rows, random_state=seed
    )
    ratios = []
    for given in (y, *(corrupt(y, errors, power > 0, seed) for errors in ERRORS)):
        is_right = given == y
        oracle = clone(model).fit(X, y, is_right / is_right.mean()).predict(X_test)
        ours = BilevelSearchCV(model, "sample_weight").fit(X, given).predict(X_test)
        if given is y:
            ratios.append(ours.mean() / oracle.mean())
        losses = [mean_tweedie_deviance(y_test, p, power=power) for p in (ours, oracle)]
        ratios.append(losses[0] / losses[1])
    return ratios


if __name__ == "__main__":
    arguments = parse(__doc__, CASES, seeds=3)
    print_row("over the oracle's", "clean mean", "clean", *ERRORS)
    for case in arguments.tables:
        ratios = [measure(case, arguments.data, s) for s in range(arguments.seeds)]
        print_row(case, *(f"{value:#.4g}" for value in np.mean(ratios, axis=0)))
