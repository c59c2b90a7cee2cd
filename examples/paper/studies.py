"""The simulation studies of Montoya and others (2021), and one more with no effect."""

import odtrformula as of
from odtrformula import simulate

PAPER_ESTIMATORS = ["gcomp", "iptw", "iptw_dr", "tmle", "cv_tmle"]
# (scenario, library): (replicates, seed)
STUDIES = {
    ("independent", "univariate"): (1000, 1),
    ("no_effect", "univariate"): (1000, 2),
    ("dependent", "univariate"): (1000, 3),
    ("independent", "moderate"): (200, 4),
    ("independent", "aggressive"): (100, 5),
    ("dependent", "moderate"): (100, 6),
    ("dependent", "aggressive"): (50, 7),
}


def run_study(name, library, folder, n_jobs, at_most=None, variance="paper"):
    """With the corrected variance the samples and estimates are the same; only CV-TMLE is run."""
    replicates, seed = STUDIES[name, library]
    scenario = simulate.scenario(name)
    rules = {
        "known": scenario.optimal_rule,
        "learned": of.optimal(risk="value", pseudo_outcome="in_sample"),
        "all": "all",
    }
    estimators = PAPER_ESTIMATORS + ["online"] * (library == "univariate")
    return simulate.run(
        scenario,
        "Y ~ A * (W1 + W2 + W3 + W4)",
        rules,
        n=1000,
        replicates=min(replicates, at_most or replicates),
        contrasts=[("learned", "all")],
        propensity="A ~ 1",
        learners=library,
        estimators=estimators if variance == "paper" else "cv_tmle",
        repeats=1,
        variance=variance,
        targeting="fold",
        checkpoint=folder / f"{name}-{library}-{variance}".removesuffix("-paper"),
        random_seed=seed,
        n_jobs=n_jobs,
    )
