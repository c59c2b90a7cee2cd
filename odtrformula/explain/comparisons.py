"""The comparisons that show whether treatment works, and whether personalising helps.

A learned rule is compared with every way of treating everyone alike, whether or not the user listed
it. With one decision, such a rule needs only the stored fits. With several, it needs regressions
that follow it at the later stages. Where no listed rule has those, the learned rule's serve. The
probabilities of treatment correct for the difference, which vanishes in the case that matters most:
if a fixed sequence is best, the learned rule tends to that sequence.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from odtrformula.core.arrays import Floats, one_hot
from odtrformula.core.limits import MAX_EMBEDDED_REGIMES
from odtrformula.estimators import registry
from odtrformula.estimators.registry import ESTIMATORS
from odtrformula.estimators.scores import Intervention, Scores
from odtrformula.estimators.values import pair_effects
from odtrformula.estimators.variance import Estimates
from odtrformula.inference.caveats import FEW_DIFFER, joined, value_caveats
from odtrformula.inference.differences import compare_scores
from odtrformula.inference.view import FitView

# An arm for each stage, as its position there. It is None where no follower faces the decision.
Path = tuple[int | None, ...]
_EVERYONE = 1 - 1e-12  # a share of 1, but for rounding


@dataclass(frozen=True)
class Comparison:
    """One rule minus another. Each is a listed rule's label, or a path that everyone follows.

    A `reference` of None gives the rule's own share of each arm, to people chosen at random.
    """

    rule: str | Path
    reference: str | Path | None
    values: tuple[float, float]  # of the two, before any cost
    estimate: float  # net of the rule's costs, if it has any
    std_error: float
    limits: tuple[float, float]
    p_value: float
    caveat: str
    is_same: bool  # whether the two gave everyone the same arms


def lead_estimator(view: FitView) -> str:
    """Name the estimator that leads, unless it flatters a learned rule and the fit has a better."""
    lead = view.pick_estimator()
    if ESTIMATORS[lead].scheme == "whole_sample" and set(view.learned_rules) & set(view.labels):
        return next(name for name in ESTIMATORS if name in view.estimators)
    return lead


def fixed_paths(view: FitView) -> tuple[list[Path], bool]:
    """List the ways to treat everyone alike that the study offered, and say if that is all of them.

    For a cohort, or past the limit on their number, they are each arm throughout.
    """
    sample = view.sample
    decisions = [sample.steps[at] for at in sample.deciding]
    paths: list[tuple[Path, np.ndarray]] = [((), np.ones(len(sample), dtype=bool))]
    for step in decisions:
        paths = [
            ((*path, arm), follows & (~step.at_risk | (step.arm == arm)))
            for path, follows in paths
            for arm in np.unique(step.arm[follows & step.at_risk]).tolist() or [None]
        ]
        if sample.is_cohort or len(paths) > MAX_EMBEDDED_REGIMES:
            n_arms = min(each.n_arms for each in decisions)
            return [(arm,) * len(decisions) for arm in range(n_arms)], False
    return [path for path, _ in paths], True


def path_of(view: FitView, label: str) -> Path | None:
    """Return a rule's path, if it gives everyone who follows it one arm at each stage."""
    by_stage = np.atleast_2d(view.shares[..., view.labels.index(label), :])
    shares = [each[view.settings.arm_places(stage)] for stage, each in enumerate(by_stage)]
    if all(np.isnan(each).all() or each.max() > _EVERYONE for each in shares):
        return tuple(None if np.isnan(each).all() else int(each.argmax()) for each in shares)
    return None


def listed_paths(view: FitView) -> dict[str, Path]:
    """Find the known rules that treat everyone alike."""
    known = (label for label in view.labels if label not in view.learned_rules)
    return {label: path for label in known if (path := path_of(view, label)) is not None}


def listed_as(path: Path, listed: Mapping[str, Path]) -> str | None:
    """Return the label of a listed rule that follows this path, if there is one."""
    for label, own in listed.items():
        if all(a == b or None in (a, b) for a, b in zip(path, own, strict=True)):
            return label
    return None


