import pytest
from sklearn.linear_model import (
    ElasticNet,
    Lasso,
    LogisticRegression,
    PoissonRegressor,
    Ridge,
    RidgeClassifier,
)
from sklearn.svm import LinearSVC, LinearSVR
from sklearn.utils.estimator_checks import (
    check_dataframe_column_names_consistency,
    parametrize_with_checks,
)

from skbilevel import (
    BilevelSearchCV,
    PenalizedClassifier,
    PenalizedRegressor,
    Penalty,
    SampleWeight,
)

# The checks' data is often pure noise or separable, or has a class with few rows.
pytestmark = pytest.mark.filterwarnings(
    "ignore:The best penalty", "ignore:The least populated class"
)

TUNES = [
    {"tune": "penalty"},
    {"tune": "feature_penalty"},
    {"tune": Penalty({"first": [0]}), "cv": 3},
]
ESTIMATORS = [
    PenalizedClassifier(),
    PenalizedRegressor(),
    *(
        BilevelSearchCV(estimator, backend=backend, **tune)
        for estimator in (LogisticRegression(), Ridge())
        for tune in TUNES
        for backend in ("aid", "f2ba")
    ),
    *(
        BilevelSearchCV(estimator, backend=backend)
        for estimator in (LogisticRegression(), Ridge())
        for backend in ("stable", "stocbio", "itd")
    ),
    *(
        BilevelSearchCV(estimator, tune)
        for estimator in (LogisticRegression(), Ridge())
        for tune in ("sample_weight", ["penalty", "sample_weight"])
    ),
    BilevelSearchCV(LogisticRegression(), SampleWeight("class")),
    PenalizedClassifier(l1_ratio=0.5),
    PenalizedRegressor(l1_ratio=1.0),
    BilevelSearchCV(Lasso()),
    BilevelSearchCV(ElasticNet(), "elastic_net"),
    BilevelSearchCV(LogisticRegression(), "elastic_net"),
    BilevelSearchCV(RidgeClassifier()),
    BilevelSearchCV(PoissonRegressor()),
    BilevelSearchCV(LinearSVC()),
    BilevelSearchCV(LinearSVR(loss="squared_epsilon_insensitive")),
]


@parametrize_with_checks(ESTIMATORS)
def test_sklearn_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("estimator", ESTIMATORS[:5])
def test_column_names(estimator):
    check_dataframe_column_names_consistency(type(estimator).__name__, estimator)
