"""
Finding wrong labels
====================

A third of the labels of scikit-learn's digits are redrawn at random. With no trusted
rows at all, can the search repair the model, and point at the rows to check?
"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_digits
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import train_test_split

from skbilevel import BilevelSearchCV
from skbilevel.plot import SampleWeightDisplay

X, y = load_digits(return_X_y=True)
X, X_test, truth, y_test = train_test_split(X / 16, y, random_state=0)
rng = np.random.default_rng(0)
y = np.where(rng.random(len(X)) < 1 / 3, rng.integers(10, size=len(X)), truth)

# %%
# The search learns a weight for each training row, and refits with those weights.
model = LogisticRegression(max_iter=1000)
search = BilevelSearchCV(model, tune="sample_weight").fit(X, y)
print(
    f"Test accuracy on the labels as given: {model.fit(X, y).score(X_test, y_test):.3f}"
)
print(f"Test accuracy with learned weights:   {search.score(X_test, y_test):.3f}")

# %%
# ``label_quality_`` is low where a label is probably wrong, so sort by it.
ranking = np.argsort(search.label_quality_)
print(f"Wrong labels among the 300 worst: {np.sum((y != truth)[ranking[:300]])}")

figure, axes = plt.subplots(3, 8, figsize=(9, 4.2), layout="constrained")
for axis, row in zip(axes.flat, ranking, strict=False):
    axis.imshow(X[row].reshape(8, 8), cmap="gray_r")
    axis.set(title=f"labelled {y[row]}", xticks=[], yticks=[])
figure.suptitle("The most doubtful rows")
plt.show()

# %%
# The weights show whether the doubts fall on some classes more than on others.
SampleWeightDisplay.from_estimator(search, X, y, n_doubtful=6)
plt.show()
