"""The descriptive table: baseline covariates by arm."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from odtrformula.core.arrays import Floats, Label
from odtrformula.core.follow_up import CENSORED, COMPETING, EVENT, FollowUp
from odtrformula.core.sample import Column, Sample
from odtrformula.estimators.product_limit import censoring_curve, cumulative_incidence, risk_by
from odtrformula.reporting.table import PublicationTable

_MOST_LEVELS = 20


def baseline_table(
    sample: Sample, treatment: str, arms: Sequence[Label], covariates: Sequence[Column]
) -> PublicationTable:
    sizes = [f"{size:,}" for size in np.bincount(sample.stage.arm, minlength=len(arms))]
    blank = [""] * (len(arms) - 1)
    rows = [["n", *sizes, *blank]]
    outcomes = [Column(f"Outcome: {sample.outcome.label}", sample.outcome.values, None)]
    if (follow_up := sample.outcome.follow_up) is not None:
        outcomes = []
        rows += [[*row, *blank] for row in _follow_up_rows(follow_up, sample)]
    columns = [*outcomes, *covariates]
    for column in columns:
        name, values, labels = column.name, column.values, column.levels
        for label, line, is_count in _lines(name, values, labels):
            cells, differences = _compare(line, is_count, sample)
            rows.append([label, *cells, *(blank if column in outcomes else differences)])
        if (gaps := np.isnan(values)).any():
            cells, differences = _compare(gaps.astype(float), True, sample)
            rows.append([f"{name} missing, n (%)", *cells, *differences])
    compared = ["Std. difference"] if len(arms) == 2 else [f"Std. diff., {a}" for a in arms[1:]]
    gaps_note = "No value is missing."
    if any(np.isnan(column.values).any() for column in columns):
        gaps_note = "Means and percentages are among those with a value."
    notes = [
        f"{gaps_note} A standardised difference is an arm's mean less the control's, over the root "
        "of their average variance."
    ]
    if follow_up is not None:
        method = "Aalen-Johansen" if follow_up.endpoint.competing else "Kaplan-Meier"
        notes.append(
            f"The unadjusted risk is by {method}. Median follow-up is by the reverse Kaplan-Meier, "
            "and blank where it is not reached."
        )
    if np.ptp(sample.weight):
        notes.append("Counts are of rows; all other figures are weighted.")
    header = ["Characteristic", *(f"{treatment} = {arm}" for arm in arms), *compared]
    is_figure = [False] + [True] * (len(header) - 1)
    return PublicationTable("Characteristics by arm", header, rows, is_figure, notes)


def _follow_up_rows(follow_up: FollowUp, sample: Sample) -> Iterator[list[str]]:
    endpoint, time, ended = follow_up.endpoint, follow_up.time, follow_up.status != CENSORED
    limit = endpoint.limit
    lines = {f"Had {endpoint.event} by {limit}": follow_up.had(EVENT)}
    if endpoint.competing:
        lines[f"Competing events ({endpoint.competing})"] = follow_up.had(COMPETING)
    lines["Censored before then"] = follow_up.had(CENSORED)
    lines["Followed to then with no event"] = ~np.any(list(lines.values()), axis=0)
    for label, flags in lines.items():
        yield [f"{label}, n (%)", *_compare(flags.astype(float), True, sample)[0]]
    risks, medians = [], []
    for rows in (sample.stage.arm == arm for arm in range(sample.stage.n_arms)):
        weight, events = sample.weight[rows], follow_up.had(EVENT)[rows]
        curve = cumulative_incidence(time[rows], events, ended[rows], weight)
        risks.append(f"{100 * risk_by(endpoint.horizon, *curve):.1f}")
        times, lost = censoring_curve(time[rows], ~ended[rows], weight)
        median = times[lost >= 0.5 - 1e-12][:1]
        medians.append("".join(f"{t:,.0f}" if t >= 1000 else f"{t:.4g}" for t in median))
    yield [f"Unadjusted risk by {limit}, %", *risks]
    yield [f"Median follow-up, {endpoint.time}", *medians]


def _lines(
    name: str, values: Floats, labels: list[Label] | None
) -> Iterator[tuple[str, Floats, bool]]:
    """Each line's label, its values, and whether they are indicators."""
    known = values[~np.isnan(values)]
    if labels is None:
        is_flag = bool(np.isin(known, (0, 1)).all())
        yield f"{name} = 1, n (%)" if is_flag else f"{name}, mean (SD)", values, is_flag
        return
    sizes = np.bincount(known.astype(int), minlength=len(labels))
    common = np.sort(np.argsort(-sizes, kind="stable")[:_MOST_LEVELS])
    if len(labels) > _MOST_LEVELS:  # the rarest could name individuals
        common = common[sizes[common] >= 5]
    for code in common:
        yield (
            f"{name} = {labels[code]}, n (%)",
            np.where(np.isnan(values), np.nan, values == code),
            True,
        )
    if rest := len(labels) - len(common):
        others = np.where(np.isnan(values), np.nan, ~np.isin(values, common))
        yield f"{name}: {rest:,} other levels, n (%)", others, True


def _compare(values: Floats, is_count: bool, sample: Sample) -> tuple[list[str], list[str]]:
    means, variances = np.full((2, sample.stage.n_arms), np.nan)
    for arm in range(sample.stage.n_arms):
        rows = (sample.stage.arm == arm) & ~np.isnan(values) & (sample.weight > 0)
        if rows.any():
            share = sample.weight[rows] / sample.weight[rows].sum()
            start = values[rows][0]  # measured from a member, so that a constant has no spread
            means[arm] = start + share @ (values[rows] - start)
            correction = 1 if is_count else 1 - share @ share
            variances[arm] = share @ (values[rows] - means[arm]) ** 2 / (correction or np.nan)
    if is_count:
        counts = np.bincount(sample.stage.arm, values == 1, sample.stage.n_arms)
        cells = [f"{n:,.0f} ({100 * mean:.1f})" for n, mean in zip(counts, means, strict=True)]
    else:
        spread = np.sqrt(np.nan_to_num(variances).max()) or 1
        digits = min(max(2 - math.floor(math.log10(spread)), 0), 12)
        cells = [
            f"{mean:z.{digits}f} ({np.sqrt(variance):.{digits}f})"
            for mean, variance in zip(means, variances, strict=True)
        ]
    with np.errstate(all="ignore"):
        differences = (means[1:] - means[0]) / np.sqrt((variances[1:] + variances[0]) / 2)
    return (
        [cell.replace(" (nan)", "").replace("nan", "") for cell in cells],
        ["" if np.isnan(difference) else f"{difference:z.2f}" for difference in differences],
    )
