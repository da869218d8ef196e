"""
Finding wrong labels
====================

A fifth of the labels of scikit-learn's digits are redrawn at random, and a third of the
sevens are labelled as ones. With no trusted rows at all, can the search repair the
model, tell what went wrong, and point at the rows to check?
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from sklearn.datasets import load_digits
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import train_test_split

from skbilevel import BilevelSearchCV
from skbilevel.plot import NoiseMatrixDisplay, SampleWeightDisplay

X, y = load_digits(return_X_y=True)
X, X_test, truth, y_test = train_test_split(X / 16, y, random_state=0)
rng = np.random.default_rng(0)
y = np.where(rng.random(len(X)) < 1 / 5, rng.integers(10, size=len(X)), truth)
y[(truth == 7) & (rng.random(len(X)) < 1 / 3)] = 1

# %%
# The search learns a weight for each training row, and refits with those weights.
model = LogisticRegression(max_iter=1000)
search = BilevelSearchCV(model, tune="sample_weight").fit(X, y)
print(
    f"Test accuracy on the labels as given: {model.fit(X, y).score(X_test, y_test):.3f}"
)
print(f"Test accuracy with learned weights:   {search.score(X_test, y_test):.3f}")

# %%
# ``noise_matrix_`` estimates how often each true class is given each label. The sevens
# that were labelled as ones stand out from the random errors.
NoiseMatrixDisplay.from_estimator(search)
plt.show()

# %%
# The weights have a mean of 1. Doubtful rows get almost none, and the other rows of
# their true class make up for them.
SampleWeightDisplay.from_estimator(search, X, y, n_doubtful=6)
plt.show()

# %%
# ``label_issues_`` marks the labels that are more likely wrong than right, and
# ``label_quality_`` ranks them, with the most doubtful lowest.
is_wrong, issues = y != truth, np.flatnonzero(search.label_issues_)
issues = issues[np.argsort(search.label_quality_[issues])]
print(f"{is_wrong.sum()} labels are wrong.")
print(f"{len(issues)} are marked, and {is_wrong[issues].sum()} of those are wrong.")

figure, axes = plt.subplots(3, 8, figsize=(9, 4.2), layout="constrained")
for axis, row in zip(axes.flat, issues, strict=False):
    axis.imshow(X[row].reshape(8, 8), cmap="gray_r")
    title = f"{y[row]} → {search.suggested_labels_[row]}"
    axis.set(title=title, xticks=[], yticks=[])
figure.suptitle("The most doubtful rows: given label → suggested label")
plt.show()

# %%
# These are the first rows to check. The confidence in the given label is
# ``label_quality_``: the probability that a model which did not train on the row gives
# to that label. It does not say how sure the suggested label is.
table = pd.DataFrame(
    {
        "given label": y,
        "suggested label": search.suggested_labels_,
        "confidence in the given label": search.label_quality_,
    }
).rename_axis("row")
print(table.iloc[issues[:10]].to_string(float_format="{:.2g}".format))
