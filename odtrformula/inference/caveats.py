"""Caveats: reasons to doubt one estimate.

A caveat is a few words that stay with the estimate's row in every table and plot, and a note that
explains them. Its name is stored in saved results, so that must not change. `in_words` gives the
words that are shown: "poor overlap" for the name "floor binds", and so on.
"""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from odtrformula.core.arrays import Bools, Floats, Ints, effective_size
from odtrformula.core.follow_up import CENSORED
from odtrformula.core.limits import FEW, FEW_CLUSTERS
from odtrformula.errors import show, spans
from odtrformula.estimators.product_limit import few_remain
from odtrformula.estimators.registry import ESTIMATORS
from odtrformula.estimators.risks import Risks
from odtrformula.estimators.scores import Intervention, Scheme, Scores
from odtrformula.inference.view import FitView, StageView, View

OUT_OF_RANGE = "out of range"
FEW_FOLLOWERS = "few followers"
FEW_EVENTS = "few events"
FEW_UNCENSORED = "few uncensored"
CENSORING_MISFIT = "censoring misfit"
FEW_DIFFER = "few differ"
POOR_OVERLAP = "floor binds"
FEW_UNITS = "few clusters"

_NOTES = {
    OUT_OF_RANGE: "under {estimators}, the estimate for {rows} rests on a value outside the "
    "outcome's range, {range}. Do not report it; 'cv_tmle' stays in range.",
    FEW_FOLLOWERS: f"the estimate for {{rows}} rests on fewer than {FEW} people who were treated "
    "as the rule says, allowing for their weights. Do not rely on it or on its interval.",
    FEW_EVENTS: "the estimate for {rows} rests on people who nearly all had the same outcome: "
    f"fewer than {FEW // 2} of those treated as the rule says had another. Do not rely on its "
    "interval.",
    FEW_UNCENSORED: "the estimate for {rows} rests on people who were nearly all censored before "
    "the horizon, so it is largely extrapolated. Choose an earlier horizon.",
    CENSORING_MISFIT: "the estimate for {rows} may be biased, because the people behind it were "
    "censored far more or less often than the censoring model predicts. Add what sets them apart, "
    "such as a subgroup's column, to the model's formula and to any censoring=.",
    FEW_DIFFER: "in {rows} the rules differ for too few people, or too few events, to be compared. "
    "Do not rely on the interval or the p-value.",
    POOR_OVERLAP: "the estimate for {rows} is partly extrapolated, because some people hardly ever "
    "get the arm in question, or are hardly ever followed up on it. Restrict the study to the "
    "other people, or choose a rule that avoids that arm for them.",
    FEW_UNITS: f"the estimate for {{rows}} rests on fewer than {FEW_CLUSTERS} clusters, so its "
    "interval tends to be too narrow. Treat a borderline result as inconclusive.",
}
_EFFECT_OUT_OF_RANGE = (
    "the estimate for {rows} is larger than the outcome's whole range, because a few people have "
    "very large weights. Do not report it; the estimator 'cv_tmle' in subgroups() stays in range."
)
# The words that are shown, where they differ from the stored name.
_SHOWN = {
    FEW_UNCENSORED: "heavy censoring",
    CENSORING_MISFIT: "censoring poorly modelled",
    FEW_DIFFER: "rules nearly identical",
    POOR_OVERLAP: "poor overlap",
}
_SEPARATOR = "; "
_SLACK = 1e-6  # of the outcome's range, so that rounding does not put a value outside it
# Censoring is called misfitted when the weights of the uncensored miss their total by this many
# standard errors, which chance hardly ever does, and also by this share, which is enough to matter.
_MISFIT_ERRORS, _MISFIT_SHARE = 3.5, 0.05


def joined(caveats: Iterable[str]) -> str:
    """Join caveats into one text, with each once and in a fixed order."""
    found = {name for each in caveats for name in each.split(_SEPARATOR)}
    return _SEPARATOR.join(name for name in _NOTES if name in found)


def in_words(caveat: str) -> str:
    """Turn a stored caveat, or several that were joined, into the words that a reader is shown."""
    return _SEPARATOR.join(_SHOWN.get(name, name) for name in caveat.split(_SEPARATOR))


def joined_by_cell(tables: Iterable[np.ndarray]) -> np.ndarray:
    """Join tables of caveats that have one shape, cell by cell."""
    return np.apply_along_axis(lambda cell: np.array(joined(cell), object), 0, list(tables))


def rests_on_few(caveat: str) -> bool:
    """Tell whether an estimate's standard error is too unreliable to take part in a test."""
    return any(kind in caveat for kind in (FEW_FOLLOWERS, FEW_EVENTS, FEW_UNCENSORED, FEW_DIFFER))


def value_caveats(
    scores: Mapping[Scheme, Sequence[Scores]], names: Sequence[str], values: Floats
) -> np.ndarray:
    """Find the caveats on each rule's value, shaped (rules, estimators) as `values` is."""
    by_scheme = {scheme: list(map(_of_rule, rules)) for scheme, rules in scores.items()}
    found = np.array([by_scheme[ESTIMATORS[name].scheme] for name in names], dtype=object).T
    return _with_range(found, values, next(iter(scores.values()))[0].sample.outcome.bounds)


