"""The models that a release stores, and the made-up data that they are fitted to.

Only store.py reads this. The tests take everything from the stored files, so a later
release may change these cases freely.
"""

from typing import NamedTuple

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.compose import ColumnTransformer
from sklearn.linear_model import (
    ElasticNet,
    GammaRegressor,
    Lasso,
    LogisticRegression,
    PoissonRegressor,
    Ridge,
    RidgeClassifier,
    TweedieRegressor,
)
from sklearn.model_selection import KFold, LeaveOneOut, TimeSeriesSplit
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
    AdditiveClassifier,
    AdditiveFeatures,
    AdditiveRegressor,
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
from tests.releases.user_code import Gamma, Logistic, PseudoHuber
from tests.samples import logistic as sparse_logistic

N_TRAIN, N_VAL, N_NEW = 60, 30, 12
GROUPS = Penalty([0, 0, 1, 1, 2, 2], shrinkage=0.5)
HOUR = 3600
BERLIN = ("zoneinfo", "Europe/Berlin")


class Raw(NamedTuple):
    """Some columns of make_raw_columns, in a frame of pandas or of polars."""

    names: tuple[str, ...]
    library: str = "pandas"
    #: The time zone of the dates, as archive.py reads it.
    zone: tuple | None = None


class Case(NamedTuple):
    model: BaseEstimator
    #: A key of what make_columns returns as targets.
    target: str
    #: The arguments that fit gets besides X and y.
    extras: tuple[str, ...] = ()
    is_frame: bool = False
    #: Whether the answer depends on random mini-batches.
    is_noisy: bool = False
    raw: Raw | None = None
    n_train: int = N_TRAIN


def make_columns(n_train):
    # Unlike Generator, RandomState draws the same numbers in every version of NumPy.
    rng, n = np.random.RandomState(0), n_train + N_VAL + N_NEW
    X = rng.normal(size=(n, 6)).round(2)
    first, second = X @ [1.2, -0.8, 0.4, 0.3, 0, 0], X @ [0, 0.5, -1, 0, 0.3, 0]
    noise = rng.normal(size=(n, 3))
    margins = np.column_stack([first, second, np.zeros(n)]) + noise
    # Classes that lie far apart, so that a search can tell which labels are wrong.
    trees = np.array(["ash", "birch", "cedar"])[np.digitize(X[:, 0], [-0.3, 0.4])]
    is_wrong = np.arange(n) % 4 == 1
    is_wrong[n_train:] = False
    return X, {
        "wrong_words": np.where(is_wrong & (trees == "ash"), "cedar", trees),
        "wrong_binary": (first > 0) ^ is_wrong,
        "wrong_reals": (first + noise[:, 0] / 2 + 12 * is_wrong * noise[:, 1]).round(2),
        "curved": (np.sin(2 * X[:, 0]) + (X[:, 2] > 0) + noise[:, 0] / 3).round(2),
        "real": (first + 2 * noise[:, 0]).round(2),
        "two_reals": (margins + noise)[:, :2].round(2),
        "binary": (first + noise[:, 0] > 0).astype(int),
        "words": np.array(["ash", "birch", "cedar"])[margins.argmax(axis=1)],
        "counts": rng.poisson(np.exp(0.4 * first)),
        "positive": (0.01 + rng.gamma(2, np.exp(0.4 * first))).round(2),
        "crossed": (X[:, 0] * (X[:, 1] + 2 * (X[:, 2] > 0)) + noise[:, 0] / 3).round(2),
        "crossed_binary": X[:, 0] * X[:, 1] + noise[:, 0] / 4 > 0,
        "spiked": (3 * (np.abs(X[:, 0] - 0.3) < 0.1) + noise[:, 0] / 5).round(2),
        "claims": rng.poisson(np.exp(0.5 * X[:, 0] + X[:, 5] / 2)),
        "drifting": (first * np.linspace(-1, 2, n) + noise[:, 0] / 2).round(2),
        "drifting_binary": first * np.linspace(-2, 4, n) + noise[:, 0] > 0,
        # The rows of one source follow the opposite rule.
        "one_bad_source": (np.where(is_wrong, -first, first) + noise[:, 0]).round(2),
    }


