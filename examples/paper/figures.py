"""The distribution of each estimator, against each true value."""

import numpy as np
from matplotlib.figure import Figure
from studies import PAPER_ESTIMATORS

NAMES = ["G-comp.", "IPTW", "IPTW-DR", "TMLE", "CV-TMLE"]
RULES = [("known", "o", -0.15, "Known optimal rule"), ("learned", "^", 0.15, "Learned rule")]
TRUTHS = [
    ("optimal", "tmle", "black", "-", "True value of the optimal rule"),
    ("own", "tmle", "#0072B2", "--", "True value of the whole-sample rule"),
    ("own", "cv_tmle", "#D55E00", ":", "True value of the fold-specific rules"),
]


def draw_figure(scenario, by_library):
    figure = Figure(figsize=(11.5, 5), layout="constrained")
    axes = figure.subplots(1, len(by_library), sharey=True)
    position = np.arange(len(NAMES))
    for ax, (library, study) in zip(axes, by_library.items(), strict=True):
        for rule, marker, offset, label in RULES:
            estimates = study["estimate"].sel(rule=rule, estimator=PAPER_ESTIMATORS).values
            ax.vlines(position + offset, *np.quantile(estimates, [0.025, 0.975], axis=0), "0.45")
            ax.plot(position + offset, estimates.mean(axis=0), marker, color="0.15", label=label)
        for target, estimator, colour, style, label in TRUTHS:
            cell = {"rule": "learned", "estimator": estimator, "target": target}
            value = study["true_value"].sel(truth="population", **cell).mean().item()
            ax.axhline(value, color=colour, linestyle=style, label=label, zorder=0)
        ax.set_xticks(position, NAMES)
        ax.set_title(f"{library} ({study.sizes['replicate']:,} replicates)", fontsize="medium")
        ax.spines[["top", "right"]].set_visible(False)
    axes[0].set_ylabel("Estimated value: mean, and middle 95%")
    figure.suptitle(f"{scenario.capitalize()} covariates, n = 1,000")
    handles, labels = axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=3, frameon=False)
    return figure
