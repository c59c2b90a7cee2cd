"""The descriptive table: baseline covariates by arm."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from odtrformula.core.arrays import Floats, Label, one_hot
from odtrformula.core.follow_up import CENSORED, COMPETING, EVENT, FollowUp
from odtrformula.core.outcome import StagedTime, TimeToEvent
from odtrformula.core.sample import Column, Sample
from odtrformula.errors import count
from odtrformula.estimators.product_limit import censoring_curve, cumulative_incidence, risk_by
from odtrformula.explain.characteristics import Term, moments, standardised, terms_of
from odtrformula.reporting.display import format_number
from odtrformula.reporting.table import PublicationTable, from_rows

_HALF = 0.5 - 1e-12  # a curve that reaches one half but for rounding has reached its median
_MOST_DECIMALS = 12


def baseline_table(
    sample: Sample,
    study: Sample,
    outcome: str,
    treatment: str,
    arms: Sequence[Label],
    covariates: Sequence[Column],
    is_imputed: bool,
    n_dropped: int,
) -> PublicationTable:
    """Describe the outcome and the covariates in each arm.

    `sample` has those who faced the first decision of the whole `study`. `outcome` and `treatment`
    are the words to show for them. The outcome has no standardised difference, which a reader could
    mistake for an effect. `n_dropped` counts the rows that were left out for missing values.
    """
    sizes = [f"{size:,}" for size in np.bincount(sample.decision.arm, minlength=len(arms))]
    blank = [""] * (len(arms) - 1)
    rows = [["n", *sizes, *blank]]
    outcomes, notes = [], []
    if isinstance(sample.outcome, TimeToEvent):
        # A stage's own follow-up stops at the next decision, so this is taken from the study.
        follow_up = study.outcome.followed.take(study.steps[study.deciding[0]].rows)
        rows += [[*row, *blank] for row in _follow_up_rows(follow_up, sample)]
        method = "Aalen-Johansen" if sample.outcome.endpoint.competing else "Kaplan-Meier"
        notes.append(
            f"The unadjusted risk is by {method}. Median follow-up is by the reverse Kaplan-Meier, "
            "and blank where it is not reached."
        )
    else:
        outcomes.append(Column(f"Outcome: {outcome}", sample.outcome.values, None))
    columns = [*outcomes, *covariates]
    for column in columns:
        for term in terms_of(column):
            cells, differences = _compare(term, sample)
            is_compared = column not in outcomes or term.name == f"{column.name} missing"
            label = f"{term.words}, {'n (%)' if term.is_share else 'mean (SD)'}"
            rows.append([label, *cells, *(differences if is_compared else blank)])
    gaps_note = "No value in this table is missing."
    if any(np.isnan(column.values).any() for column in columns):
        gaps_note = "Means and percentages are among those with a value."
    if is_imputed:
        gaps_note = "These are the values of the first imputation."
    if n_dropped:
        gaps_note += f" It leaves out {count(n_dropped, 'row')} with missing values."
    if len(study.deciding) > 1:
        gaps_note += " Values measured after the first decision are not shown, and may have gaps."
    first_note = (
        f"{gaps_note} A standardised difference is an arm's mean minus the control's, over the "
        "root of their average variance."
    )
    if np.ptp(sample.weight):
        notes.append("Counts are of rows; all other figures are weighted.")
    if sample.is_cohort:
        notes.append(
            "Arms and covariates are those of the first period. Treatment can change later, so "
            "these outcomes are not those of staying in an arm."
        )
    if isinstance(study.outcome, StagedTime):
        notes.append(
            "Arms are those of the first decision. Their outcomes cover all of follow-up, whatever "
            "was given later, so they are not those of any one regime."
        )
    header = [
        "Characteristic",
        *(f"{treatment} = {arm}" for arm in arms),
        *difference_headings(arms),
    ]
    return from_rows("Characteristics by arm", header, rows, 1, first_note, *notes)


def _follow_up_rows(follow_up: FollowUp, sample: Sample) -> Iterator[list[str]]:
    """Yield each arm's events, censoring, unadjusted risk and median follow-up."""
    endpoint, time, ended = follow_up.endpoint, follow_up.time, follow_up.status != CENSORED
    limit = endpoint.limit
    lines = {f"Had {endpoint.event} by {limit}": follow_up.had(EVENT)}
    if endpoint.competing:
        lines[f"Competing events ({endpoint.competing})"] = follow_up.had(COMPETING)
    lines["Censored before then"] = follow_up.had(CENSORED)
    lines["Followed to then with no event"] = ~np.any(list(lines.values()), axis=0)
    for label, flags in lines.items():
        cells, _ = _compare(Term(label, label, flags.astype(float), is_share=True), sample)
        yield [f"{label}, n (%)", *cells]
    risks, medians = [], []
    for rows in (sample.decision.arm == arm for arm in range(sample.decision.n_arms)):
        weight, events = sample.weight[rows], follow_up.had(EVENT)[rows]
        curve = cumulative_incidence(time[rows], events, ended[rows], weight)
        risks.append(f"{100 * risk_by(endpoint.horizon, *curve):.1f}" if rows.any() else "")
        times, lost = censoring_curve(time[rows], ~ended[rows], weight)
        median = times[lost >= _HALF][:1]  # empty where it is not reached
        medians.append("".join(f"{t:,.0f}" if t >= 1000 else f"{t:.4g}" for t in median))
    yield [f"Unadjusted risk by {limit}, %", *risks]
    yield [f"Median follow-up, {endpoint.time}", *medians]


def _compare(term: Term, sample: Sample) -> tuple[list[str], list[str]]:
    """Return a term's cell in each arm, and its standardised differences from the control."""
    decision = sample.decision
    weights = one_hot(decision.arm, decision.n_arms) * sample.weight[:, None]
    means, variances = moments(term, weights)
    cells = mean_cells(means, np.sqrt(variances))
    if term.is_share:
        counts = np.bincount(decision.arm, term.values == 1, decision.n_arms)
        cells = [f"{n:,.0f} ({100 * mean:.1f})" for n, mean in zip(counts, means, strict=True)]
    differences = list(map(difference_cell, standardised(means, variances)))
    return [cell.replace(" (nan)", "") for cell in cells], differences


def mean_cells(means: Floats, spreads: Floats) -> list[str]:
    """Write "mean (SD)" for each group, with three digits of the largest standard deviation."""
    digits = min(
        max(2 - math.floor(math.log10(np.nan_to_num(spreads).max() or 1)), 0), _MOST_DECIMALS
    )
    cells = (f"{m:z.{digits}f} ({s:.{digits}f})" for m, s in zip(means, spreads, strict=True))
    return [cell.replace(" (nan)", "").replace("nan", "") for cell in cells]


def difference_headings(arms: Sequence[Label]) -> list[str]:
    return ["Std. difference"] if len(arms) == 2 else [f"Std. diff., {a}" for a in arms[1:]]


def difference_cell(difference: float) -> str:
    return format_number(difference, "z.2f")
