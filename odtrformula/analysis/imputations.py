"""Analyse each imputed copy of a study in the same way, and pool them by Rubin's rules."""

import hashlib
import re
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from odtrformula.analysis.analyse import Analysis, analyse
from odtrformula.analysis.request import Request
from odtrformula.compiler.compile import CompiledStudy
from odtrformula.core.limits import MAX_IMPUTATIONS
from odtrformula.core.process_state import recording_warnings
from odtrformula.data.copies import imputed_copies, is_bookkeeping
from odtrformula.data.table import as_frame
from odtrformula.errors import OdtrError, show, warn
from odtrformula.estimators.variance import Estimates
from odtrformula.inference.caveats import caveats, joined_by_cell
from odtrformula.inference.datasets import estimate_variables
from odtrformula.inference.layout import IMPUTED
from odtrformula.inference.settings import Settings
from odtrformula.inference.view import FitView, View
from odtrformula.inference.weightless import padded_like, unpadded
from odtrformula.spec.expression import Scope


def read_copies(data: object, named: str) -> tuple[list[pd.DataFrame], list[str]]:
    """Read the data as a frame for each imputation, and return them with any notes.

    Data that were not imputed give one frame, and all frames have the first's index. `named` is
    text that mentions any of the imputation software's own columns that the model reads.
    """
    given = data if isinstance(data, list | tuple) else [data]
    _check_number_of_copies(len(given))
    if given is data and any(isinstance(each, dict | list | tuple) for each in given):
        raise OdtrError(
            "data is a list of rows. Pass a pandas DataFrame, or a list of imputed ones."
        )
    frames, notes = imputed_copies([as_frame(each).copy() for each in given], named)
    _check_number_of_copies(len(frames))
    return frames, notes


def _check_number_of_copies(n_copies: int) -> None:
    if not 1 <= n_copies <= MAX_IMPUTATIONS:
        raise OdtrError(
            f"data is a list of {n_copies:,} imputed copies, but there must be from 1 to the "
            f"limit of {MAX_IMPUTATIONS}."
        )


def check_copies(copies: Sequence[CompiledStudy]) -> list[str]:
    """Refuse copies that are not of one study, and return the notes on them."""

    def design(each: CompiledStudy) -> dict[str, object]:
        study, outcome = each.study, each.study.sample.outcome
        return {
            "the rows that are analysed": study.kept.tolist(),
            "which outcomes are missing": outcome.seen.tolist(),
            "the weights": study.sample.weight.tolist(),
            "the clusters": study.sample.cluster is None or study.sample.cluster.tolist(),
            "the arms": [model.study.arms for model in each.steps],
            "the kind of outcome": (outcome.family, outcome.endpoint),
            "a covariate's levels": [column.levels for column in each.covariates([])],
        }

    first = design(copies[0]) if len(copies) > 1 else {}
    for number, each in enumerate(copies[1:], 2):
        _check_same_steps(copies[0], each, number)
        if differing := [what for what, own in design(each).items() if own != first[what]]:
            raise OdtrError(
                f"Imputations 1 and {number} differ in {differing[0]}. Only the values that were "
                "missing may differ, and each must be one that the column could have."
            )
    notes = of_each_kind(note for each in copies for note in each.study.notes)
    if len(copies) > 1 and not imputed_columns(copies):
        notes.append(
            "The imputed copies are all the same, so the intervals allow nothing for the missing "
            "values. Draw each imputation at random."
        )
    if any(_is_shuffled(each, copies[0]) for each in copies[1:]):
        notes.append(
            "The imputed copies disagree about many people's treatment, so their rows seem to be "
            "in different orders. Give every copy a column '.id' that numbers the people."
        )
    return notes


