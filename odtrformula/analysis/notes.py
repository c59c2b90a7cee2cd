"""Warnings about an analysis. Each is raised once and kept with the result."""

from collections.abc import Iterator

import numpy as np

from odtrformula.arrays import Floats, Sample, at_arm, one_hot
from odtrformula.compiler.model import CompiledModel
from odtrformula.crossfit.candidates import Candidate, Troubles
from odtrformula.crossfit.engine import CrossFit
from odtrformula.crossfit.rule_learning import RuleJob
from odtrformula.errors import count, show
from odtrformula.estimators.registry import Scheme
from odtrformula.estimators.values import Estimate, Nuisances
from odtrformula.estimators.variance import standard_error

QUADRATIC_ROWS = 5_000
MANY_FOLDS = 30
_UNEXPLAINED = 0.02  # of an arm's variance
_QUADRATIC = ("SVM", "SVC", "SVR", "NuSV", "GaussianProcess", "KernelRidge")


def fold_count_notes(n_folds: int, is_nested: bool) -> Iterator[str]:
    """Heard before the fits are planned, which itself takes long with many folds."""
    if is_nested and n_folds > MANY_FOLDS:
        yield (
            f"With {n_folds} folds, each learner is fitted {1 + n_folds * (n_folds + 1) // 2:,} "
            "times or more, since ensembles and learned rules leave out every pair of folds. Ten "
            "folds need 56 fits, and are almost as precise."
        )


def aliasing_notes(model: CompiledModel) -> Iterator[str]:
    """No regression can tell an arm's effect from that of covariates that spell the arm out."""
    study, sample = model.study, model.study.sample
    covariates = study.build(model.outcome.design, by_arm=True)[0][0]
    rows = np.flatnonzero(sample.seen)
    if len(rows) > (enough := max(20 * covariates.shape[1], 500)):
        rows = np.random.default_rng(0).choice(rows, enough, replace=False)
    X, arms = covariates[rows], one_hot(sample.arm[rows], sample.n_arms)
    X, arms = X[:, np.ptp(X, axis=0) > 0], arms - arms.mean(axis=0)
    if not 0 < X.shape[1] < 0.9 * len(rows):  # so many columns would fit anything
        return
    X = (X - X.mean(axis=0)) / X.std(axis=0)
    left = arms - X @ np.linalg.lstsq(X, arms)[0]
    if ((left**2).sum(axis=0) < _UNEXPLAINED * (arms**2).sum(axis=0)).any():
        yield (
            f"The formula's other terms all but determine {study.arms.column!r}, so its effect "
            "cannot be told from theirs: estimates may be arbitrary, and intervals far too narrow. "
            "Remove those terms. If whole clusters got one arm, name them in cluster= alone."
        )


def overfit_notes(sample: Sample, by_scheme: dict[Scheme, Nuisances]) -> Iterator[str]:
    """Whole-sample intervals rest on residuals, which a fit to its own rows can absorb."""
    if not {"whole_sample", "other_folds"} <= by_scheme.keys():
        return

    def spread(scheme: Scheme) -> Floats:
        residual = sample.outcome - at_arm(by_scheme[scheme].prediction, sample.arm)
        return standard_error(sample.weight * np.nan_to_num(residual), sample.cluster)

    if spread("whole_sample") + 1e-9 * np.ptp(sample.bounds) < spread("other_folds") / 2:
        yield (
            "The outcome model fits its own rows far better than new ones, so the intervals of "
            "'iptw_dr' and 'tmle' are too narrow. Report 'cv_tmle'."
        )


def budget_notes(label: str, budget: float | None, treated: float) -> Iterator[str]:
    if budget is not None and treated > budget + 0.005:
        yield (
            f"The rule {label!r} treats {treated:.0%} of the study's own rows, as its learners "
            f"overfit them. Its budget of {budget:.0%} is set to hold on new people."
        )


def cost_notes(crossfit: CrossFit) -> Iterator[str]:
    """What a user should hear before waiting: learners that are slow, and how often they run."""
    fits: list[tuple[Candidate, int]] = []
    for ensemble in crossfit.ensembles.values():
        fits += [(c, len(ensemble.blocks_needed)) for c in ensemble.job.library.candidates]
    for work in crossfit.work:
        if isinstance(work.job, RuleJob):
            fits += [(c, crossfit.n_rule_fits(work)) for c in work.job.library.candidates]
    quadratic = [(c.name, n) for c, n in fits if any(map(_is_quadratic, c.parts))]
    if quadratic and len(crossfit.sample) > QUADRATIC_ROWS:
        yield (
            f"The time taken by {show(dict(quadratic))} is quadratic in the rows, and this needs "
            f"{sum(n for _, n in quadratic):,} fits on up to {len(crossfit.sample):,} rows. It may "
            "be very slow; learners='auto' is near-linear."
        )
    sampled = [(c.name, n) for c, n in fits if any(hasattr(p, "runs_sampler") for p in c.parts)]
    if sampled:
        yield (
            f"This needs up to {sum(n for _, n in sampled):,} fits of {show(dict(sampled))}, and "
            "each runs a sampler. Fewer folds, or a library of one learner, need fewer fits."
        )


