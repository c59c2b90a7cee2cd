"""A methods paragraph, written from the settings that a result records."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import chain, zip_longest

import numpy as np

from odtrformula.core.follow_up import Endpoint
from odtrformula.errors import count, listed, shorten
from odtrformula.estimators.registry import ESTIMATORS
from odtrformula.inference.settings import (
    CohortRecord,
    RegressionRecord,
    RuleRecord,
    Settings,
    StageRecord,
)
from odtrformula.inference.view import FitView

_LONGEST_LIST = 70  # characters
_METALEARNERS = {
    "blip": "a weighted average of the treatment effects predicted by",
    "vote": "a weighted vote among the rules from",
    "discrete": "the single best of",
}
_LEARNERS = {
    "glm": "a generalised linear model of the formula",
    "mean": "the mean",
    "main_terms": "a main-terms regression",
    "interactions": "a regression with all pairwise interactions",
    "mars": "multivariate adaptive regression splines",
    "neural_net": "a neural network",
    "svm": "a support vector machine",
    "tree": "a decision tree",
    "random_forest": "a random forest",
    "ridge": "ridge regression",
    "outcome splines": "the outcome model's splines",
    "outcome tree_sum": "the outcome model's sum of trees",
    "splines": "sparse Bayesian splines",
    "tree_sum": "a Bayesian sum of trees",
}
_EXACT_TIMES = (
    "Risks and censoring weights were computed on the exact times. Each hazard was a person's "
    "relative rate, which was fitted in {periods}, times a Kalbfleisch-Prentice baseline that was "
    "stratified by arm."
)


@dataclass
class Appendix:
    """Lists of terms that are too long for a sentence. Each is given once, under a name."""

    lists: dict[str, str] = field(default_factory=dict)

    def terms(self, formula: str, treatment: str = "") -> str:
        text = formula.removeprefix("~ ")
        if len(text) <= _LONGEST_LIST:
            return text
        if treatment and text.startswith(start := f"{treatment} + "):
            return f"the treatment and {self.terms(text.removeprefix(start))}"
        name = self.lists.setdefault(text, f"list {len(self.lists) + 1}")
        return f"the terms in the appendix's {name}"


def methods(view: FitView, appendix: Appendix) -> list[str]:
    """Its paragraphs."""
    settings = view.settings
    paragraphs = [list(_study(view, settings))]
    for stage, record in zip_longest(view.stages, settings.stages):
        is_earlier = stage is not view.stages[-1]
        fits = list(_nuisances(stage.settings, record is not None, is_earlier, appendix))
        if record is not None:
            whom = f" and had {record.eligible}" if record.eligible else ""
            opening = (
                f"At {stage.settings.treatment_words}, {stage.n_rows:,} people were in the study"
            )
            fits[:0] = f"{opening}{whom}, with {_compared(stage)}.", *_timing(settings, record)
        own, is_cohort = stage.settings.rules, settings.cohort is not None
        rules = (_learned_rule(at, own[at], appendix, is_cohort) for at in view.labels)
        paragraphs += [fits, list(chain(*rules))]
    paragraphs.append([*_stages(view), *_estimation(view, settings)])
    return [" ".join(each) for each in paragraphs if each]


def _compared(view: FitView) -> str:
    return f"{listed(view.arm_names[1:])} compared against {view.arm_names[0]}"


def _timing(settings: Settings, record: StageRecord) -> Iterator[str]:
    """Say when a later decision was made, in a study with a censored time."""
    if settings.endpoint is None or record.at is None:
        return
    if isinstance(record.at, str):
        when = f"each person's own time, {settings.words(record.at)}"
    else:
        when = f"{settings.endpoint.time} = {record.at:.10g}"
    yield (
        f"They entered the stage at {when}, and were at risk in it only from then. Time was still "
        "counted from the first decision."
    )


def _stages(view: FitView) -> Iterator[str]:
    if view.settings.stages:
        yield (
            "The stages were fitted backwards, from the last to the first. Each outcome regression "
            "and learned rule took as its response the outcome expected under the rule's later "
            "stages, and weights were multiplied over the stages."
        )
    if view.settings.cohort:
        if any(view.settings.rules[label].is_learned for label in view.labels):
            yield (
                "A learned rule is shared by all periods. Its scores were for the choice in a "
                "single period, from all person-periods with a choice, weighted by g(1 - g) for a "
                "propensity g, or its analogue for more arms. It was learned twice: with usual "
                "care in the later periods, and then with the first round's rule in them."
            )
        return
    kinds, is_timed = {step.kind for step in view.sample.steps}, bool(view.settings.endpoint)
    if "ineligible" in kinds:
        loss = "hazard of censoring" if is_timed else "chance of staying"
        yield (
            f"Among those who were not eligible for a decision, the mean outcome and the {loss} "
            "were fitted separately, on their history."
        )
    if "staying" in kinds:
        who = "were censored at the time of" if is_timed else "left just before"
        yield (
            f"People who {who} a decision, with no arm, were taken to have left at random, given "
            "their history. They were represented by those who reached the same point and "
            "stayed, through a regression of the outcome and a model for the chance of staying."
        )
    if view.settings.stages and is_timed:
        yield (
            "Only those given an arm at the last stage had their censoring handled doubly "
            "robustly. For all other follow-up, the model of censoring must be right. At times "
            "before the horizon, curves reused the horizon's other regressions with a new "
            "intercept in each arm, so they rely on the probabilities of treatment too."
        )


def _learners(names: list[str]) -> str:
    formulas = [name.removeprefix("~ ") for name in names if name.startswith("~ ")]
    regressions = f"{count(len(formulas), 'regression')} (on {shorten('; '.join(formulas), 250)})"
    others = [_LEARNERS.get(name, name) for name in names if not name.startswith("~ ")]
    return listed([regressions] * bool(formulas) + others)


def _study(view: FitView, settings: Settings) -> Iterator[str]:
    treatment = f"treatment {settings.treatment_words}, with {_compared(view)}"
    if settings.stages:
        treatment = f"treatments, in order, {settings.treatment_words}"
    kind = "binary" if settings.is_binary else "numeric" if settings.glm_family else "continuous"
    outcome = (
        f"{settings.outcome} ({kind}; "
        if settings.endpoint is None
        else f"the {settings.outcome} ("
    )
    yield (
        f"We analysed {view.n_rows:,} people. The outcome was {outcome}"
        f"{settings.better} is better) and the {treatment}."
    )
    if cohort := settings.cohort:
        yield f"There were {count(cohort.n_rows, 'person-period')}. {cohort.reading}"
        yield "Within a period, the order was taken to be covariates, treatment and then outcome."
        if cohort.carry_forward:
            yield f"A last value filled gaps of up to {count(cohort.carry_forward, 'period')}."
        if settings.missing == "model":
            yield "People were censored at any gap after their first period that was not filled."
    if settings.glm_family:
        yield (
            f"Generalised linear models of the outcome had the {settings.glm_family}, and were "
            f"fitted by statsmodels {settings.versions['statsmodels']}."
        )
    if settings.rows_dropped:
        whom = count(settings.rows_dropped, "participant" if cohort else "row")
        yield f"We left out a further {whom} with missing values."
    if settings.missing == "model" and any(
        np.isnan(each.values).any() for stage in view.stages for each in stage.covariates.values()
    ):
        yield (
            "In the regressions, a missing covariate was set to its median or commonest level, "
            "and marked by an indicator."
        )
    if settings.imputations > 1:
        yield (
            f"The data came as {settings.imputations} imputed copies. Each was analysed on the "
            "same folds, and the results were pooled by Rubin's rules."
        )
    if settings.weights:
        unused = settings.rows_without_weight + int((view.sample.weight == 0).sum())
        zeros = f", which are zero in {count(unused, 'row')}" * bool(unused)
        yield f"Every fit and estimate used the sampling weights in {settings.weights}{zeros}."
    folds = f"{settings.n_folds} folds"
    if not settings.folds_drawn:
        yield f"The data specified the division into {folds}."
    elif settings.cluster:
        yield f"Whole clusters ({settings.cluster}) were split at random into {folds}."
    else:
        arm = "the first arm" if settings.stage_labels else "arm"
        units = "people" if cohort else "rows"
        yield f"The {units} were split at random into {folds}, stratified by {arm}."
    if settings.repeats > 1:
        yield (
            f"That was done {settings.repeats} times, and the estimates, their variances and any "
            "learned rule's predictions were averaged."
        )


def _regression(model: RegressionRecord, settings: Settings, appendix: Appendix) -> str:
    if model.learners == ["glm"] and model.formula == "~ 1":
        return "as a constant"
    terms, learners = "the formula in the appendix", _learners(model.learners)
    if model is not settings.outcome_model or len(model.formula) <= _LONGEST_LIST:
        terms = appendix.terms(model.formula, settings.treatment)
    if len(model.learners) > 1:
        learners = f"a SuperLearner, weighted by cross-validated squared error, of {learners}"
    if "glm" in model.learners:
        return f"by {learners.replace('of the formula', f'({terms})')}"
    return f"from {terms} by {learners}"


def _nuisances(
    settings: Settings, is_stage: bool, is_earlier: bool, appendix: Appendix
) -> Iterator[str]:
    """Describe one decision's regressions. It `is_earlier` if another stage follows it."""
    floor = (
        f", truncated below at {settings.propensity_bound:g}" if settings.propensity_bound else ""
    )
    if settings.cohort:
        yield from _over_periods(settings, settings.cohort, floor, appendix)
        return
    if settings.endpoint and is_earlier:
        yield from _weighted_stage(settings, floor, appendix)
    elif settings.endpoint:
        yield from _hazards(settings, settings.endpoint, floor, appendix)
    elif settings.outcome_model:
        yield (
            "The mean outcome was estimated "
            f"{_regression(settings.outcome_model, settings, appendix)}."
        )
    if settings.propensity_model is None:
        yield f"The probability of treatment was known: {settings.known_propensity}."
    else:
        model = _regression(settings.propensity_model, settings, appendix)
        yield f"The probability of treatment was estimated {model}{floor}."
    if settings.missingness_model:
        lost = "Dropout after it was taken to be at random, and those who stayed"
        if not is_stage:
            lost = "Outcomes were taken to be missing at random, and those seen"
        yield (
            f"{lost} were weighted by the "
            "inverse of their probability of being observed, estimated "
            f"{_regression(settings.missingness_model, settings, appendix)}{floor}."
        )