def _check_same_steps(first: CompiledStudy, copy: CompiledStudy, number: int) -> None:
    """Refuse a copy that loses people at other steps, because copies are pooled step by step."""
    own, other = ([(s.stage, s.kind) for s in each.study.sample.steps] for each in (first, copy))
    if own != other:
        raise OdtrError(
            f"Imputations 1 and {number} differ in the points at which people dropped out. For "
            "anyone who dropped out, set what was imputed after they left back to missing in "
            "every copy, including what eligible= reads. missing='model' then weights for them."
        )


def _is_shuffled(copy: CompiledStudy, first: CompiledStudy) -> bool:
    """Tell whether a copy's rows seem to be in another order than the first's.

    They do if the first treatment differs at least half as often as it would between unrelated
    people.
    """
    own, other = copy.study.sample.steps[0].arm, first.study.sample.steps[0].arm
    shares = np.unique(own, return_counts=True)[1] / len(own)
    return bool(np.mean(own != other) > (1 - shares @ shares) / 2)


def imputed_columns(copies: Sequence[CompiledStudy]) -> list[str]:
    """List the columns whose values differ between the copies."""
    first, *others = (each.study.table.frame for each in copies)
    found = []
    for at, (name, column) in enumerate(first.items()):
        same = (column.astype(object).equals(each.iloc[:, at].astype(object)) for each in others)
        if not is_bookkeeping(name) and not all(same):
            found.append(str(name))
    return found


def of_each_kind(notes: Iterable[str], known: Iterable[str] = ()) -> list[str]:
    """Keep the first of any notes that differ only in their figures, and none like one `known`."""
    found = dict.fromkeys(map(_kind, known), "")
    for note in notes:
        found.setdefault(_kind(note), note)
    return list(filter(None, found.values()))


def _kind(note: str) -> str:
    """Strip the figures from a note, and any list of stages, so that another copy's matches it."""
    note = re.sub(r"\b[Ss]tages '.*?': ", "", note)
    return re.sub(r"(?<![\w'])\d[\d,.]*(?: to \d[\d,.]*)?(?: rows?)?", "", note)


def analyse_copies(
    copies: Sequence[CompiledStudy], specs: object, request: Request, scope: Scope
) -> Analysis:
    """Analyse each copy and pool the results. Data that were not imputed are one copy.

    Every copy has the same partitions, so that the results differ by their imputations alone. A
    rule cannot be averaged over copies, so the user gets the most typical copy's.
    """
    first = analyse(copies[0], specs, replace(request, n_imputations=len(copies)), scope)
    if len(copies) == 1:
        return first
    settings = View(first.dataset).settings
    imputed = imputed_columns(copies)
    if first.dataset.sizes["learned_rule"]:
        _refuse_imputed_outcome(copies, sorted(set(imputed) & set(settings.outcome_columns)))
    request = replace(request, repeats=settings.repeats, targeting=settings.targeting)
    with recording_warnings():  # each copy keeps its own
        analyses = [first, *(analyse(each, specs, request, scope) for each in copies[1:])]
    views = [View(unpadded(each.dataset)).fits("Pooling") for each in analyses]
    settings = replace(settings, imputations=len(copies), imputed=imputed)
    later = (note for each in views for note in each.settings.warnings)
    notes = [*of_each_kind(later, settings.warnings), *_leak_notes(views[0], settings)]
    warn(notes)
    chosen = {label: _most_typical(views, label) for label in views[0].learned_rules}
    settings = _with_rules_of(chosen, views, replace(settings, warnings=settings.warnings + notes))
    return Analysis(
        padded_like(_pooled(views, chosen, settings), first.dataset),
        {label: analyses[chosen.get(label, 0)].rules[label] for label in first.rules},
        [each.sources[0] for each in analyses],
    )


