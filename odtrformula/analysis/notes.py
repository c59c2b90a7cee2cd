"""The warnings about an analysis, which are called notes until they are issued.

Each function here checks one thing and words what it finds. None changes an estimate. Notes about
the fits and the estimates are also stored with the result. A note that starts with a caveat's
words, such as "Poor overlap", takes the place of that caveat's own note.
"""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from itertools import chain

import numpy as np

from odtrformula.analysis.balance import imbalance_notes
from odtrformula.analysis.repeats import planned_fits
from odtrformula.compiler.compile import CompiledStudy
from odtrformula.compiler.model import CompiledModel
from odtrformula.core.arrays import Bools, Floats, Ints, at_arm, effective_size, one_hot
from odtrformula.core.limits import FEW
from odtrformula.core.sample import Sample
from odtrformula.core.seeds import FIXED_SEED
from odtrformula.crossfit.backward import BackwardLoop
from odtrformula.crossfit.candidates import FitLog, Role
from odtrformula.crossfit.nuisances import StepInputs
from odtrformula.crossfit.partition import Partition
from odtrformula.crossfit.step_fit import StepFit
from odtrformula.errors import count, shorten, show
from odtrformula.estimators.registry import ESTIMATORS
from odtrformula.estimators.scores import Nuisances, Scheme, Scores
from odtrformula.estimators.values import FoldChecks
from odtrformula.estimators.variance import Estimates, one_estimate
from odtrformula.rules.learned import blip_notes
from odtrformula.rules.plans import EnsemblePlan, Plan
from odtrformula.rules.regimes import Resolved
from odtrformula.rules.resolve import Known

QUADRATIC_ROWS = 5_000
MANY_FOLDS = 30
_LEAST_PROBABILITY = 1e-3  # in a log loss, so that one row cannot decide it
_UNEXPLAINED = 0.02  # an arm is aliased if the covariates leave under this share of its variance
_HEAVY = 20  # a censoring weight is heavy at this many times the typical one
_REMEDY = "Choose an earlier horizon, or leave out of censoring= what does not predict the event."
TWO_FOLDS = (
    "With two folds, a learned rule's interval may be too narrow, because it cannot allow for the "
    "rule's having been learned from the same study. Use three folds or more."
)
_QUADRATIC = ("SVM", "SVC", "SVR", "NuSV", "GaussianProcess", "KernelRidge")


def about_aliasing(model: CompiledModel) -> list[str]:
    """Warn if the covariates all but determine the arm, so that its effect is not identified."""
    study, decision = model.study, model.study.sample.decision
    covariates = study.build(model.outcome.design, by_arm=True)[0][0]
    rows = np.flatnonzero(decision.seen)
    enough = max(20 * covariates.shape[1], 500)
    if len(rows) > enough:
        rows = np.random.default_rng(FIXED_SEED).choice(rows, enough, replace=False)
    X, arms = covariates[rows], one_hot(decision.arm[rows], decision.n_arms)
    X, arms = X[:, np.ptp(X, axis=0) > 0], arms - arms.mean(axis=0)
    if not 0 < X.shape[1] < 0.9 * len(rows):  # so many columns would fit anything
        return []
    X = (X - X.mean(axis=0)) / X.std(axis=0)
    left = arms - X @ np.linalg.lstsq(X, arms)[0]
    if ((left**2).sum(axis=0) >= _UNEXPLAINED * (arms**2).sum(axis=0)).all():
        return []
    return [
        f"The formula's other terms all but determine {study.arms.column!r}, so its effect "
        "cannot be told from theirs, and the estimates and intervals may be far off. Remove any "
        "term that only records the treatment, and name randomised clusters in cluster= alone; but "
        "if the terms decided who was treated, keep them and analyse only the people who could "
        "have got any arm."
    ]


