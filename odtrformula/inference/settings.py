"""The record of how a result was made, kept in the dataset as JSON text."""

import functools
import json
import platform
import re
from dataclasses import dataclass, field, fields
from importlib import metadata
from typing import Any, Literal, Self

import numpy as np

from odtrformula.core.arrays import Label
from odtrformula.core.follow_up import Endpoint
from odtrformula.core.outcome import Family
from odtrformula.estimators.registry import Targeting, Variance
from odtrformula.rules.known import EVERYONE_GETS
from odtrformula.rules.outline import Outline
from odtrformula.spec.rules import Optimal, Tree

_PACKAGES = (
    "odtrformula",
    "formulaic",
    "numba",
    "numpy",
    "pandas",
    "scikit-learn",
    "scipy",
    "statsmodels",
    "xarray",
)


@dataclass(frozen=True)
class RegressionRecord:
    """A regression's formula, and the names of its learners."""

    formula: str
    learners: list[str]


@dataclass(frozen=True)
class RuleRecord:
    """What a rule is, how it was learned, and what was found about it.

    Every rule has the first three fields. The others are written only where they apply.
    """

    kind: Literal["known", "observed", "optimal", "tree", "regime"]  # a regime has a learned stage
    text: str
    columns: list[str]
    tree: Outline | None = None
    formula: str = ""
    learners: list[str] = field(default_factory=list)
    metalearner: str = "blip"
    risk: str = "mse"
    pseudo_outcome: str = "cross_fit"
    depth: int = 0
    cost: float | dict[str, float] = 0
    budget: float | None = None
    min_propensity: float | None = None
    denoised: bool | None = None  # by the default library; see policies.noise
    agreement: float | None = None  # between two of its fold-specific versions
    equations: list[str] | None = None  # where it is one regression
    mimic: Outline | None = None  # otherwise, a tree that comes near it
    mimic_agreement: float | None = None

    @property
    def is_learned(self) -> bool:
        return self.kind in _OPTIONS

    def written(self) -> dict[str, object]:
        """Give the fields that go into the JSON text."""
        found = [name for name in _FINDINGS if getattr(self, name) is not None]
        names = ("kind", "text", "columns", *_OPTIONS.get(self.kind, ()), *found)
        return {name: getattr(self, name) for name in names}


# The fields that are written for each kind of learned rule, and those written only if they are set.
_OPTIONS: dict[str, list[str]] = {
    "optimal": [each.name for each in fields(Optimal)],
    "tree": [each.name for each in fields(Tree)],
    "regime": [],
}
_FINDINGS = ("tree", "denoised", "agreement", "equations", "mimic", "mimic_agreement")


@dataclass(frozen=True)
class StageRecord:
    """How one decision was modelled, and what each rule does at it."""

    formula: str
    treatment: str
    arms: list[str]
    outcome_model: RegressionRecord | None
    propensity_model: RegressionRecord | None
    known_propensity: str | None
    missingness_model: RegressionRecord | None
    rules: dict[str, RuleRecord]
    eligible: str | None
    history: list[str]
    # With a censored time: a later decision's time or its column, and the hazard of censoring.
    at: str | float | None = None
    censoring_model: RegressionRecord | None = None

    def as_settings(self) -> dict[str, Any]:
        """Give the fields that a plain study keeps directly in its `Settings`."""
        return {name: getattr(self, name) for name in _STAGE_FIELDS}

    def static_arm(self, label: str) -> int | None:
        """Find the arm that a rule was written to give everyone at this stage, if there is one."""
        for code, arm in enumerate(self.arms):
            if self.rules[label].text in (f"{EVERYONE_GETS} {a}" for a in (_whole(arm), repr(arm))):
                return code
        return None


def _whole(arm: str) -> str:
    """Write an arm that was stored as 1.0 as 1."""
    return re.sub(r"^(-?\d+)\.0$", r"\1", arm)


_ONLY_OF_A_STAGE = ("eligible", "history", "at")
_STAGE_FIELDS = [each.name for each in fields(StageRecord) if each.name not in _ONLY_OF_A_STAGE]


@dataclass(frozen=True)
class CohortRecord:
    """How a cohort's rows were read, and at which times its curves were fitted."""

    id: str
    period: str  # the column that holds each row's period
    periods: list[Label]  # their labels, which the dataset's `stage` dimension has too
    reading: str
    absorbing: bool
    pooled: bool
    carry_forward: int
    n_rows: int  # person-periods
    # For each stored set of risks under the rules, the number of periods that it covers.
    curve_periods: list[int]