def make_raw_columns(X):
    """Return a column of each kind that AdditiveFeatures reads."""
    rows = np.arange(len(X))
    # Two years from 2021, in which the clocks change four times.
    seconds = 1_609_459_200 + HOUR * (rows * 7919 % 17_520)
    colours = np.array(["red", "green", "blue", None])[rows * 3 % 7 % 4]
    colours[-1] = "mauve"  # a level that only the new rows have
    prices = [f"{9 + x:.2f} €".replace(".", ",") for x in X[:, 0]]
    days = seconds.astype("datetime64[s]")
    return {
        "a": {"values": X[:, 0]},
        "b": {"values": X[:, 1]},
        "gaps": {"values": np.where(rows % 5 == 0, None, X[:, 3])},
        "side": {"values": np.where(X[:, 2] > 0, "left", "right")},
        "colour": {"values": colours, "kind": "category"},
        "flag": {"values": X[:, 4] > 0},
        "code": {"values": 10 * (rows % 3)},
        "hour": {"values": rows * 5 % 24},
        "shop": {"values": np.char.add("s", (rows % 23).astype(str))},
        "item": {"values": np.char.add("i", (rows % 24).astype(str))},
        "when": {"values": seconds, "kind": "date"},
        "wait": {"values": 60 * (rows * 13 % 47), "kind": "duration"},
        "log_years": {"values": X[:, 5] / 2},
        "depth": {"values": np.where(rows % 9 == 0, -999, X[:, 4])},
        "grade": {
            "values": np.digitize(X[:, 1], [-1, -0.3, 0.3, 1]),
            "kind": "ordered",
        },
        # These are as a CSV file delivers them.
        "price": {"values": np.where(rows % 11 == 0, "?", prices)},
        "sold": {"values": np.array([f"{day:%d/%m/%Y}" for day in days.tolist()])},
        "opens": {"values": np.array([f"{n * 5 % 24}:{n % 60:02}" for n in rows])},
        "town": {"values": np.array(["Ely", "Rye", "ELY ", "Wem", "Ely"])[rows % 5]},
    }


def raw_table(raw, X, index, zone):
    columns = make_raw_columns(X)
    columns["when"]["zone"] = zone
    return {
        "library": raw.library,
        "columns": {
            name: columns[name] | {"values": columns[name]["values"][index].tolist()}
            for name in raw.names
        },
    }


