"""However imputations are laid out, the result is that of a plain list of them."""

import numpy as np
import pandas as pd
import pytest
from helpers import assert_same, fit_glm, make_trial, refused, warned

import odtrformula as of

pytestmark = pytest.mark.filterwarnings("error::odtrformula.OdtrWarning")
FULL = make_trial(200)[["x", "w", "A", "Z"]]
GAP = FULL.index % 4 == 0
ORIGINAL = FULL.assign(w=FULL.w.mask(GAP))
COPIES = [FULL.assign(w=FULL.w.mask(GAP, make_trial(200, seed).w)) for seed in (1, 2, 3)]


def fit(data, rule="x > 0", **options):
    return fit_glm("Z ~ A * x + w", data, {"rule": rule}, **options)


def stacked(frames, copy, row=None, start=0):
    if row:
        frames = [each.assign(**{row: each.index + 1}) for each in frames]
    numbered = [each.assign(**{copy: at}) for at, each in enumerate(frames, start)]
    return pd.concat(numbered, ignore_index=True)


@pytest.fixture(scope="module")
def right():
    return fit(COPIES)


LAYOUTS = {
    "mice": stacked(COPIES, ".imp", ".id", start=1),
    "mice with the original": stacked([ORIGINAL, *COPIES], ".imp", ".id"),
    "mice by person": stacked(COPIES, ".imp", ".id", start=1).sort_values([".id", ".imp"]),
    "mice split": [each for _, each in stacked([ORIGINAL, *COPIES], ".imp").groupby(".imp")],
    "SAS": stacked(COPIES, "_Imputation_", start=1),
    "SPSS": stacked([ORIGINAL, *COPIES], "Imputation_"),
    "Stata flong": stacked([ORIGINAL, *COPIES], "_mi_m", "_mi_id"),
    "Stata mlong": stacked([ORIGINAL, *(each[GAP] for each in COPIES)], "_mi_m", "_mi_id"),
    "ice": stacked([ORIGINAL, *COPIES], "_mj", "_mi"),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_stacked_imputations_are_pooled(layout, right):
    assert_same(fit(LAYOUTS[layout]), right)


def test_a_dot_does_not_stand_for_the_numbers_of_copies_and_rows():
    assert_same(*(fit_glm("Z ~ A + .", data, "all") for data in (LAYOUTS["mice"], COPIES)))


def test_sorted_copies_are_aligned_on_their_index(right):
    copies = [COPIES[0], *(each.sort_values("w") for each in COPIES[1:])]
    assert_same(fit(copies, FULL.x > 0), right)


def test_sorted_copies_with_a_new_index_are_aligned_on_an_identifier(right):
    first, *others = (each.assign(patient_id=each.index) for each in COPIES)
    copies = [first, *(each.sort_values("w", ignore_index=True) for each in others)]
    assert_same(fit(copies, FULL.x > 0), right)


def test_a_stale_index_does_not_scramble_copies_that_are_in_order(right):
    stale = np.random.default_rng(0).permutation(200)
    assert_same(fit([COPIES[0], *(each.set_axis(stale) for each in COPIES[1:])]), right)


@pytest.mark.parametrize("at", [0, 3])
@pytest.mark.parametrize("missing", ["raise", "model"])
def test_the_incomplete_data_are_left_out_of_a_list(at, missing, right):
    with warned(f"Copy {at + 1} has missing values"):
        assert_same(fit([*COPIES[:at], ORIGINAL, *COPIES[at:]], missing=missing), right)


@pytest.mark.parametrize("name", [".imp", "_Imputation_", "_mi_m"])
def test_numbering_does_not_hide_that_copies_are_identical(name):
    long = stacked([FULL] * 3, name, start=1)
    for data in (long, [each for _, each in long.groupby(name)]):
        with warned("all the same"):
            of.Model("Z ~ A * x", data)


def test_copies_of_different_people_are_refused():
    with refused("same people"):
        of.Model("Z ~ A * x", LAYOUTS["mice"].query("w > 2"))
