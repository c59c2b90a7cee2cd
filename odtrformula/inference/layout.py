"""Where a dataset keeps each step's per-person values, and how to read the steps back.

Every study has the same layout. A stage's variables lie along the dimension `stage`, with NaN for
the people and arms that it lacks. Those who are not eligible share their stage's slot, at its
first arm. The staying steps, which have one arm, lie along the dimension `staying`, under names
that start with "staying_". A plain study's dataset leaves out the dimensions that it has no use
for, and the reader ignores a dimension that is not there.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr

from odtrformula.core.arrays import Ints
from odtrformula.core.follow_up import FollowUp
from odtrformula.core.outcome import Outcome, TimeToEvent
from odtrformula.core.sample import Step
from odtrformula.inference.settings import Settings

STAYING = "staying_"
REPEAT = "repeat_"  # the prefix of a per-person variable, for every partition
IMPUTED = "imputed_"  # and for every imputation


@dataclass(frozen=True, eq=False)
class StoredSteps:
    """A fit's dataset, read one step at a time."""

    dataset: xr.Dataset
    settings: Settings

    def _array(self, name: str) -> np.ndarray:
        return self.dataset.variables[name].values

    @cached_property
    def outcome(self) -> Outcome:
        settings = self.settings
        if settings.endpoint is None:
            return Outcome(self._array("outcome"), settings.family, settings.outcome)
        time, status = self._array("exit_time"), self._array("status").astype(np.intp)
        return TimeToEvent.of(FollowUp(settings.endpoint, time, status))

    def arm_places(self, stage: int) -> list[int]:
        """Where a stage's own arms are among those of the dataset."""
        return [self.settings.arms.index(arm) for arm in self.settings.decisions[stage].arms]

    @cached_property
    def _staying(self) -> list[Step]:
        if "stayed" not in self.dataset.variables:
            return []
        by_step = zip(self._array("staying_stage").tolist(), self._array("stayed"), strict=True)
        return [Step.staying(stage, stayed >= 0, stayed != 0) for stage, stayed in by_step]

    @cached_property
    def steps(self) -> tuple[Step, ...]:
        given = np.atleast_2d(self._array("arm_given"))
        entered = np.ones(given.shape, dtype=bool)
        if "entered" in self.dataset.variables:
            entered = self._array("entered") == 1
        steps: list[Step] = []
        for stage, seen in enumerate([*entered[1:], self.outcome.seen]):
            places, codes = self.arm_places(stage), np.full(len(self.settings.arms) + 1, -1)
            codes[places] = range(len(places))
            before = [step for step in self._staying if step.stage == stage]
            arm = codes[given[stage]]
            steps += Step.of_stage(stage, before, arm, len(places), entered[stage], seen)
        return tuple(steps)

    def read(self, name: str, step: Step, repeat: int = 0, **where: int) -> np.ndarray:
        """A variable for those at risk at a step, at the positions `where` of other dimensions."""
        where |= {"repeat": repeat, "stage": step.stage}
        if step.kind == "staying":
            name, where["staying"] = STAYING + name, self._staying.index(step)
        if repeat and REPEAT + name in self.dataset.variables:
            name = REPEAT + name
        own = self.dataset.variables[name].isel(where, missing_dims="ignore")
        if "arm" in own.dims:
            own = own.isel(arm=as_slice(self.arm_places(step.stage)[: step.n_arms]))
        values = step.of(own.values)
        return values[:, None] if step.kind == "staying" else values


def as_slice(positions: Ints | list[int]) -> slice | Ints:
    """A run of positions as a slice, which copies nothing. Other positions are left as they are."""
    positions = np.asarray(positions, dtype=np.intp)
    if len(positions) and (np.diff(positions) == 1).all():
        return slice(positions[0], positions[-1] + 1)
    return positions
