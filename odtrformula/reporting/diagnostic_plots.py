"""Pictures of the nuisance fits and the ensembles."""

import numpy as np
import pandas as pd

from odtrformula.core.arrays import Label
from odtrformula.errors import OdtrError, show, suggest
from odtrformula.inference.view import FitView
from odtrformula.reporting import axes, periods
from odtrformula.reporting.axes import Axes, Where, colour, wrapped
from odtrformula.reporting.rule_plots import histograms

_MOST_LEARNERS = 20
_TIE_BREAK = 1e-9  # learners of equal weight are ordered by their weights in the training sets


def propensity(view: FitView, arm: Label, where: Where) -> Axes:
    """Draw the distribution of one arm's propensity among the people given each arm."""
    arms = view.arms
    if arm is not None and arm not in arms:
        raise OdtrError(f"There is no arm {show([arm])}. {suggest(arm, arms)}")
    code = 1 if arm is None else arms.index(arm)
    kind = "Known" if view.settings.known_propensity else "Estimated"
    title = f"{kind} probability of {view.settings.treatment_words} = {view.arm_names[code]}"
    if view.settings.cohort:
        return periods.propensity(view, code, title, where)
    probability = view.nuisances(view.reported_scheme).propensity[:, code]
    groups = [(view.sample.decision.arm == at) & ~np.isnan(probability) for at in range(len(arms))]
    samples = [(probability[rows], view.sample.weight[rows]) for rows in groups]
    ax = axes.get_axes(where)
    handles = histograms(ax, samples, first_colour=0, span=(0, 1))
    ax.set(xlim=(0, 1), ylabel="People in each arm, %")
    ax.set_xlabel(wrapped(title, 70))
    axes.legend(ax, handles, [f"Given {label}" for label in view.arm_names])
    return ax


def learner_weights(view: FitView, library: str | None, where: Where) -> Axes:
    """Draw a bar for each learner's weight in a library, and a tick for each training set's."""
    weights, over = view.dataset["learner_weight"], ""
    if view.settings.cohort:
        weights, over = weights.mean("stage"), ", averaged over the periods"
    is_fitted = weights.notnull().any(("learner", "training_set"))
    libraries = view.dataset["library"].values[is_fitted.values].tolist()
    if not libraries:
        raise OdtrError("This fit has no learners: its propensity is known, and it is IPTW alone.")
    if library is None:
        library = next((name for name in libraries if name.startswith("rule: ")), libraries[0])
    elif f"rule: {library}" in libraries:
        library = f"rule: {library}"
    if library not in libraries:
        raise OdtrError(f"There is no library {show([library])}. {suggest(library, libraries)}")
    table: pd.DataFrame = weights.sel(library=library).to_pandas()
    table = table.dropna(how="all").dropna(how="all", axis=1)
    lead = table.pop("whole sample") if "whole sample" in table else table.mean(axis=1)
    order = (
        (lead + table.sum(axis=1) * _TIE_BREAK).sort_values(ascending=False, kind="stable").index
    )
    shown = order[:_MOST_LEARNERS]
    labels = [wrapped(name, 30) for name in shown]
    ax = axes.get_axes(where, height=0.5 + axes.rows_height(labels))
    position = np.arange(len(shown))
    handles: list = [ax.barh(position, lead[shown], 0.62, color=colour(1), alpha=0.55)]
    names = ["Whole sample" if lead.name else "Mean"]
    if table.size:
        rows = position.repeat(table.shape[1])
        handles += ax.plot(table.loc[shown].to_numpy().ravel(), rows, "|", color="black", ms=9)
        names.append("Each training set")
    axes.label_rows(ax, labels, margin=0.6)
    ax.set_xlim(-0.01, 1.01)
    cut = axes.cut_note(len(shown), len(order))
    ax.set_xlabel(wrapped(f"Weight in the ensemble ({library}{over}{cut})", 55))
    axes.legend(ax, handles, names)
    return ax
