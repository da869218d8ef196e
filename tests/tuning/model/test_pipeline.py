import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import config_context
from sklearn.base import clone
from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import ColumnTransformer, TransformedTargetRegressor
from sklearn.decomposition import PCA
from sklearn.ensemble import StackingClassifier
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.model_selection import (
    GridSearchCV,
    GroupKFold,
    KFold,
    PredefinedSplit,
    RepeatedKFold,
    TimeSeriesSplit,
    cross_val_score,
    cross_validate,
)
from sklearn.multiclass import OneVsRestClassifier
from sklearn.pipeline import FeatureUnion, Pipeline, make_pipeline
from sklearn.preprocessing import MaxAbsScaler, OneHotEncoder, StandardScaler

from skbilevel import BilevelSearchCV, PenalizedRegressor, Penalty
from tests.samples import make, output, reference_losses

pytestmark = pytest.mark.filterwarnings("ignore:The best penalty")


def mixed(n=150):
    """Return a frame whose text is noise, and whose folds differ in their columns."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(n, 2)), columns=["age", "size"])
    frame["town"] = ["rare", *rng.choice(["north", "south", "west"], n - 1)]
    frame["note"] = [" ".join(f"w{k}" for k in rng.zipf(1.4, 6)) for _ in range(n)]
    return frame, 2 * frame["age"] + (frame["town"] == "west") + rng.normal(size=n)


def columns():
    return ColumnTransformer(
        [
            ("numbers", StandardScaler(), ["age", "size"]),
            ("towns", OneHotEncoder(handle_unknown="ignore"), ["town"]),
            ("text", TfidfVectorizer(max_features=60), "note"),
        ]
    )


class Spy(StandardScaler):
    seen = []  # noqa: RUF012

    def fit(self, X, y=None, sample_weight=None):
        self.seen.append((X[:, 0], sample_weight))
        return super().fit(X, y, sample_weight)


@pytest.mark.parametrize("refit", [True, False])
@pytest.mark.parametrize("tune", ["penalty", "feature_penalty", "sample_weight"])
def test_transformers_are_fitted_once_per_fold_on_its_training_rows(tune, refit):
    estimator, X, y = make("binary")
    Spy.seen.clear()
    BilevelSearchCV(
        make_pipeline(Spy(), estimator), tune, cv=KFold(3), refit=refit
    ).fit(X, y)
    expected = [X[train, 0] for train, _ in KFold(3).split(X)] + [X[:, 0]] * refit
    for (seen, _), rows in zip(Spy.seen, expected, strict=True):
        assert_array_equal(seen, rows)


@pytest.mark.parametrize("scoring", [None, "neg_mean_squared_error"])
def test_scores_are_those_of_cross_validating_the_pipeline(scoring):
    frame, y = mixed()
    model = Pipeline(
        [("tail", Pipeline([("skip", None), ("ridge", Ridge(tol=1e-12))]))]
    )
    model.steps.insert(0, ("columns", columns()))
    search = BilevelSearchCV(model, scoring=scoring, n_jobs=2).fit(frame, y)
    assert list(search.best_params_) == ["tail__ridge__alpha"]
    expected = clone(model).set_params(**search.best_params_)
    scores = cross_val_score(expected, frame, y, scoring="neg_mean_squared_error")
    assert search.best_score_ == pytest.approx(scores.mean(), rel=1e-6)
    assert_allclose(
        search.predict(frame), expected.fit(frame, y).predict(frame), atol=1e-6
    )
    assert not hasattr(model[0], "transformers_")


@pytest.mark.parametrize(
    "tune",
    [
        Penalty("transformer"),
        pytest.param(Penalty("feature"), marks=pytest.mark.slow),
        Penalty({"body": ["age", "numbers__size"], "rare": ["town_rare"]}),
        pytest.param(
            Penalty("transformer", unpenalized=["age"]), marks=pytest.mark.slow
        ),
    ],
)
@pytest.mark.parametrize(
    "after", [pytest.param("passthrough", marks=pytest.mark.slow), MaxAbsScaler()]
)
@pytest.mark.slow
def test_groups_hold_when_the_folds_columns_differ(tune, after):
    frame, y = mixed()
    search = BilevelSearchCV(make_pipeline(columns(), after, Ridge()), tune).fit(
        frame, y
    )
    best = search.best_estimator_
    assert isinstance(best[-1], PenalizedRegressor)
    assert_array_equal(search.best_params_["ridge__alpha"], search.penalty_)
    assert_allclose(
        search.predict(frame), clone(best).fit(frame, y).predict(frame), atol=1e-6
    )
    assert_array_equal(search.feature_names_in_, frame.columns)
    if tune.by == "transformer":
        assert list(search.group_penalties_) == ["numbers", "towns", "text"]


def test_each_folds_columns_get_their_own_penalties():
    frame, y = mixed()
    tune = Penalty("feature", shrinkage=0.1)
    search = BilevelSearchCV(make_pipeline(columns(), Ridge()), tune).fit(frame, y)
    losses = []
    for train, test in KFold(5).split(frame):
        made = columns().fit(frame.iloc[train])
        alpha = [search.group_penalties_[name] for name in made.get_feature_names_out()]
        model = PenalizedRegressor(alpha=alpha).fit(
            made.transform(frame.iloc[train]), y[train]
        )
        losses.append(
            np.mean((model.predict(made.transform(frame.iloc[test])) - y[test]) ** 2)
        )
    assert -search.best_score_ == pytest.approx(np.mean(losses), rel=1e-6)


@pytest.mark.slow
def test_a_block_of_noise_is_penalised_most():
    frame, y = mixed()
    search = BilevelSearchCV(make_pipeline(columns(), Ridge()), Penalty("transformer"))
    penalties = search.fit(frame, y).group_penalties_
    assert penalties["text"] > 3 * penalties["numbers"]


def test_lists_of_strings_into_a_union_with_a_held_out_set():
    texts = list(mixed()[0]["note"])
    y = np.array(["w2 " in text for text in texts])
    union = FeatureUnion(
        [
            ("words", TfidfVectorizer()),
            ("no", "drop"),
            ("letters", TfidfVectorizer(analyzer="char")),
        ]
    )
    search = BilevelSearchCV(
        make_pipeline(union, LogisticRegression()), Penalty("transformer")
    )
    search.fit(texts[:100], y[:100], X_val=texts[100:], y_val=y[100:])
    n_words = len(TfidfVectorizer().fit(texts[:100]).vocabulary_)
    assert set(search.penalty_[:n_words]) == {search.group_penalties_["words"]}
    assert set(search.penalty_[n_words:]) == {search.group_penalties_["letters"]}
    assert search.predict(texts).shape == (150,)


def test_columns_that_cannot_be_traced_are_refused():
    union = FeatureUnion([("a", StandardScaler()), ("b", MaxAbsScaler())])
    search = BilevelSearchCV(
        make_pipeline(union, PCA(), Ridge()), Penalty("transformer")
    )
    with pytest.raises(ValueError, match="cannot trace"):
        search.fit(*make("ridge")[1:])


@pytest.mark.parametrize("library", [pd, pl])
@pytest.mark.parametrize("is_piped", [False, True])
def test_frames_equal_arrays(library, is_piped):
    estimator, X, y = make("ridge")
    frame = library.DataFrame(dict(zip("abcdef", X.T, strict=True)))
    model = make_pipeline(StandardScaler(), estimator) if is_piped else estimator
    named = BilevelSearchCV(
        model, Penalty({"g": ["b"]}, unpenalized=["f"]), scoring="r2"
    )
    plain = BilevelSearchCV(model, Penalty({"g": [1]}, unpenalized=[5]), scoring="r2")
    assert_allclose(
        named.fit(frame, library.Series(y)).predict(frame), plain.fit(X, y).predict(X)
    )
    assert list(named.feature_names_in_) == list("abcdef")


@pytest.mark.parametrize(
    "cv",
    [
        TimeSeriesSplit(3),
        RepeatedKFold(n_splits=3, n_repeats=2, random_state=0),
        PredefinedSplit(np.arange(120) % 3 - 1),
        KFold(60),
    ],
)
def test_splitters_and_generators(cv):
    estimator, X, y = make("ridge")
    for given in (cv, cv.split(X)):
        search = BilevelSearchCV(estimator, cv=given).fit(X, y)
        losses = reference_losses(estimator, X, y, search.penalty_, cv.split(X))
        assert search.best_score_ == pytest.approx(-losses.mean())
        assert search.n_splits_ == len(losses)


def test_metadata_arrives_with_routing_on_and_off(rng):
    estimator, X, y = make("ridge")
    groups, weights = np.arange(120) % 7, rng.uniform(0.5, 2, 120)
    off = BilevelSearchCV(make_pipeline(Spy(), estimator), cv=GroupKFold(3))
    off.fit(
        X, y, groups=groups, spy__sample_weight=weights, ridge__sample_weight=weights
    )
    with config_context(enable_metadata_routing=True):
        model = make_pipeline(Spy().set_fit_request(sample_weight=True), estimator)
        on = BilevelSearchCV(model, cv=GroupKFold(3))
        params, split = (
            {"groups": groups, "sample_weight": weights},
            [(np.arange(120),) * 2],
        )
        scores = cross_validate(
            on, X, y, cv=split, params=params, return_estimator=True
        )
        with pytest.raises(TypeError, match="wieghts"):
            on.fit(X, y, groups=groups, wieghts=weights)
    assert_array_equal(Spy.seen[-1][1], weights)
    assert_allclose(scores["estimator"][0].predict(X), off.predict(X))
    with pytest.raises(TypeError, match="wieghts"):
        off.fit(X, y, groups=groups, wieghts=weights)


@pytest.mark.parametrize("routing", [False, True])
@pytest.mark.parametrize(
    ("kind", "wrap"),
    [
        (
            "binary",
            lambda m: GridSearchCV(
                m,
                {
                    "estimator__fit_intercept"
                    if hasattr(m, "tune")
                    else "fit_intercept": [True]
                },
                cv=2,
            ),
        ),
        ("binary", lambda m: CalibratedClassifierCV(m, cv=2)),
        ("multinomial", OneVsRestClassifier),
        ("multinomial", lambda m: StackingClassifier([("m", m)], cv=2)),
        (
            "ridge",
            lambda m: TransformedTargetRegressor(m, transformer=StandardScaler()),
        ),
    ],
)
def test_nests_in_meta_estimators(kind, wrap, routing):
    estimator, X, y = make(kind)
    pinned = BilevelSearchCV(estimator, Penalty(bounds=(1, 1)))
    with config_context(enable_metadata_routing=routing):
        ours, plain = (output(wrap(m).fit(X, y), X) for m in (pinned, estimator))
    assert_allclose(ours, plain, atol=1e-4)


def test_under_routing_groups_that_no_splitter_asks_for_are_refused():
    estimator, X, y = make("ridge")
    with (
        config_context(enable_metadata_routing=True),
        pytest.raises(TypeError, match=r"'groups'.* not routed"),
    ):
        BilevelSearchCV(estimator).fit(X, y, groups=np.arange(120) % 7)
