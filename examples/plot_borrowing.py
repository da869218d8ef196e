"""
Borrowing rows from related sources
===================================

A health plan is new, and has the records of 80 members. Other plans have thousands, but
their members pay another share of the cost, and so see a doctor more or less often. How
much should their rows count in a model of the new plan's visits?

The rows are those of the RAND Health Insurance Experiment, as statsmodels ships them.
"""

import warnings

import matplotlib.pyplot as plt
import numpy as np
from sklearn.linear_model import PoissonRegressor
from sklearn.metrics import mean_poisson_deviance
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from statsmodels.datasets import randhie

from skbilevel import BilevelSearchCV, Penalty, SampleWeight
from skbilevel.plot import SampleWeightDisplay

table = randhie.load_pandas().data.sample(frac=1, random_state=0)
plans = np.expm1(table["lncoins"]).map("{:.0f}% coinsurance".format)
X, y = table[["physlm", "disea", "hlthg", "hlthf", "hlthp"]], table["mdvis"]
is_own = plans == "95% coinsurance"
X_own, y_own, X_other, y_other = X[is_own], y[is_own], X[~is_own], y[~is_own]
model = make_pipeline(StandardScaler(), PoissonRegressor())

# %%
# The plan's own rows go in as ``X_val``. With ``include_trusted=True`` they train the
# model too, and the search learns a weight for each other plan beside them.
tune = [Penalty(), SampleWeight("source", include_trusted=True)]
search = BilevelSearchCV(model, tune).fit(
    X_other, y_other, sources=plans[~is_own], X_val=X_own[:80], y_val=y_own[:80]
)
print(f"{len(X_other):,} other rows were worth {search.n_borrowed_:,.0f} of our own.")
SampleWeightDisplay.from_estimator(search)
plt.show()

# %%
# The obvious choices are to pool all the rows, or to use the 80 alone. The plan's other
# members tell how each model does. Another 80 rows may rank them otherwise.

# The 80 alone show no use for any column, of which their search would warn.
warnings.filterwarnings("ignore", "The best penalty is at its upper bound")
pooled = np.r_[X_other.index, X_own.index[:80]]
models = {
    "all rows pooled": BilevelSearchCV(model).fit(X.loc[pooled], y.loc[pooled]),
    "our rows alone": BilevelSearchCV(model).fit(X_own[:80], y_own[:80]),
    "learned weights": search,
}
for name, fitted in models.items():
    deviance = mean_poisson_deviance(y_own[80:], fitted.predict(X_own[80:]))
    print(f"Test deviance with {name}: {deviance:.3f}")