def _over_periods(
    settings: Settings, cohort: CohortRecord, floor: str, appendix: Appendix
) -> Iterator[str]:
    """Describe a cohort's sequential regressions, and the probabilities behind its weights."""
    if settings.outcome_model:
        yield (
            "For each rule, the outcome was regressed period by period, from the last to the "
            "first, among those at risk (iterated conditional expectations). Each response was the "
            "next period's prediction under the rule, or the outcome itself where follow-up had "
            "ended with it. These were estimated "
            f"{_regression(settings.outcome_model, settings, appendix)}."
        )
    if settings.endpoint and settings.endpoint.competing:
        yield f"After a competing event ({settings.endpoint.competing}) the event could not happen."
    how = "over all periods together" if cohort.pooled else "in each period separately"
    if settings.propensity_model is None:
        yield f"The probability of treatment was known: {settings.known_propensity}."
    else:
        whom = ", among those who had not yet started it," if cohort.absorbing else ""
        model = _regression(settings.propensity_model, settings, appendix)
        yield f"The probability of treatment{whom} was estimated {how} {model}{floor}."
    if settings.censoring_model is None:
        yield "Nobody was lost to follow-up."
    else:
        yield (
            "Loss to follow-up was taken to be at random, given the measured past. The probability "
            f"of staying was estimated {how} "
            f"{_regression(settings.censoring_model, settings, appendix)}{floor}. Any losses "
            "after a period's outcome had their own model, and a regression among its survivors."
        )
    yield "A follower's weight was the inverse of the product of these so far, with no cap."
    if len(settings.curve_times) > 1:
        times = listed([f"{time:g}" for time in settings.curve_times])
        yield (
            f"Curves were estimated at {settings.period_words} = {times}, each by its own series "
            "of regressions, and then made monotone."
        )


