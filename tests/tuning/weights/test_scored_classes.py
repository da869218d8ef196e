"""Class weights go to the best value of the user's score."""

import numpy as np
import pytest
from sklearn.datasets import make_classification
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import cross_val_score

from skbilevel import BilevelSearchCV, Penalty, SampleWeight


@pytest.mark.parametrize(
    ("scoring", "shares"),
    [("balanced_accuracy", [0.92]), ("f1", [0.92]), ("f1_macro", [0.8, 0.15])],
)
@pytest.mark.parametrize("others", [[], [Penalty()]])
def test_they_score_as_well_as_a_grid_of_weights(scoring, shares, others):
    X, y = make_classification(
        600,
        6,
        n_informative=4,
        n_classes=len(shares) + 1,
        weights=shares,
        class_sep=0.6,
        random_state=1,
    )
    sizes = np.bincount(y)

    def score(power):
        weights = (sizes / len(y)) ** -power
        weights *= len(y) / (weights @ sizes)
        model = LogisticRegression(class_weight=dict(enumerate(weights)))
        return cross_val_score(model, X, y, scoring=scoring).mean()

    tune = [SampleWeight("class"), *others]
    search = BilevelSearchCV(LogisticRegression(), tune, scoring=scoring).fit(X, y)
    plain, *grid = map(score, [0, 0.5, 0.75, 1])
    assert search.best_score_ > plain + 0.9 * (max(grid) - plain) > plain + 0.03
    assert search.class_weights_[1] > 1.5 * search.class_weights_[0]
