"""The one source of errors and intervals, against statsmodels and SciPy."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats

from odtrformula.estimators.variance import Estimates

DATA = np.random.default_rng(0).normal(size=(2, 60)) + np.array([[3], [5]])
CLUSTER = np.arange(60) // 4


def means(data=DATA, cluster=None, pair_effect=None):
    value = data.mean(axis=1, keepdims=True)
    return Estimates.of(value, (data - value)[:, None], cluster, pair_effect)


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


def with_pairs(*effects):
    return means(pair_effect=np.array(effects, dtype=float)[:, None, None])


def test_a_transform_carries_the_pair_effects_and_floors_their_term_once():
    found = with_pairs([[0, 0.3], [0.2, 0]], [[0, 0.1], [-0.1, 0]])
    np.testing.assert_allclose(found.std_error[:, 0] ** 2, DATA.var(axis=1) / 60 + [0.12, 0])
    mixed = found.transform(np.ones((1, 1)), np.array([[[2.0, -1.0]]]))
    variance = np.var([2, -1] @ DATA) / 60 + 2 * (0.6 - 0.1) * (0.4 + 0.1)
    assert mixed.std_error.item() ** 2 == pytest.approx(variance)


def test_the_covariance_gives_each_differences_variance():
    found = with_pairs([[0, 0.03], [0.02, 0]], [[0, 0.01], [-0.01, 0]])
    gap = found.transform(np.ones((1, 1)), np.array([[[1.0, -1.0]]]))
    assert [1, -1] @ found.covariance()[0] @ [1, -1] == pytest.approx(gap.std_error.item() ** 2)


def test_an_impossible_covariance_is_mended_and_keeps_its_variances():
    found = with_pairs([[0, 1], [0, 0]], [[0, 0], [-1, 0]])
    assert np.linalg.eigvalsh(found.covariance()[0]).min() > -1e-12
    np.testing.assert_allclose(found.covariance()[0].diagonal(), found.std_error[:, 0] ** 2)


def test_pooling_averages_values_and_covariances():
    runs = [means(DATA, CLUSTER), means(2 * DATA[:, ::-1], CLUSTER)]
    pooled = Estimates.pool(runs)
    np.testing.assert_allclose(pooled.value[:, 0], 1.5 * DATA.mean(axis=1))
    np.testing.assert_allclose(pooled.covariance(), 2.5 * runs[0].covariance())
    np.testing.assert_allclose(pooled.std_error, 2.5**0.5 * runs[0].std_error)
    np.testing.assert_allclose(pooled.seed_error[:, 0], DATA.mean(axis=1) / 2)