def treatment_effects(view: FitView) -> list[Comparison]:
    """Compare each arm with the control. With several decisions, each is given throughout.

    Those then have to be among the listed rules, as no other rule's regressions would be near.
    """
    paths, listed = fixed_paths(view)[0], listed_paths(view)
    arms = {path: {arm for arm in path if arm is not None} for path in paths}
    paths = [path for path in paths if len(arms[path]) == 1]
    if len(view.sample.deciding) > 1:
        paths = [path for path in paths if listed_as(path, listed)]
    if len(paths) < 2 or arms[paths[0]] != {0}:
        return []
    return _Table(view, view.labels[0], paths).compare([(each, paths[0]) for each in paths[1:]])


def against_alike(view: FitView, label: str) -> list[Comparison]:
    """Compare a learned rule with all that it must beat for personalising to have helped.

    That is every fixed path, net of the rule's costs. Under a budget, it is instead giving the same
    share at random, and treating nobody.
    """
    paths = fixed_paths(view)[0]
    references: list[Path | None] = (
        [None, paths[0]] if budget_of(view, label) is not None else [*paths]
    )
    table = _Table(view, label, paths, costs_of(view, label))
    return table.compare([(label, each) for each in references])


def against_listed(view: FitView, label: str, others: Sequence[str]) -> list[Comparison]:
    """Compare a rule with other listed rules."""
    return _Table(view, label, []).compare([(label, each) for each in others]) if others else []


def budget_of(view: FitView, label: str) -> float | None:
    return view.settings.decisions[0].rules[label].budget


def costs_of(view: FitView, label: str) -> list[Floats]:
    """Return what each arm costs at each stage, as the rule was asked to allow for."""
    costs = []
    for stage in view.settings.decisions:
        cost = stage.rules[label].cost
        if isinstance(cost, dict):
            by_arm = {_as_key(arm): each for arm, each in cost.items()}
            costs.append(np.array([by_arm.get(_as_key(arm), 0.0) for arm in stage.arms]))
        else:
            costs.append(np.array([0.0] + [cost] * (len(stage.arms) - 1)))
    return costs


def _as_key(arm: str) -> str | float:
    """Match an arm however a user wrote it, as 1, 1.0 or True."""
    try:
        return float({"true": 1, "false": 0}.get(arm.casefold(), arm))
    except ValueError:
        return arm


class _Table:
    """The values of the listed rules and of some paths, from which comparisons are taken.

    The rows of `estimates` are those values, then what each would cost, and then the share to which
    the rule `label` gives each arm, if it has a budget.
    """

    def __init__(
        self, view: FitView, label: str, paths: Sequence[Path], costs: Sequence[Floats] = ()
    ) -> None:
        self.view, self.name, self.paths = view, lead_estimator(view), paths
        self.scheme = ESTIMATORS[self.name].scheme
        self.n_shares = 0 if budget_of(view, label) is None else len(view.settings.arm_places(0))
        listed, own = listed_paths(view), view.labels.index(label)
        same = {path: listed_as(path, listed) for path in paths}
        added = [path for path in paths if same[path] is None]
        keys: list[str | Path] = [*view.labels, *added]
        self.row = {key: at for at, key in enumerate(keys)}
        self.n_rules = len(self.row)
        self.row |= {path: self.row[each] for path, each in same.items() if each is not None}
        self.repeats: list[dict] = []
        by_copy = []
        for copy in view.copies:
            found = []
            for repeat in range(1 if self.scheme == "earlier_folds" else view.settings.repeats):
                rules = copy.scores(self.scheme, repeat)
                rules += [_following(path, rules, rules[own]) for path in added]
                found.append(self._estimate(rules, rules[own], costs))
                if copy is view:
                    self.repeats.append({self.scheme: rules})
            by_copy.append(Estimates.pool(found))
        self.estimates = Estimates.of_imputations(by_copy)
        if view.settings.counts_every_cluster:
            self.estimates = self.estimates.on_every_cluster()

    def _estimate(self, rules: list[Scores], own: Scores, costs: Sequence[Floats]) -> Estimates:
        """Estimate every row on one partition."""
        targeting = self.view.settings.targeting
        values = registry.estimate({self.scheme: rules}, [self.name], targeting)[0]
        means = [(rule, costs) for rule in rules] + [(own, [arm]) for arm in np.eye(self.n_shares)]
        value, influence = np.zeros((len(means), 1)), np.zeros((len(means), 1, len(own.sample)))
        pairs = np.zeros((len(means), *values.pair_effect.shape[1:]))
        for at, (rule, prices) in enumerate(means):
            if any(each.any() for each in prices):
                value[at], influence[at] = _spending(rule, prices)
                if rule.has_pairs:
                    spent: Callable[[Scores], Floats] = partial(_spent, prices=prices)
                    pairs[at] = pair_effects(rule, rule.sample.weight, spent)
        parts = (values.value, value), (values.influence, influence), (values.pair_effect, pairs)
        value, influence, pairs = map(np.concatenate, parts)
        return Estimates.of(value, influence, own.sample.cluster, pairs)

    def compare(self, pairs: Sequence[tuple[str | Path, str | Path | None]]) -> list[Comparison]:
        value, n, unit = self.estimates.value[:, 0], self.n_rules, np.eye(len(self.estimates.value))
        doubts = value_caveats(self.repeats[0], [self.name], self.estimates.value[:n])[:, 0]
        found = []
        for rule, reference in pairs:
            first, second = (
                self.row[rule],
                self.row[self.paths[0] if reference is None else reference],
            )
            if reference is None:  # the two spend the same, so any cost cancels
                arms, shares = [self.row[path] for path in self.paths], slice(2 * n, None)
                facing = value[shares].sum()  # below 1 if some are not eligible
                other = value[shares] @ value[arms] / facing
                of_other = value[shares] @ unit[arms] + (value[arms] - other) @ unit[shares]
                slopes = unit[first] - of_other / facing
                estimate = value[first] - other
            else:
                spent = unit[n + first] - unit[n + second]
                slopes = unit[first] - unit[second] - self.view.settings.sign * spent
                other, estimate = value[second], slopes @ value
            one = self.estimates.transform(np.full((1, 1), estimate), slopes[None, None])
            (n_differ,), (is_few,) = compare_scores(self.repeats, [self.name], first, second)
            low, high = one.interval(self.view.ci_prob)
            numbers = one.value.item(), one.std_error.item(), (low.item(), high.item())
            caveat = joined([doubts[first], doubts[second], FEW_DIFFER if is_few else ""])
            tested = one.p_value().item(), caveat, n_differ == 0 and not is_few
            found.append(Comparison(rule, reference, (value[first], other), *numbers, *tested))
        return found


