"""Rows keep their targets, however Dask orders them."""

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn import config_context
from sklearn.linear_model import Ridge
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

from skbilevel import BilevelSearchCV, Penalty, SampleWeight
from tests.samples import make
from tests.sharded.chunks import chunked

pytestmark = pytest.mark.filterwarnings("ignore:The best penalty")
PINNED = Penalty(bounds=(5, 5))
OPERATIONS = {
    "merge": lambda frame, keys: frame.merge(keys, on="key", broadcast=False),
    "broadcast": lambda frame, keys: frame.merge(keys, on="key", broadcast=True),
    "shuffle": lambda frame, keys: frame.shuffle("key"),
    "tasks": lambda frame, keys: frame.shuffle("key", shuffle_method="tasks"),
    "distinct": lambda frame, keys: frame.drop_duplicates("key", split_out=3),
}


@pytest.fixture
def table(rng):
    table = pd.DataFrame(rng.normal(size=(240, 4)), columns=list("abuv"))
    table["y"] = table.a + 2 * table.b + rng.normal(0, 0.1, 240)
    return table.assign(key=np.arange(240), weight=np.exp(table.a))


@pytest.fixture(params=OPERATIONS)
def frame(request, table, tmp_path):
    dd.from_pandas(table, npartitions=6).to_parquet(tmp_path)
    keys = dd.from_pandas(table[["key"]].assign(one=1), npartitions=2)
    return OPERATIONS[request.param](dd.read_parquet(tmp_path), keys)


def own_score(model, X, y, sample_weight):
    return model.score(X, y, sample_weight)


@pytest.mark.parametrize(
    ("frame", "scoring"),
    [
        *((name, None) for name in OPERATIONS),
        *(
            pytest.param(
                name, own_score, marks=() if name == "merge" else pytest.mark.slow
            )
            for name in OPERATIONS
        ),
    ],
    indirect=["frame"],
)
def test_score_with_no_client(frame, table, scoring):
    rows = table[["a", "b"]], table.y, table.weight
    search = BilevelSearchCV(Ridge(), scoring=scoring).fit(*rows)
    with dask.config.set(scheduler="threads"):
        score = search.score(frame[["a", "b"]], frame.y, frame.weight)
    assert_allclose(score, search.score(*rows))


def test_a_callable_scorer_gets_the_real_model_and_rows():
    def scorer(model, X, y):
        return model.score(X, y) - np.abs(model.coef_).sum() + X.sum()

    estimator, X, y = make("ridge")
    search = BilevelSearchCV(estimator, scoring=scorer).fit(X, y)
    assert_allclose(search.score(chunked(X, 2), y), search.score(X, y))


@pytest.mark.usefixtures("client")
@pytest.mark.slow
class TestOnACluster:
    # The other tests of `frame` take every operation too, and cost far less.
    @pytest.mark.slow
    def test_fit_and_score(self, frame, table):
        rows, local = ((f[["a", "b"]], f.y, f.weight) for f in (frame, table))
        search, expected = (
            BilevelSearchCV(Ridge(), PINNED, cv=2).fit(*rows),
            Ridge(5).fit(*local),
        )
        assert_allclose(search.best_estimator_.coef_, expected.coef_)
        assert_allclose(search.score(*rows), expected.score(*local))
        search = BilevelSearchCV(Ridge(), PINNED)
        search.fit(*local[:2], X_val=table[["a", "b"]], y_val=table.y)
        in_memory = search.best_score_
        search.fit(*rows[:2], X_val=rows[0], y_val=rows[1])
        assert_allclose(search.best_score_, in_memory)

    def test_targets_that_were_computed_apart_are_refused(self, frame):
        search = BilevelSearchCV(Ridge())
        for X, y in [
            (frame[["a", "b"]], np.ones(240)),
            (frame[["a", "b"]].values, frame.y.values),
        ]:
            with pytest.raises(ValueError, match="same merge or shuffle"):
                search.fit(X, y)

    @pytest.mark.slow
    def test_sources_keep_their_rows(self, table, rng):
        table["source"] = np.where(table.key % 2, "good", "bad")
        table.loc[table.source == "bad", "y"] = rng.normal(0, 3, 120)
        frame = dd.from_pandas(table, npartitions=3).shuffle("key")
        search = BilevelSearchCV(Ridge(), SampleWeight("source"), cv=2)
        weights = search.fit(
            frame[["a", "b"]], frame.y, sources=frame.source
        ).source_weights_
        assert weights["bad"] < 0.05 * weights["good"]

    @pytest.mark.parametrize("routing", [False, True])
    def test_a_scaler_gets_the_weights_that_are_meant_for_it(self, routing):
        _, X, y = make("ridge")
        weights = np.r_[np.zeros(40), np.exp(X[40:, 0])]
        with config_context(enable_metadata_routing=routing):
            scaler = (
                StandardScaler().set_fit_request(sample_weight="w")
                if routing
                else StandardScaler()
            )
            params = {"w" if routing else "standardscaler__sample_weight": weights}
            search = BilevelSearchCV(make_pipeline(scaler, Ridge()), PINNED, cv=2)
            search.fit(chunked(X, 3), y, **params)
        assert_allclose(search.best_estimator_[0].mean_, np.average(X, 0, weights))

    def test_steps_follow_the_global_transform_output(self, table):
        pick = FunctionTransformer(lambda frame: frame[["a", "b"]])
        search = BilevelSearchCV(
            make_pipeline(StandardScaler(), pick, Ridge()), PINNED, cv=2
        )
        X, y = table[["a", "u", "b"]], table.y
        with config_context(transform_output="pandas"):
            expected = search.fit(X, y).predict(X)
            lazy = search.fit(dd.from_pandas(X, npartitions=2), y).predict(
                dd.from_pandas(X, npartitions=2)
            )
        assert_allclose(lazy.compute(), expected)

    @pytest.mark.parametrize("width", [6, 3])
    def test_an_unknown_width(self, width):
        estimator, X, y = make("ridge")
        rows = da.from_array(X, (60, width))[:, da.arange(6, chunks=width) != 1]
        search = BilevelSearchCV(estimator, PINNED, cv=2).fit(rows, y)
        assert search.n_features_in_ == 5
        assert_allclose(
            search.best_estimator_.coef_, Ridge(5).fit(np.delete(X, 1, 1), y).coef_
        )

    def test_fits_inside_as_many_tasks_as_there_are_threads(self, client):
        def task(X, y):
            return (
                BilevelSearchCV(Ridge(), cv=2)
                .fit(da.from_array(X, (60, 6)), y)
                .best_score_
            )

        _, X, y = make("ridge")
        futures = [client.submit(task, X, y, pure=False) for _ in range(2)]
        expected = BilevelSearchCV(Ridge(), cv=2).fit(X, y).best_score_
        assert_allclose([future.result(timeout=120) for future in futures], expected)

    def test_a_pipeline_with_its_own_fit_is_refused(self):
        class Clipping(Pipeline):
            def fit(self, X, y):
                return super().fit(X, np.clip(y, 0, 1))

        _, X, y = make("ridge")
        with pytest.raises(ValueError, match="Clipping has a fit"):
            BilevelSearchCV(Clipping([("ridge", Ridge())])).fit(chunked(X, 2), y)
