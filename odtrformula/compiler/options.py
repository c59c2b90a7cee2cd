"""The arguments of `Model`, and the checks on them that need no data."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from odtrformula.core.arrays import Label
from odtrformula.core.checks import check_number
from odtrformula.core.follow_up import Measure
from odtrformula.core.limits import MAX_STAGES
from odtrformula.core.outcome import Family
from odtrformula.data.labels import ArmLabels
from odtrformula.errors import OdtrError, check_choice
from odtrformula.learners.catalog import PRESETS, canonical
from odtrformula.learners.regression.family import GLMFamily
from odtrformula.spec.formula import split_formula
from odtrformula.spec.stages import Stage
from odtrformula.spec.survival import SurvivalSpec, read_survival


@dataclass(frozen=True)
class ModelSpec:
    """The arguments of `Model`, except the data. With stages, each has a spec of its own."""

    formula: Any  # text, or a list of stages
    treatment: str
    control: Label
    better: str | None
    family: Family | None  # the kind of outcome
    glm_family: GLMFamily | None  # where statsmodels fits the outcome's GLMs
    propensity: Any
    learners: object
    propensity_learners: object
    propensity_bound: float
    missing: str
    missingness: str | None
    weights: str | None
    cluster: str | None
    horizon: float | None
    measure: Measure | None
    cause: Label
    censoring: str | None
    periods: object
    labels: Mapping[str, str]
    arm_labels: ArmLabels
    eligible: str | None = None  # only a stage has this, or the next
    at: Any = None

    @property
    def direction(self) -> str:
        return self.better or "higher"

    @property
    def preset(self) -> str:
        """What the other libraries follow: `learners` if it is "glm" or the paper's, or "auto"."""
        name = canonical(self.learners) if isinstance(self.learners, str) else ""
        return name if name in ("glm", "univariate", *PRESETS) else "auto"

    @property
    def probability_learners(self) -> object:
        """The library for the propensity, and for the chance of being seen or uncensored."""
        if self.propensity_learners is not None:
            return self.propensity_learners
        return "auto" if self.preset == "auto" else "glm"


def check_options(spec: ModelSpec) -> None:
    check_choice("better", "higher" if spec.better is None else spec.better, ("higher", "lower"))
    check_choice("missing", spec.missing, ("raise", "drop", "model"))
    check_number("propensity_bound", spec.propensity_bound, 0, 0.5, "a small probability")
    if spec.missingness is not None and spec.missing != "model":
        raise OdtrError(
            "missingness= is used only with missing='model'. Pass that too or, for a censored "
            "time, give censoring= in its place."
        )


def outcome_text(formula: object) -> str:
    """The left side of a formula, or of the first stage's; blank if there is none to read."""
    first = formula[0] if isinstance(formula, list | tuple) and formula else formula
    text = getattr(first, "formula", first)
    return split_formula(text, "")[0] if isinstance(text, str) and "~" in text else ""


def stage_specs(spec: ModelSpec) -> list[ModelSpec]:
    """A spec for each stage, in which the stage's own options replace the model's."""
    stages = [spec.formula] if isinstance(spec.formula, Stage) else spec.formula
    if not isinstance(stages, list | tuple):
        return [spec]
    if not all(isinstance(each, Stage) for each in stages):
        raise OdtrError(
            "A list of formulas does not say which treatment each is for. Wrap each in Stage, as "
            "in Stage('Y ~ A1 * W', treatment='A1')."
        )
    if not 1 <= len(stages) <= MAX_STAGES:
        raise OdtrError(
            f"The model has {len(stages):,} stages, but there must be from 1 to the limit of "
            f"{MAX_STAGES}. Join visits into longer stages."
        )
    return [replace(spec, **each._given) for each in stages]


def survival_options(spec: ModelSpec, is_censored: bool) -> SurvivalSpec | None:
    """The options for a censored time, which any other outcome must leave out."""
    arguments = spec.horizon, spec.measure, spec.cause, spec.censoring, spec.periods
    if (survival := read_survival(is_censored, *arguments)) is None:
        return None
    if spec.better is None:
        delays, hastens = ("lower", "higher") if survival.measure == "risk" else ("higher", "lower")
        raise OdtrError(
            f"A censored time needs better=. With measure={survival.measure!r}, give {delays!r} "
            f"to delay the event, as for death, or {hastens!r} to hasten it, as for recovery."
        )
    if spec.family is not None:
        raise OdtrError("family= has no meaning for a censored time. Choose measure= instead.")
    if spec.missingness is not None:
        raise OdtrError("missingness= has no meaning for a censored time. Use censoring=.")
    return survival
