"""The words and number formats that printing, tables, plots and the report share."""

import math

import numpy as np

from odtrformula.core.arrays import Floats
from odtrformula.core.follow_up import Endpoint
from odtrformula.data.labels import arm_phrase
from odtrformula.errors import count
from odtrformula.estimators import registry
from odtrformula.inference.caveats import caveats, in_words
from odtrformula.inference.settings import Settings
from odtrformula.inference.view import FitView, View

MOST_DECIMALS = 15  # a double has no more
_SMALLEST_P = 0.001  # a smaller p-value is shown as below this
OPTIMISTIC = registry.LEARNED_ESTIMAND["whole_sample"]
AGAINST_ZERO = "Each p-value tests against zero, even where the expression is a ratio."
SHARES_OVER_TIME = (
    "Shares are for the first period and then the last, among those who would still be at risk "
    "under the rule."
)
_STEADY = "Raise repeats= to reduce that."
_TITLES = {
    "difference": "Differences in",
    "ratio": "Ratios of",
    "odds_ratio": "Odds ratios for",
    "derived": "Functions of",
}


def learned_rules(view: FitView) -> list[str]:
    """Return the learned rules that the view still holds, in its order."""
    return [label for label in view.labels if label in view.learned_rules]


def decimals_for(view: View) -> int:
    """Return enough decimal places for two digits of the view's typical standard error."""
    errors, estimates = view.std_error, np.abs(view.estimate)
    sizes = (errors * estimates if view.is_ratio else errors).ravel()
    if not (sizes > 0).any():
        sizes = estimates.ravel() / 10
    return decimals_of(sizes)


def decimals_of(sizes: Floats) -> int:
    """Return enough decimal places for two digits of the median positive size."""
    typical = np.median(sizes[sizes > 0]) if (sizes > 0).any() else 0.01
    return int(np.clip(1 - math.floor(math.log10(typical)), 0, MOST_DECIMALS))


def subject(settings: Settings) -> str:
    """Name what a value measures, such as "probability of Y". An endpoint's label does already."""
    if settings.endpoint is not None:
        return settings.outcome
    return f"{'probability' if settings.family == 'binomial' else 'mean'} of {settings.outcome}"


def units(settings: Settings) -> tuple[int, str]:
    """Return what to multiply an effect by for display, and the words for its units."""
    return (100, ", percentage points") if settings.is_binary else (1, "")


def level(view: View) -> str:
    """Write the confidence level, such as "95%"."""
    return f"{100 * view.ci_prob:g}%"


def effect_axis(settings: Settings, opening: str = "Effect", interval: str = "") -> str:
    """Label an axis of effects with their units, any `interval`, and the side that is better."""
    benefit = f"{'above' if settings.better == 'higher' else 'below'} 0 is a benefit"
    return f"{opening} on {settings.outcome}{units(settings)[1]} ({phrases(interval, benefit)})"


def phrases(*parts: str, separator: str = "; ") -> str:
    """Join the parts that are not empty."""
    return separator.join(part for part in parts if part)


def with_remarks(label: str, *remarks: str) -> str:
    """Follow a label with any remarks that are not empty, in brackets."""
    return f"{label} ({phrases(*remarks, separator=', ')})" if any(remarks) else label


def arm_words(stage: FitView, arm: int) -> str:
    """Write one decision's arm by its label or its name, or as "trt = 1" if it is only a code."""
    return _arm_words(stage.settings, 0, arm)


def _arm_words(settings: Settings, stage: int, arm: int) -> str:
    treatment = settings.words(settings.decisions[stage].treatment)
    return arm_phrase(treatment, settings.arm_names(stage)[arm])


def rule_words(view: View, label: str) -> str:
    """Write a rule's label, with its meaning where the label alone could mislead.

    That gives "none (everyone gets warfarin)". A label that the user chose is left as it is.
    """
    settings = view.settings
    if arms := _unnamed_arms(settings, label):
        when = " if eligible" if any(each.eligible for each in settings.stages) else ""
        return f"{label} (everyone gets {arms}{' throughout' if settings.cohort else when})"
    if label == "observed" and label in settings.rules and settings.rules[label].kind == label:
        return f"{label} (treatment as it was given)"
    return label


