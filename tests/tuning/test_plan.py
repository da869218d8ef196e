"""A setting takes effect, or a warning names it."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from sklearn.linear_model import Lasso, Ridge
from sklearn.model_selection import KFold, LeaveOneOut
from sklearn.pipeline import make_pipeline

from skbilevel import AGD, AID, AdditiveFeatures, BilevelSearchCV, Penalty, SampleWeight
from tests.samples import make

_, X, Y = make("targets", n=60)
y, GROUPS = Y[:, 0], {"groups": np.arange(60) // 6}
HELD_OUT = {"X_val": X[:20] + 0.1, "y_val": y[:20] + np.resize([3, -3], 20)}
BY_TARGET, LOO = {"tune": Penalty("target")}, {"cv": LeaveOneOut()}


@pytest.mark.parametrize(
    ("options", "arguments", "idle"),
    [
        (BY_TARGET, {"y": Y}, {"backend": "f2ba"}),
        (BY_TARGET, {"y": Y}, {"optimizer": "adam"}),
        (BY_TARGET, {"y": Y}, {"escape": "perturb"}),
        (BY_TARGET, {"y": Y}, {"max_iter": 1}),
        (LOO, {}, {"backend": "stable"}),
        ({}, HELD_OUT, {"cv": 3}),
    ],
)
def test_an_idle_option_is_named_and_changes_nothing(options, arguments, idle):
    arguments = {"X": X, "y": y} | arguments
    (name,) = idle
    expected = BilevelSearchCV(Ridge(), **options).fit(**arguments)
    with pytest.warns(UserWarning, match=f"^{name}.* has no effect") as caught:
        found = BilevelSearchCV(Ridge(), **options, **idle).fit(**arguments)
    assert [each.filename for each in caught] == [__file__]
    assert_array_equal(found.penalty_, expected.penalty_)


@pytest.mark.parametrize(
    ("options", "arguments", "name"),
    [
        (LOO, GROUPS, "groups"),
        ({"cv": "loo"}, GROUPS, "groups"),
        ({"cv": list(KFold().split(X))}, GROUPS, "groups"),
        ({}, GROUPS | HELD_OUT, "groups"),
        ({"tune": Penalty(shrinkage=2)}, {}, "shrinkage=2"),
        ({"tune": SampleWeight("recency")}, GROUPS, "groups"),
        ({"tune": SampleWeight("recency", shrinkage=2)}, {}, "shrinkage=2"),
        ({"tune": SampleWeight("recency", max_noise=0.1)}, {}, "max_noise"),
        (
            {"tune": SampleWeight("recency")},
            {"times": np.arange(60) // 30},
            "recency'.",
        ),
        ({}, {"times": np.arange(60)}, "times"),
        ({"tune": SampleWeight(include_trusted=True), "cv": KFold()}, HELD_OUT, "cv"),
    ],
)
def test_an_idle_argument_is_named(options, arguments, name):
    arguments = {"X": X, "y": y} | arguments
    with pytest.warns(UserWarning, match=f"{name} has no effect"):
        BilevelSearchCV(Ridge(), **options).fit(**arguments)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("model", [Lasso(), Ridge(positive=True)])
def test_terms_say_when_they_cannot_start_from_the_likelihood(model):
    pipeline = make_pipeline(AdditiveFeatures(n_basis=4), model)
    with pytest.warns(UserWarning, match="'term_penalty' cannot start"):
        BilevelSearchCV(pipeline, Penalty("term", shrinkage=1), cv=2).fit(X[:, :2], y)


@pytest.mark.parametrize(
    ("options", "target", "stands_in"),
    [(BY_TARGET, Y, True), (LOO, y, True), ({"cv": "loo"}, y, True), ({}, y, False)],
)
def test_the_result_tells_of_a_closed_form(options, target, stands_in):
    message = BilevelSearchCV(Ridge(), **options).fit(X, target).result_.message
    assert ("closed form" in message) == stands_in


def test_tied_targets_take_the_optimizers_steps():
    search = BilevelSearchCV(Ridge(), Penalty("target", shrinkage=0.01), max_iter=1)
    with pytest.warns(UserWarning, match="max_iter"):
        assert search.fit(X, Y * [1, 0.1]).result_.status == "max_iter"


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_approximate_leave_one_out_keeps_the_backends_inner_solver():
    estimator, *rows = make("binary")
    exact, cut_short = (
        BilevelSearchCV(estimator, cv="loo", backend=backend).fit(*rows).result_.success
        for backend in (AID(), AID(inner=AGD(max_iter=1)))
    )
    assert exact
    assert not cut_short