def _hazards(
    settings: Settings, endpoint: Endpoint, floor: str, appendix: Appendix
) -> Iterator[str]:
    """Describe the hazards that follow a study's only decision, or its last."""
    periods = count(len(endpoint.ends), "period")
    if endpoint.is_continuous:
        yield _EXACT_TIMES.format(periods=periods)
    elif endpoint.is_exact:
        yield f"Time was discrete, with {periods}."
    else:
        yield (
            f"Time was cut into {periods}, with events rounded up and censoring to the nearest "
            "edge."
        )
    if settings.outcome_model:
        yield (
            "The event's hazard, with an intercept for each period, was estimated "
            f"{_regression(settings.outcome_model, settings, appendix)}."
        )
    if settings.outcome_model and endpoint.competing:
        yield f"The hazard of the competing events ({endpoint.competing}) was estimated likewise."
    if settings.censoring_model is None:
        yield "None of these people needed a weight for censoring."
    else:
        yield (
            "Censoring was taken to be independent of the event, given treatment and covariates. "
            "Its hazard was estimated "
            f"{_regression(settings.censoring_model, settings, appendix)}. In a doubly robust "
            "(augmented) outcome, those still under follow-up were weighted by the inverse of "
            f"their probability of remaining uncensored{floor}."
        )


