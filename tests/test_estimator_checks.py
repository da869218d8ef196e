import warnings

import pytest
from sklearn.kernel_ridge import KernelRidge
from sklearn.linear_model import (
    ElasticNet,
    HuberRegressor,
    Lasso,
    LogisticRegression,
    PoissonRegressor,
    Ridge,
    RidgeClassifier,
)
from sklearn.model_selection import LeaveOneOut
from sklearn.pipeline import make_pipeline
from sklearn.svm import SVC, SVR, LinearSVC, LinearSVR
from sklearn.utils.estimator_checks import (
    check_dataframe_column_names_consistency,
    parametrize_with_checks,
)

from skbilevel import (
    AdditiveClassifier,
    AdditiveFeatures,
    AdditiveRegressor,
    BilevelSearchCV,
    ColumnScaler,
    PenalizedClassifier,
    PenalizedRegressor,
    Penalty,
    SampleWeight,
)

# The checks' data is often pure noise or separable, or has a class with few rows.
pytestmark = pytest.mark.filterwarnings(
    "ignore:The best penalty", "ignore:The least populated class"
)

# These repeat the checks on sparse arrays, on dense weighted rows and on plain arrays.
REPEATS = (
    "check_estimator_sparse_matrix",
    "check_sample_weight_equivalence_on_sparse_data",
    "check_classifiers_train(readonly_memmap=True)",
    "check_regressors_train(readonly_memmap=True)",
)
FUTURE = "ignore:Split . of cv trains on the future"
FIRST_COLUMN = Penalty({"first": [0]})
ADDITIVE = BilevelSearchCV(
    make_pipeline(AdditiveFeatures(), Ridge()), "term_penalty", cv=3
)
F2BA_BY_GROUP = BilevelSearchCV(Ridge(), FIRST_COLUMN, backend="f2ba", cv=2)
# Each of these takes a path through the package that the others do not.
DISTINCT = [
    PenalizedClassifier(),
    PenalizedRegressor(l1_ratio=1.0),
    BilevelSearchCV(LogisticRegression()),
    BilevelSearchCV(Ridge()),
    BilevelSearchCV(LogisticRegression(), "sample_weight", cv=3),
    BilevelSearchCV(Lasso()),
    BilevelSearchCV(PoissonRegressor()),
    BilevelSearchCV(LogisticRegression(), cv="loo"),
    AdditiveRegressor(cv=2),
    ColumnScaler(2.0),
]
TUNES = [
    {"tune": "penalty"},
    {"tune": "feature_penalty"},
    {"tune": FIRST_COLUMN, "cv": 3},
]
COMBINATIONS = [
    ADDITIVE,
    F2BA_BY_GROUP,
    AdditiveRegressor(),
    AdditiveRegressor("poisson"),
    AdditiveClassifier(),
    PenalizedRegressor(),
    PenalizedRegressor("huber"),
    AdditiveRegressor("huber", cv=2),
    AdditiveRegressor("negative_binomial", cv=2),
    BilevelSearchCV(HuberRegressor()),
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
    BilevelSearchCV(Ridge(), SampleWeight("recency")),
    BilevelSearchCV(Ridge(), [Penalty(), SampleWeight("recency")]),
    PenalizedClassifier(l1_ratio=0.5),
    BilevelSearchCV(ElasticNet(), "elastic_net"),
    BilevelSearchCV(LogisticRegression(), "elastic_net"),
    BilevelSearchCV(RidgeClassifier()),
    BilevelSearchCV(LinearSVC()),
    BilevelSearchCV(LinearSVR(loss="squared_epsilon_insensitive")),
    BilevelSearchCV(Ridge(), cv="loo"),
    BilevelSearchCV(Ridge(), cv=LeaveOneOut()),
    BilevelSearchCV(KernelRidge()),
    BilevelSearchCV(KernelRidge(kernel="rbf"), cv="loo"),
    *(
        BilevelSearchCV(estimator, tune)
        for estimator in (SVC(), SVR(), KernelRidge(kernel="rbf"))
        for tune in ("penalty", "feature_length_scale")
    ),
]
REST = [each for each in COMBINATIONS if repr(each) not in map(repr, DISTINCT)]


def checks_of(estimator, is_slow):
    """Yield its checks. They share one repr, which saves seconds of collection."""
    mark = parametrize_with_checks([estimator])
    name_of = mark.kwargs["ids"]
    name = name_of(estimator)
    # The checks of sample weights bring folds of their own, which do not go by time.
    slow = [pytest.mark.slow, pytest.mark.filterwarnings(FUTURE)]
    for instance, check in mark.args[1]:
        marks = slow if is_slow or name_of(check).startswith(REPEATS) else []
        yield pytest.param(instance, check, id=f"{name}-{name_of(check)}", marks=marks)


@pytest.mark.parametrize(
    ("estimator", "check"),
    [case for each in DISTINCT + REST for case in checks_of(each, each in REST)],
)
def test_sklearn_checks(estimator, check):
    if estimator.get_params().get("tune") == ADDITIVE.tune and (
        check.func.__name__ == "check_regressor_multioutput"
    ):
        # Its 11 rows are free of noise. The penalties fall to 1e-12, where rounding
        # decides whether the last steps stall, and the search rightly says if they do.
        warnings.filterwarnings("ignore", "The search fell short")
    inner = getattr(estimator, "estimator", None)
    if isinstance(inner, SVC | SVR) and "weight_equivalence" in check.func.__name__:
        # It asks for seven digits, and libsvm stops at three. So the bare estimator
        # fails it, and test_a_weight_is_a_number_of_copies stands in for it.
        with pytest.raises(AssertionError, match="not equivalent"):
            check(inner)
    else:
        check(estimator)


@pytest.mark.parametrize(
    "estimator", [*DISTINCT, ADDITIVE, F2BA_BY_GROUP, AdditiveClassifier()], ids=repr
)
def test_column_names(estimator):
    check_dataframe_column_names_consistency(type(estimator).__name__, estimator)
