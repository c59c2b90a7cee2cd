import os
import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import EVERY_ESTIMATOR, FIXTURES, RULES, fit_glm, make_trial, refused

import odtrformula as of
from odtrformula import simulate
from odtrformula.inference import storage

N = 120


@pytest.fixture(scope="module")
def fit():
    data = make_trial(N).assign(A=lambda d: d.A.map({0: "None", 1: "médicament 药"}))
    data = data.assign(Z=data.Z.mask(data.index % 9 == 0), home=[f"h{at // 3}" for at in range(N)])
    options = {"control": "None", "cluster": "home", "weights": "k", "missing": "model"}
    rules = {**RULES, "tree\n": of.tree(), "": "observed"}
    settings = {"estimators": EVERY_ESTIMATOR, "random_seed": 2**62, "folds": 3}
    return fit_glm("Z ~ A * (x + site)", data, rules, settings, **options)


def reloaded(result, folder):
    result.save(folder / "fit.nc")
    return of.load(folder / "fit.nc")


def test_a_loaded_result_is_the_same_result(fit, tmp_path):
    for result in (fit, fit.contrast("all", "none"), fit.subgroups("site").contrast("all", "none")):
        loaded = reloaded(result, tmp_path)
        xr.testing.assert_identical(loaded.dataset, result.dataset)
        assert repr(loaded) == repr(result)
    reloaded(fit, tmp_path).report(tmp_path / "loaded.html")
    fit.report(tmp_path / "live.html")
    assert (tmp_path / "loaded.html").read_bytes() == (tmp_path / "live.html").read_bytes()
    with xr.open_dataset(tmp_path / "fit.nc", engine="scipy") as plain:
        assert plain["estimate"][1].values.tolist() == fit["estimate"][1].values.tolist()


@pytest.mark.parametrize(
    "index",
    [
        np.arange(N) + 2**60,
        np.arange(N) / 7,
        [0] * N,
        [1, "1", None, "é\0"] * (N // 4),
        pd.date_range("2020", periods=N),
        pd.date_range("2020", periods=N, tz="UTC"),
        pd.MultiIndex.from_product([["a", "b"], range(N // 2)]),
    ],
    ids=["long", "float", "repeated", "mixed", "dates", "zoned", "levels"],
)
def test_labels_keep_their_types(index, tmp_path):
    data = make_trial(N).set_axis(index).assign(A=lambda d: d.A == 1)
    fit = fit_glm("Y ~ A * x", data, "all", {"estimators": "iptw"}, propensity=0.5)
    loaded = reloaded(fit, tmp_path)
    assert loaded["obs"].values.tolist() == fit["obs"].values.tolist()
    assert loaded["arm"].dtype == bool
    assert loaded.summary().equals(fit.summary())


def test_a_version_1_file_opens_whole(tmp_path):
    fit = of.load(FIXTURES / "result_v1.nc")
    expected = pd.read_csv(FIXTURES / "result_v1.csv", index_col=[0, 1])
    found = pd.concat([fit.summary(), fit.contrast("learned", ["all", "tree"]).summary()])
    np.testing.assert_allclose(found[expected.columns], expected, rtol=1e-12)
    assert found.index.tolist() == expected.index.tolist()
    fit.report(tmp_path / "report.html", fit.subgroups("x", breaks=[0]))


def test_a_version_1_checkpoint_opens_whole():
    study = simulate.load(FIXTURES / "checkpoint_v1")
    assert dict(study["true_value"].sizes) == {
        "replicate": 2,
        "rule": 3,
        "estimator": 1,
        "target": 2,
        "truth": 2,
    }
    assert np.isfinite(study["bias"].sel(target="own")).all()


def test_truncated_damaged_foreign_and_newer_files(fit, tmp_path, monkeypatch):
    path = tmp_path / "fit.nc"
    fit.save(path)
    whole = path.read_bytes()
    flipped = whole[:-5000] + bytes([whole[-5000] ^ 1]) + whole[-4999:]
    for content in [flipped, *(whole[:size] for size in (0, 3, 40, 3000, len(whole) // 2, -8))]:
        path.write_bytes(content)
        with refused("truncated or damaged"):
            of.load(path)
    for content in (
        b"a,b\n1,2\n",
        pickle.dumps(fit.dataset),
        xr.Dataset({"x": 1}).to_netcdf(engine="scipy"),
    ):
        path.write_bytes(content)
        with refused("not written by Result.save"):
            of.load(path)
    with monkeypatch.context() as later:
        later.setattr(storage, "FORMAT_VERSION", 4)
        fit.save(path)
    with refused("format version 4.*Upgrade"):
        of.load(path)
    with refused("Cannot read"):
        of.load(tmp_path / "absent.nc")


def test_a_failed_save_leaves_the_earlier_file(fit, tmp_path, monkeypatch):
    def full_disk(descriptor):
        raise OSError(28, "No space left on device")

    path = tmp_path / "fit.nc"
    path.write_text("earlier")
    monkeypatch.setattr(os, "fsync", full_disk)
    with refused("No space left"):
        fit.save(path)
    assert list(tmp_path.iterdir()) == [path] and path.read_text() == "earlier"
