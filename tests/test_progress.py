import pickle

import pandas as pd
import pytest
import sklearn
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import get_scorer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import estimator_html_repr

from skbilevel import AGD, F2BA, BilevelSearchCV, Penalty
from tests.samples import LOGISTIC_PARAMETER, make

try:
    from sklearn.callback import FitCallback
except ImportError:
    FitCallback = object

ROUTES_TO_CALLBACKS = tuple(map(int, sklearn.__version__.split(".")[:2])) >= (1, 10)
needs_callbacks = pytest.mark.skipif(
    not hasattr(BilevelSearchCV, "set_callbacks"), reason="needs scikit-learn 1.9"
)


@pytest.mark.parametrize("n_jobs", [None, 2])
@pytest.mark.slow
def test_one_bar_covers_all_stages_and_ends_on_the_best_loss(n_jobs, capfd):
    estimator, X, y = make("binary")
    model = make_pipeline(StandardScaler(), estimator)
    search = BilevelSearchCV(model, "feature_penalty", n_jobs=n_jobs).fit(X, y)
    assert capfd.readouterr() == ("", "")
    search.set_params(verbose=1).fit(X, y)
    out, err = capfd.readouterr()
    last = err.split("\r")[-1]
    assert (out, err.count("\n")) == ("", 1)
    assert f"loss={-search.best_score_:.6g}" in last
    assert int(last.split()[1]) > search.n_iter_


def test_the_table_and_the_views_lead_with_what_was_tuned():
    estimator, X, y = make("binary")
    search = BilevelSearchCV(estimator).fit(X, y)
    table = pd.DataFrame(search.cv_results_)
    assert list(table)[:4] == [
        f"param_{LOGISTIC_PARAMETER}",
        "mean_test_score",
        "std_test_score",
        "rank_test_score",
    ]
    best = table.iloc[table.rank_test_score.idxmin(), 0]
    assert search.best_params_ == {LOGISTIC_PARAMETER: best}
    search.set_params(tune=Penalty("feature")).fit(X, y)
    assert "tune=Penalty(by='feature')" in repr(search)
    assert repr(F2BA(inner=AGD(n_steps=10))) == "F2BA(inner=AGD(n_steps=10))"
    assert "LogisticRegression" in estimator_html_repr(search)


@needs_callbacks
def test_sklearns_monitor_scores_every_point():
    from sklearn.callback import ScoringMonitor

    estimator, X, y = make("binary")
    argument = "scoring_train" if ROUTES_TO_CALLBACKS else "scoring"
    monitor = ScoringMonitor(**{argument: "accuracy"})
    search = BilevelSearchCV(estimator).set_callbacks(monitor).fit(X, y)
    logs = monitor.get_logs()
    log = logs.train_scores_as_pandas if ROUTES_TO_CALLBACKS else logs.data_as_pandas
    steps, whole = (log[log.task_name == name].accuracy for name in ("step", "fit"))
    assert len(steps) == len(search.cv_results_["params"])
    assert steps.min() > max(y.mean(), 1 - y.mean())
    assert whole.tolist() == [search.score(X, y)]
    assert (
        pickle.loads(pickle.dumps(search.set_callbacks())).score(X, y) == whole.item()
    )


@pytest.mark.skipif(not ROUTES_TO_CALLBACKS, reason="needs scikit-learn 1.10")
@pytest.mark.parametrize("routing", [False, True])
def test_a_monitor_gets_the_weights_and_the_held_out_set(routing, rng):
    from sklearn.callback import ScoringMonitor

    (estimator, X, y), weights = make("binary"), rng.uniform(0.5, 2, 80)
    train, held_out = (X[:80], y[:80]), {"X_val": X[80:], "y_val": y[80:]}
    with sklearn.config_context(enable_metadata_routing=routing):
        scorer = get_scorer("accuracy")
        monitor = ScoringMonitor(scoring_train=scorer)
        if routing:
            monitor = ScoringMonitor(
                scoring_train=scorer.set_score_request(sample_weight=True),
                scoring_val=get_scorer("accuracy").set_score_request(
                    sample_weight=False
                ),
            ).set_on_fit_task_end_request(X_val=True, y_val=True)
        search = BilevelSearchCV(estimator).set_callbacks(monitor)
        search.fit(*train, weights, **held_out)
    logs = monitor.get_logs()
    expected = search.score(*train, weights)
    assert expected != search.score(*train)
    assert (
        logs.train_scores_as_pandas.query("task_name == 'fit'").score.item() == expected
    )
    if routing:
        score = logs.val_scores_as_pandas.query("task_name == 'fit'").score.item()
        assert score == search.score(X[80:], y[80:])


class Stopper(FitCallback):
    def __init__(self, n_points):
        self.n_points, self.events = n_points, []

    def setup(self, estimator, context):
        self.events.append("setup")

    def teardown(self, estimator, context):
        self.events.append("teardown")

    def on_fit_task_begin(self, estimator, context):
        self.events.append(context.task_name)

    def on_fit_task_end(self, estimator, context):
        return self.events.count("step") == self.n_points


@needs_callbacks
@pytest.mark.parametrize("n_points", [1, 2])
def test_a_callback_can_stop_the_search_which_then_warns(n_points):
    estimator, X, y = make("binary")
    stopper = Stopper(n_points)
    with pytest.warns(ConvergenceWarning, match="Stopped by the callback") as caught:
        search = BilevelSearchCV(estimator).set_callbacks(stopper).fit(X, y)
    assert caught[0].filename == __file__
    assert stopper.events == ["setup", "fit", *["step"] * n_points, "teardown"]
    assert len(search.cv_results_["params"]) == n_points
    assert search.best_score_ == search.cv_results_["mean_test_score"].max()
