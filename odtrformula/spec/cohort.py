"""What users write for decisions over time: their long data, and a rule for when to start."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from odtrformula.core.checks import check_count
from odtrformula.errors import OdtrError, show
from odtrformula.spec.rules import RuleSpec


@dataclass(frozen=True, repr=False, eq=False)
class Cohort:
    """Long data, with one row for each person and period. `Model` takes it in place of the data.

    Treatment is then chosen anew in every period. Within a row, the covariates come first, then
    the treatment, and then the outcome. The rows may be in any order, but everyone must be followed
    from the first period.

    The left side of the model's formula says how the rows are timed.

    - ``Surv(month, status)`` gives each row's period, numbered from 0 or from 1, and what happened
      in it. The model's `horizon` is the number of periods. Someone whose rows stop without an
      event is censored after their last period, or during it if its status is blank.
    - ``Surv(start, stop, status)`` is R's counting-process form. Time is cut at the model's
      `periods`, and each period takes the values that were in force at its start. A censoring
      time is rounded to the nearer edge of its period.
    - Any other outcome is read from each person's row for the last period, and needs `period`.

    Formulas and rules read a person's past with ``lag(x, k=1, default=)``, ``cumsum(x)``,
    ``cummean(x)`` and ``baseline(x)``. There may be up to 240 periods. Multiple imputations are
    refused, and so are a rule's ``cost=``, ``budget=`` and ``min_propensity=``.

    Parameters
    ----------
    data : DataFrame or path
        Whatever `Model` takes as data.
    id : str
        The column that names the person.
    absorbing : bool
        Whether treatment, once started, always continues. It needs two arms, and data in which
        someone goes back to the control are refused.
    pooled : bool
        Whether to fit the propensity and the censoring once over all periods, with an intercept
        for each. Otherwise they are fitted period by period, which needs more people.
    carry_forward : int
        For how many periods a covariate's last value may fill a blank or a missing row. The
        treatment is carried too if it is absorbing, or the same on both sides of the gap. Longer
        gaps are refused or, with ``missing="model"``, censor the person.
    period : str, optional
        The column that numbers the periods, for an outcome that is not written with ``Surv``.

    Examples
    --------
    >>> import pandas as pd
    >>> visits = pd.DataFrame(
    ...     {"patient": [1, 1, 2], "month": [1, 2, 1], "art": [0, 1, 0], "died": [0, 0, 1]}
    ... )
    >>> of.Cohort(visits, id="patient", absorbing=True)
    Cohort(data, id='patient', absorbing=True)
    """

    data: Any
    id: str
    _: KW_ONLY
    absorbing: bool = False
    pooled: bool = True
    carry_forward: int = 0
    period: str | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.id, str):
            raise OdtrError("id= takes the name of the column that says whose each row is.")
        if not isinstance(self.period, str | None):
            raise OdtrError("period= takes the name of the column that numbers the periods.")
        for name in ("absorbing", "pooled"):
            if not isinstance(value := getattr(self, name), bool | np.bool_):
                raise OdtrError(f"{name}={show([value])} must be True or False.")
        check_count("carry_forward", self.carry_forward, 0)

    def __repr__(self) -> str:
        names = ("absorbing", "pooled", "carry_forward", "period")
        changed = (name for name in names if getattr(self, name) != getattr(Cohort, name))
        options = "".join(f", {name}={show([getattr(self, name)])}" for name in changed)
        return f"Cohort(data, id={self.id!r}{options})"


@dataclass(frozen=True, repr=False, eq=False)
class Start(RuleSpec):
    when: str
    grace: int = 0


def start(when: str, grace: int = 0) -> Start:
    """Withhold treatment until a condition first holds, and then give it for good.

    Parameters
    ----------
    when : str
        A condition on what is known in a period, such as ``"cd4 < 350"``.
    grace : int
        For how many periods treatment is left as it was observed, counting the one in which the
        condition first holds. With 0, treatment starts in that period. During the grace period
        the fitted rule's ``predict`` returns the recorded treatment, or a missing value if there
        is none, because either arm follows the rule.

    Returns
    -------
    rule spec
        For `Model.fit`, where the model's data are a `Cohort`.

    Examples
    --------
    >>> of.start("cd4 < 350", grace=3)
    start('cd4 < 350', grace=3)
    """
    if not isinstance(when, str) or not when.strip() or when.lstrip().startswith("~"):
        raise OdtrError("start() takes a condition in quotes, as in start('cd4 < 350').")
    check_count("grace", grace, 0)
    return Start(when, int(grace))
