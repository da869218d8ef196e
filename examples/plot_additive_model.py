"""
An additive model
=================

How do ten measurements of a patient bear on the progress of diabetes a year later? An
additive model gives each a curve, smooths it as much as the rows call for, drops the
measurements that add nothing, and looks for pairs that interact. The table is that of
Efron, Hastie, Johnstone and Tibshirani (2004), in its own units.
"""

import matplotlib.pyplot as plt
from sklearn.datasets import load_diabetes
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import Ridge
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skbilevel import AdditiveRegressor, BilevelSearchCV
from skbilevel.plot import TermDisplay

X, y = load_diabetes(return_X_y=True, as_frame=True, scaled=False)
model = AdditiveRegressor(categorical=["sex"])

# %%
# Each model is scored on rows that it never saw.
models = {
    "additive": model,
    "linear": BilevelSearchCV(make_pipeline(StandardScaler(), Ridge())),
    "boosted trees": HistGradientBoostingRegressor(early_stopping=True, random_state=0),
}
for name, each in models.items():
    print(f"R², {name}: {cross_val_score(each, X, y).mean():.3f}")

# %%
# The panels are in order of importance. A band covers 95%, the ticks below a curve show
# where the rows are, and the dots are the mean partial residuals of groups of rows.
TermDisplay.from_estimator(model.fit(X, y), X, y)
plt.show()