def before_planning(steps: Sequence[StepInputs], n_folds: int) -> Iterator[str]:
    """Warn of many folds, where nested cross-validation makes the work quadratic in them."""
    sizes = (len(library) for step in steps for library in step.libraries.values())
    is_nested = any(step.learners for step in steps) or max(sizes, default=0) > 1
    if is_nested and n_folds > MANY_FOLDS:
        yield (
            f"With {n_folds} folds, each learner is fitted {1 + n_folds * (n_folds + 1) // 2:,} "
            "times or more, since ensembles and learned rules leave out every pair of folds. Ten "
            "folds need 56 fits, and are almost as precise."
        )


def before_fitting(loops: Sequence[BackwardLoop]) -> Iterator[str]:
    """Warn of learners that are slow, and say how often they will run, before the user waits."""
    quadratic, sampled, n_rows = Counter[str](), Counter[str](), 0  # the fits of each learner
    for candidate, _, rows, n_fits in chain.from_iterable(map(planned_fits, loops)):
        if any(type(part).__name__.startswith(_QUADRATIC) for part in candidate.parts):
            quadratic[candidate.name] += n_fits
            n_rows = max(n_rows, rows)
        if any(hasattr(part, "runs_sampler") for part in candidate.parts):
            sampled[candidate.name] += n_fits
    if n_rows > QUADRATIC_ROWS:
        yield (
            f"This may be very slow: it needs {quadratic.total():,} fits on up to {n_rows:,} rows "
            f"of {show(quadratic)}, whose time is quadratic in the rows. learners='auto' is much "
            "faster on large data."
        )
    if sampled:
        yield (
            f"This needs up to {sampled.total():,} fits of {show(sampled)}, and "
            "each runs a sampler. Fewer folds, or a library of one learner, need fewer fits."
        )


def about_fits(
    groups: Sequence[Sequence[StepFit]], rules: Mapping[str, Known | Plan]
) -> Iterator[str]:
    """Yield the warnings about one step's nuisance fits and learned rules.

    `groups` has an entry for each group of rules that share an outcome regression, and that entry
    has the step's fit on each partition. Any counts of rows are those of the first partition.
    """
    first, sample = groups[0][0], groups[0][0].model.sample
    yield from learner_notes([fit for repeats in groups for fit in repeats])
    schemes = dict.fromkeys(each.scheme for each in ESTIMATORS.values())
    by_scheme = [first.nuisances[each] for each in schemes if each in first.nuisances]
    yield from _floor_notes(by_scheme, first.model.offered, sample)
    yield from _censoring_notes(by_scheme, sample)
    yield from _overfit_notes(sample, first.nuisances)
    yield from _worse_than_mean_notes(first, sample)
    yield from imbalance_notes(first, sample)
    for fit, *_ in groups:
        for label in fit.rules:
            blips = np.concatenate([fit.blips(label, scheme) for scheme in fit.nuisances], axis=1)
            yield from blip_notes(blips, sample.outcome.span, f"the rule {label!r}")
    for label, plan in rules.items():
        if isinstance(plan, EnsemblePlan) and (budget := plan.spec.budget) is not None:
            given = first.assignment(label, first.partition.scored("whole_sample"))
            treated = 1 - np.average(given[:, 0], weights=sample.weight)
            if treated > budget + 0.005:
                yield (
                    f"The rule {label!r} treats {treated:.0%} of the people that it was learned "
                    f"from, because it overfits them. Its budget of {budget:.0%} is set to hold on "
                    "new people, so judge its share on those."
                )


def learner_notes(fits: Sequence[StepFit]) -> Iterator[str]:
    """Report each learner that failed or warned, once for all models and training sets."""
    found: dict[str, list[FitLog]] = {}
    for fit in fits:
        for role, ensembles in fit.ensembles.items():
            found.setdefault(f"the {role} model", []).extend(e.log for e in ensembles.values())
        for label, rules in fit.rules.items():
            place = f"the rule {label!r}"
            found.setdefault(place, []).extend(each.ensemble.log for each in rules.values())
    logs = {place: FitLog.merged(each) for place, each in found.items()}
    failures = {place: log.failures for place, log in logs.items()}
    warned = {
        place: {name: cause for name, cause in log.warnings.items() if name not in log.failures}
        for place, log in logs.items()
    }
    yield from _by_learner(failures, "failed in some training sets and was dropped there")
    yield from _by_learner(warned, "gave a warning")