def _unnamed_arms(settings: Settings, label: str) -> str:
    """Name the arms that a static rule gives, if its label is only a keyword or a code."""
    records = settings.stages or settings.decisions[:1]
    words, names = [], set()
    for stage, record in enumerate(records):
        if label not in record.rules or (arm := record.static_arm(label)) is None:
            return ""
        words.append(_arm_words(settings, stage, arm))
        names.add(settings.arm_names(stage)[arm])
    is_keyword = label in ("all", "none")
    is_code = label not in words and any(label in record.arms for record in records)
    # Such as "static(1)" and "A1=1, A2=0", which are clear unless the arms have other words.
    is_spelled = label.startswith(("static(", "regime(", *(f"{e.treatment}=" for e in records)))
    if is_keyword or is_code or (is_spelled and settings.arm_labels):
        if len(words) > 3 and len(names) == 1:  # a list of them would not fit across a screen
            return f"{arm_phrase('treatment', names.pop())} at every stage"
        return " then ".join(words)
    return ""


def row_words(view: View, row: int) -> str:
    """Write a row's rule or contrast, without its subgroup, so that it names the arms in it."""
    if view.dim == "rule":
        return rule_words(view, view.base_rules[row])
    label = view.labels[row]
    ending = f" [{view.subgroups[row]}]" if view.subgroups else ""
    pair = [each.removesuffix(ending) for each in view.settings.pairs.get(label, [])]
    return with_remarks(label.removesuffix(ending), pair_words(view, pair))


def pair_words(view: View, pair: list[str]) -> str:
    """Write "apixaban against warfarin" for a contrast's rules, unless their labels are clear."""
    arms = [_unnamed_arms(view.settings, each) for each in pair]
    return f"{arms[0] or pair[0]} against {arms[1] or pair[1]}" if any(arms) else ""


def plotted_words(view: View, row: int) -> str:
    """Write a row as `row_words` does, and then any subgroup."""
    group = f" [{subgroup_words(view, view.subgroups[row])}]" if view.subgroups else ""
    return row_words(view, row) + group


def rule_key(view: View) -> list[str]:
    """Say which arms the rules give, for expressions and for contrasts between subgroups."""
    settings = view.settings
    if view.dim == "rule" or (settings.pairs and (view.subgroups or not settings.subgroup_column)):
        return []
    arms = {label: _unnamed_arms(settings, label) for label in settings.rules}
    key = [f"Under '{label}', everyone gets {words}." for label, words in arms.items() if words]
    return [" ".join(key)] if key else []


def subgroup_words(view: View, group: str) -> str:
    """Write a subgroup's label with the user's words for its column."""
    name = view.settings.subgroup_column
    return group.replace(name, view.settings.words(name), 1) if name else group


def title(view: View, unit: str = "") -> str:
    """Title a table or plot of values or contrasts, and say which direction is better."""
    settings, scale = view.settings, view.scale
    opening = f"{_TITLES[scale]} the" if scale else "Value of each rule:"
    return f"{opening} {subject(settings)}{unit} ({settings.better} is better)"


def status_notes(settings: Settings) -> list[str]:
    """Say how a censored outcome's status was read, where that could surprise."""
    return [settings.endpoint.reading] if settings.endpoint and settings.endpoint.reading else []


def cohort_notes(view: View) -> list[str]:
    """Say what a cohort's subgroups are by, and warn against picking the best of several rules."""
    settings, notes = view.settings, []
    if settings.cohort and settings.subgroup_column:
        notes.append(
            f"Subgroups are by {settings.words(settings.subgroup_column)} in the first period."
        )
    shown = set(view.base_rules if view.dim == "rule" else settings.rules)
    rules = [rule for label, rule in settings.rules.items() if label in shown]
    if settings.cohort and sum(rule.kind == "known" and bool(rule.columns) for rule in rules) > 1:
        notes.append(
            "If you pick the best of several thresholds or start() rules, its own estimate is "
            "optimistic, and its interval does not allow for the choice. A learned rule's "
            "cross-validated interval does."
        )
    return notes


