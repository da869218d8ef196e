"""
A length scale for each column
==============================

A kernel with one gamma takes all columns to matter alike. No grid could try a length
scale for each, but their hypergradient costs no more than that of one. In Friedman's
first problem, five columns make the target and the other ten are noise.
"""

import matplotlib.pyplot as plt
from sklearn.datasets import make_friedman1
from sklearn.kernel_ridge import KernelRidge
from sklearn.metrics import mean_squared_error

from skbilevel import BilevelSearchCV
from skbilevel.plot import KernelPathDisplay, RelevanceDisplay

X, y = make_friedman1(2500, n_features=15, noise=1.0, random_state=0)
searches = {
    tune: BilevelSearchCV(KernelRidge(kernel="rbf"), tune).fit(X[:500], y[:500])
    for tune in ("length_scale", "feature_length_scale")
}
for tune, search in searches.items():
    error = mean_squared_error(y[500:], search.predict(X[500:]))
    print(f"{tune:22} test error {error:.2f}; that of the noise is 1")

# %%
# The search for one length scale follows a valley, along which a weaker penalty makes
# up for a smaller gamma. With one for each column, those of noise grow long.
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
KernelPathDisplay.from_estimator(searches["length_scale"], ax=left)
RelevanceDisplay.from_estimator(searches["feature_length_scale"], ax=right)
plt.show()
