"""The protocol of the target trial that a cohort's analysis emulates, for the report."""

from odtrformula.errors import listed, shorten
from odtrformula.estimators.registry import ESTIMATORS
from odtrformula.inference.settings import CohortRecord
from odtrformula.inference.view import FitView
from odtrformula.reporting import display
from odtrformula.reporting.table import PublicationTable, from_rows


def protocol_table(view: FitView, cohort: CohortRecord) -> PublicationTable:
    """Tabulate what the analysis did for each component, and what only its author can say."""
    settings, endpoint = view.settings, view.settings.endpoint
    rules = {label: settings.rules[label] for label in view.labels}
    strategies = []
    for label, rule in rules.items():
        arm = settings.decisions[0].static_arm(label)
        text = rule.text if arm is None else f"everyone gets {display.arm_words(view, arm)}"
        strategies.append(f"'{label}': {shorten(text, 200)}.")
    if any(rule.text.startswith("start(") for rule in rules.values()):
        strategies.append(
            "A start rule withholds treatment until its condition first holds, leaves it as "
            "observed for any periods of grace, and then gives it for good."
        )
    if cohort.absorbing:
        strategies.append("Once started, treatment continues.")
    if any(rule.is_learned for rule in rules.values()):
        strategies.append("A learned rule was chosen from these data, and not in advance.")
    model = settings.propensity_model
    assignment = f"Each period's chance of treatment was known: {settings.known_propensity}."
    if model is not None:
        terms = shorten(model.formula.removeprefix("~ "), 300)
        assignment = f"Treatment in each period was taken to be as if random, given {terms}."
    ending = ["the event"] if endpoint else []
    outcome = f"The {display.subject(settings)}. {settings.better.capitalize()} is better."
    if endpoint and endpoint.competing:
        ending.append("a competing event")
        outcome += f" Competing events ({endpoint.competing}) prevent it, and are not censoring."
    rows = [
        [
            "Eligibility",
            f"{view.n_rows:,} people who had a row for the first period. Nobody entered later.",
            "The criteria, and that they use only what was known at time zero.",
        ],
        [
            "Treatment strategies",
            " ".join(strategies),
            f"What each value of {settings.treatment_words} means in practice.",
        ],
        [
            "Assignment",
            f"People counted towards every strategy for as long as they followed it. {assignment}",
            "How the trial would assign strategies. People would know their own.",
        ],
        [
            "Follow-up",
            f"{cohort.reading} It ended at the first of "
            f"{listed([*ending, 'loss to follow-up', 'the horizon'])}.",
            "What time zero is, how long a period lasts, and how people were lost.",
        ],
        ["Outcome", outcome, "How it was defined and ascertained."],
        [
            "Causal contrast",
            "The per-protocol effect: the outcome had everyone followed one strategy throughout "
            "and nobody been lost, against that under another.",
            "Which comparison and scale were chosen in advance.",
        ],
        [
            "Identifying assumptions",
            "In every period, the measured past accounts for all confounding of treatment and of "
            "loss to follow-up, and everyone could follow the strategy and stay in the study. "
            "Treatment is well defined. Covariates precede the period's treatment, which precedes "
            "its outcome.",
            "Why these are plausible, and which confounders were not measured.",
        ],
        [
            "Analysis",
            f"{ESTIMATORS[view.pick_estimator()].title}, as the methods describe.",
            "Any subgroup or sensitivity analyses, and whether they were planned.",
        ],
    ]
    header = ["Component", "In this analysis", "For you to fill in"]
    note = (
        "The TARGET guideline asks for the protocol of the target trial, and for how the data "
        "emulate it. The data cannot supply the last column, so complete it before you publish."
    )
    return from_rows("The target trial and its emulation", header, rows, 3, note)
