"""Write a result to a file: its dataset as netCDF, or its report as HTML."""

import warnings
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, Any

from odtrformula.core.atomic import PathLike, check_target, write_text
from odtrformula.errors import OdtrError, OdtrWarning
from odtrformula.inference import storage
from odtrformula.inference.curves import measures, with_curves
from odtrformula.reporting.curve_plot import MOST_CURVES, curves_to_draw
from odtrformula.reporting.report import default_pairs, report_page
from odtrformula.result.base import contrast_of

if TYPE_CHECKING:
    from odtrformula.result import Result

KEPT_ATTRIBUTE = "summaries"  # the attribute of a saved dataset that holds the kept summaries


def save(result: "Result", path: PathLike) -> None:
    """Save the dataset, with the curves and summaries that it could not give once loaded."""
    check_target(path)
    dataset = with_curves(result.dataset, result._made_by) if result._made_by else result.dataset
    wanted: list[partial] = [partial(result.sensitivity)]
    if result._sources and not result._view().settings.cohort:
        for stage in result._view().fits("Saving").stages:
            for label in stage.learned_rules:
                for summary in (result.effect_modifiers, result.importance):
                    wanted.append(partial(summary, label, stage=stage.settings.treatment))
    for summary_to_keep in wanted:
        # A refusal must not stop the saving. The loaded result repeats it to whoever asks.
        with suppress(OdtrError), warnings.catch_warnings(action="ignore", category=OdtrWarning):
            summary_to_keep()
    if result._kept:
        dataset = dataset.assign_attrs({KEPT_ATTRIBUTE: result._kept})
    storage.save(dataset, path)


def report(
    fit: "Result",
    path: PathLike,
    contrasts: Any,
    estimator: str | None,
    title: str | None,
    simultaneous: bool,
) -> None:
    """Check the arguments of `Result.report`, gather the results to show, and write the page."""
    view = fit._view(simultaneous, estimator).fits("report()")
    check_target(path)
    if contrasts is None:
        contrasts = [fit._compared(contrast_of(*pair), quiet=True) for pair in default_pairs(view)]
    elif not isinstance(contrasts, list | tuple):
        contrasts = [contrasts]
    for each in contrasts:
        if not isinstance(each, type(fit)) or each.dataset.fit_id != fit.dataset.fit_id:
            raise OdtrError(
                "contrasts= takes results made from this fit, such as "
                "[fit.contrast('learned', 'all')]."
            )
    compared = [(each._view(simultaneous, estimator), each) for each in contrasts]
    curves = []
    for own, result in [(view, fit), *compared]:
        has_fits_or_curves = result._lineage is not None or "curve_estimate" in result.dataset
        if has_fits_or_curves and measures(own) and len(own.labels) <= MOST_CURVES:
            curves.append((own, curves_to_draw(result._view(), result._lineage, estimator)))
    write_text(path, report_page(view, fit, compared, curves, title))
