import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skbilevel import BilevelSearchCV, Penalty, SampleWeight
from skbilevel.plot import ConvergenceDisplay, PenaltyDisplay, SampleWeightDisplay
from tests.samples import make


def row_labels(display):
    return [label.get_text() for label in display.ax_.get_yticklabels()]


def test_several_searches_share_an_axis_and_show_the_criterion_not_the_score():
    estimator, X, y = make("binary")
    plain = BilevelSearchCV(estimator).fit(X, y)
    scored = BilevelSearchCV(estimator, backend="f2ba", scoring="accuracy").fit(X, y)
    ax = plt.subplots()[1]
    first = ConvergenceDisplay.from_estimator(plain, ax=ax, name="plain")
    second = ConvergenceDisplay.from_estimator([scored], ax=ax)
    assert first.ax_ is second.ax_ is ax
    assert [text.get_text() for text in ax.get_legend().texts] == ["plain", "1: f2ba"]
    assert_allclose(first.lines_[0].get_ydata(), -plain.cv_results_["mean_test_score"])
    assert min(second.lines_[0].get_ydata()) == pytest.approx(-plain.best_score_, 1e-4)
    folds = -np.array([plain.cv_results_[f"split{i}_test_score"] for i in range(5)])
    band = ax.collections[1].get_paths()[0].vertices[:, 1]
    assert band.max() == pytest.approx((folds.mean(0) + folds.std(0)).max())
    seconds = first.plot(x="time").lines_[0].get_xdata()
    assert_allclose(seconds, plain.result_.history["time"])


def test_penalties_are_drawn_beside_their_names():
    estimator, X, y = make("ridge")
    tune = Penalty({"$a^$": [0, 1], "b": [2]}, shrinkage=1)
    model = make_pipeline(StandardScaler(), BilevelSearchCV(estimator, tune)).fit(X, y)
    display = PenaltyDisplay.from_estimator(model)
    display.figure_.canvas.draw()
    drawn = dict(zip(row_labels(display), display.points_.get_xdata(), strict=True))
    assert drawn == model[-1].group_penalties_


def test_of_many_penalties_the_extremes_are_named(rng):
    penalties = rng.permutation(130_000) + 1.0
    display = PenaltyDisplay([f"w{p:.0f}" for p in penalties], penalties)
    labels = row_labels(display.plot(max_names=4))
    assert labels == ["w1", "w2", "(129,996 others)", "w129999", "w130000"]
    assert_allclose(display.points_.get_ydata(), [0, 1, 3, 4])


@pytest.mark.parametrize("kind", ["binary", "ridge"])
def test_a_planted_error_is_named_by_its_index(kind):
    estimator, X, y = make(kind)
    y = (X[:, 0] > 0.4).astype(int) if kind == "binary" else y
    row = np.abs(estimator.fit(X, y).coef_ @ (X - X.mean(0)).T).argmax()
    y[row] = 1 - y[row] if kind == "binary" else 1000
    frame = pd.DataFrame(X, index=np.arange(120) + 500)
    search = BilevelSearchCV(estimator, "sample_weight").fit(frame, y)
    labels = row_labels(
        SampleWeightDisplay.from_estimator(search, frame, y, n_doubtful=1)
    )
    assert labels[:-1] == (["class 0", "class 1"] if kind == "binary" else ["all rows"])
    assert labels[-1].startswith(f"row {500 + row}")


def test_sources_need_no_data_and_the_lowest_of_many_are_kept():
    estimator, X, y = make("binary")
    search = BilevelSearchCV(estimator, SampleWeight("source"))
    search.fit(X, y, sources=np.repeat(["north", "south"], 60))
    assert row_labels(SampleWeightDisplay.from_estimator(search)) == ["north", "south"]
    many = SampleWeightDisplay({j: [1 - j / 50] for j in range(50)}, {}).plot()
    assert row_labels(many) == [str(j) for j in range(49, 29, -1)]


def test_weights_above_one_are_in_view():
    display = SampleWeightDisplay({"rare": [0, 3, 12]}, {"row 0": (0, 0.1)}).plot()
    low, high = display.ax_.get_xlim()
    assert low < 0 < 12 < high < 13


def test_errors_name_the_remedy(monkeypatch):
    estimator, X, y = make("ridge")
    search = BilevelSearchCV(estimator)
    with pytest.raises(NotFittedError):
        PenaltyDisplay.from_estimator(search)
    with pytest.raises(TypeError, match="must be a BilevelSearchCV"):
        PenaltyDisplay.from_estimator(estimator)
    with pytest.raises(ValueError, match="tune='sample_weight'"):
        SampleWeightDisplay.from_estimator(search.fit(X, y))
    with pytest.raises(ValueError, match="names must have one entry"):
        PenaltyDisplay.from_estimator(search, names=["a", "b"])
    with pytest.raises(ValueError, match="x must be 'step' or 'time'"):
        ConvergenceDisplay.from_estimator(search, x="epoch")
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"skbilevel\[plot\]"):
        ConvergenceDisplay.from_estimator(search)


@pytest.mark.parametrize("is_dated", [False, True])
def test_weights_by_recency_are_drawn_over_time(is_dated, rng):
    X, days = rng.normal(size=(200, 1)), np.arange(200)
    times = (np.datetime64("2024-01-01") + days)[::-1] if is_dated else None
    search = BilevelSearchCV(make("ridge")[0], SampleWeight("recency"))
    search.fit(X, rng.normal(X[:, 0] * days / 30), times=times)
    display = SampleWeightDisplay.from_estimator(search, times=times)
    x, weights = display.ax_.lines[0].get_data()
    assert (x == (np.sort(times) if is_dated else days)).all()
    assert_allclose(weights[-20:] / weights[-21:-1], 2 ** (1 / search.half_life_))
    assert display.ax_.get_title().endswith("days") == is_dated
    with pytest.raises(ValueError, match="times must hold one time for each"):
        SampleWeightDisplay.from_estimator(search, times=[1, 2])
