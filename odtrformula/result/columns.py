"""Find the baseline column by which a user wants to split a result."""

from dataclasses import replace

from odtrformula.analysis.analyse import Source
from odtrformula.compiler.model import read_column
from odtrformula.core.arrays import Bools
from odtrformula.core.sample import Column
from odtrformula.errors import OdtrError, warn
from odtrformula.inference.subgroups import Breaks, cut_points, split_rows
from odtrformula.inference.view import FitView, StageView


def baseline_columns(view: FitView, sources: list[Source], name: str) -> list[Column]:
    """Return a column for the view's rows, once for each imputation.

    It must be known at the view's first decision, or treatment could have changed it. The dataset
    has the columns that the model reads. Any other comes from the user's data, in `sources`.
    """
    first = view.stages[0]
    if not isinstance(name, str):
        raise OdtrError(f"Give a column's name, not a {type(name).__name__}.")
    if name in (first.settings.treatment, *view.settings.outcome_columns):
        raise OdtrError(f"{name!r} is the treatment or the outcome. Name a baseline column.")
    if name in view.later_columns:
        raise OdtrError(
            f"{name!r} belongs to a later stage, so treatment may have changed it. Name a "
            "baseline column. If it is one, name it in the first stage's formula."
        )
    if not sources or name in view.settings.covariate_levels:
        return [copy.covariate(name) for copy in view.copies]
    if name in view.settings.imputed:
        raise OdtrError(
            f"{name!r} was imputed, and the model does not read it. Add it to the formula."
        )
    source = sources[0]
    if isinstance(first, StageView) and name in source.table:
        note = (
            f"{name!r} is in no stage's history, so it could have been measured after treatment. "
            f"Unless it was known before {first.settings.treatment!r}, these figures mean nothing."
        )
        warn(note)
    table = source.stage_tables.get(view.settings.treatment, source.table)
    table = table if len(table) == view.n_rows else source.table
    if doubt := table.coding(name).doubt:
        raise OdtrError(doubt)
    return [replace(read_column(table, name), label=source.labels.get(name))] * len(view.copies)


def split_imputations(view: FitView, by: list[Column], breaks: Breaks) -> list[dict[str, Bools]]:
    """Return each imputation's subgroups. All of them use the first imputation's cut points."""
    cuts = cut_points(by[0], breaks, view.sample.weight)
    return [split_rows(column, cuts) for column in by]
