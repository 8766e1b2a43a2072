import dask.array as da
import numpy as np
import pytest
from sklearn.pipeline import make_pipeline
from sklearn.utils import estimator_checks

from daskivm import IndexVolatilityRegressor, SteinIndexEstimator
from daskivm.metrics import cosine_distance

ESTIMATORS = [IndexVolatilityRegressor(), SteinIndexEstimator()]
# scikit-learn's toy data is far from the standard Gaussian that the published estimator assumes.
pytestmark = pytest.mark.filterwarnings("ignore::daskivm.errors.DataWarning")


@estimator_checks.parametrize_with_checks(ESTIMATORS)
def test_scikit_learns_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_feature_names_follow_scikit_learn(estimator, clean):
    estimator_checks.check_dataframe_column_names_consistency(type(estimator).__name__, estimator)
    model = type(estimator)().set_output(transform="pandas").fit(clean.frame[clean.names], clean.y)
    assert list(model.feature_names_in_) == clean.names
    assert list(model.transform(clean.frame[clean.names])) == list(model.get_feature_names_out())
    assert not hasattr(model.fit(clean.X, clean.y), "feature_names_in_")


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_follows_dask_mls_split_and_scaler(estimator, clean):
    from dask_ml.model_selection import train_test_split
    from dask_ml.preprocessing import StandardScaler

    X, y = da.from_array(5 + 3 * clean.X, (500, 8)), da.from_array(clean.y, 500)
    X_train, X_test, y_train, _ = train_test_split(X, y, test_size=0.2, random_state=0)
    pipeline = make_pipeline(StandardScaler(), type(estimator)()).fit(X_train, y_train)
    reference = type(estimator)().fit(pipeline[0].transform(X_train).compute(), y_train.compute())
    assert cosine_distance(pipeline[-1].variance_index_, reference.variance_index_) < 1e-8
    assert isinstance(pipeline.transform(X_test), da.Array) and pipeline.transform(X_test).shape == (400, 1)


def test_dask_mls_grid_search_picks_the_better_setting(clean, client):
    from dask_ml.model_selection import GridSearchCV

    X, y = da.from_array(clean.X, (500, 8)), da.from_array(clean.y, 500)

    def closeness(model, *_):
        return -cosine_distance(model.variance_index_, clean.truth.variance_index)

    search = GridSearchCV(SteinIndexEstimator(order=1), {"penalty": [0.0, 1e3]}, scoring=closeness, cv=2).fit(
        X, y
    )
    assert search.best_params_ == {"penalty": 0.0} and np.isfinite(search.best_score_)