@dataclass(frozen=True, kw_only=True)
class Settings:
    """How a result was made. The fields and their order are part of the saved format.

    A plain study keeps its one decision's formula, regressions and rules directly in these fields.
    A study with stages keeps them in `stages`. Its `formula`, `treatment`, `arms` and `rules` then
    cover all the stages, and its regressions here are None. `decisions` reads either kind.

    A field that older files lack must have a default.
    """

    formula: str
    outcome: str
    outcome_columns: list[str]
    treatment: str
    arms: list[str]
    better: str
    family: Family  # the kind of outcome; see also glm_family
    outcome_model: RegressionRecord | None = None
    propensity_model: RegressionRecord | None = None
    known_propensity: str | None = None
    missingness_model: RegressionRecord | None = None
    propensity_bound: float
    missing: str
    rows_dropped: int
    weights: str | None
    cluster: str | None
    n_folds: int
    folds_drawn: bool
    targeting: Targeting
    rules: dict[str, RuleRecord]
    covariate_levels: dict[str, list[Label] | None]
    warnings: list[str]
    versions: dict[str, str]
    rows_without_weight: int = 0
    outcome_range: list[float] | None = None
    # Whether degrees of freedom count unused clusters, as those of the oldest files' values do.
    counts_every_cluster: bool = True
    subgroup_sizes: dict[str, int] = field(default_factory=dict)
    variance: Variance = "paper"
    repeats: int = 1
    endpoint: Endpoint | None = None  # of a censored time
    censoring_model: RegressionRecord | None = None
    stages: list[StageRecord] = field(default_factory=list)  # none in a plain study
    labels: dict[str, str] = field(default_factory=dict)  # words for columns
    imputations: int = 1
    imputed: list[str] = field(default_factory=list)  # the columns that differ between them
    subgroup_column: str | None = None
    pairs: dict[str, list[str]] = field(default_factory=dict)  # the two rules of each contrast
    glm_family: str | None = None  # in words, where statsmodels fitted the outcome's GLMs

    # A cohort's periods share one formula and one set of rules, which the fields above describe.
    cohort: CohortRecord | None = None
    # The words for the arms of each treatment that the user labelled, control first.
    arm_labels: dict[str, list[str]] = field(default_factory=dict)

    @property
    def stage_labels(self) -> list[Label]:
        """The labels of the dataset's `stage` dimension. A plain study has none."""
        return self.cohort.periods if self.cohort else [each.treatment for each in self.stages]

    @property
    def period_words(self) -> str:
        """The name of what a cohort's `stage_labels` count, such as "month"."""
        assert self.cohort is not None
        return self.endpoint.time if self.endpoint else self.words(self.cohort.period)

    @property
    def curve_periods(self) -> list[int]:
        """For each point on a curve, the number of periods before it. A cohort has only a few."""
        last = len(self.endpoint.ends) if self.endpoint else 0
        return sorted({*(self.cohort.curve_periods if self.cohort else range(1, last)), last})

    @property
    def curve_times(self) -> list[float]:
        return [self.endpoint.ends[n - 1] for n in self.curve_periods] if self.endpoint else []

    @property
    def decisions(self) -> list[StageRecord]:
        """A record for each stage. A plain study's is made from its own fields."""
        if self.stages:
            return self.stages
        own = {name: getattr(self, name) for name in _STAGE_FIELDS}
        record = StageRecord(**own, eligible=None, history=list(self.covariate_levels))
        return [record] * (len(self.cohort.periods) if self.cohort else 1)

    def arm_places(self, stage: int) -> list[int]:
        """Find a stage's own arms among those of the whole study."""
        return [self.arms.index(arm) for arm in self.decisions[stage].arms]

    def words(self, column: str) -> str:
        """Give the user's label for a column, or else its name."""
        return self.labels.get(column, column)

    def arm_names(self, stage: int = 0) -> list[str]:
        """Give the user's words for a stage's arms, or else their values, control first."""
        record = self.decisions[stage]
        return self.arm_labels.get(record.treatment) or list(map(_whole, record.arms))

    @property
    def treatment_words(self) -> str:
        return ", ".join(dict.fromkeys(self.words(each.treatment) for each in self.decisions))

    @property
    def is_binary(self) -> bool:
        return self.family == "binomial"

    @property
    def sign(self) -> int:
        """The factor that turns the outcome so that higher is better."""
        return 1 if self.better == "higher" else -1

    def to_json(self) -> str:
        return json.dumps(vars(self), default=_plain)

    @classmethod
    def from_json(cls, text: str) -> Self:
        record = _with_records(json.loads(text))
        record["endpoint"] = record.get("endpoint") and Endpoint(**record["endpoint"])
        record["stages"] = [StageRecord(**_with_records(e)) for e in record.get("stages", ())]
        record["cohort"] = record.get("cohort") and CohortRecord(**record["cohort"])
        return cls(**record)


def _with_records(plain: dict[str, Any]) -> dict[str, Any]:
    """Turn the regressions and rules of a study, or of a stage, from JSON back into records."""
    models = {k: v and RegressionRecord(**v) for k, v in plain.items() if k.endswith("_model")}
    rules = {label: RuleRecord(**rule) for label, rule in plain["rules"].items()}
    return plain | models | {"rules": rules}


def _plain(value: object) -> object:
    """Turn a value that `json` cannot write into one that it can."""
    if isinstance(value, RuleRecord):
        return value.written()
    if isinstance(value, RegressionRecord | Endpoint | StageRecord | CohortRecord):
        return vars(value)
    return value.item() if isinstance(value, np.generic) else str(value)


@functools.cache
def versions() -> dict[str, str]:
    """Look up the versions of Python and of the packages that can affect a result."""
    found = {"python": platform.python_version()}
    for package in _PACKAGES:
        try:
            found[package] = metadata.version(package)
        except metadata.PackageNotFoundError:
            found[package] = "unknown"
    return found
