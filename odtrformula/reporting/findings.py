"""The report's opening, in plain sentences that claim no more than the numbers show."""

from collections.abc import Collection, Iterator, Sequence

import numpy as np
import xarray as xr

from odtrformula.errors import listed
from odtrformula.explain.heterogeneity import effect_varies
from odtrformula.inference.caveats import in_words, joined
from odtrformula.inference.view import FitView, View
from odtrformula.reporting import display
from odtrformula.reporting.applies import compares_rules
from odtrformula.reporting.estimates import style_of
from odtrformula.reporting.summaries import Summary, robustness
from odtrformula.reporting.summary_plots import BALANCED, along, difference_label, strongest

_MOST = 5  # values or contrasts that are put into words
_MOST_BOUNDS = 2  # sensitivity analyses that are put into words
_MOST_COVARIATES = 3  # that a rule is said to rest on
_LARGE_SHARE = 0.2  # of the importance, which a covariate needs to be named
_SCALES = {"difference": "a difference", "ratio": "a ratio", "odds_ratio": "an odds ratio"}


def _doubt(view: View, row: int) -> str:
    text = display.doubt(view, row)
    return f" [in doubt: {text}]" if text else ""


def _cells(view: View) -> list[str]:
    """Write each estimate as "1.2 (95% CI 0.8 to 1.6)". The view has one estimator."""
    style, (low, high) = style_of(view), view.interval
    cells = map(style.cell, view.estimate[:, 0], low[:, 0], high[:, 0])
    return [cell.replace("(", f"({style.interval} ") for cell in cells]


def of_values(view: FitView) -> str:
    """State the first few rules' values, and which direction is better."""
    lead = view.select([view.pick_estimator()])
    rows = enumerate(zip(lead.labels[:_MOST], _cells(lead), strict=False))
    parts = [f"{cell}{_doubt(lead, at)} under '{label}'" for at, (label, cell) in rows]
    more = " The table of values has the other rules." if len(lead.labels) > _MOST else ""
    return (
        f"Had everyone followed one rule, the {display.subject(view.settings)} "
        f"is estimated to have been {listed(parts)}. {view.settings.better.capitalize()} is "
        f"better.{more}"
    )


def _side(view: View, row: int) -> int:
    """Return 1 if the first rule is clearly better, -1 if it is clearly worse, and otherwise 0."""
    null, (low, high) = int(view.is_ratio), view.interval
    if low[row, 0] > null:
        return view.settings.sign
    return -view.settings.sign if high[row, 0] < null else 0


def of_contrasts(results: Sequence[View], concluded: Collection[tuple[str, str]]) -> Iterator[str]:
    """Yield a sentence for each test of interaction, and for the first few contrasts.

    The differences between the `concluded` pairs of rules have been put into words already.
    """
    said = 0
    for result in (each.select([each.pick_estimator()]) for each in results):
        yield from _interactions(result)
        # Two subgroups are different people, so neither "did better".
        if compares_rules(result):
            for row, cell in enumerate(_cells(result)):
                pair = tuple(result.settings.pairs[result.labels[row]])
                if result.scale == "difference" and pair in concluded:
                    continue
                said += 1
                if said <= _MOST:
                    yield _contrast(result, row, cell)
    if said > _MOST:
        yield "The tables of contrasts have the rest."


def _contrast(view: View, row: int, cell: str) -> str:
    """Say which of two rules did better, where their interval shows that."""
    first, second = view.settings.pairs[view.labels[row]]
    if view.std_error[row, 0] == 0 and view.n_differ is not None and view.n_differ[row, 0] == 0:
        return f"'{first}' gave everyone the same arm as '{second}'."
    kind, doubt, is_binary = _SCALES[view.scale or ""], _doubt(view, row), view.settings.is_binary
    points = " percentage points" if is_binary and not view.is_ratio else ""
    estimate, _, interval = cell.partition(" ")
    figures = f"{kind} of {estimate}{points} {interval}".strip() + doubt
    # A ratio of negative values runs the other way, and a doubted interval shows nothing.
    if doubt or np.isnan(view.std_error[row, 0]) or (view.is_ratio and not is_binary):
        return f"'{first}' against '{second}' gave {figures}."
    if side := _side(view, row):
        return f"'{first}' did {'better' if side > 0 else 'worse'} than '{second}', with {figures}."
    return f"The data do not show whether '{first}' or '{second}' is better: {figures}."