def _following(path: Path, rules: Sequence[Scores], fallback: Scores) -> Scores:
    """Build the scores of a path that no listed rule follows, from the last step to the first.

    Anyone who could not have got the path's arm gets their likeliest one instead.
    """
    alike, found = list(rules), list[Intervention]()
    for at in reversed(range(len(fallback.interventions))):
        donor = (alike[0] if alike else fallback).interventions[at]
        step, chance = donor.step, np.nan_to_num(donor.nuisances.propensity, nan=1)
        arm = np.full(len(chance), (path[step.stage] or 0) if step.n_arms > 1 else 0)
        if not fallback.sample.is_cohort:
            arm = np.where(chance[np.arange(len(arm)), arm] > 0, arm, chance.argmax(axis=1))
        assignment = one_hot(arm, step.n_arms)
        found.insert(0, Intervention(step, donor.nuisances, assignment))
        alike = [e for e in alike if np.array_equal(e.interventions[at].assignment, assignment)]
    return replace(fallback, interventions=found)


def _spent(rule: Scores, prices: Sequence[Floats]) -> Floats:
    """Return each person's part in a rule's mean cost, by weighting its followers at each stage."""
    total = np.zeros(len(rule.sample))
    for at, price in zip(rule.sample.deciding, prices, strict=False):
        each, reached = rule.interventions[at], _reached(rule, at)
        spent = each.step.put(np.nan_to_num(each.assignment) @ price, 0)
        if (followers := rule.sample.weight @ reached) > 0:
            mean = rule.sample.weight @ (reached * spent) / followers
            total += mean + reached * (spent - mean) * len(total) / followers
    return total


def _reached(rule: Scores, at: int) -> Floats:
    """Weight everyone as a follower of the rule up to a step, with zero for the unscored."""
    return np.nan_to_num(rule.clever_covariates[at - 1]) if at else rule.scored.astype(float)


def _spending(rule: Scores, prices: Sequence[Floats]) -> tuple[float, Floats]:
    """Return a rule's mean cost, and its influence curve."""
    spent, weight = _spent(rule, prices), rule.sample.weight
    mean = float(weight @ spent / len(weight))
    return mean, weight * (spent - mean)