def effect_caveats(view: FitView, rule: str, groups: Bools) -> np.ndarray:
    """Find the caveats on each arm's effect in each group, shaped (arms - 1, groups).

    `groups` is shaped (groups, rows). An effect is the difference between the values of two rules,
    which give one arm each and then follow `rule` at any later stages. It has their caveats, so
    every summary marks what `subgroups` would.
    """
    whole, position = (view.whole, view.position) if isinstance(view, StageView) else (view, 0)
    scores = whole.scores("other_folds")[whole.labels.index(rule)]
    sample = replace(scores.sample, steps=scores.sample.steps[position:])
    first, *later = scores.interventions[position:]
    by_arm = [
        Intervention(first.step, first.nuisances, np.broadcast_to(arm, first.assignment.shape))
        for arm in np.eye(len(view.arms))
    ]
    found = np.full((len(by_arm) - 1, len(groups)), FEW_FOLLOWERS, dtype=object)
    for at in np.flatnonzero(groups.any(axis=1)):
        within = sample.within(first.step.put(groups[at], False))
        of_arms = [_of_rule(Scores(within, [each, *later], scores.folds)) for each in by_arm]
        found[:, at] = [joined([of_arms[0], each]) for each in of_arms[1:]]
    return found


def with_effect_range(view: FitView, found: np.ndarray, effects: Floats) -> np.ndarray:
    """Add a caveat to each effect that is larger than the outcome's whole range."""
    span = view.sample.outcome.span
    return _with_range(found, effects, (-span, span))


def effect_notes(found: np.ndarray, labels: Sequence[str], said: Sequence[str]) -> list[str]:
    """Add to the notes already `said` one for each other caveat from `effect_caveats`."""
    notes = list(said)
    for kind, note in (_NOTES | {OUT_OF_RANGE: _EFFECT_OUT_OF_RANGE}).items():
        flagged = [label for label, own in zip(labels, found.T, strict=True) if kind in joined(own)]
        if flagged and not _is_said(kind, said):
            notes.append(_headed(kind, note.format(rows=show(dict.fromkeys(flagged)))))
    return notes


def _headed(kind: str, note: str) -> str:
    """Start a note with the words that mark its rows, so that a reader can find it."""
    return f"{in_words(kind).capitalize()}: {note}"


def _is_said(kind: str, notes: Iterable[str]) -> bool:
    """Tell whether one of the notes explains a caveat, which it shows by starting with its words.

    A note that starts "Out of range" is about another quantity, such as a rule's predicted effects.
    """
    heading = in_words(kind).capitalize()
    return kind != OUT_OF_RANGE and any(note.startswith(heading) for note in notes)


def _of_rule(scores: Scores) -> str:
    """Find the caveats on one rule's value, other than its being out of range."""
    sample, follows, found = scores.sample, scores.follower_weight > 0, []
    is_few = effective_size(scores.follower_weight[follows]) <= FEW - 1e-6
    if is_few or (sample.is_cohort and _doubted_periods(scores, FEW_FOLLOWERS)):
        found.append(FEW_FOLLOWERS)
    elif is_nearly_constant(sample.outcome.values[follows]):
        found.append(FEW_EVENTS)
    last = scores.last_decision
    if risks := last.nuisances.risks:
        remaining = risks.follow_up.take(np.flatnonzero(last.step.of(follows)))
        weights = last.step.of(np.where(follows, scores.follower_weight, 0))
        clusters = None if sample.cluster is None else last.step.of(sample.cluster)
        if few_remain(remaining, weights[weights > 0]):
            found.append(FEW_UNCENSORED)
        if _misses_censoring(risks, weights, clusters):
            found.append(CENSORING_MISFIT)
    if any(_meets_floor(each, scores.reaching(at)) for at, each in enumerate(scores.interventions)):
        found.append(POOR_OVERLAP)
    if sample.cluster is not None:
        n_clusters = np.count_nonzero(np.bincount(sample.cluster, sample.weight))
        if n_clusters < FEW_CLUSTERS:
            found.append(FEW_UNITS)
    return joined(found)


def _doubted_periods(scores: Scores, kind: str) -> set[int]:
    """Find the periods in which a cohort's rule has few followers, or has poor overlap.

    Followers who had an early event keep their weight to the end, and can hide that none remain.
    """
    found, is_running = set(), True
    for at, each in enumerate(scores.interventions):
        reached = scores.reaching(at)
        if kind == POOR_OVERLAP:
            is_doubted = _meets_floor(each, reached)
        else:  # nothing is in doubt once every follower has had an event
            if np.nansum(reached) > 0:
                is_running = effective_size(reached * each.ratio) > FEW - 1e-6
            is_doubted = not is_running
        if is_doubted:
            found.add(each.step.stage)
    return found


