"""How often an additive model's summary rejects a term at the 5% level.

"level" has columns of no effect, in situations that mislead a test. "power" has weak
effects on independent rows, beside mgcv.
"""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
import pandas as pd
import rscript
from harness import parse, print_row
from joblib import Parallel, delayed
from scipy import special

from skbilevel import AdditiveClassifier, AdditiveRegressor, TweedieLoss

#: The margin of a usual row, and the deviation of one observation on that scale.
FAMILIES = {
    "gaussian": (0.0, 1.0),
    "binomial": (-1.0, 2.26),
    "poisson": (0.0, 1.0),
    "tweedie": (0.0, 1.41),
}
_N_ROWS, _LEVEL = 600, 0.05


def target(family: str, margins: Any, rng: Any, exposure: Any = 1.0) -> Any:
    """Draw the mean of so many observations."""
    margins = margins + FAMILIES[family][0]
    means = np.exp(margins)
    if family == "gaussian":
        return rng.normal(margins, exposure**-0.5)
    if family == "binomial":
        return 1 * (rng.random(len(margins)) < special.expit(margins))
    if family == "poisson":
        return rng.poisson(exposure * means) / exposure
    return rng.gamma(rng.poisson(exposure * means**0.5), means**0.5) / exposure


def p_values(family: str, X: Any, y: Any, **arguments: Any) -> dict[str, float]:
    """Fit the main effects, and return the p-value of each."""
    losses = {"gaussian": "squared_error", "tweedie": TweedieLoss(1.5)}
    model = AdditiveRegressor(losses.get(family, family))
    model = AdditiveClassifier() if family == "binomial" else model
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        summary = model.set_params(interactions=0).fit(X, y, **arguments).summary()
    return dict(zip(summary["term"], summary["p_value"], strict=True))


def useless(rng: Any, n: int) -> pd.DataFrame:
    """Return a number, a flag and a category."""
    levels = rng.permutation(np.resize([*"abcde"], n))
    flag = 1 * (rng.permutation(n) < 0.3 * n)
    return pd.DataFrame({"number": rng.normal(size=n), "flag": flag, "levels": levels})


def null_table(situation: str, family: str, rng: Any) -> tuple[Any, Any, dict]:
    """Return columns of which only x has an effect, a target, and arguments of fit."""
    X, x = useless(rng, _N_ROWS), rng.normal(size=_N_ROWS)
    margins, exposure, arguments = 0.5 * x, 1.0, {}
    if situation.endswith(("groups", "slopes")):
        n_groups = int(situation.split()[0])
        groups = arguments["groups"] = np.sort(rng.integers(0, n_groups, _N_ROWS))
        effects = 0.7 * rng.normal(size=(2, n_groups))[:, groups]
        if situation.endswith("slopes"):
            slopes = 0.5 * (X["number"] + X["flag"] + (X["levels"] == "a"))
            # Under a log link, their variance would raise the mean.
            is_log = family in ("poisson", "tweedie")
            margins += effects[1] * slopes - is_log * np.square(0.7 * slopes) / 2
        else:
            X = useless(rng, n_groups).iloc[groups].reset_index(drop=True)
        margins += effects[0]
    elif situation == "rare levels":
        sizes = [5, 5, 10, 20, 200, _N_ROWS - 240]
        X["levels"] = rng.permutation(np.repeat([*"abcdef"], sizes))
        X["flag"], X["number"] = (1 * (rng.permutation(_N_ROWS) < k) for k in (5, 25))
        margins -= 1.3
    elif situation == "separation":
        x = np.sign(x) if rng.random() < 0.5 else x
        margins = 30 * x if family == "binomial" else -15.0 * (x < 0)
    elif situation.endswith("weights"):
        weights = arguments["sample_weight"] = rng.lognormal(0, 1.5, _N_ROWS)
        exposure = weights if situation.startswith("precision") else 1.0
    elif situation == "uneven noise":
        exposure = 1 / (0.2 + X["number"] ** 2 + 2 * X["flag"]).to_numpy()
    return X.assign(x=x), target(family, np.asarray(margins), rng, exposure), arguments


SITUATIONS = (
    "independent", "uneven noise", "40 groups", "10 groups", "30 with slopes",
    "rare levels", "separation", "precision weights", "sampling weights",
)  # fmt: skip


def _null_draw(situation: str, family: str, seed: int) -> list[float]:
    X, y, arguments = null_table(situation, family, np.random.default_rng(seed))
    found = p_values(family, X, y, **arguments)
    return [found[name] for name in X]


def level(arguments: Any) -> None:
    """Print the false alarms of a number, a flag and a category, and the hits of x."""
    print_row("", "number", "flag", "levels", "all three", "x")
    for situation in SITUATIONS:
        for family in FAMILIES:
            found = Parallel(arguments.jobs)(
                delayed(_null_draw)(situation, family, arguments.first + seed)
                for seed in range(arguments.seeds)
            )
            *nulls, hits = np.less(found, _LEVEL).mean(axis=0)
            shares = (f"{v:.3f}" for v in (*nulls, np.mean(nulls), hits))
            print_row(f"{situation}, {family}", *shares)


def weak_table(family: str, seed: int) -> tuple[Any, Any]:
    """Return columns that each have a weak effect of their own shape, and a target."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.random((_N_ROWS, 3)), columns=["line", "hump", "wave"])
    X = X.join(useless(rng, _N_ROWS).drop(columns="number"))
    X["rare_flag"] = 1 * (rng.permutation(_N_ROWS) < 12)
    X["rare_level"] = rng.permutation(np.repeat([*"abcd"], [15, 195, 195, 195]))
    shapes = [
        X["line"],
        np.sin(np.pi * X["hump"]),
        np.sin(2 * np.pi * X["wave"]),
        X["flag"],
        X["levels"].map(ord),
        X["rare_flag"],
        X["rare_level"] == "a",
    ]
    # With its shape known, each effect would be 2.7 standard errors from zero.
    size = 2.7 * FAMILIES[family][1] / np.sqrt(_N_ROWS)
    margins = sum(size * (s - s.mean()) / s.std() for s in shapes)
    return X, target(family, margins.to_numpy(), rng)


def power(arguments: Any) -> None:
    """Print the share of the effects that are found, and mgcv's."""
    names = [*weak_table("gaussian", 0)[0]]
    print_row("", *names, "mean")
    for family in FAMILIES:
        seeds = range(arguments.first, arguments.first + arguments.seeds)
        draws = [weak_table(family, seed) for seed in seeds]
        own = Parallel(arguments.jobs)(delayed(p_values)(family, *d) for d in draws)
        found = {family: pd.DataFrame(own)}
        if rscript.has_package("mgcv"):
            rows = pd.concat(X.assign(y=y, draw=k) for k, (X, y) in enumerate(draws))
            found["  mgcv"] = rscript.run("term_tests.R", family, train=rows)
        for title, table in found.items():
            shares = (table[names] < _LEVEL).mean()
            print_row(title, *(f"{v:.3f}" for v in (*shares, shares.mean())))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (level, power)}
    arguments = parse(__doc__, list(parts), seeds=200, first=0, jobs=1)
    for name in arguments.tables:
        parts[name](arguments)
