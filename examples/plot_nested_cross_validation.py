"""
Nested cross-validation, in parallel
====================================

How far can ``best_score_`` be trusted? It is measured on the rows that the penalties
were fitted to. Cross-validating the whole search gives the honest figure, here for
the diabetes table with all the products of its columns.
"""

import warnings

import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_diabetes
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import Ridge
from sklearn.model_selection import cross_validate
from sklearn.preprocessing import PolynomialFeatures, scale

from skbilevel import BilevelSearchCV, Penalty

X, y = load_diabetes(return_X_y=True)
X = scale(PolynomialFeatures(include_bias=False).fit_transform(X))
tunes = {
    "one penalty": Penalty(),
    "one per feature": Penalty("feature"),
    "the same, with\nno shrinkage": Penalty("feature", shrinkage=0),
}

claimed, honest = [], []
for name, tune in tunes.items():
    with warnings.catch_warnings():
        # With no shrinkage, some penalties end at a bound.
        warnings.simplefilter("ignore", ConvergenceWarning)
        outer = cross_validate(
            BilevelSearchCV(Ridge(), tune),
            X,
            y,
            scoring="neg_mean_squared_error",
            return_estimator=True,
            n_jobs=2,
        )
    claimed.append(-np.mean([search.best_score_ for search in outer["estimator"]]))
    honest.append(-outer["test_score"].mean())
    print(
        f"{' '.join(name.split()):28} claims {claimed[-1]:.0f}, gets {honest[-1]:.0f}"
    )

# %%
# Free penalties claim the most and deliver the least. The default shrinkage is there to
# prevent that. Otherwise the claim is a little modest, since the inner folds train on
# fewer rows.
figure, ax = plt.subplots(figsize=(6.4, 2.8), layout="constrained")
ax.hlines(list(tunes), claimed, honest, color="0.7")
ax.plot(claimed, list(tunes), "o", label="by best_score_")
ax.plot(honest, list(tunes), "s", label="on unseen rows")
ax.set(xlabel="Mean squared error", ylim=(2.5, -0.5))
ax.legend()
plt.show()