def _is_quadratic(estimator: object) -> bool:
    return type(estimator).__name__.startswith(_QUADRATIC)


def learner_notes(crossfit: CrossFit) -> Iterator[str]:
    troubles = {f"the {role} model": e.troubles for role, e in crossfit.ensembles.items()}
    for label, fits in crossfit.rules.items():
        troubles[f"the rule {label!r}"] = merged = Troubles()
        for fit in fits.values():
            merged.update(fit.troubles)
    for kind, wording in (
        ("failures", "failed in some training sets and was dropped there"),
        ("warnings", "gave a warning"),
    ):
        places: dict[str, list[str]] = {}
        causes: dict[str, str] = {}
        for place, found in troubles.items():
            for name, cause in getattr(found, kind).items():
                if kind == "failures" or name not in found.failures:
                    places.setdefault(name, []).append(place)
                    causes.setdefault(name, cause)
        for name, where in places.items():
            yield f"The learner {name!r} {wording}, in {' and '.join(where)} ({causes[name]})."


def bound_notes(by_scheme: list[Nuisances]) -> Iterator[str]:
    def rows_below(probabilities: list[Floats], floor: float) -> int:
        return int(np.any([(p < floor).any(axis=1) for p in probabilities], axis=0).sum())

    first = by_scheme[0]
    if n_rows := rows_below([n.propensity for n in by_scheme], first.propensity_floor):
        yield (
            f"An estimated propensity is below propensity_bound={first.propensity_floor:g} in "
            f"{count(n_rows, 'row')}, and was raised to it. Such people hardly ever get some arm, "
            "so the value of a rule that gives it to them rests on extrapolation."
        )
    seen = [n.seen_probability for n in by_scheme if n.seen_probability is not None]
    if seen and (n_rows := rows_below(seen, first.seen_floor)):
        yield (
            "The estimated chance of a seen outcome is below "
            f"propensity_bound={first.seen_floor:g} in {count(n_rows, 'row')}, and was raised to "
            "it. Their outcomes rest on extrapolation."
        )


def follower_notes(
    estimates: dict[tuple[str, str], Estimate], unfollowed: list[str]
) -> Iterator[str]:
    if unfollowed:
        yield (
            f"Nobody with an outcome followed the rule {show(unfollowed)}. Its value comes from "
            "the outcome regression alone, and its interval and IPTW value mean nothing."
        )
    for field, problem in (
        (
            "unfollowed_folds",
            "nobody followed the rule {}; other folds or the outcome regression stand in there",
        ),
        (
            "one_outcome_folds",
            "every follower of the rule {} had the same, extreme outcome, which became that "
            "fold's value",
        ),
    ):
        hit = [rule for (rule, _), e in estimates.items() if getattr(e, field)]
        if labels := [label for label in dict.fromkeys(hit) if label not in unfollowed]:
            yield (
                f"In at least one fold {problem.format(show(labels))}. The interval may be too "
                "narrow; use fewer folds or targeting='pooled'."
            )


def fold_notes(
    estimates: dict[tuple[str, str], Estimate], crossfit: CrossFit, folds_drawn: bool
) -> Iterator[str]:
    """Averaging the folds misleads where they are unlike each other."""
    sample, partition = crossfit.sample, crossfit.partition
    apart = [
        rule
        for (rule, _), found in estimates.items()
        if found.pooled_value is not None
        and abs(found.value - found.pooled_value) - 1e-9 * np.ptp(sample.bounds)
        > standard_error(found.influence, sample.cluster) / 2
    ]
    if apart:
        yield (
            f"For the rule {show(apart)}, targeting each fold and targeting once differ by over "
            "half a standard error. Folds with few followers, or of uneven size or weight, can "
            "bias their average; fit with targeting='pooled'."
        )
    if not folds_drawn and (pieces := crossfit.pieces.get("earlier_folds")):
        burn_in = pieces[0][0]
        share = sample.weight[partition.rows(burn_in)].sum() / len(sample)
        if share > 1.5 * len(burn_in) / partition.n_folds:
            yield (
                f"'online' does not score its burn-in, which in these folds is {share:.0%} of the "
                "study, so its values describe the rest alone. Give folds= a count."
            )
