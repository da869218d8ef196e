"""
Against grid search
===================

Does a search with no grid find as good a penalty as ``GridSearchCV``, and how soon?
The data is the Wisconsin breast cancer table that ships with scikit-learn.
"""

import time

import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_breast_cancer
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss
from sklearn.model_selection import GridSearchCV, train_test_split
from sklearn.preprocessing import StandardScaler

from skbilevel import BilevelSearchCV

X, y = load_breast_cancer(return_X_y=True)
X, X_test, y, y_test = train_test_split(X, y, stratify=y, random_state=0)
scaler = StandardScaler().fit(X)
X, X_test = scaler.transform(X), scaler.transform(X_test)

model = LogisticRegression(solver="newton-cholesky")
# From scikit-learn 1.10, the penalty is set by alpha, which is 1 / C.
name = "alpha" if hasattr(model, "alpha") else "C"
searches = [
    GridSearchCV(model, {name: np.logspace(-4, 4, 10)}, scoring="neg_log_loss"),
    BilevelSearchCV(model),
]

print(f"{'':16}{name:>8}{'points':>8}{'CV loss':>10}{'test loss':>11}{'seconds':>9}")
for search in searches:
    began = time.perf_counter()
    search.fit(X, y)
    seconds = time.perf_counter() - began
    print(
        f"{type(search).__name__:16}{search.best_params_[name]:8.3f}"
        f"{len(search.cv_results_['params']):8}{-search.best_score_:10.4f}"
        f"{log_loss(y_test, search.predict_proba(X_test)):11.4f}{seconds:9.3f}"
    )

# %%
# The grid spends most of its points far from the minimum, and can only land beside it.
figure, ax = plt.subplots(figsize=(6.4, 3.6), layout="constrained")
for search, style in zip(searches, ("s:", "o"), strict=True):
    results = search.cv_results_
    losses = -results["mean_test_score"]
    ax.loglog(results[f"param_{name}"], losses, style, label=type(search).__name__)
ax.set(xlabel=name, ylabel="Cross-validated log loss", title="The points visited")
ax.legend()
plt.show()
