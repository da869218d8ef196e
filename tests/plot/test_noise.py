from itertools import pairwise

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skbilevel import BilevelSearchCV, SampleWeight
from skbilevel.plot import NoiseMatrixDisplay
from tests.samples import make


def texts(artists):
    return [artist.get_text() for artist in artists]


@pytest.mark.parametrize("refit", [True, False])
def test_a_confusion_is_drawn_in_its_true_row_and_its_given_column(refit, rng):
    codes = np.arange(300) % 3
    X = 5 * np.eye(3)[codes] + rng.normal(size=(300, 3))
    y = np.array(["owl", "cat", "dog"])[codes]
    y[:90:3] = "cat"
    search = BilevelSearchCV(LogisticRegression(), "sample_weight", refit=refit)
    model = make_pipeline(StandardScaler(), search).fit(X, y)
    display = NoiseMatrixDisplay.from_estimator(model)
    ax, image = display.ax_, display.im_.get_array()
    assert texts(ax.get_xticklabels()) == ["cat", "dog", "owl"]
    assert texts(ax.get_yticklabels()) == ["cat", "dog", "owl"]
    assert (ax.get_ylabel(), ax.get_xlabel()) == ("True class", "Given label")
    assert_allclose(image.filled(0), [[0, 0, 0], [0, 0, 0], [0.3, 0, 0]], atol=0.05)
    written = {text.get_position(): text.get_text() for text in ax.texts}
    assert written[0, 2] == f"{image[2, 0]:.0%}"


def test_without_a_refit_a_class_that_is_never_suggested_shifts_no_name():
    estimator, X, y = make("multinomial")
    search = BilevelSearchCV(estimator, "sample_weight", refit=False).fit(X, y)
    search.suggested_labels_[search.suggested_labels_ == 0] = 1
    names = NoiseMatrixDisplay.from_estimator(search).display_labels
    assert list(names) == ["classes[0]", "classes[1]", "classes[2]"]


@pytest.mark.parametrize(
    "n_classes", [2, 10, pytest.param(50, marks=pytest.mark.slow), 120]
)
def test_names_do_not_overlap(n_classes):
    names = [f"$species^$ {j}" for j in range(n_classes)]
    display = NoiseMatrixDisplay(np.eye(n_classes), display_labels=names).plot()
    display.figure_.canvas.draw()
    for labels in (display.ax_.get_xticklabels(), display.ax_.get_yticklabels()):
        boxes = [label.get_window_extent() for label in labels]
        assert len(boxes) >= min(n_classes, 25)
        assert not any(a.overlaps(b) for a, b in pairwise(boxes))


@pytest.mark.parametrize(
    ("kind", "tune"),
    [
        ("binary", "penalty"),
        ("binary", SampleWeight("class")),
        ("ridge", "sample_weight"),
    ],
)
def test_a_search_without_a_noise_matrix_is_refused(kind, tune):
    estimator, X, y = make(kind)
    search = BilevelSearchCV(estimator, tune).fit(X, y)
    with pytest.raises(ValueError, match=r"no noise_matrix_.*tune='sample_weight'"):
        NoiseMatrixDisplay.from_estimator(search)


def test_wrong_shapes_are_refused():
    with pytest.raises(ValueError, match="noise_matrix must be square"):
        NoiseMatrixDisplay(np.ones((2, 3))).plot()
    with pytest.raises(ValueError, match="display_labels must have one entry"):
        NoiseMatrixDisplay(np.eye(2), display_labels=["a"]).plot()
