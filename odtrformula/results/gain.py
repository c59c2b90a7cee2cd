"""What treating the people with the largest blips gains, at each share treated."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from odtrformula.arrays import Floats, at_arm
from odtrformula.crossfit.budget import chance_within, standing
from odtrformula.errors import OdtrError, warn
from odtrformula.estimators import variance
from odtrformula.limits import FEW
from odtrformula.results import stored
from odtrformula.results.settings import read_settings

_SHARES = np.linspace(0, 1, 51)
_WINDOW = 0.1


def held_out_blips(dataset: xr.Dataset, rule: Any, purpose: str) -> tuple[str, Floats]:
    """The rule's label, and each person's blips from the rule learned without their fold."""
    stored.require_cross_fit(dataset, purpose)
    label = stored.pick_rule(dataset, rule, learned=True)
    blips = dataset["blip"].sel(scheme="other_folds", learned_rule=label).values
    if np.isnan(blips).any():
        raise OdtrError(
            f"{purpose} needs blips, but the rule {label!r} gives weight to a classifier, which "
            "has none. Use a library of regressors."
        )
    return label, blips


def gain_caveats(dataset: xr.Dataset) -> list[str]:
    caveats = stored.overlap_notes(dataset, "The gain curve")
    per_fold = len(set(dataset["cluster"].values)) / read_settings(dataset)["n_folds"]
    if per_fold < FEW:
        caveats.append(
            f"People are ranked within folds of about {per_fold:.0f} clusters or rows, so the "
            "curve understates any gain from choosing between clusters. Fewer folds lessen this."
        )
    return caveats


def gain_curve(dataset: xr.Dataset, rule: Any) -> xr.Dataset:
    label, blips = held_out_blips(dataset, rule, "The gain curve")
    warn(gain_caveats(dataset), stacklevel=3)
    sample = stored.stored_sample(dataset)
    sign = 1 if read_settings(dataset)["better"] == "higher" else -1
    scores = stored.stored_nuisances(dataset, "other_folds").scores(sample.outcome, sample.arm)
    best = 1 + (sign * blips[:, 1:]).argmax(axis=1)
    benefit = sign * (at_arm(scores, best) - scores[:, 0])
    ahead, tied = _queue(sign * at_arm(blips, best), sample.weight, dataset["fold"].values)

    def treated(share: float) -> Floats:
        return chance_within(share, ahead, tied)

    gain, std_error = np.empty((2, len(_SHARES)))
    for at, share in enumerate(_SHARES):
        chance = treated(share)
        gain[at] = np.average(chance * benefit, weights=sample.weight)
        # The share is fixed, so one more person past the cut displaces one who is at it.
        near = treated(share + _WINDOW) - treated(share - _WINDOW)
        displaced = np.average(benefit, weights=sample.weight * near) * (chance - share)
        influence = sample.weight * (chance * benefit - displaced - gain[at])
        std_error[at] = variance.standard_error(influence, sample.cluster)
    degrees = variance.degrees_of_freedom(sample.weight, sample.cluster)
    margin = variance.critical_value(dataset.attrs["ci_prob"], degrees) * std_error
    columns = {
        "gain": gain,
        "std_error": std_error,
        "ci_low": gain - margin,
        "ci_high": gain + margin,
    }
    variables = {name: ("share", column) for name, column in columns.items()}
    return xr.Dataset(variables, {"share": _SHARES}, {"rule": label})


def _queue(priority: Floats, weight: Floats, fold: Any) -> tuple[Floats, Floats]:
    """The shares of each person's fold that rank ahead of them, and level with them.

    Ranking across folds would leak: a fold's outcomes move the blips of all the others.
    """
    ahead, tied = np.empty((2, len(priority)))
    tolerance = 1e-10 * np.abs(priority).max()
    for rows in pd.Series(fold).groupby(pd.factorize(fold)[0]).indices.values():
        ahead[rows], tied[rows] = standing(priority[rows], priority[rows], weight[rows], tolerance)
    return ahead, tied