def _in_which_periods(view: View, kind: str, flagged: Bools) -> str:
    """Name the periods behind a caveat on a cohort's fit. `flagged` is (rules, estimators)."""
    if not (view.settings.cohort and view.has_fits and kind in (FEW_FOLLOWERS, POOR_OVERLAP)):
        return ""
    by_scheme, found = view.fits("A caveat").repeats[0], set()
    for row, scheme in {
        (r, ESTIMATORS[view.estimators[e]].scheme) for r, e in np.argwhere(flagged)
    }:
        found |= _doubted_periods(by_scheme[scheme][row], kind)
    if not found:
        return ""
    periods = spans(sorted(found), view.settings.stage_labels)
    return f" This arises at {view.settings.period_words} = {periods}."


def _misses_censoring(risks: Risks, weight: Floats, cluster: Ints | None) -> bool:
    """Tell whether followers were censored far more or less often than the model expects.

    Under a right model, the inverse weights of the uncensored sum to the weight of everyone.
    """
    inverse = np.nan_to_num(risks.event_weight, nan=1.0)
    is_censored = risks.follow_up.spells(CENSORED).hits(risks.follow_up.n_periods).any(axis=1)
    excess = weight * (~is_censored * inverse - 1)
    sums = excess if cluster is None else np.bincount(cluster, excess)
    # The variance that the model expects does not wait for a large weight to turn up.
    variance = max(sums @ sums, weight**2 @ (inverse**2 - 1) / 2)
    limit = max(_MISFIT_ERRORS * np.sqrt(variance), _MISFIT_SHARE * weight.sum())
    return bool(abs(excess.sum()) > limit)


def is_nearly_constant(outcomes: Floats) -> bool:
    """Tell whether all but a few of the outcomes are the same."""
    # A value that nearly everyone has is also the median of the first few, which is quick to find.
    first = np.sort(outcomes[: 2 * FEW])
    return not len(first) or int((outcomes != first[len(first) // 2]).sum()) < FEW / 2


def _meets_floor(step: Intervention, weight: Floats) -> bool:
    """Tell whether anyone with weight is given an arm whose probabilities had to be truncated."""
    fits = step.nuisances
    floored = fits.propensity < np.where(step.as_observed, 0, fits.propensity_floor)[..., None]
    if fits.seen_probability is not None:
        floored |= fits.seen_probability < fits.seen_floor
    if fits.risks is not None:
        floored |= fits.risks.uncensored_probability < fits.seen_floor
    return bool(floored.any() and (floored & (step.assignment > 0))[weight > 0].any())


def _outcome_range(view: View) -> tuple[float, float]:
    """Give the least and greatest outcome. An old contrast's file does not record them."""
    if recorded := view.settings.outcome_range:
        return recorded[0], recorded[1]
    if view.has_fits:
        return view.fits("The range").sample.outcome.bounds
    return (0, 1) if view.settings.is_binary else (-np.inf, np.inf)


def _with_range(found: np.ndarray, values: Floats, bounds: tuple[float, float]) -> np.ndarray:
    """Add a caveat to each value outside the bounds, as extreme weights or extrapolation give."""
    found, slack = found.copy(), _SLACK * (bounds[1] - bounds[0])
    beyond = (values < bounds[0] - slack) | (values > bounds[1] + slack)
    found[beyond] = [joined([each, OUT_OF_RANGE]) for each in found[beyond]]
    return found


def caveats(view: View) -> np.ndarray:
    """Read a result's caveats, shaped (labels, estimators).

    A file of format 1 holds none, so its values are only checked against the outcome's range.
    """
    if "caveat" in view.dataset:
        return view.dataset.variables["caveat"].values
    blank = np.full(view.estimate.shape, "", dtype=object)
    return _with_range(blank, view.estimate, _outcome_range(view)) if view.dim == "rule" else blank


def caveat_notes(
    view: View, kinds: Collection[str] = tuple(_NOTES), estimator: str | None = None
) -> list[str]:
    """Explain each caveat and name the rows that have it, under one estimator or under any."""
    notes = []
    found = np.where([estimator in (None, name) for name in view.estimators], caveats(view), "")
    for kind in _NOTES:
        if kind in kinds and (flagged := np.char.find(found.astype(str), kind) >= 0).any():
            note = _NOTES[kind].format(
                rows=show(np.array(view.labels, object)[flagged.any(axis=1)]),
                estimators=show(np.array(view.estimators, object)[flagged.any(axis=0)]),
                range="{:.4g} to {:.4g}".format(*_outcome_range(view)),
            )
            notes.append(_headed(kind, note + _in_which_periods(view, kind, flagged)))
    return notes


def beside_warnings(view: View) -> list[str]:
    """List the caveats to explain where a result's warnings are shown too.

    A doubt that a warning explains is not explained again. But a subgroup may have few followers
    just because it is small, which no warning about the whole study explains.
    """
    kinds = [kind for kind in _NOTES if not _is_said(kind, view.settings.warnings)]
    return [*kinds, FEW_FOLLOWERS] if view.subgroups else kinds