def _weighted_stage(settings: Settings, floor: str, appendix: Appendix) -> Iterator[str]:
    """Describe a stage before the last, in a study with a censored time."""
    if settings.outcome_model:
        yield (
            "The mean outcome at the horizon was estimated "
            f"{_regression(settings.outcome_model, settings, appendix)}. Its response was the next "
            "stage's prediction or, for those who never came to one, their own outcome."
        )
    if settings.censoring_model is None:
        yield "Nobody was censored during this stage."
    else:
        yield (
            "Censoring during this stage was taken to be independent of the event and of coming to "
            "a later stage, given treatment and covariates. Its hazard was estimated "
            f"{_regression(settings.censoring_model, settings, appendix)}, with each arm's "
            "baseline on the exact times. In the regression and the estimates, those not censored "
            f"were weighted by the inverse of their probability of remaining uncensored{floor}."
        )


def _learned_rule(
    label: str, rule: RuleRecord, appendix: Appendix, is_cohort: bool
) -> Iterator[str]:
    if not rule.is_learned:
        return
    formula = appendix.terms(rule.formula)
    is_cross_fitted = rule.pseudo_outcome == "cross_fit" and not is_cohort
    origin = "cross-fitted" if is_cross_fitted else "in-sample"
    if rule.kind == "tree":
        yield (
            f"The rule '{label}' was the decision tree on {formula}, of depth at most "
            f"{rule.depth}, with the best mean {origin} doubly robust score."
        )
    else:
        learner = _learners(rule.learners).replace("of the formula", "of those terms")
        if len(rule.learners) > 1:
            risk = "squared error" if rule.risk == "mse" else "value"
            learner = (
                f"{_METALEARNERS[rule.metalearner]} {learner}, chosen by cross-validated {risk}"
            )
        yield (
            f"The rule '{label}' was learned on {formula} from {origin} doubly robust "
            f"pseudo-outcomes, by {learner}."
        )
        if rule.denoised:
            yield (
                "For the default learners, the pseudo-outcomes were weighted by their precision, "
                "and their most extreme residuals were winsorised."
            )
    if rule.cost:
        cost = str(rule.cost)
        if isinstance(rule.cost, dict):
            cost = listed([f"{value:g} for {arm}" for arm, value in rule.cost.items()])
        yield (
            f"In choosing arms, it charged treatment a cost of {cost} on the outcome's scale. Its "
            "reported value does not include that cost."
        )
    if rule.budget is not None:
        yield f"It was set to treat at most {100 * rule.budget:g}% of people, on average."
    if rule.min_propensity:
        yield f"It avoided any arm whose propensity was below {rule.min_propensity:g}."


def _estimation(view: FitView, settings: Settings) -> Iterator[str]:
    lead = view.pick_estimator()
    detail = ""
    if lead == "cv_tmle":
        where = "in each fold" if settings.targeting == "fold" else "once over all folds"
        detail = f" (cross-validated targeted maximum likelihood), targeted {where}"
    elif lead == "online":
        detail = " estimation, which scores each fold after a burn-in by fits on earlier folds"
    yield f"We estimated the mean outcome under each rule by {ESTIMATORS[lead].title}{detail}."
    if any(settings.rules[label].is_learned for label in view.labels):
        yield {
            "cv_tmle": "A learned rule was relearned without each fold and evaluated on it, so "
            "its value is the average over those versions of the rule.",
            "online": "A learned rule's value is the mean over those sequential rules.",
        }.get(lead, "Learned rules were evaluated on their training data, which is optimistic.")
    level = f"{100 * view.ci_prob:g}%"
    if lead != "gcomp":
        law = "the normal distribution"
        if settings.cluster:
            n_clusters = int(view.select([lead]).estimates.degrees.max()) + 1
            law = f"{n_clusters:,} cluster sums and t on {n_clusters - 1:,} degrees of freedom"
        if settings.imputations > 1:
            law = "t on Barnard and Rubin's degrees of freedom" + ", with cluster sums" * bool(
                settings.cluster
            )
        together = ", and hold simultaneously within a table" * view.is_simultaneous
        yield f"The {level} confidence intervals come from influence curves, using {law}{together}."
        if view.estimates.binomial_size is not None:
            yield (
                "Those of probabilities are Wilson score intervals on an effective sample size, "
                "and those of contrasts are Wald intervals."
            )
        if lead == "cv_tmle" and view.estimates.pair_effect.size:
            yield (
                "For a learned rule they add the covariance between folds, estimated from rules "
                "learned without each pair of folds."
            )
    confounding = "no unmeasured confounding" + " at any stage" * bool(settings.stages)
    if settings.cohort:
        yield (
            "A causal reading needs the identifying assumptions in the target trial's table. The "
            f"analysis used odtrformula {settings.versions['odtrformula']}."
        )
        return
    yield (
        f"A causal reading assumes {confounding}, and that everyone had some chance of "
        "the arm that a rule gives them. The approach follows Montoya, Skeem, van der Laan and "
        f"Petersen (2021), as implemented in odtrformula {settings.versions['odtrformula']}."
    )