def _by_learner(causes: Mapping[str, Mapping[str, str]], what: str) -> Iterator[str]:
    """Write one note for each learner, from causes that are keyed by model and then by learner."""
    for name in dict.fromkeys(chain.from_iterable(causes.values())):
        places = [place for place in causes if name in causes[place]]
        yield f"The learner {name!r} {what}, in {' and '.join(places)} ({causes[places[0]][name]})."


def _below(by_scheme: list[Floats], floor: float) -> str | None:
    """Say in how many rows a probability is below the floor, or return None if it never is.

    The count is that of the first scheme, which is the one that the diagnostics report.
    """
    below = [floor > each for each in by_scheme]
    if not below[0].any():
        n_rows = max(each.any(axis=1).sum() for each in below)
        return f"in {count(n_rows, 'row')} under the secondary estimators" if n_rows else None
    return f"in {count(below[0].any(axis=1).sum(), 'row')}"


def _floor_notes(
    by_scheme: list[Nuisances], offered: Bools | None, sample: Sample
) -> Iterator[str]:
    """Warn of propensities, and chances of being seen, that were raised to their floor."""
    first, chances = by_scheme[0], [each.propensity for each in by_scheme]
    if offered is not None:  # arms that were never offered have notes of their own
        chances = [np.where(offered, each, 1) for each in chances]
    if where := _below(chances, first.propensity_floor):
        yield (
            "Poor overlap: the estimated propensity for some arm is below "
            f"propensity_bound={first.propensity_floor:g} {where}, and was raised to it. A rule "
            "that gives those people that arm has an extrapolated value, so avoid such a rule or "
            "restrict the study to people who could get any arm."
        )
    seen = [n.seen_probability for n in by_scheme if n.seen_probability is not None]
    is_loss = not sample.outcome.has_censoring  # censoring has notes of its own
    if seen and is_loss and (where := _below(seen, first.seen_floor)):
        yield (
            "Poor overlap: the estimated chance of having the outcome recorded is below "
            f"propensity_bound={first.seen_floor:g} {where}, and was raised to it. Those people's "
            "outcomes are extrapolated, so consider restricting the study to the kinds of people "
            "who were followed up."
        )


def _censoring_notes(by_scheme: list[Nuisances], sample: Sample) -> Iterator[str]:
    """Warn of chances of staying uncensored that were raised to the floor, or of heavy weights."""
    if fits := [each.risks for each in by_scheme if each.risks is not None]:
        until, chances = "to the horizon", [each.uncensored_probability for each in fits]
        largest = max(np.nanmax(each.event_weight) for each in fits)
    elif chances := [
        each.seen_probability
        for each in by_scheme
        if each.seen_probability is not None and sample.outcome.has_censoring
    ]:
        until, seen = "through this stage", sample.decision.seen
        weights = [1 / each.own_seen_probability[seen] for each in by_scheme]
        largest = np.nanmax(weights, initial=1)
    else:
        return
    floor, typical = by_scheme[0].seen_floor, np.nanmedian(at_arm(chances[0], sample.decision.arm))
    if where := _below(chances, floor):
        yield (
            f"Poor overlap: the estimated chance of staying uncensored {until} is below "
            f"propensity_bound={floor:g} {where} and was raised to it, so those people's outcomes "
            f"are extrapolated. {_REMEDY}"
        )
    elif largest * typical > _HEAVY:
        yield (
            f"Someone has a censoring weight of {largest:.0f}, against a typical weight of "
            f"{1 / typical:.2g} for those followed {until}, so a few people dominate the "
            f"estimates. {_REMEDY}"
        )


