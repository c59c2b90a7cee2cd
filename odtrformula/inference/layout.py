"""Where a dataset keeps each step's per-person values, and how to read the steps back.

Every study has the same layout. A stage's variables lie along the dimension `stage`, with NaN for
the people and arms that it lacks. Those who are not eligible share their stage's slot, at its
first arm. The staying steps, which have one arm, lie along the dimension `staying`, under names
that start with "staying_". A plain study's dataset leaves out the dimensions that it has no use
for, and the reader ignores a dimension that is not there.
"""

import numpy as np
import xarray as xr

from odtrformula.core.arrays import Ints
from odtrformula.core.follow_up import FollowUp
from odtrformula.core.outcome import CohortTime, Outcome, StagedTime, TimeToEvent
from odtrformula.core.sample import Sample, Step
from odtrformula.inference.settings import Settings

STAYING = "staying_"
# A per-person variable holds the first partition of the first imputation. Where the others differ,
# they are all kept under its name with one of these prefixes.
REPEAT = "repeat_"
IMPUTED = "imputed_"
# What `Estimates.of` takes after the values, their influence curves and the clusters.
ESTIMATE_PARTS = ("pair_effect", "repeat_shift", "repeat_spread", "imputation_shift")


def read_sample(dataset: xr.Dataset, settings: Settings, cluster: Ints | None) -> Sample:
    """Rebuild the sample that a fit was made on: its outcome, steps and weights."""
    stored = dataset.variables
    if settings.endpoint is None:
        outcome = Outcome(stored["outcome"].values, settings.family, settings.outcome)
    else:
        time, status = stored["exit_time"].values, stored["status"].values.astype(np.intp)
        follow_up = FollowUp(settings.endpoint, time, status)
        outcome = TimeToEvent.of(follow_up)
        if settings.cohort:
            values, bounds = stored["outcome"].values, outcome.limits
            outcome = CohortTime(values, outcome.family, outcome.label, bounds, follow_up=follow_up)
        elif settings.stages:
            faced_last = stored["arm_given"].values[-1] >= 0
            outcome = StagedTime.of_stages(follow_up, stored["decision_time"].values, faced_last)
    return Sample(
        outcome,
        _read_steps(dataset, settings, outcome),
        stored["weight"].values,
        cluster,
        settings.cohort is not None,
    )


def _read_steps(dataset: xr.Dataset, settings: Settings, outcome: Outcome) -> tuple[Step, ...]:
    """Rebuild the steps, in time order. In `stayed` and `arm_given`, -1 means not at risk."""
    stored, staying = dataset.variables, []
    if "stayed" in stored:
        by_step = zip(stored["staying_stage"].values.tolist(), stored["stayed"].values, strict=True)
        staying = [Step.staying(stage, stayed >= 0, stayed != 0) for stage, stayed in by_step]
    given = np.atleast_2d(stored["arm_given"].values)
    entered = stored["entered"].values == 1 if "entered" in stored else np.ones(given.shape, bool)
    steps: list[Step] = []
    for stage, seen in enumerate([*entered[1:], outcome.seen]):
        if isinstance(outcome, StagedTime):
            seen = outcome.seen_after(stage)
        # From the dataset's arms to the stage's own. The extra entry keeps -1 as it is.
        places, codes = settings.arm_places(stage), np.full(len(settings.arms) + 1, -1)
        codes[places] = range(len(places))
        before = [step for step in staying if step.stage == stage]
        arm = codes[given[stage]]
        steps += Step.of_stage(stage, before, arm, len(places), entered[stage], seen)
    return tuple(steps)


def of_imputation(dataset: xr.Dataset, at: int) -> xr.Dataset:
    """Put one imputation's per-person variables in the place of the first's."""
    names = [name for name in map(str, dataset.variables) if name.startswith(IMPUTED)]
    return dataset.assign({n.removeprefix(IMPUTED): dataset.variables[n][..., at] for n in names})


def of_decision(dataset: xr.Dataset, settings: Settings, step: Step) -> xr.Dataset:
    """Cut a dataset down to one decision's people, arms and learned rules, as a plain study's.

    The influence curves are dropped, because they belong to the whole study.
    """
    rules = settings.stages[step.stage].rules
    learned = [rules[label].is_learned for label in dataset.variables["learned_rule"].values]
    unwanted = [name for name in dataset.variables if str(name).startswith(IMPUTED)]
    own = dataset.drop_vars([*unwanted, "influence", *ESTIMATE_PARTS], errors="ignore")
    own = own.isel(stage=step.stage, drop=True).drop_dims("staying", errors="ignore")
    arms, rows = as_slice(settings.arm_places(step.stage)), as_slice(step.rows)
    return own.isel(arm=arms, obs=rows, learned_rule=as_slice(np.flatnonzero(learned)))


def as_slice(positions: Ints | list[int]) -> slice | Ints:
    """Turn consecutive positions into a slice, which copies nothing. Leave others as they are."""
    positions = np.asarray(positions, dtype=np.intp)
    if len(positions) and (np.diff(positions) == 1).all():
        return slice(positions[0], positions[-1] + 1)
    return positions
