"""The one source of errors and intervals, against statsmodels and SciPy."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats

from odtrformula.estimators.variance import Estimates

DATA = np.random.default_rng(0).normal(size=(2, 60)) + np.array([[3], [5]])
CLUSTER = np.arange(60) // 4


def means(data=DATA, cluster=None, extra=None):
    value = data.mean(axis=1, keepdims=True)
    return Estimates.of(value, (data - value)[:, None], cluster, extra)


def test_a_mean_has_the_sandwich_error():
    options = {"groups": CLUSTER, "use_correction": False}
    expected = sm.OLS(DATA[0] - 3, np.ones(60)).fit(
        cov_type="cluster", cov_kwds=options, use_t=True
    )
    found = means(DATA[:1] - 3, CLUSTER)
    np.testing.assert_allclose(np.ravel(found.interval(0.9)), expected.conf_int(0.1)[0])
    assert found.p_value().item() == pytest.approx(expected.pvalues[0])


def test_without_clusters_the_law_is_normal():
    found = means()
    np.testing.assert_allclose(found.covariance()[0], np.cov(DATA, ddof=0) / 60)
    np.testing.assert_allclose(found.critical_value(0.95), stats.norm.ppf(0.975))


def test_a_transform_carries_the_covariance_beyond_the_curves():
    extra, slopes = np.array([[[0.3, 0.1], [0.1, 0.2]]]), np.array([2.0, -1.0])
    found = means(extra=extra).transform(np.ones((1, 1)), slopes[None, None])
    variance = np.var(slopes @ DATA) / 60 + 4 * 0.3 - 4 * 0.1 + 0.2
    assert found.std_error.item() ** 2 == pytest.approx(variance)


def test_pooling_averages_values_and_covariances():
    runs = [means(DATA, CLUSTER), means(2 * DATA[:, ::-1], CLUSTER)]
    pooled = Estimates.pool(runs)
    np.testing.assert_allclose(pooled.value[:, 0], 1.5 * DATA.mean(axis=1))
    np.testing.assert_allclose(pooled.covariance(), 2.5 * runs[0].covariance())
    np.testing.assert_allclose(pooled.std_error, 2.5**0.5 * runs[0].std_error)
