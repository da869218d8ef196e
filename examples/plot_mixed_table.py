"""
A penalty for each transformer
==============================

Which kinds of feature help to predict the progress of diabetes: the measurements
themselves, curves in them, their products, or the patient's sex? A penalty for each
block answers that, and keeps the useless blocks from costing anything.
"""

import matplotlib.pyplot as plt
from sklearn.compose import ColumnTransformer
from sklearn.datasets import load_diabetes
from sklearn.linear_model import Ridge
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import (
    OneHotEncoder,
    PolynomialFeatures,
    SplineTransformer,
    StandardScaler,
)

from skbilevel import BilevelSearchCV, Penalty
from skbilevel.plot import PenaltyDisplay

X, y = load_diabetes(return_X_y=True, as_frame=True, scaled=False)
X["sex"] = X["sex"].astype("category")
body, serum = ["age", "bmi", "bp"], ["s1", "s2", "s3", "s4", "s5", "s6"]
products = make_pipeline(
    StandardScaler(), PolynomialFeatures((2, 3), include_bias=False)
)
columns = ColumnTransformer(
    [
        ("body", "passthrough", body),
        ("serum", "passthrough", serum),
        ("curves", SplineTransformer(), body + serum),
        ("products", products, body + serum),
        ("sex", OneHotEncoder(drop="first"), ["sex"]),
    ]
)
model = make_pipeline(columns, StandardScaler(), Ridge())

# %%
# Both searches are scored on rows that they never saw.
one = BilevelSearchCV(model)
by_block = BilevelSearchCV(model, Penalty(by="transformer"))
for name, search in {"one penalty": one, "one for each block": by_block}.items():
    print(f"R² with {name}: {cross_val_score(search, X, y).mean():.3f}")

# %%
# A block with a strong penalty is one that the model does better to ignore.
PenaltyDisplay.from_estimator(by_block.fit(X, y))
plt.show()
