"""What a result holds, and the steps that its methods share."""

import json
from collections.abc import Callable, Mapping
from copy import copy
from dataclasses import replace
from functools import partial
from typing import Any, Self

import xarray as xr

from odtrformula.analysis.analyse import Analysis, Source
from odtrformula.compiler.model import read_column
from odtrformula.core.sample import Column
from odtrformula.errors import NotFoundError, OdtrError, show, suggest, warn
from odtrformula.inference import contrasts
from odtrformula.inference.caveats import FEW_DIFFER, caveat_notes
from odtrformula.inference.curves import Lineage, measures
from odtrformula.inference.datasets import checked
from odtrformula.inference.simultaneous import simultaneous as widen
from odtrformula.inference.view import FitView, View
from odtrformula.inference.weightless import padded_like, unpadded
from odtrformula.reporting import display

Kept = dict[str, Any]  # plain data, which a file can hold as JSON


class _Rules(dict[str, Any]):
    def __missing__(self, label: str) -> Any:
        raise NotFoundError(f"There is no rule {show([label])}. {suggest(label, self)}")


class ResultBase:
    def __init__(self, dataset: xr.Dataset) -> None:
        self.dataset = checked(dataset)
        self._rules: _Rules | None = None
        self._sources: list[Source] = []  # by imputation; only the fit's own result has any
        self._made_by: Lineage | None = None
        self._kept: dict[str, Kept] = {}  # summaries that need more than the dataset

    @classmethod
    def _from_fit(cls, analysis: Analysis) -> Self:
        result = cls(analysis.dataset)
        result._rules, result._sources = _Rules(analysis.rules), analysis.sources
        return result

    def __getitem__(self, name: str) -> xr.DataArray:
        if name not in self.dataset.variables:
            choices = suggest(name, self.dataset.variables)
            raise NotFoundError(f"The result has no variable {show([name])}. {choices}")
        return self.dataset[name]

    def __repr__(self) -> str:
        return display.printout(self._view()).as_text()

    def _repr_html_(self) -> str:
        return display.printout(self._view()).as_html()

    @property
    def rules(self) -> Mapping[str, Any]:
        """Each rule by its label, ready for new people.

        Examples
        --------
        >>> list(fit.rules)
        ['learned', 'tree', 'all', 'none']
        """
        if self._rules is None:
            raise OdtrError(
                "Only the result that Model.fit returned holds the rules themselves; a dataset "
                "holds their numbers. To keep a rule, use joblib.dump."
            )
        return self._rules

    def _view(self, simultaneous: bool = False, lead: str | None = None) -> View:
        view = View(unpadded(self.dataset), lead)
        return widen(view) if simultaneous else view

    @property
    def _lineage(self) -> Lineage | None:
        return Lineage(self.dataset, self.dataset) if View(self.dataset).has_fits else self._made_by

    def _derived(self, dataset: xr.Dataset, **step: Any) -> Self:
        result = type(self)(padded_like(dataset, self.dataset))
        if step and (lineage := self._lineage):
            result._made_by = replace(lineage, **step)
        return result

    def _compared(self, compare: Callable[..., xr.Dataset], quiet: bool = False) -> Self:
        view = View(compare(self._view()))
        if not quiet:
            warn(caveat_notes(view, [FEW_DIFFER], view.pick_estimator()), stacklevel=3)
        return self._derived(view.dataset, compare=partial(compare, strict=False))

    @property
    def _has_curves(self) -> bool:
        is_kept = self._lineage is not None or "curve_estimate" in self.dataset
        return is_kept and bool(measures(View(self.dataset)))

    def _against_static(self) -> list[Self]:
        found = display.against_static(self._view())
        return [] if found is None else [self._derived(found.dataset)]

    def _stage(self, stage: str | None, purpose: str, cross_validated: bool = True) -> FitView:
        return self._view().fits(purpose, cross_validated).stage(stage, purpose)

    def _baseline_columns(self, name: str, view: FitView) -> list[Column]:
        """For the view's rows, by imputation. It must be known at the view's first decision."""
        if not isinstance(name, str):
            raise OdtrError(f"Give a column's name, not a {type(name).__name__}.")
        if name in (view.stages[0].settings.treatment, *view.settings.outcome_columns):
            raise OdtrError(f"{name!r} is the treatment or the outcome. Name a baseline column.")
        if name in view.later_columns:
            raise OdtrError(
                f"{name!r} belongs to a later stage, so treatment may have changed it. Name a "
                "baseline column. If it is one, name it in the first stage's formula."
            )
        if not self._sources or name in view.settings.covariate_levels:
            return [copy.covariate(name) for copy in view.copies]
        if name in view.settings.imputed:
            raise OdtrError(
                f"{name!r} was imputed, and the model does not read it. Add it to the formula."
            )
        source = self._sources[0]
        if "stage" in self.dataset and name in source.table:
            warn(
                [
                    f"{name!r} is in no stage's history, so it could have been measured after "
                    f"treatment. Unless it was known before {view.stages[0].settings.treatment!r}, "
                    "these figures mean nothing."
                ],
                stacklevel=3,
            )
        table = source.stage_tables.get(view.settings.treatment, source.table)
        table = table if len(table) == view.n_rows else source.table
        if doubt := table.coding(name).doubt:
            raise OdtrError(doubt)
        return [replace(read_column(table, name), label=source.labels.get(name))] * len(view.copies)

    def _keep(self, name: str, about: list[str], find: Callable[[], Kept] | None) -> Kept:
        """Found once. Without `find`, it is there only if a saved file brought it."""
        if (key := json.dumps([name, *about])) not in self._kept:
            if find is None:
                raise OdtrError(
                    f"{name} needs more than this result holds. Call it on one that came from "
                    "Model.fit, or that this version saved from such a one."
                )
            try:
                self._kept[key] = find()
            except OdtrError as error:
                self._kept[key] = {"refusal": str(error)}
        if "refusal" in self._kept[key]:
            raise OdtrError(self._kept[key]["refusal"])
        return self._kept[key]


def contrast_of(
    rule: contrasts.Labels, reference: contrasts.Labels, scale: str = "difference"
) -> Callable[..., xr.Dataset]:
    return partial(contrasts.contrast, rule=copy(rule), reference=copy(reference), scale=scale)
