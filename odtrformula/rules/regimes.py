"""Turn the `rules` argument of a fit into a known rule, or a plan, for each rule at each step."""

from collections.abc import Iterator, Mapping, Sequence
from copy import copy
from typing import NoReturn

import numpy as np
import pandas as pd

from odtrformula.compiler.compile import CompiledStudy
from odtrformula.compiler.model import CompiledModel
from odtrformula.core.arrays import Bools, Label, at_arm, shown_label
from odtrformula.core.limits import MAX_EMBEDDED_REGIMES
from odtrformula.data.doubts import covariate_notes
from odtrformula.errors import (
    NotFoundError,
    OdtrError,
    at_stage,
    count,
    naming_stage,
    shorten,
    show,
    suggest,
)
from odtrformula.rules.base import Rule
from odtrformula.rules.known import StaticRule
from odtrformula.rules.plans import Plan, plan_rule
from odtrformula.rules.resolve import Known, default_label, from_text, resolve_known
from odtrformula.spec.expression import Scope
from odtrformula.spec.rules import Optimal, Static, Tree
from odtrformula.spec.stages import RegimeSpec

Resolved = dict[str, list[Known | Plan]]  # by label, for each of the study's steps


class Regime:
    """A rule for each stage. It can be passed to another fit.

    Attributes
    ----------
    stages : dict
        By treatment, in time order: the rule for those who face that decision.
    """

    def __init__(self, stages: Mapping[str, Rule]) -> None:
        self.stages = _Stages(stages)

    @classmethod
    def _of(cls, rules: Sequence[Rule], compiled: CompiledStudy) -> "Regime":
        """Make a regime from a rule at each of the study's steps, keeping only the decisions."""
        stages = {}
        for model, at in zip(compiled.decisions, compiled.study.sample.deciding, strict=True):
            stages[model.spec.treatment] = rule = copy(rules[at])
            rule._eligibility = model.eligibility
        return cls(stages)

    def __repr__(self) -> str:
        blocks = []
        for name, rule in self.stages.items():
            eligible = rule._eligibility
            whom = f", for those with {eligible.expression.text}" if eligible else ""
            blocks += [f"Stage {name}{whom}", *(f"  {line}" for line in repr(rule).splitlines())]
        return "\n".join(blocks)

    def predict(self, data: object, *, random_seed: int | None = None) -> pd.Series:
        """With one stage, its rule's arms. With more, ask each of `stages` in its turn.

        Parameters
        ----------
        data : DataFrame
            People, with at least the rule's own columns.
        random_seed : int, optional
            For a rule that randomises.

        Returns
        -------
        Series

        Examples
        --------
        >>> stage = of.Stage("Y ~ A * W1", eligible="W2 > 0")
        >>> regime = of.Model([stage], data, learners="glm").fit("W1 > 0").rules["W1 > 0"]
        >>> regime.predict({"W1": [-1, 1]}).tolist()
        [0, 1]
        """
        if len(self.stages) == 1:
            return next(iter(self.stages.values())).predict(data, random_seed=random_seed)
        raise OdtrError(
            "A later decision rests on what happens after the earlier ones, so ask for one at a "
            f"time, as in .stages[{next(iter(self.stages))!r}].predict(people)."
        )


class _Stages(dict[str, Rule]):
    """A regime's rules by treatment, which suggests the nearest name for a mistyped one."""

    def __missing__(self, name: str) -> NoReturn:
        raise NotFoundError(f"There is no stage {show([name])}. {suggest(name, self)}")


def resolve_rules(
    rules: object, compiled: CompiledStudy, scope: Scope, notes: list[str]
) -> Resolved:
    """Label the rules, and resolve each at every step. Any doubts are added to `notes`.

    Columns that a rule reads, and the model does not, get the checks that the model's covariates
    had.
    """
    resolved = {
        label: list(_resolve(label, _by_stage(label, spec, compiled), compiled, scope, notes))
        for label, spec in labelled(rules, compiled).items()
    }
    for model, *found in zip(compiled.steps, *resolved.values(), strict=True):
        sources = (rule.rule if isinstance(rule, Known) else rule.design for rule in found)
        read = dict.fromkeys(name for each in sources for name in each.columns)
        unchecked = [n for n in read if n not in (*model.covariates, model.spec.treatment)]
        doubts = covariate_notes(model.study.table, model.study.sample, unchecked)
        notes += at_stage(model.stage_name, doubts)
    return resolved


def _resolve(
    label: str, specs: list[object], compiled: CompiledStudy, scope: Scope, notes: list[str]
) -> Iterator[Known | Plan]:
    """Yield one rule's entry for each step, from its spec for each stage.

    A step that is not a decision has a single arm, which every rule gives.
    """
    sample = compiled.study.sample
    on_path = np.ones(len(sample), dtype=bool)
    for model, step in zip(compiled.steps, sample.steps, strict=True):
        if step.kind != "decision":
            yield Known(StaticRule(model.study.arms, 0), np.ones((len(step.rows), 1)))
            continue
        spec, rows = specs[step.stage], step.rows
        found: list[str] = []
        with naming_stage(model.stage_name):
            spec = from_text(spec, model.study) if isinstance(spec, str) else spec
            rule: Known | Plan
            if isinstance(spec, Optimal | Tree):
                _check_budget(label, spec, len(specs))
                has_later_costs = any(getattr(each, "cost", 0) for each in specs[step.stage + 1 :])
                rule = plan_rule(label, spec, model, scope, not has_later_costs)
                found += rule.notes
            else:
                rule = resolve_known(label, spec, model, scope, found, on_path[rows])
                on_path[rows] &= at_arm(rule.assignment, step.arm[rows]) > 0
        notes += at_stage(model.stage_name, found)
        yield rule


