"""
Forgetting old rows
===================

Carbon dioxide rises ever faster, so a straight trend through forty years of it falls
behind. The same model does well if recent weeks count for more. How much more?

The rows are Keeling and Whorf's weekly means at Mauna Loa, as statsmodels ships them.
"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.linear_model import Ridge
from sklearn.metrics import root_mean_squared_error
from statsmodels.datasets import co2

from skbilevel import BilevelSearchCV, SampleWeight
from skbilevel.plot import SampleWeightDisplay

y = co2.load_pandas().data["co2"].dropna()
dates = y.index
years = (dates - dates[0]).days.to_numpy() / 365.25
angles = 2 * np.pi * np.outer(years, [1, 2])
X, is_past = np.column_stack([years, np.sin(angles), np.cos(angles)]), dates < "1997"

# %%
# The search tunes the half-life on folds that each predict the years after their
# training rows.
search = BilevelSearchCV(Ridge(), SampleWeight("recency"))
search.fit(X[is_past], y[is_past], times=dates[is_past])
SampleWeightDisplay.from_estimator(search, times=dates[is_past])
plt.show()

# %%
# Both models now forecast five years that neither has seen.
models = {"equal weights": Ridge().fit(X[is_past], y[is_past]), "by recency": search}
figure, ax = plt.subplots(layout="constrained")
ax.plot(y["1992":], ".", color="0.6", markersize=2, label="measured")
for name, model in models.items():
    forecast = model.predict(X[~is_past])
    error = root_mean_squared_error(y[~is_past], forecast)
    ax.plot(dates[~is_past], forecast, label=f"{name}: off by {error:.1f} ppm")
ax.set(ylabel="Carbon dioxide (ppm)")
ax.legend()
plt.show()
