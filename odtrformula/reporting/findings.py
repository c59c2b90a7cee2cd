"""The report's opening, in plain sentences that claim no more than the numbers show."""

from collections.abc import Iterator, Sequence

import numpy as np
import xarray as xr

from odtrformula.inference.caveats import joined
from odtrformula.inference.heterogeneity import effect_varies
from odtrformula.inference.settings import Settings
from odtrformula.inference.simultaneous import simultaneous
from odtrformula.inference.view import FitView, StageView, View
from odtrformula.reporting import display
from odtrformula.reporting.estimates import style_of
from odtrformula.reporting.methods import listed
from odtrformula.reporting.summaries import along, robustness
from odtrformula.reporting.summary_plots import strongest
from odtrformula.rules.outline import whom

_MOST = 5  # values or contrasts that are put into words


def _doubt(view: View, row: int) -> str:
    return f" [in doubt: {text}]" if (text := display.doubt(view, row)) else ""


def _cells(view: View) -> list[str]:
    style, (low, high) = style_of(view), view.interval
    cells = map(style.cell, view.estimate[:, 0], low[:, 0], high[:, 0])
    return [cell.replace("(", f"({style.interval} ") for cell in cells]


def of_values(view: FitView) -> str:
    lead = view.select([view.pick_estimator()])
    parts = [
        f"{cell}{_doubt(lead, at)} under '{label}'"
        for at, (label, cell) in enumerate(zip(lead.labels[:_MOST], _cells(lead), strict=False))
    ]
    more = " The table of values has the other rules." * (len(lead.labels) > _MOST)
    return (
        f"Had everyone followed one rule, the {display.subject(view.settings)} "
        f"is estimated to have been {listed(parts)}. {view.settings.better.capitalize()} is "
        f"better.{more}"
    )


def _side(view: View, row: int) -> int:
    """1 if the first rule is clearly better, -1 if it is clearly worse, and otherwise 0."""
    null, (low, high) = int(view.is_ratio), (each[row, 0] for each in view.interval)
    return view.settings.sign * (int(low > null) - int(high < null))


def of_contrasts(results: Sequence[View]) -> Iterator[str]:
    said = 0
    for result in (each.select([each.pick_estimator()]) for each in results):
        if result.p_interaction is not None:
            yield from _interactions(result)
        if result.subgroups or result.scale not in ("difference", "ratio", "odds_ratio"):
            continue
        for row, (label, cell) in enumerate(zip(result.labels, _cells(result), strict=True)):
            # Two subgroups are different people, so neither "did better".
            is_of_rules = set(result.settings.pairs.get(label, [None])) <= set(
                result.settings.rules
            )
            if is_of_rules and (said := said + 1) <= _MOST:
                yield _contrast(result, row, cell)
    if said > _MOST:
        yield "The tables of contrasts have the rest."


def _contrast(view: View, row: int, cell: str) -> str:
    first, second = view.settings.pairs[view.labels[row]]
    if view.std_error[row, 0] == 0 and view.n_differ is not None and view.n_differ[row, 0] == 0:
        return f"'{first}' gave everyone the same arm as '{second}'."
    kind = {"ratio": "a ratio", "odds_ratio": "an odds ratio"}.get(view.scale or "", "a difference")
    points = " percentage points" * (view.settings.is_binary and not view.is_ratio)
    estimate, _, interval = cell.partition(" ")
    figures = f"{kind} of {estimate}{points} {interval}".strip() + _doubt(view, row)
    # A ratio of negative values runs the other way, and a doubted interval shows nothing.
    if (
        _doubt(view, row)
        or np.isnan(view.std_error[row, 0])
        or (view.is_ratio and not view.settings.is_binary)
    ):
        return f"'{first}' against '{second}' gave {figures}."
    if side := _side(view, row):
        return f"'{first}' did {'better' if side > 0 else 'worse'} than '{second}', with {figures}."
    return f"The data do not show whether '{first}' or '{second}' is better: {figures}."


def _interactions(view: View) -> Iterator[str]:
    groups, tests = view.subgroups or [], view.p_interaction
    column = view.settings.words(view.settings.subgroup_column or "subgroup")
    for row, (p,) in enumerate(() if tests is None else tests[: groups.count(groups[0])]):
        if not np.isnan(p):
            label = view.labels[row].removesuffix(f" [{groups[0]}]")
            strength = "evidence" if p < 1 - view.ci_prob else "no clear evidence"
            yield (
                f"There is {strength} that '{label}' varies with {column} ({_p(p)}, for "
                "interaction)."
            )


