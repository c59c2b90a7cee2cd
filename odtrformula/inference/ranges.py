"""Values that the outcome could not have. Extreme weights or extrapolation gives them."""

import numpy as np

from odtrformula.core.arrays import Bools
from odtrformula.errors import show
from odtrformula.inference.view import View

FLAG = "out of range"
_SLACK = 1e-6  # of the range


def outcome_range(view: View) -> tuple[float, float]:
    """The least and greatest outcome; unbounded for an old contrast, which does not record them."""
    if recorded := view.settings.outcome_range:
        return recorded[0], recorded[1]
    if view.has_fits:
        return view.fits("The range").sample.outcome.bounds
    return (0, 1) if view.settings.is_binary else (-np.inf, np.inf)


def out_of_range(view: View) -> Bools:
    """Which estimates are impossible or, for a contrast, made from a value that is."""
    if "out_of_range" in view.dataset:
        return view.dataset["out_of_range"].values
    if view.dim != "rule":
        return np.zeros(view.estimate.shape, dtype=bool)
    low, high = outcome_range(view)
    slack = _SLACK * (high - low)
    return (view.estimate < low - slack) | (view.estimate > high + slack)


def value_notes(view: View) -> list[str]:
    if not (flagged := out_of_range(view)).any():
        return []
    low, high = outcome_range(view)
    labels = [label for label, row in zip(view.labels, flagged, strict=True) if row.any()]
    names = [name for name, each in zip(view.estimators, flagged.T, strict=True) if each.any()]
    return [
        f"Out of range: the estimate for {show(labels)} rests on a value outside the outcome's "
        f"range, {low:.4g} to {high:.4g}, when made by {show(names)}. Do not report it; 'cv_tmle' "
        "stays in range."
    ]
