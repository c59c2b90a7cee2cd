"""How many people took each path through the stages, and how many of them followed each rule."""

import numpy as np

from odtrformula.inference.view import FitView
from odtrformula.reporting.table import PublicationTable

_MOST_PATHS = 40


def flow_table(view: FitView) -> PublicationTable:
    sample, stages = view.sample, view.stages
    entered = sample.entered
    codes, words = [], []
    for at, stage, present in zip(sample.deciding, stages, entered, strict=True):
        decision = sample.steps[at]
        codes.append(np.where(decision.at_risk, decision.arm, decision.n_arms + ~present))
        words.append([*map(str, stage.arms), "not eligible", "dropped out"])
    paths, path, sizes = np.unique(codes, axis=1, return_inverse=True, return_counts=True)
    shown = np.sort(np.argsort(-sizes, kind="stable")[:_MOST_PATHS])
    followers = (each.follower_weight > 0 for each in view.scores(view.reported_scheme))
    counts = np.ones(len(sample), bool), sample.outcome.seen, *followers
    by_path = np.column_stack([np.bincount(path.ravel(), each) for each in counts]).astype(int)
    blank = [""] * (len(stages) - 1)
    lines = [
        ([each[c] for each, c in zip(words, paths[:, at], strict=True)], by_path[at])
        for at in shown
    ]
    if n_others := len(sizes) - len(shown):
        lines.append(([f"{n_others:,} other paths", *blank], np.delete(by_path, shown, 0).sum(0)))
    lines.append((["Everyone", *blank], by_path.sum(axis=0)))
    header = [stage.settings.treatment for stage in stages] + ["People", "With an outcome"]
    header += [f"Followed {label}" for label in view.labels]
    note = (
        "A rule's followers got an arm that it gives them at every decision that they faced, and "
        "have an outcome. One person can follow several rules."
    )
    if view.learned_rules and view.reported_scheme != "whole_sample":
        note += " A learned rule is the version that scored them."
    return PublicationTable(
        "Paths through the study",
        header,
        [[*names, *(f"{n:,}" for n in figures)] for names, figures in lines],
        [at >= len(stages) for at in range(len(header))],
        [note],
    )
