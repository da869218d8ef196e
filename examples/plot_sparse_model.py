"""
A sparse model of a wide table
==============================

The diabetes table of Efron, Hastie, Johnstone and Tibshirani (2004) has ten
measurements. With the products of every two and three of them it has 175 columns,
more than the 150 patients that we train on here. Few of those columns matter.
"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_diabetes
from sklearn.linear_model import ElasticNet, Lasso, Ridge
from sklearn.model_selection import train_test_split
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures, StandardScaler

from skbilevel import BilevelSearchCV

X, y = load_diabetes(return_X_y=True, as_frame=True)
X, X_test, y, y_test = train_test_split(X, y, train_size=150, random_state=0)
N_FOLDS = 5


def on_products(model):
    """Put the model behind the products of the columns."""
    products = PolynomialFeatures(3, interaction_only=True, include_bias=False)
    return make_pipeline(products, StandardScaler(), model)


def sparsest_within_one_error(results):
    """Return the point with the fewest coefficients among those near the best."""
    means = results["mean_test_score"]
    error = results["std_test_score"][means.argmax()] / np.sqrt(N_FOLDS - 1)
    is_close = means >= means.max() - error
    return np.where(is_close, results["mean_n_nonzero_coefs"], np.inf).argmin()


small = BilevelSearchCV(
    on_products(Lasso()), cv=N_FOLDS, refit=sparsest_within_one_error
)
searches = {
    "ridge": BilevelSearchCV(on_products(Ridge())),
    "elastic net": BilevelSearchCV(on_products(ElasticNet()), "elastic_net"),
    "lasso within one standard error": small,
}
for name, search in searches.items():
    n_columns = np.count_nonzero(search.fit(X, y).best_estimator_[-1].coef_)
    print(f"{name}: {n_columns} columns, test R² {search.score(X_test, y_test):.3f}")

# %%
# On the left are the points that the last search visited, and on the right the columns
# that it kept.
_, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
results, model = small.cv_results_, small.best_estimator_
sizes, losses = results["mean_n_nonzero_coefs"], -results["mean_test_score"]
left.plot(sizes, losses, ".", label="visited")
left.plot(
    sizes[small.best_index_], losses[small.best_index_], "*", ms=14, label="chosen"
)
left.set(xlabel="non-zero coefficients", ylabel="cross-validated squared error")
left.legend()
is_kept = model[-1].coef_ != 0
right.barh(model[:-1].get_feature_names_out()[is_kept], model[-1].coef_[is_kept])
right.set(xlabel="coefficient of the standardised column")
plt.show()
