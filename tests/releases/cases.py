"""The models that a release stores, and the made-up data that they are fitted to.

Only store.py reads this. The tests take everything from the stored files, so a later
release may change these cases freely.
"""

from typing import NamedTuple

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.compose import ColumnTransformer
from sklearn.linear_model import (
    GammaRegressor,
    LogisticRegression,
    PoissonRegressor,
    Ridge,
    RidgeClassifier,
    TweedieRegressor,
)
from sklearn.model_selection import KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sklearn.svm import LinearSVC, LinearSVR

from skbilevel import (
    AGD,
    AID,
    F2BA,
    ITD,
    LBFGS,
    NEON,
    STABLE,
    Accelerated,
    Adam,
    BilevelSearchCV,
    GradientDescent,
    PenalizedClassifier,
    PenalizedRegressor,
    Penalty,
    Perturb,
    SampleWeight,
    SquaredEpsilonLoss,
    StocBiO,
    TweedieLoss,
)

N_TRAIN, N_VAL, N_NEW = 60, 30, 12
GROUPS = Penalty([0, 0, 1, 1, 2, 2], shrinkage=0.5)


class Case(NamedTuple):
    model: BaseEstimator
    #: A key of what make_columns returns as targets.
    target: str
    #: The arguments that fit gets besides X and y.
    extras: tuple[str, ...] = ()
    is_frame: bool = False
    #: Whether the answer depends on random mini-batches.
    is_noisy: bool = False


def make_columns():
    # Unlike Generator, RandomState draws the same numbers in every version of NumPy.
    rng, n = np.random.RandomState(0), N_TRAIN + N_VAL + N_NEW
    X = rng.normal(size=(n, 6)).round(2)
    first, second = X @ [1.2, -0.8, 0.4, 0.3, 0, 0], X @ [0, 0.5, -1, 0, 0.3, 0]
    noise = rng.normal(size=(n, 3))
    margins = np.column_stack([first, second, np.zeros(n)]) + noise
    return X, {
        "real": (first + 2 * noise[:, 0]).round(2),
        "two_reals": (margins + noise)[:, :2].round(2),
        "binary": (first + noise[:, 0] > 0).astype(int),
        "words": np.array(["ash", "birch", "cedar"])[margins.argmax(axis=1)],
        "counts": rng.poisson(np.exp(0.4 * first)),
        "positive": (0.01 + rng.gamma(2, np.exp(0.4 * first))).round(2),
    }


def make_data(case):
    """Return the arguments of fit and the new rows, as lists and dicts of lists."""
    X, targets = make_columns()
    y, rows = targets[case.target], np.arange(N_TRAIN)
    train, val, new = np.split(np.arange(len(X)), [N_TRAIN, N_TRAIN + N_VAL])

    def table(index):
        if not case.is_frame:
            return X[index].tolist()
        columns = dict(zip("abcde", X[index, :5].T.tolist(), strict=True))
        return columns | {"side": np.where(X[index, 2] > 0, "left", "right").tolist()}

    arguments = {
        "X": table(train),
        "y": y[train].tolist(),
        "X_val": table(val),
        "y_val": y[val].tolist(),
        "sample_weight": (1.0 + rows % 3).tolist(),
        "sources": np.array(["north", "south", "east", "west"])[rows % 4].tolist(),
    }
    return {name: arguments[name] for name in ("X", "y", *case.extras)}, table(new)


def search(estimator, tune="penalty", **settings):
    return BilevelSearchCV(estimator, tune, **{"cv": 3, "random_state": 0} | settings)


def logistic():
    # The search ignores tol; it is for the fit that a test compares the search with.
    return LogisticRegression(tol=1e-7, max_iter=1000)


def on_frame(estimator):
    blocks = [
        ("numbers", StandardScaler(), list("abde")),
        ("sides", OneHotEncoder(), ["side"]),
    ]
    return make_pipeline(ColumnTransformer(blocks), estimator)


def penalty_cases():
    by_name = Penalty({"strong": ["a", "b"]}, shrinkage=0.5, unpenalized=["c"])
    by_dict = Penalty({"strong": [0, 1], "weak": slice(2, 4)}, shrinkage=0.5)
    by_label = Penalty(list("aabbcc"), shrinkage=0.5, bounds=(1e-3, 1e4))
    by_block = Penalty("transformer", shrinkage=0.5)
    numbers = ColumnTransformer([("numbers", "passthrough", list("abcde"))])
    return {
        "ridge": Case(search(Ridge()), "real"),
        "logistic": Case(search(logistic()), "binary"),
        "multinomial": Case(search(logistic()), "words"),
        "given_weights": Case(search(Ridge()), "real", ("sample_weight",)),
        "held_out_set": Case(search(Ridge(), cv=None), "real", ("X_val", "y_val")),
        "by_feature": Case(search(Ridge(), "feature_penalty"), "real"),
        "by_feature_classes": Case(
            search(logistic(), Penalty("feature", shrinkage=0.5)), "words"
        ),
        "by_dict": Case(search(Ridge(), by_dict), "real"),
        "by_label": Case(search(logistic(), by_label), "binary"),
        "by_target": Case(search(Ridge(), Penalty("target")), "two_reals"),
        "unpenalized": Case(search(Ridge(), Penalty(unpenalized=[0])), "real"),
        "pipeline": Case(search(on_frame(logistic())), "words", is_frame=True),
        "by_transformer": Case(
            search(on_frame(Ridge()), by_block), "real", is_frame=True
        ),
        "by_column_name": Case(
            search(make_pipeline(numbers, Ridge()), by_name), "real", is_frame=True
        ),
    }


