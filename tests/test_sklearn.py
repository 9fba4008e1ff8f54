import numpy as np
import pytest
from sklearn.compose import make_column_transformer
from sklearn.linear_model import QuantileRegressor as LinearProgram
from sklearn.metrics import make_scorer, mean_pinball_loss
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import ordqr
from ordqr.sklearn import QuantileRegressor


@pytest.mark.filterwarnings("ignore:Passing a non-Collection iterable")
@parametrize_with_checks([QuantileRegressor()])
def test_estimator_checks(estimator, check):
    check(estimator)


def test_cross_validated_pipeline_scores_as_scikit_learns_own_solver():
    data = ordqr.datasets.load_engel().assign(region=np.array(list("abc"))[np.arange(235) % 3])
    scorer = make_scorer(mean_pinball_loss, alpha=0.77)
    scores = []
    for last in (QuantileRegressor(0.77), LinearProgram(quantile=0.77, alpha=0)):
        columns = make_column_transformer(
            (OneHotEncoder(), ["region"]), (StandardScaler(), ["income"])
        )
        scores.append(
            cross_val_score(make_pipeline(columns, last), data, data.foodexp, scoring=scorer)
        )
    np.testing.assert_allclose(*scores, rtol=1e-7)


def test_sparse_input_gives_each_groups_median(monkeypatch):
    g, y = np.repeat(list("abc"), 11)[:, None], np.arange(33.0)
    pipeline = make_pipeline(OneHotEncoder(), QuantileRegressor())
    np.testing.assert_allclose(pipeline.fit(g, y).predict(g[::11]), [5, 16, 27])
    monkeypatch.setattr(ordqr.config, "max_design_gb", 1e-7)
    with pytest.raises(ValueError, match="dense"):
        pipeline.fit(g, y)