def _worse_than_mean_notes(fit: StepFit, sample: Sample) -> Iterator[str]:
    """Warn of a model for the weights that predicts far worse, out of fold, than a constant.

    An unpenalised fit can give a probability near 0, and so a huge weight, to someone it never saw.
    """
    fits = fit.nuisances.get("other_folds")
    if fits is None:
        return
    arm, seen, weight = sample.decision.arm, sample.decision.seen, sample.weight
    chance = fits.own_seen_probability
    # For each model: the class that each row was in, and the probability that it was given.
    predicted: dict[Role, tuple[Ints | Bools, Floats]] = {
        "propensity": (arm, at_arm(fits.propensity, arm)),
        "missingness": (seen, np.where(seen, chance, 1 - chance)),
    }
    for role, (given, own) in predicted.items():
        library = fit.model.libraries.get(role)
        if library is None or any(each.traits.shrunk for each in library.candidates):
            continue
        shares = np.bincount(given, weight) / len(sample)
        loss = -weight @ np.log(own.clip(_LEAST_PROBABILITY))
        of_mean = -len(sample) * shares @ np.log(shares)
        if loss - of_mean > max(0.15 * of_mean, 5):
            yield (
                f"The {role} model overfits: for people that it was not fitted to, it predicts far "
                f"worse than a constant does (a log loss of {loss / len(sample):.3f} in place of "
                f"{of_mean / len(sample):.3f}), so its weights add noise. Use "
                "propensity_learners='auto', which is penalised."
            )


def _overfit_notes(sample: Sample, by_scheme: Mapping[Scheme, Nuisances]) -> Iterator[str]:
    """Warn if the outcome model absorbs the residuals on which whole-sample intervals rest."""
    if not {"whole_sample", "other_folds"} <= by_scheme.keys():
        return
    arm = sample.decision.arm

    def spread(scheme: Scheme) -> float:
        fits = by_scheme[scheme]
        residual = fits.completed(sample.outcome.values) - at_arm(fits.prediction, arm)
        curve = sample.weight * np.where(sample.outcome.seen, residual, 0)
        return one_estimate(0, curve, sample.cluster).std_error.item()

    if spread("whole_sample") + 1e-9 * sample.outcome.span < spread("other_folds") / 2:
        yield (
            "The outcome model overfits: it fits its own rows far better than new ones, so the "
            "intervals of 'iptw_dr' and 'tmle' are too narrow. Report 'cv_tmle'."
        )


def about_estimates(
    labels: Sequence[str],
    scores: Mapping[Scheme, Sequence[Scores]],
    estimates: Estimates,
    checks: Sequence[Sequence[Sequence[FoldChecks]]],  # by partition, rule and estimator
) -> Iterator[str]:
    """Warn of rules with no followers, and of folds in which targeting had little to go on."""
    span = next(iter(scores.values()))[0].sample.outcome.span
    unfollowed, empty_fold, one_outcome, apart = [], [], [], []
    for row, label in enumerate(labels):
        found = [each for partition in checks for each in partition[row]]
        if not all((rules[row].follower_weight > 0).any() for rules in scores.values()):
            unfollowed.append(label)
        else:
            if any(each.unfollowed for each in found):
                empty_fold.append(label)
            if any(each.one_outcome for each in found):
                one_outcome.append(label)
        pooled = np.reshape([each.pooled_value for each in found], (len(checks), -1)).mean(axis=0)
        gaps = np.abs(estimates.value[row] - pooled)
        if (gaps - 1e-9 * span > estimates.std_error[row] / 2).any():
            apart.append(label)
    if unfollowed:
        yield (
            f"Few followers: nobody with an outcome followed the rule {show(unfollowed)}, so its "
            "value comes from the outcome regression alone. Do not report its interval or its IPTW "
            "estimate."
        )
    advice = "The interval may be too narrow; use fewer folds or targeting='pooled'."
    if empty_fold:
        yield (
            f"In at least one fold nobody followed the rule {show(empty_fold)}, so its value there "
            f"comes from other folds or from the outcome regression. {advice}"
        )
    if one_outcome:
        yield (
            f"In at least one fold every follower of the rule {show(one_outcome)} had the same, "
            f"extreme outcome, which became that fold's value. {advice}"
        )
    if apart:
        yield (
            f"For the rule {show(apart)}, CV-TMLE moves by over half a standard error if its "
            "targeting step is done once in place of in each fold, which suggests that small or "
            "uneven folds bias it. Fit with targeting='pooled'."
        )


