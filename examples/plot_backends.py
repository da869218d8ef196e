"""
The backends compared
=====================

Do the five ways of finding a hypergradient end at the same place, and what does each
cost? Each tunes three penalties on the breast cancer table: for the means, the errors
and the worst values of the cells' measurements.
"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_breast_cancer
from sklearn.linear_model import LogisticRegression
from sklearn.preprocessing import scale

from skbilevel import BilevelSearchCV, Penalty
from skbilevel.plot import ConvergenceDisplay

X, y = load_breast_cancer(return_X_y=True)
tune = Penalty(np.repeat(["mean", "error", "worst"], 10), shrinkage=0.3)

searches = {}
print(f"{'':8}{'objective':>10}{'steps':>7}{'gradients':>11}{'products':>10}")
for backend in ("aid", "f2ba", "itd", "stable", "stocbio"):
    search = BilevelSearchCV(
        LogisticRegression(), tune, backend=backend, random_state=0
    )
    searches[backend] = search.fit(scale(X), y)
    result, calls = search.result_, search.result_.oracle_calls
    print(
        f"{backend:8}{result.fun:10.5f}{result.n_iter:7}"
        f"{calls['lower_gradient']:11}{calls['hvp']:10}"
    )

# %%
# F²BA gets there with no Hessian products at all. STABLE and stocBiO begin on
# mini-batches, so their first models lag behind their penalties.
figure, axes = plt.subplots(1, 2, figsize=(9, 3.6), sharey=True, layout="constrained")
for ax, x in zip(axes, ("step", "time"), strict=True):
    ConvergenceDisplay.from_estimator(searches, x=x, spread=False, ax=ax)
plt.show()