def _check_budget(label: str, spec: Optimal | Tree, n_stages: int) -> None:
    if n_stages > 1 and getattr(spec, "budget", None) is not None:
        raise OdtrError(
            f"The rule {shorten(label)!r} has a budget, which cannot be met stage by stage: "
            "earlier decisions change who needs the later ones. Give a cost= instead, and raise "
            "it until the shares are low enough."
        )


def _by_stage(label: str, spec: object, compiled: CompiledStudy) -> list[object]:
    """Return a rule's spec for each stage. Anything but a regime applies at every stage."""
    names = [model.spec.treatment for model in compiled.decisions]
    where = f"The rule {shorten(label)!r}"
    if isinstance(spec, Regime):
        if list(spec.stages) != names:
            raise OdtrError(
                f"{where} was made for the stages {show(spec.stages)}, and this model has "
                f"{show(names)}. Choose from its .stages, and join those with regime()."
            )
        return list(spec.stages.values())
    if isinstance(spec, RegimeSpec):
        if len(spec.rules) != len(names):
            raise OdtrError(
                f"{where} has {count(len(spec.rules), 'rule')}, but the model has "
                f"{count(len(names), 'stage')}, {show(names)}. Give regime() one for each."
            )
        return list(spec.rules)
    if compiled.is_staged and isinstance(spec, list | tuple) and len(spec) == len(names):
        raise OdtrError(f"{where} is a list. For one rule at each stage, use regime().")
    return [spec] * len(names)


def labelled(rules: object, compiled: CompiledStudy) -> dict[str, object]:
    """Read `rules` as a dict from a label to a spec, whichever form the user gave it in."""
    if rules is None:
        pairs = [("optimal", "optimal"), *_default_statics(compiled).items()]
    elif isinstance(rules, Mapping):
        pairs = [(str(label), spec) for label, spec in rules.items()]
    else:
        specs = rules if isinstance(rules, list | tuple) else [rules]
        pairs = [(default_label(spec, at), spec) for at, spec in enumerate(specs, 1)]
    if not pairs:
        raise OdtrError("rules is empty. Give at least one, such as 'all', or leave it out.")
    labels = pd.Index([label for label, _ in pairs])
    if labels.has_duplicates:
        raise OdtrError(
            f"Two rules have the label {show(labels[labels.duplicated()].unique())}. Pass a dict "
            "from a label of your own to each rule."
        )
    return dict(pairs)


def _default_statics(compiled: CompiledStudy) -> dict[str, object]:
    """Return the static rules that a fit compares with when the user names no rules."""
    arms = [model.study.arms.labels for model in compiled.decisions]

    def throughout(*labels: Label) -> RegimeSpec:
        return RegimeSpec(tuple(map(Static, labels)))

    controls, actives, *_ = zip(*arms, strict=False)
    # The labels "all" and "none" would mislead if the opposite arm were itself called that.
    misleads = any(str(label).casefold() == "all" for label in controls)
    misleads |= any(str(label).casefold() == "none" for label in actives)
    if not misleads and all(len(each) == 2 for each in arms):
        return {"all": throughout(*actives), "none": throughout(*controls)}
    shared = [label for label in arms[0] if all(label in each for each in arms)]
    if len(shared) > 1:
        return {str(label): throughout(*[label] * len(arms)) for label in shared}
    return {"none": throughout(*controls)}


def embedded_regimes(compiled: CompiledStudy) -> dict[str, RegimeSpec]:
    """List every sequence of arms that someone could have been given, with one for each stage."""
    sample = compiled.study.sample
    decisions = (sample.steps[at] for at in sample.deciding)
    # Each sequence so far: its words, its arms, and who followed it.
    paths: list[tuple[list[str], list[Label], Bools]] = [([], [], np.ones(len(sample), bool))]
    for model, decision in zip(compiled.decisions, decisions, strict=True):
        labels, longer = model.study.arms.labels, []
        for words, arms, followers in paths:
            with naming_stage(model.stage_name):
                options = _options(model, followers[decision.rows])
            if not options:  # nobody on this path faces the decision
                longer.append((words, [*arms, labels[0]], followers))
            for arm in options:
                word = f"{model.spec.treatment}={shown_label(labels[arm])}"
                kept = ~decision.at_risk | (decision.arm == arm)
                longer.append(([*words, word], [*arms, labels[arm]], followers & kept))
        paths = longer
        if len(paths) > MAX_EMBEDDED_REGIMES:
            raise OdtrError(
                f"There are over {MAX_EMBEDDED_REGIMES} embedded regimes, which is the limit, and "
                "each would have few followers. Write those that matter with regime()."
            )
    return {", ".join(words): RegimeSpec(tuple(map(Static, arms))) for words, arms, _ in paths}


def _options(model: CompiledModel, followers: Bools) -> list[int]:
    """List the arms open to these people: by the design if that is known, or else as given."""
    if model.known_propensity is None or not followers.any():
        return np.unique(model.study.sample.decision.arm[followers]).tolist()
    is_open = model.known_propensity[followers] > 0
    if (is_open != is_open[0]).any():
        raise OdtrError(
            "People with the same earlier treatments had different arms open to them, so one arm "
            "cannot be given to them all. Make each set of options a Stage, with its own column "
            "and eligible=, or write the regimes with regime()."
        )
    return np.flatnonzero(is_open[0]).tolist()
