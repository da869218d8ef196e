"""
A support vector machine, beside its grid
=========================================

``GridSearchCV`` fits an ``SVC`` 245 times to try seven values each of C and gamma. Does
a search with no grid do as well, and how soon? The data is the table of handwritten
digits that ships with scikit-learn.
"""

import time

import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_digits
from sklearn.model_selection import GridSearchCV, train_test_split
from sklearn.svm import SVC

from skbilevel import BilevelSearchCV
from skbilevel.plot import KernelPathDisplay

X, y = load_digits(return_X_y=True)
X, X_test, y, y_test = train_test_split(
    X, y, train_size=700, stratify=y, random_state=0
)

grid = {"C": np.logspace(-2, 4, 7), "gamma": np.logspace(-5, -2, 7)}
searches = [GridSearchCV(SVC(), grid), BilevelSearchCV(SVC())]

print(f"{'':16}{'C':>8}{'gamma':>10}{'test accuracy':>15}{'seconds':>9}")
for search in searches:
    began = time.perf_counter()
    best = search.fit(X, y).best_params_
    seconds = time.perf_counter() - began
    print(
        f"{type(search).__name__:16}{best['C']:8.3g}{best['gamma']:10.2g}"
        f"{search.score(X_test, y_test):15.4f}{seconds:9.2f}"
    )

# %%
# The grid spends most of its fits far from the best cell. The search finds its way with
# kernel ridge regression, which is cheap, and needs libsvm only for its last points.
figure, ax = plt.subplots(figsize=(6.4, 4), layout="constrained")
errors = 1 - searches[0].cv_results_["mean_test_score"].reshape(7, 7).T
edges = [
    np.geomspace(v[0] ** 1.5 / v[1] ** 0.5, v[-1] ** 1.5 / v[-2] ** 0.5, 8)
    for v in grid.values()
]
cells = ax.pcolormesh(*edges, errors, cmap="Blues", norm="log", alpha=0.7)
figure.colorbar(cells, label="The grid's cross-validated error rate")
KernelPathDisplay.from_estimator(searches[1], ax=ax, colorbar=False, c="C1")
ax.set_title("The grid's 49 points, and those of the search")
plt.show()