def make_data(case):
    """Return the arguments of fit and the new rows, as lists and dicts of lists."""
    X, targets = make_columns(case.n_train)
    y, rows = targets[case.target], np.arange(case.n_train)
    train, val, new = np.split(np.arange(len(X)), [len(rows), len(rows) + N_VAL])

    def table(index):
        if case.raw:
            # New rows come in another zone, so the model must remember its own.
            is_moved = case.raw.zone and index is new
            zone = ("zoneinfo", "Asia/Tokyo") if is_moved else case.raw.zone
            return raw_table(case.raw, X, index, zone)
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
        "groups": (rows // 3).tolist(),
        "times": (7 * (rows // 2)).tolist(),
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


def cleaning_cases():
    def labels(target, extras=(), **settings):
        # With fewer rows, a search believes in no noise and its reports are empty.
        model = search(logistic(), "sample_weight", **settings)
        return Case(model, target, extras, n_train=240)

    return {
        "wrong_labels": labels("wrong_words"),
        "wrong_labels_trusted": labels("wrong_binary", ("X_val", "y_val"), cv=None),
        "wrong_labels_no_refit": labels("wrong_words", refit=False),
        "wrong_values": Case(search(Ridge(), "sample_weight"), "wrong_reals"),
        "wrong_source": Case(
            search(logistic(), SampleWeight("source")), "wrong_binary", ("sources",)
        ),
    }


def sparse_cases():
    return {
        "lasso": Case(search(Lasso()), "real"),
        "lasso_groups": Case(search(Lasso(), GROUPS), "real"),
        "elastic_net": Case(search(ElasticNet(), "elastic_net"), "real"),
        "elastic_net_groups": Case(
            search(ElasticNet(), [GROUPS, "elastic_net"]), "real"
        ),
        "logistic_l1": Case(search(sparse_logistic(1.0)), "binary"),
        "logistic_elastic_net": Case(search(logistic(), "elastic_net"), "words"),
        "positive": Case(search(Ridge(positive=True)), "real"),
        "penalized_l1": Case(PenalizedClassifier(alpha=3.0, l1_ratio=0.7), "words"),
        "penalized_positive": Case(
            PenalizedRegressor(l1_ratio=1.0, positive=True), "real"
        ),
    }


def leave_one_out_cases():
    return {
        "loo_exact": Case(search(Ridge(), cv=LeaveOneOut()), "real"),
        "loo_groups": Case(search(Ridge(), GROUPS, cv="loo"), "real"),
        "loo_logistic": Case(search(logistic(), cv="loo"), "words"),
        "loo_scorer": Case(
            search(Ridge(), cv="loo", scoring="neg_mean_absolute_error"), "real"
        ),
        "loo_by_target": Case(
            search(Ridge(), Penalty("target"), cv="loo"), "two_reals"
        ),
    }


def user_loss_cases():
    return {
        "user_loss": Case(search(PenalizedRegressor(PseudoHuber(2.0))), "real"),
        "user_loss_with_link": Case(
            search(PenalizedRegressor(Gamma()), GROUPS), "positive"
        ),
        "user_loss_of_classes": Case(search(PenalizedClassifier(Logistic())), "words"),
        "user_loss_alone": Case(PenalizedRegressor(PseudoHuber(0.5)), "real"),
    }


def additive_cases():
    def terms(raw, target="curved", model=None, cv=3, **options):
        features = AdditiveFeatures(**{"n_basis": 4} | options)
        steps = make_pipeline(features, Ridge() if model is None else model)
        return Case(search(steps, "term_penalty", cv=cv), target, raw=raw)

    def features(raw, **options):
        return Case(AdditiveFeatures(n_basis=3, **options), "real", raw=raw)

    kinds = ("a", "gaps", "side", "colour", "flag", "code", "hour", "wait")
    roles = {"linear": ["wait"], "categorical": ["code"], "cyclic": {"hour": 24}}
    pairs = [("a", "b"), ("a", "side"), ("side", "colour"), ("hour", "b")]
    paired = Raw(("a", "b", "side", "colour", "hour"))
    dated, few = ("a", "when"), Raw(("a", "b", "side"))
    zones = {
        "zoneinfo": BERLIN,
        "pytz": ("pytz", "America/New_York"),
        "dateutil": ("dateutil", "Australia/Sydney"),
        "offset": ("minutes", -210),
        "utc": ("minutes", 0),
    }
    blocks = [("smooth", AdditiveFeatures(n_basis=4), ["a", "side"])]
    in_blocks = make_pipeline(ColumnTransformer(blocks), Ridge())
    return {
        "additive_array": terms(None),
        "additive_kinds": terms(Raw(kinds), **roles),
        "additive_polars": terms(
            Raw((*kinds, "when"), "polars", BERLIN), interactions=pairs[1:3], **roles
        ),
        "additive_pairs": terms(paired, interactions=pairs, cyclic=["hour"]),
        # So wide a term is sparse, and keeps only the diagonal of its covariance.
        "additive_wide": terms(
            Raw(("a", "shop", "item")), interactions=[("shop", "item")]
        ),
        "additive_dates": terms(Raw(dated)),
        "additive_zone": terms(Raw(dated, zone=BERLIN)),
        "additive_binary": terms(few, "binary", logistic()),
        "additive_classes": terms(few, "words", logistic()),
        "additive_counts": terms(few, "counts", PoissonRegressor()),
        "additive_targets": terms(few, "two_reals"),
        "additive_loo": terms(few, cv="loo"),
        "additive_lasso": Case(
            search(make_pipeline(AdditiveFeatures(n_basis=4), Lasso())),
            "curved",
            raw=few,
        ),
        "additive_in_blocks": Case(
            search(in_blocks, "term_penalty"), "curved", raw=few
        ),
        "features_float32": features(Raw(kinds), dtype=np.float32, max_categories=2),
        "features_sparse": features(paired, interactions=pairs, sparse_output=True),
        **{
            f"features_{name}": features(Raw(("when",), zone=zone))
            for name, zone in zones.items()
        },
    }


def additive_estimator_cases():
    def case(model, target, names=("a", "b", "side"), extras=(), n_train=120, **how):
        model.set_params(n_basis=4, cv=model.cv or 3)
        return Case(model, target, extras, raw=Raw(names, **how), n_train=n_train)

    def regressor(target, *args, loss="squared_error", **settings):
        return case(AdditiveRegressor(loss, **settings), target, *args)

    def classifier(target, *args, loss="log_loss", **settings):
        return case(AdditiveClassifier(loss, **settings), target, *args)

    kinds = ("a", "gaps", "depth", "colour", "grade", "flag", "code", "hour", "wait")
    roles = {"linear": ["wait"], "categorical": ["code"], "cyclic": {"hour": 24}}
    pairs = [("a", "gaps"), ("a", "side"), ("side", "colour")]
    exposed, weighted = ("a", "side", "log_years"), ("sample_weight",)
    as_text = ("price", "sold", "opens", "town", "side")
    return {
        "gam_array": Case(AdditiveRegressor(n_basis=4, cv=3), "curved"),
        "gam_found_pairs": regressor("crossed", ("a", "side")),
        "gam_named_pairs": regressor(
            "crossed", ("a", "gaps", "side", "colour"), interactions=pairs
        ),
        "gam_detail": regressor("spiked", ("a", "side"), (), 300),
        "gam_kinds": regressor("real", kinds, interactions=0, **roles),
        "gam_text": regressor("real", as_text, interactions=0),
        "gam_dates": regressor("curved", ("a", "when")),
        "gam_polars_zone": case(
            AdditiveRegressor(), "curved", ("a", "when"), library="polars", zone=BERLIN
        ),
        "gam_monotone": regressor("curved", monotonic_cst={"a": 1}),
        "gam_monotone_pair": regressor(
            "real", monotonic_cst={"a": 1, "b": -1}, interactions=[("a", "side")]
        ),
        "gam_offset": regressor("claims", exposed, loss="poisson", offset="log_years"),
        "gam_gamma": regressor("positive", loss="gamma"),
        "gam_tweedie": regressor(
            "counts", ("a",), weighted, loss=TweedieLoss(1.5), weight_type="precision"
        ),
        "gam_targets": regressor("two_reals"),
        "gam_groups": regressor("curved", ("a", "side"), (*weighted, "groups")),
        "gam_forward": regressor("curved", cv=TimeSeriesSplit(3), backend=F2BA()),
        "gam_user_loss": regressor("curved", loss=PseudoHuber(2.0)),
        "gam_huber": regressor("curved", loss="huber"),
        "gam_negative_binomial": regressor("counts", loss="negative_binomial"),
        "gam_user_link": regressor("positive", loss=Gamma()),
        "gam_binary": classifier("crossed_binary"),
        "gam_binary_monotone": classifier(
            "binary", exposed, monotonic_cst={"a": 1}, offset="log_years"
        ),
        "gam_classes": classifier("words"),
        "gam_classes_pair": classifier("words", interactions=[("a", "side")]),
        "gam_hinge": classifier("binary", loss="squared_hinge"),
        "features_text": Case(
            AdditiveFeatures(n_basis=3, weight_type="sampling"),
            "real",
            weighted,
            raw=Raw((*as_text, "depth", "grade")),
        ),
    }


def unlike_row_cases():
    def borrowing(tune, target="one_bad_source", extras=(), model=None):
        found = search(Ridge() if model is None else model, tune)
        return Case(found, target, ("X_val", "y_val", *extras))

    recency, whole = SampleWeight("recency"), SampleWeight(None, include_trusted=True)
    by_source = SampleWeight("source", include_trusted=True)
    capped = SampleWeight(max_noise=0.1)
    return {
        "recency": Case(search(Ridge(), recency), "drifting"),
        "recency_times": Case(
            search(Ridge(), [Penalty(), recency]), "drifting", ("times",)
        ),
        "recency_classes": Case(
            search(logistic(), recency), "drifting_binary", n_train=240
        ),
        "recency_no_drift": Case(search(Ridge(), recency), "real"),
        "borrow_all": borrowing(whole),
        "borrow_classes": borrowing([Penalty(), whole], "binary", model=logistic()),
        "borrow_by_source": borrowing([Penalty(), by_source], extras=("sources",)),
        "max_noise": Case(search(logistic(), capped), "wrong_words", n_train=240),
    }


def all_cases():
    return (
        penalty_cases()
        | weight_cases()
        | cleaning_cases()
        | model_cases()
        | method_cases()
        | sparse_cases()
        | leave_one_out_cases()
        | user_loss_cases()
        | additive_cases()
        | additive_estimator_cases()
        | unlike_row_cases()
    )
