"""What a printed model says."""

import textwrap

from odtrformula.compiler.cohort import CompiledCohort
from odtrformula.compiler.compile import CompiledStudy
from odtrformula.compiler.model import CompiledModel
from odtrformula.core.follow_up import CENSORED, COMPETING, EVENT, ONWARD, FollowUp
from odtrformula.core.outcome import TimeToEvent
from odtrformula.crossfit.candidates import Role
from odtrformula.data.columns import is_categorical
from odtrformula.errors import count, shorten, show
from odtrformula.reporting.display import aim, with_remarks
from odtrformula.reporting.periods import exits

Facts = dict[str, str]


def printed_model(compiled: CompiledStudy, n_imputations: int) -> str:
    study, (before, after) = compiled.study, _about_study(compiled)
    if n_imputations > 1:
        after["Imputations"] = f"{n_imputations}; counts are those of the first"
    if isinstance(compiled, CompiledCohort):
        blocks = [_about_cohort(compiled, before) | after]
    elif compiled.is_staged:
        blocks = [
            before | after,
            *(_about_stage(compiled, at) for at in range(len(compiled.decisions))),
        ]
    else:
        model = compiled.decisions[0]
        blocks = [{"Formula": model.spec.formula} | before | _about_fits(model) | after]
    if isinstance(study.sample.outcome, TimeToEvent) and not study.sample.is_cohort:
        blocks[0] |= _follow_up_facts(study.sample.outcome.follow_up, compiled.spec.direction)
    width = max(len(name) for facts in blocks for name in facts) + 2
    return "\n\n".join(
        "\n".join(
            textwrap.fill(
                f"{name:<{width}}{shorten(fact, 1_500)}", 100, subsequent_indent=" " * width
            )
            for name, fact in facts.items()
        )
        for facts in blocks
    )


def _about_study(compiled: CompiledStudy) -> tuple[Facts, Facts]:
    """The rows and the outcome; and the sampling."""
    study, spec, outcome = compiled.study, compiled.spec, compiled.study.sample.outcome
    rows = f"{len(study.sample):,}"
    if study.n_incomplete:
        rows += f" ({study.n_incomplete:,} dropped for missing values)"
    if study.weightless.size:
        rows += f" ({len(study.weightless):,} of weight 0 left out)"
    if (unseen := int((~outcome.seen).sum())) and not (study.sample.is_cohort or outcome.endpoint):
        rows += f" ({count(unseen, 'outcome')} missing)"
    text = f"{outcome.label} ({compiled.glm_family or outcome.family}; {spec.direction} is better)"
    source = study.table[study.roles.outcome.columns[0]]
    is_coded = outcome.is_binary and not (study.sample.is_cohort or outcome.endpoint)
    if is_coded and is_categorical(source):
        text += "".join(f"; {y} for {show(source[outcome.values == y].unique())}" for y in (1, 0))
    sampling = {} if spec.weights is None else {"Weights": spec.weights}
    if study.cluster_labels is not None:
        sampling["Clusters"] = f"{spec.cluster} ({len(study.cluster_labels):,})"
    return {"Rows": rows, "Outcome": text}, sampling


def _about_cohort(cohort: CompiledCohort, about: Facts) -> Facts:
    """Say how the rows were read as periods, how follow-up ended, and what the periods share."""
    sample, options, fits = cohort.study.sample, cohort.options, _about_fits(cohort.pooled)
    facts = {
        "Formula": cohort.spec.formula,
        "People": f"{about['Rows']}, named by {options.id}",
        "Person-periods": f"{len(cohort.has_choice):,}",
        "Outcome": about["Outcome"],
        "Periods": cohort.periods.reading,
    }
    left = [f"{name.lower()}: {each.sum():,}" for name, each in exits(sample).items()]
    facts["By the horizon"] = "; ".join(left).replace(" its ", " a period's ")
    if isinstance(sample.outcome, TimeToEvent):
        facts["Outcome"] = _follow_up_facts(sample.outcome.follow_up, cohort.spec.direction)[
            "Outcome"
        ]
        if reading := sample.outcome.endpoint.reading:
            facts["Status"] = reading
    if options.carry_forward:
        facts["Gaps"] = f"a last value fills up to {count(options.carry_forward, 'period')}"
    course = "continues once started" if options.absorbing else "may change in any period"
    fits["Treatment"] += f", in person-periods; it {course}"
    rule_learners = fits.pop("Rule learners")
    if regression := cohort.as_given.regressions.get("missingness"):
        fits["Censoring"] = f"~ {regression.design}"
        fits["Censoring learners"] = ", ".join(regression.library.names)
    how = "once over all periods" if options.pooled else "likewise"
    fits["Pooling"] = f"the outcome is fitted period by period, and the probabilities {how}"
    facts |= fits | {"Rule learners": rule_learners}
    return {name: cohort.past.readable(fact) for name, fact in facts.items()}


