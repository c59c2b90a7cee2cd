"""What a printed result says."""

import math

import numpy as np

from odtrformula.core.arrays import Floats
from odtrformula.core.follow_up import Endpoint
from odtrformula.errors import count
from odtrformula.estimators import registry
from odtrformula.inference.caveats import FEW_DIFFER, caveat_notes, caveats
from odtrformula.inference.contrasts import contrast
from odtrformula.inference.diagnostics import variance_notes
from odtrformula.inference.settings import Settings
from odtrformula.inference.view import FitView, View
from odtrformula.reporting.printing import Grid, Printout

_TEXT_COLUMNS = ("rule", "contrast", "estimand", "caveat")
_MOST_STAGES = 3  # whose shares fit across a screen
OPTIMISTIC = registry.LEARNED_ESTIMAND["whole_sample"]
AGAINST_ZERO = "Each p-value tests against zero, even where the expression is a ratio."
_TITLES = {
    "difference": "Differences in",
    "ratio": "Ratios of",
    "odds_ratio": "Odds ratios for",
    "derived": "Functions of",
}


def printout(result: View) -> Printout:
    """By the one estimator to report: the values, then each learned rule against each static."""
    lead = result.pick_estimator()
    views, titles = [result.select([lead])], [f"Estimator: {lead}"]
    if (against := against_static(views[0])) is not None:
        views.append(against)
        titles.append("Does personalising help? Each learned rule less each static one")
    places = decimals_for(views[0])
    grids = [_grid(view, caption, places) for view, caption in zip(views, titles, strict=True)]
    notes = [*_seed_notes(views), *_notes(views)]
    if len(result.estimators) > 1:
        notes.insert(0, "summary() has the other estimators.")
    return Printout(_heading(result), grids, notes)


def against_static(view: View) -> View | None:
    if not view.has_fits:
        return None
    fits = view.fits("Printing")
    learned = [label for label in view.labels if label in fits.learned_rules]
    static = static_rules(fits)
    return View(contrast(view, learned, static, "difference")) if learned and static else None


def static_rules(view: FitView) -> list[str]:
    """The known rules that give everyone one arm at each stage."""
    largest = np.atleast_2d(np.nan_to_num(view.shares, nan=1).max(axis=-1)).min(axis=0)
    is_static = dict(zip(view.labels, largest > 1 - 1e-12, strict=True))
    return [label for label in view.labels if is_static[label] and label not in view.learned_rules]


def decimals_for(view: View) -> int:
    """Enough places for two digits of a typical standard error."""
    errors, estimates = view.std_error, np.abs(view.estimate)
    sizes = (errors * estimates if view.is_ratio else errors).ravel()
    if not (sizes > 0).any():
        sizes = estimates.ravel() / 10
    return decimals_of(sizes)


def decimals_of(sizes: Floats) -> int:
    typical = np.median(sizes[sizes > 0]) if (sizes > 0).any() else 0.01
    return int(np.clip(1 - math.floor(math.log10(typical)), 0, 15))


def subject(settings: Settings) -> str:
    if settings.endpoint is not None:
        return settings.outcome
    return f"{'probability' if settings.family == 'binomial' else 'mean'} of {settings.outcome}"


def units(settings: Settings) -> tuple[int, str]:
    """Of an effect: what to multiply it by, and words to follow it."""
    return (100, ", percentage points") if settings.is_binary else (1, "")


def effect_axis(settings: Settings, ci_prob: float | None = None) -> str:
    helps = f"{'above' if settings.better == 'higher' else 'below'} 0 is a benefit"
    interval = f"{100 * ci_prob:g}% CI; " if ci_prob else ""
    return f"Effect on {settings.outcome}{units(settings)[1]} ({interval}{helps})"


def subgroup_words(view: View, group: str) -> str:
    name = view.settings.subgroup_column
    return group.replace(name, view.settings.words(name), 1) if name else group


def title(view: View) -> str:
    settings, scale = view.settings, view.scale
    opening = f"{_TITLES[scale]} the" if scale else "Value of each rule:"
    return f"{opening} {subject(settings)} ({settings.better} is better)"


def status_notes(settings: Settings) -> list[str]:
    return [settings.endpoint.reading] if settings.endpoint and settings.endpoint.reading else []


def imputation_notes(view: View) -> list[str]:
    if view.settings.imputations == 1 or np.isnan(lost := view.estimates.missing_information).all():
        return []
    return [f"Up to {np.nanmax(lost):.0%} of the variance lies between the imputations."]


def aim(endpoint: Endpoint, better: str) -> str:
    delays = (better == "lower") == (endpoint.measure == "risk")
    return f"learned rules {'delay' if delays else 'hasten'} the event"


def doubt(view: View, row: int) -> str:
    """Of a view with one estimator: a row's caveats, and whether it is optimistic."""
    is_optimistic = view.estimand[row, 0] == OPTIMISTIC
    return "; ".join(filter(None, [caveats(view)[row, 0], "optimistic" * is_optimistic]))