def _interactions(view: View) -> Iterator[str]:
    """Say whether each contrast varies between subgroups, which all hold the same test."""
    if view.p_interaction is None or not view.subgroups:
        return
    column = view.settings.words(view.settings.subgroup_column or "subgroup")
    for label, group, p in zip(view.labels, view.subgroups, view.p_interaction[:, 0], strict=True):
        if group == view.subgroups[0] and not np.isnan(p):
            strength = "evidence" if p < 1 - view.ci_prob else "no clear evidence"
            name, test = label.removesuffix(f" [{group}]"), f"{_p(p)}, for interaction"
            yield f"There is {strength} that '{name}' varies with {column} ({test})."


def _p(p: float) -> str:
    """Write "p = 0.012" or "p < 0.001"."""
    return f"p = {display.format_p(p)}".replace("= <", "< ")


def of_heterogeneity(stage: FitView, rule: str, tests: Summary, ranked: Summary | None) -> str:
    """Say whether the effect varies as a rule expects it to, and with what.

    `tests` are from `heterogeneity` and `ranked` is from `importance`, which may be missing.
    """
    treatment, sentences = stage.settings.treatment_words, []
    is_clear, p = effect_varies(tests.dataset, stage.ci_prob)
    why = "too few people or events" if np.isnan(p) else f"one-sided {_p(p)}"
    doubt = joined(tests["caveat"].sel(measure="calibration").values)
    if doubt and not np.isnan(p):
        why += f"; in doubt: {in_words(doubt)}"
    sentences.append(
        f"There is {'evidence' if is_clear else 'no clear evidence'} that those whom '{rule}' "
        f"expects to benefit more from {treatment} do so ({why})."
    )
    if is_clear and ranked is not None:
        names = ranked["covariate"].values[ranked["share"].values >= _LARGE_SHARE]
        if words := [stage.settings.words(name) for name in names[:_MOST_COVARIATES]]:
            sentences.append(f"It rests most on {listed(words)}.")
    return " ".join(sentences)


def of_confounding(balances: Sequence[Summary], bounds: Sequence[tuple[Summary, View]]) -> str:
    """Say how well weighting balanced the arms, and what a hidden confounder could overturn."""
    sentences = [
        "The chance of treatment was estimated. Unless treatment was randomised, these are effects "
        "only if every confounder was measured."
    ]
    if balances:
        before, after = _largest(balances, "before"), _largest(balances, "after")
        # A difference that is shown as 0.10 must not be said to be above 0.1.
        is_above = round(after, 2) > BALANCED
        aside = f", which is above the usual aim of {BALANCED}" if is_above else ""
        sentences.append(
            f"The largest standardised difference between arms was {before:.2f} before weighting, "
            f"and {after:.2f} after{aside}."
        )
    for found, view in bounds[:_MOST_BOUNDS]:
        sound = [each for each in along(found.dataset, "contrast") if not each["caveat"].item()]
        if clear := [each for each in sound if each["robustness_value_ci"] > 0]:
            weakest = min(clear, key=lambda each: each["robustness_value_ci"].item())
            sentences.append(robustness(weakest, difference_label(weakest, view)))
            sentences += _benchmark(weakest, view)
    return " ".join(sentences)


def _largest(balances: Sequence[Summary], when: str) -> float:
    """Return the largest standardised difference at any stage, "before" or "after" weighting."""
    return max(np.nan_to_num(np.abs(each[when].values)).max() for each in balances)


def _benchmark(bounds: xr.Dataset, view: View) -> Iterator[str]:
    """Say whether a confounder like the strongest measured one could overturn a contrast."""
    for each in strongest(bounds, 1):
        holds_zero = each["benchmark_ci_low"] <= 0 <= each["benchmark_ci_high"]
        yield (
            f"One like {view.settings.words(each['covariate'].item())}, the strongest that was "
            f"measured, {'could' if holds_zero else 'could not'} bring the interval to zero."
        )