def about_offers(
    compiled: CompiledStudy, rules: Resolved, scores: Mapping[Scheme, Sequence[Scores]]
) -> Iterator[str]:
    """Warn of arms that some people were never offered, in two notes at most.

    One says that learned rules avoid those arms. The other names the rules that give them anyway.
    """
    avoided, unsupported, broken = [], [], []
    for at, model in enumerate(compiled.steps):
        if model.offers is None:
            continue
        arms, offered = model.study.arms, model.offers(model.study.table)
        for arm, condition in model.offers.conditions.items():
            fact = f"{arms.column} = {arms.labels[arm]} where {shorten(condition, 200)}"
            if model.binding_offers and not all(isinstance(r[at], Known) for r in rules.values()):
                avoided.append(fact)
            for label, *by_scheme in zip(rules, *scores.values(), strict=True):
                # Those who have left a rule's path do not count towards its value.
                given = (s.interventions[at].assignment[:, arm] * s.reaching(at) for s in by_scheme)
                if any((each[~offered[:, arm]] > 0).any() for each in given):
                    unsupported.append(fact)
                    broken.append(label)
    if avoided:
        yield (
            f"{_never_given(avoided)}, so learned rules choose only among the other arms there, "
            "for new people too. If those people faced no decision, say so with eligible=; if the "
            "design fixed their chances, give those as propensity=; and to avoid arms that were "
            "merely rare as well, use optimal() with min_propensity=."
        )
    if broken:
        yield (
            f"Poor overlap: the rule {show(dict.fromkeys(broken))} gives some people an arm that "
            "they were never offered, so its value is extrapolated and its interval is too narrow. "
            f"{_never_given(unsupported)}. Change the rule for those people, leave them out of the "
            "decision with a Stage's eligible=, or give optimal() a min_propensity=."
        )


def _never_given(facts: Sequence[str]) -> str:
    facts = list(dict.fromkeys(facts))
    more = f" (and {count(len(facts) - 4, 'more case')})" if len(facts) > 4 else ""
    return f"Nobody got {', or '.join(facts[:4])}{more}, which is too striking to be chance"


def about_followers(
    compiled: CompiledStudy, labels: Sequence[str], scores: Mapping[Scheme, Sequence[Scores]]
) -> Iterator[str]:
    """Name, in one note, the first stage at which each regime has too few effective followers.

    Weights multiply from stage to stage, so even a large study can end with few.
    """
    if not compiled.is_staged:
        return
    rules = scores.get("other_folds") or next(iter(scores.values()))
    by_stage: dict[str, list[str]] = {}
    for label, rule in zip(labels, rules, strict=True):
        for at, (model, step) in enumerate(zip(compiled.steps, rule.interventions, strict=True)):
            reaching = rule.reaching(at)
            faced, size = np.nansum(reaching) > 0, effective_size(reaching * step.ratio)
            if faced and size < FEW and step.step.n_arms > 1:
                by_stage.setdefault(model.spec.treatment, []).append(label)
                break
    if found := [f"{show(own)} at the stage {stage!r}" for stage, own in by_stage.items()]:
        yield (
            f"Few followers: allowing for their weights, fewer than {FEW} people follow the rule "
            f"{'; and '.join(found)}, so from there on its value rests on the outcome regressions "
            "and its interval is too narrow. Use fewer stages, or a rule that is nearer to how "
            "people were treated."
        )


def about_burn_in(scores: Scores, partition: Partition) -> Iterator[str]:
    """Warn if the folds that were given leave much of the study out of the online estimator."""
    burn_in = next(iter(partition.scored("earlier_folds")))
    share = scores.sample.weight[partition.rows(burn_in)].sum() / len(scores.sample)
    if share > 1.5 * len(burn_in) / partition.n_folds:
        yield (
            f"'online' uses the first folds (its burn-in) only for training, and here they are "
            f"{share:.0%} of the study, so its values describe the rest alone. Give folds= a count."
        )