def _refuse_imputed_outcome(copies: Sequence[CompiledStudy], names: list[str]) -> None:
    """Refuse to learn a rule if imputing these columns has changed the coded outcome."""

    def coded(each: CompiledStudy) -> np.ndarray:
        return np.concatenate(list(each.study.sample.outcome.recorded.values()))

    first = coded(copies[0])
    if not names or all(np.array_equal(coded(each), first, equal_nan=True) for each in copies):
        return
    advice = "Set the imputed outcomes back to missing in every copy, and pass missing='model'."
    if copies[0].study.roles.status is not None:
        advice = (
            "Rules that you state yourself can still be valued, as in fit(['all', 'none']). If "
            "only the cause was imputed, a rule can be learned for an event of any kind, as in "
            "Surv(time, status > 0) without cause=. If times were imputed for people who were "
            "lost, censor them when they were last seen."
        )
    raise OdtrError(
        f"The outcome {show(names)} was imputed. That copies chance patterns from each fold into "
        f"the others, and a learned rule would be credited with them. {advice}"
    )


def _leak_notes(view: FitView, settings: Settings) -> list[str]:
    """Write a note on each learned rule that reads an imputed column."""
    treatments = [stage.settings.treatment for stage in view.stages]
    used = {label: {*settings.rules[label].columns, *treatments} for label in view.learned_rules}
    return [
        f"The rule {label!r} is learned from {show(read)}, which the imputations filled in. If "
        "they used the outcome, they carry each fold's outcomes into the others, so the rule's "
        "value and its heterogeneity() can be optimistic. Check them with a rule that leaves those "
        "out, or with missing='model'."
        for label, names in used.items()
        if (read := [name for name in settings.imputed if name in names])
    ]


def _most_typical(views: Sequence[FitView], label: str) -> int:
    """Find the imputation whose version of a learned rule agrees most with the others'."""
    where = {"rule": label, "scheme": views[0].rule_scheme}
    given = np.nan_to_num([each.dataset["assignment"].sel(where).values.ravel() for each in views])
    return int(np.argmax(given @ given.mean(axis=0)))


def _with_rules_of(
    chosen: dict[str, int], views: Sequence[FitView], settings: Settings
) -> Settings:
    """Describe each learned rule as it is in the imputation that was `chosen` for it."""
    stages = []
    for k, stage in enumerate(settings.stages):
        rules = {label: views[at].settings.stages[k].rules[label] for label, at in chosen.items()}
        stages.append(replace(stage, rules=stage.rules | rules))
    rules = {label: views[at].settings.rules[label] for label, at in chosen.items()}
    return replace(settings, stages=stages, rules=settings.rules | rules)


def _pooled(views: Sequence[FitView], chosen: dict[str, int], settings: Settings) -> xr.Dataset:
    """Build the pooled dataset: the first copy's, with estimates by Rubin's rules.

    Each per-person variable that differs between copies is also kept for all of them, so that
    subgroups and summaries can be pooled later.
    """
    first, datasets = views[0], [each.dataset for each in views]
    estimates = Estimates.of_imputations([each.estimates for each in views])
    doubts = joined_by_cell([caveats(each) for each in views])
    pooled = estimate_variables("rule", estimates, first.estimand, doubts, first.ci_prob)
    share = sum((each["share"] for each in datasets[1:]), datasets[0]["share"]) / len(views)
    for label, at in chosen.items():
        share.loc[{"rule": label}] = datasets[at]["share"].sel(rule=label)
    by_copy = {}
    for name, variable in first.dataset.variables.items():
        if "obs" not in variable.dims or name in pooled:
            continue
        own = [each.variables[name] for each in datasets]
        if not all(map(variable.equals, own)):
            by_copy[f"{IMPUTED}{name}"] = (*variable.dims, "imputation"), np.stack(own, axis=-1)
    dataset = first.dataset.drop_vars(list(pooled), errors="ignore").assign(pooled | by_copy)
    fit_id = hashlib.sha256("".join(each.attrs["fit_id"] for each in datasets).encode())
    attrs = {"settings": settings.to_json(), "fit_id": fit_id.hexdigest()[:16]}
    return dataset.assign(share=share).assign_attrs(attrs)
