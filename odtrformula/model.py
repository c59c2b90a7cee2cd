"""The `Model` class, at which every analysis starts.

Building a model calls `compile_study`, which checks the data and turns the study into steps.
`Model.fit` calls `analyse_copies`, which runs `analysis.analyse` on each imputation and pools them.
"""

import html
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from odtrformula.analysis.imputations import analyse_copies, check_copies, read_copies
from odtrformula.analysis.request import read_request
from odtrformula.compiler.cohort import CompiledCohort, compile_cohort
from odtrformula.compiler.compile import CompiledStudy, compile_study
from odtrformula.compiler.options import ModelSpec, outcome_text
from odtrformula.core.arrays import shown_label
from odtrformula.core.follow_up import Measure
from odtrformula.data.labels import read_labels
from odtrformula.data.people import repeated_people_notes
from odtrformula.errors import OdtrError, once_for_all_stages, warn
from odtrformula.estimators.registry import Targeting, Variance
from odtrformula.learners.regression.family import read_family
from odtrformula.reporting.baseline import baseline_table
from odtrformula.reporting.model_facts import printed_model
from odtrformula.reporting.table import PublicationTable
from odtrformula.result import Result
from odtrformula.rules.regimes import embedded_regimes
from odtrformula.spec.cohort import Cohort
from odtrformula.spec.expression import caller_scope
from odtrformula.spec.stages import Stage