def marked(estimand: str) -> str:
    return f"{estimand} (optimistic)" if estimand == OPTIMISTIC else estimand


def _heading(view: View) -> list[str]:
    settings = view.settings
    facts = [count(view.n_rows, "row")]
    if settings.rows_dropped:
        facts[0] += f" ({settings.rows_dropped:,} dropped)"
    if settings.rows_without_weight:
        facts[0] += f" ({settings.rows_without_weight:,} of weight 0 left out)"
    if view.cluster is not None:
        facts.append(count(view.n_units, "cluster"))
    if settings.weights:
        facts.append(f"weighted by {settings.weights}")
    facts += [count(len(settings.stages), "stage")] * bool(settings.stages)
    facts += [count(settings.imputations, "imputation")] * (settings.imputations > 1)
    facts += [count(settings.n_folds, "fold"), count(settings.repeats, "partition")]
    facts += [f"seed {view.seed}"]
    return [title(view), ", ".join(facts)]


def _grid(view: View, caption: str, places: int) -> Grid:
    """Of a view with one estimator."""

    def number(value: float) -> str:
        return "" if np.isnan(value) else f"{value + 0.0:.{places}f}"

    rows, (low, high), doubts = [], view.interval, caveats(view)
    for position, label in enumerate(view.labels):
        at, row = (position, 0), {view.dim: str(label)}
        row |= {"estimate": number(view.estimate[at]), "std_error": number(view.std_error[at])}
        interval = "" if np.isnan(low[at]) else f"{number(low[at])} to {number(high[at])}"
        row[f"{100 * view.ci_prob:g}% interval"] = interval
        if view.p_value is not None:
            row["p_value"] = format_p(view.p_value[at])
        if view.p_interaction is not None and view.subgroups:
            is_first = view.subgroups[position] == view.subgroups[0]
            row["p_interaction"] = format_p(view.p_interaction[at]) * is_first
        if view.n_differ is not None:
            row["differ for"] = format_people(view.n_differ[at])
        if view.has_fits:
            row |= _shares(view.fits("Printing"), position)
        rows.append(row | {"estimand": marked(view.estimand[at]), "caveat": doubts[at]})
    return Grid(caption, rows, _TEXT_COLUMNS)


def _shares(view: FitView, position: int) -> dict[str, str]:
    cells: dict[str, str] = {}
    for stage in view.stages if len(view.settings.stages) <= _MOST_STAGES else ():
        heading = f"{stage.settings.treatment}=" if view.settings.stages else "given "
        shares = zip(stage.arms[1:], stage.shares[position, 1:], strict=True)
        cells |= {f"{heading}{arm}": format_share(share, 0) for arm, share in shares}
    return cells


def format_share(share: float, digits: int = 1) -> str:
    return "" if np.isnan(share) else f"{share:.{digits}%}"


def format_people(mean: float) -> str:
    """A mean over partitions, which must not round to nobody."""
    return "" if np.isnan(mean) else "<1" if 0 < mean < 1 else f"{mean:,.0f}"


def format_p(p: float) -> str:
    return "" if np.isnan(p) else "<0.001" if p < 0.001 else f"{p:.3f}"


def seed_line(views: list[View]) -> str:
    """For the command, whose tables do not say this."""
    notes = _seed_notes([view.select([view.pick_estimator()]) for view in views])
    partitions = count(views[0].settings.repeats, "partition")
    return "\n".join([" ".join([f"Fitted on {partitions}.", *notes]), f"Seed: {views[0].seed}"])


def _seed_notes(views: list[View]) -> list[str]:
    settings = views[0].settings
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = np.concatenate([view.seed_error / view.std_error for view in views])
    if (ratios := ratios[np.isfinite(ratios)]).size:
        return [f"The seed moves these by up to about {ratios.max():.2f} standard errors."]
    is_learned = registry.LEARNED_ESTIMAND["other_folds"] in views[0].estimand
    if is_learned and settings.folds_drawn and settings.repeats == 1:
        return ["The seed can move a learned rule's value by half a standard error; see repeats=."]
    return []


def _notes(views: list[View]) -> list[str]:
    """What a reader must know about these numbers."""
    view, notes = views[0], []
    if (view.estimand == OPTIMISTIC).any():
        notes.append(
            "Optimistic: the learned rule was scored on the rows that chose it. Report 'cv_tmle'."
        )
    if view.has_fits and 1 < len(view.settings.stages) <= _MOST_STAGES:
        notes.append("Shares are of those who would face each decision under the rule.")
    notes += imputation_notes(view)
    if view.is_ratio:
        notes.append("std_error is on the log scale.")
    if view.scale == "derived":
        notes.append(AGAINST_ZERO)
    notes += status_notes(view.settings) + caveat_notes(view) + variance_notes(view)
    notes += [note for each in views[1:] for note in caveat_notes(each, [FEW_DIFFER])]
    return notes + [f"Warning: {warning}" for warning in view.settings.warnings]
