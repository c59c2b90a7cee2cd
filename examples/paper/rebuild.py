"""Rebuild the six simulation tables and two figures of Montoya and others (2021).

Finished replicates are kept, so the command can be stopped and run again.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from figures import draw_figure
from studies import PAPER_ESTIMATORS, STUDIES, run_study

HERE = Path(__file__).parent
KEYS = ["scenario", "target", "library", "estimator"]
FIGURES = ["bias", "variance", "mse", "coverage"]
# The paper's target: (rule, target, truth). Its learned rules are held to the sample's covariates.
TARGETS = {
    "known_rule": ("known", "own", "population"),
    "true_optimal": ("learned", "optimal", "population"),
    "learned_rule": ("learned", "own", "sample"),
}
PAPER_REPLICATES = 1000
# For dependent covariates the paper takes the optimum as 0.5595; its formula gives 0.5625.
MISPLACED = 0.003


def our_rows(scenario, library, study):
    for target, (rule, aim, truth) in TARGETS.items():
        for estimator in PAPER_ESTIMATORS:
            cell = study.sel(rule=rule, estimator=estimator, target=aim)
            own = cell.sel(truth=truth)
            row = dict(zip(KEYS, (scenario, target, library, estimator), strict=True))
            row |= {"replicates": study.sizes["replicate"], "seed": study.attrs["random_seed"]}
            row |= {name: own[name].item() for f in FIGURES for name in (f, f"{f}_mc_error")}
            # The paper's coverage cannot be corrected, so ours is also found against its truth.
            shift = MISPLACED * (scenario == "dependent" and target != "learned_rule")
            value = own["true_value"] - shift
            hits = (own["ci_low"] <= value) & (value <= own["ci_high"])
            yield row | {
                "population_bias": cell["bias"].loc["population"].item(),
                "population_coverage": cell["coverage"].loc["population"].item(),
                "coverage_of_papers_truth": np.nan if estimator == "gcomp" else hits.mean().item(),
                "shift": shift,
            }


def compare(studies):
    ours = pd.DataFrame(row for key, study in studies.items() for row in our_rows(*key, study))
    paper = pd.read_csv(HERE / "paper_tables.csv").set_index(KEYS).add_prefix("paper_")
    table = paper.reset_index().merge(ours, on=KEYS)
    table["paper_bias"] -= table.pop("shift")
    error = np.sqrt(table.bias_mc_error**2 + table.paper_variance / PAPER_REPLICATES)
    table["bias_z"] = (table.bias - table.paper_bias) / error
    mine, theirs, size = table.coverage_of_papers_truth, table.paper_coverage, table.replicates
    error = np.sqrt(mine * (1 - mine) / size + theirs * (1 - theirs) / PAPER_REPLICATES)
    table["coverage_z"] = (mine - theirs) / error
    return table


def as_markdown(table):
    def pair(row, name, form):
        if np.isnan(row[name]):
            return ""
        mark = " *" if abs(row.get(f"{name}_z", 0)) > 3 else ""
        return f"{row[name]:{form}} ({row[f'paper_{name}']:{form}}){mark}"

    lines = [
        "# The paper's six tables, rebuilt\n",
        "Written by `make paper`. Each cell is ours, then the paper's in brackets; `*` marks a gap "
        "of over three combined Monte Carlo errors. [The validation page](../../docs/validation.md)"
        " gives the corrections and explains the gaps.",
    ]
    for (scenario, target), rows in table.groupby(KEYS[:2], sort=False):
        lines += [
            f"\n## {scenario.capitalize()} covariates: {target.replace('_', ' ')}\n",
            "| library | replicates | seed | estimator | bias | variance | MSE | coverage |",
            "| --- " * 8 + "|",
        ]
        for _, row in rows.iterrows():
            cells = [row.library, str(row.replicates), str(row.seed), row.estimator]
            cells += [pair(row, name, ".1%" if name == "coverage" else "z.4f") for name in FIGURES]
            lines.append(f"| {' | '.join(cells)} |")
    return "\n".join(lines) + "\n"


def learned_rule_table(studies):
    """CV-TMLE beside `online`, for the learned rule and its contrast with treating all."""
    names = ["bias", "bias_mc_error", "coverage"]
    parts = {}
    for key, study in studies.items():
        estimators = [name for name in ("cv_tmle", "online") if name in study["estimator"]]
        part = study.sel(rule=["learned", "learned - all"], estimator=estimators, target="own")
        summary = part[names].assign(std_error=part["std_error"].mean("replicate"))
        summary["unstable"] = (part["agreement"].loc[:, "learned"] < 0.9).mean().item()
        parts[key] = summary.to_dataframe(["rule", "estimator", "truth"]).drop(columns="target")
    return pd.concat(parts, names=["scenario", "library"])


def with_corrected(table, corrected):
    """The corrected interval's coverage and mean error, beside those of the paper's."""
    columns = learned_rule_table(corrected)[["coverage", "std_error"]].add_prefix("corrected_")
    return table.join(columns).reindex(table.index)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--checkpoints", type=Path, default=Path("build/paper"))
    parser.add_argument("--output", type=Path, default=HERE)
    parser.add_argument("--n-jobs", type=int, default=-1)
    parser.add_argument("--at-most", type=int, help="replicates in each study, for a trial run")
    options = parser.parse_args()
    studies = {
        key: run_study(*key, options.checkpoints, options.n_jobs, options.at_most)
        for key in STUDIES
    }
    table = compare(studies)
    options.output.mkdir(parents=True, exist_ok=True)
    table.round(5).to_csv(options.output / "tables.csv", index=False)
    (options.output / "tables.md").write_text(as_markdown(table))
    corrected = {
        key: run_study(*key, options.checkpoints, options.n_jobs, options.at_most, "corrected")
        for key in STUDIES
        if key[1] == "univariate"
    }
    learned = with_corrected(learned_rule_table(studies), corrected)
    learned.round(5).to_csv(options.output / "learned_rule.csv")
    for scenario in ("independent", "dependent"):
        by_library = {library: s for (name, library), s in studies.items() if name == scenario}
        draw_figure(scenario, by_library).savefig(options.output / f"{scenario}.png", dpi=110)
    misses = table[(table.bias_z.abs() > 3) | (table.coverage_z.abs() > 3)]
    print("Cells over three Monte Carlo errors from the paper's:")
    print(misses[[*KEYS, "bias_z", "coverage_z"]].round(1).to_string(index=False))


if __name__ == "__main__":
    main()