def _about_stage(compiled: CompiledStudy, stage: int) -> Facts:
    model, sample = compiled.decisions[stage], compiled.study.sample
    n_entered = int(sample.entered[stage].sum())
    people = [f"{len(model.study.sample):,} face it"]
    steps = [step for step in sample.steps if step.stage == stage]
    n_left = sum(int(step.lost.sum()) for step in steps if step.kind == "staying")
    if model.eligibility is not None:
        people[0] += f" ({model.eligibility.expression.text})"
        people.append(f"{n_entered - n_left - len(model.study.sample):,} are not eligible")
    if n_left:
        people.append(f"{n_left:,} left before it")
    if n_entered < len(sample):
        absent = "never came to it" if sample.outcome.endpoint else "had dropped out"
        people.append(f"{len(sample) - n_entered:,} {absent}")
    facts = {
        "Stage": model.spec.formula,
        "People": ", ".join(people),
        **(_timing_facts(model) if sample.outcome.endpoint else {}),
        "History": ", ".join(model.study.roles.history or ["none"]),
    } | _about_fits(model)
    for step, own in zip(sample.steps, compiled.steps, strict=True):
        if step.stage == stage and step.kind == "ineligible":
            fits = (f"{role} ~ {each.design}" for role, each in own.regressions.items())
            facts["If not eligible"] = "; ".join(fits)
    return facts


def _timing_facts(model: CompiledModel) -> Facts:
    """Say when a decision was made, how its follow-up ended, and what its formula is fitted to."""
    outcome, at = model.study.sample.outcome, model.spec.at or 0
    follow_up, fitted = outcome.followed, "the event's hazard, from this decision on"
    if "outcome" not in outcome.hazards:
        fitted = "the outcome expected at the horizon, with weights for any censoring"
    ends = _endings(follow_up)
    if n_onward := (follow_up.status == ONWARD).sum():
        ends += f", {n_onward:,} came to a later stage"
    return {
        "Decided at": at if isinstance(at, str) else f"{follow_up.endpoint.time} = {at:.10g}",
        "In this stage": ends,
        "Formula is for": fitted,
    }


def _about_fits(model: CompiledModel) -> Facts:
    study, design = model.study, model.outcome.design
    words = {
        study.arms.find(label): text
        for label, text in model.spec.arm_labels.get(study.arms.column, {}).items()
    }
    arms = []
    for arm, label in enumerate(study.arms.labels):
        size = f"n = {(study.sample.decision.arm == arm).sum():,}"
        remarks = words.get(arm, ""), "" if arm else "control", size
        arms.append(with_remarks(str(label), *remarks))
    columns = ["Intercept"] * design.intercept + design.build([study.table.head()])[1]
    facts = {
        "Treatment": f"{model.spec.treatment}: {', '.join(arms)}",
        "Design": ", ".join(columns),
        "Outcome learners": ", ".join(model.outcome.library.names),
    }
    if model.propensity is not None:
        facts["Propensity"] = f"known: {model.propensity}"
    roles: list[Role] = ["propensity", "missingness", "censoring"]
    for role in roles:
        if regression := model.regressions.get(role):
            facts[role.capitalize()] = f"~ {regression.design}"
            facts[f"{role.capitalize()} learners"] = ", ".join(regression.library.names)
    return facts | {"Rule learners": f"{model.spec.preset}, unless the rule names its own"}


def _endings(follow_up: FollowUp) -> str:
    """Count the events of each kind, and the censored, up to the horizon."""
    endpoint = follow_up.endpoint
    counts = [f"{follow_up.had(EVENT).sum():,} with {endpoint.event}"]
    if endpoint.competing:
        counts += [f"{follow_up.had(COMPETING).sum():,} with another ({endpoint.competing})"]
    return ", ".join([*counts, f"{follow_up.had(CENSORED).sum():,} censored"])


def _follow_up_facts(follow_up: FollowUp, better: str) -> Facts:
    endpoint = follow_up.endpoint
    kind = "the times as they are" if endpoint.is_exact else "times are rounded to them"
    if endpoint.is_continuous:
        kind = "for the learners only; risks and weights use the exact times"
    return {
        "Outcome": f"{endpoint.label} ({better} is better, so {aim(endpoint, better)})",
        "By the horizon": f"{_endings(follow_up)}. {endpoint.reading or ''}".strip(),
        "Periods": f"{len(endpoint.ends)} ({kind})",
    }