class Model:
    """An outcome regression and a study, ready to learn and value treatment rules.

    Building it checks and compiles. It fits nothing and never changes `data`.

    Parameters
    ----------
    formula : str or list of Stage
        The outcome regression, such as ``"Y ~ A * (W1 + W2)"``, or the event's hazard, as in
        ``"Surv(time, status) ~ A * W"``. A formula is code, as in R. For a sequence of decisions,
        the stages in time order, which may have a censored time as their outcome too.
    data : DataFrame, object with ``to_pandas()``, path or Cohort
        One row per person. A list of them is taken as multiple imputations, and so is one table
        of imputations that mice, SAS, SPSS or Stata has stacked. For a treatment that is chosen
        again in every period, a `Cohort`, which has one row for each person and period.
    treatment : str
        The treatment column, with two or more arms.
    control : optional
        The reference arm. Inferred only from 0, -1 (against 1), False, "no" or "false", or from
        "N" against "Y" and "F" against "T".
    better : {"higher", "lower"}, optional
        Which way learned rules push the outcome; by default higher. Values stay on its own scale.
        For a censored time it is required, and is said of the `measure`.
    family : str or statsmodels family, optional
        The family of the outcome's GLMs: "binomial", "gaussian", "poisson", "quasipoisson",
        "gamma" (with the inverse link, as in R), or an object such as
        ``sm.families.Gamma(sm.families.links.Log())``. By default binomial for a 0/1, boolean or
        no/yes outcome, and otherwise Gaussian. Values stay on the outcome's own scale.
    propensity : str, float or mapping, optional
        A formula, by default the main terms of the covariates. Or, where it is known, the
        probability of the arm that is not the control as a number or a column, or a mapping
        from arm to either. In a `Cohort` the default also reads the last period's treatment.
    learners, propensity_learners : str, list or dict
        A preset ("auto", "glm", "univariate", "moderate", "aggressive"), or learner names,
        formulas, scikit-learn estimators and (formula, estimator) pairs. The second library
        also serves missingness and censoring. By default it is "glm" if the first is "glm" or one
        of the paper's presets, and otherwise "auto".
    propensity_bound : float
        The floor on estimated probabilities.
    missing : {"raise", "drop", "model"}
        "model" fills covariates, adds indicators, and weights for missing outcomes and dropout.
    missingness : str, optional
        A one-sided formula for the chance that the outcome is seen. By default, the treatment
        and the main terms of the covariates.
    weights, cluster : str, optional
        Columns of sampling weights, and of independent units.
    horizon : float, optional
        Required for a censored time, in its units: the time up to which rules are compared.
        For a `Cohort` with numbered periods, it is the number of periods.
    measure : {"risk", "survival", "rmst"}, optional
        The risk by the horizon (the default), one minus that, or the mean time free of the event.
    cause : optional
        Which status is the event, where others compete with it. Censoring is then 0.
    censoring : str, optional
        A one-sided formula for the hazard of censoring, by default as for `missingness`. A `Stage`
        can have its own.
    periods : int or list of float, optional
        How many equal periods to cut time into, or their edges. With one decision, times are then
        rounded to them. By default times stay exact, and only the learners work on periods.
    labels : dict, optional
        Words to show in printing, tables and plots. A column takes a text, as in
        ``{"wt": "Weight, kg"}``, and a treatment may take words for its arms, as in
        ``{"trt": {1: "standard", 2: "test"}}``. A censored outcome's text, such as
        ``"Surv(time, status)"``, takes the name of its event. By default a data file's own labels
        are used. Formulas, rules and `control` still use the names and values in the data.

    Examples
    --------
    >>> import numpy as np, pandas as pd, odtrformula as of
    >>> rng = np.random.default_rng(0)
    >>> data = pd.DataFrame({"W": rng.normal(size=400), "A": rng.integers(2, size=400)})
    >>> data["Y"] = data.A * data.W + rng.normal(size=400)
    >>> fit = of.Model("Y ~ A * W", data, learners="glm").fit(random_seed=1)
    >>> fit.rules["optimal"].predict(pd.DataFrame({"W": [-2, 2]})).tolist()
    [0, 1]
    """

    def __init__(
        self,
        formula: str | Sequence[Stage],
        data: Any,
        *,
        treatment: str = "A",
        control: Any = None,
        better: str | None = None,
        family: Any = None,
        propensity: Any = None,
        learners: Any = "auto",
        propensity_learners: Any = None,
        propensity_bound: float = 0.01,
        missing: str = "raise",
        missingness: str | None = None,
        weights: str | None = None,
        cluster: str | None = None,
        horizon: float | None = None,
        measure: Measure | None = None,
        cause: Any = None,
        censoring: str | None = None,
        periods: int | Sequence[float] | None = None,
        labels: Mapping[str, str] | None = None,
    ) -> None:
        if isinstance(data, str) and not isinstance(formula, str | list | tuple | Stage):
            raise OdtrError("The formula comes first, then the data: Model('Y ~ A * W', data).")
        kind, glm_family = read_family(family)
        spec = ModelSpec(
            formula=formula,
            treatment=treatment,
            control=control,
            better=better,
            family=kind,
            glm_family=glm_family,
            propensity=propensity,
            learners=learners,
            propensity_learners=propensity_learners,
            propensity_bound=propensity_bound,
            missing=missing,
            missingness=missingness,
            weights=weights,
            cluster=cluster,
            horizon=horizon,
            measure=measure,
            cause=cause,
            censoring=censoring,
            periods=periods,
            labels={},
            arm_labels={},
        )
        # There is one copy of the data for each imputation, and each is compiled on its own.
        cohort = data if isinstance(data, Cohort) else None
        frames, notes = read_copies(cohort.data if cohort else data, named=f"{formula} {cluster}")
        scope = caller_scope()
        of_columns, of_arms = read_labels(labels, frames[0], outcome_text(formula))
        spec = replace(spec, labels=of_columns, arm_labels=of_arms)
        for frame in frames:
            frame.attrs = {}  # pandas would copy them at every step
        self._copies: list[CompiledStudy]
        if cohort is None:
            self._copies = [compile_study(spec, frame, scope) for frame in frames]
            notes += _about_repeated_people(self._copies[0])
        elif len(frames) == 1:
            self._copies = [compile_cohort(spec, cohort, frames[0], scope)]
        else:
            raise OdtrError(
                "A Cohort takes one data set, and not several imputations. Fit each one, and pool "
                "their estimates and standard errors by Rubin's rules."
            )
        self._compiled = self._copies[0]
        self._arm_labels = self._compiled.arm_labels  # reading them checks them
        study = self._compiled.study
        notes += check_copies(self._copies)
        study.notes[:] = once_for_all_stages(notes, self._compiled.stage_labels)
        warn(study.notes)

    def fit(
        self,
        rules: Any = None,
        *,
        estimators: Any = None,
        folds: Any = 10,
        targeting: Targeting | None = None,
        variance: Variance = "corrected",
        repeats: int | str = "auto",
        ci_prob: float = 0.95,
        random_seed: int | None = None,
        n_jobs: int = 1,
        progressbar: bool | None = None,
    ) -> Result:
        """Learn the rules that need learning, and estimate the value of each.

        Parameters
        ----------
        rules : spec, list or dict, optional
            One rule, a list (each labelled by its text), or a dict from label to rule. By
            default "optimal", "all" and "none"; with more arms, "optimal" and each arm. With
            stages, each is a `regime`, or one rule to apply at every stage. In a `Cohort`, each
            rule applies in every period, and may be a `start`.
        estimators : str or list of str, optional
            From "gcomp", "iptw", "iptw_dr", "tmle", "cv_tmle" (together the default) and "online".
        folds : int, str or array
            A count, a column's name, or a label for each row. A `Cohort` takes a count, or a column
            with one label for each person.
        targeting : {"fold", "pooled"}, optional
            Whether CV-TMLE fits an intercept in each fold, or one for all. By default "fold", but
            "pooled" with weights, clusters, poor overlap, or few followers or events in a fold.
        variance : {"corrected", "paper"}
            "corrected" adds the covariance between folds to a learned rule's CV-TMLE variance, and
            gives a probability Wilson's score interval. "paper" has neither, and keeps Wald's.
        repeats : int or "auto"
            How many partitions to average over. "auto" is 1 where nothing is learned or the folds
            are given; otherwise 10, falling to 1 as the work grows. For a `Cohort` it is 1.
        ci_prob : float
            The intervals' probability.
        random_seed : int, optional
            Without one, a seed is drawn and recorded in ``result.dataset.attrs``.
        n_jobs : int
            Jobs to run at once, or -1 for all cores. Results do not depend on it.
        progressbar : bool, optional
            By default shown on long work in a terminal or notebook.

        Returns
        -------
        Result

        Examples
        --------
        >>> model.fit(["W3 > 0", "none"], random_seed=1)["rule"].values.tolist()
        ['W3 > 0', 'none']
        """
        request = read_request(
            estimators,
            folds,
            targeting,
            variance,
            repeats,
            ci_prob,
            random_seed,
            n_jobs,
            progressbar,
        )
        if isinstance(self._compiled, CompiledCohort):
            self._compiled.check_folds(folds)
        analysis = analyse_copies(self._copies, rules, request, caller_scope())
        return Result._from_fit(analysis)

    def embedded_regimes(self) -> dict[str, Any]:
        """Every sequence of arms that the study offered, as rules for `fit`.

        Returns
        -------
        dict
            From a label such as "A1=0, A2=1" to its regime. A later arm is for those who are
            eligible. Where the options depend on earlier arms, so do the regimes.

        Examples
        --------
        >>> first = of.Stage("Y ~ A1 * W1", treatment="A1")
        >>> second = of.Stage("Y ~ A1 * A2", treatment="A2", eligible="R == 0")
        >>> trial = simulate.scenario("smart").sample(300, random_seed=1)
        >>> list(of.Model([first, second], trial).embedded_regimes())
        ['A1=0, A2=0', 'A1=0, A2=1', 'A1=1, A2=0', 'A1=1, A2=1']
        """
        if isinstance(self._compiled, CompiledCohort):
            raise OdtrError(
                "A cohort has one rule for all periods, so it has no embedded regimes. Compare "
                "rules such as 'all', 'none' and start('month >= 6')."
            )
        return dict(embedded_regimes(self._compiled))

    def describe(self) -> PublicationTable:
        """The outcome, or events and follow-up, and the covariates, by arm at the first decision.

        Returns
        -------
        PublicationTable

        Examples
        --------
        >>> model.describe().to_pandas().columns.tolist()
        ['Characteristic', 'A = 0', 'A = 1', 'Std. difference']
        """
        model = self._compiled.baseline
        arms, sample, words = model.study.arms, model.study.sample, model.spec.labels
        outcome = words.get(sample.outcome.label, sample.outcome.label)
        treatment = words.get(arms.column, arms.column)
        shown = self._arm_labels.get(arms.column) or [str(shown_label(a)) for a in arms.labels]
        whole, is_imputed = self._compiled.study, len(self._copies) > 1
        described = outcome, treatment, shown, model.baseline()
        return baseline_table(sample, whole.sample, *described, is_imputed, whole.n_incomplete)

    def __repr__(self) -> str:
        return printed_model(self._compiled, len(self._copies))

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"


def _about_repeated_people(compiled: CompiledStudy) -> list[str]:
    study, roles = compiled.study, compiled.study.roles
    covariates = [name for step in compiled.steps for name in step.covariates]
    return repeated_people_notes(
        study.table, roles.outcome_columns, roles.treatment, covariates, roles.cluster
    )