def _p(p: float) -> str:
    return "p < 0.001" if p < 0.001 else f"p = {display.format_p(p)}"


def of_personalising(view: FitView, rule: str) -> Iterator[str]:
    """It helps only if the learned rule beats every static one."""
    against = display.against_static(view.select([view.pick_estimator()]))
    if (
        against is None
        or display.OPTIMISTIC in against.estimand
        or np.isnan(against.std_error).any()
    ):
        return
    against = simultaneous(against) if view.is_simultaneous else against
    rows = [
        at for at, label in enumerate(against.labels) if against.settings.pairs[label][0] == rule
    ]
    rivals = listed([f"'{against.settings.pairs[against.labels[at]][1]}'" for at in rows])
    static = [view.labels.index(label) for label in display.static_rules(view)]
    paths = {tuple(np.nan_to_num(view.shares)[..., at, :].argmax(axis=-1).ravel()) for at in static}
    is_complete = len(paths) >= np.prod([len(stage.arms) for stage in view.stages])
    if not all(_side(against, at) > 0 for at in rows):
        each = "each of " * (len(rows) > 1)
        yield (
            f"Personalising by '{rule}' was not shown to help: it did not clearly beat "
            f"{each}{rivals}."
        )
    elif any(_doubt(against, at) for at in rows):
        yield f"'{rule}' appears to beat {rivals}, but a caveat below puts that in doubt."
    elif is_complete:
        yield f"Personalising helped: '{rule}' beat every way of treating all alike ({rivals})."
    else:
        yield f"'{rule}' beat {rivals}. Other ways of treating all alike were not compared with it."


def of_rule(stage: FitView, rule: str, tests: xr.Dataset | None, rises: xr.Dataset | None) -> str:
    shares, treatment = stage.shares[stage.labels.index(rule)], stage.settings.treatment_words
    given = [
        f"{treatment} = {arm} to {whom(share)}"
        for arm, share in zip(stage.arms, shares, strict=True)
        if share > 0
    ]
    among = "Among those who face that decision, " * isinstance(stage, StageView)
    sentences = [f"{among}'{rule}' gives {listed(given)}."] if given else []
    if tests is not None:
        is_clear, p = effect_varies(tests, stage.ci_prob)
        why = "too few people or events" if np.isnan(p) else f"one-sided {_p(p)}"
        if not np.isnan(p) and (doubt := joined(tests["caveat"].sel(measure="calibration").values)):
            why += f"; in doubt: {doubt}"
        sentences.append(
            f"There is {'evidence' if is_clear else 'no clear evidence'} that those whom it "
            f"expects to benefit more from {treatment} do so ({why})."
        )
        if is_clear and rises is not None:
            names = rises["covariate"].values[:3][rises["share"].values[:3] >= 0.2]
            if names.size:
                sentences.append(
                    f"It rests most on {listed(list(map(stage.settings.words, names)))}."
                )
    return " ".join(sentences)


def of_confounding(
    balances: Sequence[xr.Dataset], bounds: Sequence[tuple[xr.Dataset, Settings]]
) -> str:
    sentences = [
        "The chance of treatment was estimated. Unless treatment was randomised, these are effects "
        "only if every confounder was measured."
    ]
    if balances:
        before, after = (
            max(np.nan_to_num(np.abs(each[when].values)).max() for each in balances)
            for when in ("before", "after")
        )
        sentences.append(
            f"The largest standardised difference between arms was {before:.2f} before weighting, "
            f"and {after:.2f} after{', which is above the usual aim of 0.1' * bool(after > 0.105)}."
        )
    for found, settings in bounds[:2]:
        clear = [
            e
            for e in along(found, "contrast")
            if e["robustness_value_ci"] > 0 and not e["caveat"].item()
        ]
        if clear:  # the one that is easiest to overturn
            own = min(clear, key=lambda each: each["robustness_value_ci"].item())
            label = " - ".join(settings.pairs[own["contrast"].item()])
            sentences += [robustness(own, label), *_benchmark(own, settings)]
    return " ".join(sentences)


def _benchmark(bounds: xr.Dataset, settings: Settings) -> Iterator[str]:
    for each in strongest(bounds, 1):
        could = (
            "could" if each["benchmark_ci_low"] <= 0 <= each["benchmark_ci_high"] else "could not"
        )
        yield (
            f"One like {settings.words(each['covariate'].item())}, the strongest that was "
            f"measured, {could} bring the interval to zero."
        )