def weight_cases():
    trusted = ("X_val", "y_val")
    both = [Penalty("feature", shrinkage=0.5), SampleWeight()]
    return {
        "row_weights": Case(search(logistic(), "sample_weight"), "words"),
        "row_weights_ridge": Case(
            search(Ridge(), SampleWeight(shrinkage=1.0)), "real", ("sample_weight",)
        ),
        "class_weights": Case(
            search(logistic(), SampleWeight("class"), cv=None), "binary", trusted
        ),
        "source_weights": Case(
            search(logistic(), SampleWeight("source")), "binary", ("sources",)
        ),
        "include_trusted": Case(
            search(logistic(), SampleWeight(include_trusted=True), cv=None),
            "binary",
            trusted,
        ),
        "penalty_and_weights": Case(
            search(logistic(), [Penalty(), SampleWeight()]), "binary"
        ),
        "penalties_and_weights": Case(search(Ridge(), both), "real"),
    }


def model_cases():
    svr = LinearSVR(loss="squared_epsilon_insensitive", epsilon=0.2)
    alpha = [0.5, 0.5, 2.0, 2.0, 30.0, 30.0]
    return {
        "poisson": Case(search(PoissonRegressor()), "counts"),
        "poisson_groups": Case(search(PoissonRegressor(), GROUPS), "counts"),
        "gamma": Case(search(GammaRegressor()), "positive"),
        "tweedie": Case(search(TweedieRegressor(power=1.5)), "counts"),
        "tweedie_groups": Case(search(TweedieRegressor(power=1.5), GROUPS), "counts"),
        "linear_svc": Case(search(LinearSVC()), "binary"),
        "linear_svc_groups": Case(search(LinearSVC(), GROUPS), "words"),
        "linear_svr": Case(search(svr), "real"),
        "linear_svr_groups": Case(search(svr, GROUPS), "real"),
        "ridge_classifier": Case(
            search(RidgeClassifier(class_weight="balanced")), "words"
        ),
        "search_of_penalized": Case(search(PenalizedClassifier()), "binary"),
        "penalized_classifier": Case(PenalizedClassifier(alpha=alpha), "words"),
        "penalized_hinge": Case(
            PenalizedClassifier("squared_hinge", class_weight={0: 1.0, 1: 2.0}),
            "binary",
        ),
        "penalized_regressor": Case(PenalizedRegressor(alpha=alpha), "two_reals"),
        "penalized_tweedie": Case(PenalizedRegressor(TweedieLoss(1.3)), "counts"),
        "penalized_epsilon": Case(
            PenalizedRegressor(SquaredEpsilonLoss(0.3), fit_intercept=False), "real"
        ),
    }


def method_cases():
    def ridge(is_noisy=False, **method):
        return Case(search(Ridge(), GROUPS, **method), "real", is_noisy=is_noisy)

    scorers = ["neg_log_loss", "accuracy"]
    return {
        "aid_lbfgs": ridge(
            backend=AID(inner=AGD(max_iter=500), cg_steps=20), optimizer=LBFGS(memory=5)
        ),
        "f2ba": ridge(backend=F2BA(inner=AGD(max_iter=500), penalized=AGD())),
        "itd": ridge(backend=ITD()),
        "stable": ridge(backend=STABLE(), is_noisy=True),
        "stocbio": ridge(backend=StocBiO(), is_noisy=True),
        "gd_neon": ridge(optimizer=GradientDescent(), escape=NEON()),
        "accelerated_perturb": ridge(
            optimizer=Accelerated(), escape=Perturb(radius=1e-3)
        ),
        "adam": ridge(optimizer=Adam(momentum=0.5)),
        "methods_by_name": ridge(backend="f2ba", optimizer="gd", escape="perturb"),
        "one_scorer": Case(
            search(Ridge(), scoring="r2", cv=KFold(3, shuffle=True, random_state=0)),
            "real",
        ),
        "two_scorers": Case(
            search(logistic(), scoring=scorers, refit="neg_log_loss"), "binary"
        ),
        "error_score": ridge(error_score="raise"),
        "no_refit": Case(search(logistic(), criterion="brier", refit=False), "binary"),
    }


def all_cases():
    return penalty_cases() | weight_cases() | model_cases() | method_cases()
