"""A published analysis gives the same numbers, and a stored result opens, in every release."""

import json
import shutil

import numpy as np
import pytest
from released import analyses, designs, stored

import odtrformula as of
from odtrformula import simulate

RESULTS, FILES_V1, RESULTS_V2, FILES_V2 = (
    json.loads((analyses.HERE / name).read_text(encoding="utf-8"))
    for name in ("results.json", "files.json", "results_v2.json", "files_v2.json")
)
FILES = FILES_V1 | FILES_V2
VALUES = [name for name, held in FILES_V1.items() if "rule" in held["variables"]]
FITS = [name for name, held in FILES_V1.items() if "assignment" in held["variables"]]
pytestmark = pytest.mark.filterwarnings("ignore::odtrformula.OdtrWarning")


def changed(frozen, now):
    """Seven figures leave room for another order of summing, and for nothing that is printed."""
    return {
        key: {"was": old, "is": now.get(key)}
        for key, old in frozen.items()
        if np.shape(now.get(key)) != np.shape(old)
        or not np.allclose(now[key], old, rtol=1e-7, atol=1e-8, equal_nan=True)
    }


def load(name):
    return of.load(analyses.HERE / "files" / name)


def frozen_numbers(name, kind):
    return {key: row for key, row in FILES[name]["numbers"].items() if key.startswith(kind)}


def test_every_analysis_and_file_has_its_record():
    assert list(RESULTS) == list(analyses.ANALYSES)
    assert list(RESULTS_V2) == list(designs.ANALYSES)
    assert sorted(FILES) == sorted(path.name for path in analyses.HERE.glob("files/*.nc"))


@pytest.mark.parametrize(
    ("release", "name"), [*((1, name) for name in RESULTS), *((2, name) for name in RESULTS_V2)]
)
def test_a_seeded_analysis_gives_the_released_numbers(release, name):
    cases, frozen = (analyses, RESULTS[name]) if release == 1 else (designs, RESULTS_V2[name])
    numbers, facts = cases.record(name)
    assert changed(frozen["numbers"], numbers) == {}
    assert {key: facts.get(key) for key in frozen["facts"]} == frozen["facts"]


@pytest.mark.parametrize("name", FILES)
def test_a_stored_result_opens_whole(name, tmp_path):
    held, result = FILES[name], load(name)
    result.save(tmp_path / "again.nc")
    for opened in (result, of.load(tmp_path / "again.nc")):
        variables, attributes = stored.digests(opened.dataset), stored.attributes(opened.dataset)
        assert {key: variables.get(key) for key in held["variables"]} == held["variables"]
        # A reader may fill in settings that the release did not have.
        attributes["settings"] = {
            key: attributes["settings"].get(key) for key in held["attributes"]["settings"]
        }
        assert {key: attributes.get(key) for key in held["attributes"]} == held["attributes"]
        assert changed(frozen_numbers(name, "held"), analyses.inference("held", opened)) == {}


@pytest.mark.parametrize("name", VALUES)
def test_a_stored_result_still_gives_its_contrasts(name):
    now = analyses.inference("contrast", stored.first_less_last(load(name)))
    assert changed(frozen_numbers(name, "contrast"), now) == {}


@pytest.mark.parametrize("name", FILES)
def test_a_stored_result_still_prints_and_gives_a_table(name):
    result = load(name)
    table = result.table("cv_tmle", digits=3, percent=False).to_markdown()
    for label, row in result.summary().xs("cv_tmle", level="estimator").iterrows():
        assert label in repr(result)
        for figure in (row.estimate, row.ci_low, row.ci_high):
            assert f"{abs(figure):.3f}" in table


@pytest.mark.parametrize("name", FITS)
def test_a_stored_fit_still_gives_subgroups_and_a_report(name, tmp_path):
    fit = load(name)
    groups = fit.subgroups("z", breaks=[0])
    # Weighted by their sizes, the subgroups' mean scores are the whole study's.
    low = fit["weight"].where(fit["covariates"].sel(covariate="z") < 0).sum() / fit["weight"].sum()
    parts = groups["estimate"].sel(estimator="iptw_dr").values.reshape(2, -1)
    whole = fit["estimate"].sel(estimator="iptw_dr")
    np.testing.assert_allclose(np.array([low, 1 - low]) @ parts, whole, rtol=1e-10)

    fit.report(tmp_path / "report.html", [stored.first_less_last(fit), groups])
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    for cell in fit.table().to_pandas().iloc[:, 1]:
        assert cell in page


@pytest.mark.parametrize("name", FILES_V2)
def test_a_second_release_file_gives_all_that_it_gave(name, tmp_path):
    result = load(name)
    assert changed(FILES[name]["numbers"], designs.held_numbers(result)) == {}
    if "assignment" in result.dataset:
        stage = result["stage"].values[-1] if "stage" in result.dataset.coords else None
        assert result.importance(stage=stage)["importance"].size
        result.report(tmp_path / "report.html")
        page = (tmp_path / "report.html").read_text(encoding="utf-8")
        assert all(cell in page for cell in result.table().to_pandas().iloc[:, 1])


def test_a_second_release_checkpoint_is_finished(tmp_path):
    held = simulate.load(analyses.HERE / "files" / "checkpoint_v2")
    shutil.copytree(analyses.HERE / "files" / "checkpoint_v2", tmp_path, dirs_exist_ok=True)
    (tmp_path / "replicate-1.json").unlink()
    resumed = designs.simulation(tmp_path)
    for name in ("estimate", "std_error", "true_value"):
        np.testing.assert_allclose(resumed[name], held[name], atol=1e-8)
