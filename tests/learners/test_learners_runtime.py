"""Built-in learners on large inputs, under Ctrl-C, and with a bad compile cache."""

import importlib.util
import sys
import tracemalloc

import numba
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import assert_finite, fit_glm, refused
from numba.core import caching
from sklearn.base import clone
from sklearn.linear_model import LogisticRegression

import odtrformula as of
from odtrformula import learners
from odtrformula.core import kernel_cache, kernels, memory
from odtrformula.crossfit import regression
from odtrformula.crossfit.runner import single_thread
from odtrformula.learners import spectrum
from odtrformula.learners.default import tree_sum
from odtrformula.learners.default.ridge import AveragedRidge
from odtrformula.learners.paper import forest, mars_kernel, neural_net_kernel, svm_kernel
from odtrformula.learners.regression import glm


@pytest.fixture(autouse=True)
def one_thread():
    with single_thread():
        yield


def sample(n, p):
    rng = np.random.default_rng(p)
    X = rng.normal(size=(n, p))
    X[:, 0] = X[:, 0] > 0
    y = X[:, -1] * (X[:, 0] + X[:, 1] ** 2) + X[:, 2] * X[:, -2] + rng.normal(size=n) / 3
    return X, y, rng.uniform(0.5, 2, n)


@pytest.fixture
def fresh_kernel(tmp_path, monkeypatch):
    """Imports `x + step` anew, as another process would, with its cache in `tmp_path`."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    path = tmp_path / "stepping.py"

    def load(step=1):
        text = (
            f"from odtrformula.core.kernels import kernel\n@kernel\ndef add(x): return x + {step}\n"
        )
        if not path.exists() or path.read_text() != text:
            path.write_text(text)
        spec = importlib.util.spec_from_file_location("stepping", path)
        module = importlib.util.module_from_spec(spec)
        monkeypatch.setitem(sys.modules, "stepping", module)
        spec.loader.exec_module(module)
        return module.add

    return load


def flip_a_bit(data):
    return data[:1000] + bytes([data[1000] ^ 1]) + data[1001:]


@pytest.mark.parametrize(
    ("suffix", "damage"),
    [("nbi", lambda data: b""), ("nbc", lambda data: data[:99]), ("nbc", flip_a_bit)],
)
def test_a_damaged_cache_is_rebuilt(fresh_kernel, tmp_path, suffix, damage):
    fresh_kernel()(1)
    (file,) = tmp_path.rglob(f"*.{suffix}")
    file.write_bytes(damage(file.read_bytes()))
    for hits in (0, 1):
        add = fresh_kernel()
        assert (add(1), len(add.stats.cache_hits)) == (2, hits)


@pytest.mark.parametrize("change", ["class", "signature"])
def test_numbas_public_cache_serves_if_its_private_classes_change(
    fresh_kernel, monkeypatch, change
):
    if change == "class":
        monkeypatch.delitem(sys.modules, "odtrformula.core.kernel_cache")
        monkeypatch.delattr(caching, "FunctionCache")
    else:
        monkeypatch.setattr(kernel_cache._CheckedFile, "__init__", lambda self: None)
    for hits in (0, 1):
        add = fresh_kernel()
        assert (add(1), len(add.stats.cache_hits)) == (2, hits)


def fail(*arguments):
    raise OSError("No space left on device")


def test_a_full_disk_does_not_revive_older_code(fresh_kernel, monkeypatch):
    fresh_kernel(1)(1)
    monkeypatch.setattr(caching.IndexDataCacheFile, "_save_data", fail)
    assert [fresh_kernel(100)(1) for _ in range(2)] == [101, 101]


def test_no_cache_folder_is_needed(fresh_kernel, monkeypatch):
    monkeypatch.setattr(caching._CacheLocator, "ensure_cache_path", fail)
    assert fresh_kernel()(1) == 2


@pytest.mark.parametrize(
    ("learner", "module", "name", "calls_if_whole"),
    [
        (learners.SVMRegressor(), svm_kernel, "_add_rows", 1),
        (learners.SVMRegressor(), svm_kernel, "_take_steps", 1),
        (learners.SVMRegressor(), svm_kernel, "_expand", 1),
        (learners.NeuralNetRegressor(random_state=0), neural_net_kernel, "_take_steps", 1),
        (learners.ForestRegressor(9, random_state=0), forest, "grow_forest", 1),
        (learners.MARSRegressor(max_terms=3), mars_kernel, "_better_split", 1),
        (tree_sum.TreeSum(n_sweeps=2, random_state=0), tree_sum, "regrow_trees", 5),
    ],
)
def test_long_kernels_return_to_python_and_resume_exactly(
    learner, module, name, calls_if_whole, monkeypatch
):
    X, y, weight = sample(150, 5)
    expected = clone(learner).fit(X, y, weight).predict(X)
    calls, compiled = [], getattr(module, name)
    monkeypatch.setattr(module, name, lambda *given: calls.append(1) or compiled(*given))
    monkeypatch.setattr(kernels, "_WORK_PER_CALL", 1)
    np.testing.assert_allclose(clone(learner).fit(X, y, weight).predict(X), expected, atol=1e-12)
    assert len(calls) >= 5 * calls_if_whole


@pytest.mark.parametrize("learner", [glm.LinearGLM(), glm.LogisticGLM(), AveragedRidge()])
def test_wide_fits_need_no_square_of_the_columns(learner, monkeypatch):
    X, y, weight = sample(40, 510)

    def fit():
        if isinstance(learner, glm.LogisticGLM):
            return learner.fit(X[:20], y[:20] > 0, weight[:20]).predict_proba(X)
        return learner.fit(X[:20], y[:20], weight[:20]).predict(X)

    tracemalloc.start()
    found, peak = fit(), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 510**2
    for module in (spectrum, glm):
        monkeypatch.setattr(module, "is_wide", lambda *shape: False)
    np.testing.assert_allclose(found, fit(), atol=1e-9)


def test_logistic_fits_take_fractional_targets():
    X, y, weight = sample(200, 4)
    target = 1 / (1 + np.exp(-y))
    expected = sm.GLM(target, X, sm.families.Binomial(), var_weights=weight).fit().params
    np.testing.assert_allclose(glm.fit_logistic(X, target, weight), expected, atol=1e-7)


def test_predicting_in_parts_changes_nothing(trial, monkeypatch):
    whole = fit_glm("Y ~ A * (x + w)", trial, "all")
    monkeypatch.setattr(regression, "PREDICTED_CELLS", 100)
    parts = fit_glm("Y ~ A * (x + w)", trial, "all")
    for name in ("prediction", "propensity"):
        np.testing.assert_allclose(parts[name], whole[name], atol=1e-14)


@pytest.mark.filterwarnings("ignore::odtrformula.OdtrWarning")
def test_a_huge_multinomial_is_refused_with_advice_that_works():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"A": np.arange(900) % 20, "x": rng.normal(size=900)})
    data = data.assign(Y=rng.normal(size=900), site=[f"s{at // 3}" for at in range(900)])

    def fit(**options):
        model = of.Model("Y ~ A + x + site", data, learners="glm", **options)
        return model.fit("observed", estimators="iptw", folds=2, random_seed=1)

    with refused("5,719 coefficients to fit; the limit is 5,000"):
        fit()
    assert_finite(fit(propensity="A ~ x"))
    assert_finite(fit(propensity=dict.fromkeys(range(20), 0.05)))
    assert_finite(fit(propensity_learners=[LogisticRegression()]))


def test_a_fit_too_large_for_the_memory_is_refused_at_once(trial, monkeypatch):
    monkeypatch.setattr(memory, "available_bytes", lambda: 4e9)
    with refused("needs about 6.4 GB of memory, and this process has 4.0 GB left"):
        of.Model("Z ~ A + x", trial, learners=[learners.ForestRegressor(n_trees=10**6)])


@pytest.mark.skipif(sys.platform != "linux", reason="needs /proc")
def test_the_memory_left_follows_ulimit(monkeypatch):
    monkeypatch.setattr("resource.getrlimit", lambda kind: (10**9, 10**9))
    assert memory.available_bytes() < 10**9


def test_running_out_of_memory_names_the_fix(trial, monkeypatch):
    def exhaust(*arguments, **options):
        raise MemoryError

    monkeypatch.setattr(glm.LinearGLM, "fit", exhaust)
    with refused("ran out of memory. Use fewer rows") as caught:
        fit_glm("Z ~ A + x", trial, "all")
    assert isinstance(caught.value, MemoryError)
