"""Small curved problems, and what scikit-learn's own fits make of them."""

import numpy as np
from sklearn.kernel_ridge import KernelRidge
from sklearn.svm import SVC, SVR

MODELS = {
    "ridge": KernelRidge(kernel="rbf"),
    "svr": SVR(),
    "binary": SVC(),
    "classes": SVC(),
}


def make(kind, n=120, p=4, seed=0):
    """Return rows of which the first two columns matter."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, p))
    y = np.sin(1.5 * X[:, 0]) + X[:, 0] * X[:, 1] / 2 + rng.normal(0, 0.3, n)
    if kind == "targets":
        return X, np.column_stack([y, X[:, 1] ** 2 + rng.normal(0, 0.3, n)])
    if kind == "binary":
        return X, np.where(y > 0.2, "high", "low")
    return X, np.digitize(y, [-0.7, 0, 0.7]) if kind == "classes" else y
