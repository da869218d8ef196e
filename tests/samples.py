"""Made-up data, and scikit-learn's own fits to compare with."""

import numpy as np
from scipy import sparse
from sklearn.base import clone
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.metrics import log_loss, mean_squared_error

KINDS = ["ridge", "targets", "binary", "multinomial"]
#: What sets the penalty of LogisticRegression: alpha from scikit-learn 1.10.
LOGISTIC_PARAMETER = "alpha" if hasattr(LogisticRegression(), "alpha") else "C"


def make(kind, n=120, d=6, seed=0):
    """Return an estimator that converges tightly, and data with a best penalty."""
    rng = np.random.default_rng(seed)
    X = rng.normal(0.5, 1, (n, d)) * (rng.random((n, d)) < 0.7)
    width = {"ridge": 1, "targets": 2, "binary": 2, "multinomial": 3}[kind]
    signal = (X - X.mean(0)) @ rng.normal(size=(d, width)) * 2 / np.sqrt(d)
    if kind in {"ridge", "targets"}:
        y = 3 + signal + 2 * rng.normal(size=signal.shape)
        return Ridge(solver="cholesky"), X, y[:, 0] if width == 1 else y
    y = (signal + rng.gumbel(size=signal.shape)).argmax(axis=1)
    return LogisticRegression(solver="newton-cg", tol=1e-11, max_iter=1000), X, y


def make_sparse(kind, n=120, d=12, seed=0):
    """Return data whose target depends on the first three columns alone."""
    _, X, y = make(kind, n, 3, seed)
    rng = np.random.default_rng([seed, 1])
    return np.c_[X, rng.normal(0.5, 1, (n, d - 3)) * (rng.random((n, d - 3)) < 0.7)], y


def logistic(l1_ratio, **params):
    """Return a model with some L1, in the spelling of this version of scikit-learn."""
    spelling = {"l1_ratio": l1_ratio}
    if getattr(LogisticRegression(), "penalty", None) == "l2":
        spelling = {"penalty": "l1"} if l1_ratio == 1 else spelling
        spelling.setdefault("penalty", "elasticnet")
    tight = {"solver": "saga", "tol": 1e-11, "max_iter": 10**5, "random_state": 0}
    return LogisticRegression(**tight | spelling | params)


def with_penalty(estimator, alpha):
    name = "alpha" if hasattr(estimator, "alpha") else "C"
    return clone(estimator).set_params(**{name: 1 / alpha if name == "C" else alpha})


def reference_fit(estimator, X, y, penalty, sample_weight=None):
    """Fit a penalty per feature with scikit-learn, by scaling the columns."""
    X = X.toarray() if sparse.issparse(X) else X
    scales = np.broadcast_to(penalty, X.shape[1]) ** -0.5
    model = with_penalty(estimator, 1.0).fit(X * scales, y, sample_weight)
    model.coef_ = model.coef_ * scales
    return model


def held_out_loss(model, X, y, weights=None):
    if hasattr(model, "predict_proba"):
        proba = model.predict_proba(X)
        return log_loss(y, proba, sample_weight=weights, labels=model.classes_)
    return mean_squared_error(y, model.predict(X), sample_weight=weights)


def reference_losses(estimator, X, y, penalty, splits, weights=None):
    """Return each split's held-out loss."""
    weights = np.ones(len(y)) if weights is None else weights
    return np.array(
        [
            held_out_loss(
                reference_fit(estimator, X[train], y[train], penalty, weights[train]),
                X[test],
                y[test],
                weights[test],
            )
            for train, test in splits
        ]
    )


def output(model, X):
    return getattr(model, "predict_proba", model.predict)(X)


def central_differences(function, x, step=1e-4):
    steps = step * np.eye(len(x))
    return np.array([function(x + s) - function(x - s) for s in steps]) / (2 * step)