def share_cells(view: FitView, position: int, spec: str) -> list[str]:
    """Write the share that a rule gives each arm. A cohort's runs from its first period to last."""
    shares = np.atleast_2d(view.shares[..., position, :])
    ends = shares[[0, -1]] if len(shares) > 1 else shares
    unknown = "unknown" if view.settings.cohort else ""
    return [" to ".join(format_number(each, spec) or unknown for each in arm) for arm in ends.T]


def imputation_notes(view: View) -> list[str]:
    """Give the largest fraction of missing information, if there are several imputations."""
    if view.settings.imputations == 1 or np.isnan(view.estimates.missing_information).all():
        return []
    largest = np.nanmax(view.estimates.missing_information)
    return [f"Up to {largest:.0%} of the variance lies between the imputations."]


def aim(endpoint: Endpoint, better: str) -> str:
    """Say what `better` means for the event, so that a user can catch a reversed direction."""
    delays = (better == "lower") == (endpoint.measure == "risk")
    return f"learned rules {'delay' if delays else 'hasten'} the event"


def optimism(estimand: str) -> str:
    """Return the remark for a rule that was scored on the rows that chose it, or else nothing."""
    return "optimistic" if estimand == OPTIMISTIC else ""


def doubt(view: View, row: int) -> str:
    """List a row's caveats and any optimism, in a view that has one estimator."""
    return phrases(in_words(caveats(view)[row, 0]), optimism(view.estimand[row, 0]))


def marked(estimand: str) -> str:
    return with_remarks(estimand, optimism(estimand))


def p_value_cells(view: View, at: tuple[int, int], name: str, interaction: str) -> dict[str, str]:
    """Return the p-values of a (row, estimator), under these headings.

    The test for interaction is the same in every subgroup, so only the first shows it.
    """
    cells = {}
    if view.p_value is not None:
        cells[name] = format_p(view.p_value[at])
    if view.p_interaction is not None and view.subgroups:
        is_first = view.subgroups[at[0]] == view.subgroups[0]
        cells[interaction] = format_p(view.p_interaction[at]) if is_first else ""
    return cells


def format_number(value: float, spec: str) -> str:
    """Format a number, or leave a blank for NaN."""
    return "" if np.isnan(value) else format(value, spec)


def format_people(mean: float) -> str:
    """Format a count that was averaged over partitions, which must not round to nobody."""
    return "<1" if 0 < mean < 1 else format_number(mean, ",.0f")


def format_p(p: float) -> str:
    return f"<{_SMALLEST_P}" if p < _SMALLEST_P else format_number(p, ".3f")


def seed_line(views: list[View]) -> str:
    """Give the partitions and the seed for the command, whose tables do not show them."""
    notes = seed_notes([view.select([view.pick_estimator()]) for view in views])
    partitions = count(views[0].settings.repeats, "partition")
    return "\n".join([" ".join([f"Fitted on {partitions}.", *notes]), f"Seed: {views[0].seed}"])


def seed_notes(views: list[View], least: float = 0.0) -> list[str]:
    """Say how far another seed could move the estimates, if that is `least` standard errors."""
    settings = views[0].settings
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = np.concatenate([view.seed_error / view.std_error for view in views])
    ratios = ratios[np.isfinite(ratios)]
    if ratios.size:
        note = f"The seed moves these by up to about {ratios.max():.2f} standard errors."
        return [f"{note} {_STEADY}"] if ratios.max() >= least else []
    is_learned = registry.LEARNED_ESTIMAND["other_folds"] in views[0].estimand
    if is_learned and settings.folds_drawn and settings.repeats == 1:
        return [f"The seed can move a learned rule's value by half a standard error. {_STEADY}"]
    return []
