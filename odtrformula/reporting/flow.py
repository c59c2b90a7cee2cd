"""How many people took each path through the stages, and how many of them followed each rule."""

import numpy as np

from odtrformula.inference.view import FitView
from odtrformula.reporting.periods import exits_table
from odtrformula.reporting.table import PublicationTable, from_rows

_MOST_PATHS = 40  # the rarer paths share one row


def flow_table(view: FitView) -> PublicationTable:
    """Tabulate each path's people, those of them with an outcome, and each rule's followers."""
    if view.settings.cohort:
        return exits_table(view)
    sample, stages, codes, words = view.sample, view.stages, [], []
    for at, stage in zip(sample.deciding, stages, strict=True):
        # A person's code at a stage is their arm, or one of the two codes after the arms.
        decision = sample.steps[at]
        left = np.any([step.lost for step in sample.steps[:at]], axis=0)
        no_arm = np.where(left, decision.n_arms + 1, decision.n_arms)
        codes.append(np.where(decision.at_risk, decision.arm, no_arm))
        words.append([*map(str, stage.arms), "not eligible", "dropped out"])
    paths, path, sizes = np.unique(codes, axis=1, return_inverse=True, return_counts=True)
    shown = np.sort(np.argsort(-sizes, kind="stable")[:_MOST_PATHS])
    followers = (each.follower_weight > 0 for each in view.scores(view.reported_scheme))
    counted = np.ones(len(sample), bool), sample.outcome.seen, *followers
    counts = np.column_stack([np.bincount(path.ravel(), each) for each in counted]).astype(int)
    lines, blank = [], [""] * (len(stages) - 1)
    for at in shown:
        lines.append(([words[stage][code] for stage, code in enumerate(paths[:, at])], counts[at]))
    if n_others := len(sizes) - len(shown):
        lines.append(([f"{n_others:,} other paths", *blank], np.delete(counts, shown, 0).sum(0)))
    lines.append((["Everyone", *blank], counts.sum(axis=0)))
    rows = [[*names, *map("{:,}".format, figures)] for names, figures in lines]
    header = [stage.settings.treatment for stage in stages] + ["People", "With an outcome"]
    header += [f"Followed {label}" for label in view.labels]
    note = (
        "A rule's followers got an arm that it gives them at every decision that they faced, and "
        "have an outcome. One person can follow several rules."
    )
    if view.learned_rules and view.reported_scheme != "whole_sample":
        note += " A learned rule is the version that scored them."
    return from_rows("Paths through the study", header, rows, len(stages), note)
