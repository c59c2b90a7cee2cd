"""How many people took each path through the stages, and how many of them followed each rule."""

import numpy as np

from odtrformula.core.arrays import Bools, Ints, at_arm
from odtrformula.core.follow_up import CENSORED, COMPETING, EVENT, FollowUp
from odtrformula.core.outcome import StagedTime
from odtrformula.core.sample import Sample
from odtrformula.estimators.scores import Scores
from odtrformula.inference.view import FitView
from odtrformula.reporting.periods import exits_table
from odtrformula.reporting.table import PublicationTable, from_rows

_MOST_PATHS = 40  # the rarer paths share one row
_NOTE = (
    "A rule's followers got an arm that it gives them at every decision that they faced, and have "
    "an outcome."
)
_TIMED_NOTE = (
    "Counts are up to the horizon. People never came to a decision if an event, censoring or the "
    "horizon came first. Those who left before it, as by refusing, were censored at its time. Of "
    "the rest, a rule's followers got an arm that it gives them at every decision that they faced, "
    "whether or not they were then censored."
)


def flow_table(view: FitView) -> PublicationTable:
    """Tabulate each path's people, how their follow-up ended, and each rule's followers."""
    if view.settings.cohort:
        return exits_table(view)
    sample, stages, rules = view.sample, view.stages, view.scores(view.reported_scheme)
    if isinstance(sample.outcome, StagedTime):
        no_arm, note = ["not eligible", "left before it", "never came to it"], _TIMED_NOTE
        endings, followers = _endings(sample.outcome.follow_up), list(map(_kept_to, rules))
    else:
        no_arm, note = ["not eligible", "dropped out"], _NOTE
        endings = {"With an outcome": sample.outcome.seen}
        followers = [each.follower_weight > 0 for each in rules]
    codes = [_codes(sample, at, len(no_arm)) for at in sample.deciding]
    words = [[*stage.arm_names, *no_arm] for stage in stages]
    paths, path, sizes = np.unique(codes, axis=1, return_inverse=True, return_counts=True)
    shown = np.sort(np.argsort(-sizes, kind="stable")[:_MOST_PATHS])
    counted = np.ones(len(sample), bool), *endings.values(), *followers
    counts = np.column_stack([np.bincount(path.ravel(), each) for each in counted]).astype(int)
    lines, blank = [], [""] * (len(stages) - 1)
    for at in shown:
        lines.append(([words[stage][code] for stage, code in enumerate(paths[:, at])], counts[at]))
    if n_others := len(sizes) - len(shown):
        lines.append(([f"{n_others:,} other paths", *blank], np.delete(counts, shown, 0).sum(0)))
    lines.append((["Everyone", *blank], counts.sum(axis=0)))
    rows = [[*names, *map("{:,}".format, figures)] for names, figures in lines]
    header = [stage.settings.treatment_words for stage in stages] + ["People", *endings]
    header += [f"Followed {label}" for label in view.labels]
    note += " One person can follow several rules."
    if view.learned_rules and view.reported_scheme != "whole_sample":
        note += " A learned rule is the version that scored them."
    return from_rows("Paths through the study", header, rows, len(stages), note)


def _codes(sample: Sample, at: int, n_reasons: int) -> Ints:
    """Code each person by their arm at the step `at` or, after the arms, by why they have none.

    They were not eligible, or left within the stage, or never entered it. With only two reasons,
    the last two are one.
    """
    decision = sample.steps[at]
    left = np.any([step.lost for step in sample.steps[:at]], axis=0)
    reason = np.where(sample.entered[decision.stage], left, n_reasons - 1)
    return np.where(decision.at_risk, decision.arm, decision.n_arms + reason)


def _endings(follow_up: FollowUp) -> dict[str, Bools]:
    """Mark each way in which follow-up to the horizon can end. Everyone has exactly one."""
    ways = {"Events": follow_up.had(EVENT)}
    if follow_up.endpoint.competing:
        ways["Competing"] = follow_up.had(COMPETING)
    ways["Censored"] = follow_up.had(CENSORED)
    return ways | {"Event-free": ~np.any(list(ways.values()), axis=0)}


def _kept_to(rule: Scores) -> Bools:
    """Return who never got an arm that the rule does not give them, nor left before a decision."""
    kept = rule.sample.weight > 0
    for each in rule.interventions:
        step = each.step
        kept[step.rows] &= at_arm(each.assignment, step.of(step.arm)) > 0
        if step.kind == "staying":
            kept &= ~step.lost
    return kept
